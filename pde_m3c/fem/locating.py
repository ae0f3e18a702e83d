"""Find the cell that holds each point, and the basis functions' values there."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, Indices

# In reference coordinates: a point this close to a cell is in it.
_SLACK = 1e-6


class Locator:
    """Searches the cells that this rank owns.

    DOLFINx's own search accepts some points outside the mesh, and has an absolute tolerance, so
    only its bounding boxes are used here.
    """

    def __init__(self, space: MeshSpace) -> None:
        self._space, mesh = space, space.mesh
        self._nodes = mesh.geometry.x[:, : space.dimension]
        self._cells = mesh.geometry.dofmaps[0]
        owned = np.arange(mesh.topology.index_map(space.dimension).size_local, dtype=np.int32)
        sizes = mesh.h(space.dimension, owned)
        self.smallest_cell = space.comm.allreduce(sizes.min(initial=np.inf), MPI.MIN)
        padding = 2 * _SLACK * space.comm.allreduce(sizes.max(initial=0), MPI.MAX)
        self._tree = dolfinx.geometry.bb_tree(
            mesh, space.dimension, padding=padding, entities=owned
        )

    def __call__(self, points: Array) -> tuple[np.ndarray, Indices, Indices, Array]:
        """Which points are in the mesh; and for those that fall to this rank, their numbers,
        their nodes in DOLFINx's global numbering, and the weights of those nodes. Collective.
        """
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        boxes = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        point, cell = np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array
        reference = self._pull_back(points[point], cell)
        far = (
            reference.sum(axis=1)
            if self._space.mesh.ufl_cell().is_simplex
            else reference.max(axis=1)
        )
        inside = np.flatnonzero((reference.min(axis=1) >= -_SLACK) & (far <= 1 + _SLACK))
        # On a shared vertex or facet all cells agree, so the first cell of the lowest rank counts.
        chosen = inside[np.unique(point[inside], return_index=True)[1]]
        comm = self._space.comm
        owner = np.full(len(points), comm.size)
        owner[point[chosen]] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
        chosen = chosen[owner[point[chosen]] == comm.rank]
        weights = _tabulate(self._space.dolfinx.element.basix_element, 0, reference[chosen])[0]
        return owner < comm.size, point[chosen], self._space.global_dofs(cell[chosen]), weights

    def _pull_back(self, points: Array, cells: Indices) -> Array:
        """Reference coordinates by Newton's method, which is one step on an affine cell."""
        domain = self._space.mesh.ufl_domain()
        element = domain.ufl_coordinate_element().basix_element
        nodes = self._nodes[self._cells[cells]]
        # From the first node, so that map coordinates lose no digits.
        points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
        reference = np.full(points.shape, 0.3)
        for _ in range(1 if domain.is_piecewise_linear_simplex_domain() else 12):
            table = _tabulate(element, 1, reference)
            mapped = np.einsum("dpn,pni->pid", table, nodes)
            step = np.linalg.solve(mapped[..., 1:], points[..., None] - mapped[..., :1])[..., 0]
            reference = np.clip(reference + step, -0.25, 1.25)
        return reference


def _tabulate(element: Any, derivatives: int, points: Array) -> Array:
    if not len(points):
        return np.empty((1 + derivatives * points.shape[1], 0, element.dim))
    return element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]
