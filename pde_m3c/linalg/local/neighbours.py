"""An order of points from coarse to fine, and each one's nearest among those before it."""

import numpy as np
from scipy.spatial import KDTree

from pde_m3c.linalg.arrays import Array, Indices

# As a share of the extent. It decides between equal distances, so that rounding does not.
_JITTER = 1e-8
_LEVELS = 40
_QUERIES_AT_ONCE = 2_000_000
# How many neighbours are taken from the points when they are thinned by each factor.
_SURROUNDINGS = {1: 14, 6: 8, 36: 7, 216: 7}


def jittered(points: Array) -> Array:
    """The points in a unit cube, no two of them the same."""
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    return points + _JITTER * np.random.default_rng(0).random(points.shape)


def coarse_to_fine(points: Array) -> Indices:
    """For `jittered` points. Ever finer cells each take their most central one, if they have none.

    So a cluster or a line counts as one point at first, and repeats come last.
    """
    levels = np.full(len(points), _LEVELS)
    keys, radix = np.zeros(len(points), dtype=np.int64), 1_000_003 ** np.arange(points.shape[1])
    for level in range(_LEVELS):
        cells, within = np.divmod(points * 2 ** (level / 2) + 0.382, 1)
        own = cells.astype(np.int64) @ radix
        free = np.flatnonzero(~np.isin(own, own[levels < level], kind="sort"))
        free = free[np.lexsort([np.sum((within[free] - 0.5) ** 2, axis=1), own[free]])]
        chosen = free[np.unique(own[free], return_index=True)[1]]
        levels[chosen], keys[chosen] = level, own[chosen]
        if levels.max() < _LEVELS:
            break
    repeats = levels == _LEVELS
    keys[repeats] = np.random.default_rng(0).permutation(repeats.sum())
    return np.lexsort([keys, levels])


def earlier_neighbours(points: Array, count: int) -> np.ndarray:
    """A row for each point: its `count` nearest earlier ones and itself, rising, after any −1."""
    sets = np.full((len(points), count + 1), -1, dtype=np.int32)
    sets[:, -1], first = np.arange(len(points)), 1
    while first < len(points):
        last = min(len(points), max(3 * first // 2, 2 * count))
        tree, rows, asked = KDTree(points[:last]), np.arange(first, last), 3 * count // 2 + 2
        while len(rows):
            asked = min(asked, last)
            for some in np.array_split(rows, -(-len(rows) * asked // _QUERIES_AT_ONCE)):
                found = tree.query(points[some], asked)[1]
                earlier = found < some[:, None]
                found[~earlier | (np.cumsum(earlier, axis=1) > count)] = -1
                sets[some, max(count - asked, 0) : -1] = np.sort(found, axis=1)[:, -count:]
            rows, asked = rows[(sets[rows, 0] < 0) & (asked < last)], 2 * asked
        first = last
    return sets


class Surroundings:
    """The first `count` points around each of the others: the nearest, and those of coarser levels.

    Those reach across a gap, or past a cluster, where the nearest would all lie on one side.
    """

    def __init__(self, points: Array, count: int) -> None:
        self._points = jittered(points)
        order = coarse_to_fine(self._points[:count])
        self._levels = [order[: -(-count // thinning)] for thinning in _SURROUNDINGS]
        self._trees = [KDTree(self._points[level]) for level in self._levels]

    def of(self, others: Indices) -> Indices:
        """A row for each of the `others`, rising, after any −1."""
        found = [
            level[tree.query(self._points[others], np.arange(min(count, len(level))) + 1)[1]]
            for level, tree, count in zip(
                self._levels, self._trees, _SURROUNDINGS.values(), strict=True
            )
        ]
        sets = np.sort(np.hstack(found), axis=1)
        sets[:, 1:][sets[:, 1:] == sets[:, :-1]] = -1
        return np.sort(sets, axis=1)
