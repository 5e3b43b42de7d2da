"""Refit on resampled rows or clusters, for the bootstrap and for ensembles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Protocol

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

from e2bstats._util.arrays import Array
from e2bstats._util.progress import progress_bar
from e2bstats._util.threads import single_blas_thread
from e2bstats._util.warning_filters import quiet
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.sampling import Sampling
from e2bstats.errors import DataError, E2BError
from e2bstats.outcome.flexible import FlexibleFit, augmented
from e2bstats.overlap.population import overlapping
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.method import Given, Weigher
from e2bstats.weighting.weights import Weighting

_BATCHES = 40  # few enough that the data is sent to workers rarely, enough for a progress bar


class Refittable(Protocol):
    """What a replicate needs of one subgroup's fit."""

    @property
    def sample(self) -> Sample:
        """The sample to draw from."""

    @property
    def given(self) -> bool:
        """Whether its weights were made elsewhere, and so hold the sampling weights."""

    def theta(self, sample: Sample, regression: Regression, seed: int, fresh: bool) -> Array:
        """Fit a resample."""


@dataclass(frozen=True)
class Refit:
    """The `Refittable` of one weight for each unit."""

    sample: Sample
    weigher: Weigher
    like: Weighting
    augmenting: FlexibleFit | None

    @property
    def given(self) -> bool:
        return isinstance(self.weigher, Given)

    def theta(self, sample: Sample, regression: Regression, seed: int, fresh: bool) -> Array:
        sample.treatment.check_varies(sample.a)
        sample = sample.regressed_on_past() if sample.target.tilt is None else overlapping(sample)
        sample = regression.kind.with_pseudo_outcome(sample)
        weights = self.weigher.weigh(sample, seed, self.like, fresh).weights
        y = sample.y
        if self.augmenting is not None:
            y = augmented(self.augmenting, sample, regression, weights, refit=True)
        return regression.fit(sample, weights, y).theta


@dataclass(frozen=True)
class Replicates:
    """θ from each replicate that worked, and how many did not."""

    thetas: Array
    failed: int


def _counts(clusters: int, rng: np.random.Generator) -> Array:
    """Return how often each of so many clusters is drawn."""
    return np.bincount(rng.integers(clusters or 1, size=clusters), minlength=clusters)


def _resampled(sample: Sample, positions: Array, factors: Array | float = 1.0) -> Sample:
    """Take the units at some sorted `positions`, with `factors` (N) on the sampling weights."""
    if not len(positions) or positions[0] >= sample.n:
        raise DataError("A subgroup had no rows.")
    if sample.target.is_table and positions[-1] < sample.n:
        raise DataError("The target had no rows.")
    resampled = sample.changed(s=sample.units.s * factors).select(positions)
    return resampled.changed(sampling=sample.units.sampling.resampled(positions))


def _plain(
    groups: Sequence[Refittable], clusters: int, rng: np.random.Generator
) -> Iterator[Sample]:
    """Resample units or clusters. A cluster that holds target-only units too moves as a whole."""
    samples = [group.sample for group in groups]
    sizes = samples[0].sampling.sizes
    counts = _counts(int(sizes[0]) if clusters and sizes is not None else clusters, rng)[:clusters]
    analysed = [sample.sampling.resample(counts, rng) for sample in samples]
    span = max(sample.units.sampling.span for sample in samples)
    counts = np.r_[counts, _counts(max(span - clusters, 0), rng)]
    for sample, rows in zip(samples, analysed):
        target_only = sample.units.sampling.take(slice(sample.n, None))
        if not target_only.n:
            yield _resampled(sample, rows)
        elif sample.target.is_table or target_only.span:
            yield _resampled(sample, np.r_[rows, sample.n + target_only.resample(counts, rng)])
        else:
            # How many lack the outcome varies. So would the count of those who have it, which is
            # fixed here, and so its variation goes into the others' weights.
            lacking = np.sort(rng.integers(target_only.n, size=rng.poisson(target_only.n)))
            factors = np.ones(len(sample.units))
            factors[sample.n :] = sample.n / max(rng.poisson(sample.n), 1)
            yield _resampled(sample, np.r_[rows, sample.n + lacking], factors)


def _stratified(groups: Sequence[Refittable], rng: np.random.Generator) -> Iterator[Sample]:
    """Resample within strata, once for all subgroups."""
    samplings = [group.sample.units.sampling for group in groups]
    ends = np.cumsum([sampling.n for sampling in samplings])[:-1]
    all_counts, all_factors = reduce(Sampling.joined, samplings).rao_wu(rng)
    for group, counts, factors in zip(
        groups, np.split(all_counts, ends), np.split(all_factors, ends)
    ):
        sample = group.sample
        if group.given and (weights := sample.base_weights) is not None:
            sample = replace(sample, base_weights=(weights.T * factors[: sample.n]).T)
        yield _resampled(sample, np.repeat(np.arange(len(counts)), counts), factors)


def _replicate(
    groups: Sequence[Refittable], regression: Regression, clusters: int, fresh: bool, seed: int
) -> Array | str:
    """Redo the weights and curve on one resample. Return the stacked θ, or why there is none."""
    thetas = []
    rng = np.random.default_rng(seed)
    plain = groups[0].sample.sampling.strata is None
    try:
        samples = _plain(groups, clusters, rng) if plain else _stratified(groups, rng)
        for group, sample in zip(groups, samples):
            thetas.append(group.theta(sample, regression, seed, fresh))
    except (E2BError, np.linalg.LinAlgError) as error:
        return str(error)
    return np.concatenate(thetas)


def _batch(
    groups: Sequence[Refittable], regression: Regression, clusters: int, fresh: bool, seeds: Array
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
    groups: Sequence[Refittable],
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
