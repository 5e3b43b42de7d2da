"""The models of one sample that weighting and inference share."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from e2bstats._util.arrays import PILOT_ROWS, Array, some_rows
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.sampling import Sampling
from e2bstats.outcome.crossfit import Plan
from e2bstats.outcome.features import Features, build_features
from e2bstats.outcome.flexible import FlexibleFit, feature_blocks, fit_flexible
from e2bstats.outcome.innovations import history_features
from e2bstats.outcome.noise_model import (
    clusters_are_confounders,
    noise_correlation,
    relative_variances,
)
from e2bstats.outcome.prognostic import Scores, learn_scores
from e2bstats.outcome.ratio import Ratio, learn_ratio, working_sample
from e2bstats.outcome.recoding import Recoding, canonical_order
from e2bstats.outcome.ridge import Moments, anchored_ridge, empirical_ridge, variance_share
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.weighted import Regression


@dataclass(frozen=True)
class WorkingModels:
    """A sample and its regression. The costly models are built once, and only if used.

    They learn from `ordered`, so that their folds and subsamples ignore the caller's row order.
    """

    sample: Sample
    regression: Regression
    learner: object = None
    seed: int = 0

    @cached_property
    def _recoding(self) -> Recoding:
        return Recoding.of(self.sample)

    @cached_property
    def order(self) -> Array:
        """The position in `sample` of each row of `ordered`."""
        order = canonical_order(self.sample, self._recoding)
        if self.sample.n <= PILOT_ROWS:
            return order
        # Subsamples take fixed positions, so this is where the seed chooses their rows.
        return np.random.default_rng([self.seed, 1]).permutation(order)

    @property
    def places(self) -> Array:
        """The position in `ordered` of each row of `sample`."""
        places = np.empty(self.sample.n, int)
        places[self.order] = np.arange(self.sample.n)
        return places

    @cached_property
    def ordered(self) -> Sample:
        """The rows in an order that their values and the seed alone decide.

        They lose their clusters if those are confounders too, and count as independent.
        """
        ordered = self.sample.thinned(self.order)
        if clusters_are_confounders(ordered):
            return ordered.changed(sampling=Sampling(len(ordered.units)))
        return ordered

    @cached_property
    def features(self) -> Features:
        """The wide feature set, which owes nothing to the outcome."""
        if self.sample.later_pasts:
            return history_features(self.ordered, self._recoding)
        return build_features(self.ordered, self._recoding)

    @cached_property
    def predicted_treatment(self) -> Array:
        """Each treatment column of `ordered`, regressed on the confounders' wide features."""
        features = self.features.only(self.features.u == 0)
        pilot = self.ordered.take(some_rows(self.sample.n, PILOT_ROWS))
        values = features(pilot)
        fits = [
            empirical_ridge(Moments.of(values, a), features.block, features.group)
            for a in pilot.treated.T
        ]
        blocks = (block for _, block in feature_blocks(features, self.ordered))
        return np.vstack([np.column_stack([fit.predict(b) for fit in fits]) for b in blocks])

    @cached_property
    def _size(self) -> Array | None:
        """The sizes of `ordered`, if the outcome is a count that is modelled through y*."""
        return self.regression.kind.size(self.regression.family, self.ordered)

    @cached_property
    def _demeaned(self) -> Sample:
        """`ordered`, with an outcome that lacks any fixed effects, as the features do."""
        sample = self.ordered
        return replace(sample, y=sample.within.y) if sample.absorbs else sample

    @cached_property
    def plan(self) -> Plan:
        """The folds of `ordered`, and the one estimate of the noise's correlation in clusters."""
        sample = self._demeaned
        size = self._size
        if size is not None:
            sample = working_sample(sample, size, np.full(sample.n, sample.y.sum() / size.sum()))
        return Plan.of(sample, noise_correlation(sample, self.features), self.seed)

    @cached_property
    def ratio(self) -> Ratio | None:
        """The models of the rate and the size, if there are sizes."""
        if self._size is None:
            return None
        return learn_ratio(
            sample=self.ordered,
            size=self._size,
            plan=self.plan,
            kind=self.regression.kind,
            features=self.features,
            learner=self.learner,
            seed=self.seed,
        )

    @property
    def modelled(self) -> Sample:
        """`ordered`, with the outcome that the outcome model describes."""
        return self._demeaned if self.ratio is None else self.ratio.working

    @cached_property
    def scores(self) -> Scores:
        """The prognostic and propensity scores, for the rows of `ordered`."""
        family = Family.of("binomial") if self.regression.kind.bounded else self.regression.family
        return learn_scores(
            sample=self.modelled,
            plan=self.plan,
            features=self.features,
            family=family,
            learner=self.learner,
            seed=self.seed,
            ratio=self.ratio,
            within=self.ordered.within if self.sample.absorbs else None,
        )

    @cached_property
    def flexible(self) -> FlexibleFit:
        """The outcome model, a regression on features and scores, for the rows of `sample`."""
        scores = self.scores
        correlation = self.plan.correlation
        features, parents = self.features.with_scores(
            self.ordered, scores.values, scores.has_propensity
        )
        noise = scores.relative_noise
        if noise is None:
            # From the features alone, so that the random folds leave no trace in it.
            noise = relative_variances(self.modelled, self.features, correlation)
        weights = scores.shrinkage_weights[parents]
        prior = partial(
            anchored_ridge, features.block, features.group, weights, scores.takeover_weight
        )
        sample = self.ordered if self.sample.absorbs else self.modelled
        fit = fit_flexible(sample, features, correlation, noise, prior)
        return fit.take(self.places)

    @property
    def prior_variances(self) -> Array:
        """The variances (P) of the coefficients of `flexible`, for its standardized outcome."""
        fit = self.flexible
        variances = fit.ridge.variances.copy()
        if self.scores.has_propensity:
            # At worst, all of the outcome model's error is along the propensity score.
            last = len(self.features.u) + len(self.scores.shrinkage_weights) - 1
            worst = self.scores.error / fit.y_scale**2
            df = fit.ridge.df[last]
            odds = worst / variances[last] * df / (1 - df)
            df_at_worst = odds / (1 + odds)
            share = float(variance_share(self.scores.shrinkage_weights[-1], df_at_worst))
            variances[last] = max(variances[last], share * worst)
        return variances

    def release_rows(self) -> None:
        """Free the `ordered` copy of a large table. It is made again if it is needed."""
        for name in ("ordered", "_demeaned") if self.sample.n > PILOT_ROWS else ():
            with suppress(AttributeError):
                object.__delattr__(self, name)

    def linearized(self, fit: Coefficients) -> "WorkingModels":
        """Return the models of an ordinary outcome with the same score as this one's at `fit`."""
        if fit.size is None:
            return self
        sample = working_sample(self.sample, fit.size, self.regression.family.mean(fit.eta))
        return _Linearized(sample, self.regression.ordinary, self.learner, self.seed, source=self)


@dataclass(frozen=True, kw_only=True)
class _Linearized(WorkingModels):
    """The models of a working outcome. Only the last regression differs from the `source`'s."""

    source: WorkingModels

    @cached_property
    def order(self) -> Array:
        return self.source.order

    @cached_property
    def ordered(self) -> Sample:
        return self.source.ordered

    @cached_property
    def features(self) -> Features:
        return self.source.features

    @cached_property
    def scores(self) -> Scores:
        return self.source.scores

    @cached_property
    def flexible(self) -> FlexibleFit:
        return self.source.flexible.refit(self.sample)
