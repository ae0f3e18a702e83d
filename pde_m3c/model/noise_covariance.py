"""R at one θ, with its derivatives."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.whitening import Scaled, Whitener


class NoiseCovariance:
    """R = S², with S diagonal.

    Args:
        variances: The diagonal of S².
        members: If the variances are estimated, a sparse matrix with a row for each group that
            has 1 / variance for each datum that it scales.
    """

    def __init__(self, variances: Array, members: Any) -> None:
        self.diagonal, self._members = variances, members
        self._std = np.sqrt(variances)[:, None]

    def __call__(self, y: Array) -> Array:
        """R y."""
        return self.diagonal[:, None] * y

    @cached_property
    def whitener(self) -> Whitener:
        """N, with N R Nᵀ = I."""
        return Scaled(self._std[:, 0])

    def colour(self, white: Array) -> Array:
        """Draws of the noise, from standard normal columns."""
        return self._std * white

    def sparse_matrix(self) -> Any:
        """R as a sparse matrix, or None if it is not one."""
        return sparse.diags_array(self.diagonal)

    def contract(self, left: Array, right: Array) -> dict[str, Array]:
        """leftᵢᵀ (∂R/∂θ) rightᵢ for each column, shape (size, k), by parameter."""
        if self._members is None:
            return {}
        return {"variance": self._members @ (left * self(right))}

    def tangents(self, y: Array) -> dict[str, Array]:
        """(∂R/∂θ) y, shape (size, m, k), by parameter."""
        if self._members is None:
            return {}
        return {"variance": self._members.toarray()[..., None] * self(y)}

    def logdet_slopes(self) -> dict[str, Array]:
        """trace(R⁻¹ ∂R/∂θ), shape (size,), by parameter."""
        return {} if self._members is None else {"variance": self._members.sum(axis=1)}
