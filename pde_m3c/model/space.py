"""Where the unknowns live, and which of them this rank holds."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices, real_array, real_points
from pde_m3c.linalg.team import sum_over


@dataclass(frozen=True)
class Layout:
    """All unknowns in the user's own order: what files and pictures need.

    Attributes:
        coordinates: Shape (n, dimension).
        shape, order: For a regular grid, how the unknowns run over it.
        cells: For a mesh, rows of vertex numbers in XDMF's order. Vertices are the first unknowns.
        cell_type: meshio's name for those cells.
        image: Whether the grid is a picture, with y running down.
    """

    coordinates: Array
    shape: tuple[int, ...] | None = None
    order: Literal["C", "F"] = "C"
    cells: Indices | None = None
    cell_type: str = ""
    image: bool = False


class Space:
    """`size` unknowns, all on this rank and with no geometry. Grids and meshes refine it.

    Attributes:
        comm: The ranks that share the unknowns, or None.
        portable: Whether a prior on it may be moved to any space of the same size.
        numbers: For each row that this rank holds, its place in the user's own order.
    """

    comm: Any = None

    def __init__(self, size: int) -> None:
        self.size = size
        self.numbers: Indices = np.arange(size)

    @property
    def coordinates(self) -> Array:
        """The positions of this rank's rows, shape (rows, dimension)."""
        return self.numbers[:, None].astype(float)

    @property
    def portable(self) -> bool:
        return type(self) in (Space, Cloud)

    def holds(self, other: "Space") -> bool:
        """Whether `other` has the same unknowns. Without geometry, only their number counts."""
        if type(other) is Space or type(self) is Space:
            return other.size in (0, len(self.numbers))
        mine, theirs = self.coordinates, other.coordinates
        same = self.size == other.size and mine.shape == theirs.shape
        return same and np.abs(mine - theirs).max(initial=0) <= 1e-6 * np.ptp(mine, axis=0).max(
            initial=0
        )

    def layout(self) -> Layout:
        """The whole geometry. Collective."""
        return Layout(self.gather(self.coordinates))

    def function(self, values: Array, name: str) -> Any:
        """This rank's `values` as a DOLFINx Function."""
        raise TypeError("the unknowns are not on a mesh, so there is no Function to return")

    def gather(self, values: Array) -> Array:
        """The whole vector in the user's order, from each rank's rows. Collective."""
        whole = np.zeros((self.size, *values.shape[1:]))
        whole[self.numbers] = values
        return sum_over(self.comm, whole)

    def white_noise(self, generators: list[np.random.Generator]) -> Array:
        """This rank's rows of one standard normal column for each generator."""
        return np.stack([g.standard_normal(self.size)[self.numbers] for g in generators], axis=1)


class Cloud(Space):
    """Unknowns at `coordinates` of shape (n, dimension) or (n,), with nothing between them."""

    def __init__(self, coordinates: Any) -> None:
        self._points = positions(coordinates, "the coordinates")
        super().__init__(len(self._points))

    @property
    def coordinates(self) -> Array:
        return self._points


def positions(values: Any, name: str) -> Array:
    """Points with one to three coordinates."""
    array = real_array(values, name)
    if array.ndim not in (1, 2) or (array.ndim == 2 and not 1 <= array.shape[1] <= 3):
        raise InputError(f"{name} must have shape (count, 1 to 3), not {array.shape}")
    return real_points(array, array.shape[1] if array.ndim == 2 else 1, name)
