"""Preconditioners P ≈ Ψ, held as a factor G with GᵀG = P⁻¹."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, Indices, column_dots
from pde_m3c.linalg.direct.products import compact, sparse_product

type Product = Callable[[Array], Array]

NOT_POSITIVE = (
    "Ψ is not positive definite: the adjoint may be wrong (try `check`), "
    "or the noise is below rounding error"
)


class Whitener(ABC):
    """G, with G P Gᵀ = I. `size` and `logdet` are those of P."""

    size: int
    logdet: float

    @abstractmethod
    def whiten(self, block: Array) -> Array:
        """G block."""

    @abstractmethod
    def whiten_transpose(self, block: Array) -> Array:
        """Gᵀ block."""

    @property
    def white_size(self) -> int:
        """The rows of G. Where they are more than P's, G P Gᵀ is a projection."""
        return self.size

    def solve(self, block: Array) -> Array:
        """P⁻¹ block."""
        return self.whiten_transpose(self.whiten(block))

    def whitened(self, product: Product) -> Product:
        """The product with G Ψ Gᵀ, from that with Ψ."""
        return lambda block: self.whiten(product(self.whiten_transpose(block)))

    @property
    def leading(self) -> Array:
        """Orthonormal whitened directions that hold the most of a derivative of Ψ, if known."""
        return np.empty((self.white_size, 0))

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """The diagonal of P⁻¹."""

    def coefficients(self, block: Array) -> Array:
        """For one with covariates H: their weights in the least-squares fit of each column."""
        return np.empty((0, block.shape[1]))

    def unbiased(self, targets: Array) -> Array:
        """The transpose of that: weights u on the data with Hᵀu = `targets`."""
        return np.zeros((self.size, targets.shape[1]))

    def detrend(self, block: Array) -> Array:
        """What that fit leaves."""
        return block

    @property
    def unprojected(self) -> tuple["Whitener", Array]:
        """Itself before the covariates were taken out, and their whitened, orthonormal span."""
        return self, np.empty((self.white_size, 0))


class Scaled(Whitener):
    """P = S C S, with `std` the diagonal of S. C is that of `inner`, or the identity."""

    def __init__(self, std: Array, inner: Whitener | None = None) -> None:
        self._std, self._inner, self.size = std[:, None], inner, len(std)
        self.logdet = 2 * float(np.log(std).sum()) + (inner.logdet if inner else 0)

    def whiten(self, block: Array) -> Array:
        return self._inner.whiten(block / self._std) if self._inner else block / self._std

    def whiten_transpose(self, block: Array) -> Array:
        return (self._inner.whiten_transpose(block) if self._inner else block) / self._std

    def inverse_diagonal(self) -> Array:
        return (self._inner.inverse_diagonal() if self._inner else 1) / self._std[:, 0] ** 2


class DenseFactor(Whitener):
    """The Cholesky factor of a dense P, which it overwrites."""

    def __init__(self, matrix: Array) -> None:
        try:
            self._lower = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
        except (linalg.LinAlgError, ValueError):
            raise SolveError(NOT_POSITIVE) from None
        self.size = len(matrix)
        self.logdet = 2 * float(np.log(np.diag(self._lower)).sum())

    def whiten(self, block: Array) -> Array:
        return linalg.solve_triangular(self._lower, block, lower=True, check_finite=False)

    def whiten_transpose(self, block: Array) -> Array:
        return linalg.solve_triangular(self._lower, block, 1, lower=True, check_finite=False)

    def inverse_root(self) -> Array:
        """G as an array."""
        return linalg.lapack.dtrtri(self._lower, lower=True)[0]

    def inverse_diagonal(self) -> Array:
        inverse = self.inverse_root()
        return np.einsum("ij,ij->j", inverse, inverse)


class Triangular(Whitener):
    """G itself: a sparse `lower` triangle, in compressed rows, on the entries in this `order`."""

    def __init__(self, lower: Any, order: Indices) -> None:
        self.lower, self._order, self._back = compact(lower), order, np.empty_like(order)
        self._back[order] = np.arange(len(order))
        self.size, self.logdet = len(order), -2 * float(np.log(lower.diagonal()).sum())

    def whiten(self, block: Array) -> Array:
        return sparse_product(self.lower, block.take(self._order, 0)).take(self._back, 0)

    def whiten_transpose(self, block: Array) -> Array:
        return sparse_product(self.lower.T, block.take(self._order, 0)).take(self._back, 0)

    @cached_property
    def matrix(self) -> Any:
        """G as a sparse matrix, without its zeros."""
        lower = self.lower
        arrays = lower.data, self._order[lower.indices], lower.indptr
        matrix = sparse.csr_array(arrays, shape=lower.shape)[self._back]
        matrix.eliminate_zeros()
        return compact(matrix)

    def _half(self, block: Array) -> Array:
        return spsolve_triangular(self.lower.T, block[self._order], lower=False)

    def times(self, block: Array) -> Array:
        """P block."""
        return spsolve_triangular(self.lower, self._half(block))[self._back]

    def energies(self, block: Array) -> Array:
        """yᵀ P y for each column."""
        half = self._half(block)
        return column_dots(half, half)

    def inverse_diagonal(self) -> Array:
        return (self.lower**2).sum(axis=0)[self._back]
