"""Newton's method by SNES, with an old factorization as the preconditioner while it serves."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from pde_m3c.errors import SolveError
from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.matrices import assemble_vector
from pde_m3c.fem.solvers.linear import configure
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.petsc_shell import reason_name
from pde_m3c.linalg.team import sum_over

# A factorization costs about as much as this many GMRES iterations.
_STALE_ITERATIONS = 12
_EXTERNAL_LIBRARY = 76  # PETSC_ERR_LIB
_OPTIONS = {
    "snes_max_it": 15,
    "snes_lag_preconditioner": -2,  # Once; after that, `_refactor` decides.
    "snes_rtol": 0,
    "snes_stol": 0,
    "snes_max_linear_solve_fail": 15,
    "snes_linesearch_max_it": 4,
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_max_it": 2 * _STALE_ITERATIONS,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


class NewtonSolver:
    """Solves residual(state) = load in place. It puts the boundary values into `state`.

    SNES and MUMPS see the problem without units: `units` has a typical size for each entry of
    the state's array, and `force` one for the residual.
    """

    def __init__(
        self, residual: Any, state: Any, bcs: list[Any], prefix: str, units: Array, force: float
    ) -> None:
        self._state, self._bcs, self._comm = state, bcs, state.function_space.mesh.comm
        self._residual = compile_form(residual)
        self._derivative = compile_form(ufl.derivative(residual, state))
        self._jacobian = petsc.create_matrix(self._derivative)
        self.rows = self._jacobian.getLocalSize()[0]
        self._units, self._force = units[: self.rows], force
        self._fixed = np.concatenate(
            [dofs[:owned] for dofs, owned in (bc.dof_indices() for bc in bcs)]
        )
        for condition in bcs:
            condition.set(state.x.array)
        self._load, self._prefix = np.zeros(self.rows), prefix
        self._size = self._norm(self._misfit())
        self._create()

    def _create(self) -> None:
        self._stale = True
        self._x, self._work = self._jacobian.createVecs()
        self._snes = PETSc.SNES().create(self._comm)
        self._snes.setOptionsPrefix(self._prefix)
        self._snes.setFunction(self._evaluate, self._work)
        self._snes.setJacobian(self._linearize, self._jacobian)
        self._ksp = self._snes.getKSP()
        configure(self._snes, _OPTIONS)
        if self._ksp.pc.getType() == "lu" and self._ksp.pc.getFactorSolverType() == "mumps":
            self._ksp.setOperators(self._jacobian)
            self._ksp.pc.setFactorSetUpSolverType()
            # Pivoting around the zero pressure block needs more room than MUMPS expects.
            self._ksp.pc.getFactorMatrix().setMumpsIcntl(14, 60)
            self._ksp.pc.getFactorMatrix().setMumpsIcntl(7, 5)  # METIS, if MUMPS has it.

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

    def _linearize(self, _: Any, x: Any, *_matrices: Any) -> None:
        self._take(x)
        self._jacobian.zeroEntries()
        petsc.assemble_matrix(self._jacobian, self._derivative, bcs=self._bcs)
        self._jacobian.assemble()
        columns = self._jacobian.createVecRight()
        columns.array[:] = self._units / self._force
        columns.array[self._fixed] = 1
        self._jacobian.diagonalScale(R=columns)
        columns.destroy()
        if self._stale or self._ksp.getIterationNumber() > _STALE_ITERATIONS:
            self._refactor()

    def _refactor(self) -> None:
        self._ksp.setOperators(self._jacobian)
        self._ksp.pc.setReusePreconditioner(False)
        self._ksp.pc.setUp()
        self._ksp.pc.setReusePreconditioner(True)
        self._stale = False

    def solve(self, load: Array) -> str:
        """Iterate from the current state. Returns PETSc's reason if that fails, and "" if not."""
        self._load = load
        self._x.array[:] = self._state.x.array[: self.rows] / self._units
        size = self._size + self._norm(load / self._force)
        self._snes.setTolerances(atol=1e-11 * size + 1e-300)
        self._ksp.setTolerances(rtol=1e-4)
        try:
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

    def responses(self, loads: Array) -> list[Array]:
        """The derivative of the current state's array along each column of `loads`."""
        self._x.array[:] = self._state.x.array[: self.rows] / self._units
        self._linearize(None, self._x)
        self._ksp.setTolerances(rtol=1e-10)
        response, responses = dolfinx.fem.Function(self._state.function_space), []
        for load in loads.T:
            self._work.array[:] = load / self._force
            self._work.array[self._fixed] = 0
            self._ksp.solve(self._work, self._x)
            if self._ksp.getConvergedReason() < 0:
                self._refactor()
                self._ksp.solve(self._work, self._x)
            if self._ksp.getConvergedReason() < 0:
                raise SolveError(
                    f"the flow's Jacobian cannot be solved with: {reason_name(self._ksp)}"
                )
            response.x.array[: self.rows] = self._units * self._x.array_r
            response.x.scatter_forward()
            responses.append(response.x.array.copy())
        return responses
