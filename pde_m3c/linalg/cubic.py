"""Cubic interpolation between equally spaced values: Keys' convolution, Catmull–Rom's spline."""

import numpy as np

from pde_m3c.linalg.arrays import Array

# The weights of four values, as polynomials in the offset from the second.
_KEYS = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


def cubic_weights(offset: Array, slope: bool = False) -> Array:
    """For each offset in [0, 1], the weights of the values at −1, 0, 1 and 2, or their slopes."""
    coefficients = np.polynomial.polynomial.polyder(_KEYS) if slope else _KEYS
    powers = [np.ones(len(offset)), offset, square := offset * offset, square * offset]
    return (coefficients.T @ np.array(powers[: len(coefficients)])).T
