"""Several treatments, and modifiers, against other fits, plain algebra and simulation."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from e2bstats import (
    DataError,
    DataWarning,
    E2BError,
    InferenceWarning,
    SupportWarning,
    e2b,
    eb,
    ipw,
    permutation_weighting,
    pool,
)
from e2bstats.cli import main


def table(seed=0, n=1200):
    """The mean is a + b/2 + ab/4 + p(1 + q + z) + x + z, and `a` and `b` are correlated."""
    rng = np.random.default_rng(seed)
    x, z, shared, u, v, noise = rng.normal(size=(6, n))
    a, b = 0.3 * x + 0.6 * shared + 0.8 * u, 0.3 * z + 0.6 * shared + 0.8 * v
    p, q = 1 * (rng.random((2, n)) < expit([0.5 * x + 0.4 * z, -0.5 * z]))
    mean = a + b / 2 + a * b / 4 + p * (1 + q + z) + x + z
    columns = {"x": x, "z": z, "a": a, "b": b, "p": p, "q": q, "y": mean + noise}
    columns |= {"e": 1 * (rng.random(n) < expit(mean / 2)), "t": rng.exponential(np.exp(-mean / 4))}
    return pd.DataFrame(columns | {"g": rng.choice(["u", "v", "w"], n), "s": rng.integers(1, 4, n)})


@pytest.fixture(scope="module")
def rows():
    return table()


@pytest.fixture(scope="module")
def two(rows):
    return eb("y ~ a * b | x + z", rows)


@pytest.fixture(scope="module")
def modified(rows):
    return eb("e ~ p * (z + g) | x + z + g", rows, family="binomial", sampling_weights="s")


@pytest.mark.parametrize(
    "curve",
    [
        "a * b",
        "bs(a, df=4) * C(p) + I(a * b) + g + exp(b / 3):g",
        "0 + C(p):C(q)",
        "a * I(z**2) * q",
    ],
)
def test_the_curve_is_the_weighted_regression_on_the_formula(rows, curve):
    res = eb(f"y ~ {curve} | x + z + g", rows)
    model = smf.wls(f"y ~ {curve}".replace("exp", "np.exp"), rows, weights=res.weights).fit()
    names = [name for name in "abpqzg" if name in [one.name for one in res._fit.variables]]
    points = rows[names].apply(lambda c: c.sample(9, random_state=ord(c.name)).to_numpy())
    assert_allclose(res.curve(points).estimate, model.predict(points))
    assert_allclose(res.outcome_model.predict(points), model.predict(points))
    assert res.curve(points)[names].to_dict("list") == points.to_dict("list")


def test_each_treatment_and_their_product_is_balanced_and_they_stay_correlated(rows, two):
    columns = rows[["a", "b"]].assign(ab=rows.a * rows.b, x=rows.x, z=rows.z)
    covariance = np.cov(columns.T, aweights=two.weights, ddof=0)
    assert_allclose(covariance[:3, 3:], 0, atol=1e-9)
    assert covariance[0, 1] == pytest.approx(np.cov(rows.a, rows.b, ddof=0)[0, 1])
    assert two.balance().loc[("b", "z"), "corr_before"] == pytest.approx(rows.b.corr(rows.z))


@pytest.mark.parametrize("vcov", ["sandwich", "robust"])
def test_crossed_levels_are_one_treatment_of_their_cells(rows, vcov):
    crossed = eb("y ~ p * q | x + z", rows, vcov=vcov)
    cells = eb("y ~ C(cell) | x + z", rows.assign(cell=2 * rows.p + rows.q), vcov=vcov)
    found = crossed.contrast({"p": [0, 1, 1], "q": [1, 0, 1]}, {"p": 0, "q": 0})
    assert_allclose(found[["estimate", "se"]], cells.contrast([1, 2, 3], 0)[["estimate", "se"]])
    wanted = cells.policy("2 + cell % 2")[["estimate", "se"]]
    assert_allclose(crossed.policy("p = 1")[["estimate", "se"]], wanted, 1e-6)


@pytest.mark.parametrize("options", [{}, {"estimand": "ATT"}, {"target": table(5, 300)}])
def test_crossing_a_dose_with_every_confounder_gives_the_average_effect(rows, options):
    found, wanted = (
        eb(f"y ~ {curve} | x + z", rows, vcov="sandwich", **options).contrast(1, 0)
        for curve in ("p * (x + z)", "p")
    )
    assert_allclose(found.estimate, wanted.estimate)
    assert_allclose(found.se, wanted.se, 0.01)  # without the modifiers' own error, 10% less


def test_a_discrete_modifier_gives_the_subgroups_of_by(rows):
    crossed, apart = eb("y ~ p * g | x + g", rows), eb("y ~ p | x", rows, by="g")
    at = {"p": 1, "g": ["v", "w"]}
    found, wanted = crossed.contrast(at, 0, versus={"g": "u"}), apart.contrast(1, 0, versus="u")
    assert list(wanted.group) == list(found.g) == ["v", "w"]
    assert_allclose(found.estimate, wanted.estimate)
    assert_allclose(found.se, wanted.se, 0.01)
    each = apart.contrast(1, 0)
    assert_allclose(wanted.estimate, each.estimate[1:] - each.estimate[0])
    assert_allclose(wanted.se, np.hypot(each.se[1:], each.se[0]))
    statistics = [one.test_curve("parallel").statistic for one in (crossed, apart)]
    assert_allclose(*statistics, 0.02)


@pytest.mark.parametrize("target", [False, True])
def test_the_sandwich_is_the_numerical_derivative_in_the_rows(target):
    data, other = table(3, 90), table(4, 40)

    def fit(own, theirs):
        aim = {"target": other, "target_weights": theirs} if target else {}
        return eb("y ~ a * z | x + z", data, sampling_weights=own, vcov="sandwich", **aim)

    ones = np.ones(130)
    steps = 1e-5 * np.eye(130)[: 130 if target else 90]
    base = fit(*np.split(ones, [90]))
    slopes = np.array([fit(*np.split(ones + h, [90])).params - base.params for h in steps]) / 1e-5
    slopes[90:] *= 40 / 39  # a target's rows are each taken as left out
    assert_allclose(base.bse, np.linalg.norm(slopes, axis=0), 2e-3)


def test_what_is_left_out_is_averaged_on_the_outcome_s_scale(rows, modified):
    predict = modified.outcome_model.predict
    risks = [np.average(predict(rows.assign(p=p)), weights=rows.s) for p in (1, 0)]
    assert_allclose(modified.curve([1, 0]).estimate, risks)
    assert_allclose(modified.contrast(1, 0, scale="ratio").estimate, risks[0] / risks[1])
    wanted = np.average(predict(rows.assign(p=1, g="v")), weights=rows.s)
    assert_allclose(modified.curve({"p": 1, "g": "v"}).estimate, wanted)
    high, low = (modified.contrast({"p": 1, "z": z}, 0, scale="ratio").estimate for z in (1, 0))
    both = modified.contrast({"p": 1, "z": 1}, 0, scale="ratio", versus={"z": 0})
    assert_allclose(both.estimate, high / low)


def test_slopes_and_tests_follow_from_the_coefficients(rows, two):
    b = two.params
    assert_allclose(two.curve({"a": 0, "b": 2}, "a").estimate, b["a"] + 2 * b["a:b"])
    slopes = two.average_slope()
    assert list(slopes.treatment) == ["a", "b"]
    assert_allclose(slopes.estimate, b[["a", "b"]] + b["a:b"] * rows[["b", "a"]].mean().values)
    assert two.test_curve("additive").statistic == pytest.approx(two.tvalues["a:b"] ** 2)
    gap = two.contrast({"a": 1, "b": 1}, {"a": 0, "b": 1}, versus={"b": 0})
    assert_allclose(gap[["estimate", "se"]].iloc[0], [b["a:b"], two.bse["a:b"]])
    bent = eb("y ~ (a + I(a**2) + b) * z + a:b | x + z", rows)
    tests = {name: bent.test_curve(name).df for name in ("flat", "linear", "additive", "parallel")}
    assert tests == {"flat": 7, "linear": 2, "additive": 1, "parallel": 3}


def test_a_cox_fit_s_survival_is_averaged_and_its_ratios_hold_the_modifiers(rows):
    data = rows[:300]
    res = eb("Surv(t, e) ~ a * z | x + z", data)
    found = res.contrast({"a": 1, "z": 2}, 0)
    assert_allclose(np.log(found.estimate), res.params["a"] + 2 * res.params["a:z"])
    each = res.survival([1], data[["z"]].assign(a=1))
    assert_allclose(res.survival([1], 1).estimate, each.estimate.mean())
    assert res.curve({"a": data.a.quantile(0.5, "lower"), "z": 2}).estimate[0] == pytest.approx(1)


@pytest.mark.parametrize("method", [eb, e2b])
def test_a_policy_on_two_doses_finds_the_true_change(rows, method):
    res = method("y ~ a * b | x + z + p * (q + z)", rows)
    found = res.policy("a = pmin(a, 0.5); b = 0.8 * b - 0.1 * a").iloc[0]
    a, b = rows.a.clip(upper=0.5), 0.8 * rows.b - 0.1 * rows.a
    truth = np.mean(a + b / 2 + a * b / 4 - rows.a - rows.b / 2 - rows.a * rows.b / 4)
    assert abs(found.estimate - truth) < 3 * found.se < 0.08


def test_inverse_propensity_weights_take_each_treatment_given_the_earlier_ones(rows):
    def density(formula):
        residuals = smf.ols(formula, rows).fit().resid
        return stats.norm.pdf(residuals, scale=residuals.std(ddof=0))

    wanted = density("a ~ 1") * density("b ~ a") / density("a ~ x + z") / density("b ~ a + x + z")
    res = ipw("y ~ a + b | x + z", rows, propensity="linear", trim=0)
    assert_allclose(res.weights, wanted / wanted.mean())


def test_permutation_weights_improve_each_treatment_s_balance(rows):
    worst = permutation_weighting("y ~ a + p | x + z", rows).balance().abs().groupby(level=0).max()
    assert (worst.corr_after < worst.corr_before).all()


def test_doses_that_seldom_meet_warn_though_each_is_common(rows):
    data = rows.assign(b=rows.a + 0.4 * rows.b)
    res = eb("y ~ a + b | x", data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", SupportWarning)
        res.contrast({"a": 0.7, "b": 0.8}, {"a": -0.7, "b": -0.8})
        res.policy("a = a + 0.1; b = b + 0.1")
    with pytest.warns(SupportWarning, match=r"seldom occur together: \(a = 1, b = -1\)"):
        res.contrast({"a": 1, "b": -1}, {"a": 0, "b": 0})
    with pytest.warns(SupportWarning, match="no chance of a near .* differ in b"):
        res.contrast({"a": 1}, {"a": 0})
    with pytest.warns(SupportWarning, match="seldom occur together"):
        res.policy("a = a + 0.5; b = b - 0.5")
    assert list(res.overlap({"a": 1, "b": [1, -1]}).unsupported > 0.5) == [False, True]
    drawn = res.plot_surface(Figure().subplots()).collections[0].get_paths()
    inside = [any(path.contains_point(at) for path in drawn) for at in ((1, 1), (1, -1.5))]
    assert inside == [True, False]


def test_a_contrast_between_modifiers_is_no_effect(modified):
    with pytest.warns(InferenceWarning, match="modifier z differs"):
        modified.contrast({"p": 1, "z": 1}, {"p": 1, "z": 0})
    with pytest.warns(InferenceWarning, match="averaged over everyone"):
        modified.contrast(1, 0, versus={"g": "u"})


def test_a_modifier_that_is_averaged_over_everyone_is_pointed_out(rows):
    res = eb("y ~ a * (p + z) | p + z", rows)
    with pytest.warns(InferenceWarning, match="z is averaged over everyone, though it goes with p"):
        res.contrast({"a": 1, "p": 1}, 0)


def test_a_crossed_level_needs_two_clusters_and_has_its_own_rows_at_risk(rows):
    site = np.where(rows.g == "u", -1, rows.index % 40)
    with pytest.raises(DataError, match="at least two clusters"):
        eb("y ~ a * g | x + g", rows, cluster=site)
    res = eb("Surv(t, e) ~ p * g | x + g", rows)
    found = res.survival([0.5], {"p": 1, "g": ["u", "v"]}, proportional=False)
    assert list(found.at_risk) == list(rows.query("p == 1 and t >= 0.5").groupby("g").size()[:2])


def test_the_summary_first_says_how_the_columns_were_taken(rows):
    lines = str(eb("y ~ (a + p) * z + x | z", rows).summary()).splitlines()
    assert lines[2].startswith("Treatments: a (continuous), p (levels 0, 1), x (continuous).")
    assert lines[4].split() == ["Modifier:", "z", "(continuous)"]


def test_the_plots_draw_the_tables(two, modified):
    line = modified.plot_effect("z", 1, 0, Figure().subplots()).lines[0]
    z, drawn = line.get_xydata().T
    assert_allclose(drawn, modified.contrast({"p": 1, "z": z}, 0).estimate)
    ax = two.plot_curve(Figure().subplots(), doses={"b": [-1, 0, 1], "a": [-0.5, 0.5]})
    b, drawn = ax.lines[1].get_xydata().T
    assert_allclose(drawn, two.curve({"a": 0.5, "b": b}).estimate)
    assert (ax.get_xlabel(), ax.lines[1].get_label()) == ("b", " a = 0.5, 95% interval")


def test_pooled_splines_in_a_modifier_and_saved_functions(rows):
    def hinge(v):
        return np.maximum(v, 0)

    copies = [rows.assign(z=rows.z + rows.x * k / 50) for k in range(3)]
    fits = []
    for copy in copies:  # a comprehension would not see hinge
        fits.append(eb("y ~ (hinge(a) + b) * ns(z, 2) | x + z", copy))
    at = {"a": 1, "z": [0, 1]}, {"a": 0}
    pooled = pickle.loads(pickle.dumps(pool(fits)))
    wanted = np.mean([fit.contrast(*at).estimate for fit in fits], axis=0)
    assert_allclose(pooled.contrast(*at).estimate, wanted)
    assert pooled.test_curve("parallel").df == 4


def test_a_gap_in_a_modifier_is_not_filled(rows):
    data = rows.assign(z=rows.z.mask(rows.index < 50), x=rows.x.mask(rows.index > 1100))
    assert eb("y ~ p * z | x + z", data, missing="indicator").nobs == len(rows) - 50


@pytest.mark.parametrize(
    ("curve", "change", "words"),
    [
        ("a + c", "c = 2 * a + 1", "'a' is determined by 'c'"),
        ("a + b + c", "c = a - b", "'a' is determined by 'b', 'c'"),
        ("a + c", "c = a**2", "'c' is determined by 'a'"),
        ("a + b + c", "c = a * b", "'c' is determined by 'a', 'b'"),
        ("c + a", "c = a > 0", "'c' is determined by 'a'"),
        ("c * z", "c = z > 0.2", "'c' is determined by 'z', among its modifiers"),
        ("a + c", "c = x - a", r"other treatments \(a, x\) determine the treatment 'c'"),
        ("p * c", "c = p * q", "no row has p = 0 and c = 1"),
        ("c * g", "c = p * (g != 'v')", "no row has c = 1 and g = 'v'"),
        ("c * p", "c = a * p", "'c' is constant where p = 0"),
    ],
)
def test_what_cannot_be_told_apart_is_refused_by_name(rows, curve, change, words):
    with pytest.raises(DataError, match=words):
        e2b(f"y ~ {curve} | x + z + g", rows.eval(change, engine="python"))


def test_a_target_must_have_each_level_of_a_modifier(rows):
    with pytest.raises(DataError, match="No row of the target has g = 'w'"):
        eb("y ~ a * g | x + g", rows, target=rows[rows.g != "w"])


def test_doses_that_are_set_for_clusters_do_not_determine_each_other(rows):
    data = rows.assign(**{name: np.resize(rows[name][:25], len(rows)) for name in "ab"})
    assert len(eb("y ~ a * b | x", data).params) == 4


def test_too_many_constraints_name_the_columns(rows):
    with pytest.raises(DataError, match=r"balance constraints .* a, b and p, and by z"):
        e2b("y ~ a * b * p * ns(z, 3) | ns(x, 5) + z + g", rows[:150])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.contrast(1, 0), "say which is meant"),
        (lambda r: r.curve({"a": 1, "B": 0}), "'B' is no variable of the curve"),
        (lambda r: r.curve({"a": [1, 2], "b": [1, 2, 3]}), "different lengths"),
        (lambda r: r.curve({"a": 1}, derivative=True), "which treatment's slope"),
        (lambda r: r.contrast({"a": 1}, {"a": 0}, versus={"a": 2}), "the contrast changes it"),
        (lambda r: r.contrast({"a": 1}, {"a": 0}, versus="u"), "this fit has none"),
        (lambda r: r.contrast({"a": 1, "b": 0}, {"a": 0, "b": 0}, versus={"b": 0}), "construction"),
        (lambda r: r.policy("a + 1"), "each by name"),
        (lambda r: r.policy("x = 0"), "This one sets x"),
        (lambda r: r.policy(lambda doses: doses.a + 1), "takes a table"),
    ],
)
def test_unclear_questions_are_refused(two, call, words):
    with pytest.raises(E2BError, match=words):
        call(two)


def test_the_command_line(rows, tmp_path, capsys):
    rows.to_csv(tmp_path / "d.csv")
    flags = "--policy", "a = a / 2; b = b / 2", "--plots", str(tmp_path)
    assert main(["y ~ a * b | x + z", str(tmp_path / "d.csv"), *flags]) == 0
    assert "Policies on a and b" in capsys.readouterr().out
    assert {"effect.png", "surface.png"} < {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize("method", [eb, e2b])
def test_intervals_cover_at_modifiers_and_on_average(method):
    found = []
    for seed in range(600 if method is eb else 150):
        res = method("y ~ p * q * z | x + z", table(seed, 600).eval("y = y - a - b/2 - a*b/4"))
        at = {"p": 1, "q": [0, 1], "z": [-1, 1]}, {"p": 0, "q": [0, 1]}
        both = pd.concat([res.contrast(*at), res.contrast({"p": 1}, {"p": 0})])
        found.append((both.estimate - [0, 3, 1.5]) / both.se)
    assert_allclose(np.sqrt(np.mean(np.square(found), axis=0)), 1, atol=0.17)


@pytest.mark.parametrize(
    ("curve", "lacking"),
    [
        ("a + a:z", "z"),
        ("a:exp(z)", "exp(z)"),
        ("a * z + a:I(z**2)", "I(z ** 2)"),
        ("a:g", "g"),
        ("a * z + a * g + a:z:g", "z:g"),
        ("a * b + a:z + b:z + a:b:z", "z"),
    ],
)
def test_a_modifier_gets_a_term_of_its_own(rows, curve, lacking):
    with pytest.warns(DataWarning, match=re.escape(f"{lacking} was added to the curve")):
        found = eb(f"y ~ {curve} | x + z + g", rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        wanted = eb(f"y ~ {curve} + {lacking} | x + z + g", rows)
    for res in (found, pickle.loads(pickle.dumps(found))):
        assert_allclose(res.params, wanted.params)
        assert_allclose(res.contrast({"a": 1}, {"a": 0}), wanted.contrast({"a": 1}, {"a": 0}))


@pytest.mark.parametrize(
    ("curve", "lacking"), [("a + a:z", "z"), ("a:C(g)", "C(g)"), ("a:z", "z, a")]
)
def test_a_product_of_treatments_without_a_margin_is_pointed_out(rows, curve, lacking):
    with pytest.warns(DataWarning, match=re.escape(f"no term for {lacking} alone")):
        eb(f"y ~ {curve} | x", rows)
    assert "no term for" not in str(eb(f"y ~ {curve.replace(':', '*')} | x", rows).summary())


def test_a_modifiers_own_effect_is_not_credited_to_the_dose(rows):
    """The effect of `a` is 1 at any z, and z has one of its own."""
    data = rows.assign(y=rows.y - rows.p * (1 + rows.q + rows.z) - rows.b * (2 + rows.a) / 4)
    res = eb("y ~ a + a:z | x + z", data.assign(a=data.a + 5))
    assert_allclose(res.contrast({"a": 6, "z": [-1, 1]}, 5).estimate, 1, atol=0.1)


@pytest.mark.parametrize("curve", ["C(p):g", "a + b + I(a * b)", "a * z"])
def test_a_complete_curve_is_left_as_it_is(rows, curve):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        res = eb(f"y ~ {curve} | x + z + g", rows)
    assert len(res.params) == len(smf.ols(f"y ~ {curve}", rows).fit().params)


@pytest.mark.parametrize("curve", ["log(t / s)", "ns(a - b, 2)", "a + I(a / t)"])
def test_a_dose_made_of_two_columns_should_be_a_column(rows, curve):
    with pytest.warns(DataWarning, match="If it is the dose, make it a column"):
        eb(f"y ~ {curve} | x", rows)


def test_crossings_are_counted_before_they_are_coded(monkeypatch):
    names = [f"a{k}" for k in range(6)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 9)), columns=[*names, *"yuv"])
    crossed = f"y ~ {' * '.join(names)}"
    assert eb(f"{crossed} | u + twin", data.assign(twin=2 * data.u), penalty=1).nobs == 150
    monkeypatch.setattr("e2bstats.reading.path.code_curve", None)
    with pytest.raises(E2BError, match="191 balance constraints but only 150"):
        eb(f"{crossed} | u + v", data)
