"""The settings of E2B's training."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, get_args

import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.keywords import NoiseModel, all_suggesting
from e2bstats.errors import E2BError, check_choice, check_count, check_number

# The weight of KL(w ‖ s) beside the log loss. 0.1 is no more accurate, and 1 costs about 3%.
EVENNESS = 0.3
# More steps and hidden units let the network come closer to the optimum, and take longer.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "exact": {"steps": 200, "hidden": 24},
    "paper": {"steps": 400, "hidden": 10},
}


@all_suggesting
@dataclass(frozen=True, kw_only=True)
class Training:
    """How `e2b` trains its neural network.

    One runs only for ``algorithm="paper"``, a prior that is sampled ("piecewise", "positive" or
    your own), or your own `features`. Otherwise only `noise` has an effect.

    Parameters
    ----------
    steps : int, optional
        The most optimizer steps: by default 200 for ``algorithm="exact"`` and 400 for ``"paper"``.
    hidden : int, optional
        The width of the hidden layers: by default 24 for ``"exact"`` and 10 for ``"paper"``.
    features : callable, optional
        The network's inputs ψ, as ``features(a, x)``. It gets the doses and a DataFrame of the
        confounder columns, and returns one row of numbers per unit.
    noise : {"varying", "constant"} or callable
        The error variance of the pseudo-outcomes. "varying" is heteroskedastic, from a model of the
        residuals' size, and "constant" is homoskedastic. A callable maps fitted outcomes to
        variances, such as ``lambda fitted: 6 * fitted``.
    max_rows : int
        Larger data trains on this many random rows. The weights are solved on all rows.
    draws : int
        How many functions to draw from a prior that is a sampler.
    learning_rate, weight_decay : float
        Adam's settings, for ``"paper"``.
    batch_size, validation_size : int
        Simulated data sets per step and for validation, for ``"paper"``.
    validate_every, patience : int
        For ``"paper"``: steps between validations, and validations without gain before stopping.
    split : float
        For ``"paper"``: the share of rows on which the balancing problem is solved in training.

    Examples
    --------
    >>> from e2bstats import Training, datasets, e2b
    >>> e2b("wt82_71 ~ qsmk | age", datasets.nhefs(), training=Training(noise="constant")).nobs
    1566
    """

    steps: int | None = None
    hidden: int | None = None
    features: Callable[[Array, pd.DataFrame], Any] | None = None
    noise: NoiseModel | Callable[[Array], Any] = "varying"
    max_rows: int = 30_000
    draws: int = 400
    learning_rate: float = 1e-3
    weight_decay: float = 2.5e-5
    batch_size: int = 1000
    validation_size: int = 400
    validate_every: int = 10
    patience: int = 10
    split: float = 0.5

    def __post_init__(self) -> None:
        least = {"steps": 1, "hidden": 2, "max_rows": 100, "draws": 4}
        least |= dict.fromkeys(("batch_size", "validation_size", "validate_every", "patience"), 1)
        for name, value in least.items():
            if getattr(self, name) is not None or name not in _DEFAULTS["exact"]:
                check_count(name, getattr(self, name), value)
        check_number("learning_rate", self.learning_rate)
        check_number("weight_decay", self.weight_decay)
        check_number("split", self.split, 0.05, 0.95)
        if not callable(self.noise):
            check_choice("noise, unless it is a function,", self.noise, get_args(NoiseModel))
        if not (self.features is None or callable(self.features)):
            raise E2BError("features must be a function of the doses and the confounders.")


def completed(training: Training | None, algorithm: str) -> Training:
    """Fill in the defaults that depend on the algorithm."""
    check_choice("algorithm", algorithm, tuple(_DEFAULTS))
    training = Training() if training is None else training
    if not isinstance(training, Training):
        raise E2BError("training must be an e2bstats.Training, such as Training(steps=100).")
    unset = {k: v for k, v in _DEFAULTS[algorithm].items() if getattr(training, k) is None}
    return replace(training, **unset)
