"""Measurements of a finite-element field: values at points, and integrals along rays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.fem.locating import Locator
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, Indices, real_points
from pde_m3c.model.forward import PlacedMatrix

_POINTS_AT_ONCE = 100_000
_MOST_POINTS_ON_A_RAY = 2000


class Points(PlacedMatrix):
    """The values of a field on `space` at `points`, of shape (m, dimension).

    It is a forward model by itself, and what a PDE model reads its solution with.
    """

    space: MeshSpace

    def __init__(self, space: Any, points: Any) -> None:
        self.space = MeshSpace(space)
        points = real_points(points, self.space.dimension, "the sensor positions")
        found, point, nodes, weights = Locator(self.space)(points)
        if not found.all():
            first = int(np.argmin(found))
            raise InputError(
                f"sensor {first + 1} at {points[first].tolist()} is outside the mesh "
                f"({np.sum(~found)} in all)"
            )
        self._keep(len(points), [(point, nodes, weights)])

    def _keep(self, count: int, pieces: Iterable[tuple[Indices, Indices, Array]]) -> None:
        """Sum the pieces into rows, and keep the columns of the nodes that this rank owns."""
        space, shape = self.space, (count, self.space.size)
        matrix = sparse.csr_array(shape)
        for rows, nodes, weights in pieces:
            entries = weights.ravel(), (np.repeat(rows, nodes.shape[1]), nodes.ravel())
            matrix += sparse.csr_array(entries, shape=shape)
        ranges = space.comm.allgather(slice(space.first_row, space.first_row + space.rows))
        mine = sum(space.comm.alltoall([matrix[:, part] for part in ranges]))
        super().__init__(space, sparse.csc_array(mine))


class Rays(Points):
    """The integrals of a field on `space` along straight rays, by the midpoint rule.

    `sources` and `receivers` have one row for each ray. There are three points to the smallest
    cell, and at most 2,000 on a ray.
    """

    def __init__(self, space: Any, sources: Any, receivers: Any) -> None:
        self.space = MeshSpace(space)
        starts = real_points(sources, self.space.dimension, "the sources")
        ends = real_points(receivers, self.space.dimension, "the receivers")
        if starts.shape != ends.shape:
            raise InputError(
                f"the sources have shape {starts.shape}, but the receivers {ends.shape}"
            )
        locate, lengths = Locator(self.space), np.linalg.norm(ends - starts, axis=1)
        counts = (
            np.ceil(3 * lengths / locate.smallest_cell - 1e-4)
            .clip(1, _MOST_POINTS_ON_A_RAY)
            .astype(int)
        )

        def require_inside(found: np.ndarray, rays: Indices) -> None:
            if not found.all():
                ray = rays[np.argmin(found)]
                raise InputError(
                    f"ray {ray + 1} from {starts[ray].tolist()} to {ends[ray].tolist()} "
                    "runs outside the mesh"
                )

        def piece(rays: Indices) -> tuple[Indices, Indices, Array]:
            ray = np.repeat(rays, counts[rays])
            along = np.concatenate([(np.arange(count) + 0.5) / count for count in counts[rays]])
            found, point, nodes, weights = locate(
                starts[ray] + along[:, None] * (ends - starts)[ray]
            )
            require_inside(found, ray)
            return ray[point], nodes, weights * (lengths / counts)[ray[point], None]

        rays = np.arange(len(starts))
        require_inside(locate(np.vstack([starts, ends]))[0], np.tile(rays, 2))
        self._keep(len(rays), map(piece, np.array_split(rays, counts.sum() // _POINTS_AT_ONCE + 1)))
