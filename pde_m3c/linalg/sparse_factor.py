"""The Cholesky factor of a sparse matrix, as a whitener."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.direct.compiling import kernels
from pde_m3c.linalg.direct.elimination import Elimination, minimum_degree
from pde_m3c.linalg.direct.factors import Panels, ZeroPivot
from pde_m3c.linalg.selected import inverse_entries
from pde_m3c.linalg.whitening import NOT_POSITIVE, DenseFactor, Whitener


class SparseFactor(Whitener):
    """G = L⁻¹ for P = L Lᵀ, with L's columns in the order of P's rows.

    Args:
        pattern: Further places at which the `inverse_entries` are wanted.
        like: An earlier one, whose pattern is added and whose ordering then mostly serves.
    """

    def __init__(
        self, matrix: Any, pattern: Any = None, like: "SparseFactor | None" = None
    ) -> None:
        if like is not None:
            known = like._matrix
            pattern = sparse.csr_array(
                (np.ones(known.nnz), known.indices, known.indptr), known.shape
            )
        self._matrix: Any = _symmetric(matrix, pattern)
        self.size, call = self._matrix.shape[0], kernels()
        self._factor: Panels | _SuperLU
        try:
            if call is None:
                self._factor = _SuperLU(self._matrix)
            else:
                places = self._matrix.indptr, self._matrix.indices
                same = like is not None and np.array_equal(like._matrix.indices, places[1])
                plan = getattr(like._factor, "plan", None) if like and same else None
                self._factor = self._panels(plan or Elimination(call, *places, minimum_degree))
        except ZeroPivot:
            raise SolveError(NOT_POSITIVE) from None
        self.logdet = 2 * float(np.log(self._factor.pivots()).sum())

    def _panels(self, plan: Elimination) -> Panels:
        panels = Panels(plan)
        panels.factor([self._matrix.data])
        return panels

    def whiten(self, block: Array) -> Array:
        return self._factor.sweep(block, backward=False)

    def whiten_transpose(self, block: Array) -> Array:
        return self._factor.sweep(block, forward=False)

    def solve(self, block: Array) -> Array:
        return self._factor.sweep(block)

    @cached_property
    def inverse_entries(self) -> Any:
        """Those of P⁻¹ that P has, as a sparse matrix."""
        matrix = self._matrix
        if isinstance(self._factor, _SuperLU):
            values = inverse_entries(matrix)
        else:
            plan = self._factor.plan
            ends = plan.position[np.array(matrix.tocoo().coords)]
            values = self._panels(plan).invert()[0, plan.locate(ends.max(0), ends.min(0))]
        return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)

    def inverse_diagonal(self) -> Array:
        return self.inverse_entries.diagonal()


def _symmetric(matrix: Any, pattern: Any) -> Any:
    """In compressed rows, with a symmetric pattern that has the diagonal, zero or not."""
    marks = sparse.eye_array(matrix.shape[0]) + (0 if pattern is None else pattern)
    both = sparse.csr_array(matrix / 2 + 1j * (abs(matrix) + marks))
    both = both + both.T
    return sparse.csr_array((both.data.real.copy(), both.indices, both.indptr), both.shape)


class _SuperLU:
    """What `Panels` does, where nothing can be compiled."""

    def __init__(self, matrix: Any) -> None:
        options = {"SymmetricMode": True}
        try:
            lu = splu(
                sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
            )
        except RuntimeError:
            raise ZeroPivot from None
        self._lu, squares = lu, lu.U.diagonal()
        if not (np.all(squares > 0) and np.array_equal(lu.perm_r, lu.perm_c)):
            raise ZeroPivot
        root = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(squares)))
        self._root = root[lu.perm_c][:, lu.perm_c]

    def pivots(self) -> Array:
        return self._root.diagonal()

    def sweep(self, block: Array, *, forward: bool = True, backward: bool = True) -> Array:
        """SuperLU solves with both triangles at once, so a product undoes the one not wanted."""
        solved = self._lu.solve(block if forward else self._root @ block)
        return solved if backward else self._root.T @ solved


def factor(matrix: Any) -> Whitener:
    """The exact factor of a symmetric positive definite matrix, dense or sparse."""
    if sparse.issparse(matrix):
        return SparseFactor(matrix)
    return DenseFactor(np.array(matrix, dtype=float))
