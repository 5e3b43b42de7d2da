"""The keywords that every fitting function shares, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any, get_args

from e2bstats._util.keywords import Estimand, Measure, Missing, MissingOutcome, Smoother, Ties, Vcov
from e2bstats.errors import E2BError, check_choice, check_count, check_flag, check_number
from e2bstats.outcome.learners import check_learner
from e2bstats.reading.request import Request

_FLAGS = ("augment", "interactions", "balance_curve", "common_support")
_BY_ROW = (
    *("sampling_weights", "base_weights", "weights"),
    *("cluster", "strata", "subset", "by", "unit", "time", "absorb"),
)
_MOST_MOMENTS = 10  # a guard against slips: higher powers are all but collinear


@dataclass(frozen=True)
class Options:
    """How to read the data, fit the curve and measure its error.

    `changed` names the keywords that differ from their defaults.
    """

    design: Request
    family: object
    smoother: str | None
    bandwidth: float | None
    augment: bool
    vcov: str
    n_boot: int
    seed: int
    n_jobs: int | None
    progress: bool | None
    learner: object
    horizon: float | None
    measure: str
    ties: str
    ensemble: int = 0
    changed: tuple[str, ...] = ()

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the shared keywords from a public function's arguments."""
        for name in _FLAGS if arguments["progress"] is None else (*_FLAGS, "progress"):
            check_flag(name, arguments.get(name, False))
        for name in ("moments", "marginal_moments"):
            check_count(name, arguments.get(name, 1), 1)
            if (count := arguments.get(name, 1)) > _MOST_MOMENTS:
                raise E2BError(f"{name} must be at most {_MOST_MOMENTS}, not {count}.")
        rows = {key: arguments.get(key) for key in _BY_ROW}
        design = Request(rows, **_pick(Request, arguments))
        return cls(design, **_pick(cls, arguments))

    def __post_init__(self) -> None:
        check_choice("missing", self.design.missing, get_args(Missing))
        check_choice("estimand", self.design.estimand, get_args(Estimand))
        check_choice("missing_outcome", self.design.missing_outcome, get_args(MissingOutcome))
        self._check_long()
        self._check_population()
        check_choice("smoother", self.smoother, (None, *get_args(Smoother)))
        check_choice("vcov", self.vcov, get_args(Vcov))
        check_choice("measure", self.measure, get_args(Measure))
        check_choice("ties", self.ties, get_args(Ties))
        check_count("n_boot", self.n_boot, 2)
        check_count("seed", self.seed, 0)
        if self.ensemble != 0:
            check_count("ensemble, unless it is 0,", self.ensemble, 2)
        if self.n_jobs is not None and self.n_jobs != -1:
            check_count("n_jobs, unless it is -1 for all cores,", self.n_jobs, 1)
        if self.learner is not None:
            check_learner(self.learner)
        if self.horizon is not None:
            check_number("horizon", self.horizon, 1e-300)
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth, 1e-300)
            if self.smoother is None:
                raise E2BError("bandwidth belongs to a smoother. Add smoother='local_linear'.")
        if self.augment and self.vcov in ("sandwich", "fixed"):
            raise E2BError(
                f"vcov={self.vcov!r} would ignore the error in augment=True's outcome model. Use "
                "'robust' or 'bootstrap'."
            )

    def _check_long(self) -> None:
        design = self.design
        check_count("carry_forward", design.carry_forward, 0)
        if design.row_arguments["time"] is None:
            if design.periods is not None or design.carry_forward:
                raise E2BError(
                    "periods and carry_forward are about a long table's visits. Name its columns "
                    "with unit= and time= too."
                )
        elif design.row_arguments["unit"] is None:
            raise E2BError("time numbers each unit's rows. Name the units' column with unit= too.")

    def _check_population(self) -> None:
        design = self.design
        if design.target is None and design.target_weights is not None:
            raise E2BError("target_weights weigh the rows of a target table. Pass it as target=.")
        asked = design.other_populations
        if design.missing_outcome == "reweight":
            asked.insert(len(asked) - design.common_support, "missing_outcome='reweight'")
        estimand = f"estimand={design.estimand!r}"
        allowed = [("target", "missing_outcome='reweight'")]
        if design.estimand != "ATO":
            allowed += [(estimand, "missing_outcome='reweight'"), (estimand, "common_support")]
        for first, second in combinations(asked, 2):
            if (first, second) not in allowed:
                raise E2BError(
                    f"{first} and {second} each choose the population, in ways that cannot be "
                    "combined. Keep one of them."
                )


def _pick(cls: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: arguments[field.name] for field in fields(cls) if field.name in arguments}
