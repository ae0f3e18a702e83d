"""The smoothest cosines of a grid, and a stationary kernel projected onto them."""

import numpy as np
from scipy import fft

from pde_m3c.linalg.arrays import Array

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
        pairs = [pick for modes in self._modes for pick in (modes[:, None], modes[None, :])]
        self._places = np.ravel_multi_index(pairs, np.repeat([*map(len, self._axes)], 2).tolist())
        self._tables: list[list[Array]] = [[] for _ in shape]

    def basis(self, part: slice) -> Array:
        """Columns of W, with the last axis of the grid fastest."""
        fields = np.ones((part.stop - part.start, 1))
        for axis, modes in zip(self._axes, self._modes, strict=True):
            fields = (fields[:, :, None] * axis[modes[part], None, :]).reshape(len(fields), -1)
        return fields.T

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
