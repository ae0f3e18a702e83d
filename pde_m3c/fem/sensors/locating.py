"""Find the cell that holds each point, and where a ray leaves it."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from pde_m3c.fem.cells import Cells
from pde_m3c.fem.spaces import MeshSpace, cell_ranks
from pde_m3c.linalg.arrays import Array, Indices

# In reference coordinates: a point this close to a cell is in it.
_SLACK = 1e-6
# As a share of a cell's size. Flat cells miss a curved surface by less.
_OFF_A_SURFACE = 0.25


@dataclass(frozen=True)
class Located:
    """Which points are `found` in the mesh; the rest is for those that fall to this rank.

    Attributes:
        points, cells: Their numbers, and those of their cells on this rank.
        reference: Their coordinates in the reference cell.
        nodes: A row for each, with its cell's degrees of freedom in DOLFINx's global numbering.
    """

    found: np.ndarray
    points: Indices
    cells: Indices
    reference: Array
    nodes: Indices


class Locator:
    """Searches the cells that this rank owns. Its calls are collective.

    DOLFINx's own search accepts some points outside the mesh, and has an absolute tolerance, so
    only its bounding boxes are used here.
    """

    def __init__(self, space: MeshSpace) -> None:
        self._space, self.cells = space, Cells(space.mesh)
        self._sizes, self._ranks = (
            space.mesh.h(space.own_dimension, self.cells.owned),
            cell_ranks(space.mesh),
        )
        share = _OFF_A_SURFACE if self.cells.is_surface else 2 * _SLACK
        padding = share * space.comm.allreduce(self._sizes.max(initial=0), MPI.MAX)
        self._tree = dolfinx.geometry.bb_tree(
            space.mesh, space.own_dimension, padding=padding, entities=self.cells.owned
        )

    def _holders(self, points: Array) -> tuple[Indices, Indices, Array, Array]:
        """Each pair of a point and a cell that holds it: the reference coordinates, and the gap."""
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        boxes = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        point, cell = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array
        if self.cells.is_surface:
            reference, gaps = self.cells.nearest(cell, points[point])
            inside = gaps <= _OFF_A_SURFACE * self._sizes[cell]
        else:
            reference, gaps = self.cells.pull_back(cell, points[point])[0], np.zeros(len(cell))
            inside = self.cells.depths(reference).min(axis=1) >= -_SLACK
        return point[inside], cell[inside], reference[inside], gaps[inside]

    def __call__(self, points: Array) -> Located:
        """The cells of `points`. Of several, the nearest counts, and then the first as given."""
        point, cell, reference, gaps = self._holders(points)
        chosen = np.arange(len(point))
        for key in (gaps, self._ranks[cell].astype(float)):
            least = np.full(len(points), np.inf)
            np.minimum.at(least, point[chosen], key[chosen])
            self._space.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
            chosen = chosen[key[chosen] == least[point[chosen]]]
        nodes = self._space.global_dofs(cell[chosen])
        return Located(np.isfinite(least), point[chosen], cell[chosen], reference[chosen], nodes)

    def reach(self, points: Array, spans: Array) -> Array:
        """The share of its span that each point can move within one cell; 0 if it is outside."""
        point, cell, *_ = self._holders(points)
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
