"""The shapes of a mesh's cells. A cell has a size along each axis, and no single one."""

from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array, Indices


def corners(mesh: Any) -> Array:
    """The lowest and the highest coordinates of the whole mesh, shape (2, dimension)."""
    points = mesh.geometry.x[:, : mesh.geometry.dim]
    ends = mesh.comm.allgather((points.min(axis=0, initial=np.inf), points.max(0, initial=-np.inf)))
    return np.array([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]])


def tabulate(element: Any, derivatives: int, points: Array) -> Array:
    """A Basix element's functions and their derivatives, shape (derivative, point, function)."""
    if not len(points):
        return np.empty((1 + derivatives * points.shape[1], 0, element.dim))
    return element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]


class Cells:
    """The maps from the reference cell to the cells that this rank owns, numbered `owned`."""

    def __init__(self, mesh: Any) -> None:
        self._mesh, self._dimension, self._own = mesh, mesh.geometry.dim, mesh.topology.dim
        self.is_surface: bool = self._own < self._dimension
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._simplex = mesh.ufl_cell().is_simplex
        self.affine: bool = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        self.owned = np.arange(mesh.topology.index_map(self._own).size_local, dtype=np.int32)

    def nodes(self, cells: Indices) -> Array:
        """The points that define each cell, shape (cell, point, dimension)."""
        geometry = self._mesh.geometry
        return geometry.x[geometry.dofmaps[0][cells], : self._dimension]

    def _map(self, cells: Indices, reference: Array) -> tuple[Array, Array]:
        """The images of the points, from each cell's first node, and the Jacobians there."""
        nodes = self.nodes(cells)
        table = tabulate(self._element, 1, reference)
        mapped = np.einsum("dpn,pni->pid", table, nodes - nodes[:, :1])
        return mapped[..., 0], mapped[..., 1:]

    def pull_back(self, cells: Indices, points: Array) -> tuple[Array, Array]:
        """Reference coordinates, and their gradients, by Newton's method: one step if affine."""
        # From the first node, so that map coordinates lose no digits.
        points = points - self.nodes(cells)[:, 0]
        reference = np.full((len(points), self._own), 0.3)
        for _ in range(1 if self.affine else 20):
            mapped, jacobian = self._map(cells, reference)
            inverse = _inverse(jacobian)
            step = np.einsum("pij,pj->pi", inverse, points - mapped)
            reference, before = reference + step, reference
            if not self.affine:
                # Far outside, the map may fold. A point that is held back is outside anyway.
                reference = np.clip(reference, -0.25, 1.25)
                if np.abs(reference - before).max(initial=0) < 1e-12:
                    break
        if not self.affine:
            reference[np.abs(reference - before).max(axis=1) > 1e-8] = -0.25
        return reference, inverse

    def nearest(self, cells: Indices, points: Array) -> tuple[Array, Array]:
        """On a surface: reference coordinates within each cell near a point, and the distance."""
        reference = self.pull_back(cells, points)[0].clip(0, 1)
        if self._simplex:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        gaps = points - self.nodes(cells)[:, 0] - self._map(cells, reference)[0]
        return reference, np.linalg.norm(gaps, axis=1)

    def depths(self, reference: Array, constant: float = 1.0) -> Array:
        """How far inside each facet the reference points are. With `constant` 0, for vectors."""
        opposite = reference.sum(axis=1, keepdims=True) if self._simplex else reference
        return np.concatenate([reference, constant - opposite], axis=1)

    def _jacobians(self, point: Array) -> Array:
        return self._map(self.owned, np.tile(point, (len(self.owned), 1)))[1]

    def chords(self) -> Array:
        """How far one goes along each axis from a facet to across the cell: (cell, dimension)."""
        slopes = self.depths(_inverse(self._jacobians(self._element.points.mean(axis=0))), 0)
        if self.is_surface:  # An axis may not run along it, so all have the least height.
            slopes = np.repeat(np.linalg.norm(slopes, axis=2, keepdims=True), self._dimension, 2)
        return 1 / np.abs(slopes).max(axis=1)

    def has_flat_corner(self) -> bool:
        """Whether some cell of the whole mesh has no volume to speak of at one of its corners."""
        maps = np.array([self._jacobians(point) for point in self._element.points])
        volumes = np.linalg.det(maps.mT @ maps if self.is_surface else maps)
        flat = np.any(volumes / volumes.mean(axis=0) < 1e-3)
        return bool(self._mesh.comm.allreduce(int(flat)))


def _inverse(jacobians: Array) -> Array:
    try:
        return np.linalg.inv(jacobians)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(jacobians)  # At a flat corner.
