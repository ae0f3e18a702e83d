"""Measurements of a finite-element field: values at points, and integrals along rays."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.fem.sensors.locating import Located, Locator
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, Indices, real_points
from pde_m3c.model.between_nodes import Sites
from pde_m3c.model.forward import PlacedMatrix

_POINTS_AT_ONCE = 100_000


class Points(PlacedMatrix):
    """The values of a field on `space` at `points`, of shape (m, dimension).

    It is a forward model by itself, and what a PDE model reads its solution with.
    """

    space: MeshSpace

    def __init__(self, space: Any, points: Any) -> None:
        self.space = MeshSpace(space)
        points = real_points(points, self.space.dimension, "the sensor positions")
        located = Locator(self.space)(points)
        if not (found := located.found).all():
            first = int(np.argmin(found))
            raise InputError(
                f"sensor {first + 1} at {points[first].tolist()} is outside the mesh "
                f"({np.sum(~found)} in all)"
            )
        self._keep(len(points), [(located.points, located.nodes, located.weights)])
        self._sites = _sites(self.space, points, located)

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


def _sites(space: MeshSpace, points: Array, located: Located) -> Sites:
    positions = space.dolfinx.tabulate_dof_coordinates()[:, : space.dimension]
    mine = (
        located.points,
        space.mesh.topology.original_cell_index[located.cells],
        positions[space.dolfinx.dofmap.list[located.cells]],
        located.weights,
    )
    numbers, *rest = map(np.concatenate, zip(*space.comm.allgather(mine), strict=True))
    return Sites(points, *(values[np.argsort(numbers)] for values in rest))


class Rays(Points):
    """The integrals of a field on `space` along straight rays.

    `sources` and `receivers` have one row for each ray. A ray is cut where it changes cell, and
    each piece has a Gauss rule, which is exact on cells that are not distorted.
    """

    _revised = True

    def __init__(self, space: Any, sources: Any, receivers: Any) -> None:
        self.space = MeshSpace(space)
        starts = real_points(sources, self.space.dimension, "the sources")
        ends = real_points(receivers, self.space.dimension, "the receivers")
        if starts.shape != ends.shape:
            raise InputError(
                f"the sources have shape {starts.shape}, but the receivers {ends.shape}"
            )
        self._keep(len(starts), _ray_pieces(self.space, starts, ends))


def _ray_pieces(
    space: MeshSpace, starts: Array, ends: Array
) -> Iterator[tuple[Indices, Indices, Array]]:
    locate, spans = Locator(space), ends - starts

    def require_inside(inside: np.ndarray, rays: Indices) -> None:
        if not inside.all():
            ray = rays[np.argmin(inside)]
            raise InputError(
                f"ray {ray + 1} from {starts[ray].tolist()} to {ends[ray].tolist()} "
                "runs outside the mesh"
            )

    degree = space.dolfinx.ufl_element().degree
    if not locate.cells.affine:
        degree = degree * space.dimension + 2
    places, shares = np.polynomial.legendre.leggauss(degree // 2 + 1)
    rays, done, pieces = np.arange(len(starts)), np.zeros(len(starts)), []
    require_inside(locate(ends).found, rays)
    while len(rays):
        reach = locate.reach(starts[rays] + done[:, None] * spans[rays], spans[rays])
        require_inside(done + reach > done, rays)
        reach = np.minimum(reach, 1 - done)
        along = done[:, None] + np.outer(reach, (places + 1) / 2)
        pieces.append((np.repeat(rays, len(places)), along, np.outer(reach, shares / 2)))
        going = reach < 1 - done
        rays, done = rays[going], (done + reach)[going]
        if not len(rays) or sum(len(piece[0]) for piece in pieces) > _POINTS_AT_ONCE:
            ray, along, share = (np.concatenate(p, axis=None) for p in zip(*pieces, strict=True))
            located, pieces = locate(starts[ray] + along[:, None] * spans[ray]), []
            require_inside(located.found, ray)
            lengths = (share * np.linalg.norm(spans[ray], axis=1))[located.points]
            yield ray[located.points], located.nodes, lengths[:, None] * located.weights
