"""Find the cell that holds each point, and where a ray leaves it."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from pde_m3c.fem.cells import Cells, tabulate
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, Indices

# In reference coordinates: a point this close to a cell is in it.
_SLACK = 1e-6


@dataclass(frozen=True)
class Located:
    """Which points are `found` in the mesh; the rest is for those that fall to this rank.

    Attributes:
        points, cells: Their numbers, and those of their cells on this rank.
        nodes, weights: A row for each: nodes in DOLFINx's global numbering, and their weights.
    """

    found: np.ndarray
    points: Indices
    cells: Indices
    nodes: Indices
    weights: Array


class Locator:
    """Searches the cells that this rank owns. Its calls are collective.

    DOLFINx's own search accepts some points outside the mesh, and has an absolute tolerance, so
    only its bounding boxes are used here.
    """

    def __init__(self, space: MeshSpace) -> None:
        self._space, self.cells = space, Cells(space.mesh)
        sizes = space.mesh.h(space.dimension, self.cells.owned)
        padding = 2 * _SLACK * space.comm.allreduce(sizes.max(initial=0), MPI.MAX)
        self._tree = dolfinx.geometry.bb_tree(
            space.mesh, space.dimension, padding=padding, entities=self.cells.owned
        )

    def _holders(self, points: Array) -> tuple[Indices, Indices, Array]:
        """Each pair of a point and a cell that holds it, with the reference coordinates."""
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        boxes = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        point, cell = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array
        reference = self.cells.pull_back(cell, points[point])[0]
        inside = self.cells.depths(reference).min(axis=1) >= -_SLACK
        return point[inside], cell[inside], reference[inside]

    def __call__(self, points: Array) -> Located:
        """The cells of `points`, and the values of the basis functions there."""
        point, cell, reference = self._holders(points)
        # On a shared vertex or facet all cells agree, so the first cell of the lowest rank counts.
        chosen = np.unique(point, return_index=True)[1]
        comm = self._space.comm
        owner = np.full(len(points), comm.size)
        owner[point[chosen]] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        chosen = chosen[owner[point[chosen]] == comm.rank]
        weights = tabulate(self._space.dolfinx.element.basix_element, 0, reference[chosen])[0]
        nodes = self._space.global_dofs(cell[chosen])
        return Located(owner < comm.size, point[chosen], cell[chosen], nodes, weights)

    def reach(self, points: Array, spans: Array) -> Array:
        """The share of its span that each point can move within one cell; 0 if it is outside."""
        point, cell, _ = self._holders(points)
        share = np.zeros(len(point))
        for _ in range(1 if self.cells.affine else 6):  # Newton's method, on a curved map.
            there = points[point] + share[:, None] * spans[point]
            reference, gradient = self.cells.pull_back(cell, there)
            depth = self.cells.depths(reference)
            if not share.any():
                # A little beyond the facet, so that a ray along one is not held up by rounding.
                limit = np.minimum(depth, 0) - _SLACK / 4
            rate = -self.cells.depths(np.einsum("pij,pj->pi", gradient, spans[point]), 0)
            steps = np.divide(depth - limit, rate, out=np.ones_like(rate), where=rate > 1e-300)
            share = np.clip(share + steps.min(axis=1), share / 2, 1)
        farthest = np.zeros(len(points))
        np.maximum.at(farthest, point, share)
        self._space.comm.Allreduce(MPI.IN_PLACE, farthest, MPI.MAX)
        return farthest
