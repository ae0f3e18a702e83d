"""Regressions of the last member of each small set on the others.

With the earlier neighbours of every datum they are Vecchia's approximation: a sparse triangle G
with GᵀG near the inverse of the covariance, whatever the rank of that.
"""

import numpy as np
from scipy import sparse

from pde_m3c.linalg.arrays import Array, Indices, slices
from pde_m3c.linalg.direct.compiling import kernels
from pde_m3c.linalg.local.neighbours import coarse_to_fine, earlier_neighbours, jittered
from pde_m3c.linalg.whitening import Triangular

# What is left of a variance counts as at least this share of it. Less would be rounding.
_LEAST_PIVOT = 1e-13
_NUMBERS_AT_ONCE = 2_000_000


class Regressions:
    """For `sets` of the numbers below `size`: a row each, rising, after any −1 that pad it.

    Attributes:
        left, right: The pairs whose covariances it needs, with left ≥ right.
    """

    def __init__(self, sets: np.ndarray, size: int) -> None:
        self._size, self._present = size, sets >= 0
        self._members = sets[self._present]
        self._starts = np.r_[0, np.cumsum(self._present.sum(axis=1))].astype(np.int32)
        members = self._matrix(self._present)
        pairs = sparse.tril(members.T @ members, format="csr")
        pairs.sort_indices()
        self.left, self.right = (x.astype(np.int32) for x in pairs.tocoo().coords)
        pairs.data = np.arange(count := pairs.nnz, dtype=np.int32)
        rows, columns = self._triangle = np.tril_indices(sets.shape[1])
        self._places = np.empty((len(sets), len(rows)), dtype=np.int32)
        for part in _parts(len(sets), len(rows)):
            later, earlier = sets[part][:, rows], sets[part][:, columns]
            found = pairs[later.ravel().clip(0), earlier.ravel().clip(0)].reshape(later.shape)
            # Padding has a variance of one and no covariance, which follow the entries.
            self._places[part] = np.where(earlier < 0, count + (rows == columns), found)

    def _matrix(self, rows: np.ndarray) -> sparse.csr_array:
        arrays = rows[self._present], self._members, self._starts
        return sparse.csr_array(arrays, shape=(len(rows), self._size))

    def rows(self, entries: Array) -> sparse.csr_array:
        """For each set, the error of its regression over the std of that, as weights."""
        entries, rows = np.append(entries, [0.0, 1.0]), np.empty(self._present.shape)
        count, width = rows.shape
        if (call := kernels()) is not None:
            call("regress", count, width, self._places, entries, np.array([_LEAST_PIVOT]), rows)
            return self._matrix(rows)
        square = np.zeros((width, width), dtype=int)
        square[self._triangle] = square.T[self._triangle] = np.arange(self._places.shape[1])
        for part in _parts(count, width**2):
            blocks = entries[self._places[part][:, square]] * (1 + _LEAST_PIVOT * np.eye(width))
            solved = np.linalg.solve(blocks, np.eye(width)[-1])
            rows[part] = solved / np.sqrt(np.abs(solved[:, -1:])) * np.sign(solved[:, -1:])
        return self._matrix(rows)


class InverseFactors:
    """Vecchia's factors for data at these `positions`, each with that many `neighbours`.

    Attributes:
        order: The data from coarse to fine.
        left, right: The pairs whose covariances it needs, by their places in that order.
    """

    def __init__(self, positions: Array, neighbours: int) -> None:
        self.order = np.arange(len(positions))
        sets = self.order[:, None].astype(np.int32)
        if neighbours:
            self.order = coarse_to_fine(positions := jittered(positions))
            sets = earlier_neighbours(positions[self.order], neighbours)
        self._regressions = Regressions(sets, len(sets))
        self.left, self.right = self._regressions.left, self._regressions.right

    def __call__(self, entries: Array) -> Triangular:
        """The factor for those covariances."""
        return Triangular(self._regressions.rows(entries), self.order)


def pair_dots(block: Array, left: Indices, right: Indices) -> Array:
    """The inner products of pairs of rows."""
    block, dots = np.ascontiguousarray(block), np.empty(len(left))
    if (call := kernels()) is not None:
        call("pair_dots", len(left), left, right, block.shape[1], block, dots)
        return dots
    for part in _parts(len(left), block.shape[1]):
        dots[part] = np.einsum("ij,ij->i", block[left[part]], block[right[part]])
    return dots


def _parts(count: int, each: int) -> list[slice]:
    return slices(count, max(1, _NUMBERS_AT_ONCE // each))
