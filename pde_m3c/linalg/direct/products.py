"""A sparse matrix times a block, through the vector units."""

from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array, aligned_zeros
from pde_m3c.linalg.direct.compiling import kernels

# Below this many entries, calling the kernel takes longer than SciPy's whole product.
_FEWEST_ENTRIES = 5000


def compact(matrix: Any) -> Any:
    """A compressed matrix with float64 entries and, if they fit, 32-bit indices."""
    kind = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    places = (x.astype(kind, copy=False) for x in (matrix.indices, matrix.indptr))
    return type(matrix)((matrix.data.astype(float, copy=False), *places), shape=matrix.shape)


def sparse_product(matrix: Any, block: Array) -> Array:
    """`matrix @ block` for a `compact` one. SciPy takes what the kernel cannot."""
    columns = block.shape[1] if block.ndim == 2 and len(block) == matrix.shape[1] else 0
    fits = matrix.indices.dtype == matrix.indptr.dtype == np.int32 and matrix.nnz >= _FEWEST_ENTRIES
    if not fits or columns < 2 or (call := kernels()) is None:
        return matrix @ block
    by_rows = matrix.format == "csr"
    width = max(columns, call.lanes) if by_rows else -(-columns // call.lanes) * call.lanes
    # A copy that is padded and aligned pays only where each of its rows is used many times.
    if matrix.nnz * columns >= 4 * width * sum(matrix.shape):
        given, result = _aligned(block, width), _aligned(np.empty((matrix.shape[0], 0)), width)
    elif width == columns:
        given, result = np.ascontiguousarray(block, float), np.zeros((matrix.shape[0], width))
    else:
        return matrix @ block
    arrays = len(matrix.indptr) - 1, matrix.indptr, matrix.indices, matrix.data
    call("multiply" if by_rows else "multiply_transposed", *arrays, width, given, result)
    return result[:, :columns]


def _aligned(block: Array, width: int) -> Array:
    """The block with zeros up to that `width`, beginning on a cache line."""
    padded = aligned_zeros(len(block) * width).reshape(-1, width)
    padded[:, : block.shape[1]] = block
    return padded
