"""The sensors of a PDE model, and when each is read."""

from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.assembled import Assembled
from pde_m3c.fem.assembly.forms import add_parameters
from pde_m3c.fem.sensors.base import Sensors
from pde_m3c.fem.sensors.readings import Points
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, Indices, column_dots, real_vector
from pde_m3c.linalg.memory import require_memory
from pde_m3c.model.parameter import Parameter, Values


class Observer:
    """Positions, `Sensors`, or a list of `Sensors`, on a `state`.

    Attributes:
        sensors, places: All of them as `Sensors`, and where they are.
        count: Its readings of one state.
        groups: The readings of each entry of that list, or else of each position or sensor.
    """

    def __init__(self, state: MeshSpace, sensors: Any) -> None:
        listed = isinstance(sensors, list | tuple) and any(isinstance(x, Sensors) for x in sensors)
        given = sensors if listed else [sensors]
        every = [x if isinstance(x, Sensors) else Points(state.dolfinx, x) for x in given]
        if any(one.space.dolfinx != state.dolfinx for one in every):
            raise InputError("the sensors are not on the space of the solution")
        self.sensors, self.places = every, [places for one in every for places in one._places]
        self._parts, counts = [*map(Assembled, every)], [one.shape[0] for one in every]
        self._ends, self.count = np.cumsum(counts)[:-1], sum(counts)
        each = 1 if listed else every[0].components
        self.groups = counts if listed else [each] * (self.count // each)
        self.parameters: dict[str, Parameter] = {}
        for one in every:
            add_parameters(self.parameters, one.parameters)

    def update(self, values: Values) -> bool:
        """Bring it to these parameters, and say whether that has changed it."""
        changed = [part.update(values) for part in self._parts]
        return any(changed)

    def differentiate(self) -> None:
        """Assemble the derivatives in all parameters, where they are not known yet."""
        for part in self._parts:
            for name in part.parameters:
                part.derivatives(name)

    def read(self, state: Array) -> Array:
        """The readings of a block."""
        return np.vstack([part.value.times(state) for part in self._parts])

    def pull(self, y: Array) -> Array:
        """The transpose of that."""
        pairs = zip(self._parts, np.split(y, self._ends), strict=True)
        first, *others = (part.value.times(own, transpose=True) for part, own in pairs)
        return sum(others, first)

    def add_gradients(self, totals: dict[str, Array], y: Array, state: Array) -> None:
        """Add this rank's part of yᵀ (∂readings/∂θ) to each parameter's total."""
        for part, own in zip(self._parts, np.split(y, self._ends), strict=True):
            for name in part.parameters:
                for entry, rows in enumerate(part.derivatives(name)):
                    totals[name][entry] += column_dots(rows.times(own, transpose=True), state)


def time_lists(times: Any) -> list[Array] | Array:
    """One list of times, or a list of such; none negative and the last above zero."""
    nested = isinstance(times, list | tuple) and len(times) > 1 and any(map(np.ndim, times))
    if nested and all(np.shape(some) == (1,) for some in times):
        nested = False  # A column.
    lists = [real_vector(some, "the times") for some in (times if nested else [times])]
    every = np.concatenate(lists)
    if every.min() < 0 or every.max() <= 0:
        raise InputError(f"the times must not be negative, and not all zero: {every.tolist()}")
    return lists if nested else lists[0]


def last_time(times: Any) -> float:
    """Of all that `times` has."""
    return float(max(map(np.max, time_lists(times))))


class Timetable:
    """Which readings of the state after each of the `steps` go into which data.

    Attributes:
        size: The number of data.
        common: The number of times, if all sensors have the same, and else one.
    """

    def __init__(self, observer: Observer, times: Any, steps: int) -> None:
        lists, groups = time_lists(times), observer.groups
        self.common = 1 if isinstance(lists, list) else len(lists)
        if not isinstance(lists, list):
            lists, groups = [lists], [observer.count]
        if len(lists) != len(groups):
            raise InputError(f"there are {len(lists)} lists of times for {len(groups)} sensors")
        self.size = sum(len(some) * count for some, count in zip(lists, groups, strict=True))
        require_memory(
            100.0 * self.size + 1000.0 * steps, f"{steps:,} time steps for {self.size:,} data"
        )
        firsts = np.cumsum([0, *groups])
        pairs = [
            np.broadcast_arrays(some[:, None], first + np.arange(count))
            for some, first, count in zip(lists, firsts, groups, strict=False)
        ]
        when, sensor = (np.concatenate(x, axis=None) for x in zip(*pairs, strict=True))
        levels = when / when.max() * steps
        below = np.minimum(levels.astype(int), steps - 1)
        shares = np.r_[below + 1 - levels, levels - below]
        places = np.r_[below, below + 1], np.tile(np.arange(self.size), 2)
        table = sparse.csr_array((shares, places), shape=(steps + 1, self.size))
        table.eliminate_zeros()
        self._levels: dict[int, tuple[Indices, Any]] = {}
        for level in np.flatnonzero(np.diff(table.indptr)).tolist():
            part = slice(*table.indptr[level : level + 2])
            rows = table.indices[part]
            arrays = table.data[part], sensor[rows], np.arange(len(rows) + 1)
            self._levels[level] = rows, sparse.csr_array(arrays, shape=(len(rows), observer.count))

    def at(self, level: int) -> tuple[Indices, Any] | None:
        """The data that this level enters, and the matrix from its readings to them."""
        return self._levels.get(level)
