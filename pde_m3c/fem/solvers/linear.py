"""Solves with a PDE matrix by PETSc KSP, in blocks, with the factorization kept."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from pde_m3c.errors import InputError, SolveError
from pde_m3c.fem.assembly.matrices import on_block
from pde_m3c.fem.solvers.balancing import Balanced, Entries
from pde_m3c.fem.solvers.sweeps import Planner, Sweeps
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.petsc_shell import own_errors, reason_name

KINDS = ("auto", "direct", "iterative")
# Up to here PETSc's own LU is as fast as MUMPS on blocks, and three times faster on one column.
_SMALL_FACTOR_ENTRIES = 400_000
# MUMPS gathers the right-hand sides of a split mesh on one rank, so it gets few at a time.
_SPLIT_BATCH = 16
# Residuals of a balanced matrix, beside a right-hand side near one: rounding times the condition.
_SINGULAR_RESIDUAL = 1e-4
# The same beside the solution, which is rounding alone if the factorization is stable.
_UNSTABLE_RESIDUAL = 1e-12


def factor_entries(size: int, dimension: int) -> float:
    """About how many entries a Cholesky factor has after nested dissection."""
    return 8 * size ** (4 / 3) if dimension == 3 else 4 * size * np.log2(size + 1)


def choose_kind(kind: str, space: Any, factors: int) -> str:
    """ "direct" if that many triangular `factors` fit in a third of the memory, unless told."""
    if kind not in KINDS:
        raise InputError(f"the solver must be one of {', '.join(KINDS)}, not {kind!r}")
    needed = 12 * factors * factor_entries(space.size, space.own_dimension) / space.comm.size
    fits = space.comm.allreduce(needed < memory_per_rank() / 3, MPI.LAND)
    # Multigrid as it is set up here is for a continuous field.
    return kind if kind != "auto" else "direct" if fits or not space.is_continuous else "iterative"


class Solver:
    """One KSP with its own options `prefix`, for one matrix after another.

    A direct solver is `Sweeps` or, failing that, PETSc's LU or MUMPS. An iterative one is CG or
    GMRES with GAMG. All work on the `Balanced` matrix, since PETSc's thresholds are absolute.
    """

    def __init__(
        self, space: Any, kind: str, prefix: str, what: str, planner: Planner | None = None
    ) -> None:
        self._space, self._kind, self._prefix, self._what = space, kind, prefix, what
        self._ksp: Any = None
        self._matrix: Any = None
        self._transposed: Solver | None = None
        self._symmetric, self._scale = False, np.empty(0)
        self._pattern: Entries | None = None
        sweeps = Sweeps.unless_chosen(
            planner or Planner(space.mesh, space.size), prefix, "ksp_type"
        )
        self._sweeps = sweeps if kind == "direct" else None
        self._mumps = (
            space.comm.size > 1
            or factor_entries(space.size, space.own_dimension) > _SMALL_FACTOR_ENTRIES
        )

    def set_matrix(self, matrix: Any) -> None:
        """Take over a PETSc `matrix`, and factor it."""
        # Under MPI, PETSc only queues what Python's collector drops, until it is told to free it.
        PETSc.garbage_cleanup(matrix.comm)
        new = Balanced(matrix)
        same = new.symmetric == self._symmetric and new.entries.lie_as(self._pattern)
        self._symmetric, self._scale = new.symmetric, new.scale
        self._pattern = new.entries.pattern()
        same = same and self._ksp is not None and self._kind == "direct"
        if self._sweeps is not None and not self._sweeps.factor(new.entries, new.symmetric):
            self._sweeps, same = None, False
        if self._space.comm.allreduce(same, MPI.LAND):
            # Into the same Mat, so that the ordering and the symbolic factorization are kept.
            new.matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            new.matrix.destroy()
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, new.symmetric)
        else:
            self._create(new.matrix)
        residual, solution = self._trial()
        stable = residual < _UNSTABLE_RESIDUAL * solution
        if self._kind == "direct" and not stable and (self._sweeps or not self._mumps):
            self._sweeps, self._mumps = None, True  # It pivots, which the others do not.
            self._create(self._matrix.copy())
            residual, _ = self._trial()
        if not residual < _SINGULAR_RESIDUAL:
            self.destroy()  # PETSc would remember the failure for the next matrix.
            raise SolveError(
                f"{self._what} is singular: a boundary condition or a null space may be missing"
            )

    def _create(self, matrix: Any) -> None:
        self.destroy()
        self._matrix, self._ksp = matrix, PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        self._ksp.setOperators(matrix)
        defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
        if self._kind == "iterative":
            _declare_smoothest(matrix, 1 / self._scale[:, 0])
            defaults = {"ksp_type": "cg" if self._symmetric else "gmres", "pc_type": "gamg"}
            defaults |= {"ksp_rtol": 1e-11, "ksp_atol": 0, "ksp_max_it": 500}
            if not self._symmetric:
                defaults |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        elif self._sweeps is not None:
            del defaults["pc_type"]
            self._sweeps.serve(self._ksp.pc)
        elif self._mumps:
            defaults["pc_factor_mat_solver_type"] = "mumps"
            defaults["pc_type"] = "cholesky" if self._symmetric else "lu"
            if matrix.comm.size > 1:
                defaults["ksp_matsolve_batch_size"] = _SPLIT_BATCH
        configure(self._ksp, defaults)

    def _trial(self) -> tuple[float, float]:
        """The largest entries of one true residual and of its solution.

        PETSc can report success on a singular matrix.
        """
        self._ksp.setUp()
        if self._space.comm.allreduce(self._ksp.pc.getFailedReason() != 0):
            return np.inf, 0.0
        rhs = np.cos(self._space.numbers[:, None] * 1.0) + 2
        x, residual = self._matrix.createVecs()
        x.array[:] = self._solve_balanced(rhs, transpose=False)[:, 0]
        self._matrix.mult(x, residual)
        residual.array[:] -= rhs[:, 0]
        sizes = residual.norm(PETSc.NormType.INFINITY), x.norm(PETSc.NormType.INFINITY)
        x.destroy()
        residual.destroy()
        return sizes

    def solve(self, block: Array, transpose: bool = False) -> Array:
        """The solution for each column of `block`."""
        if self._sweeps is not None:
            return self._solve_balanced(block, transpose, self._scale)
        solution = self._solve_balanced(np.multiply(self._scale, block, order="F"), transpose)
        solution *= self._scale
        return solution

    def _solve_balanced(self, block: Array, transpose: bool, scale: Array | None = None) -> Array:
        operation = self._ksp.matSolve
        if self._sweeps is not None:
            self._sweeps.scale = scale
        if transpose and not self._symmetric:
            if self._kind == "iterative":
                return self._transpose()._solve_balanced(block, transpose=False)
            operation = self._ksp.matSolveTranspose
        if self._kind == "iterative":
            # KSP.matSolve would report only on the last column.
            return np.hstack([self._run(operation, column[:, None]) for column in block.T])
        return self._run(operation, block)

    def _run(self, operation: Any, block: Array) -> Array:
        with own_errors():
            solution = on_block(operation, self._matrix, block, "C" if self._sweeps else "F")
        if self._ksp.getConvergedReason() < 0:
            remedy = '; try the solver "direct"' if self._kind == "iterative" else ""
            raise SolveError(
                f"the solve with {self._what} failed: {reason_name(self._ksp)}{remedy}"
            )
        return solution

    def _transpose(self) -> "Solver":
        if self._transposed is None:
            self._transposed = Solver(self._space, self._kind, self._prefix, self._what)
            self._transposed._scale = self._scale
            self._transposed._create(self._matrix.transpose(PETSc.Mat()))
        return self._transposed

    def destroy(self) -> None:
        """Free the factors now."""
        if self._transposed is not None:
            self._transposed.destroy()
        if self._ksp is not None:
            self._ksp.destroy()
            self._matrix.destroy()
        self._ksp = self._transposed = None


def _declare_smoothest(matrix: Any, values: Array) -> None:
    """Tell multigrid what a constant field has become in the balanced `matrix`."""
    vector = matrix.createVecRight()
    vector.array[:] = values
    vector.normalize()
    modes = PETSc.NullSpace().create(vectors=[vector], comm=matrix.comm)
    matrix.setNearNullSpace(modes)
    modes.destroy()
    vector.destroy()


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
