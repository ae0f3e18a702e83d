"""Fractional powers as partial fractions with positive weights."""

from functools import lru_cache

import numpy as np
from scipy.optimize import nnls

from pde_m3c.linalg.arrays import Array

# Shifts this far apart in log scale give a relative error of a few parts in a thousand.
_SPACING = 2.7


def shifts(largest: float) -> Array:
    """Shifts sₖ, the first zero, that serve every power on [1, `largest`]."""
    count = int(np.ceil(np.log(largest) / _SPACING))
    return np.r_[0, np.geomspace(1.0, largest, count + 1) * 1.5]


@lru_cache(64)
def partial_fractions(power: float, largest: float) -> tuple[float, Array]:
    """c and wₖ with x^(−power) ≈ c + Σ wₖ / (x + sₖ) on [1, `largest`], for 0 < power < 1."""
    x = np.geomspace(1, largest, 400)[:, None]
    terms = np.hstack([np.ones_like(x), 1 / (x + shifts(largest))]) * x**power
    scale = terms.max(axis=0)
    weights = nnls(terms / scale, np.ones(len(x)))[0] / scale
    return float(weights[0]), weights[1:]
