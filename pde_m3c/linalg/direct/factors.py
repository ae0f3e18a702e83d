"""The numbers of a sparse factor: solves with it, and the entries of the inverse."""

import ctypes
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array, aligned_zeros
from pde_m3c.linalg.direct.compiling import kernels
from pde_m3c.linalg.direct.elimination import Elimination

# A sweep reads the whole factor from memory, so it takes many columns along.
_MOST_LANES = 64
_READ, _PRIVATE, _SHARED, _BACKWARD, _WRITE = 1, 2, 4, 8, 16
_ARRAYS = ("first", "panel_of", "rows", "position", "row_start", "start")


class ZeroPivot(ArithmeticError):
    """The matrix needs pivoting, or is not positive definite where it had to be."""


class Panels:
    """Room for a factor S = L U, which `factor` fills, again and again.

    Args:
        sides: 1 for a positive definite S, whose U is Lᵀ, and otherwise 2.
        order: The terms of a positive definite S that is a power series.
        single: Work in single precision, at twice the speed. Such a factor is only to `invert`.
    """

    def __init__(
        self, plan: Elimination, sides: int = 1, order: int = 1, *, single: bool = False
    ) -> None:
        call = (single and kernels(np.float32)) or kernels()
        assert call is not None, "there would be no plan"
        self._call, self.plan, self.sides, self._order = call, plan, sides, order
        self._values = np.empty((sides, order, plan.size), call.dtype)
        self._places = np.empty(plan.tallest, dtype=np.int64)
        pointers = (getattr(plan, name).ctypes.data for name in _ARRAYS)
        counts = plan.size, len(plan.position), plan.panels, plan.private_panels
        self._layout = _Layout(*pointers, *counts, call.gemm)
        self._triangles = [self._values[side].ctypes.data for side in (0, -1)]

    def _run(self, name: str, *arguments: Any) -> int:
        return self._call(name, ctypes.addressof(self._layout), *arguments)

    def _scratch(self) -> tuple[Any, ...]:
        room = self.plan.room
        return np.empty(3 * self._order * room, self._call.dtype), room, self._places

    def _sum_shared(self, part: Array) -> None:
        if (comm := self.plan.comm) is not None:
            comm.Allreduce(part.copy(), part)

    def factor(self, entries: Sequence[Array], *diagonals: Array) -> None:
        """`entries` are this rank's rows of Sᵀ and, for U, of S. `diagonals` add to its terms."""
        plan, values, scratch = self.plan, self._values, self._scratch()
        values.fill(0)
        for side, given in zip(values, entries, strict=False):
            side[0, plan.places] = given[plan.used]
            for term, diagonal in zip(side, diagonals, strict=False):
                term[plan.diagonal] += diagonal
        arguments = self._order, values[0], values[-1], *scratch
        failed = self._run("factor", 0, plan.private_panels, *arguments)
        if plan.comm is not None and not (failed := plan.comm.allreduce(failed)):
            for term in values.reshape(self.sides * self._order, -1):
                self._sum_shared(term[plan.start[plan.private_panels] :])
            failed = self._run("factor", plan.private_panels, plan.panels, *arguments)
            failed = plan.comm.allreduce(failed)
        if failed:
            raise ZeroPivot

    def pivots(self) -> Array:
        """The diagonal of L, for this rank's rows."""
        return 1 / self._values[0, 0, self.plan.diagonal]

    def invert(self) -> Array:
        """Use the factor up for the inverse's entries in its places, a row for each term."""
        self._run("invert", self._order, self._values, *self._scratch())
        return self._values[0]

    def sweep(
        self,
        block: Array,
        result: Array | None = None,
        *,
        scale: Array | None = None,
        transpose: bool = False,
        forward: bool = True,
        backward: bool = True,
    ) -> Array:
        """U⁻¹ L⁻¹ `block`, or its transpose, or one of the two sweeps alone.

        A `result` that is given has to be stored row by row. A `scale` multiplies the rows before
        and after.
        """
        block, plan = np.ascontiguousarray(block, dtype=float), self.plan
        result = np.empty_like(block) if result is None else result
        triangles, step = self._triangles[:: -1 if transpose else 1], block.shape[1]
        stages = [_READ | _PRIVATE * forward, _SHARED * forward | _BACKWARD * backward | _WRITE]
        for first in range(0, step, _MOST_LANES):
            columns = min(_MOST_LANES, step - first)
            lanes = -(-columns // self._call.lanes) * self._call.lanes
            work = _work(plan.nodes * lanes)
            given, found = (x.ctypes.data + 8 * first for x in (block, result))
            arguments = *triangles, columns, given, found, step, scale, work, lanes
            if plan.comm is None:
                self._run("sweep", sum(stages), *arguments)
                continue
            self._run("sweep", stages[0], *arguments)
            self._sum_shared(work[plan.private * lanes : plan.nodes * lanes])
            self._run("sweep", stages[1], *arguments)
        return result


_kept = threading.local()


def _work(size: int) -> Array:
    """At least `size` numbers that begin on a cache line. New memory is slow, so they are kept."""
    if not hasattr(_kept, "work") or len(_kept.work) < size:
        _kept.work = aligned_zeros(size)
    return _kept.work


class _Layout(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in _ARRAYS),
        *((name, ctypes.c_int64) for name in ("size", "owned", "panels", "private_panels")),
        ("gemm", ctypes.c_void_p),
    )
