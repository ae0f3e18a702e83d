"""Forward models from UFL forms: an unknown source, or an unknown initial state."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.forms import constant, settled_forms
from pde_m3c.fem.models.steps import LinearStep
from pde_m3c.fem.sensors.readings import Points
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, real_vector, whole_number
from pde_m3c.linalg.memory import block_width, require_memory
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.forward import ForwardModel
from pde_m3c.model.parameter import Parameter

# The two-stage SDIRK method of second order. It is L-stable, so a rough initial state does not
# ring as it does under Crank–Nicolson, and both stages share one matrix.
_GAMMA = 1 - np.sqrt(0.5)
_REACH = (1 - _GAMMA) / _GAMMA
_CACHED_NODES, _CACHED_COLUMNS = 8000, 24


class _PDEModel(ForwardModel):
    """What the two kinds share: parameters, offsets, and gradients by the adjoint method."""

    space: MeshSpace
    _states_kept = 1
    _revised = True

    def __init__(self, step: LinearStep, sensors: Any, readings: int) -> None:
        self._step, self.space = step, step.source
        self._sensors = (
            sensors if isinstance(sensors, Points) else Points(step.state.dolfinx, sensors)
        )
        if self._sensors.space.dolfinx != step.state.dolfinx:
            raise InputError("the sensors are not on the space of the solution")
        self.shape = (readings * self._sensors.shape[0], self.space.size)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._step.parameters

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

    def prepare(self, /, **values: Any) -> None:
        if unknown := values.keys() - self.parameters.keys():
            raise InputError(
                f"{sorted(unknown)} is not among the parameters {list(self.parameters)}"
            )
        self._step.update({name: item.start for name, item in self.parameters.items()} | values)  # type: ignore[arg-type]

    def _prepare_gradient(self, /, **values: Any) -> None:
        self._step.differentiate()

    def apply(self, x: Array, /, **values: Any) -> Array:
        self.prepare(**values)
        return self._in_parts(lambda part: self._observe(part, loaded=False), x)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        self.prepare(**values)
        return self._in_parts(lambda part: self._pull_back(part, None, False, {}), y)

    def _in_parts(self, product: Callable[[Array], Array], block: Array) -> Array:
        """On a small mesh, a march on fewer columns at a time stays in the cache."""
        small = self._states_kept > 1 and self.space.size < _CACHED_NODES * self.space.comm.size
        if not small or block.shape[1] <= _CACHED_COLUMNS:
            return product(block)
        parts = np.array_split(block, -(-block.shape[1] // _CACHED_COLUMNS), axis=1)
        return np.hstack([*map(product, parts)])

    def _gradient(self, y: Array, x: Array, loaded: bool, width: int) -> dict[str, Array]:
        totals = {name: np.zeros((item.size, y.shape[1])) for name, item in self.parameters.items()}
        for first in range(0, y.shape[1], width):
            part = slice(first, first + width)
            self._pull_back(
                y[:, part], x[:, part], loaded, {k: v[:, part] for k, v in totals.items()}
            )
        return {name: sum_over(self.space.comm, total) for name, total in totals.items()}

    def gradient(self, y: Array, x: Array, /, **values: Any) -> dict[str, Array]:
        self.prepare(**values)
        return self._gradient(y, x, False, block_width(self._states_kept * self.space.size // 4))

    def offset(self, /, **values: Any) -> Array | None:
        if not self._step.has_load:
            return None
        self.prepare(**values)
        return self._observe(np.zeros((self.space.rows, 1)), loaded=True)[:, 0]

    def offset_gradient(self, y: Array, /, **values: Any) -> dict[str, Array]:
        self.prepare(**values)
        return self._gradient(y, np.zeros((self.space.rows, y.shape[1])), True, 1)

    def _column(self, field: Any) -> Array:
        x = real_vector(self.space.nodal_values(field, "the field"), "the field")
        if len(x) != self.space.rows:
            raise InputError(
                f"the field has shape {x.shape}, but the unknowns ({self.space.rows},)"
            )
        return x[:, None]

    def simulate(self, field: Any, /, **values: Any) -> Array:
        """The noise-free data for `field`: a Function, a function of x, or nodal values.

        Parameters that `values` does not name are at their start.
        """
        self.prepare(**values)
        return self._observe(self._column(field), loaded=True)[:, 0]

    def solution(self, field: Any, /, **values: Any) -> Any:
        """As `simulate`, but the PDE's solution as a Function; in time, at the last time."""
        self.prepare(**values)
        return self._step.state.function(self._last_state(self._column(field)), "solution")


