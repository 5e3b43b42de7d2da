"""A prior in the form that training uses: a set of functions f(a, x) and their true curves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from e2bstats._util.arrays import Array, fill_blocks, some_rows, working_precision
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError, clipped
from e2bstats.outcome.features import Features
from e2bstats.outcome.flexible import factor_means, feature_averages
from e2bstats.outcome.working import WorkingModels

PseudoOutcome = Callable[[Array, pd.DataFrame], Any]
Sampler = Callable[[np.random.Generator, Array, pd.DataFrame], PseudoOutcome]

# Doses at which a drawn function's true curve is exact. More would follow a kink more closely, but
# each costs a call on all rows for every function.
_NODES = 25
_CALL_ROWS = 100_000  # about so many go into one call of a function; for speed and memory only
_SAMPLER_ROWS = 20_000  # that a sampler sees; more would steady its scale, and take longer


class Surfaces(Protocol):
    """Functions whose outer products sum to the prior's second moment."""

    @property
    def gaussian(self) -> bool:
        """Whether a draw combines the functions with normal coefficients, or is one of them."""

    def on(self, sample: Sample) -> "Surfaces":
        """Return the same functions for a resample."""

    def values(self, sample: Sample) -> Array:
        """Return F (n, P): each function at each row."""

    def of_dose(self, a: Array) -> Array:
        """Return a basis (m, U) for the true curves."""

    def averages(self, sample: Sample) -> Array:
        """Return the true curves (U·D, P), in that basis times the modifiers' D columns."""


@dataclass(frozen=True)
class Prior:
    """A distribution of response surfaces, as the functions of `e2bstats.priors` return."""

    name: str
    _build: Callable[[WorkingModels, int, int], Surfaces]
    _reads_outcome: bool = True

    def __repr__(self) -> str:
        return f"<e2bstats prior: {self.name}>"


@dataclass(frozen=True)
class FeatureSurfaces:
    """Independent normal coefficients on the wide features, and on one `fitted` sum of them.

    `known` holds a sample and its `factor_means`, if the outcome model found them already.
    """

    features: Features
    scale: Array
    fitted: Array | None = None
    known: tuple[Sample, Array] | None = None
    gaussian = True

    def on(self, sample: Sample) -> "FeatureSurfaces":
        return replace(self, features=self.features.on(sample), known=None)

    def _scaled(self, columns: Array) -> Array:
        if self.fitted is None:
            return columns * self.scale
        scaled = np.empty((len(self.scale) + 1, len(columns))).T
        np.multiply(columns, self.scale, out=scaled[:, :-1])
        scaled[:, -1] = columns @ self.fitted
        return scaled

    def values(self, sample: Sample) -> Array:
        return self._scaled(self.features(sample))

    def of_dose(self, a: Array) -> Array:
        return self.features.doses(a)

    def averages(self, sample: Sample) -> Array:
        if self.known is not None and self.known[0] is sample:
            means = self.known[1]
        else:
            means = factor_means(self.features, sample, working_precision(sample.n))
        return self._scaled(feature_averages(self.features, means))

    def combined(self, sample: Sample, directions: Array, out: Array) -> None:
        """Write F @ `directions` (P, r) to `out` (n, r), in its precision."""
        rotation = self.scale[:, None] * directions[: len(self.scale)]
        if self.fitted is not None:
            rotation += np.outer(self.fitted, directions[-1])
        rotation = np.ascontiguousarray(rotation.T, out.dtype)

        def block(rows: slice) -> Array:
            return np.asarray(rotation @ self.features(sample, rows, out.dtype.type).T).T

        fill_blocks(out, len(directions), block)


@dataclass(frozen=True)
class DrawnSurfaces:
    """Functions drawn from a sampler. Their curves are exact at the nodes, and splined between."""

    functions: tuple[PseudoOutcome, ...]
    scale: float
    node_a: Array
    node_dose: Array
    gaussian = False

    @classmethod
    def draw(
        cls, sampler: Sampler, sample: Sample, seed: int, draws: int, rescale: bool
    ) -> "DrawnSurfaces":
        """Draw the functions. With `rescale`, give them the outcome's variance on average."""
        sample.treatment.check_single(
            "A prior that is drawn holds functions of one dose, and there are several. Use the "
            "default, or 'linear' or 'hermite'."
        )
        rng = np.random.default_rng(seed)
        pilot = sample.take(some_rows(sample.n, _SAMPLER_ROWS))
        frame = pilot.confounder_frame()
        functions = tuple(
            user_call("prior", sampler, rng, pilot.dose.copy(), frame.copy()) for _ in range(draws)
        )
        if not all(map(callable, functions)):
            raise E2BError("The prior's sampler(rng, a, x) must return a function f(a, x).")
        node_a, first = np.unique(sample.a, return_index=True)
        if len(node_a) > _NODES and not sample.treatment.discrete:
            at = np.unique(np.linspace(0, len(node_a) - 1, _NODES).round().astype(int))
            node_a = node_a[at]
            first = first[at]
        drawn = cls(functions, draws**-0.5, node_a, sample.dose[first])
        if not rescale:
            return drawn
        spread = np.sqrt(drawn.values(pilot).var(axis=0).sum())
        return replace(drawn, scale=drawn.scale * sample.y.std() / spread)

    def on(self, sample: Sample) -> "DrawnSurfaces":
        return self

    def _evaluate(self, function: PseudoOutcome, dose: Array, frame: pd.DataFrame) -> Array:
        return self.scale * user_rows("prior", function, len(dose), dose, frame)[:, 0]

    def values(self, sample: Sample) -> Array:
        frame = sample.confounder_frame()
        return np.array([self._evaluate(f, sample.dose.copy(), frame) for f in self.functions]).T

    def of_dose(self, a: Array) -> Array:
        return CubicSpline(self.node_a, np.eye(len(self.node_a)))(a)

    def averages(self, sample: Sample) -> Array:
        slopes = sample.target_regression(partial(self._totals, sample.population))
        slopes = slopes.reshape(len(slopes), len(self.node_a), -1)
        return slopes.transpose(1, 0, 2).reshape(-1, len(self.functions))

    def _totals(self, sample: Sample, weights: Array) -> Array:
        """Return each function's sums (D, nodes × functions) under D sets of weights."""
        frame = sample.confounder_frame()
        step = _CALL_ROWS // sample.n + 1
        totals = []
        for doses in np.split(self.node_dose, range(step, len(self.node_dose), step)):
            tiled = pd.concat([frame] * len(doses), ignore_index=True)
            values = (self._evaluate(f, np.repeat(doses, sample.n), tiled) for f in self.functions)
            totals.append([v.reshape(len(doses), -1) @ weights.T for v in values])
        return np.hstack(totals).T.reshape(len(weights), -1)


def user_call(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, saying which one it was if it fails."""
    try:
        return function(*arguments)
    except Exception as error:
        reason = f"{type(error).__name__}: {clipped(str(error), 200)}"
        raise E2BError(f"The {what} function raised {reason}") from error


def user_rows(what: str, function: Callable[..., Any], n: int, *arguments: Any) -> Array:
    """Call a user's function that must return `n` rows of finite numbers."""
    values = user_call(what, lambda: np.asarray(function(*arguments), dtype=float))
    if values.ndim not in (1, 2) or len(values) != n or not np.isfinite(values).all():
        raise E2BError(f"The {what} function must return finite numbers for each of {n:,} rows.")
    return values.reshape(n, -1)
