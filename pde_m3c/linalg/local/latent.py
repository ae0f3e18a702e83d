"""P = A Q̃ Aᵀ + R̃ for a sparse A, where Q̃ and R̃ have sparse inverse factors."""

from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.direct.products import compact, sparse_product
from pde_m3c.linalg.sparse_factor import SparseFactor
from pde_m3c.linalg.whitening import Product, Triangular, Whitener


class Latent(Whitener):
    """With the factors V of the `prior` and N of the `noise`, let Z = [N A; V].

    G puts zeros below N times a block, and removes the span of Z. So it has a row for each datum
    and for each unknown, and needs only the factor of the sparse ZᵀZ: the posterior's precision.
    """

    def __init__(self, rows: Any, prior: Triangular, noise: Triangular, like: Any = None) -> None:
        self._rows, self._prior, self._noise = rows, prior, noise
        self._seen = noise.matrix @ rows
        self._stacked = compact(sparse.vstack([self._seen, prior.matrix], format="csr"))
        self.size, self._white_size = noise.size, self._stacked.shape[0]
        precision = self._stacked.T @ self._stacked
        self._factor: SparseFactor = SparseFactor(precision, like=like and like._factor)
        self.logdet = noise.logdet + prior.logdet + self._factor.logdet

    @property
    def white_size(self) -> int:
        return self._white_size

    def _along(self, block: Array) -> Array:
        weights = self._factor.solve(sparse_product(self._stacked.T, block))
        return sparse_product(self._stacked, weights)

    def _padded(self, block: Array) -> Array:
        return np.pad(self._noise.whiten(block), ((0, self._prior.size), (0, 0)))

    def whiten(self, block: Array) -> Array:
        padded = self._padded(block)
        return padded - self._along(padded)

    def whiten_transpose(self, block: Array) -> Array:
        return self._noise.whiten_transpose((block - self._along(block))[: self.size])

    def solve(self, block: Array) -> Array:
        return self._noise.whiten_transpose(self.whiten(block)[: self.size])

    def whitened(self, product: Product) -> Product:
        """The identity on the span of Z, which adds nothing to a log-determinant."""

        def whitened(block: Array) -> Array:
            along = self._along(block)
            pulled = self._noise.whiten_transpose((block - along)[: self.size])
            return self.whiten(product(pulled)) + along

        return whitened

    def energies(self, block: Array) -> Array:
        """yᵀ P y for each column."""
        return self._prior.energies(self._rows.T @ block) + self._noise.energies(block)

    def inverse_diagonal(self) -> Array:
        pulled, whole = self._noise.matrix.T @ self._seen, self._noise.inverse_diagonal()
        near = self._factor.inverse_entries * (abs(self._seen).T @ abs(self._seen) > 0)
        # The difference has lost its digits where the data leave the noise no say.
        return np.maximum(whole - (pulled @ near * pulled).sum(axis=1), 1e-12 * whole)