class SteadyModel(_PDEModel):
    """Point values of u, where operator(u, v) = source(x, v) + load(v) for all v.

    Args:
        operator: A bilinear form on the space of u.
        source: A bilinear form, such as `x * v * dx`. Its trial space is that of the unknown x.
        sensors: Positions, shape (m, dimension), or `Points` or `Rays` on the space of u.
        bcs: DOLFINx Dirichlet conditions. Their values need not be zero, and are read once.
        load: A linear form for a known source or boundary flux.
        solver: "direct", "iterative" or "auto". The KSP's options prefix is `m3c_steady_`.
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
    ) -> None:
        operator, source, load = settled_forms(
            operator=(operator, 2), source=(source, 2), load=(load, 1)
        )
        step = LinearStep(operator, source, load, bcs, solver, "m3c_steady_")
        super().__init__(step, sensors, readings=1)

    def _observe(self, x: Array, loaded: bool) -> Array:
        return self._sensors.apply(self._step.solve(x, loaded))

    def _last_state(self, x: Array) -> Array:
        return self._step.solve(x, loaded=True)

    def _pull_back(
        self, y: Array, x: Array | None, loaded: bool, totals: dict[str, Array]
    ) -> Array:
        pulled, multiplier = self._step.solve_adjoint(self._sensors.adjoint(y))
        if x is not None:
            self._step.add_gradients(totals, multiplier, x, self._step.solve(x, loaded), loaded)
        return pulled


class TransientModel(_PDEModel):
    """Point values of u, where mass(∂u/∂t, v) + operator(u, v) = load(v), and u(0) is unknown.

    The data are all sensors at the first time, then all at the second, and so on.

    Args:
        mass, operator: Bilinear forms on the space of u, constant in time.
        sensors, bcs, load: As for `SteadyModel`.
        times: When the sensors are read. Between steps the readings are interpolated linearly.
        steps: The number of equal steps up to the last time. Each takes two solves.
        solver: "direct", "iterative" or "auto". The KSP's options prefix is `m3c_transient_`.
    """

    def __init__(
        self,
        mass: Any,
        operator: Any,
        sensors: Any,
        *,
        times: Any,
        steps: int = 20,
        bcs: Sequence[Any] = (),
        load: Any = None,
        solver: str = "auto",
    ) -> None:
        times, self._steps = observation_times(times), whole_number(steps, "steps")
        require_memory(16.0 * len(times) * steps, f"{steps:,} time steps")
        mass, operator, load = settled_forms(mass=(mass, 2), operator=(operator, 2), load=(load, 1))
        if mass.arguments() != operator.arguments():
            raise InputError("`mass` and `operator` must be on one space")
        # A Constant, so that another step length needs no new compilation.
        stage = constant(
            mass.arguments()[0].ufl_function_space().mesh, "", _GAMMA * times.max() / steps
        )
        left, load = mass + stage * operator, None if load is None else stage * load
        step = LinearStep(left, mass, load, bcs, solver, "m3c_transient_")
        super().__init__(step, sensors, readings=len(times))
        self._states_kept, self._readings_per_sensor = 2 * steps, len(times)
        # The share of the state after each step in each reading.
        levels = times[:, None] / times.max() * steps
        self._shares = np.clip(1 - np.abs(levels - np.arange(steps + 1)), 0, 1)

    def _march(self, x: Array, loaded: bool) -> Iterator[tuple[Array, Array]]:
        """The state at each level from 0 on, with the first stage of the step that led to it."""
        state = stage = x
        yield stage, state
        for _ in range(self._steps):
            stage = self._step.solve(state, loaded)
            state = self._step.solve(_beyond(state, stage), loaded)
            yield stage, state

    def _observe(self, x: Array, loaded: bool) -> Array:
        data = np.zeros((len(self._shares), self._sensors.shape[0], x.shape[1]))
        for shares, (_, state) in zip(self._shares.T, self._march(x, loaded), strict=True):
            if shares.any():
                data += shares[:, None, None] * self._sensors.apply(state)
        return data.reshape(-1, x.shape[1])

    def _last_state(self, x: Array) -> Array:
        return deque(self._march(x, loaded=True), maxlen=1)[0][1]

    def _step_back(self, pulled: Array) -> tuple[Array, Array, Array]:
        """The transpose of one step, and the adjoint states of its two stages."""
        mixed, second = self._step.solve_adjoint(pulled)
        direct, first = self._step.solve_adjoint(_REACH * mixed)
        mixed *= 1 - _REACH
        return np.add(direct, mixed, out=direct), first, second

    def _sensor_rows(self, sensors: slice, /, **values: Any) -> Array:
        """All steps are the same, so a sensor's march back passes its rows for every time."""
        self.prepare(**values)
        count = sensors.stop - sensors.start
        pulled = self._sensors.adjoint(np.eye(self._sensors.shape[0], count, -sensors.start))
        rows = np.zeros((self._readings_per_sensor, *pulled.shape))
        for level, shares in enumerate(self._shares.T):
            pulled = self._step_back(pulled)[0] if level else pulled
            for reading in np.flatnonzero(shares):
                rows[reading] += shares[reading] * pulled
        return rows.transpose(1, 2, 0).reshape(len(pulled), count * self._readings_per_sensor)

    def _pull_back(
        self, y: Array, x: Array | None, loaded: bool, totals: dict[str, Array]
    ) -> Array:
        readings = y.reshape(len(self._shares), -1, y.shape[1])
        path = [] if x is None else list(self._march(x, loaded))
        pulled = np.zeros((self.space.rows, y.shape[1]))
        for level in range(self._steps, -1, -1):
            if (shares := self._shares[:, level]).any():
                pulled += self._sensors.adjoint(np.tensordot(shares, readings, axes=1))
            if level == 0:
                break
            pulled, first, second = self._step_back(pulled)
            if path:
                (stage, after), before = path[level], path[level - 1][1]
                self._step.add_gradients(totals, first, before, stage, loaded)
                self._step.add_gradients(totals, second, _beyond(before, stage), after, loaded)
        return pulled


def _beyond(state: Array, stage: Array) -> Array:
    """What the second stage starts from."""
    result = stage - state
    result *= _REACH
    return np.add(result, state, out=result)


def observation_times(times: Any) -> Array:
    """One time or several, none negative and the last above zero."""
    times = real_vector(times, "the times")
    if times.min() < 0 or times.max() <= 0:
        raise InputError(f"the times must not be negative, and not all zero: {times.tolist()}")
    return times
