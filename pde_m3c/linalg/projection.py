"""A preconditioner that knows that anything in the span of H says nothing."""

import numpy as np
from scipy import linalg

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.whitening import Product, Whitener

# A datum with less than this share of its precision left is fitted by the covariates alone.
FITTED = 1e-9


class Projected(Whitener):
    """G′ = (I − U Uᵀ) G, with G H = U T. Then G′ᵀG′ = P⁻¹ − P⁻¹H (HᵀP⁻¹H)⁻¹ HᵀP⁻¹.

    With it every method works with Π, which is the same expression in Ψ, in the place of Ψ⁻¹, and
    with logdet Ψ + logdet HᵀΨ⁻¹H. That is F with the coefficients of H integrated out.
    """

    def __init__(self, whitener: Whitener, columns: Array) -> None:
        self._inner, self._columns, self.size = whitener, columns, whitener.size
        self._basis, self._upper = linalg.qr(whitener.whiten(columns), mode="economic")
        self._pulled = whitener.whiten_transpose(self._basis)
        self.logdet = whitener.logdet + 2 * float(np.log(np.abs(np.diag(self._upper))).sum())

    def _along(self, block: Array) -> Array:
        return self._basis @ (self._basis.T @ block)

    def whiten(self, block: Array) -> Array:
        whitened = self._inner.whiten(block)
        return whitened - self._along(whitened)

    def whiten_transpose(self, block: Array) -> Array:
        return self._inner.whiten_transpose(block - self._along(block))

    def whitened(self, product: Product) -> Product:
        """The identity on U, which adds nothing to a log-determinant."""
        inner = self._inner.whitened(product)

        def whitened(block: Array) -> Array:
            along = self._along(block)
            image = inner(block - along)
            return image - self._along(image) + along

        return whitened

    @property
    def white_size(self) -> int:
        return self._inner.white_size

    def coefficients(self, block: Array) -> Array:
        return linalg.solve_triangular(self._upper, self._pulled.T @ block)

    def unbiased(self, targets: Array) -> Array:
        return self._pulled @ linalg.solve_triangular(self._upper, targets, trans="T")

    def detrend(self, block: Array) -> Array:
        return block - self._columns @ self.coefficients(block)

    @property
    def leading(self) -> Array:
        return self._inner.leading

    @property
    def unprojected(self) -> tuple[Whitener, Array]:
        return self._inner, self._basis

    def inverse_diagonal(self) -> Array:
        whole = self._inner.inverse_diagonal()
        rest = whole - np.sum(self._pulled**2, axis=1)
        return np.where(rest > FITTED * whole, rest, 0)


def projected(whitener: Whitener, columns: Array) -> Whitener:
    """`whitener` with the span of the `columns` taken out, if there are any."""
    return Projected(whitener, columns) if columns.size else whitener
