"""Preconditioners P ≈ Ψ, held as a factor G with GᵀG = P⁻¹."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, gaussian

type Product = Callable[[Array], Array]

NOT_POSITIVE = (
    "Ψ is not positive definite: the adjoint may be wrong (try `check`), "
    "or the noise is below rounding error"
)


class Whitener(ABC):
    """G, with G P Gᵀ = I. `logdet` is that of P."""

    logdet: float

    @abstractmethod
    def whiten(self, block: Array) -> Array:
        """G block."""

    @abstractmethod
    def whiten_transpose(self, block: Array) -> Array:
        """Gᵀ block."""

    def solve(self, block: Array) -> Array:
        """P⁻¹ block."""
        return self.whiten_transpose(self.whiten(block))


class LowRank(Whitener):
    """P = S (V diag(levels) Vᵀ + floor (I − V Vᵀ)) S, with S² the diagonal noise covariance.

    `vectors` is V, of shape (m, rank), orthonormal, and in order of falling level.
    """

    def __init__(self, noise: Array, vectors: Array, levels: Array, floor: float) -> None:
        self.vectors, self.levels, self.floor = vectors, levels, floor
        self._scale = noise[:, None] ** -0.5
        rest = len(noise) - len(levels)
        self.logdet = float(np.log(noise).sum() + np.log(levels).sum() + rest * np.log(floor))

    def _power(self, block: Array, exponent: float) -> Array:
        excess = (self.levels**exponent - self.floor**exponent)[:, None]
        return self.floor**exponent * block + self.vectors @ (excess * (self.vectors.T @ block))

    def whiten(self, block: Array) -> Array:
        return self._power(self._scale * block, -0.5)

    def whiten_transpose(self, block: Array) -> Array:
        return self._scale * self._power(block, -0.5)

    def inverse_diagonal(self) -> Array:
        """The diagonal of P⁻¹."""
        inner = 1 / self.floor + self.vectors**2 @ (1 / self.levels - 1 / self.floor)
        return self._scale[:, 0] ** 2 * inner


class DenseFactor(Whitener):
    """The Cholesky factor of a dense P, which it overwrites."""

    def __init__(self, matrix: Array) -> None:
        try:
            self._lower = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
        except (linalg.LinAlgError, ValueError):
            raise SolveError(NOT_POSITIVE) from None
        self.logdet = 2 * float(np.log(np.diag(self._lower)).sum())

    def whiten(self, block: Array) -> Array:
        return linalg.solve_triangular(self._lower, block, lower=True, check_finite=False)

    def whiten_transpose(self, block: Array) -> Array:
        return linalg.solve_triangular(self._lower, block, 1, lower=True, check_finite=False)


class SparseFactor(Whitener):
    """The Cholesky factor of a sparse P, from SuperLU without pivoting."""

    def __init__(self, matrix: Any) -> None:
        try:
            self._lu = _unpivoted_lu(sparse.csc_array(matrix), "MMD_AT_PLUS_A")
        except RuntimeError:
            raise SolveError(NOT_POSITIVE) from None
        pivots = self._lu.U.diagonal()
        if not (np.all(pivots > 0) and np.array_equal(self._lu.perm_r, self._lu.perm_c)):
            raise SolveError(NOT_POSITIVE)
        self.logdet = float(np.log(pivots).sum())
        self._root = sparse.csc_array(self._lu.L @ sparse.diags_array(np.sqrt(pivots)))

    # SuperLU solves with both triangles at once, so G = Cᵀ P⁻¹ for the factor C of P = C Cᵀ.
    def whiten(self, block: Array) -> Array:
        ordered = np.empty_like(block)
        ordered[self._lu.perm_c] = self.solve(block)
        return self._root.T @ ordered

    def whiten_transpose(self, block: Array) -> Array:
        return self.solve((self._root @ block)[self._lu.perm_c])

    def solve(self, block: Array) -> Array:
        return self._lu.solve(block)


def _unpivoted_lu(matrix: Any, ordering: str) -> Any:
    return splu(matrix, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def factor(matrix: Any) -> Whitener:
    """The exact factor of a symmetric positive definite matrix, dense or sparse."""
    if sparse.issparse(matrix):
        return SparseFactor(matrix)
    return DenseFactor(np.array(matrix, dtype=float))


class Nystrom:
    """The randomized Nyström preconditioner of Frangella, Tropp and Udell, grown on demand.

    Args:
        signal: The product with A Q Aᵀ.
        noise: The diagonal of R.
    """

    def __init__(self, signal: Product, noise: Array, seed: int) -> None:
        self._signal, self._noise, self._seed = signal, noise, seed
        self._sketch = self._image = np.empty((len(noise), 0))

    def at_rank(self, rank: int) -> LowRank:
        """The preconditioner from `rank` products, of which earlier calls have made some."""
        rows, known = self._sketch.shape
        scale = self._noise[:, None] ** -0.5
        if rank > known:
            fresh = gaussian(rows, self._seed, Stream.SKETCH, range(known, min(rank, rows)))
            for _ in range(2):
                fresh = linalg.qr(fresh - self._sketch @ (self._sketch.T @ fresh), mode="economic")[
                    0
                ]
            self._sketch = np.hstack([self._sketch, fresh])
            self._image = np.hstack([self._image, scale * self._signal(scale * fresh)])
        # The shift keeps the core positive despite rounding and inexact PDE solves.
        core = self._sketch.T @ self._image
        values, rotation = linalg.eigh((core + core.T) / 2)
        if values[0] < -max(1.0, 1e-6 * values[-1]):
            raise SolveError(NOT_POSITIVE)
        shift = max(1e-14 * values[-1], -2 * values[0], 1e-12)
        root = (self._image + shift * self._sketch) @ (rotation / np.sqrt(values + shift))
        vectors, singular, _ = linalg.svd(root, full_matrices=False)
        # The SVD leaves their signs to rounding, and probes are mixed from them.
        vectors *= np.where(self._sketch[:, 0] @ vectors < 0, -1, 1)
        levels = 1 + np.maximum(singular**2 - shift, 0)
        return LowRank(self._noise, vectors, levels, levels[-1])
