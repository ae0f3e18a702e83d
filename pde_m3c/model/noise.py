"""Independent Gaussian noise: a diagonal R(θ)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, real_vector
from pde_m3c.model.parameter import Parameter, Value, parameters_among, positive_setting


class Noise:
    """R = diag(variance[group of i] · std[i]²).

    Args:
        variance: A number or a `Parameter`. With `std` it is the factor on the stated
            variances, and defaults to 1. With `groups` it has one entry for each group, in
            sorted order of the labels; a single `Parameter` is repeated for each.
        std: The known std of the noise: one number, or one for each datum.
        groups: A label for each datum.
    """

    def __init__(
        self, variance: Any = None, *, std: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> None:
        if variance is None and std is None:
            raise InputError("the noise needs a variance or a std")
        if isinstance(std, Parameter):
            raise InputError("noise.std holds known values; estimate noise.variance instead")
        self._std = np.ones(1) if std is None else real_vector(std, "noise.std")
        if np.any(self._std <= 0):
            first = int(np.argmax(self._std <= 0))
            raise InputError(
                f"noise.std must be positive, but is {self._std[first]:g} at index {first}"
            )
        self.labels: list[Any] = []
        self._group = np.zeros(1, dtype=int)
        if groups is not None:
            labels, self._group = np.unique(np.ravel(groups), return_inverse=True)
            self.labels = labels.tolist()
            if isinstance(variance, Parameter) and not variance.shape:
                variance = Parameter(
                    variance.start, variance.bounds, variance.prior, size=len(labels)
                )
        sizes = (len(self.labels),) if self.labels else ()
        variance = positive_setting(1.0 if variance is None else variance, "noise.variance", sizes)
        self.settings = {"variance": variance}

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters to estimate, by name."""
        return parameters_among(self.settings)

    def require_size(self, size: int) -> None:
        """Refuse `std` or `groups` that do not fit `size` data."""
        if len(self._std) not in (1, size):
            raise InputError(f"noise.std has shape {self._std.shape}, but the data ({size},)")
        if self.labels and len(self._group) != size:
            raise InputError(f"noise.groups has shape {self._group.shape}, but the data ({size},)")

    def diagonal(self, variance: Value, size: int) -> Array:
        """The diagonal of R. It is linear in `variance`."""
        levels = np.broadcast_to(variance, max(len(self.labels), 1))
        return np.broadcast_to(levels[self._group] * self._std**2, size).copy()

    def gradient(self, products: Array) -> Array:
        """Σᵢ (∂Rᵢᵢ/∂variance) products[i], from shape (m, k) to (groups, k)."""
        sums = np.zeros((max(len(self.labels), 1), products.shape[1]))
        np.add.at(
            sums, np.broadcast_to(self._group, len(products)), self._std[:, None] ** 2 * products
        )
        return sums
