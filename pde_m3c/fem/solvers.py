"""Solves with a PDE matrix by PETSc KSP, in blocks, with the factorization kept."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from pde_m3c.errors import InputError, SolveError
from pde_m3c.fem.matrices import on_block
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.petsc_shell import reason_name

KINDS = ("auto", "direct", "iterative")
# Up to here PETSc's own LU is as fast as MUMPS on blocks, and three times faster on one column.
_SMALL_FACTOR_ENTRIES = 400_000
# MUMPS gathers the right-hand sides of a split mesh on one rank, so it gets few at a time.
_SPLIT_BATCH = 16


def factor_entries(size: int, dimension: int) -> float:
    """About how many entries a Cholesky factor has after nested dissection."""
    return 8 * size ** (4 / 3) if dimension == 3 else 4 * size * np.log2(size + 1)


def choose_kind(kind: str, space: Any, factors: int) -> str:
    """ "direct" if that many triangular `factors` fit in a third of the memory, unless told."""
    if kind not in KINDS:
        raise InputError(f"the solver must be one of {', '.join(KINDS)}, not {kind!r}")
    needed = 12 * factors * factor_entries(space.size, space.dimension) / space.comm.size
    fits = space.comm.allreduce(needed < memory_per_rank() / 3, MPI.LAND)
    return kind if kind != "auto" else "direct" if fits else "iterative"


class Solver:
    """One KSP with its own options `prefix`, for one matrix after another.

    A direct solver is LU or Cholesky. An iterative one is CG or GMRES with GAMG.
    """

    def __init__(self, space: Any, kind: str, prefix: str, what: str) -> None:
        self._space, self._kind, self._prefix, self._what = space, kind, prefix, what
        self._ksp: Any = None
        self._matrix: Any = None
        self._transposed: Solver | None = None
        self._symmetric, self._pattern = False, b""

    def set_matrix(self, matrix: Any, symmetric: bool | None = None) -> None:
        """Take over a PETSc `matrix`, and factor it. Its symmetry is tested unless given."""
        if self._transposed is not None:
            self._transposed.destroy()
            self._transposed = None
        if symmetric is None:
            difference = matrix.transpose(PETSc.Mat())
            difference.axpy(-1.0, matrix)
            symmetric = difference.norm() <= 1e-13 * matrix.norm()
            difference.destroy()
        matrix, pattern = _without_zeros(matrix)
        same = self._ksp is not None and (symmetric, pattern) == (self._symmetric, self._pattern)
        if self._space.comm.allreduce(same and self._kind == "direct", MPI.LAND):
            # Into the same Mat, so that the ordering and the symbolic factorization are kept.
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        else:
            self.destroy()
            self._matrix, self._symmetric, self._pattern = matrix, symmetric, pattern
            self._create()
        if self._is_singular():
            self.destroy()  # PETSc would remember the failure for the next matrix.
            raise SolveError(f"{self._what} is singular: a boundary condition may be missing")

    def _create(self) -> None:
        comm = self._matrix.comm
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self._prefix)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        ksp.setOperators(self._matrix)
        defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
        if self._kind == "iterative":
            defaults = {"ksp_type": "cg" if self._symmetric else "gmres", "pc_type": "gamg"}
            defaults |= {"ksp_rtol": 1e-11, "ksp_max_it": 500}
            if not self._symmetric:
                defaults |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        elif (
            comm.size > 1
            or factor_entries(self._space.size, self._space.dimension) > _SMALL_FACTOR_ENTRIES
        ):
            defaults["pc_factor_mat_solver_type"] = "mumps"
            defaults["pc_type"] = "cholesky" if self._symmetric else "lu"
            if comm.size > 1:
                defaults["ksp_matsolve_batch_size"] = _SPLIT_BATCH
        configure(ksp, defaults)

    def _is_singular(self) -> bool:
        """PETSc can report success on a singular matrix, so look at one true residual."""
        self._ksp.setUp()
        if self._space.comm.allreduce(self._ksp.pc.getFailedReason() != 0):
            return True
        rhs = np.cos(self._space.numbers[:, None] * 1.0) + 2
        x, residual = self._matrix.createVecs()
        x.array[:] = self.solve(rhs)[:, 0]
        self._matrix.mult(x, residual)
        residual.array[:] -= rhs[:, 0]
        error = residual.norm(PETSc.NormType.INFINITY)
        x.destroy()
        residual.destroy()
        return not error < 1e-4

    def solve(self, block: Array, transpose: bool = False) -> Array:
        """The solution for each column of `block`."""
        operation = self._ksp.matSolve
        if transpose and not self._symmetric:
            if self._kind == "iterative":
                return self._transpose().solve(block)
            operation = self._ksp.matSolveTranspose
        if self._kind == "iterative":
            # KSP.matSolve would report only on the last column.
            return np.hstack([self._run(operation, column[:, None]) for column in block.T])
        return self._run(operation, block)

    def _run(self, operation: Any, block: Array) -> Array:
        solution = on_block(operation, self._matrix, block)
        if self._ksp.getConvergedReason() < 0:
            raise SolveError(f"the solve with {self._what} failed: {reason_name(self._ksp)}")
        return solution

    def _transpose(self) -> "Solver":
        if self._transposed is None:
            self._transposed = Solver(self._space, self._kind, self._prefix, self._what)
            self._transposed.set_matrix(self._matrix.transpose(PETSc.Mat()), symmetric=False)
        return self._transposed

    def destroy(self) -> None:
        """Free the factors now."""
        if self._ksp is not None:
            self._ksp.destroy()
            self._matrix.destroy()
            self._ksp = None


def _without_zeros(matrix: Any) -> tuple[Any, bytes]:
    """A copy that replaces `matrix`, without entries that are zero but for rounding; its pattern.

    Right angles, as in a box of tetrahedra, zero half of a Laplacian's entries, and stored zeros
    would fill the factor as much as any others.
    """
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    diagonal = columns == rows + matrix.getOwnershipRange()[0]
    size = np.zeros(len(starts) - 1)
    size[rows[diagonal]] = np.abs(values[diagonal])
    keep = diagonal | ~(np.abs(values) <= 1e-13 * size[rows])
    starts = np.r_[0, np.cumsum(keep)][starts].astype(columns.dtype)
    csr = starts, columns[keep], values[keep]
    copy = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    matrix.destroy()
    return copy, csr[0].tobytes() + csr[1].tobytes()


def configure(solver: Any, defaults: dict[str, Any]) -> None:
    """Set up a KSP or SNES from `defaults`, which the user's PETSc options override."""
    options = PETSc.Options(solver.getOptionsPrefix())
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        solver.setFromOptions()
        # Multigrid reads the options of its levels only when it is set up.
        if isinstance(solver, PETSc.KSP):
            solver.setUp()
    finally:
        for name in added:
            del options[name]
