"""How far a hidden confounder could move a contrast.

The bound is Theorem 2 of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short".
A contrast is Σ Aᵢ yᵢ. With αᵢ = n·Aᵢ and the outcome model's residuals e, a confounder that
explains the shares r²ᵧ of e's variance and r²ₐ of α's moves it by at most

    S · sqrt(r²ᵧ · r²ₐ / (1 − r²ₐ)),   where S² = mean(e²) · mean(α²).
"""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, some_rows
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.variables import mentions
from e2bstats.errors import E2BError, listing, shown
from e2bstats.estimands.delta import estimated
from e2bstats.estimands.doses import keyed
from e2bstats.estimands.effects import contrast_measure, contrast_table, is_risk_or_rate
from e2bstats.fitting.fit import Fit
from e2bstats.outcome.ratio import working_sample
from e2bstats.outcome.working import WorkingModels

_MOST_ROWS = 30_000  # for a benchmark's partial R²; more make it more precise, but cost time
_RARE = 0.15  # VanderWeele and Ding's (2017) bound for taking a hazard ratio as a risk ratio


def bias_scale(residuals: Array, operator: Array, s: Array) -> Array:
    """Return S (m) for the contrasts `operator` (n, m), with means under sampling weights `s`."""
    alpha = len(s) * operator / s[:, None]
    return np.sqrt(np.mean(s * residuals**2) * (s @ alpha**2) / len(s))


def bias_bound(scale: Array, r2_outcome: Array | float, r2_treatment: Array | float) -> Array:
    """Return the largest bias that a confounder of these strengths can cause."""
    return scale * np.sqrt(r2_outcome * r2_treatment / (1 - r2_treatment))


def robustness_value(distance: Array, scale: Array) -> Array:
    """Return the common share r at which the bound reaches `distance`: r² / (1 − r) = f²."""
    f = np.maximum(distance, 0) / scale
    return 2 * f / (np.sqrt(f**2 + 4) + f)


def e_value(ratio: Array) -> Array:
    """Return VanderWeele and Ding's (2017) E-value, R + sqrt(R (R − 1)), with R at least 1."""
    away = np.maximum(ratio, 1 / ratio)
    return away + np.sqrt(away * (away - 1))


def model_residuals(fit: Fit) -> list[Array]:
    """Return each subgroup's left-out residuals (n) from the default outcome model."""
    fit.kind.check_means(
        "These bounds are for differences, which a Cox fit lacks. Use horizon=, or call "
        "sensitivity(a1, a0) alone for E-values."
    )
    fit.treatment.check_once(
        "These bounds are for one confounder behind one dose. Over time it would act through "
        "the later confounders too, which they leave out. With time= there are none yet."
    )
    if fit.absorbed:
        raise E2BError(
            "These bounds compare units, and with absorb a hidden confounder matters only as it "
            "changes within them. There are none for that yet."
        )
    residuals = []
    for group in fit.groups:
        sample = group.sample
        curve = fit.regression.fit(sample, group.weighting.weights, group.response)
        if sample.scaling.names:
            models = WorkingModels(sample, fit.regression).linearized(curve)
            unit = 1 if sample.size is None else sample.size.mean()
            residuals.append(unit * models.flexible.left_out(models.sample))
        else:
            residuals.append(sample.y - curve.expected(fit.regression.family))
    return residuals


def _group_gradients(fit: Fit, a1: Array, a0: Array) -> list[Array]:
    """Return each subgroup's gradient (m, q) of its own m contrasts."""
    count = len(fit.groups)
    gradient = contrast_measure(a1, a0, "difference", fit)[1]
    blocks = gradient[:, : len(fit.estimate.theta)].reshape(count, len(a1), count, -1)
    return [blocks[k, :, k] for k in range(count)]


def scales(fit: Fit, residuals: list[list[Array]], a1: Array, a0: Array) -> Array:
    """Return S for each subgroup and pair of doses. Over imputed copies, S² is averaged."""
    by_copy = [_scales(copy, e, a1, a0) for copy, e in zip(fit.each, residuals)]
    return np.sqrt(np.mean(np.square(by_copy), axis=0))


