"""Several treatments at once, and effects that vary with a confounder.

python tests/studies/several.py [DESIGN ...] [--methods e2b eb LinearDML CausalForestDML]
python tests/studies/several.py --nulls
python tests/studies/several.py --speed

The oracle is the regression that is told the outcome's true form. EconML's methods need the
`studies` extra.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from harness import arguments, header, repeat, row
from scipy import stats
from scipy.special import expit

import e2bstats

AGES = np.linspace(-1.2, 1.2, 5)


@dataclass(frozen=True)
class Case:
    """`high` and `low` are the contrasts. `true_form` has the terms of the outcome's mean."""

    data: pd.DataFrame
    curve: str
    high: pd.DataFrame
    low: pd.DataFrame
    truth: np.ndarray
    true_form: str
    family: object = "gaussian"

    @property
    def confounders(self):
        return [name for name in self.data if name[0] == "x" or name in ("age", "sex", "frailty")]

    @property
    def formula(self):
        return f"y ~ {self.curve} | {' + '.join(self.confounders)}"


def normal(rng, n, width):
    return pd.DataFrame(rng.normal(size=(n, width)), columns=[f"x{j + 1}" for j in range(width)])


CORNERS = pd.DataFrame({"a": [1, 0, 1], "b": [0, 1, 1]})


def two_pollutants(rng, n, joint):
    """Two correlated doses that strengthen each other, under nonlinear confounding."""
    d, (shared, u, v, noise) = normal(rng, n, 5), rng.normal(size=(4, n))
    d["a"] = 0.4 * d.x1 + 0.5 * (d.x2.abs() - 0.8) + 0.6 * shared + 0.8 * u
    d["b"] = 0.3 * (d.x1 + d.x3 * d.x4) + 0.6 * shared + 0.8 * v
    effect = d.a * (0.5 + 0.2 * joint * d.b + 0.3 * d.x5) + 0.3 * d.b
    d["y"] = effect + d.x1 + 1.5 * d.x2.abs() + 0.7 * d.x3 * d.x4 + noise
    form = "a * b + x1 + abs(x2) + x3:x4 + a:x5"
    return Case(d, "a * b", CORNERS, 0 * CORNERS, np.array([0.5, 0.3, 1]), form)


def mixture(rng, n, joint, count=5):
    """Five correlated doses, of which two do nothing. The last contrast raises them all."""
    d, (shared, noise), names = normal(rng, n, 4), rng.normal(size=(2, n)), list("abcfg"[:count])
    for k, name in enumerate(names):
        d[name] = 0.3 * d.iloc[:, k % 4] + 0.4 * (d.x2 > 0.5) + 0.6 * shared
        d[name] += 0.8 * rng.normal(size=n)
    slopes, terms = np.array([0.4, 0.2, -0.2, 0, 0])[:count], " + ".join(names)
    d["y"] = d[names] @ slopes + d.x1 + d.x3 + 2 * (d.x2 > 0.5) + np.sin(2 * d.x4) + noise
    high = pd.DataFrame(np.vstack([np.eye(count), np.ones(count)]), columns=names)
    form = f"{terms} + x1 + x3 + I(x2 > 0.5) + np.sin(2 * x4)"
    return Case(d, terms if joint else f"({terms})^2", high, 0 * high, high.values @ slopes, form)


def aging(rng, n):
    d, z = normal(rng, n, 3), rng.uniform(-1.7, 1.7, n)
    return d.assign(age=55 + 12 * z, frailty=0.6 * z + 0.8 * rng.normal(size=n)), z


def by_age(rng, n, joint, binary=False):
    """The slope bends with age, partly through frailty, which is no term of the curve."""
    d, z = aging(rng, n)
    index = 0.4 * d.frailty + 0.3 * z * d.x1 + 0.5 * (d.x2.abs() - 0.8)
    d["a"] = 1 * (rng.random(n) < expit(1.5 * index)) if binary else index + rng.normal(size=n)
    slope = 0.5 + 0.4 * d.frailty - (0.2 * z**2 if joint else 0.24 * z)
    d["y"] = d.a * slope + d.frailty + z * d.x1 + 1.2 * d.x2.abs() + np.sin(2 * z)
    d["y"] += rng.normal(size=n)
    high, truth = pd.DataFrame({"a": 1, "age": 55 + 12 * AGES}), 0.5 + (0.24 - 0.2 * AGES) * AGES
    form = "a * (age + I(age**2) + frailty) + x1 * age + abs(x2) + np.sin((age - 55) / 6)"
    return Case(d, "a * poly(age, 2)", high, high.assign(a=0), truth, form)


def binary_by_age(rng, n, joint):
    return by_age(rng, n, joint, binary=True)


