"""Follow each remedy that changes an analysis, on a design with a known truth.

python tests/studies/remedies.py [CASE ...]

A case returns its estimate and the truth. `ADVISED` are those that a message or the manual names,
and `UNSAFE` those that they warn against or leave out.
"""

import numpy as np
import pandas as pd
from harness import accuracy, arguments, header, repeat, row
from scipy import special
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from e2bstats import e2b, eb, pool, priors

LONG = {"unit": "id", "time": "t"}


def confounded(rng, n=1500):
    """A unit of dose adds 1."""
    x, z, u, e = rng.normal(size=(4, n))
    a = 0.5 * x + 0.3 * z + u
    return pd.DataFrame({"x": x, "z": z, "a": a, "y": a + 2 * x + z + e})


def with_gaps(rng):
    data = confounded(rng)
    return data.assign(x=data.x.mask(rng.random(len(data)) < 0.2))


def pool_imputations(rng):
    data = with_gaps(rng)
    seeds = rng.integers(2**31, size=5)
    imputers = (IterativeImputer(sample_posterior=True, max_iter=1, random_state=s) for s in seeds)
    copies = (imputer.set_output(transform="pandas").fit_transform(data) for imputer in imputers)
    return pool(eb("y ~ a | x + z", copy) for copy in copies).contrast(1, 0), 1


def missing_indicator(rng):
    return eb("y ~ a | x + z", with_gaps(rng), missing="indicator").contrast(1, 0), 1


def leave_out_a_confounder(rng):
    return eb("y ~ a | z", with_gaps(rng)).contrast(1, 0), 1


def reweight_for_missing_outcomes(rng):
    data = confounded(rng)
    data["y"] += 0.5 * data.a * data.x
    data["y"] = data.y.mask(rng.random(len(data)) < special.expit(data.x - 1))
    return eb("y ~ a | x + z", data, missing_outcome="reweight").contrast(1, 0), 1


def allow_a_tolerance(rng):
    return eb("y ~ a | x + z", confounded(rng), tol=0.1).contrast(1, 0), 1


def e2b_with_a_tolerance(rng):
    return e2b("y ~ a | x + z", confounded(rng), tol=0.1).contrast(1, 0), 1


def with_rare_levels(rng):
    """Five sites of 12 rows each have high doses and high outcomes."""
    data = confounded(rng)
    rare = data.index < 60
    site = np.where(rare, 3 + data.index % 5, data.index % 3)
    return data.assign(site=site, a=data.a + 3.5 * rare, y=data.y + 6.5 * rare)


def leave_out_rare_levels(rng):
    data = with_rare_levels(rng)
    return eb("y ~ a | x + z + C(site)", data, subset=data.site < 3).contrast(1, 0), 1


def e2b_when_balance_is_impossible(rng):
    return e2b("y ~ a | x + z + C(site)", with_rare_levels(rng)).contrast(1, 0), 1


def merge_rare_levels(rng):
    data = with_rare_levels(rng)
    merged = data.assign(site=data.site.where(data.site < 3, 0))
    return eb("y ~ a | x + z + C(site)", merged).contrast(1, 0), 1


def narrow_the_doses(rng):
    data = confounded(rng)
    return eb("y ~ a | x + z", data, subset=data.a.abs() < 1).contrast(1, 0), 1


def with_a_rule(rng, n=1500):
    """Nobody with x above 1 is treated."""
    x, z, e = rng.normal(size=(3, n))
    a = (rng.random(n) < special.expit(0.5 * x + 0.5 * z)) & (x < 1)
    return pd.DataFrame({"x": x, "z": z, "a": 1 * a, "y": a + x + z + e})


def common_support(rng):
    return eb("y ~ a | x + z", with_a_rule(rng), common_support=True).contrast(1, 0), 1


def overlap_population(rng):
    formula = "y ~ a | x + z + I(x > 1)"
    return eb(formula, with_a_rule(rng), estimand="ATO").contrast(1, 0), 1


def with_uneven_spread(rng, n=1500):
    """x sets the dose's spread, and so confounds its square."""
    x, u, e = rng.normal(size=(3, n))
    a = np.exp(0.25 * x) * u
    return pd.DataFrame({"x": x, "a": a, "y": a + 0.3 * a**2 + 2 * x + e})


def balance_the_curve(rng):
    fit = eb("y ~ a + I(a**2) | x", with_uneven_spread(rng), balance_curve=True)
    return fit.contrast(2, 0), 3.2