def _scales(fit: Fit, residuals: list[Array], a1: Array, a0: Array) -> Array:
    by_subgroup = []
    for group, e, gradient in zip(fit.groups, residuals, _group_gradients(fit, a1, a0)):
        curve = fit.regression.fit(group.sample, group.weighting.weights, group.response)
        by_subgroup.append(bias_scale(e, curve.operator @ gradient.T, group.sample.s))
    return np.concatenate(by_subgroup)


def benchmark_strengths(fit: Fit, name: str, a1: Array, a0: Array) -> tuple[Array, Array]:
    """Return r²ᵧ and r²ₐ for a hidden confounder as strong as the observed ones in `name`.

    They follow from its partial R² with outcome and treatment as in Cinelli and Hazlett (2020),
    "Making Sense of Sensitivity", section 4.4, with k = 1.
    """
    names = _members(fit, name)
    by_copy = []
    for copy in fit.each:
        pairs = zip(copy.groups, _group_gradients(copy, a1, a0))
        by_copy.append(np.hstack([_partial_r2(copy, group.sample, names, d) for group, d in pairs]))
    outcome, treatment = np.mean(by_copy, axis=0)
    # From a half on, r²ₐ below would reach 1.
    if treatment.max() >= 0.5:
        raise E2BError(
            f"{shown(name)} explains {treatment.max():.0%} of what the other confounders leave of "
            "the treatment, so no hidden one can be as strong. Choose a weaker benchmark."
        )
    shared = treatment / (1 - treatment)
    growth = (1 + shared) / (1 - shared)
    return np.minimum(growth * outcome / (1 - outcome), 1), shared


def _members(fit: Fit, benchmark: str) -> list[str]:
    """Return the confounders in a benchmark such as "x + z", spelt as the design's columns are."""
    samples = [group.sample for group in fit.groups]
    columns = [(c, sample.units.sources) for sample in samples for c in sample.scaling.names]

    def known(name: str) -> str | None:
        squeezed = "".join(name.split()).replace("^", "**")
        name = name.strip().strip("`")
        spelt = (c for c, _ in columns if "".join(c.split()) == squeezed)
        return name if any(mentions(c, name, s) for c, s in columns) else next(spelt, None)

    names = [benchmark] if known(benchmark) else re.split(r"\+(?![^(]*\))", benchmark)
    for name in (name for name in names if not known(name)):
        listed = listing(samples[0].scaling.names, 8) or "none"
        raise E2BError(
            f"The benchmark {shown(name.strip())} is not a confounder. This fit has {listed}."
        )
    return [str(known(name)) for name in names]


def _partial_r2(fit: Fit, sample: Sample, names: list[str], gradient: Array) -> Array:
    """Return (2, m): what `names` add to regressions of the outcome and of each unweighted α."""
    plain = fit.regression.fit(sample, sample.s)
    alpha = plain.operator @ gradient.T / sample.s[:, None]
    if plain.size is not None:
        sample = working_sample(sample, plain.size, fit.regression.family.mean(plain.eta))
    rows = some_rows(sample.n, _MOST_ROWS)
    pilot = sample.take(rows)
    alpha = alpha[rows]
    named = np.array(
        [any(mentions(c, name, pilot.units.sources) for name in names) for c in pilot.scaling.names]
    )
    x = pilot.x[:]
    numeric = np.array([not is_binary(column) for column in x.T])
    x = np.hstack([x, x[:, numeric] ** 2])
    in_benchmark = np.r_[named, named[numeric]]
    level = np.ones((pilot.n, 1))
    dose = pilot.curve if fit.regression.smoother is None else np.vander(pilot.a, 4)
    shares = []
    for response, given in ((pilot.y[:, None], np.hstack([level, dose])), (alpha, level)):
        long = _unexplained(np.hstack([given, x]), response, pilot.s)
        short = _unexplained(np.hstack([given, x[:, ~in_benchmark]]), response, pilot.s)
        shares.append(np.broadcast_to(np.clip(1 - long / short, 0, 1 - 1e-9), len(gradient)))
    return np.nan_to_num(shares)


