"""The Matérn correlation of the paper, with κ = √(2ν) / length."""

import numpy as np
from scipy.special import gammaln, kve

from pde_m3c.linalg.arrays import Array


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
