"""The box that the optimizers search: starts, bounds and coordinates without units."""

from dataclasses import dataclass

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Parameter
from pde_m3c.model.problem import Problem
from pde_m3c.model.starts import SHORTEST_LENGTH, Starts

# A positive parameter without bounds stays within this factor of its start.
_WIDEST = 1e20


@dataclass(frozen=True)
class Box:
    """Coordinates u: log(θ / scale) for positive entries, and θ / scale for the others.

    `start`, `lower` and `upper` are in those coordinates. The rows of `limits` bound θ itself.
    """

    logarithmic: np.ndarray
    scale: Array
    limits: Array
    start: Array
    lower: Array
    upper: Array

    def theta(self, point: Array) -> Array:
        """θ at the coordinates `point`."""
        theta = self.scale * np.where(self.logarithmic, np.exp(point * self.logarithmic), point)
        return np.clip(theta, *self.limits)

    def slope(self, point: Array) -> Array:
        """∂θ/∂u."""
        return np.where(self.logarithmic, self.theta(point), self.scale)

    def clip(self, point: Array) -> Array:
        """The nearest point of the box."""
        return np.clip(point, self.lower, self.upper)

    def neighbour(self, point: Array, entry: int, step: float) -> tuple[Array, float]:
        """`point` moved by ±`step` in one entry, inside the box, and the signed step."""
        step = min(step, (self.upper[entry] - self.lower[entry]) / 2)
        step = step if point[entry] + step <= self.upper[entry] else -step
        moved = point.copy()
        moved[entry] += step
        return moved, step

    def unit(self, point: Array) -> Array:
        """A change in each entry that is large, though not absurd."""
        width = np.where(np.isfinite(self.upper - self.lower), self.upper - self.lower, 0)
        return np.where(
            self.logarithmic, 1, np.max([1 + 0 * point, abs(point), width / 10], axis=0)
        )

    def held(self, point: Array, gradient: Array) -> np.ndarray:
        """Which entries are on a bound that the gradient pushes them against."""
        return ((point <= self.lower) & (gradient >= 0)) | ((point >= self.upper) & (gradient <= 0))


def make_box(operators: Operators) -> Box:
    """The box of a problem. Missing starts cost a few products."""
    problem = operators.problem
    table, starts = np.empty((5, problem.size)), Starts(operators)
    for name, parameter in starts.parameters.items():
        entries = _entries(problem, name, parameter, starts.scales[name])
        table[:, problem.slices[name]] = np.broadcast_arrays(*entries)
    logarithmic, scale, limits = table[0] > 0, table[1], table[3:]
    points = table[2:] / scale
    points[:, logarithmic] = np.log(points[:, logarithmic])
    return Box(logarithmic, scale, limits, *points)


def _entries(problem: Problem, name: str, parameter: Parameter, scale: Array) -> list[Array]:
    """Whether in log scale; the scale, the start and the bounds."""
    assert parameter.start is not None
    start = parameter.start.ravel()
    lower, upper = map(np.ravel, parameter.bounds or (-np.inf, np.inf))
    # Ψ does not depend on the mean, and F is quadratic in it, whatever its sign.
    by_bounds = parameter.positive and name != "prior.mean"
    if not (problem.must_be_positive(name) or by_bounds):
        return [np.zeros(1), scale, start, lower, upper]
    if np.any(start <= 0):
        raise InputError(f"{name} must start above zero, not at {start.min():g}")
    lower = np.where(lower > 0, lower, start / _WIDEST)
    upper = np.where(np.isinf(upper), start * _WIDEST, upper)
    if name == "prior.length":
        spacing = problem.prior.length_scales()[0]
        floor = SHORTEST_LENGTH * (spacing if parameter.shape else spacing.min())
        lower = np.where(floor < upper, np.maximum(lower, floor), lower)
        start = np.maximum(start, lower)
    return [np.ones(1), start, start, lower, upper]
