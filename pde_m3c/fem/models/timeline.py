"""The step of a model whose forms change with time, at each time that a scheme needs."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.fem.models.steps import LinearStep
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.model.parameter import Values

_MEMORY_SHARE = 1 / 4
# MUMPS takes a communicator for each factor, and MPI has a few thousand.
_MOST_FACTORS = 400


def time_setter(time: Any) -> Callable[[float], object] | None:
    """From a Constant that stands for t, or from a function that is called with each t."""
    if isinstance(time, dolfinx.fem.Constant) and not time.ufl_shape:
        return lambda now: setattr(time, "value", now)
    if time is not None and (not callable(time) or hasattr(time, "ufl_shape")):
        raise InputError("`time` must be the Constant that stands for t, or a function of t")
    return time


class Timeline:
    """Steps like the `first`, which is that of time zero. As many as fit are kept.

    Args:
        set_time: Brings the user's Constants, Functions and Dirichlet values to a time. Without it
            all steps are the first.
    """

    def __init__(self, first: LinearStep, set_time: Callable[[float], object] | None) -> None:
        self.first, self.set_time = first, set_time
        self._room = first.state.comm.allreduce(_MEMORY_SHARE * memory_per_rank(), MPI.MIN)
        self._kept: dict[float, LinearStep] = {}
        self._differentiated: set[float] = set()
        self._spare: LinearStep | None = None
        self._values: Values = {}
        self._bytes, self._factors = 0.0, 0

    def update(self, values: Values) -> None:
        """Bring it to these parameters. It leaves the time at zero."""
        if self.set_time is None:
            self.first.update(values)
            return
        self.set_time(0.0)
        before, self.first.boundary = self.first.boundary, self.first.constraints.values()
        moved = self.first.state.comm.allreduce(
            not np.array_equal(before, self.first.boundary), MPI.LOR
        )
        self._values, changed = values, True
        try:
            changed = self.first.update(values) or moved
        finally:
            if changed:
                self._forget()

    def _forget(self) -> None:
        for step in filter(None, [*self._kept.values(), self._spare]):
            step.destroy()
        self._kept, self._differentiated, self._spare = {}, set(), None
        self._bytes, self._factors = 0.0, 0

    def at(self, time: float, ends: tuple[float, ...], *, derivatives: bool = False) -> LinearStep:
        """The step at a `time`, with the mean of the Dirichlet values at the `ends`."""
        if self.set_time is None:
            return self.first
        if (step := self._kept.get(time)) is None:
            step = self._make(time, ends)
        if derivatives and not (time in self._differentiated and time in self._kept):
            self.set_time(time)
            step.differentiate()
            self._differentiated.add(time)
        return step

    def _make(self, time: float, ends: tuple[float, ...]) -> LinearStep:
        assert self.set_time is not None
        if self._spare is not None:
            self._spare.destroy()
        boundaries, self._spare = [], None
        for end in ends:
            self.set_time(end)
            boundaries.append(self.first.constraints.values())
        self.set_time(time)
        step = next(reversed(self._kept.values()), self.first).moved(self._values)
        step.boundary = np.mean(boundaries, axis=0)
        if self._bytes + step.own_bytes > self._room or self._factors >= _MOST_FACTORS:
            self._spare = step
        else:
            self._kept[time] = step
            self._bytes, self._factors = (
                self._bytes + step.own_bytes,
                self._factors + step.has_factor,
            )
        return step