def two_drugs(rng, n, joint):
    """Two binary treatments that tend to go together, with thresholds among the confounders."""
    d, shared = normal(rng, n, 4), rng.normal(size=n)
    ill = 1 * (d.x1 > 0.3)
    d["a"] = 1 * (rng.random(n) < expit(ill + 0.4 * d.x2 + 0.7 * shared - 0.6))
    d["b"] = 1 * (rng.random(n) < expit(0.5 * d.x3**2 + 0.4 * d.x2 + 0.7 * shared - 0.7))
    effect = d.a * (1 - 0.6 * joint * d.b + 0.4 * d.x2) + 0.5 * d.b
    d["y"] = effect + 1.5 * ill + d.x2 + 0.6 * d.x3**2 + np.sin(2 * d.x4) + rng.normal(size=n)
    form = "a * (b + x2) + I(x1 > 0.3) + I(x3**2) + np.sin(2 * x4)"
    return Case(d, "a * b", CORNERS, 0 * CORNERS, np.array([1, 0.5, 0.9]), form)


def skewed_and_binary(rng, n, joint):
    """A lognormal dose, and a binary treatment that is likelier at high doses."""
    d, (u, noise) = normal(rng, n, 4), rng.normal(size=(2, n))
    d["a"] = np.exp(0.25 * d.x1 + 0.3 * (d.x2.abs() - 0.8) + 0.6 * u)
    d["b"] = 1 * (rng.random(n) < expit(0.5 * u + 0.5 * d.x3 + 0.4 * d.x1 * d.x4))
    effect = d.a * (0.4 + 0.3 * joint * d.b) + 0.5 * d.b
    d["y"] = effect + d.x1 + 1.2 * d.x2.abs() + d.x3 + 0.6 * d.x1 * d.x4 + noise
    low = pd.DataFrame({"a": [0.7] * 3, "b": 0})
    form = "a * b + x1 + abs(x2) + x3 + x1:x4"
    return Case(d, "a * b", low + CORNERS, low, np.array([0.4, 0.71, 1.41]), form)


def skewed_by_sex(rng, n, joint):
    """A lognormal dose that is higher in men, whose confounders also act in another way."""
    d, (u, noise) = normal(rng, n, 3), rng.normal(size=(2, n))
    d["sex"] = rng.integers(2, size=n)
    d["a"] = np.exp(0.3 * d.sex + 0.25 * d.x1 * (2 * d.sex - 1) + 0.3 * (d.x2 > 0) + 0.6 * u)
    d["y"] = d.a * (0.3 + 0.3 * joint * d.sex) + d.sex * (1 + 1.5 * d.x1) + 1.5 * (d.x2 > 0)
    d["y"] += d.x3**2 / 2 + noise
    high, form = pd.DataFrame({"a": 2, "sex": [0, 1]}), "sex * (a + x1) + I(x2 > 0) + I(x3**2)"
    return Case(d, "a * sex", high, high.assign(a=1), np.array([0.3, 0.6]), form)


def two_risks(rng, n, joint):
    """A binary outcome. The confounders shift a normal threshold, so the curve is a probit."""
    d, (shared, u, v, noise) = normal(rng, n, 4), rng.normal(size=(4, n))
    d["a"] = 0.3 * d.x1 + 0.25 * (d.x2 + d.x3 * (d.x3 > 0)) + 0.5 * shared + 0.8 * u
    d["b"] = 0.3 * (d.x4 - d.x2) + 0.5 * shared + 0.8 * v
    effect = d.a * (0.4 + 0.2 * joint * d.b) + 0.3 * d.b
    d["y"] = 1 * (effect + (d.x1 + d.x2 + d.x3 + d.x4) / 2 + noise > 0.5)
    risks = stats.norm.cdf((np.array([0, 0.4, 0.3, 0.9]) - 0.5) / 2**0.5)
    form, family = "a * b + x1 + x2 + x3 + x4", sm.families.Binomial(sm.families.links.Probit())
    return Case(d, "a * b", CORNERS, 0 * CORNERS, risks[1:] - risks[0], form, family)


DESIGNS = {
    one.__name__: one
    for one in (
        *(two_pollutants, mixture, by_age),
        *(two_drugs, skewed_and_binary, binary_by_age, skewed_by_sex, two_risks),
    )
}


def draw(name, seed, joint=True, n=2000):
    return DESIGNS[name](np.random.default_rng(seed), n, joint)


def oracle(case):
    """Average the true form over the rows, moving frailty along with age."""
    family = None if case.family == "gaussian" else case.family
    fit, data = smf.glm(f"y ~ {case.true_form}", case.data, family=family).fit(), case.data

    def mean(point):
        rows = data.assign(**point)
        if "age" in point:
            rows["frailty"] += np.polyfit(data.age, data.frailty, 1)[0] * (rows.age - data.age)
        return fit.predict(rows).mean()

    high, low = (list(map(mean, side.to_dict("records"))) for side in (case.high, case.low))
    return [np.subtract(high, low), *np.full((3, len(high)), np.nan)]


