"""Measurements on a grid as sparse matrices: straight rays and point values."""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.grid.lattice import SLACK, Grid
from pde_m3c.linalg.arrays import Array, slices
from pde_m3c.linalg.direct.products import compact
from pde_m3c.model.between_nodes import Sites
from pde_m3c.model.indexes import index_of

_CROSSINGS_AT_ONCE = 500_000


def ray_matrix(
    grid: Grid, sources: Any, receivers: Any, *, outside: str = "refuse"
) -> sparse.csr_array:
    """The length of each straight ray in each cell: travel times from slowness.

    `sources` and `receivers` have one row for each ray. A ray along the edge between two cells
    counts in the upper one. With `outside="clip"`, only what lies in the grid counts.
    """
    if outside not in ("refuse", "clip"):
        raise InputError(f'outside must be "refuse" or "clip", not {outside!r}')
    remedy = '; to count only what is inside, set outside = "clip"'
    starts, ends = (
        grid.local(points, f"{end} of ray")
        if outside == "clip"
        else grid.locate(points, f"{end} of ray", remedy)
        for points, end in ((sources, "source"), (receivers, "receiver"))
    )
    if starts.shape != ends.shape:
        raise InputError(f"the sources have shape {starts.shape}, but the receivers {ends.shape}")
    if outside == "clip":
        starts, ends = _clipped(grid, starts, ends)
    parts = slices(len(starts), max(1, _CROSSINGS_AT_ONCE // sum(grid.shape)))
    matrix = sparse.vstack([_rays(grid, starts[part], ends[part]) for part in parts], format="csr")
    matrix._index = index_of(sources)
    matrix._places = [grid.origin + grid.spacing * np.stack([starts, ends], axis=1)]
    return matrix


def _clipped(grid: Grid, starts: Array, ends: Array) -> tuple[Array, Array]:
    """A ray that misses the grid shrinks to a point in it."""
    span, walls = ends - starts, np.array([0 * grid.spacing, grid.shape])[:, None] - 0.5
    moves = np.abs(span) > SLACK
    beside = ~moves & ((starts < walls[0] - SLACK) | (starts > walls[1] + SLACK))
    shares = np.sort((walls - starts) / np.where(moves, span, 1), axis=0)
    enter = np.where(moves, shares[0], 0).max(axis=1, initial=0)[:, None]
    leave = np.where(moves, shares[1], 1).min(axis=1, initial=1)[:, None]
    if not np.any(hits := (enter < leave) & ~beside.any(axis=1, keepdims=True)):
        raise InputError("no ray crosses the grid; check its origin, and the units")
    return np.where(hits, starts + enter * span, 0), np.where(hits, starts + leave * span, 0)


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
    matrix._index = index_of(points)
    matrix._places = [(grid.origin + grid.spacing * located)[:, None]]
    return matrix
