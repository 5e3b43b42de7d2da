"""Size limits, checked before the memory is asked for."""

from e2bstats._util.arrays import Array
from e2bstats.errors import DataError

# These bound only time and memory: past them a fit is refused, and never changed.
MAX_LEVELS = 5_000  # each level takes a column, and so some constraints
MAX_CONSTRAINTS = 12_000  # a square matrix of this side takes over 1 GB
MAX_CELLS = 1_000_000_000  # 8 GB of doubles
_SLOW_CONSTRAINTS = 2_500  # beyond it, e2b can take minutes to loosen them
MAX_FORMULA_TERMS = 20_000  # crossing k columns makes 2ᵏ - 1 terms


def check_levels(name: str, levels: int, rows: int) -> None:
    """Refuse a categorical that is really an identifier."""
    if levels > max(10, rows / 2):
        raise DataError(
            f"{name} has {levels:,} levels in {rows:,} rows, so it looks like an identifier. "
            "If so, pass it as cluster= instead. If it is a measurement, convert it to numbers."
        )
    if levels > MAX_LEVELS:
        raise DataError(
            f"{name} has {levels:,} levels and the limit is {MAX_LEVELS:,}. If it is an "
            "identifier, remove it or pass it as cluster=; otherwise group its levels."
        )


def check_cells(what: str, rows: int, columns: int, remedy: str) -> None:
    """Refuse a matrix that is too large to hold."""
    if columns > MAX_CONSTRAINTS or rows * columns > MAX_CELLS:
        size = (f"{rows:,} rows by " if rows else "") + f"{columns:,} columns"
        raise DataError(
            f"{what} would take {size}. The limits are {MAX_CONSTRAINTS:,} columns and "
            f"{MAX_CELLS:,} cells. {remedy}"
        )


def check_constraints(constraints: int, rows: int, slack: float = 1.0, crossed: str = "") -> None:
    """Refuse more balance constraints than the rows can meet or the solver can hold.

    A count that may include a few redundant ones is given some `slack`. `crossed` names the
    curve's variables, if there are several.
    """
    remedy = "Use fewer moments or interactions, and drop only columns that do not confound."
    if crossed:
        remedy = f"Each confounder is multiplied by the terms in {crossed}. Cross fewer. {remedy}"
    if constraints >= slack * rows:
        raise DataError(
            f"There are {constraints:,} balance constraints but only {rows:,} complete rows. "
            f"Balancing needs more rows than constraints. {remedy}"
        )
    if constraints > slack * MAX_CONSTRAINTS:
        raise DataError(
            f"There are {constraints:,} balance constraints and the limit is "
            f"{MAX_CONSTRAINTS:,}. {remedy}"
        )


def too_long_for_innovations(periods: int, changing: int, units: int) -> bool:
    """Tell whether to balance a final outcome's periods one by one.

    Innovations pair each period's dose with each period's `changing` confounders. They need two
    `units` for each column, and where units are fewer than constraints, e2b takes minutes.
    """
    columns = periods * changing
    constraints = columns * (periods + 1)
    slow = constraints > min(max(units, _SLOW_CONSTRAINTS), MAX_CONSTRAINTS)
    return periods > 1 and (slow or columns + periods + 1 > units / 2)


def check_magnitude(name: str, values: Array) -> None:
    size = max(abs(values.min()), abs(values.max()))
    if size > 1e70 or 0 < size < 1e-70:
        raise DataError(f"{name} is of size {size:.0e}, too extreme for a variance. Rescale it.")
