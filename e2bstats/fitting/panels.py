"""Decide how a panel is fitted: which factor is absorbed unasked, and what cannot go with that."""

from dataclasses import replace

import numpy as np

from e2bstats._util.notes import note
from e2bstats.design.constraints.basis import build_basis
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, E2BError, shown
from e2bstats.fitting.advice import factor_column, one_sided_share
from e2bstats.fitting.options import Options
from e2bstats.weighting.dual import Penalty, solve_dual
from e2bstats.weighting.method import Method

# Of the rows, in levels that cannot be balanced; and of the dose's variance, within levels. Both
# are judgements, meant to pick out a panel's units, and not a factor that has some rare levels.
_ONE_SIDED = 0.1
_MOSTLY_BETWEEN = 0.5
# Of the variance that a regression would leave a term. Weights that keep less have moved to rows
# whose dose hardly changes, and can meet the constraints by ignoring all the others.
_LEAST_KEPT = 0.25


def balanceable(sample: Sample) -> Sample:
    """Return a panel whose confounders are regressed out, if positive weights cannot balance them.

    That happens when a treatment starts at one date, and the date is a confounder: within each
    treated unit, the two then always move together.
    """
    view = sample.within
    absorbed = sample.units.absorbed
    assert absorbed is not None
    z = view.curve[:, 1:]
    weighted = view.x[:].T * view.s
    cross = weighted @ z
    left = ((z.T * view.s) @ z - cross.T @ np.linalg.pinv(weighted @ view.x) @ cross) / view.n
    if np.linalg.eigvalsh(left)[0] < 1e-10:  # only rounding
        raise DataError(
            f"Given the fixed effects, the confounders determine {sample.treatment.label}, so it "
            "has no effect to estimate. Leave out those that merely repeat it."
        )
    basis = build_basis(sample)
    solution = solve_dual(basis, np.log(view.s), Penalty.of(0.0, "l2", basis.relaxable))
    kept = np.linalg.eigvals(np.linalg.solve(left, (z.T * solution.weights) @ z)).real.min()
    if solution.converged and kept > _LEAST_KEPT:
        return sample
    note(
        f"Within units, {sample.treatment.label} moves so closely with the confounders that "
        "weights cannot balance them. Their lines were regressed out along with the fixed effects, "
        "as in the usual regression.",
        None,
    )
    return sample.changed(absorbed=replace(absorbed, partialled=True))


def unbalanceable_factor(sample: Sample, options: Options) -> str | None:
    """Return a factor among the confounders that cannot be balanced, and holds most of the dose.

    Loosened balance would leave most of its confounding, and can give the wrong sign.
    """
    if sample.absorbs or sample.treatment.members or {"tol", "penalty"} & set(options.changed):
        return None
    for term, codes in sample.factors.items():
        if factor_column(term, sample) and one_sided_share(sample, term) > _ONE_SIDED:
            columns = sample.treatment.every_column(sample.a)
            sizes = np.bincount(codes)
            means = (
                np.array([np.bincount(codes, column)[codes] for column in columns.T]) / sizes[codes]
            )
            within = np.sum((columns - means.T) ** 2) / max(sample.n - np.count_nonzero(sizes), 1)
            if within < _MOSTLY_BETWEEN * columns.var(axis=0).sum():
                return term
    return None


def check_panel(method: Method, sample: Sample, options: Options) -> None:
    """Refuse the ways of fitting that cannot go with fixed effects, or with two-way clusters."""
    resamples = options.vcov == "bootstrap" or options.ensemble
    if resamples and sample.sampling.crossed is not None:
        raise E2BError(
            "A resample draws one kind of cluster. Leave out ensemble and vcov='bootstrap'."
        )
    if (absorbed := sample.units.absorbed) is None:
        return
    units = absorbed.names[0]
    # e2b would give each unit a slope of its own, which a few rows cannot show.
    if method.traits.learns and units not in [variable.name for variable in sample.variables]:
        for term in (term for term in sample.factors if factor_column(term, sample) == units):
            raise E2BError(f"{shown(units)} is absorbed already. Remove {term} after '|'.")
    if method.estimated and not method.traits.balances:
        raise E2BError(
            f"{method.traits.name} models each row's dose, and would need a coefficient for every "
            "fixed effect. With absorb, use eb or e2b."
        )
    if options.smoother is not None:
        raise E2BError(
            "A smoother's windows would part the rows that share a fixed effect. With absorb, let "
            "the curve bend with a spline, as in ns(a, 3)."
        )
    if options.augment:
        raise E2BError(
            "With absorb, the outcome model serves only e2b's weights. Use e2b, without augment."
        )
    if resamples and sample.sampling.codes is None:
        raise E2BError(
            "Resampling single rows would break up the units whose effects are absorbed. Pass "
            f"cluster={units!r} too."
        )
