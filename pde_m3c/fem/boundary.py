"""Keeping the variance of the SPDE prior near std² at edges and corners.

No Robin coefficient does that alone, and the diagonal of Q is too costly to compute at every
length. But in a corner of flat walls both the variance and the depths φ₁ = B⁻¹1 and φ₂ = B⁻²1,
with B = M⁻¹L, are known from the heat kernel. So log variance is fitted there as a function of
the depths, which on any mesh cost two solves and are smooth in space and in the length.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc, erfcx, gammaincinv, i0e

from pde_m3c.linalg.arrays import Array

# Along one axis, the distances to the walls on either side, in lengths: one wall, then channels.
_PLACES = np.array(
    [(near, 10) for near in (0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1, 1.5, 2, 3, 10)]
    + [(near, width - near) for width in (1.25, 2.5) for near in (0, 0.3, width / 2)]
)
# Of the diffusion time that is mixed over.
_QUANTILES = (np.arange(200) + 0.5) / 200


def _return_density(distance: Array, time: Array, robin: float) -> Array:
    """The heat kernel's diagonal near a Robin wall, relative to that in free space."""
    root = np.sqrt(time)
    reflected = 1 - 2 * robin * np.sqrt(np.pi) * root * erfcx(distance / root + robin * root)
    return 1 + np.exp(-(distance**2) / time) * reflected


def _survival(distance: Array, time: Array, robin: float) -> Array:
    """The heat that is left near a Robin wall, from an initial 1."""
    scaled = distance / (2 * np.sqrt(time))
    return 1 - erfc(scaled) + np.exp(-(scaled**2)) * erfcx(scaled + robin * np.sqrt(time))


def _features(first: Array, second: Array) -> Array:
    return np.stack(
        [np.log(first), np.log(second), np.log(first) ** 2, np.log(first) * np.log(second)], axis=-1
    )


class BoundaryCorrection:
    """The Robin coefficient, in units of κ, and the rescaling that goes with it."""

    def __init__(self, nu: float, dimension: int) -> None:
        times = np.maximum(gammaincinv(nu, _QUANTILES), 1e-12)
        level = brentq(lambda b: _return_density(np.zeros(1), times, b).mean() - 1, 1e-3, 1e7)
        # A little above the coefficient that is exact on a flat wall, since corners run high.
        self.robin = 1.15 * level
        distances = _PLACES[..., None] * np.sqrt(2 * nu)
        walls = np.array(list(combinations_with_replacement(range(len(distances)), dimension)))

        def mixed(profile: Array) -> Array:
            return profile.prod(axis=1)[walls].prod(axis=1).mean(axis=1)

        depths = [
            mixed(_survival(distances, gammaincinv(k, _QUANTILES), self.robin)) for k in (1, 2)
        ]
        variance = mixed(_return_density(distances, times, self.robin))
        # A length from every wall the prior is right already, and has to stay so.
        care = np.where(_PLACES[walls].min(axis=(1, 2)) >= 1, 10.0, 1.0)
        care[0] = 5.0  # The corner itself, where a mesh adds an error of its own.
        self._weights = np.linalg.lstsq(
            care[:, None] * _features(*depths), care * np.log(variance)
        )[0]
        self._corner = depths[0][0]

    def scale(self, first: Array, second: Array) -> Array:
        """The factor on each nodal value, from its depths. Complex steps pass through it."""
        first, second = (np.where(d.real > 1e-12, d, 1e-12) for d in (first, second))
        # Below a corner's depth the fit says nothing: the length is not small beside the domain.
        trust = 1 / (1 + (0.6 * self._corner / first) ** 8)
        return np.exp(-trust * (_features(first, second) @ self._weights) / 2)


def lattice_variance(nu: float, spacing: Array) -> float:
    """The variance that lumped P1 elements give far from walls, where it should be 1.

    `spacing` is the distance between nodes along each axis, in units of 1/κ.
    """
    # The heat kernel of a regular lattice, over that of free space.
    times = np.maximum(gammaincinv(nu, _QUANTILES), 1e-12)[:, None] / spacing**2
    return float(np.prod(np.sqrt(4 * np.pi * times) * i0e(2 * times), axis=1).mean())
