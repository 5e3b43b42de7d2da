"""End-to-end balancing: its settings, and the prior, noise and inputs that refits share."""

from dataclasses import dataclass, replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.progress import stage
from e2bstats.errors import E2BError
from e2bstats.outcome.features import ConfounderFactors
from e2bstats.outcome.working import WorkingModels
from e2bstats.weighting.constraints import Constraints
from e2bstats.weighting.e2b.settings import Training
from e2bstats.weighting.e2b.surfaces import Prior, user_rows
from e2bstats.weighting.e2b.weigher import (
    DescendingWeigher,
    ModelledCurve,
    Problem,
    TrainingWeigher,
)
from e2bstats.weighting.method import WITH_EQUATIONS, Errors, Method, Traits, Weigher
from e2bstats.weighting.propensity import log_densities, modelled_densities

_LIMIT = 5.0  # standard deviations; an outlier must not get an unbounded base weight


@dataclass(frozen=True)
class EndToEnd(Method):
    """The method and its settings."""

    constraints: Constraints
    algorithm: str
    prior: Prior
    settings: Training
    evenness: float
    device: str
    progress: bool | None
    aims = True
    covariances = WITH_EQUATIONS | {"robust": Errors.MODEL_ASSISTED}

    @property
    def traits(self) -> Traits:
        paper = self.algorithm == "paper"
        algorithm = "Algorithm 1, " if paper else ""
        title = f"End-to-end balancing (E2B), {algorithm}{self.prior.name} prior"
        return Traits("e2b", title, knob="" if paper else "evenness")

    @property
    def baseline(self) -> Constraints:
        asked = self.constraints.penalty
        penalty = 0.0 if isinstance(asked, str) else asked
        return replace(self.constraints, penalty=penalty, relax_all=False)

    def prepare(self, models: WorkingModels, seed: int) -> Weigher:
        self.constraints.basis(models.sample)  # refuses too many constraints, before any learning
        if str(self.device) != "cpu":
            from e2bstats.weighting.e2b.training import check_device

            check_device(self.device)
        exact = self.algorithm == "exact"
        reads_outcome = self.prior._reads_outcome
        if not exact or self.settings.features is not None:
            models.sample.treatment.check_single(
                "The network's inputs are made for one treatment, and there are several. Leave out "
                "algorithm='paper' and features."
            )
        stage("Learning the outcome model")
        noise, residuals = self._noise(models, seed)
        position = np.zeros(models.sample.origin.max() + 1, int)
        position[models.ordered.origin] = np.arange(models.sample.n)
        surfaces = self.prior._build(models, seed, self.settings.draws)
        descends = surfaces.gaussian and exact and self.settings.features is None
        if models.sample.absorbs and not descends:
            raise E2BError(
                "The network trains on a few rows at a time, which hold no whole units. With "
                "absorb, leave out algorithm='paper', features and a prior that is drawn."
            )
        modelled = None
        if reads_outcome and exact:
            modelled = ModelledCurve(models.flexible.curve, models.scores.signal_weight)
        problem = Problem(
            constraints=self.constraints,
            regression=models.regression,
            surfaces=surfaces,
            position=position,
            # A sampling weight counts as repeats of its row. Otherwise E2B would even the
            # weights out, which biases the curve if they depend on the outcome.
            noise=noise / models.ordered.s,
            correlation=models.plan.correlation if reads_outcome else None,
            paper=not exact,
            many_idle=bool(models.sample.later_pasts),
            modelled=modelled,
        )
        if descends:
            models.release_rows()  # the descent is where memory peaks
            return DescendingWeigher(problem, self.evenness)
        from e2bstats.weighting.e2b.training import Optimizer  # imports torch

        trainer = Optimizer(self.algorithm, self.settings, self.evenness, self.device, residuals)
        inputs, densities = network_inputs(
            models, self.algorithm, self.settings, seed, reads_outcome
        )
        return TrainingWeigher(problem, trainer, self.progress, inputs, densities)

    def _noise(self, models: WorkingModels, seed: int) -> tuple[Array, Array]:
        """Estimate the noise distribution F̂: line 2 of Algorithm 1.

        Return the noise variances (n) of `models.ordered`, and standardized residuals to draw from.
        """
        n = models.sample.n
        order = models.order
        choice = self.settings.noise
        if self.prior._reads_outcome and not callable(choice):
            fit = models.flexible
            noise = fit.noise[order] if choice == "varying" else np.full(n, fit.noise[order].mean())
            y = models.ordered.y if models.sample.absorbs else models.modelled.y
            residuals = (y - fit.fitted[order]) / np.sqrt(noise)
            return noise, (residuals - residuals.mean()) / (residuals.std() or 1)
        normal = np.random.default_rng(seed).normal(size=10_000)  # a pool for Algorithm 1
        if not callable(choice):
            return np.ones(n), normal
        if not self.prior._reads_outcome:
            raise E2BError("An outcome-blind prior cannot take a noise function of the outcome.")
        noise = user_rows("noise", choice, n, models.flexible.fitted.copy())[order, 0]
        if noise.min() <= 0:
            raise E2BError(
                f"The noise function gave a variance of {noise.min():g}. Keep it above zero, for "
                "example with np.maximum."
            )
        return noise, normal


def network_inputs(
    models: WorkingModels, algorithm: str, settings: Training, seed: int, learned: bool
) -> tuple[Array, Array]:
    """Return ψ(a, x) (n, inputs) for line 6 of Algorithm 1, standardized, for `models.ordered`.

    Also return log p(a) and log p(a | x) (n, 2). With `learned`, ψ has the prognostic scores.
    """
    sample = models.ordered
    if algorithm == "paper":
        densities = log_densities(sample, "network", seed)
        factors = models.features.factors
        assert isinstance(factors, ConfounderFactors)
        rich = factors.recoding(sample.x[:])[:, factors.rich]
        inputs = np.hstack([densities, *(column[:, None] * rich for column in sample.curve.T)])
    else:
        a = sample.treated
        predicted = models.predicted_treatment
        densities = modelled_densities(models)
        recoding = models.features.recoding
        confounders = recoding(sample.x[:])[:, : recoding.n_written]
        more = [models.scores.values[: sample.n]] if learned else []
        if (normalized := models.features.doses.normalized) is not None:
            more.append(normalized(a))
        inputs = np.hstack([a, predicted, a - predicted, densities, confounders, *more])
    if settings.features is not None:
        order = np.argsort(sample.origin)  # the function may draw on the caller's own table
        as_given = sample.take(order)
        inputs = user_rows(
            "features", settings.features, sample.n, as_given.dose, as_given.confounder_frame()
        )
        inputs = inputs[np.argsort(order)]
    inputs = inputs - inputs.mean(axis=0)
    spread = inputs.std(axis=0)
    inputs /= _LIMIT * np.where(spread > 0, spread, 1)
    inputs[sample.even] = 0  # the target group keeps even weights
    return _LIMIT * np.tanh(inputs, out=inputs), densities
