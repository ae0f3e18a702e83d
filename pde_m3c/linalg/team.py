"""The split of work over ranks: a group shares a mesh, and the groups share the columns."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from math import gcd
from typing import Any

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array, whole_number
from pde_m3c.linalg.launch import start_mpi, world
from pde_m3c.linalg.stages import each

# A mesh that fits on one rank gains little from more than these.
MOST_COMPANIONS = 4
_in_step = ContextVar("in_step", default=False)


@cache
def mesh_comm(ranks_per_mesh: int = 1) -> Any:
    """The communicator to build a mesh on, so that `ranks_per_mesh` ranks share each copy."""
    mpi = start_mpi()
    size = mpi.COMM_WORLD.size
    if size % whole_number(ranks_per_mesh, "ranks per mesh"):
        raise InputError(f"{ranks_per_mesh} ranks per mesh does not divide the {size} rank(s)")
    if ranks_per_mesh == 1:
        return mpi.COMM_SELF
    return mpi.COMM_WORLD.Split(mpi.COMM_WORLD.rank // ranks_per_mesh)


def ranks_in_all() -> int:
    """How many ranks were launched."""
    return 1 if world() is None else world().size


@contextmanager
def in_step(holds: bool = True) -> Iterator[None]:
    """Says that all ranks make the same calls inside it, so that they may share their work."""
    token = _in_step.set(holds)
    try:
        yield
    finally:
        _in_step.reset(token)


def companions() -> Any:
    """A few neighbouring ranks that are known to be `in_step` with this one, or None."""
    size = gcd(ranks_in_all(), MOST_COMPANIONS)
    return mesh_comm(size) if _in_step.get() and size > 1 else None


def is_root() -> bool:
    """Whether this is the rank that prints and writes."""
    return world() is None or world().rank == 0


def from_root[T](value: T) -> T:
    """The root's `value`, on every rank."""
    return value if world() is None else world().bcast(value)


def on_all_ranks(condition: bool) -> bool:
    """Whether `condition` holds on every rank."""
    return condition if world() is None else all(world().allgather(condition))


def on_root[T](task: Callable[[], T]) -> T:
    """Run `task` on the root; every rank gets its result or its `InputError` or `OSError`."""
    outcome: Any = None
    if is_root():
        try:
            outcome = task()
        except (InputError, OSError) as error:
            outcome = error
    outcome = from_root(outcome)
    if isinstance(outcome, InputError | OSError):
        raise outcome
    return outcome


def sum_over(comm: Any, values: Array) -> Array:
    """The sum of `values` over the ranks of `comm`, which may be None."""
    if comm is None or comm.size == 1:
        return values
    total = np.empty(np.shape(values))
    comm.Allreduce(np.ascontiguousarray(values, dtype=float), total)
    return total


class Team:
    """All ranks, in groups that each hold one copy of the unknowns.

    `comm` is this rank's group, or None where a rank holds all the unknowns by itself.
    `preparing` is the seconds that it has spent `building`, as in the `prepare` of `share`.
    """

    def __init__(self, comm: Any = None) -> None:
        self._world = world()
        self._comm, self._working, self.preparing = comm, False, 0.0
        self.leads = comm is None or comm.rank == 0
        self.group, self.groups = 0, 1
        if self._world is not None:
            leader = self._world.rank if comm is None else comm.bcast(self._world.rank)
            leaders = sorted(set(self._world.allgather(leader)))
            self.group, self.groups = leaders.index(leader), len(leaders)

    def share[T](
        self,
        work: Callable[[slice], T],
        columns: int,
        width: int,
        prepare: Callable[[], None] = lambda: None,
    ) -> list[T]:
        """`work` on slices of at most `width` of the `columns`; all results, in order.

        `prepare` runs in every group, with or without columns, so that factorizations happen
        side by side. A `SolveError` in one group is raised in all. A call from inside `work`
        stays in its group.
        """
        if self._working or self.groups == 1:
            self._prepare(prepare)
            return each(work, _slices(0, columns, width))
        outcome: list[T] | SolveError
        self._working = True
        try:
            with in_step():
                self._prepare(prepare)
            outcome = each(work, _slices(*self._part(columns, self.group), width))
        except SolveError as error:
            outcome = error
        finally:
            self._working = False
        results: list[T] = []
        for part in self._world.allgather(outcome if self.leads else []):
            if isinstance(part, SolveError):
                raise part
            results += part
        return results

    def _prepare(self, prepare: Callable[[], None]) -> None:
        with self.building():
            prepare()

    @contextmanager
    def building(self) -> Iterator[None]:
        """Counts its time as `preparing`."""
        started = time.perf_counter() - self.preparing
        yield
        self.preparing = time.perf_counter() - started

    def agree[T](self, value: T) -> T:
        """One rank's `value` on all that are at the same work, whatever rounding did to theirs."""
        if not self._working:
            return from_root(value)
        return value if self._comm is None else self._comm.bcast(value)

    def all(self, condition: bool) -> bool:
        """Whether it holds on all ranks that are at the same work."""
        if not self._working:
            return on_all_ranks(condition)
        return condition if self._comm is None else all(self._comm.allgather(condition))

    @property
    def together(self) -> bool:
        """Whether `share` would split the columns over several groups."""
        return self.groups > 1 and not self._working

    def joined(self, values: Array) -> Array:
        """What the groups have filled in of an array of zeros, in the last `share`."""
        return self.sum_over_groups(values) if self.together else values

    def exchange(self, block: Array) -> None:
        """Complete in place a `block` whose rows `share` gave to groups of one rank each."""
        for group in range(self.groups):
            self._world.Bcast(block[slice(*self._part(len(block), group))], group)

    def _part(self, columns: int, group: int) -> tuple[int, int]:
        """Where a group's part of the columns begins and ends."""
        first, last = (-(-columns * g // self.groups) for g in (group, group + 1))
        return first, last

    def sum_over_groups(self, values: Array) -> Array:
        """The sum of `values`, which are the same within a group, taking each group once."""
        return sum_over(self._world, values if self.leads else np.zeros_like(values))


def _slices(first: int, last: int, width: int) -> list[slice]:
    count = -(-(last - first) // width)
    edges = [first + (last - first) * part // max(count, 1) for part in range(count + 1)]
    return [slice(edges[part], edges[part + 1]) for part in range(count)]