def econml(case, method, seed):
    """Partial the confounders out with boosted trees, from the curve's own terms."""
    from econml import dml
    from lightgbm import LGBMRegressor
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.preprocessing import PolynomialFeatures

    modifiers = [name for name in case.high if name in case.confounders]
    others = [name for name in case.confounders if name not in modifiers]

    def terms(table):
        doses = table[[name for name in case.high if name not in modifiers]].astype(float)
        return (doses.assign(ab=doses.a * doses.b) if case.curve == "a * b" else doses).to_numpy()

    def x(table):
        if method == "CausalForestDML" and not modifiers:  # it needs some; its effects are averaged
            return table[others].to_numpy()
        return table[modifiers].to_numpy(float) if modifiers else None

    trees = LGBMRegressor(
        n_estimators=150, learning_rate=0.05, num_leaves=8, verbosity=-1, n_jobs=1
    )
    models = {"model_y": trees, "model_t": MultiOutputRegressor(trees), "cv": 5}
    if method == "LinearDML" and "age" in modifiers:
        models["featurizer"] = PolynomialFeatures(2, include_bias=False)
    estimator = getattr(dml, method)(**models, random_state=seed)
    estimator.fit(case.data.y, terms(case.data), X=x(case.data), W=case.data[others])
    found = []
    for k, (high, low) in enumerate(zip(terms(case.high), terms(case.low))):
        at = x(case.high[k : k + 1] if modifiers else case.data)
        rows = 1 if at is None else len(at)
        pair = {"T0": np.tile(low, (rows, 1)), "T1": np.tile(high, (rows, 1))}
        one = estimator.ate_inference(at, **pair)
        found.append(np.ravel([one.mean_point, one.stderr_mean, *one.conf_int_mean(alpha=0.05)]))
    return np.transpose(found)


def one(seed, name, method):
    case, start = draw(name, seed), time.perf_counter()
    if method == "oracle":
        found = oracle(case)
    elif method in ("eb", "e2b"):
        fit = getattr(e2bstats, method)(case.formula, case.data, family=case.family)
        found = fit.contrast(case.high, case.low)[["estimate", "se", "lower", "upper"]].T.values
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = econml(case, method, seed)
    estimate, se, lower, upper = found
    held = (lower <= case.truth) & (case.truth <= upper)
    means = ((estimate - case.truth) ** 2, held, se**2, time.perf_counter() - start)
    return [np.mean(values) for values in means]


def errors(args):
    header("Design", "Method", "RMSE", "Over the oracle's", "Coverage", "SE / error", "Seconds")
    for name in args.parts:
        least = np.mean(repeat(args, one, name, "oracle"), axis=0)[0]
        for method in args.methods:
            runs = [run for run in repeat(args, one, name, method) if run is not None]
            squares, held, variance, seconds = np.mean(runs, axis=0)
            cells = f"{squares**0.5:.4f}", f"{(squares / least) ** 0.5:.2f}", f"{100 * held:.1f}"
            ratio = f"{(variance / squares) ** 0.5:.2f}"
            row(f"`{name}`", f"`{method}`", *cells, ratio, f"{seconds:.1f}")


def pvalue(seed, name):
    case = draw(name, seed, joint=False)
    fit = e2bstats.e2b(case.formula, case.data, family=case.family)
    return fit.test_curve("parallel" if "by_" in name else "additive").pvalue


def nulls(args):
    header("Design", "Rejected at 5%")
    for name in args.parts:
        row(f"`{name}`", f"{100 * np.mean(np.less(repeat(args, pvalue, name), 0.05)):.1f}")


def speed(args):
    """The least of three fits to 100,000 rows."""
    header("Method", "Treatments", "Seconds", "Over one treatment's")
    for method in args.methods:
        seconds = {}
        for count, crossed in ((1, False), (2, False), (2, True), (5, False)):
            case = mixture(np.random.default_rng(args.first_seed), 100_000, not crossed, count)
            runs = []
            for _ in range(3):
                start = time.perf_counter()
                getattr(e2bstats, method)(case.formula, case.data, progress=False)
                runs.append(time.perf_counter() - start)
            ratio = seconds.setdefault(case.curve, min(runs)) / seconds["a"]
            row(f"`{method}`", f"`{case.curve}`", f"{min(runs):.2f}", f"{ratio:.1f}")


if __name__ == "__main__":
    switch, methods = {"action": "store_true"}, {"nargs": "+", "default": ["e2b", "eb"]}
    chosen = arguments(__doc__, 300, DESIGNS, methods=methods, nulls=switch, speed=switch)
    (nulls if chosen.nulls else speed if chosen.speed else errors)(chosen)
