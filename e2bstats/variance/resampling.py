"""Refit on resampled rows or clusters, for the bootstrap and for ensembles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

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


def _draw(groups: list[Refit], clusters: int, rng: np.random.Generator) -> list[Array]:
    """Draw clusters across all subgroups, or rows within each."""
    if not clusters:
        return [np.sort(rng.integers(g.sample.n, size=g.sample.n)) for g in groups]
    counts = np.bincount(rng.integers(clusters, size=clusters), minlength=clusters)
    return [np.repeat(np.arange(g.sample.n), counts[g.sample.cluster]) for g in groups]


def _redrawn_targets(
    groups: list[Refit], drawn: list[Array], clusters: int, rng: np.random.Generator
) -> list[Target]:
    """Resample the targets' outside rows too. A cluster that holds both kinds moves as one."""
    targets = [group.sample.target for group in groups]
    outside = [target.outside for target in targets if target.outside is not None]
    if clusters and outside:
        more = max(
            max(int(np.max(o.cluster)) for o in outside if o.cluster is not None) + 1 - clusters, 0
        )
        counts = np.r_[
            np.zeros(clusters, int), np.bincount(rng.integers(more or 1, size=more), minlength=more)
        ]
        for group, rows in zip(groups, drawn):
            counts[np.asarray(group.sample.cluster)] = np.bincount(rows, minlength=group.sample.n)
    for k, (group, target) in enumerate(zip(groups, targets)):
        if (rest := target.outside) is None:
            continue
        sample, count = group.sample, rest.n
        if rest.cluster is not None:
            rows = np.repeat(np.arange(count), counts[rest.cluster])
        elif target.is_table:
            rows = np.sort(rng.integers(count, size=count))
        else:  # how many lack the outcome varies too
            rows = np.sort(rng.integers(count, size=rng.poisson(count)))
        odds = target.odds
        if odds is not None:
            odds *= (rest.s[rows].sum() / count) / (sample.s[drawn[k]].sum() / sample.n)
            if rest.cluster is None:  # the sample's own count was held fixed
                odds *= sample.n / max(rng.poisson(sample.n), 1)
        if len(rows):
            targets[k] = replace(target, outside=rest.take(rows), odds=odds)
        elif target.is_table:
            raise DataError("The target had no rows.")
        else:
            targets[k] = Target(target.focal)
    return targets


def _resampled(sample: Sample, rows: Array) -> Sample:
    """Take sorted `rows`. A cluster that was drawn twice counts as two."""
    drawn = sample.take(rows)
    if drawn.cluster is None:
        return drawn
    copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
    codes = drawn.cluster.astype(int) * (copy.max() + 1) + copy
    return replace(drawn, cluster=np.unique(codes, return_inverse=True)[1])


def _replicate(
    groups: list[Refit], regression: Regression, clusters: int, fresh: bool, seed: int
) -> Array | str:
    """Redo the weights and curve on one resample. Return the stacked θ, or why there is none."""
    thetas = []
    try:
        drawn = _draw(groups, clusters, rng := np.random.default_rng(seed))
        if not all(map(len, drawn)):
            return "A subgroup had no rows."
        for group, rows, target in zip(
            groups, drawn, _redrawn_targets(groups, drawn, clusters, rng)
        ):
            sample = _resampled(replace(group.sample, target=target), rows)
            sample.check_treatment_varies()
            sample = sample if target.tilt is None else overlapping(sample)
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
