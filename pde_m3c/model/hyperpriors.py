"""Densities π(θ) for a parameter. They are densities in θ itself, also in log scale."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pde_m3c.linalg.arrays import Array, positive_number, real_array


class Hyperprior(ABC):
    """−log π and its first two derivatives, entry by entry, constants dropped."""

    positive = False

    @abstractmethod
    def penalty(self, theta: Array) -> tuple[Array, Array, Array]:
        """The value, slope and curvature of −log π at `theta`."""


@dataclass(frozen=True)
class Gaussian(Hyperprior):
    """π ∝ exp(−(θ − mean)² / (2 std²))."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        real_array(self.mean, "the mean of a Gaussian hyperprior")
        positive_number(self.std, "the std of a Gaussian hyperprior")

    def penalty(self, theta: Array) -> tuple[Array, Array, Array]:
        score = (theta - self.mean) / self.std
        return score**2 / 2, score / self.std, np.full_like(theta, self.std**-2.0)


@dataclass(frozen=True)
class Gamma(Hyperprior):
    """π ∝ θ^(shape − 1) exp(−rate θ)."""

    shape: float
    rate: float
    positive = True

    def __post_init__(self) -> None:
        positive_number(self.shape, "the shape of a gamma hyperprior")
        positive_number(self.rate, "the rate of a gamma or exponential hyperprior")

    def penalty(self, theta: Array) -> tuple[Array, Array, Array]:
        power = self.shape - 1
        value = self.rate * theta - power * np.log(theta)
        return value, self.rate - power / theta, power / theta**2


class Exponential(Gamma):
    """π ∝ exp(−rate θ)."""

    def __init__(self, rate: float) -> None:
        super().__init__(1.0, rate)


@dataclass(frozen=True)
class LogNormal(Hyperprior):
    """log θ is normal, centred on log `median`, with standard deviation `sigma`."""

    median: float
    sigma: float
    positive = True

    def __post_init__(self) -> None:
        positive_number(self.median, "the median of a log-normal hyperprior")
        positive_number(self.sigma, "the sigma of a log-normal hyperprior")

    def penalty(self, theta: Array) -> tuple[Array, Array, Array]:
        score = np.log(theta / self.median) / self.sigma
        slope = score / self.sigma + 1
        return score**2 / 2 + np.log(theta), slope / theta, (self.sigma**-2.0 - slope) / theta**2
