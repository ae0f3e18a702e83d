"""PETSc matrices acting on NumPy blocks of this rank's rows."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import dolfinx
import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from pde_m3c.linalg.arrays import Array


def assemble_vector(form: Any) -> Array:
    """This rank's rows of a compiled linear form."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def on_block(operation: Callable[[Any, Any], Any], matrix: Any, block: Array) -> Array:
    """The result of `operation(B, X)` for dense PETSc matrices that wrap `block` and it."""
    block = np.asfortranarray(block)
    result = np.zeros_like(block)
    sizes = (matrix.getSizes()[0], (PETSc.DECIDE, block.shape[1]))
    with ExitStack() as stack:
        wrapped = []
        for array in (block, result):
            wrapped.append(PETSc.Mat().createDense(sizes, array=array, comm=matrix.comm))
            stack.callback(wrapped[-1].destroy)
        operation(*wrapped)
    return result


class Matrix:
    """An assembled bilinear form. On a whole mesh SciPy multiplies, which has less overhead."""

    def __init__(self, form: Any) -> None:
        self.petsc = petsc.assemble_matrix(form)
        self.petsc.assemble()
        self._copies: dict[bool, Any] = {}

    def times(self, block: Array, transpose: bool = False) -> Array:
        """The product of the matrix, or of its transpose, with `block`."""
        if transpose not in self._copies:
            matrix = self.petsc
            if matrix.comm.size == 1:
                matrix = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())
                matrix = matrix.T.tocsr() if transpose else matrix
            elif transpose:
                matrix = matrix.transpose(PETSc.Mat())
            self._copies[transpose] = matrix
        matrix = self._copies[transpose]
        if sparse.issparse(matrix):
            return matrix @ block
        sizes = (matrix.getSizes()[1], (PETSc.DECIDE, block.shape[1]))
        wrapped = PETSc.Mat().createDense(sizes, array=np.asfortranarray(block), comm=matrix.comm)
        product = matrix.matMult(wrapped)
        result = product.getDenseArray().copy()
        product.destroy()
        wrapped.destroy()
        return result

    def destroy(self) -> None:
        """Free it now: under MPI, PETSc only queues what Python's collector drops."""
        for matrix in (self.petsc, *self._copies.values()):
            if not sparse.issparse(matrix):
                matrix.destroy()
