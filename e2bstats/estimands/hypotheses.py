"""Wald tests of the curve's shape. Each sets some mixtures of the linear predictor to zero."""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np
from scipy.linalg import qr

from e2bstats._util.arrays import Array, some_rows, spanning_rows
from e2bstats._util.warning_filters import warn
from e2bstats.design.curve.joint import JointCurve, mixed_points
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import E2BError, InferenceWarning, check_choice, counted
from e2bstats.estimands.averages import differences
from e2bstats.estimands.curves import CurveTest, shared_range
from e2bstats.estimands.default_contrasts import member_contrast
from e2bstats.estimands.delta import estimated, wald
from e2bstats.estimands.doses import (
    default_doses,
    observed_doses,
    observed_points,
    rows_at,
)
from e2bstats.estimands.effects import SCALES, check_scale, contrast_measure
from e2bstats.estimands.survival import check_cox, drift
from e2bstats.fitting.fit import Fit

_HYPOTHESES = ("flat", "linear", "parallel", "equal", "proportional", "additive")
_NOTHING = {
    "linear": "This curve is a straight line by construction, so there is nothing to test. Fit one "
    "that can bend, such as poly(a, 3) or ns(a, 4).",
    "additive": "This curve has no interaction between treatments, so there is nothing to test. "
    "Cross two, as in 'a * b'.",
    "parallel": "test_curve('parallel') compares subgroups, or values of a modifier. Fit with by= "
    "first, or cross the treatment with a confounder, as in 'a * age | age + x'.",
    "equal": "test_curve('equal') compares subgroups. Fit with by= first.",
    "flat": "The curve does not depend on the treatment, so there is nothing to test.",
}
_BACKGROUND_ROWS = 200  # enough to tell whether an interaction vanishes on average
_Rows = Callable[[Fit], Array]  # a copy -> the combinations (m, q) of one subgroup's θ


def _spanning_points(fit: Fit) -> Array:
    """Return observed points (q, variables) at which the curve's columns are independent.

    A grid would miss a term that shows at one dose alone, such as ``I(a == 0)``.
    """
    samples = [group.sample for group in fit.groups]
    rows = spanning_rows(np.vstack([sample.curve for sample in samples]))
    return np.vstack([sample.points for sample in samples])[rows]


def _test_doses(fit: Fit) -> Array:
    """Return doses that pin a formula's curve down, or a smoother's two bandwidths apart."""
    smoother = fit.regression.smoother
    if fit.treatment.discrete:
        return default_doses(fit)
    if smoother is None:
        distinct = np.unique(observed_doses(fit))
        grid = distinct[np.linspace(0, len(distinct) - 1, 500).astype(int)]
        return np.union1d(grid, _spanning_points(fit))
    central = default_doses(fit)
    grid = np.linspace(central[2], central[-3], 200)
    a = fit.design.curve.rows(grid)[:, 1]
    count = int(np.clip(np.ptp(a) / (2 * smoother.bandwidth) + 1, 3, 12))
    return grid[np.abs(a - np.linspace(a.min(), a.max(), count)[:, None]).argmin(axis=1)]


def _in_one_dose(fit: Fit, hypothesis: str) -> _Rows:
    doses = _test_doses(fit)
    levels = fit.treatment.levels
    known = np.ones((len(doses), int(hypothesis != "equal")))
    if hypothesis == "linear":
        line = np.array(levels, float) if levels else doses
        known = np.column_stack([known, (line - line.mean()) / line.std()])

    def rows(copy: Fit) -> Array:
        curve_rows = rows_at(copy, doses)
        return np.asarray(curve_rows - known @ (known.T @ curve_rows) / len(doses))

    return rows


