"""Forward models in time: the unknown is the initial state, or a source with its history."""

from collections import deque
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.forms import constant
from pde_m3c.fem.models.marching import GAMMA, MIDPOINT, SDIRK, Carried, March, Stage
from pde_m3c.fem.models.observing import Timetable, last_time
from pde_m3c.fem.models.pde import PDEModel, field_values, settled_with_source
from pde_m3c.fem.models.steps import LinearStep
from pde_m3c.fem.models.timeline import Timeline, time_setter
from pde_m3c.linalg.arrays import Array, positive_number, slices, unit_columns, whole_number
from pde_m3c.model.parameter import Values, with_starts
from pde_m3c.model.space import History

_CACHED_NODES, _CACHED_COLUMNS = 8000, 24
# A gradient takes at least so many columns along, and then recomputes states if it has to.
_FEWEST_COLUMNS = 8
_MEMORY = 2**28


class _InTime(PDEModel):
    """What does not depend on the scheme. `factor` is that on the source in each stage."""

    # Whether the initial state's values on the Dirichlet nodes give way to the conditions.
    _starts_constrained = False

    def __init__(
        self,
        step: LinearStep,
        scheme: tuple[Sequence[Stage], float | None],
        sensors: Any,
        *,
        times: Any,
        steps: int,
        source_times: Any,
        initial: Any,
        time: Any,
        memory: float,
    ) -> None:
        super().__init__(step, sensors)
        (stages, factor), end, state = scheme, last_time(times), step.state
        self._timeline, self._table = (
            Timeline(step, time_setter(time)),
            Timetable(self._observer, times, steps),
        )
        self._memory, self._history = positive_number(memory, "memory"), None
        self.space = state if factor is None else step.inputs[-1]
        self.space.require_usable()
        if factor is not None:
            given = np.linspace(0, end, steps + 1) if source_times is None else source_times
            self._history = History(self.space, given, "source_times")
            self.space = self._history if len(self._history.times) > 1 else self.space
        elif source_times is not None or initial is not None:
            raise InputError("`source_times` and a known `initial` state need an unknown `source`")
        source = (self._history.times, factor) if self._history and factor else None
        self._march = March(self._timeline, stages, steps, end / steps, source)
        self._initial = 0.0 if initial is None else self._known(initial)
        self._has_load |= initial is not None or time is not None
        self.shape = (self._table.size, self.space.size)
        if factor is None and time is None:
            self._readings_per_sensor = self._table.common
        if state.size < _CACHED_NODES * state.comm.size:
            self._width = _CACHED_COLUMNS  # On a small mesh, a march on so few stays in the cache.
        self._require_fixed_sensors(end)

    def _known(self, initial: Any) -> Array:
        state = self._step.state
        initial = np.full(state.rows, initial) if np.isscalar(initial) else initial
        return field_values(state, initial, "the initial state")[:, None]

    def _require_fixed_sensors(self, end: float) -> None:
        if (set_time := self._timeline.set_time) is None:
            return
        starts = with_starts(self.parameters, {})
        for share in (0.0, 0.618, 1.0):
            set_time(share * end)
            if self._observer.update(starts) and share:
                raise InputError(
                    "sensors whose expression or form changes with time are not supported"
                )

    def _update(self, values: Values) -> None:
        self._timeline.update(values)

    def _start(self, x: Array, loaded: bool) -> tuple[Carried, Array | None]:
        """What is carried at time zero, and the source by frame."""
        step, source = self._step, None
        if self._history is not None:
            source, x = self._history.frames(x), np.zeros((step.state.rows, x.shape[1]))
            x += loaded * self._initial
        if self._starts_constrained:
            x, fixed = x.copy(), step.constraints.fixed
            x[fixed] = loaded * step.boundary[fixed]
        return [x, *(np.zeros_like(x) for _ in range(1, self._march.width))], source

    def _observe(self, x: Array, loaded: bool) -> Array:
        data, march = np.zeros((self._table.size, x.shape[1])), self._march
        carried, source = self._start(x, loaded)
        for level in range(march.count + 1):
            if level:
                carried = march.step(level - 1, carried, source, loaded)[0]
            if (entry := self._table.at(level)) is not None:
                data[entry[0]] += entry[1] @ self._observer.read(carried[0])
        return data

    def _last_state(self, x: Array) -> Array:
        path = self._march.path(*self._start(x, True), True, range(self._march.count))
        return deque(path, maxlen=1)[0][0][0]

    def _at_start(self, pulled: Carried) -> Array:
        if not self._starts_constrained:
            return pulled[0]
        first = pulled[0].copy()
        first[self._step.constraints.fixed] = 0
        return first

    def _sensor_rows(self, sensors: slice, /, **values: Any) -> Array:
        """All steps are the same, so a sensor's march back passes its rows for every time."""
        self.prepare(**values)
        count, every = sensors.stop - sensors.start, self._observer.count
        first = self._observer.pull(unit_columns(every, sensors))
        pulled = [first, *(np.zeros_like(first) for _ in range(1, self._march.width))]
        rows = np.zeros((self._readings_per_sensor, *first.shape))
        for level in range(self._march.count + 1):
            pulled = self._march.step_back(0, pulled, None) if level else pulled
            if (entry := self._table.at(level)) is not None:
                for datum, share in zip(entry[0][::every], entry[1].data[::every], strict=True):
                    rows[datum // every] += share * self._at_start(pulled)
        return rows.transpose(1, 2, 0).reshape(len(first), count * self._readings_per_sensor)

    def _room(self, columns: int) -> int:
        """For how many steps the states of that many columns fit."""
        state = self._step.state
        each = 8 * self._march.blocks_per_step * columns * state.size / state.comm.size
        return int(self._memory / each)

    def _gradient_parts(self, columns: int) -> list[slice]:
        width = np.clip(self._room(1) // self._march.count, _FEWEST_COLUMNS, 64)
        width = min(int(width), max(self._room(1) // 4, 1))
        return slices(columns, width)

    def _pull_back(
        self, y: Array, x: Array | None, loaded: bool, totals: dict[str, Array]
    ) -> Array:
        march, columns, history = self._march, y.shape[1], self._history
        pulled = [np.zeros((self._step.state.rows, columns)) for _ in range(march.width)]
        found = np.zeros((len(self.space.numbers) * (history is not None), columns))
        source = None if history is None else history.frames(found)
        path: Any = repeat((None, None))
        if x is not None:
            start = self._start(x, loaded)
            path = march.path_backward(*start, loaded, range(march.count), self._room(columns))
        for level in range(march.count, -1, -1):
            carried, record = next(path) if level or x is None else (start[0], None)
            if (entry := self._table.at(level)) is not None:
                readings = entry[1].T @ y[entry[0]]
                pulled[0] = pulled[0] + self._observer.pull(readings)
                if carried is not None:
                    self._observer.add_gradients(totals, readings, carried[0])
            if level:
                pulled = march.step_back(
                    level - 1, pulled, source, record and (totals, record, loaded)
                )
        return self._at_start(pulled) if history is None else found

    def _totals(self, tests: Array) -> Array:
        if self._history is None:
            return self._step.pull(tests)[0]
        march, found = self._march, np.zeros((len(self.space.numbers), tests.shape[1]))
        for time, ends, weight in march.quadrature():
            frames, weights = march.frames(time)
            image = self._timeline.at(time, ends).pull(tests)[-1]
            self._history.frames(found)[frames] += weight * weights[:, None, None] * image
        return found


class TransientModel(_InTime):
    """Readings of u, where mass(∂u/∂t, v) + operator(u, v) = source(x, v) + load(v).

    The unknown is u(0) or, if there is a `source`, x. The data are all sensors at the first time,
    then all at the second, and so on.

    Args:
        mass, operator: Bilinear forms on the space of u.
        sensors, bcs, load, source, null_space: As for `SteadyModel`.
        times: When the sensors are read. Between steps the readings are interpolated linearly.
            Or a list of such lists, one for each position, or for each entry of a list of sensors.
            The data are then those of the first, as above, followed by those of the second.
        steps: The number of equal steps up to the last time. Each takes two solves.
        solver: "direct", "iterative" or "auto". The KSP's options prefix is `m3c_transient_`.
        source_times: When x is unknown: by default at every step. It is linear between them, and
            zero outside. With a single one it is constant in time.
        initial: With a `source`, the known u(0): a number, a Function or a function of x.
        time: For forms or Dirichlet values that vary: the Constant that stands for t in them, or
            a function that is called with t and sets any Constants and Functions.
        memory: The bytes on a rank for the states that a gradient needs. Others are recomputed.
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
        source: Any = None,
        source_times: Any = None,
        initial: Any = None,
        time: Any = None,
        null_space: Sequence[Any] = (),
        memory: float = _MEMORY,
    ) -> None:
        factor = GAMMA * last_time(times) / whole_number(steps, "steps")
        mass, operator, load, source = settled_with_source(
            source, mass=(mass, 2), operator=(operator, 2), load=(load, 1)
        )
        stage = _factor_beside(factor, mass, operator)
        left, load = mass + stage * operator, None if load is None else stage * load
        rights = [mass] if source is None else [mass, source]
        super().__init__(
            LinearStep(left, rights, load, (bcs, null_space), solver, "m3c_transient_"),
            (SDIRK, None if source is None else factor),
            sensors,
            times=times,
            steps=steps,
            source_times=source_times,
            initial=initial,
            time=time,
            memory=memory,
        )


class WaveModel(_InTime):
    """Readings of u, where mass(∂²u/∂t², v) + damping(∂u/∂t, v) + operator(u, v) = source + load.

    It starts at rest. The scheme is of second order and keeps the energy, at one solve for each
    step. The arguments are those of `TransientModel`, and so is the KSP's options prefix.

    Args:
        damping: A bilinear form, such as `speed * u * v * ds` for a boundary that absorbs.
    """

    _starts_constrained = True

    def __init__(
        self,
        mass: Any,
        operator: Any,
        sensors: Any,
        *,
        times: Any,
        steps: int,
        damping: Any = None,
        bcs: Sequence[Any] = (),
        load: Any = None,
        solver: str = "auto",
        source: Any = None,
        source_times: Any = None,
        initial: Any = None,
        time: Any = None,
        memory: float = _MEMORY,
    ) -> None:
        length = last_time(times) / whole_number(steps, "steps") / 2
        forms = {"mass": (mass, 2), "operator": (operator, 2), "load": (load, 1)}
        forms |= {} if damping is None else {"damping": (damping, 2)}
        mass, operator, load, *damping, source = settled_with_source(source, **forms)
        half = _factor_beside(length, mass, operator, *damping)
        rights = [mass, *(half * form for form in damping)]
        left, load = sum(rights, half**2 * operator), None if load is None else half**2 * load
        rights += [] if source is None else [source]
        super().__init__(
            LinearStep(left, rights, load, (bcs, ()), solver, "m3c_transient_"),
            (MIDPOINT, None if source is None else length**2),
            sensors,
            times=times,
            steps=steps,
            source_times=source_times,
            initial=initial,
            time=time,
            memory=memory,
        )


def _factor_beside(factor: float, mass: Any, *others: Any) -> Any:
    """As a Constant, so that another step length needs no new compilation."""
    if any(form.arguments() != mass.arguments() for form in others):
        raise InputError("`mass` and `operator` must be on one space")
    return constant(mass.arguments()[0].ufl_function_space().mesh, "", factor)
