"""One linear solve with boundary conditions, its adjoint and its derivatives.

A steady model is one such step, and a time-dependent one a chain of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.assembled import Assembled
from pde_m3c.fem.assembly.forms import add_parameters, refuse_parameter
from pde_m3c.fem.assembly.matrices import Matrix
from pde_m3c.fem.solvers.linear import Solver, choose_kind
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.model.parameter import Parameter, Values


class LinearStep:
    """u with S u = N x + f in the domain and u = g on the Dirichlet nodes.

    `left`, `right` and `load` are the forms of S, N and f, from `settled_forms`.
    With `loaded` false, f and g count as zero, which leaves the part that is linear in x.
    """

    def __init__(
        self,
        left: Any,
        right: Any,
        load: Any,
        bcs: Sequence[Any],
        solver: str,
        prefix: str,
    ) -> None:
        self._left, self._right = Assembled(left), Assembled(right)
        self._load = None if load is None else Assembled(load)
        self._parts = [part for part in (self._left, self._right, self._load) if part is not None]
        test, trial = self._left.form.spaces
        if trial != test or any(part.form.spaces[0] != test for part in self._parts):
            raise InputError(
                "all test functions, and the trial function of `operator`, must be on one space"
            )
        self.state = MeshSpace(test)
        source = self._right.form.spaces[1]
        self.source = self.state if source == test else MeshSpace(source)
        self.parameters: dict[str, Parameter] = {}
        for part in self._parts:
            add_parameters(self.parameters, part.form.parameters)
        self._boundary = np.zeros((len(test.tabulate_dof_coordinates()), 1))
        fixed = [np.empty(0, dtype=np.int32)]
        for condition in bcs:
            if condition.function_space.dofmap.index_map is not test.dofmap.index_map:
                raise InputError("a boundary condition is not on the space of the solution")
            refuse_parameter(condition)
            condition.set(self._boundary[:, 0])
            dofs, owned = condition.dof_indices()
            fixed.append(dofs[:owned])
        self._fixed, self._boundary = (
            np.unique(np.concatenate(fixed)),
            self._boundary[: self.state.rows],
        )
        self.has_load = load is not None or bool(
            self.state.comm.allreduce(int(self._boundary.any()))
        )
        self._solver = Solver(
            self.state, choose_kind(solver, self.state, 2), prefix, "the PDE's matrix"
        )
        self._factored: Matrix | None = None

    def update(self, values: Values) -> None:
        """Assemble and factor what `values` changes."""
        for part in self._parts:
            part.update(values)
        if self._factored is not self._left.value:
            self._factored = None
            matrix = self._left.value.petsc.copy()
            matrix.zeroRowsColumns((self._fixed + self.state.first_row).astype(np.int32))
            self._solver.set_matrix(matrix)
            self._factored = self._left.value

    def differentiate(self) -> None:
        """Assemble the derivatives in all parameters, where they are not known yet."""
        for part in self._parts:
            for name in self.parameters:
                part.derivatives(name)

    def solve(self, x: Array, loaded: bool = False) -> Array:
        """u."""
        rhs = self._right.value.times(x)
        if loaded:
            rhs += (0 if self._load is None else self._load.value.column) - self._left.value.times(
                self._boundary
            )
        rhs[self._fixed] = 0
        return self._solver.solve(rhs) + self._boundary if loaded else self._solver.solve(rhs)

    def solve_adjoint(self, y: Array) -> tuple[Array, Array]:
        """For the functional yᵀu: its gradient in x, and the adjoint state λ."""
        multiplier = self._solver.solve(y, transpose=True)
        multiplier[self._fixed] = 0  # These rows are coupled to no others.
        return self._right.value.times(multiplier, transpose=True), multiplier

    def add_gradients(
        self, totals: dict[str, Array], multiplier: Array, x: Array, u: Array, loaded: bool
    ) -> None:
        """Add this rank's part of λᵀ(∂N x + ∂f − ∂S u) to each parameter's (size, k) total."""
        for name, total in totals.items():
            for entry, matrix in enumerate(self._right.derivatives(name)):
                total[entry] += column_dots(multiplier, matrix.times(x))
            for entry, matrix in enumerate(self._left.derivatives(name)):
                total[entry] -= column_dots(multiplier, matrix.times(u))
            if loaded and self._load is not None:
                for entry, load in enumerate(self._load.derivatives(name)):
                    total[entry] += load.column[:, 0] @ multiplier