def a_spline_for_a_bend(rng):
    return e2b("y ~ ns(a, 3) | x", with_uneven_spread(rng)).contrast(1, -1), 2


def with_a_square(rng, n=1000):
    x, u, e = rng.normal(size=(3, n))
    a = 0.3 * x + 0.3 * x**2 + u
    return pd.DataFrame({"x": x, "a": a, "y": a + x + x**2 + e})


def balance_the_square(rng):
    return eb("y ~ a | x", with_a_square(rng), moments=2).contrast(1, 0), 1


def augment(rng):
    return eb("y ~ a | x", with_a_square(rng), augment=True).contrast(1, 0), 1


def outcome_blind_prior(rng):
    fit = e2b("y ~ a | x", with_a_square(rng), prior=priors.wide(empirical=False))
    return fit.contrast(1, 0), 1


def eb_for_few_events(rng, n=1000):
    """About 15 events, and no effect."""
    data = confounded(rng, n)
    data["y"] = 1 * (rng.random(n) < special.expit(0.7 * data.x - 4.4))
    return eb("y ~ a | x + z", data, family="binomial").contrast(1, 0), 0


def per_kilogram(rng, n=1500):
    x, kilos = rng.normal(size=n), rng.uniform(50, 110, n)
    a = 100 * np.exp(0.2 * x + 0.3 * rng.normal(size=n))
    y = a / kilos + 0.05 * kilos + x + rng.normal(size=n)
    return pd.DataFrame({"x": x, "kilos": kilos, "a": a, "dose": a / kilos, "y": y})


def a_ratio_as_a_column(rng):
    return eb("y ~ dose | x + kilos", per_kilogram(rng)).contrast(2, 1), 1


def cross_with_a_modifier(rng):
    fit = eb("y ~ a * I(1 / kilos) | x + kilos", per_kilogram(rng))
    return fit.contrast({"a": 130, "kilos": 80}, 80), 0.625


def panel(rng, units, years, spread):
    """A unit's level raises its outcomes, and its doses by `spread`."""
    data = confounded(rng, units * years).assign(id=np.repeat(range(units), years))
    level = rng.normal(size=units)[data.id]
    return data.assign(a=data.a + spread * level, y=data.y + (spread + 3) * level)


def absorb_the_units(rng):
    return eb("y ~ a | x + z", panel(rng, 200, 4, 2), absorb="id", cluster="id").contrast(1, 0), 1


def groups_whose_doses_overlap(rng):
    return eb("y ~ a | x + z + C(id)", panel(rng, 25, 60, 0.3), cluster="id").contrast(1, 0), 1


def difference_in_differences(rng, n=1500):
    x, level, first, second = rng.normal(size=(4, n))
    a = 1 * (rng.random(n) < special.expit(0.5 * x + level))
    data = {"x": x, "a": a, "before": level + first, "after": level + a + x + second}
    return eb("after - before ~ a | x", data, estimand="ATT").contrast(1, 0), 1


