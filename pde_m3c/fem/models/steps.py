"""One linear solve with boundary conditions, its adjoint and its derivatives.

A steady model is one such step, and a time-dependent one a chain of them.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.assembled import Assembled, FormRecipe
from pde_m3c.fem.assembly.forms import add_parameters
from pde_m3c.fem.assembly.matrices import Matrix
from pde_m3c.fem.models.constraints import Constraints
from pde_m3c.fem.sensors.base import Rows, Sensors
from pde_m3c.fem.solvers.linear import Solver, choose_kind, factor_entries
from pde_m3c.fem.solvers.sweeps import Planner
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.model.parameter import Parameter, Values
from pde_m3c.model.space import Amounts, Space


class _Spread:
    """The transpose of some `rows`: the load of one amount at each of those sensors."""

    def __init__(self, rows: Rows, amounts: Space) -> None:
        self._rows, self._amounts, self.destroy = rows, amounts, rows.destroy

    def times(self, block: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._rows.times(block)[self._amounts.numbers]
        return self._rows.times(self._amounts.gather(block), transpose=True)


class _Places:
    """The recipe of that."""

    def __init__(self, sensors: Sensors) -> None:
        self._sensors, self.dependence = sensors, sensors.dependence
        self.amounts = Amounts(sensors.shape[0], sensors.space.comm)

    def assemble(self) -> _Spread:
        return _Spread(self._sensors.assemble(), self.amounts)

    def derivatives(self, name: str, values: Values) -> list[_Spread]:
        return [_Spread(rows, self.amounts) for rows in self._sensors.derivatives(name, values)]


class LinearStep:
    """u with S u = Σ Nⱼ xⱼ + f in the domain and u = g on the Dirichlet nodes.

    `left`, `rights` and `load` are the forms of S, the Nⱼ and f, from `settled_forms`; `Sensors`
    stand for their transpose. With `loaded` false, f and g count as zero, which leaves the part
    that is linear in the xⱼ.

    Attributes:
        state, inputs: The spaces of u and of the xⱼ.
        boundary: g, as a column.
    """

    def __init__(
        self,
        left: Any,
        rights: Sequence[Any],
        load: Any,
        constraints: tuple[Sequence[Any], Sequence[Any]],
        solver: str,
        prefix: str,
    ) -> None:
        test, trial = (argument.ufl_function_space() for argument in left.arguments())
        forms = [form for form in (*rights, load) if form is not None]
        if trial != test or any(_test_space(form) != test for form in forms):
            raise InputError(
                "all test functions, and the trial function of `operator`, must be on one space"
            )
        self.state, self._loaded = MeshSpace(test), load is not None
        recipes = [_Places(x) if isinstance(x, Sensors) else FormRecipe(x) for x in (left, *forms)]
        self.inputs = [*map(self._input, recipes[1 : 1 + len(rights)])]
        self._parts = self._own = [*map(Assembled, recipes)]
        self.parameters: dict[str, Parameter] = {}
        for part in self._parts:
            add_parameters(self.parameters, part.parameters)
        self.constraints = Constraints(self.state, *constraints)
        self.boundary = self.constraints.values()
        self.has_load = self._loaded or bool(self.state.comm.allreduce(int(self.boundary.any())))
        planner, kind = Planner(test.mesh, self.state.size), choose_kind(solver, self.state, 2)
        self._solver_options = self.state, kind, prefix, "the PDE's matrix", planner
        self._solver = Solver(*self._solver_options)
        self._factored: Matrix | None = None

    def _input(self, recipe: _Places | FormRecipe) -> Space:
        if isinstance(recipe, _Places):
            return recipe.amounts
        trial = recipe.form.spaces[1]
        return self.state if trial == self.state.dolfinx else MeshSpace(trial)

    @property
    def _rights(self) -> list[Assembled]:
        return self._parts[1 : 1 + len(self.inputs)]

    def update(self, values: Values) -> bool:
        """Assemble and factor what `values` changes, and say whether there was any such thing."""
        changed, left = [part.update(values) for part in self._parts], self._parts[0].value
        if self._factored is not left:
            self._factored = None
            self.constraints.require_null(left)
            matrix, held = left.petsc.copy(), self.constraints.held + self.state.first_row
            matrix.zeroRowsColumns(held.astype("int32"))
            self._solver.set_matrix(matrix)
            self._factored = left
        return any(changed)

    def moved(self, values: Values) -> Self:
        """Another step for what the coefficients hold now. It shares what has not changed."""
        step = copy(self)
        step._parts = [x if x.holds(values) else Assembled(x.recipe) for x in self._parts]
        step._own = [part for part in step._parts if part not in self._parts]
        if step.has_factor:
            step._solver = Solver(*self._solver_options)
        step.update(values)
        return step

    @property
    def own_bytes(self) -> float:
        """Roughly what it holds on a rank, beside what it shares."""
        entries = factor_entries(self.state.size, self.state.own_dimension)
        return 16 * entries * (1 + len(self._own)) * bool(self._own) / self.state.comm.size

    @property
    def has_factor(self) -> bool:
        """Whether it has one of its own."""
        return self._parts[0] in self._own

    def destroy(self) -> None:
        """Free what it does not share."""
        if self.has_factor:
            self._solver.destroy()
        for part in self._own:
            part.destroy()

    def differentiate(self) -> None:
        """Assemble the derivatives in all parameters, where they are not known yet."""
        for part in self._parts:
            for name in self.parameters:
                part.derivatives(name)

    def pull(self, y: Array) -> list[Array]:
        """Each Nⱼᵀ y."""
        return [part.value.times(y, transpose=True) for part in self._rights]

    def solve(self, xs: Sequence[Array], loaded: bool = False) -> Array:
        """u."""
        rhs, *others = (part.value.times(x) for part, x in zip(self._rights, xs, strict=True))
        for other in others:
            rhs += other
        if loaded:
            load = self._parts[-1].value.column if self._loaded else 0
            rhs += load - self._parts[0].value.times(self.boundary)
        return self.invert(rhs, self.boundary if loaded else None)

    def invert(self, rhs: Array, base: Array | None = None) -> Array:
        """S⁻¹ `rhs`, with zero on the Dirichlet nodes, plus any `base`. It overwrites `rhs`."""
        solution = self._solver.solve(self.constraints.solvable(rhs))
        return self.constraints.centred(solution if base is None else solution + base)

    def solve_adjoint(self, y: Array) -> tuple[list[Array], Array]:
        """For the functional yᵀu: its gradient in each xⱼ, and the adjoint state λ."""
        constraints = self.constraints
        y = constraints.solvable(y) if constraints.has_null_space else y
        multiplier = self._solver.solve(y, transpose=True)
        multiplier[constraints.fixed] = 0  # These rows are coupled to no others.
        multiplier = constraints.centred(multiplier)
        return self.pull(multiplier), multiplier

    def add_gradients(
        self,
        totals: dict[str, Array],
        multiplier: Array,
        xs: Sequence[Array],
        u: Array,
        loaded: bool,
    ) -> None:
        """Add this rank's part of λᵀ(Σ ∂Nⱼ xⱼ + ∂f − ∂S u) to each parameter's (size, k) total."""
        terms = [
            (self._parts[0], u, -1),
            *((*pair, 1) for pair in zip(self._rights, xs, strict=True)),
        ]
        for name, total in totals.items():
            for part, x, sign in terms:
                for entry, matrix in enumerate(part.derivatives(name)):
                    total[entry] += sign * column_dots(multiplier, matrix.times(x))
            if loaded and self._loaded:
                for entry, load in enumerate(self._parts[-1].derivatives(name)):
                    total[entry] += load.column[:, 0] @ multiplier


def _test_space(form: Any) -> Any:
    if isinstance(form, Sensors):
        return form.space.dolfinx
    return form.arguments()[0].ufl_function_space()
