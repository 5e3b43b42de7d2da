"""An outcome for every row of a censored cohort, and the error that its models add.

`robust_outcome.py` has the formula. Each level of a discrete treatment has its own models.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import ALL, Array, fill_blocks, row_blocks, sum_blocks
from e2bstats.design.sample.sample import Sample
from e2bstats.regression.cause_specific import CauseSpecificHazards
from e2bstats.regression.hazards import PiecewiseModel
from e2bstats.regression.product_limit import loss, product_limit
from e2bstats.regression.robust_outcome import Until

_WIDTH = 40  # numbers that a row needs at once, which sets the size of a block


@dataclass(frozen=True)
class Censoring:
    """A sample's follow-up until a `horizon`. Its models serve any earlier time too.

    Unless it is `weighted`, censored rows are just filled in from the model of the events.
    """

    sample: Sample
    horizon: float
    weighted: bool = True

    @cached_property
    def _levels(self) -> list[tuple[Array, Sample]]:
        members = map(np.flatnonzero, self.sample.arms_or_all.values())
        whole = self.sample.n
        return [(rows, self.sample.take(rows if len(rows) < whole else ALL)) for rows in members]

    @cached_property
    def _models(self) -> dict[int, CauseSpecificHazards]:
        return {}

    @property
    def has_columns(self) -> bool:
        """Whether there is anything to model: confounders, or a continuous dose."""
        return bool(self.sample.scaling.names) or not self.sample.treatment.discrete

    def _incomplete(self, time: float) -> Iterator[tuple[int, Array, Sample]]:
        """Yield the levels that have both events and censoring by that time."""
        for k, (rows, level) in enumerate(self._levels):
            assert level.followup is not None
            exits, event = level.followup.T
            if event[exits <= time].any() and not level.ended[exits < time].all():
                yield k, rows, level

    def _needs_models(self, level: Sample, time: float, in_time: bool) -> bool:
        """A level that has died out of the one cause has a risk of 1, whatever its columns."""
        assert level.followup is not None
        exits, event = level.followup.T
        died_out = exits.max() <= time and event[exits == exits.max()].all()
        one_cause = level.competing is None or not level.competing.any()
        return self.has_columns and (in_time or not (died_out and one_cause))

    def _modelled(self, time: float, in_time: bool) -> Iterator[tuple[Array, Until]]:
        for k, rows, level in self._incomplete(time):
            if not self._needs_models(level, time, in_time):
                continue
            if k not in self._models:
                self._models[k] = CauseSpecificHazards.of(level, self.horizon)
            # A large weight adds noise at once, and removes only the event model's small bias.
            # The limit grows with the rows, so that in the end it removes all of that.
            most_weight = level.n**0.25 if self.weighted else 1.0
            yield rows, Until(self._models[k], time, in_time, most_weight)

    def seen(self, time: float, in_time: bool) -> Array:
        """Return the loss (n) that was observed by `time`."""
        assert self.sample.followup is not None
        exits, event = self.sample.followup.T
        return np.asarray(event * loss(exits, time, in_time))

    def unseen(self, lost: Array, time: float, in_time: bool) -> Array:
        """Return (2, n) the expected loss, and the chance of no event at all, of the `lost` (n).

        That marks some of the rows that were censored before `time`. Other rows have zeros.
        """
        expected = np.array([np.zeros(len(lost)), lost])
        for rows, until in self._modelled(time, in_time):
            wanted = np.flatnonzero(lost[rows])
            for block_rows in (wanted[block] for block in row_blocks(len(wanted), _WIDTH)):
                walk = until.walk(block_rows)
                expected[:, rows[block_rows]] = walk.value, walk.surviving()
        return expected

    def hazards(self, time: float) -> Iterator[tuple[Array, Array]]:
        """Yield each modelled level's rows, and their cumulative hazard of censoring by `time`."""
        for rows, until in self._modelled(time, False):
            model = until.hazards.censoring
            yield rows, model.baseline.widths(until.count) @ model.rates

    @cached_property
    def _at_horizon(self) -> dict[bool, Array]:
        return {}

    def outcome(self, time: float, in_time: bool = False) -> Array:
        """Return each row's outcome (n), whose mean is that of the loss by `time`.

        With nothing to model, it is the infinitesimal jackknife's pseudo-value, so that a level's
        mean and its error are Aalen and Johansen's.
        """
        if time == self.horizon and in_time in self._at_horizon:
            return self._at_horizon[in_time]
        y = self.seen(time, in_time)
        for rows, until in self._modelled(time, in_time):
            y[rows] = _outcomes(until)
        for _, rows, level in self._incomplete(time):
            if self._needs_models(level, time, in_time):
                continue
            weights = level.s if level.base_weights is None else level.base_weights
            mean, slopes = product_limit(level, weights, np.array([time]), in_time)
            certain = not in_time and mean[0] > 1 - 1e-12
            y[rows] = 1.0 if certain else mean + weights.sum() * slopes[:, 0]
        if time == self.horizon:
            self._at_horizon[in_time] = y
        return y

    def error(self, times: Array, in_time: bool, operators: list[Array]) -> tuple[Array, Array]:
        """Return what the models add to the errors of estimates, one set for each of the `times`.

        Each of the `operators` (n, q) is ∂θ/∂y. The results are influence values (n, all q), and
        the covariance of the bias that the models' priors cause.
        """
        edges = np.cumsum([0, *(operator.shape[1] for operator in operators)])
        values = np.zeros((self.sample.n, edges[-1]))
        extra = np.zeros((edges[-1], edges[-1]))
        for rows, last in self._modelled(max(times), in_time):
            hazards = last.hazards
            models = [hazards.censoring, *hazards.causes]
            gradients = np.zeros((len(models), len(hazards.censoring.coef), edges[-1]))
            for time, operator, start, stop in zip(times, operators, edges, edges[1:]):
                if (until := replace(last, time=time)).count:
                    gradients[..., start:stop] = _gradients(until, models, operator[rows])
            for model, gradient in zip(models, gradients):
                values[rows] += model.influence(gradient)
                root = model.shrinkage(gradient)
                extra += root.T @ root
        return values, extra


def _outcomes(until: Until) -> Array:
    """Return the pseudo-outcomes (m) of one level's rows."""
    out = np.empty(until.hazards.sample.n)
    return fill_blocks(out, _WIDTH, lambda rows: until.walk(rows).outcome())


def _gradients(until: Until, models: list[PiecewiseModel], operator: Array) -> Array:
    """Return ∂θ/∂coef (models, P, q), from the `operator` ∂θ/∂y (m, q)."""

    def block(rows: slice) -> Array:
        pairs = zip(models, until.walk(rows).slopes())
        return np.array([model.gradient(slopes, operator[rows], rows) for model, slopes in pairs])

    return np.asarray(sum_blocks(len(operator), _WIDTH, block))
