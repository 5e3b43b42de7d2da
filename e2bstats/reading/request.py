"""What a call asks of the reading."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from e2bstats.formula.levels import Level


@dataclass(frozen=True)
class Request:
    """The arguments that shape the arrays. `row_arguments` are columns or their names."""

    row_arguments: Mapping[str, Any]
    missing: str = "drop"
    moments: int = 1
    interactions: bool = False
    estimand: str = "ATE"
    focal: Level | None = None
    common_support: bool = False
    family: Any = None
    target: Any = None
    target_weights: Any = None
    missing_outcome: str = "drop"
    cause: Level | None = None
