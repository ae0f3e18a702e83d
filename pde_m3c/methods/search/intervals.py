"""95% intervals for θ that follow the valleys of F.

Laplace's Gaussian misses two things. An estimated mean absorbs part of the field, so that the
minimum of F has too small a std and length; F with the mean integrated out has not. And along a
ridge F rises fast on one side and hardly at all on the other. So the loosest entries are walked
outward, with the others following, until that F has risen by 1.92: a profile likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.evaluator import Evaluation, Evaluator
from pde_m3c.methods.evaluation.free_mean import FreeMean, mean_entry
from pde_m3c.methods.quadratic import bounded_step, inverse_root

Z_95 = 1.959964
# Below this std in log scale, the skew costs less than 1% of coverage.
_LOOSE = 0.25
_MOST_WALKS, _MOST_STOPS, _MOST_CORRECTIONS = 4, 7, 3
_FIRST_STEP, _GROWTH = 2.0, 3.0
# The quadratic model may account for this much of the way down to a valley's floor.
_TRUSTED_FALL = 0.7
# A stop this near the end, in stds, is near enough to interpolate from.
_NEAR = 0.25


@dataclass(frozen=True)
class _Stop:
    """A point on a valley's floor, F there with the mean integrated out, and the mean's std."""

    point: Array
    value: float
    mean_std: float


class Valleys:
    """F around the `centre` of a finished search, whose Hessian is `curvature`.

    Attributes:
        lowest: The evaluation with the least F so far.
    """

    def __init__(self, evaluator: Evaluator, centre: Evaluation, curvature: Array) -> None:
        self._marginal, self._box = evaluator.marginal, evaluator.marginal.box
        self._evaluate, self._centre, self._curvature = evaluator.around(centre), centre, curvature
        self.lowest = centre
        self._mean = mean_entry(self._marginal.problem)

    def intervals(self, estimate: Array) -> tuple[Array, Array]:
        """The lower and the upper ends, in the box's coordinates. They hold the `estimate`."""
        root = inverse_root(self._curvature)
        covariance, fixed = root @ root.T, np.zeros(len(estimate), dtype=bool)
        middle, _ = self._descend(self._centre, np.minimum(np.sqrt(np.diag(covariance)), 1))
        if self._mean is None:
            middle = replace(middle, point=estimate)
        squares, widening = np.zeros((2, len(estimate))), 1.0
        for _ in range(_MOST_WALKS):
            spread = np.sqrt(np.diag(covariance).clip(0)) * (self._box.logarithmic & ~fixed)
            if spread[entry := int(np.argmax(spread))] < _LOOSE:
                break
            fixed[entry], tangent = True, covariance[entry] / spread[entry] ** 2
            stops, rises = self._valley(middle, entry, fixed, tangent, spread[entry])
            moves = np.array([stop.point - middle.point for stop in stops])
            squares += np.array([moves.min(axis=0), moves.max(axis=0)]) ** 2
            covariance = covariance - np.outer(tangent, covariance[entry])
            widening = max(widening, _mean_widening(middle, stops, rises))
        reach = np.sqrt(squares + Z_95**2 * np.diag(covariance).clip(0))
        if self._mean is not None:
            reach[:, self._mean] *= widening
        lower, upper = self._box.clip(middle.point + [[-1], [1]] * reach)
        return np.minimum(lower, estimate), np.maximum(upper, estimate)

    def _descend(self, found: Evaluation, radius: Array) -> tuple[_Stop, float]:
        """The lowest point within `radius` by the quadratic model, and the fall to it."""
        fit, value, gradient = found.fit, found.value, found.gradient
        curvature, mean_std = self._curvature, 1.0
        if self._mean is not None:
            mean, slope = (
                FreeMean(self._marginal, fit.psi, fit.whitener),
                self._box.slope(fit.point),
            )
            added, added_gradient = mean.restriction()
            value, gradient = value + added, gradient + slope * added_gradient
            mean_std = mean.information**-0.5 / slope[mean.entry]
            # Along a ridge this one curvature changes by decades.
            factors = np.ones(len(gradient))
            factors[mean.entry] = 1 / mean_std / np.sqrt(curvature[mean.entry, mean.entry])
            curvature = curvature * factors * factors[:, None]
        step = bounded_step(gradient, curvature, fit.point, self._box, radius)
        fall = -float(gradient @ step + step @ curvature @ step / 2)
        return _Stop(self._box.clip(fit.point + step), value - fall, mean_std), fall

    def _stop(self, point: Array, fixed: np.ndarray) -> _Stop:
        """The floor of the valley, from `point`, with the `fixed` entries as they are there."""
        radius = np.where(fixed, 1e-12, self._box.unit(point))
        best, lowest = None, np.inf
        for _ in range(_MOST_CORRECTIONS):
            found = self._evaluate(self._box.clip(point))
            self.lowest = min(self.lowest, found, key=lambda evaluation: evaluation.value)
            stop, fall = self._descend(found, radius)
            if stop.value + fall < lowest:
                best, lowest = stop, stop.value + fall
                if fall <= _TRUSTED_FALL:
                    break
            assert best is not None
            point = best.point if best is stop else (point + stop.point) / 2
        assert best is not None
        return best

    def _valley(
        self, middle: _Stop, entry: int, fixed: np.ndarray, tangent: Array, std: float
    ) -> tuple[list[_Stop], list[float]]:
        """The stops within the interval of `entry`, its ends included, and their rises in stds."""
        floor, sides = middle.value, []
        # Upward first: if F has a lower floor with the mean integrated out, it is there.
        for sign in (1, -1):
            sides.append(self._walk(middle, entry, fixed, sign * tangent, std, floor))
            floor = min(floor, *(stop.value for stop in sides[-1]))
        stops = [stop for side in sides for stop in side]
        return stops, [_rise(stop, floor) for stop in stops]

    def _walk(
        self, middle: _Stop, entry: int, fixed: np.ndarray, tangent: Array, std: float, floor: float
    ) -> list[_Stop]:
        """The stops from `middle` to where F has risen enough, or to the bound."""
        sign = np.sign(tangent[entry])
        room = abs((self._box.upper if sign > 0 else self._box.lower)[entry] - middle.point[entry])
        inside, beyond = [middle], None

        def distance(stop: _Stop) -> float:
            return abs(stop.point[entry] - middle.point[entry])

        # F mostly rises faster toward zero, as a variance's does.
        target = min(
            Z_95 * std * (1 + std) if sign > 0 else np.log1p(Z_95 * std), _FIRST_STEP, room
        )
        for _ in range(_MOST_STOPS):
            if room - distance(last := inside[-1]) < 1e-9:
                return inside
            try:
                stop = self._stop(last.point + (target - distance(last)) * tangent, fixed)
            except SolveError:
                stop = replace(last, point=last.point + (target - distance(last)) * tangent)
                return [*inside, stop]  # The model gives out here, and so does the interval.
            floor = min(floor, stop.value)
            if _rise(stop, floor) < Z_95:
                inside.append(stop)
            else:
                beyond = stop
            near, far = inside[-2:] if beyond is None else (inside[-1], beyond)
            tangent = (far.point - near.point) / (distance(far) - distance(near))
            # In stds, the rise is about linear in the distance.
            rate = (_rise(far, floor) - _rise(near, floor)) / (distance(far) - distance(near))
            end = distance(far) + (Z_95 - _rise(far, floor)) / rate if rate > 0 else room
            end = min(max(end, distance(inside[-1])), room)
            if abs(_rise(stop, floor) - Z_95) < _NEAR and end < 1.3 * distance(stop):
                break
            if beyond is None:
                target = min(end, _GROWTH * distance(stop))
            else:
                target = np.clip(end, *np.interp([0.2, 0.8], [0, 1], [*map(distance, (near, far))]))
        point = self._box.clip(near.point + (end - distance(near)) * tangent)
        return [*inside, _Stop(point, floor + Z_95**2 / 2, inside[-1].mean_std)]


def _rise(stop: _Stop, floor: float) -> float:
    return float(np.sqrt(2 * (stop.value - floor)))


def _mean_widening(middle: _Stop, stops: list[_Stop], rises: list[float]) -> float:
    """The mean's own interval is widest where the field is larger than estimated."""
    ratios = np.array([stop.mean_std for stop in stops]) / middle.mean_std
    # The integral over the mean is taken out again, since here the mean is held.
    left = Z_95**2 - np.square(rises) - 2 * np.log(ratios).clip(0)
    return float(np.max(ratios * np.sqrt(left.clip(0))) / Z_95)
