"""Newton's method by SNES, with an old factorization as the preconditioner while it serves."""

from typing import Any
from weakref import proxy

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from pde_m3c.errors import SolveError
from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.matrices import assemble_vector
from pde_m3c.fem.solvers.balancing import entries_of
from pde_m3c.fem.solvers.linear import configure
from pde_m3c.fem.solvers.sweeps import Planner, Sweeps
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.petsc_shell import own_errors, reason_name
from pde_m3c.linalg.team import sum_over

# Assembling and factoring the Jacobian costs about as much as this many GMRES iterations.
_STALE_ITERATIONS = 10
# With a fresh factor a solve takes up to this many, so only the others count against an old one.
_FRESH_ITERATIONS = 3
# What stands in for a zero on the diagonal, as a share of the pivot that it would become.
_STATIC_PIVOT = 1e-7
# A factor that leaves more of a residual than this gives way to one that pivots.
_MOST_RESIDUAL = 0.1
_TOLERANCE, _TANGENT_TOLERANCE = 1e-10, 1e-9
_EXTERNAL_LIBRARY = 76  # PETSC_ERR_LIB
_OPTIONS = {
    "snes_max_it": 20,
    "snes_lag_preconditioner": -2,  # Once; after that, `_refactor` decides.
    "snes_rtol": 0,
    "snes_stol": 0,
    "snes_max_linear_solve_fail": 15,
    "snes_linesearch_max_it": 4,
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_max_it": 2 * _STALE_ITERATIONS,
}
_PIVOTING = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class NewtonSolver:
    """Solves residual(state) = load in place, and leaves its `fixed` entries as they are.

    The Jacobian is assembled only to be factored. Its products are assembled as vectors, which
    takes a twentieth of the time.

    SNES sees the problem without units: `units` has a typical size for each entry of
    the state's array, and `force` one for the residual.
    """

    def __init__(
        self, residual: Any, state: Any, fixed: Any, prefix: str, units: Array, force: float
    ) -> None:
        self._state, self._comm = state, state.function_space.mesh.comm
        self._residual = compile_form(residual)
        self._derivative = compile_form(ufl.derivative(residual, state))
        self._direction = dolfinx.fem.Function(state.function_space)
        self._action = compile_form(ufl.derivative(residual, state, self._direction))
        self._jacobian = petsc.create_matrix(self._derivative)
        self.rows = self._jacobian.getLocalSize()[0]
        self._units, self._force = units[: self.rows], force
        self._fixed = np.flatnonzero(fixed[: self.rows])
        self._load, self._prefix = np.zeros(self.rows), prefix
        self._size = self._scale = self._norm(self._misfit())
        planner = Planner(state.function_space.mesh, self._jacobian.getSize()[0])
        self._sweeps = Sweeps.unless_chosen(planner, prefix)
        self._create()

    def _create(self) -> None:
        self._stale, self._wasted = True, 0
        self._x, self._work = self._jacobian.createVecs()
        self._snes = PETSc.SNES().create(self._comm)
        self._snes.setOptionsPrefix(self._prefix)
        self._snes.setFunction(self._evaluate, self._work)
        # A proxy, since Python's collector cannot see through PETSc to a cycle.
        shell = PETSc.Mat().createPython(self._jacobian.getSizes(), proxy(self), comm=self._comm)
        self._shell = shell.setUp()
        self._snes.setJacobian(self._linearize, self._shell, self._jacobian)
        self._ksp = self._snes.getKSP()
        self._ksp.setOperators(self._shell, self._jacobian)
        configure(self._snes, _OPTIONS | _PIVOTING)
        self._choose_factor()

    def _choose_factor(self) -> None:
        pc = self._ksp.pc
        if self._sweeps is not None:
            return self._sweeps.serve(pc)
        if pc.getType() == "python":
            pc.setType("lu")
            pc.setFactorSolverType("mumps")
        if pc.getType() == "lu" and pc.getFactorSolverType() == "mumps":
            pc.setFactorSetUpSolverType()
            # Pivoting around the zero pressure block needs more room than MUMPS expects.
            pc.getFactorMatrix().setMumpsIcntl(14, 60)
            pc.getFactorMatrix().setMumpsIcntl(7, 5)  # METIS, if MUMPS has it.
        return None

    def _norm(self, values: Array) -> float:
        return float(np.sqrt(sum_over(self._comm, np.array([values @ values]))[0]))

    def _take(self, x: Any) -> None:
        self._state.x.array[: self.rows] = self._units * x.array_r
        self._state.x.scatter_forward()

    def _misfit(self) -> Array:
        misfit = assemble_vector(self._residual) - self._load
        misfit[self._fixed] = 0
        return misfit / self._force

    def _evaluate(self, _: Any, x: Any, result: Any) -> None:
        self._take(x)
        result.array[:] = self._misfit()

    def mult(self, _: Any, x: Any, result: Any) -> None:
        """The Jacobian's product, as PETSc asks a shell matrix for it."""
        direction = self._direction.x
        direction.array[: self.rows] = self._units * x.array_r
        direction.array[self._fixed] = 0
        direction.scatter_forward()
        result.array[:] = assemble_vector(self._action) / self._force
        result.array[self._fixed] = x.array_r[self._fixed]

    def _linearize(self, _: Any, x: Any, *_matrices: Any) -> None:
        self._take(x)
        self._wasted += max(self._ksp.getIterationNumber() - _FRESH_ITERATIONS, 0)
        if self._stale or self._wasted > _STALE_ITERATIONS:
            self._refactor()
        # No more digits than Newton's step has, nor than are still missing.
        left = self._snes.getFunctionNorm() / self._scale
        self._ksp.setTolerances(rtol=min(max(min(0.03, 30 * left), 0.3 * _TOLERANCE / left), 0.3))

    def _refactor(self) -> None:
        self._jacobian.zeroEntries()
        petsc.assemble_matrix(self._jacobian, self._derivative)
        self._jacobian.assemble()
        first = self._jacobian.getOwnershipRange()[0]
        self._jacobian.zeroRowsColumns((first + self._fixed).astype(PETSc.IntType))
        columns = self._jacobian.createVecRight()
        columns.array[:] = self._units / self._force
        columns.array[self._fixed] = 1
        self._jacobian.diagonalScale(R=columns)
        columns.destroy()
        if self._sweeps is not None and not self._swept(self._sweeps):
            self._sweeps = None
            self._choose_factor()
        self._ksp.setOperators(self._shell, self._jacobian)
        self._ksp.pc.setReusePreconditioner(False)
        self._ksp.pc.setUp()
        self._ksp.pc.setReusePreconditioner(True)
        self._stale, self._wasted = False, 0

    def _swept(self, sweeps: Sweeps) -> bool:
        """Factor without pivoting. GMRES mends what the small entries on the diagonal change."""
        entries, vector = entries_of(self._jacobian), self._jacobian.getDiagonal()
        diagonal = np.abs(vector.array)
        vector.destroy()
        whole = np.concatenate(self._comm.allgather(np.where(diagonal > 0, diagonal, np.inf)))
        couplings = entries.values * entries.mirrored / whole[entries.columns]
        pivots = -np.add.reduceat(couplings, entries.starts[:-1]) if len(diagonal) else diagonal
        if not sweeps.factor(entries, False, _STATIC_PIVOT * pivots * (diagonal == 0)):
            return False
        given, solved, again = (self._jacobian.createVecLeft() for _ in range(3))
        solved.array[:] = np.cos(np.arange(self.rows))
        self._jacobian.mult(solved, given)
        sweeps.apply(None, given, solved)
        self._jacobian.mult(solved, again)
        residual, size = self._norm(again.array - given.array), self._norm(given.array)
        for vector in (given, solved, again):
            vector.destroy()
        return residual <= _MOST_RESIDUAL * size

    def solve(self, load: Array) -> str:
        """Iterate from the current state. Returns PETSc's reason if that fails, and "" if not."""
        self._load, self._scale = load, self._size + self._norm(load / self._force) + 1e-280
        self._x.array[:] = self._state.x.array[: self.rows] / self._units
        self._snes.setTolerances(atol=_TOLERANCE * self._scale)
        try:
            with own_errors():
                self._snes.solve(None, self._x)
        except PETSc.Error as error:
            if error.ierr != _EXTERNAL_LIBRARY:
                raise
            self._create()  # The error has left the old vectors locked.
            return "the Jacobian cannot be factored"
        self._take(self._x)
        if self._snes.getConvergedReason() > 0:
            return ""
        self._stale = True
        return reason_name(self._snes)

    def response(self, load: Array, guess: Array | None) -> Array:
        """The derivative of the current state's array along a `load`, from a `guess` at it."""

        def solve() -> bool:
            if self._stale:
                self._refactor()
            self._work.array[:] = load / self._force
            self._work.array[self._fixed] = 0
            self._x.array[:] = 0 if guess is None else guess[: self.rows] / self._units
            self._ksp.setTolerances(rtol=_TANGENT_TOLERANCE)
            self._ksp.setInitialGuessNonzero(guess is not None)
            with own_errors():
                self._ksp.solve(self._work, self._x)
            self._ksp.setInitialGuessNonzero(False)
            self._stale = self._ksp.getConvergedReason() < 0
            return not self._stale

        if not (solve() or solve()):  # The second time with a new factor.
            raise SolveError(f"the flow's Jacobian cannot be solved with: {reason_name(self._ksp)}")
        self._direction.x.array[: self.rows] = self._units * self._x.array_r
        self._direction.x.scatter_forward()
        return self._direction.x.array.copy()
