"""Measurements on a grid as sparse matrices: straight rays and point values."""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.grid.lattice import SLACK, Grid
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.direct.products import compact
from pde_m3c.model.between_nodes import Sites

_CROSSINGS_AT_ONCE = 500_000


def ray_matrix(grid: Grid, sources: Any, receivers: Any) -> sparse.csr_array:
    """The length of each straight ray in each cell: travel times from slowness.

    `sources` and `receivers` have one row for each ray. A ray along the edge between two cells
    counts in the upper one.
    """
    starts, ends = grid.locate(sources, "source of ray"), grid.locate(receivers, "receiver of ray")
    if starts.shape != ends.shape:
        raise InputError(f"the sources have shape {starts.shape}, but the receivers {ends.shape}")
    count = max(1, _CROSSINGS_AT_ONCE // sum(grid.shape))
    parts = [slice(first, first + count) for first in range(0, len(starts), count)]
    return sparse.vstack([_rays(grid, starts[part], ends[part]) for part in parts], format="csr")


def _rays(grid: Grid, starts: Array, ends: Array) -> sparse.csr_array:
    span = ends - starts
    crossings = [np.zeros((len(span), 1)), np.ones((len(span), 1))]
    for axis, count in enumerate(grid.shape):
        along = np.where(np.abs(span[:, [axis]]) > SLACK, span[:, [axis]], np.inf)
        crossings.append(np.clip((np.arange(0.5, count - 1) - starts[:, [axis]]) / along, 0, 1))
    cuts = np.sort(np.hstack(crossings), axis=1)
    shares = np.diff(cuts, axis=1)
    ray, piece = np.nonzero(shares > 1e-13)
    middles = starts[ray] + (cuts[ray, piece] + shares[ray, piece] / 2)[:, None] * span[ray]
    nudge = np.where(np.abs(span[ray]) > SLACK, 0, 2 * SLACK)
    cells = grid.number(np.floor(middles + 0.5 + nudge).astype(np.int64))
    lengths = shares[ray, piece] * np.linalg.norm(span * grid.spacing, axis=1)[ray]
    return compact(sparse.csr_array((lengths, (ray, cells)), shape=(len(span), grid.size)))


def point_matrix(grid: Grid, points: Any) -> sparse.csr_array:
    """Multilinear interpolation to `points`, constant in the outer half cell."""
    located = grid.locate(points, "sensor")
    local = np.clip(located, 0, np.array(grid.shape) - 1)
    # A point on a line of the grid goes with the same cell, whatever rounding did to it.
    below = np.floor(local + SLACK).astype(np.int64)
    corners = np.array(list(product((0, 1), repeat=len(grid.shape))))
    beyond = (local - below)[:, None]
    weights = np.where(corners, beyond, 1 - beyond).prod(axis=2)
    nodes = below[:, None] + corners
    places = (
        np.repeat(np.arange(len(local)), len(corners)),
        grid.number(nodes.reshape(-1, len(grid.shape))),
    )
    matrix = sparse.csr_array((weights.ravel(), places), shape=(len(local), grid.size))
    matrix.eliminate_zeros()
    matrix._sites = Sites(located * grid.spacing, grid.number(below), nodes * grid.spacing, weights)
    return matrix
