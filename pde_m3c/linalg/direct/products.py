"""A sparse matrix times a block, through the vector units."""

from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.direct.compiling import kernels


def sparse_product(matrix: Any, block: Array) -> Array:
    """`matrix @ block` for compressed rows of float64. SciPy takes what the kernel cannot."""
    call, columns = kernels(), block.shape[1]
    fits = matrix.indices.dtype == matrix.indptr.dtype == np.int32 and len(block) == matrix.shape[1]
    if call is None or columns < call.lanes or not fits:
        return matrix @ block
    block, result = np.ascontiguousarray(block, dtype=float), np.empty((matrix.shape[0], columns))
    call(
        "multiply", len(result), matrix.indptr, matrix.indices, matrix.data, columns, block, result
    )
    return result
