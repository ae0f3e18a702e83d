"""Where the unknowns live, and which of them this rank holds."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pde_m3c.linalg.arrays import Array, Indices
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
