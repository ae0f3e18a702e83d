"""A PDE with the unknown field anywhere in it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.assembled import Assembled, FormRecipe
from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.forms import add_parameters, settled_forms
from pde_m3c.fem.assembly.matrices import Matrix
from pde_m3c.fem.models.equilibrium import Equilibrium, holding, slope
from pde_m3c.fem.models.observing import Observer
from pde_m3c.fem.models.pde import field_values, whole_values
from pde_m3c.fem.models.sensitivity import Experiment, Sensitivity
from pde_m3c.fem.sensors.base import Rows, Sensors
from pde_m3c.fem.sensors.readings import Points
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.model.forward import ForwardModel
from pde_m3c.model.nonlinear import NonlinearModel
from pde_m3c.model.parameter import Parameter, Values, same_values


class _Solved(NamedTuple):
    x: Array
    values: Values
    states: Array


class ResidualModel(NonlinearModel):
    """Readings of u, where residual(u, x; v) = 0 for all v.

    Args:
        residual: A form in a test function v, linear in u or not. It may hold `fem.constant`s.
        state: The Function that stands for u. Its values are Newton's first guess.
        unknown: The Function that stands for x, on a Lagrange space. Both keep their values.
        sensors: As for `SteadyModel`. Their expressions and forms may hold both Functions.
        bcs, solver, null_space: As for `SteadyModel`. The KSP's prefix is `m3c_residual_`.
        loads: For several experiments, with residual = load in each: a list of linear forms; or
            positions or sensors, for a unit source at each. The data are all readings of the first
            experiment, then those of the second.
        amounts: How much of each load each experiment has, shape (experiments, loads), such as
            rates of pumping or +1 and −1 for a dipole. The default is one load for each.
    """

    space: MeshSpace
    shape: tuple[int, int]
    _has_lasting_jacobians = True

    def __init__(
        self,
        residual: Any,
        state: Any,
        unknown: Any,
        sensors: Any,
        bcs: Sequence[Any] = (),
        *,
        loads: Any = None,
        amounts: Any = None,
        solver: str = "auto",
        null_space: Sequence[Any] = (),
    ) -> None:
        (residual,) = settled_forms(residual=(residual, 1))
        _require_roles(residual, state, unknown, bcs)
        self._state, self._unknown = state, unknown
        self.space = MeshSpace(unknown.function_space)
        self.space.require_usable()
        self._equilibrium = Equilibrium(residual, state, (bcs, null_space), solver)
        place = self._equilibrium.step.state
        observer = Observer(place, sensors)
        self._sensors, self._places = observer.sensors, observer.places
        self._by_state, self._by_unknown = (
            [one._along(function, state) for one in self._sensors] for function in (state, unknown)
        )
        coupling = slope(residual, unknown)
        if coupling.empty() and not any(self._by_unknown):
            raise InputError(
                "the residual does not depend on `unknown`, or only through a condition"
            )
        self._coupling = None if coupling.empty() else compile_form(coupling)
        self._pattern = self._coupling and Matrix(self._coupling)
        self._loads = _Loads(place, loads, amounts, [state, unknown])
        self._parameters = dict(self._equilibrium.residual.parameters)
        for more in [*(one.parameters for one in self._sensors), self._loads.parameters]:
            add_parameters(self._parameters, more)
        experiments = len(self._loads.amounts)
        self.shape = experiments * sum(one.shape[0] for one in self._sensors), self.space.size
        if self._equilibrium.is_linear and not any(self._by_state):
            self._readings_per_sensor = experiments
        self._last: _Solved | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._parameters

    def values_of(self, field: Any) -> Array:
        """The unknowns that stand for a `field`: a Function, a function of x, or values."""
        return field_values(self.space, field, "the field")

    def _solve(self, field: Any, values: Values) -> _Solved:
        x, values, self._last = self.values_of(field), whole_values(self.parameters, values), None
        with holding(self._unknown, x):
            self._last = _Solved(x, values, self._equilibrium.solve(self._loads(values), values))
        return self._last

    def _rows(self, sensors: Sequence[Sensors | None], width: int, values: Values) -> Any:
        """Their matrix, with zeros for those that are None."""
        blocks = [
            sparse.csr_array((like.shape[0], width)) if one is None else one._entries(**values)
            for one, like in zip(sensors, self._sensors, strict=True)
        ]
        return sparse.vstack(blocks, format="csr")

    def simulate(self, x: Any, /, **values: Any) -> Array:
        """The noise-free data for a field `x`, which is as for `values_of`.

        Parameters that `values` does not name are at their start.
        """
        solved, data = self._solve(x, values), []
        for u in solved.states.T:
            with holding(self._unknown, solved.x), holding(self._state, u):
                data += [one.apply(u[:, None], **solved.values) for one in self._sensors]
        return np.concatenate(data, axis=None)

    def solution(self, field: Any, /, **values: Any) -> Any:
        """As `simulate`, but u as a Function; with `loads`, a list of them."""
        states, place = self._solve(field, values).states, self._equilibrium.step.state
        functions = [place.function(u, "solution") for u in states.T]
        return functions if self._loads.given else functions[0]

    def jacobian(self, x: Any, /, **values: Any) -> ForwardModel:
        x, values, solved = self.values_of(x), whole_values(self.parameters, values), self._last
        same = (
            solved is not None
            and same_values(solved.values, values)
            and np.array_equal(solved.x, x)
        )
        if solved is None or self.space.comm.allreduce(int(not same)):
            solved = self._solve(x, values)
        with holding(self._unknown, x):
            return Sensitivity(self.space, [self._experiment(u, values) for u in solved.states.T])

    def _experiment(self, u: Array, values: Values) -> Experiment:
        step, comm = self._equilibrium.linearized(u, values), self.space.comm
        with holding(self._state, u):
            self._equilibrium.residual.set(values)
            coupling = self._coupling and Matrix(self._coupling, like=self._pattern)
            reading = sum(self._rows(x, len(u), values) for x in (self._sensors, self._by_state))
            direct = self._rows(self._by_unknown, self.space.rows, values)
        return Experiment(step, coupling, Rows(reading, comm), Rows(direct, comm))


def _require_roles(residual: Any, state: Any, unknown: Any, bcs: Sequence[Any]) -> None:
    for name, function in (("state", state), ("unknown", unknown)):
        if not isinstance(function, dolfinx.fem.Function):
            raise InputError(f"`{name}` must be a DOLFINx Function, not {type(function).__name__}")
        others = [f.x._cpp_object for f in residual.coefficients() if f is not function]
        if any(vector is function.x._cpp_object for vector in others):
            raise InputError(
                f"the residual has `{name}.sub(…)`, which UFL cannot differentiate; "
                f"use ufl.split({name})"
            )
        if any(getattr(condition, "g", None) is function._cpp_object for condition in bcs):
            raise InputError(
                f"`{name}` cannot be a Dirichlet value; impose it by a Robin term, "
                "penalty * (u - value) * v * ds"
            )
    if state is unknown or state not in residual.coefficients():
        raise InputError("the residual must hold `state`, and `unknown` must be another Function")
    if residual.arguments()[0].ufl_function_space() != state.function_space:
        raise InputError("the residual's test function must be on the space of `state`")


class _Loads:
    """The experiments' right-hand sides, which may hold parameters but not these `functions`."""

    def __init__(self, place: MeshSpace, loads: Any, amounts: Any, functions: list[Any]) -> None:
        self._rows, self.given = place.rows, loads is not None
        items = list(loads) if isinstance(loads, list | tuple) else [loads] * self.given
        if self.given and not any(isinstance(item, ufl.Form | Sensors) for item in items):
            items = [Points(place.dolfinx, loads)]
        self._parts = [Assembled(self._recipe(item, place, functions)) for item in items]
        self.parameters: dict[str, Parameter] = {}
        for part in self._parts:
            add_parameters(self.parameters, part.parameters)
        count = sum(item.shape[0] if isinstance(item, Sensors) else 1 for item in items)
        self.amounts = (
            np.eye(max(count, 1), count) if amounts is None else real_array(amounts, "amounts")
        )
        if self.amounts.ndim != 2 or self.amounts.shape[1] != count or not len(self.amounts):
            raise InputError(
                f"amounts must have shape (experiments, {count}) for these loads, "
                f"not {self.amounts.shape}"
            )

    @staticmethod
    def _recipe(item: Any, place: MeshSpace, functions: list[Any]) -> Any:
        recipe: Any = item
        if not isinstance(item, Sensors):
            recipe = FormRecipe(settled_forms(load=(item, 1))[0])
        if (item.space.dolfinx if recipe is item else recipe.form.spaces[0]) != place.dolfinx:
            raise InputError("a load is not on the space of `state`")
        if any(map(recipe.dependence.holds, functions)):
            raise InputError(
                "a load that holds `state` or `unknown` belongs in the residual; for several such, "
                "make a model of each, and a Stack of those"
            )
        return recipe

    def __call__(self, values: Values) -> Array:
        """A column for each experiment."""
        columns = [sparse.csc_array((self._rows, 0))]
        for part in self._parts:
            part.update(values)
            columns.append(
                part.value.columns.T if isinstance(part.value, Rows) else part.value.column
            )
        return sparse.hstack(columns, format="csr") @ self.amounts.T
