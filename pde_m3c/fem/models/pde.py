"""Forward models from UFL forms: what they share, and the steady one."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.forms import add_parameters, settled_forms
from pde_m3c.fem.models.observing import Observer
from pde_m3c.fem.models.steps import LinearStep
from pde_m3c.fem.sensors.base import Sensors
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.linalg.memory import block_width
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.forward import ForwardModel, PlacedMatrix
from pde_m3c.model.parameter import Parameter, Values, with_starts
from pde_m3c.model.space import Space


class PDEModel(ForwardModel):
    """Parameters, offsets, and gradients by the adjoint method.

    Its unknowns are on `space`, and enter by the last input of the `step`.
    """

    space: Space
    _revised = True

    def __init__(self, step: LinearStep, sensors: Any) -> None:
        self._step, self._observer = step, Observer(step.state, sensors)
        self._parameters, self._has_load = dict(step.parameters), step.has_load
        add_parameters(self._parameters, self._observer.parameters)
        self._width, self._places = block_width(step.state.size), self._observer.places

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._parameters

    @abstractmethod
    def _observe(self, x: Array, loaded: bool) -> Array:
        """The data for `x`, with or without the load and the boundary values."""

    @abstractmethod
    def _pull_back(
        self, y: Array, x: Array | None, loaded: bool, totals: dict[str, Array]
    ) -> Array:
        """Aᵀ y. With `x`, the gradients of yᵀ data(x) are added to `totals` on the way."""

    @abstractmethod
    def _last_state(self, x: Array) -> Array:
        """The solution, at the last time if there is time."""

    def _update(self, values: Values) -> None:
        self._step.update(values)

    def prepare(self, /, **values: Any) -> None:
        whole = whole_values(self.parameters, values)
        self._update(whole)
        self._observer.update(whole)

    def _prepare_gradient(self, /, **values: Any) -> None:
        self._step.differentiate()
        self._observer.differentiate()

    def _parts(self, columns: int) -> list[slice]:
        edges = np.linspace(0, columns, -(-columns // self._width) + 1).astype(int)
        return [slice(*edges[k : k + 2]) for k in range(len(edges) - 1)]

    def apply(self, x: Array, /, **values: Any) -> Array:
        self.prepare(**values)
        return np.hstack([self._observe(x[:, part], False) for part in self._parts(x.shape[1])])

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        self.prepare(**values)
        parts = [self._pull_back(y[:, part], None, False, {}) for part in self._parts(y.shape[1])]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _gradient(self, y: Array, x: Array, loaded: bool) -> dict[str, Array]:
        self._prepare_gradient()
        totals = {name: np.zeros((item.size, y.shape[1])) for name, item in self.parameters.items()}
        for part in self._gradient_parts(y.shape[1]):
            self._pull_back(
                y[:, part], x[:, part], loaded, {k: v[:, part] for k, v in totals.items()}
            )
        return {name: sum_over(self.space.comm, total) for name, total in totals.items()}

    def _gradient_parts(self, columns: int) -> list[slice]:
        return self._parts(columns)

    def gradient(self, y: Array, x: Array, /, **values: Any) -> dict[str, Array]:
        self.prepare(**values)
        return self._gradient(y, x, False)

    def offset(self, /, **values: Any) -> Array | None:
        if not self._has_load:
            return None
        self.prepare(**values)
        return self._observe(np.zeros((len(self.space.numbers), 1)), loaded=True)[:, 0]

    def offset_gradient(self, y: Array, /, **values: Any) -> dict[str, Array]:
        self.prepare(**values)
        return self._gradient(y, np.zeros((len(self.space.numbers), y.shape[1])), True)

    def values_of(self, field: Any) -> Array:
        """The unknowns that stand for a `field`: a Function, a function of x, or values.

        For a source in time it is a function of x and t, or at given places of t alone.
        """
        return field_values(self.space, field, "the field")

    def simulate(self, field: Any, /, **values: Any) -> Array:
        """The noise-free data for `field`, which is as for `values_of`.

        Parameters that `values` does not name are at their start.
        """
        self.prepare(**values)
        return self._observe(self.values_of(field)[:, None], loaded=True)[:, 0]

    def solution(self, field: Any, /, **values: Any) -> Any:
        """As `simulate`, but the PDE's solution as a Function; in time, at the last time."""
        self.prepare(**values)
        last = self._last_state(self.values_of(field)[:, None])
        return self._step.state.function(last, "solution")

    def total(self, /, **values: Any) -> ForwardModel:
        """For `predict`: the integral of the source or of the initial state, for each component.

        It is what its form gives with the test function one, and in time the integral of that.
        """
        self.prepare(**values)
        state = self._step.state
        if not state.is_nodal:
            raise InputError("`total` needs a state in a Lagrange space; use fem.Integrals instead")
        ones = np.tile(np.eye(state.components), (state.rows // state.components, 1))
        return PlacedMatrix(self.space, self._totals(ones).T)

    def _totals(self, tests: Array) -> Array:
        return self._step.pull(tests)[-1]


def whole_values(parameters: dict[str, Parameter], values: Values) -> Any:
    """`with_starts`, refusing a name that is none of the `parameters`."""
    if unknown := values.keys() - parameters.keys():
        raise InputError(f"{sorted(unknown)} is not among the parameters {list(parameters)}")
    return with_starts(parameters, values)


def field_values(space: Any, field: Any, name: str) -> Array:
    """This rank's rows of a `field` on a `space`."""
    if space.times is not None and callable(field):
        on_mesh = isinstance(space.places, MeshSpace)
        if isinstance(field, dolfinx.fem.Function):
            return np.tile(field_values(space.places, field, name), len(space.times))
        frames = [(lambda x, t=t: field(x, t)) if on_mesh else field(t) for t in space.times]
        return np.concatenate([field_values(space.places, frame, name) for frame in frames])
    on_mesh = isinstance(getattr(space, "places", space), MeshSpace)
    x = space.nodal_values(field, name) if isinstance(space, MeshSpace) else field
    x = real_array(x, name)
    by_time = space.times is not None and x.shape[:1] == space.times.shape
    if np.squeeze(x).ndim > 1 and not by_time:
        raise InputError(f"{name} must be a vector, but has shape {x.shape}")
    x = x.ravel()
    # Amounts at given places are known whole on every rank.
    x = x[space.numbers] if not on_mesh and len(x) == space.size else x
    if len(x) != len(space.numbers):
        raise InputError(f"{name} has shape {x.shape}, but the unknowns {space.numbers.shape}")
    return x


def settled_with_source(source: Any, **forms: tuple[Any, int]) -> list[Any]:
    """`settled_forms`, with a `source` last. That may be `Sensors`, or None."""
    if source is None or isinstance(source, Sensors):
        return [*settled_forms(**forms), source]
    return settled_forms(**forms, source=(source, 2))


class SteadyModel(PDEModel):
    """Readings of u, where operator(u, v) = source(x, v) + load(v) for all v.

    Args:
        operator: A bilinear form on the space of u, which may be any real one.
        source: A bilinear form, such as `x * v * dx`. Its trial space is that of the unknown x, and
            may be on a part of the mesh. Or `Points` or `Integrals`, for one amount at each.
        sensors: Positions, shape (m, dimension); or `Points`, `Rays` or `Integrals` on the space
            of u, or a list of those.
        bcs: DOLFINx Dirichlet conditions. Their values need not be zero, and are read once.
        load: A linear form for a known source or boundary flux.
        solver: "direct", "iterative" or "auto". The KSP's options prefix is `m3c_steady_`.
        null_space: What the operator cannot see: Functions, functions of x, or a part of the space
            such as `space.sub(1)` for a constant pressure. u is orthogonal to them.
    """

    def __init__(
        self,
        operator: Any,
        source: Any,
        sensors: Any,
        *,
        bcs: Sequence[Any] = (),
        load: Any = None,
        solver: str = "auto",
        null_space: Sequence[Any] = (),
    ) -> None:
        if source is None:
            raise InputError("`source` must be a UFL bilinear form in a trial and a test function")
        operator, load, source = settled_with_source(source, operator=(operator, 2), load=(load, 1))
        step = LinearStep(operator, [source], load, (bcs, null_space), solver, "m3c_steady_")
        super().__init__(step, sensors)
        self.space = step.inputs[-1]
        self.space.require_usable()
        self.shape = (self._observer.count, self.space.size)

    def _observe(self, x: Array, loaded: bool) -> Array:
        return self._observer.read(self._step.solve([x], loaded))

    def _last_state(self, x: Array) -> Array:
        return self._step.solve([x], loaded=True)

    def _pull_back(
        self, y: Array, x: Array | None, loaded: bool, totals: dict[str, Array]
    ) -> Array:
        (pulled,), multiplier = self._step.solve_adjoint(self._observer.pull(y))
        if x is not None:
            state = self._step.solve([x], loaded)
            self._step.add_gradients(totals, multiplier, [x], state, loaded)
            self._observer.add_gradients(totals, y, state)
        return pulled
