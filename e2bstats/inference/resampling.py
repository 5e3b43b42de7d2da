"""Refit on resampled rows or clusters, for the bootstrap and for ensembles."""

from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

from e2bstats.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.errors import E2BError, quiet
from e2bstats.outcome.flexible import FlexibleFit
from e2bstats.progress import progress_bar
from e2bstats.regression.weighted import Regression
from e2bstats.threads import single_blas_thread
from e2bstats.weighting.weights import Weigher, Weighting

_BATCHES = 40  # few enough that the data is sent to workers rarely, enough for a progress bar


@dataclass(frozen=True)
class Refit:
    """What a replicate needs of one subgroup's fit."""

    sample: Sample
    weigher: Weigher
    like: Weighting
    augmenting: FlexibleFit | None


@dataclass(frozen=True)
class Replicates:
    """θ from each replicate that worked, and how many did not."""

    thetas: Array
    failed: int


def _draw(groups: list[Refit], clusters: int, rng: np.random.Generator) -> list[Array]:
    """Draw clusters across all subgroups, or rows within each."""
    if not clusters:
        return [np.sort(rng.integers(g.sample.n, size=g.sample.n)) for g in groups]
    counts = np.bincount(rng.integers(clusters, size=clusters), minlength=clusters)
    return [np.repeat(np.arange(g.sample.n), counts[g.sample.cluster]) for g in groups]


def _replicate(
    groups: list[Refit], regression: Regression, clusters: int, fresh: bool, seed: int
) -> Array | str:
    """Return the stacked θ, or the reason why there is none."""
    thetas = []
    try:
        for group, rows in zip(groups, _draw(groups, clusters, np.random.default_rng(seed))):
            if not len(rows):
                return "A subgroup had no rows."
            sample = group.sample.take(rows)
            sample.check_treatment_varies()
            weights = group.weigher.weigh(sample, seed, group.like, fresh).weights
            y = (
                None
                if group.augmenting is None
                else group.augmenting.refit(sample).adjusted(sample)
            )
            thetas.append(regression.fit(sample, weights, y).theta)
    except (E2BError, np.linalg.LinAlgError) as error:
        return str(error)
    return np.concatenate(thetas)


def _batch(
    groups: list[Refit], regression: Regression, clusters: int, fresh: bool, seeds: Array
) -> list[Array | str]:
    with single_blas_thread(), quiet():
        return [_replicate(groups, regression, clusters, fresh, int(seed)) for seed in seeds]


def resample(
    groups: list[Refit],
    regression: Regression,
    clusters: int,
    count: int,
    fresh: bool,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> Replicates:
    """Run `count` replicates. Each has its own seed, so the workers' number does not matter."""
    label = "Ensemble" if fresh else "Bootstrap"
    seeds = np.random.SeedSequence([seed, fresh]).generate_state(count)
    jobs = (
        delayed(_batch)(groups, regression, clusters, fresh, batch)
        for batch in np.array_split(seeds, min(count, _BATCHES))
    )
    outcomes: list[Array | str] = []
    with progress_bar(count, label, progress) as bar:
        for batch in Parallel(n_jobs, return_as="generator")(jobs):
            outcomes += batch
            bar.update(len(batch))
    reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if count - len(reasons) < max(2, count / 2):
        raise E2BError(
            f"{len(reasons)} of {count} {label.lower()} replicates failed, so the rest would "
            f"mislead. The first failure: {reasons[0]}"
        )
    return Replicates(np.array([o for o in outcomes if not isinstance(o, str)]), len(reasons))
