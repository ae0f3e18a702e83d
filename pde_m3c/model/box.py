"""The box that the optimizers search: starts, bounds and coordinates without units."""

from dataclasses import dataclass, replace

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Parameter
from pde_m3c.model.problem import Problem
from pde_m3c.model.roles import Kind
from pde_m3c.model.starts import Starts

# A positive parameter without bounds stays within this factor of its start.
_WIDEST = 1e20


@dataclass(frozen=True)
class Box:
    """Coordinates u: log(θ / scale) for positive entries, and θ / scale for the others.

    `start`, `lower` and `upper` are in those coordinates. The rows of `limits` bound θ itself.

    In log scale, zero is infinitely far away and F is flat long before. So an entry in whose
    `power` Ψ is linear (1 for a variance, 2 for a std, 0 for none) can be given a `knee`, the
    size below which the data cannot tell it from zero. Then u = log((θᵖ + kneeᵖ) / scaleᵖ) / p,
    and zero is a bound like any other.
    """

    logarithmic: np.ndarray
    scale: Array
    limits: Array
    start: Array
    lower: Array
    upper: Array
    power: Array
    knee: Array

    def theta(self, point: Array) -> Array:
        """θ at the coordinates `point`."""
        theta = self.scale * np.where(self.logarithmic, np.exp(point * self.logarithmic), point)
        # From the lower bound up, so that no digits cancel beside it.
        bent = self.knee > 0
        least, power = self.limits[0, bent], self.power[bent]
        rise = np.expm1(power * (point - self.lower)[bent].clip(0))
        theta[bent] = (least**power + (least**power + self.knee[bent] ** power) * rise) ** (
            1 / power
        )
        return np.clip(theta, *self.limits)

    def softened(self, theta: Array) -> Array:
        """θ with its knees added: never much less than the data can resolve."""
        bent, result = self.knee > 0, theta.copy()
        power = self.power[bent]
        result[bent] = (theta[bent] ** power + self.knee[bent] ** power) ** (1 / power)
        return result

    def point(self, theta: Array) -> Array:
        """The coordinates of θ, or of the nearest θ within the limits."""
        point = self.softened(np.clip(theta, *self.limits)) / self.scale
        point[self.logarithmic] = np.log(point[self.logarithmic])
        return point

    def with_knee(self, knee: Array) -> "Box":
        """The same box in the coordinates that `knee` gives."""
        box = replace(self, knee=knee)
        start, lower, upper = map(box.point, (self.theta(self.start), *self.limits))
        return replace(box, start=start, lower=lower, upper=upper)

    def slope(self, point: Array) -> Array:
        """∂θ/∂u."""
        theta, bent = self.theta(point), self.knee > 0
        slope = np.where(self.logarithmic, theta, self.scale)
        slope[bent] *= 1 + (self.knee[bent] / theta[bent]) ** self.power[bent]
        return slope

    def change(self, point: Array, step: Array) -> Array:
        """The change of θ for a `step`, to first order; with a knee, to first order in θᵖ."""
        theta, change, bent = self.theta(point), self.slope(point) * step, self.knee > 0
        power, size = self.power[bent], self.softened(theta)[bent]
        moved = (theta[bent] ** power + power * size**power * step[bent]) ** (1 / power)
        change[bent] = moved - theta[bent]
        return change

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
    start, lower, upper = points
    return Box(logarithmic, scale, limits, start, lower, upper, powers(problem), 0 * scale)


def powers(problem: Problem) -> Array:
    """The `power` of each entry. A hyperprior that rules out zero leaves it none."""
    result = np.zeros(problem.size)
    for name, role in problem.roles.items():
        if role.power:
            prior = problem.parameters[name].prior
            ends = np.zeros(1) if prior is None else prior.penalty(np.array([1e-100, 1e-80]))[0]
            result[problem.slices[name]] = role.power * (np.ptp(ends) < 1e-6)
    return result


def _entries(problem: Problem, name: str, parameter: Parameter, scale: Array) -> list[Array]:
    """Whether in log scale; the scale, the start and the bounds."""
    assert parameter.start is not None
    start = parameter.start.ravel()
    lower, upper = parameter.limits()
    # Ψ does not depend on the mean, and F is quadratic in it, whatever its sign.
    by_bounds = parameter.positive and problem.roles[name].kind != Kind.MEAN
    if not (problem.must_be_positive(name) or by_bounds):
        return [np.zeros(1), scale, start, lower, upper]
    if np.any(start <= 0):
        raise InputError(f"{name} must start above zero, not at {start.min():g}")
    upper = np.where(
        np.isinf(upper), np.minimum(start * _WIDEST, problem.roles[name].ceiling), upper
    )
    # The floor stands in for a lower bound, and moves a start; the user's own bound holds.
    floor = problem.roles[name].floor
    least = np.where((floor > 0) & (floor < upper), floor, start / _WIDEST)
    start = np.maximum(start, least)
    return [np.ones(1), start, start, np.where(lower > 0, lower, least), upper]
