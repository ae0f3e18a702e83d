"""The posterior's median and intervals, in the units that the forward model sees."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, positive_number


class Quantiles:
    """For a Gaussian x with a `mean` and a `std`. If x is `logarithmic`, they are of exp(x)."""

    mean: Array
    std: Any
    logarithmic: bool

    def in_units(self, x: Array) -> Array:
        """What the forward model sees of an `x`, such as a sample."""
        with np.errstate(over="ignore"):
            return np.exp(x) if self.logarithmic else np.array(x)

    @property
    def median(self) -> Array:
        """That of each unknown."""
        return self.in_units(self.mean)

    def interval(self, level: float = 0.95) -> Array:
        """The lower and the upper end for each unknown, shape (2, n). It needs `std`."""
        if positive_number(level, "the level") >= 1:
            raise InputError(f"the level is a share below one, such as 0.95, not {level!r}")
        return self.in_units(self.mean + np.outer([-1, 1], ndtri((1 + level) / 2) * self.std))
