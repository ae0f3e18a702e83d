"""A regular grid of unknowns."""

from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices, real_array, real_points, whole_number
from pde_m3c.linalg.memory import require_memory
from pde_m3c.model.space import Layout, Space

# In cells: positions this close to an edge are on it, whatever rounding did to them.
SLACK = 1e-6
# A product holds a few padded transforms, and the run a few blocks of unknowns.
_BYTES_PER_UNKNOWN = 400


class Grid(Space):
    """Unknowns at origin + index · spacing, each at the centre of its cell.

    Args:
        shape: The number of unknowns along x, y and z; one to three axes.
        spacing: One number, or one for each axis.
        origin: The position of the first unknown.
        order: How a vector runs over `shape`: "C" has the last axis fastest, "F" the first.
        image: Draw it as a picture: in grey, with y running down.
        crs: The map projection of x and y as well-known text, for the NetCDF file.
    """

    def __init__(
        self,
        shape: Any,
        spacing: Any = 1.0,
        origin: Any = 0.0,
        order: str = "C",
        *,
        image: bool = False,
        crs: str = "",
    ) -> None:
        self.image, self.crs = image, crs
        counts = [shape] if np.ndim(shape) == 0 else list(shape)
        self.shape = tuple(whole_number(count, "a grid's shape") for count in counts)
        if not 1 <= len(self.shape) <= 3:
            raise InputError(f"a grid has one to three axes, not shape {self.shape}")
        size = float(np.prod([min(count, 1e30) for count in self.shape], dtype=float))
        require_memory(_BYTES_PER_UNKNOWN * size, f"a grid of shape {self.shape}")
        super().__init__(int(size))
        self.spacing, self.origin = (
            self._per_axis(spacing, "spacing"),
            self._per_axis(origin, "origin"),
        )
        if np.any(self.spacing <= 0):
            raise InputError(f"a grid's spacing must be positive, not {spacing}")
        if order not in ("C", "F"):
            raise InputError(f'a grid\'s order must be "C" or "F", not {order!r}')
        self.order: Any = order

    def _per_axis(self, values: Any, name: str) -> Array:
        array = real_array(values, f"a grid's {name}")
        if array.shape not in ((), (len(self.shape),)):
            raise InputError(
                f"a grid's {name} has shape {array.shape}, but it has {len(self.shape)} axes"
            )
        return np.broadcast_to(array, len(self.shape)).copy()

    @property
    def coordinates(self) -> Array:
        indices = np.unravel_index(self.numbers, self.shape, order=self.order)
        return self.origin + self.spacing * np.transpose(indices)

    def layout(self) -> Layout:
        return Layout(self.coordinates, self.shape, self.order, image=self.image, crs=self.crs)

    def number(self, indices: Indices) -> Indices:
        """The place in a vector of each row of `indices`, clipped to the grid."""
        return np.ravel_multi_index(tuple(indices.T), self.shape, mode="clip", order=self.order)

    def local(self, points: Any, what: str) -> Array:
        """`points` in units of cells from the first unknown."""
        points = real_points(points, len(self.shape), f"the {what} positions")
        return (points - self.origin) / self.spacing

    def locate(self, points: Any, what: str, remedy: str = "") -> Array:
        """The same, refusing one outside the cells."""
        local = self.local(points, what)
        last = np.array(self.shape) - 0.5
        outside = np.flatnonzero(np.any((local < -0.5 - SLACK) | (local > last + SLACK), axis=1))
        if len(outside):
            low, high = self.origin - self.spacing / 2, self.origin + last * self.spacing
            first = np.asarray(points, dtype=float).reshape(local.shape)[outside[0]]
            extent = " × ".join(f"[{a:.10g}, {b:.10g}]" for a, b in zip(low, high, strict=True))
            raise InputError(
                f"{what} {outside[0] + 1} at {first.tolist()} is outside the grid, "
                f"which covers {extent} ({len(outside)} in all){remedy}"
            )
        return local
