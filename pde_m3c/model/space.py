"""Where the unknowns live, and which of them this rank holds."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices, real_array, real_points, real_vector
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
        corners: For one value in each cell, the vertices that the `cells` refer to.
        times, components: The unknowns run over the times, the places, and fastest the components.
        crs: The map projection, if there is one, as well-known text.
    """

    coordinates: Array
    shape: tuple[int, ...] | None = None
    order: Literal["C", "F"] = "C"
    cells: Indices | None = None
    cell_type: str = ""
    image: bool = False
    corners: Array | None = None
    times: Array | None = None
    components: int = 1
    crs: str = ""

    def frames(self, values: Array) -> Array:
        """A value for each unknown, by time, place and component."""
        count = 1 if self.times is None else len(self.times)
        return values.reshape(count, -1, self.components, *values.shape[1:])

    @property
    def places(self) -> "Layout":
        """That of one component at one time."""
        coordinates = self.frames(self.coordinates)[0, :, 0]
        return replace(self, coordinates=coordinates, times=None, components=1)


class Space:
    """`size` unknowns, all on this rank and with no geometry. Grids and meshes refine it.

    Attributes:
        comm: The ranks that share the unknowns, or None.
        portable: Whether a prior on it may be moved to any space of the same size.
        numbers: For each row that this rank holds, its place in the user's own order.
        times, components: Those of a history, and the values at each place.
    """

    comm: Any = None
    times: Array | None = None
    components = 1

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

    def require_usable(self) -> None:
        """Refuse a space that cannot hold unknowns."""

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


class Amounts(Space):
    """A few numbers that drive a model on a mesh. The first rank of its `comm` holds them."""

    def __init__(self, size: int, comm: Any) -> None:
        super().__init__(size)
        self.comm, self.numbers = comm, self.numbers[: size * (comm.rank == 0)]


class History(Space):
    """The unknowns of `places` at the first of the `times`, then at the second, and so on."""

    times: Array

    def __init__(self, places: Space, times: Any, name: str = "the times") -> None:
        self.places, self.comm, self.times = places, places.comm, real_vector(times, name)
        if np.any(np.diff(self.times) <= 0):
            raise InputError(
                f"{name} must rise, but number {np.argmin(np.diff(self.times)) + 2} does not"
            )
        self.size, self.components = len(self.times) * places.size, places.components
        self.numbers = np.add.outer(
            places.size * np.arange(len(self.times)), places.numbers
        ).ravel()

    @property
    def coordinates(self) -> Array:
        return np.tile(self.places.coordinates, (len(self.times), 1))

    @property
    def portable(self) -> bool:
        return self.places.portable

    def has_times_of(self, other: Space) -> bool:
        """Whether those are the same, but for rounding."""
        if other.times is None or other.times.shape != self.times.shape:
            return False
        return bool(np.abs(other.times - self.times).max() <= 1e-9 * np.abs(self.times).max())

    def holds(self, other: Space) -> bool:
        if isinstance(other, History):
            return self.has_times_of(other) and self.places.holds(other.places)
        return super().holds(other)

    def frames(self, block: Array) -> Array:
        """This rank's rows by time and place."""
        return block.reshape(len(self.times), len(self.places.numbers), *block.shape[1:])

    def layout(self) -> Layout:
        layout = self.places.layout()
        coordinates = np.tile(layout.coordinates, (len(self.times), 1))
        return replace(layout, coordinates=coordinates, times=self.times)

    def function(self, values: Array, name: str) -> list[Any]:
        return [self.places.function(frame, name) for frame in self.frames(values)]


def positions(values: Any, name: str) -> Array:
    """Points with one to three coordinates."""
    array = real_array(values, name)
    if array.ndim not in (1, 2) or (array.ndim == 2 and not 1 <= array.shape[1] <= 3):
        raise InputError(f"{name} must have shape (count, 1 to 3), not {array.shape}")
    return real_points(array, array.shape[1] if array.ndim == 2 else 1, name)
