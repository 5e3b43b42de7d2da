"""Residuals as they would be had their own row, or their own cluster, been left out."""

from collections.abc import Callable

import numpy as np

from e2bstats._util.arrays import Array, Rows, fill_blocks
from e2bstats.errors import DataError

# Leverage is capped here: near 1 the residual is near 0, and 1 / (1 − h) would magnify rounding.
MOST_CORRECTED = 0.99
_SLACK = 1e-6  # exceeds rounding, so a row with leverage 1 keeps its residual of 0


def checked(leverage: Array) -> Array:
    """Return leverages (n), or refuse them: none can lie outside [0, 1] if the algebra held."""
    if not np.all(np.abs(leverage - 0.5) < 0.5 + _SLACK / 2):
        raise DataError(
            f"Rounding has spoiled a regression: its leverages run from {leverage.min():.7g} to "
            f"{leverage.max():.7g}, outside 0 to 1. Take logs of confounders with extreme values, "
            "drop those that nearly repeat others, or use vcov='bootstrap' with eb."
        )
    return leverage


def leave_row_out(residuals: Array, leverage: Array, most: float | None = None) -> Array:
    """Return eᵢ / (1 − hᵢ), for residuals (n, ...) and independent rows' leverages h (n).

    With `most`, a higher leverage is corrected as if it were that.
    """
    room = 1 + _SLACK - checked(leverage) if most is None else 1 - np.minimum(leverage, most)
    return (residuals.T / room).T


def _tempered(leverage: Array) -> Array:
    return np.asarray(np.sqrt(1 + 2 * leverage / (1 + _SLACK - leverage)))


def leave_out(
    whitened: Callable[[Rows], Array],
    width: int,
    residuals: Array,
    cluster: Array | None,
    tempered: bool = False,
) -> tuple[Array, Array]:
    """Return the left-out residuals (n, q) and each row's leverage (n).

    `whitened` gives rows of the matrix U, `width` wide, whose hat matrix is U Uᵀ. A cluster c's
    residuals become (I − U_c U_cᵀ)⁻¹ e_c; for one row that is eᵢ / (1 − hᵢ).

    Its variance is σ² / (1 − h), which has no bound as h nears 1. A `tempered` one is multiplied by
    √(1 − h²): much the same for a small h, but with variance σ² (1 + h), at most twice the noise.
    """
    n = len(residuals)
    leverage = np.empty(n)
    if cluster is None:

        def squared_length(rows: slice) -> Array:
            block = whitened(rows)
            return np.einsum("ij,ij->i", block, block)

        fill_blocks(leverage, width, squared_length)
        if tempered:
            return residuals * _tempered(checked(leverage))[:, None], leverage
        return leave_row_out(residuals, leverage), leverage
    adjusted = np.empty_like(residuals)
    order = np.argsort(cluster, kind="stable")
    sizes = np.bincount(cluster)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        firsts = starts[sizes == size]
        step = max(1, 2048 // size)  # clusters at once, which only bounds the memory
        for at in range(0, len(firsts), step):
            members = order[firsts[at : at + step, None] + np.arange(size)]
            u = whitened(members.ravel()).reshape(*members.shape, -1)
            leverage[members] = checked((u * u).sum(axis=2))
            u_t = u.transpose(0, 2, 1)
            cluster_residuals = residuals[members]
            if tempered:  # the same function of each eigenvalue h of U_c U_cᵀ
                if size > u.shape[2]:
                    u = u @ np.linalg.eigh(u_t @ u)[1]
                else:
                    h, vectors = np.linalg.eigh(u @ u_t)
                    u = vectors * np.sqrt(h.clip(0))[:, None]
                h = checked(np.sum(u * u, axis=1))[:, :, None]
                factor = np.divide(_tempered(h) - 1, h, out=np.ones(h.shape), where=h > 1e-8)
                adjusted[members] = cluster_residuals + u @ (
                    factor * (u.transpose(0, 2, 1) @ cluster_residuals)
                )
            elif size <= u.shape[2]:
                adjusted[members] = np.linalg.solve(
                    (1 + _SLACK) * np.eye(size) - u @ u_t, cluster_residuals
                )
            else:  # the same by Woodbury's identity, in the smaller dimension
                inner = (1 + _SLACK) * np.eye(u.shape[2]) - u_t @ u
                adjusted[members] = cluster_residuals + u @ np.linalg.solve(
                    inner, u_t @ cluster_residuals
                )
    return adjusted, leverage
