"""Preconditioners that are the noise plus a term of low rank."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
from scipy import linalg

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, slices, unit_columns
from pde_m3c.linalg.memory import block_width
from pde_m3c.linalg.probes import Stream, gaussian
from pde_m3c.linalg.whitening import NOT_POSITIVE, Product, Whitener


class LowRank(Whitener):
    """N P Nᵀ = V diag(levels) Vᵀ + floor (I − V Vᵀ), where N whitens the `noise`.

    V is the product of the `factors`, of which the first may be a SciPy operator. It has shape
    (m, rank), is orthonormal, and in order of falling level. With `exact_leading` it is one array,
    of eigenvectors of Ψ as nearly as a sketch can tell.
    """

    def __init__(
        self,
        noise: Whitener,
        factors: Sequence[Any],
        levels: Array,
        floor: float,
        *,
        exact_leading: bool = False,
    ) -> None:
        self._noise, self._factors, self.levels, self.floor = noise, factors, levels, floor
        self.size, self._exact_leading = noise.size, exact_leading
        rest = self.size - len(levels)
        self.logdet = float(noise.logdet + np.log(levels).sum() + rest * np.log(floor))

    @property
    def leading(self) -> Array:
        return self._factors[0] if self._exact_leading else super().leading

    def along(self, block: Array) -> Array:
        """Vᵀ block. BLAS is quicker with the narrow block on the left."""
        return reduce(matmul, self._factors, block.T).T

    def combined(self, weights: Array) -> Array:
        """V weights."""
        return reduce(matmul, [factor.T for factor in self._factors[::-1]], weights.T).T

    def _inverse_root(self, block: Array) -> Array:
        excess = (self.levels**-0.5 - self.floor**-0.5)[:, None]
        return self.floor**-0.5 * block + self.combined(excess * self.along(block))

    def whiten(self, block: Array) -> Array:
        return self._inverse_root(self._noise.whiten(block))

    def whiten_transpose(self, block: Array) -> Array:
        return self._noise.whiten_transpose(self._inverse_root(block))

    def inverse_diagonal(self) -> Array:
        whole = self._noise.inverse_diagonal() / self.floor
        lost = sum(np.sum(block**2, axis=1) for block in self.deficit())
        # The difference loses its digits only below what the largest level allows.
        return np.maximum(whole - lost, whole * self.floor / self.levels[0])

    def deficit(self) -> Iterator[Array]:
        """Z with P⁻¹ = R⁻¹ / floor − Z Zᵀ, in blocks of columns."""
        weights = np.sqrt((1 / self.floor - 1 / self.levels).clip(0))[:, None]
        for part in slices(len(weights), block_width(self.size, 256)):
            units = unit_columns(len(weights), part)
            yield self._noise.whiten_transpose(self.combined(weights * units))


class Nystrom:
    """The randomized Nyström preconditioner of Frangella, Tropp and Udell, grown on demand.

    Args:
        signal: The product with A Q Aᵀ.
        noise: The whitener of R.
    """

    def __init__(self, signal: Product, noise: Whitener, seed: int) -> None:
        self._signal, self._noise, self._seed = signal, noise, seed
        self._sketch = self._image = np.empty((noise.size, 0))

    def at_rank(self, rank: int) -> LowRank:
        """The preconditioner from `rank` products, of which earlier calls have made some."""
        rows, known = self._sketch.shape
        if rank > known:
            fresh = gaussian(rows, self._seed, Stream.SKETCH, range(known, min(rank, rows)))
            for _ in range(2):
                fresh -= self._sketch @ (self._sketch.T @ fresh)
                fresh = linalg.qr(fresh, mode="economic")[0]
            self._sketch = np.hstack([self._sketch, fresh])
            self._image = np.hstack([self._image, self._noise.whitened(self._signal)(fresh)])
        return nystrom(self._noise, self._sketch, self._image)


def nystrom(noise: Whitener, sketch: Array, image: Array) -> LowRank:
    """From an orthonormal `sketch`, and its `image` under A Q Aᵀ, both whitened by the `noise`."""
    # The shift keeps the core positive despite rounding and inexact PDE solves.
    core = sketch.T @ image
    values, rotation = linalg.eigh((core + core.T) / 2)
    if values[0] < -max(1.0, 1e-6 * values[-1]):
        raise SolveError(NOT_POSITIVE)
    shift = max(1e-14 * values[-1], -2 * values[0], 1e-12)
    root = (image + shift * sketch) @ (rotation / np.sqrt(values + shift))
    vectors, singular, _ = linalg.svd(root, full_matrices=False)
    # The SVD leaves their signs to rounding, and probes are mixed from them.
    vectors *= np.where(sketch[:, 0] @ vectors < 0, -1, 1)
    levels = 1 + np.maximum(singular**2 - shift, 0)
    return LowRank(noise, [vectors], levels, levels[-1], exact_leading=True)
