"""The Matérn correlation of the paper, with κ = √(2ν) / length."""

from typing import Any

import numpy as np
from scipy.special import gammaln, kve

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, positive_number
from pde_m3c.model.between_nodes import Kernel
from pde_m3c.model.parameter import Values, positive_setting
from pde_m3c.model.prior import Prior
from pde_m3c.model.roles import Role, length_role
from pde_m3c.model.space import Space


def _bessel_term(nu: float, order: float, power: float, z: Array) -> Array:
    """2^(1−ν) / Γ(ν) · z^power · K_order(z), in logarithms; infinite where K overflows."""
    return np.exp(
        (1 - nu) * np.log(2) - gammaln(nu) + power * np.log(z) - z + np.log(kve(order, z))
    )


def matern(nu: float, distance: Array) -> Array:
    """The correlation at `distance`, which is in lengths."""
    z = np.sqrt(2 * nu) * np.minimum(distance, 1e4)
    if nu == 0.5:
        return np.exp(-z)
    if nu == 1.5:
        return (1 + z) * np.exp(-z)
    values = _bessel_term(nu, nu, nu, np.maximum(z, 1e-300))
    # K overflows only so near zero that two terms of the series are exact.
    return np.where(np.isfinite(values) & (z > 0), values, 1 - z**2 / (4 * max(nu - 1, 1)))


def matern_stretch(nu: float, distance: Array) -> Array:
    """The derivative of the correlation in the logarithm of the length."""
    z = np.sqrt(2 * nu) * np.minimum(distance, 1e4)
    if nu == 0.5:
        return z * np.exp(-z)
    if nu == 1.5:
        return z**2 * np.exp(-z)
    values = _bessel_term(nu, nu - 1, nu + 1, np.maximum(z, 1e-300))
    return np.where(np.isfinite(values) & (z > 0), values, z**2 / (2 * max(nu - 1, 1)))


class MaternPrior(Prior):
    """What the Matérn priors share: the smoothness ν, the length, and the kernel."""

    def __init__(
        self, space: Space, dimension: int, nu: float, mean: Any, std: Any, length: Any
    ) -> None:
        self.nu = positive_number(nu, "prior.nu")
        if self.nu > 50:
            raise InputError(f"prior.nu is at most 50, where the kernel is Gaussian, not {nu}")
        length = positive_setting(length, "prior.length", (dimension,))
        super().__init__(space, mean, std, length=length)

    def roles(self) -> dict[str, Role]:
        spacing, extent = self.length_scales()
        if not getattr(self.settings["length"], "shape", ()):
            spacing, extent = np.array(spacing.min()), np.array(extent.max())
        return super().roles() | {"length": length_role(spacing, extent)}

    def kernel(self, values: Values) -> Kernel:
        """The correlation of the field between any two positions, by their offset."""
        return lambda offsets: matern(self.nu, np.linalg.norm(offsets / values["length"], axis=-1))