def _in_several(fit: Fit, hypothesis: str) -> _Rows:
    """Take differences between points: once for an effect, and twice for a change in it."""
    observed = observed_points(fit)
    spanning = _spanning_points(fit)
    limits = shared_range(fit)
    first, *others = mixed_points(observed.clip(*limits), spanning.clip(*limits), 3)
    count = len(fit.treatment.each)
    positions = np.arange(len(fit.variables))
    treatments = positions < count

    def shifted(*sets: Array) -> list[tuple[Array | float, Array]]:
        terms: list[tuple[Array | float, Array]] = [(1.0, first)]
        for changed in sets:
            terms += [(-sign, np.where(changed, others[0], points)) for sign, points in terms]
        return terms

    def curvature(j: int) -> list[tuple[Array | float, Array]]:
        points = [np.where(positions == j, source, first) for source in (first, *others)]
        x = np.array([fit.variables[j].values(at[:, j]) for at in points], float)
        gaps = (np.roll(x, 1, axis=0) - np.roll(x, 2, axis=0)) / np.ptp(x)
        return list(zip(gaps[:, :, None], points))

    if hypothesis == "additive":
        curve = fit.design.curve
        assert isinstance(curve, JointCurve)
        pairs = (pair for pair in combinations(range(count), 2) if curve.share_a_term(*pair))
        sums = [shifted(positions == j, positions == k) for j, k in pairs]
    elif hypothesis == "linear":
        sums = [curvature(j) for j in range(count) if _numeric(fit.variables[j])]
    else:
        sets = {"flat": [treatments], "unmodified": [treatments, ~treatments], "equal": []}
        sums = [shifted(*sets[hypothesis])]

    def rows(copy: Fit) -> Array:
        blocks = (sum(sign * rows_at(copy, at, True) for sign, at in terms) for terms in sums)
        return np.nan_to_num(np.vstack([np.zeros(len(copy.design.curve.names)), *blocks]))

    return rows


def _numeric(treatment: Treatment) -> bool:
    return not any(isinstance(level, str) for level in treatment.levels)


def _independent(fit: Fit, hypothesis: str) -> _Rows:
    """Return the restrictions as few rows. They mix the same doses whatever a copy's basis is."""
    rows = (_in_several if fit.design.curve.joint else _in_one_dose)(fit, hypothesis)
    whole = rows(fit)
    vectors, sizes, _ = np.linalg.svd(whole, full_matrices=False)
    kept = (sizes > 1e-6 * sizes[0]) & (np.abs(whole).max() > 1e-6)
    return lambda copy: (vectors[:, kept] / sizes[kept]).T @ (whole if copy is fit else rows(copy))


def _link_scale(fit: Fit) -> str:
    """Name the linear predictor's scale as `contrast` does, or else by its link."""
    link = fit.regression.family.link_name.lower()
    return {"identity": "difference", "log": "ratio", "logit": "odds_ratio"}.get(link, link)


def _interactions(fit: Fit) -> tuple[Array, Array]:
    """Return the points a1 and a0 (2m, variables) of m differences in differences.

    The first m contrast one treatment at another's high dose, and the last m at its low dose. NaN
    marks the variables to average over. Only those count for which the curve has a term: in the
    others, its form decides the answer.
    """
    merge = np.fmax  # each point gives one variable and has NaN for the rest, which fmax skips
    contrasts = [list(zip(*member_contrast(fit, j))) for j in range(len(fit.treatment.each))]
    squares = []
    for firsts, seconds in combinations(contrasts, 2):
        for (high_1, low_1), (high_2, low_2) in product(firsts, seconds):
            at_high = merge(high_1, high_2), merge(low_1, high_2)
            at_low = merge(high_1, low_2), merge(low_1, low_2)
            squares.append([*at_high, *at_low])
    corners = np.array(squares)  # (differences, 4, variables)
    background = observed_points(fit)[some_rows(fit.nobs, _BACKGROUND_ROWS)]

    def mean_row(point: Array) -> Array:
        return np.asarray(rows_at(fit, np.where(np.isnan(point), background, point)).mean(axis=0))

    rows = np.array([[1, -1, -1, 1] @ np.array([*map(mean_row, square)]) for square in corners])
    # A pivoted QR lists the independent rows first.
    independent = qr(rows.T, pivoting=True)[2][: np.linalg.matrix_rank(rows, 1e-6)]
    both, second_only, first_only, neither = np.swapaxes(corners[independent], 0, 1)
    return np.r_[both, first_only], np.r_[second_only, neither]


