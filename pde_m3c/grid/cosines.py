"""The smoothest cosines of a grid, and a stationary kernel projected onto them."""

from functools import cached_property

import numpy as np
from scipy import fft

from pde_m3c.linalg.arrays import Array, Indices

# Bounds the table of correlations along one axis, which has modes² × points entries.
_TABLE_ENTRIES = 5_000_000


class Cosines:
    """An orthonormal basis W: the `rank` products of cosines with the lowest wavenumbers."""

    def __init__(self, shape: tuple[int, ...], spacing: Array, rank: int) -> None:
        most = [min(n, rank, max(1, int(np.sqrt(_TABLE_ENTRIES / n)))) for n in shape]
        modes = np.indices(most, dtype=np.int32).reshape(len(shape), -1)
        extent = np.array(shape) * spacing
        # Rounded, so that a change of units cannot reorder modes that tie.
        wavenumbers = ((modes / (extent / extent.max())[:, None]) ** 2).sum(axis=0).round(6)
        self._modes = modes[:, np.argsort(wavenumbers, kind="stable")[:rank]]
        self.rank = self._modes.shape[1]
        self._shape = shape
        self._axes = [
            fft.idct(np.eye(used.max() + 1, n), norm="ortho")
            for used, n in zip(self._modes, shape, strict=True)
        ]
        self._tables: list[list[Array]] = [[] for _ in shape]

    def times(self, weights: Array) -> Array:
        """W weights, with the last axis of the grid fastest."""
        fields = np.zeros((*map(len, self._axes), weights.shape[1]))
        fields[*self._modes] = weights
        for cosines in self._axes:
            fields = np.tensordot(fields, cosines, axes=(0, 0))
        return fields.reshape(weights.shape[1], -1).T

    def transpose_times(self, x: Array) -> Array:
        """Wᵀ x."""
        fields = x.reshape(*self._shape, -1)
        for cosines in self._axes:
            fields = np.tensordot(fields, cosines, axes=(0, 1))
        return fields[:, *self._modes].T

    def diagonal(self, kernel: Array) -> Array:
        """That of Wᵀ C W, for the even part of a kernel."""
        result = kernel[tuple(slice(n) for n in self._shape)]
        for cosines in self._axes:
            points = cosines.shape[1]
            sums = fft.irfft(np.abs(fft.rfft(cosines, 2 * points)) ** 2)[:, :points]
            result = np.tensordot(result, sums * np.where(np.arange(points), 2, 1), axes=(0, 1))
        return result[*self._modes]

    @cached_property
    def _places(self) -> Indices:
        """Where each pair of modes is in a table with two axes for each of the grid's."""
        counts = np.array([*map(len, self._axes)])
        strides = np.cumprod([1, *counts[:0:-1] ** 2])[::-1]
        rows, columns = ((x @ self._modes).astype(np.int32) for x in (strides * counts, strides))
        return rows[:, None] + columns

    def project(self, parities: list[Array]) -> Array:
        """Wᵀ C W, for the even and any odd part of a kernel, on lags from 0 up."""
        total = np.zeros((self.rank, self.rank))
        for odd, kernel in enumerate(parities):
            result = kernel[tuple(slice(n) for n in self._shape)]
            for axis, table in enumerate(self._tables):
                if len(table) == odd:
                    table.append(_lag_sums(self._axes[axis], odd=bool(odd)))
                result = np.tensordot(result, table[odd], axes=(0, 2))
            total += result.take(self._places)
        return total


def _lag_sums(cosines: Array, *, odd: bool) -> Array:
    """Σ cosines[a, i] cosines[b, j] over |i − j| = lag, signed as i − j if `odd`: (a, b, lag)."""
    points = cosines.shape[1]
    modes = fft.rfft(cosines, 2 * points)
    crossed = modes[:, None] * modes.conj()
    sums = 2 * fft.irfft(1j * crossed.imag if odd else crossed.real, 2 * points)[..., :points]
    sums[..., 0] /= 2
    return sums
