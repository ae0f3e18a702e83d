"""Covariances of weighted sums of a field, from a kernel that depends on the distance alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.linalg.direct.compiling import kernels

# The kernel is tabulated for squared distances between these powers of two, with 32 quintics for
# each factor of two. They are exact to rounding. Below the first it is one, and above the last 0.
_LEAST, _MOST, _PIECES = -100, 28, 32
_BIAS = 1023
_TERMS_AT_ONCE = 1_000_000


def pair_sums(
    kernel: Callable[[Array], Array], points: Array, rows: Any, left: Indices, right: Indices
) -> Array:
    """The entries (`left`, `right`) of B K Bᵀ.

    B has these compressed `rows`, and K is the `kernel` of the distances between the `points`.
    """
    sums, starts = np.empty(len(left)), rows.indptr.astype(np.int64)
    weighted = np.zeros((rows.nnz, 4))
    weighted[:, : points.shape[1]], weighted[:, 3] = points[rows.indices], rows.data
    if (call := kernels()) is not None:
        table = _table(kernel)
        layout = (_LEAST + _BIAS) * _PIECES, len(table) // 6
        call("pair_sums", len(left), left, right, starts, weighted, table, *layout, sums)
        return sums
    places = starts[:-1, None] + np.arange(np.diff(starts).max())
    padded = np.vstack([weighted, np.zeros(4)])[np.where(places < starts[1:, None], places, -1)]
    step = max(1, _TERMS_AT_ONCE // places.shape[1] ** 2)
    for first in range(0, len(left), step):
        one, other = (padded[side[first : first + step]] for side in (left, right))
        values = kernel(np.linalg.norm(one[:, :, None, :3] - other[:, None, :, :3], axis=3))
        sums[first : first + step] = np.einsum("pa,pab,pb->p", one[..., 3], values, other[..., 3])
    return sums


def _table(kernel: Callable[[Array], Array]) -> Array:
    nodes = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
    within = 1 + (np.arange(_PIECES)[:, None] + nodes) / _PIECES
    squares = np.multiply.outer(2.0 ** np.arange(_LEAST, _MOST), within).reshape(-1, 6)
    quintics = np.linalg.solve(np.vander(nodes), kernel(np.sqrt(squares)).T).T
    return np.append(quintics, kernel(np.zeros(1)))
