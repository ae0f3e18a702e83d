"""The Matérn correlation of the paper, with κ = √(2ν) / length."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, kve

from pde_m3c.linalg.arrays import Array

# The offset along each axis. The arrays broadcast together.
type Offsets = Sequence[Array]

# For more distances than this, Bessel functions come from a table: quintics in log z, which are
# as exact as the functions themselves.
_TABULATED_ABOVE, _TABLE_START, _TABLE_STEP, _TABLE_ROWS = 200_000, -30.0, 0.01, 3700


def _bessel_term(nu: float, order: float, power: float, z: Array) -> Array:
    """2^(1−ν) / Γ(ν) · z^power · K_order(z), in logarithms; infinite where K overflows."""
    z = np.maximum(z, 1e-300)
    return np.exp(
        (1 - nu) * np.log(2) - gammaln(nu) + power * np.log(z) - z + np.log(kve(order, z))
    )


def _correlation(nu: float, z: Array) -> Array:
    values = _bessel_term(nu, nu, nu, z)
    # K overflows only so near zero that two terms of the series are exact.
    return np.where(np.isfinite(values) & (z > 0), values, 1 - z**2 / (4 * max(nu - 1, 1)))


def _stretch(nu: float, z: Array) -> Array:
    values = _bessel_term(nu, nu - 1, nu + 1, z)
    return np.where(np.isfinite(values) & (z > 0), values, z**2 / (2 * max(nu - 1, 1)))


@lru_cache(8)
def _table(function: Callable[[float, Array], Array], nu: float) -> Array:
    nodes = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
    z = np.exp(_TABLE_START + _TABLE_STEP * (np.arange(_TABLE_ROWS) + nodes[:, None]))
    return np.linalg.solve(np.vander(nodes), function(nu, z))


def _evaluate(function: Callable[[float, Array], Array], nu: float, z: Array) -> Array:
    if z.size <= _TABULATED_ABOVE:
        return function(nu, z)
    place = ((np.log(np.maximum(z, 1e-300)) - _TABLE_START) / _TABLE_STEP).clip(0, _TABLE_ROWS - 1)
    rows = place.astype(np.intp)
    place -= rows
    values = np.zeros(z.shape)
    for coefficients in _table(function, nu):
        values *= place
        values += coefficients.take(rows)
    below = z < np.exp(_TABLE_START)
    values[below] = function(nu, z[below])
    return values


def matern(nu: float, distance: Array) -> Array:
    """The correlation at `distance`, which is in lengths."""
    z = np.sqrt(2 * nu) * np.minimum(distance, 1e4)
    if nu == 0.5:
        return np.exp(-z)
    if nu == 1.5:
        return (1 + z) * np.exp(-z)
    return _evaluate(_correlation, nu, z)


def matern_stretch(nu: float, distance: Array) -> Array:
    """The derivative of the correlation in the logarithm of the length."""
    z = np.sqrt(2 * nu) * np.minimum(distance, 1e4)
    if nu == 0.5:
        return z * np.exp(-z)
    if nu == 1.5:
        return z**2 * np.exp(-z)
    return _evaluate(_stretch, nu, z)


@dataclass(frozen=True)
class Kernel:
    """The correlation for one ν, one length along each axis, and in 2D the first axis's angle."""

    nu: float
    lengths: tuple[float, ...]
    angle: float = 0.0

    @property
    def axes(self) -> Array:
        """The direction of each length, a row each."""
        if not self.angle:
            return np.eye(len(self.lengths))
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return np.array([[cos, sin], [-sin, cos]])

    def in_lengths(self, offsets: Offsets) -> list[Array]:
        """The offsets along its own axes, in units of their lengths."""
        if self.angle:
            offsets = [x * offsets[0] + y * offsets[1] for x, y in self.axes]
        return [offset / length for offset, length in zip(offsets, self.lengths, strict=True)]

    def __call__(self, offsets: Offsets) -> Array:
        return matern(self.nu, np.sqrt(sum(x**2 for x in self.in_lengths(offsets))))
