"""PETSc matrices acting on NumPy blocks of this rank's rows."""

from collections.abc import Callable
from typing import Any, Literal

import dolfinx
import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.direct.products import sparse_product


def assemble_vector(form: Any) -> Array:
    """This rank's rows of a compiled linear form."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def on_block(
    operation: Callable[[Any, Any], Any], matrix: Any, block: Array, order: Literal["C", "F"]
) -> Array:
    """The result of `operation(B, X)` for dense PETSc matrices on the memory of `block` and it."""
    block = np.asarray(block, order=order)
    result, comm = np.empty_like(block), matrix.comm
    sizes = (matrix.getSizes()[0], (PETSc.DECIDE, block.shape[1]))
    given, found = (
        PETSc.Mat().createDense(sizes, array=x.ravel(order), comm=comm) for x in (block, result)
    )
    try:
        operation(given, found)
    finally:
        given.destroy()
        found.destroy()
    return result


class Matrix:
    """An assembled bilinear form. It multiplies outside PETSc, to take a block row by row."""

    def __init__(self, form: Any, like: "Matrix | None" = None) -> None:
        """One that it is `like` gives the pattern, which takes as long to find as the values.

        A PETSc matrix in the place of the form is taken over.
        """
        self.petsc: Any = form
        if not isinstance(form, PETSc.Mat):
            self.petsc = petsc.create_matrix(form) if like is None else like.petsc.duplicate()
            petsc.assemble_matrix(self.petsc, form)
        self.petsc.assemble()
        self._rows: dict[bool, _Rows] = {}

    def times(self, block: Array, transpose: bool = False) -> Array:
        """The product of the matrix, or of its transpose, with `block`."""
        if transpose not in self._rows:
            matrix = self.petsc.transpose(PETSc.Mat()) if transpose else self.petsc
            self._rows[transpose] = _Rows(matrix, self.petsc.comm.tompi4py())
            if transpose:
                matrix.destroy()
        return self._rows[transpose].times(block)

    def destroy(self) -> None:
        """Free it now: under MPI, PETSc only queues what Python's collector drops."""
        self.petsc.destroy()


class _Rows:
    """This rank's rows of a PETSc matrix, and which rows of a block the ranks send one another."""

    def __init__(self, matrix: Any, comm: Any) -> None:
        starts, columns, values = matrix.getValuesCSR()
        shape = len(starts) - 1, matrix.getSize()[1]
        self._own = rows = sparse.csr_array((values, columns, starts), shape=shape)
        self._comm = comm
        if self._comm.size > 1:
            ends, rank = matrix.getOwnershipRangesColumn(), self._comm.rank
            others = np.unique(columns[(columns < ends[rank]) | (columns >= ends[rank + 1])])
            self._own, self._others = rows[:, ends[rank] : ends[rank + 1]], rows[:, others]
            self._touched = np.flatnonzero(np.diff(self._others.indptr))
            self._others = self._others[self._touched]
            asked = self._comm.alltoall(np.split(others, np.searchsorted(others, ends[1:-1])))
            self._sent = [numbers - ends[rank] for numbers in asked]

    def times(self, block: Array) -> Array:
        result = sparse_product(self._own, block)
        if self._comm.size > 1:
            received = self._comm.alltoall([block[rows] for rows in self._sent])
            result[self._touched] += self._others @ np.vstack(received)
        return result
