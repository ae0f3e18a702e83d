"""A grid for data that come with none."""

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.grid.lattice import Grid
from pde_m3c.linalg.arrays import Array

# Unknowns for each datum, and the fewest and the most in all, for one, two and three axes.
_PER_DATUM, _FEWEST, _MOST = 12, (200, 64**2, 24**3), (100_000, 320**2, 56**3)
_FEWEST_ALONG = 16
_ROUND = np.array([1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.4, 8, 10])
# In steps, how far a position may be from a lattice that it was rounded to.
_ON_LATTICE = 0.02


def grid_for_points(points: Array, crs: str = "") -> Grid:
    """Their own lattice if they are on one, and else one with a round spacing around them."""
    steps = [_lattice_step(axis) for axis in points.T]
    low, extent, dimension = points.min(axis=0), np.ptp(points, axis=0), points.shape[1]
    if all(steps) and np.prod(cells := np.round(extent / steps)) <= _PER_DATUM * len(points):
        finer = max(1, int((_FEWEST[dimension - 1] / np.prod(cells)) ** (1 / dimension)))
        return Grid((finer * cells + 1).astype(int), extent / cells / finer, low, crs=crs)
    return _around(low, low + extent, len(points), crs)


def grid_for_rays(sources: Array, receivers: Array, *, clip: bool, crs: str = "") -> Grid:
    """Around their ends; or to `clip` them, around the ball in which they come nearest together."""
    ends = np.vstack([sources, receivers])
    low, high = ends.min(axis=0), ends.max(axis=0)
    if clip:
        spans = receivers - sources
        along = spans / np.maximum(np.linalg.norm(spans, axis=1, keepdims=True), 1e-300)
        across = np.eye(len(low)) - along[:, :, None] * along[:, None]
        offsets = (sources - (middle := (low + high) / 2))[..., None]
        centre = np.linalg.lstsq(across.sum(axis=0), np.sum(across @ offsets, axis=0), rcond=1e-9)[
            0
        ]
        radius = np.linalg.norm(across @ (offsets - centre), axis=1).max() or np.inf
        low, high = np.clip(middle + centre[:, 0] + [[-radius], [radius]], low, high)
    return _around(low, high, len(sources), crs)


def _lattice_step(values: Array) -> float:
    """The distance of evenly spaced `values`, some of which may be absent; or zero."""
    gaps = np.diff(distinct := np.unique(values))
    gaps = gaps[gaps > 1e-9 * np.ptp(distinct)]
    if not len(gaps):
        return 0.0
    step = np.ptp(distinct) / np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    places = (distinct - distinct[0]) / step
    return float(step) if np.abs(places - places.round()).max() < _ON_LATTICE else 0.0


def _around(low: Array, high: Array, count: int, crs: str) -> Grid:
    extent, axes = high - low, len(low)
    if not np.all((extent > 0) & np.isfinite(extent)):
        raise InputError("the positions cover no area, so no grid follows from them; give a [grid]")
    size = np.clip(_PER_DATUM * count, _FEWEST[axes - 1], _MOST[axes - 1])
    # A short axis gets its few cells, and the others share what is left.
    spacing, cells = extent / _FEWEST_ALONG, float(size)
    for done, axis in enumerate(order := np.argsort(extent)):
        even = np.exp((np.log(extent[order[done:]]).sum() - np.log(cells)) / (axes - done))
        spacing[axis] = min(even, spacing[axis])
        cells /= extent[axis] / spacing[axis]
    decade = 10 ** np.floor(np.log10(spacing))
    nearest = np.abs(np.log(spacing / decade)[:, None] - np.log(_ROUND)).argmin(axis=1)
    spacing = np.array([float(f"{x:.3g}") for x in decade * _ROUND[nearest]])
    first, last = np.floor(low / spacing + 1e-9), np.ceil(high / spacing - 1e-9)
    return Grid((last - first + 1).astype(int), spacing, first * spacing, crs=crs)
