"""Refit on resampled rows or clusters, for the bootstrap and for ensembles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

from e2bstats._util.arrays import Array
from e2bstats._util.progress import progress_bar
from e2bstats._util.threads import single_blas_thread
from e2bstats._util.warning_filters import quiet
from e2bstats.design.sample import Sample, Target
from e2bstats.errors import DataError, E2BError
from e2bstats.outcome.flexible import FlexibleFit, augmented
from e2bstats.overlap.population import overlapping
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.method import Weigher
from e2bstats.weighting.weights import Weighting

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


def _counts(clusters: int, rng: np.random.Generator) -> Array:
    """Return how often each of so many clusters is drawn."""
    return np.bincount(rng.integers(clusters or 1, size=clusters), minlength=clusters)


def _redrawn_target(sample: Sample, drawn: Array, counts: Array, rng: Any) -> Target:
    """Resample the target's outside rows too. A cluster that holds both kinds moves as one."""
    target = sample.target
    if (rest := target.outside) is None:
        return target
    fixed = target.is_table or rest.sampling.span
    if fixed:
        rows = rest.sampling.resample(counts, rng)
    else:  # how many lack the outcome varies too
        rows = np.sort(rng.integers(rest.n, size=rng.poisson(rest.n)))
    if (odds := target.odds) is not None:
        odds *= (rest.s[rows].sum() / rest.n) / (sample.s[drawn].sum() / sample.n)
        odds *= 1 if fixed else sample.n / max(rng.poisson(sample.n), 1)  # as would its own count
    if target.is_table and not len(rows):
        raise DataError("The target had no rows.")
    return (
        replace(target, outside=rest.take(rows), odds=odds) if len(rows) else Target(target.focal)
    )


def _replicate(
    groups: list[Refit], regression: Regression, clusters: int, fresh: bool, seed: int
) -> Array | str:
    """Redo the weights and curve on one resample. Return the stacked θ, or why there is none."""
    thetas = []
    try:
        counts = _counts(clusters, rng := np.random.default_rng(seed))
        drawn = [group.sample.sampling.resample(counts, rng) for group in groups]
        if not all(map(len, drawn)):
            return "A subgroup had no rows."
        span = max(part.sampling.span for g in groups for part, _ in g.sample.target_parts)
        counts = np.r_[counts, _counts(max(span - clusters, 0), rng)]
        for group, rows in zip(groups, drawn):
            target = _redrawn_target(group.sample, rows, counts, rng)
            sampling = group.sample.sampling.resampled(rows)
            sample = replace(replace(group.sample, target=target).take(rows), sampling=sampling)
            sample.treatment.check_varies(sample.a)
            sample = sample.renewed() if target.tilt is None else overlapping(sample)
            sample = regression.kind.prepared(sample)
            weights = group.weigher.weigh(sample, seed, group.like, fresh).weights
            y = sample.y
            if group.augmenting is not None:
                y = augmented(group.augmenting, sample, regression, weights, refit=True)
            thetas.append(regression.fit(sample, weights, y).theta)
    except (E2BError, np.linalg.LinAlgError) as error:
        return str(error)
    return np.concatenate(thetas)


def _batch(
    groups: list[Refit], regression: Regression, clusters: int, fresh: bool, seeds: Array
) -> list[Array | str]:
    with single_blas_thread(), quiet():
        return [_replicate(groups, regression, clusters, fresh, int(seed)) for seed in seeds]


def _as_completed(
    work: Callable[[Array], list[Array | str]], batches: list[Array], n_jobs: int | None
) -> Iterator[list[Array | str]]:
    """Yield each batch's outcomes in order, on whichever joblib backend the caller chose."""
    try:
        streaming = Parallel(n_jobs, return_as="generator")
    except ValueError:  # such backends also use plain pickle, which cannot send a lambda
        job = delayed(wrap_non_picklable_objects(work))
        with Parallel(n_jobs) as parallel:
            step = 4 * effective_n_jobs(n_jobs)
            for start in range(0, len(batches), step):
                yield from parallel(map(job, batches[start : start + step]))
    else:
        yield from streaming(map(delayed(work), batches))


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
    work = partial(_batch, groups, regression, clusters, fresh)
    batches = np.array_split(seeds, min(count, _BATCHES))
    outcomes: list[Array | str] = []
    with progress_bar(count, label, progress) as bar:
        for batch in _as_completed(work, batches, n_jobs):
            outcomes += batch
            bar.update(len(batch))
    reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if count - len(reasons) < max(2, count / 2):
        raise E2BError(
            f"{len(reasons)} of {count} {label.lower()} replicates failed, so the rest would "
            f"mislead. The first failure: {reasons[0]}"
        )
    return Replicates(np.array([o for o in outcomes if not isinstance(o, str)]), len(reasons))
