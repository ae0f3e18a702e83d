"""R at one θ, with its derivatives."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.linalg.arrays import Array, Indices, column_dots
from pde_m3c.linalg.whitening import Product, Scaled, Whitener
from pde_m3c.model.correlations import Correlation, Factored
from pde_m3c.model.parameter import Values


class NoiseCovariance:
    """R = S C S, with S diagonal.

    Args:
        variances: The diagonal of S².
        members: If the variances are estimated, a sparse matrix with a row for each group that
            has 1 / variance for each datum that it scales.
        correlation, values: C, unless it is the identity, and the values of its settings.
    """

    def __init__(
        self, variances: Array, members: Any, correlation: Correlation | None, values: Values
    ) -> None:
        self._variances, self._members = variances, members
        self._std, self._correlation, self._values = (
            np.sqrt(variances)[:, None],
            correlation,
            values,
        )
        self.is_diagonal = correlation is None
        self.diagonal = variances if correlation is None else variances * correlation.diagonal

    @cached_property
    def _factored(self) -> Factored | None:
        return None if self._correlation is None else self._correlation.at(self._values)

    @cached_property
    def _slopes(self) -> dict[str, list[tuple[Product, float]]]:
        return {} if self._correlation is None else self._correlation.slopes(self._values)

    def __call__(self, y: Array) -> Array:
        """R y."""
        if self._factored is None:
            return self._variances[:, None] * y
        return self._std * self._factored.times(self._std * y)

    @cached_property
    def whitener(self) -> Whitener:
        """N, with N R Nᵀ = I."""
        return Scaled(self._std[:, 0], self._factored.whitener if self._factored else None)

    def colour(self, white: Array) -> Array:
        """Draws of the noise, from standard normal columns."""
        return self(self.whitener.whiten_transpose(white))

    def entries(self, left: Indices, right: Indices) -> Array:
        """R for these pairs of data."""
        if self._correlation is None:
            found, same = np.zeros(len(left)), np.flatnonzero(left == right)
            found[same] = self._variances[left[same]]
            return found
        stds = self._std[left, 0] * self._std[right, 0]
        return stds * self._correlation.entries(self._values, left, right)

    def sparse_matrix(self) -> Any:
        """R as a sparse matrix, or None if it is not one."""
        if self._factored is None:
            return sparse.diags_array(self._variances)
        std, matrix = sparse.diags_array(self._std[:, 0]), self._factored.sparse_matrix
        return None if matrix is None else std @ matrix @ std

    def _shape_tangents(self, y: Array) -> dict[str, Array]:
        return {
            name: np.array([self._std * product(self._std * y) for product, _ in entries])
            for name, entries in self._slopes.items()
        }

    def contract(self, left: Array, right: Array) -> dict[str, Array]:
        """leftᵢᵀ (∂R/∂θ) rightᵢ for each column, shape (size, k), by parameter."""
        found = {
            name: np.array([column_dots(left, image) for image in images])
            for name, images in self._shape_tangents(right).items()
        }
        if self._members is not None:
            products = left * self(right)
            if left is not right and self._correlation is not None:
                products = (products + right * self(left)) / 2
            found["variance"] = self._members @ products
        return found

    def tangents(self, y: Array) -> dict[str, Array]:
        """(∂R/∂θ) y, shape (size, m, k), by parameter."""
        found = self._shape_tangents(y)
        if self._members is not None:
            image, rows = self(y), self._members.toarray()[..., None]
            found["variance"] = np.array([(row * image + self(row * y)) / 2 for row in rows])
        return found

    def logdet_slopes(self) -> dict[str, Array]:
        """trace(R⁻¹ ∂R/∂θ), shape (size,), by parameter."""
        found = {
            name: np.array([slope for _, slope in rows]) for name, rows in self._slopes.items()
        }
        return found | ({} if self._members is None else {"variance": self._members.sum(axis=1)})
