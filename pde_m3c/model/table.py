"""A forward model, read into an array."""

from dataclasses import dataclass
from typing import Any

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.parameter import Values


@dataclass(frozen=True)
class Table:
    """A at these `values`: `pulled` is this rank's rows of Aᵀ, or with a `basis` U, of (U⁺A)ᵀ."""

    values: Values
    pulled: Array
    basis: Array | None = None

    def times(self, x: Array, comm: Any) -> Array:
        """A x."""
        image = sum_over(comm, (x.T @ self.pulled).T)
        return image if self.basis is None else self.basis @ image

    def transpose_times(self, y: Array) -> Array:
        """Aᵀ y."""
        # BLAS is quicker with the narrow block on the left.
        return ((y.T if self.basis is None else y.T @ self.basis) @ self.pulled.T).T
