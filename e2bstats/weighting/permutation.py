"""Permutation weighting: the odds that a row comes from data with the treatment shuffled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.warning_filters import quiet
from e2bstats.design.constraints.basis import build_basis
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError, clipped
from e2bstats.outcome.learners import seeded_copy
from e2bstats.weighting.method import Method, Traits
from e2bstats.weighting.weights import Weighting

_FOLDS = 5  # for the calibration, as is scikit-learn's default
_LEAST_CHANCE = 1e-3  # keeps the odds finite


def _stacked(x: Array, a: Array) -> Array:
    return np.column_stack([x, a, *(column[:, None] * x for column in a.T)])


@dataclass(frozen=True)
class Permutation(Method):
    """Weights from a calibrated classifier; a random forest unless one is given."""

    classifier: object = None
    follows = False

    def __post_init__(self) -> None:
        needed = ("fit", "get_params")
        if self.classifier is not None and not all(hasattr(self.classifier, m) for m in needed):
            raise E2BError("classifier must be a scikit-learn classifier, such as SVC().")

    @property
    def traits(self) -> Traits:
        kind = "random forest" if self.classifier is None else type(self.classifier).__name__
        return Traits("permutation_weighting", f"Permutation weighting (calibrated {kind})")

    @property
    def models(self) -> list[Any]:
        return [] if self.classifier is None else [self.classifier]

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        """Return the paper's permutation weighting baseline: w (n) = P(shuffled) / P(real)."""
        from sklearn.calibration import CalibratedClassifierCV
        from sklearn.ensemble import RandomForestClassifier
        from sklearn.model_selection import GroupKFold

        rng = np.random.default_rng(seed)
        n = sample.n
        a = sample.treated
        shuffle = rng.permutation(n)
        features = np.vstack([_stacked(sample.x[:], a), _stacked(sample.x[:], a[shuffle])])
        # A row and its shuffled twin share a fold, or the classifier would learn the twin's label.
        folds = GroupKFold(_FOLDS).split(features, groups=np.tile(sample.origin, 2))
        try:
            with quiet():
                # Leaves of single rows would give chances near 0 and 1.
                default = RandomForestClassifier(min_samples_leaf=10)
                classifier = seeded_copy(
                    default if self.classifier is None else self.classifier, seed
                )
                model = CalibratedClassifierCV(classifier, cv=list(folds), n_jobs=1)
                model.fit(
                    features,
                    np.repeat([0, 1], n),
                    sample_weight=np.r_[sample.s, sample.s * sample.s[shuffle]],
                )
                chance = model.predict_proba(features[:n])[:, 1]
        except Exception as error:  # a user's classifier may raise anything
            raise E2BError(
                f"The classifier could not be fitted: {clipped(str(error), 200)}"
            ) from None
        chance = np.clip(chance, _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        weights = sample.s * chance / (1 - chance)
        return Weighting(weights / weights.mean(), build_basis(sample))