def _additive_on(fit: Fit, scale: str) -> CurveTest:
    """Test that the main contrasts do not interact on a `scale` that is not the link's.

    A curve that is bilinear on one scale cannot be additive on another at all doses, so the test
    keeps to those that the summary contrasts.
    """
    check_scale(fit, scale)
    if not fit.treatment.members or not (written := len(_independent(fit, "additive")(fit))):
        raise E2BError(_NOTHING["additive"])
    a1, a0 = _interactions(fit)
    if (shown := len(a1) // 2) < written:
        family = {"difference": "gaussian", "ratio": "poisson", "odds_ratio": "binomial"}[scale]
        words = (
            "Off the link scale, this test compares the treatments' levels or quartiles, averaged "
            f"over all else. That shows {shown} of the curve's {counted(written, 'term')} of "
            f"interaction. To test the whole curve, refit with family={family!r}."
        )
        if not shown:
            raise E2BError(words)
        warn(words, InferenceWarning)

    def measure(copy: Fit) -> tuple[Array, Array]:
        return differences(copy, *contrast_measure(a1, a0, scale, copy))

    def restricted(copy: Fit) -> tuple[Array, Array]:
        found = estimated(copy, measure)
        return found.values, found.root @ found.root.T

    return CurveTest("additive", *wald(fit, restricted), scale)


def _comparisons(fit: Fit, hypothesis: str, among: str) -> list[tuple[Array, str]]:
    """Return pairs of a pattern (r, subgroups) and the name of a restriction on one curve.

    The null hypothesis is that each pattern's combinations of the subgroups' curves meet its
    restriction. "unmodified" says that a curve's effects do not vary with the modifiers.
    """
    each = np.eye(len(fit.groups))
    gaps = np.diff(each, axis=0)
    if hypothesis == "equal":
        return [(gaps, "equal")]
    if hypothesis == "additive" and not fit.treatment.members:
        return []
    if hypothesis != "parallel":
        return [(each, hypothesis)]
    comparisons = [] if among == "modifiers" else [(gaps, "flat")]
    if fit.groups[0].sample.modifiers is not None and among != "subgroups":
        # If the subgroups are tested for being parallel too, all but the first would be redundant.
        comparisons.append((each if among == "modifiers" else each[:1], "unmodified"))
    return comparisons


def wald_test(fit: Fit, hypothesis: str, among: str = "", scale: str | None = None) -> CurveTest:
    """Test Cθ = 0, where C stacks pattern ⊗ restriction for each of the `_comparisons`.

    "parallel" is about subgroups and modifiers at once, unless `among` is "subgroups" or
    "modifiers". "proportional", and "additive" on another `scale` than the link's, are not linear
    in θ and have their own tests. Imputed copies each give Cθ, which `wald` pools.
    """
    check_choice("The hypothesis", hypothesis, _HYPOTHESES)
    if scale not in (None, link_scale := _link_scale(fit)):
        check_choice("scale", scale, SCALES)
        if hypothesis != "additive":
            raise E2BError(
                f"Only 'additive' can be tested on another scale than the fit's, {link_scale!r}. "
                "To compare effects on that scale, use contrast() with scale= and versus=."
            )
        return _additive_on(fit, str(scale))
    if hypothesis == "proportional":
        check_cox(fit, "A test of proportional hazards")
        return CurveTest(hypothesis, *wald(fit, drift), link_scale)
    if hypothesis == "equal":
        fit.kind.check_means("Each subgroup has its own baseline hazard. Test 'parallel' instead.")
    if hypothesis == "linear" and not any(map(_numeric, fit.treatment.each)):
        raise E2BError("The treatment's levels are not numbers, so no curve in them is linear.")
    comparisons = _comparisons(fit, hypothesis, among)
    restrictions = [(pattern, _independent(fit, name)) for pattern, name in comparisons]
    if not sum(len(pattern) * len(rows(fit)) for pattern, rows in restrictions):
        raise E2BError(_NOTHING[hypothesis])

    def restricted(copy: Fit) -> tuple[Array, Array]:
        matrix = np.vstack([np.kron(pattern, rows(copy)) for pattern, rows in restrictions])
        return matrix @ copy.estimate.theta, matrix @ copy.estimate.covariance @ matrix.T

    return CurveTest(hypothesis, *wald(fit, restricted), link_scale)
