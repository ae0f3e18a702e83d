"""The Robin coefficient that lets the SPDE field's correlation run on to a wall undisturbed."""

from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfcx, gammaincinv


@lru_cache(16)
def robin_coefficient(nu: float) -> float:
    """In units of κ: the one with which the variance on a flat wall is that of free space.

    The covariance is a mixture of heat kernels over gamma-distributed times, and the heat that a
    Robin wall reflects is known.
    """
    roots = np.sqrt(np.maximum(gammaincinv(nu, (np.arange(200) + 0.5) / 200), 1e-12))

    def reflected(robin: float) -> float:
        return np.mean(1 - 2 * robin * np.sqrt(np.pi) * roots * erfcx(robin * roots))

    return brentq(reflected, 1e-3, 1e12, xtol=1e-15)