def one_row_per_cluster(rng):
    data = confounded(rng).assign(site=lambda d: d.index // 5)
    data["y"] = data.groupby("site").y.transform("mean")
    return eb("y ~ a | x + z", data.groupby("site").mean()).contrast(1, 0), 1


def cohort(rng, confounded_later, n=3000):
    """A useless drug, which the living start and never stop. A row for each of four periods.

    If `confounded_later`, those whose health fails start it sooner.
    """
    x, dead, rows = rng.normal(size=n), np.zeros(n, bool), []
    a, ill = rng.random(n) < special.expit(0.5 * x - 1), np.zeros(n, bool)
    for t in range(4):
        dies = ~dead & (rng.random(n) < 0.08 + 0.04 * (x > 0) + 0.3 * ill)
        columns = {"id": range(n), "t": t, "x": x, "a": 1 * a, "alive": ~dead, "dies": dies}
        rows.append(pd.DataFrame(columns | {"stop": t + np.where(dies, rng.random(n), 1)}))
        dead, ill = dead | dies, ill | (confounded_later & (rng.random(n) < 0.2))
        a = a | (~dead & (rng.random(n) < 0.15 + 0.5 * ill))
    return pd.concat(rows, ignore_index=True).assign(died=np.tile(1 * dead, 4))


def _risk_by_first_dose(rows):
    people = rows.groupby("id").agg({"a": "first", "x": "first", "stop": "last", "dies": "last"})
    return eb("Surv(stop, dies) ~ a | x", people, horizon=4).contrast(1, 0), 0


def treatment_at_entry(rng):
    return _risk_by_first_dose(cohort(rng, True).query("alive"))


def censor_at_the_change(rng):
    rows = cohort(rng, True).query("alive")
    return _risk_by_first_dose(rows[rows.a == rows.groupby("id").a.transform("first")])


def rows_after_death(rng):
    fit = eb("died ~ history(a) | x", cohort(rng, False), family="binomial", **LONG)
    return fit.contrast(1, 0), 0


def feedback(rng, n=1500, periods=4):
    """A useless drug that follows a marker, which bears on the outcome."""
    marker, y, rows = 0, rng.normal(size=n), []
    for t in range(periods):
        marker = 0.5 * marker + rng.normal(size=n)
        a, y = 0.3 * marker + rng.normal(size=n), y + 0.6 * marker
        rows.append(pd.DataFrame({"id": range(n), "t": t, "marker": marker, "a": a}))
    return pd.concat(rows, ignore_index=True).assign(y=np.tile(y, periods))


def _held(data, method=eb, confounders="marker"):
    return method(f"y ~ cumulative(a) | {confounders}", data, **LONG).contrast(1, 0), 0


def end_at_a_missed_visit(rng):
    data = feedback(rng)
    last = data.groupby("id").marker.shift(fill_value=-9)
    missed = rng.random(len(data)) < 0.3 * special.expit(last)
    return _held(data.assign(marker=data.marker.mask(missed), a=data.a.mask(missed)))


def start_at_a_later_period(rng):
    data = feedback(rng)
    first = data[data.t == 0].set_index("id")[["marker", "a"]].add_prefix("first_")
    return _held(data[data.t > 0].join(first, on="id"), eb, "marker + first_marker + first_a")


def e2b_for_a_long_history(rng):
    return _held(feedback(rng, 150, 8), e2b)


def merge_periods(rng):
    data = feedback(rng).assign(t=lambda d: d.t // 2)
    merged = data.groupby(["id", "t"]).agg({"marker": "first", "a": "mean", "y": "first"})
    return _held(merged.reset_index())


def relapses(rng, n=1500):
    """A useless drug, whose dose follows the last period's count of relapses."""
    x, count, rows = rng.normal(size=n), np.zeros(n), []
    for t in range(3):
        a, last = 0.3 * x + 0.4 * count + rng.normal(size=n), count
        count = rng.poisson(np.exp(0.2 * x))
        rows.append(
            pd.DataFrame({"id": range(n), "t": t, "x": x, "a": a, "last": last, "y": count})
        )
    data = pd.concat(rows, ignore_index=True)
    return data.assign(y=data.groupby("id").y.transform("sum"))


def sum_counts_given_earlier_ones(rng):
    return _held(relapses(rng), eb, "x + last")


def sum_counts_alone(rng):
    return _held(relapses(rng), eb, "x")


ADVISED = [
    pool_imputations,
    reweight_for_missing_outcomes,
    e2b_with_a_tolerance,
    leave_out_rare_levels,
    e2b_when_balance_is_impossible,
    narrow_the_doses,
    common_support,
    overlap_population,
    balance_the_curve,
    a_spline_for_a_bend,
    balance_the_square,
    augment,
    outcome_blind_prior,
    eb_for_few_events,
    a_ratio_as_a_column,
    cross_with_a_modifier,
    absorb_the_units,
    groups_whose_doses_overlap,
    difference_in_differences,
    one_row_per_cluster,
    treatment_at_entry,
    end_at_a_missed_visit,
    start_at_a_later_period,
    e2b_for_a_long_history,
    sum_counts_given_earlier_ones,
]
UNSAFE = [
    missing_indicator,
    leave_out_a_confounder,
    allow_a_tolerance,
    merge_rare_levels,
    censor_at_the_change,
    rows_after_death,
    merge_periods,
    sum_counts_alone,
]
CASES = {case.__name__: case for case in (*ADVISED, *UNSAFE)}


def one(seed, name):
    """Return the error, the standard error, and the limits less the truth."""
    table, truth = CASES[name](np.random.default_rng(seed))
    estimate, se, lower, upper = table.loc[0, ["estimate", "se", "lower", "upper"]]
    return estimate - truth, se, lower - truth, upper - truth


if __name__ == "__main__":
    args = arguments(__doc__, 100, CASES)
    header("Case", "Advised", "Bias", "RMSE", "Coverage", "SE / error")
    for name in args.parts:
        advised = "yes" if CASES[name] in ADVISED else "no"
        row(f"`{name}`", advised, *accuracy(repeat(args, one, name), 0))
