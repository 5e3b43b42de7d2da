"""Refit on resampled rows or clusters, for the bootstrap and for ensembles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

from e2bstats._util.arrays import Array
from e2bstats._util.progress import progress_bar
from e2bstats._util.threads import single_blas_thread
from e2bstats._util.warning_filters import quiet
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.design.sample.sampling import Sampling
from e2bstats.errors import DataError, E2BError
from e2bstats.outcome.flexible import FlexibleFit, augmented
from e2bstats.overlap.population import overlapping
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.method import Given, Weigher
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


def _drawn(
    sample: Sample, rows: Array, outside: Array, factors: list[Array], grown: float
) -> Sample:
    """Take these `rows`, and these of the target's `outside` ones.

    Any `factors` scale the sampling weights of the two, and `grown` the odds of the latter.
    """
    target = sample.target
    own = sample.s * factors[0] if factors else sample.s
    if (rest := target.outside) is not None:
        rest = replace(rest, s=rest.s * factors[1]) if factors else rest
        if target.is_table and not len(outside):
            raise DataError("The target had no rows.")
        if (odds := target.odds) is not None:
            odds *= grown * (rest.s[outside].sum() / rest.n) / (own[rows].sum() / sample.n)
        some = len(outside)
        target = (
            replace(target, outside=rest.take(outside), odds=odds) if some else Target(target.focal)
        )
    sampling = sample.sampling.resampled(rows)
    return replace(replace(sample, s=own, target=target).take(rows), sampling=sampling)


def _check_rows(drawn: list[Array]) -> None:
    if not all(map(len, drawn)):
        raise DataError("A subgroup had no rows.")


def _plain(groups: list[Refit], clusters: int, rng: np.random.Generator) -> Iterator[Sample]:
    """Resample rows or clusters, and the target's too. A cluster that holds both moves as one."""
    sizes = groups[0].sample.sampling.sizes
    counts = _counts(int(sizes[0]) if clusters and sizes is not None else clusters, rng)[:clusters]
    _check_rows(drawn := [group.sample.sampling.resample(counts, rng) for group in groups])
    span = max(part.sampling.span for g in groups for part, _ in g.sample.target_parts)
    counts = np.r_[counts, _counts(max(span - clusters, 0), rng)]
    for sample, rows in zip((group.sample for group in groups), drawn):
        rest = sample.target.outside
        outside = rows[:0]
        grown = 1.0
        if rest is not None and (sample.target.is_table or rest.sampling.span):
            outside = rest.sampling.resample(counts, rng)
        elif rest is not None:  # how many lack the outcome varies, as would the sample's own count
            outside = np.sort(rng.integers(rest.n, size=rng.poisson(rest.n)))
            grown = sample.n / max(rng.poisson(sample.n), 1)
        yield _drawn(sample, rows, outside, [], grown)


def _stratified(groups: list[Refit], rng: np.random.Generator) -> Iterator[Sample]:
    """Resample within strata, once for all subgroups and their targets."""
    parts = [[part.sampling for part, _ in group.sample.target_parts] for group in groups]
    each = [sampling for own in parts for sampling in own]
    ends = np.cumsum([sampling.n for sampling in each])[:-1]
    found = zip(*(np.split(values, ends) for values in reduce(Sampling.joined, each).rao_wu(rng)))
    for group, own in zip(groups, parts):
        counts, factors = zip(*islice(found, len(own)))
        sample = group.sample
        rows = [np.repeat(np.arange(len(one)), one) for one in counts]
        _check_rows(rows[:1])
        if isinstance(group.weigher, Given):  # which hold the sampling weights
            sample = replace(sample, base_weights=sample.base_weights * factors[0])
        yield _drawn(sample, rows[0], rows[-1], list(factors), 1.0)


def _replicate(
    groups: list[Refit], regression: Regression, clusters: int, fresh: bool, seed: int
) -> Array | str:
    """Redo the weights and curve on one resample. Return the stacked θ, or why there is none."""
    thetas = []
    rng = np.random.default_rng(seed)
    plain = groups[0].sample.sampling.strata is None
    try:
        samples = _plain(groups, clusters, rng) if plain else _stratified(groups, rng)
        for group, sample in zip(groups, samples):
            sample.treatment.check_varies(sample.a)
            sample = sample.renewed() if sample.target.tilt is None else overlapping(sample)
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
