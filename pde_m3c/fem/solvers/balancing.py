"""A matrix as a solver needs it: without units, without stored zeros, and of known symmetry."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from pde_m3c.linalg.arrays import Array

# As a share of the smaller of the two diagonal entries that an entry couples.
_ROUNDING = 1e-13


class Entries(NamedTuple):
    """This rank's rows of a symmetric pattern, with a matrix's values and its transpose's."""

    starts: Any
    columns: Any
    values: Array
    mirrored: Array

    def lie_as(self, other: "Entries | None") -> bool:
        """Whether the pattern is that of `other`."""
        return other is not None and all(map(np.array_equal, self[:2], other[:2]))

    def pattern(self) -> "Entries":
        """The same without the values."""
        return self._replace(values=np.empty(0), mirrored=np.empty(0))


class Balanced:
    """D S D, whose diagonal is near one, for a PETSc matrix S that it uses up.

    Every test here is entry by entry. A norm would be ruled by the largest coefficient, such as
    a penalty on the boundary, and hide all else.

    Attributes:
        matrix: D S D. Entries that are zero but for rounding are gone: right angles zero half of
            a Laplacian's, and they would fill a factor as much as any others.
        scale: This rank's part of the diagonal of D, as a column.
        symmetric: Whether S is. The values and the pattern of `matrix` then are so exactly.
        entries: Those of `matrix`.
    """

    def __init__(self, matrix: Any) -> None:
        comm, first = matrix.comm.tompi4py(), matrix.getOwnershipRange()[0]
        starts, columns, values, mirrored = entries_of(matrix)
        rows = first + np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        diagonal, size = rows == columns, np.zeros(len(starts) - 1)
        size[rows[diagonal] - first] = np.abs(values[diagonal])
        size = np.concatenate(comm.allgather(size))
        rounding = _ROUNDING * np.minimum(size[rows], size[columns])
        self.symmetric: bool = comm.allreduce(
            bool(np.all(np.abs(values - mirrored) <= rounding)), MPI.LAND
        )
        # PETSc's orderings never return from an unsymmetric pattern that is flagged symmetric.
        keep = diagonal | ~(np.maximum(np.abs(values), np.abs(mirrored)) <= rounding)
        if self.symmetric:
            values = mirrored = (values + mirrored) / 2
        # A diagonal that is zero, as under pure advection, says nothing of its row's size.
        largest = np.zeros(len(starts) - 1)
        np.maximum.at(largest, rows - first, np.maximum(np.abs(values), np.abs(mirrored)))
        largest = np.concatenate(comm.allgather(largest))
        size = np.where(size > _ROUNDING * largest, size, largest)
        # Powers of two, which change no digit.
        scale = np.ldexp(1.0, -(np.frexp(size)[1] // 2))
        starts = np.r_[0, np.cumsum(keep)][starts].astype(columns.dtype)
        columns, factors = columns[keep], scale[rows[keep]] * scale[columns[keep]]
        self.entries = Entries(starts, columns, values[keep] * factors, mirrored[keep] * factors)
        csr = self.entries[:3]
        self.matrix = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
        self.scale = scale[first : first + len(starts) - 1, None]
        matrix.destroy()


def entries_of(matrix: Any) -> Entries:
    """Those of a PETSc `matrix`, whose pattern is made symmetric if it is not."""
    transpose = matrix.transpose(PETSc.Mat())
    mine, theirs = matrix.getValuesCSR(), transpose.getValuesCSR()
    same = all(map(np.array_equal, mine[:2], theirs[:2]))
    if not matrix.comm.tompi4py().allreduce(same, MPI.LAND):
        for one, other in ((matrix, transpose), (transpose, matrix)):
            one.axpy(1e-300, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        mine, theirs = matrix.getValuesCSR(), transpose.getValuesCSR()
    transpose.destroy()
    return Entries(mine[0], mine[1], mine[2], theirs[2])