def _unexplained(design: Array, response: Array, s: Array) -> Array:
    """Return the residual sums of squares (m) of `response` (n, m) on `design` (n, k)."""
    scaled = design.T * s
    response = response - response.mean(axis=0)
    slopes = np.linalg.lstsq(scaled @ design, scaled @ response, rcond=1e-12)[0]
    return s @ (response - design @ slopes) ** 2


def sensitivity_table(
    fit: Fit,
    residuals: list[list[Array]],
    doses: tuple[Array, Array],
    strengths: tuple[float, float] | None,
    benchmarks: Sequence[str],
    alpha: float,
) -> pd.DataFrame:
    """Return a row for each subgroup and pair of doses, repeated for each benchmark."""
    a1, a0 = doses
    contrasts = estimated(fit, partial(contrast_measure, a1, a0, "difference"))
    scale = scales(fit, residuals, a1, a0)
    margin = contrasts.critical(alpha) * contrasts.se
    columns = {
        "estimate": contrasts.values,
        "se": contrasts.se,
        "robustness_value": robustness_value(np.abs(contrasts.values), scale),
        "robustness_value_alpha": robustness_value(np.abs(contrasts.values) - margin, scale),
    }
    table = keyed(fit, pd.DataFrame(columns), a1=a1, a0=a0)
    if is_risk_or_rate(fit):
        table = table.assign(**_e_values(fit, a1, a0, alpha))

    def bounded(outcome: Array | float, treatment: Array | float, **first: str) -> pd.DataFrame:
        bias = bias_bound(scale, outcome, treatment)
        limits = {
            "lower": contrasts.values - bias - margin,
            "upper": contrasts.values + bias + margin,
        }
        shares = {"r2_outcome": outcome, "r2_treatment": treatment}
        return table.assign(**first, **shares, bias_bound=bias, **limits)

    if strengths is not None:
        return bounded(*strengths)
    tables = [bounded(*benchmark_strengths(fit, b, a1, a0), benchmark=b) for b in benchmarks]
    return pd.concat(tables, ignore_index=True) if tables else table


def hazard_e_values(fit: Fit, a1: Array, a0: Array, alpha: float) -> pd.DataFrame:
    """Return hazard ratios with the E-values of the risk ratios that they approximate.

    If under 15% of a subgroup's weighted rows have the event, the two ratios are taken as equal.
    Otherwise the risk ratio is (1 − 0.5^√H) / (1 − 0.5^√(1/H)), as in VanderWeele and Ding (2017).
    """
    table = contrast_table(fit, a1, a0, alpha, "ratio")
    shares = [
        [np.average(g.sample.y, weights=g.weighting.weights) for g in copy.groups]
        for copy in fit.each
    ]
    rare = np.repeat(np.mean(shares, axis=0) < _RARE, len(a1))
    nearest = np.clip(1, table["lower"].to_numpy(), table["upper"].to_numpy())
    ratio, limit = (
        np.where(rare, h, (1 - 0.5 ** np.sqrt(h)) / (1 - 0.5 ** np.sqrt(1 / h)))
        for h in (table["estimate"].to_numpy(), nearest)
    )
    table = table.loc[:, :"se"]
    return table.assign(risk_ratio=ratio, e_value=e_value(ratio), e_value_alpha=e_value(limit))


def _e_values(fit: Fit, a1: Array, a0: Array, alpha: float) -> dict[str, Array | float]:
    try:
        ratios = contrast_table(fit, a1, a0, alpha, "ratio")
    except E2BError:  # a linear curve can put a risk below zero
        return {"e_value": np.nan, "e_value_alpha": np.nan}
    nearest = np.clip(1, ratios["lower"].to_numpy(), ratios["upper"].to_numpy())
    return {"e_value": e_value(ratios["estimate"].to_numpy()), "e_value_alpha": e_value(nearest)}
