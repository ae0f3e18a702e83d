"""95% intervals for θ that follow the valleys of F.

Laplace's Gaussian misses two things. An estimated mean absorbs part of the field, so that the
minimum of F has too small a std and length; F with the mean integrated out has not. And along a
ridge F rises fast on one side and hardly at all on the other. So the loosest entries are walked
outward, with the others following, until that F has risen by 1.92: a profile likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.stages import reached, stage
from pde_m3c.methods.evaluation.evaluator import Evaluation, Evaluator
from pde_m3c.methods.evaluation.free_mean import FreeMean, mean_entry
from pde_m3c.methods.quadratic import Newton, bounded_step, inverse_root, with_secant
from pde_m3c.methods.search.curvature import information

Z_95 = 1.959964
# Below this std in log scale, the skew costs less than 1% of coverage.
_LOOSE = 0.25
# An entry needs no walk of its own if another's leaves less than this share of its std.
_TIED = 0.33
_MOST_WALKS, _MOST_STOPS, _MOST_CORRECTIONS = 4, 9, 6
_FIRST_STEP, _GROWTH = 2.0, 3.0
# The quadratic model may account for this much of the way down to a valley's floor.
_TRUSTED_FALL = 0.7
# A stop this near the end, in stds, is near enough to interpolate from.
_NEAR = 0.25
# A stop this high, in stds, may have lost the valley, so the step is halved.
_LOST = 4.0
# The Monte Carlo error, in stds, that a walk may have.
_WALK_ERROR = 0.1
# Off a bound F may rise at once. Above this much in one std, that slope alone says where to look.
_STEEP = 2.0


@dataclass(frozen=True)
class _Stop:
    """A point in a valley, F there with the mean integrated out, and the mean's std."""

    point: Array
    value: float
    mean_std: float
    gradient: Array
    curvature: Array


class Valleys:
    """F around the `centre` of a finished search, whose Hessian is `curvature`."""

    def __init__(self, evaluator: Evaluator, centre: Evaluation, curvature: Array) -> None:
        self._marginal, self._box = evaluator.marginal, evaluator.marginal.box
        self._evaluator, self._centre, self._curvature = evaluator, centre, curvature
        self._lowest: Evaluation | None = None
        self.warnings: list[str] = []
        self._mean = mean_entry(self._marginal.problem)

    def lower_theta(self, margin: float) -> list[Array]:
        """The θ of the lowest point that the walks have passed, if F is that much lower there."""
        lowest = self._lowest or self._centre
        return [lowest.fit.psi.theta] * bool(lowest.value < self._centre.value - margin)

    @stage("the intervals for θ")
    def intervals(self, estimate: Array) -> tuple[Array, Array]:
        """The lower and the upper ends, in the box's coordinates. They hold the `estimate`."""
        root = inverse_root(self._curvature)
        covariance, spread = root @ root.T, np.linalg.norm(root, axis=1)
        if np.any(spread * self._box.logarithmic >= _LOOSE):
            self._centre = self._evaluator.rougher(self._centre, self._share_of_probes())
        centre = self._restricted(self._centre, self._curvature)
        middle = self._descend(centre, np.minimum(spread, 1))
        if self._mean is None:
            middle = replace(middle, point=estimate)
        # Each entry moves as along the walk that explains most of it, and `rest` is its std left.
        moves, rest, widening = np.zeros((2, len(estimate))), spread.copy(), 1.0
        for walks in range(_MOST_WALKS):
            tied = rest < np.minimum(_TIED * spread, _LOOSE)
            loose = spread * (self._box.logarithmic & ~tied)
            if loose[entry := int(np.argmax(loose))] < _LOOSE:
                break
            reached(walks / min(walks + np.sum(loose >= _LOOSE), _MOST_WALKS))
            tangent = covariance[entry] / spread[entry] ** 2
            stops, rises = self._valley(middle, entry, tangent, spread[entry])
            passed = np.array([stop.point - middle.point for stop in stops])
            left = np.sqrt((spread**2 - tangent * covariance[entry]).clip(0))
            left[entry] = 0
            moves = np.where(left < rest, [passed.min(axis=0), passed.max(axis=0)], moves)
            rest = np.minimum(left, rest)
            widening = max(widening, _mean_widening(middle, stops, rises))
        reach = np.hypot(moves, Z_95 * rest)
        if self._mean is not None:
            reach[:, self._mean] *= widening
        lower, upper = self._box.clip(middle.point + [[-1], [1]] * reach)
        return np.minimum(lower, estimate), np.maximum(upper, estimate)

    def _share_of_probes(self) -> float:
        centre, every = self._centre, np.ones(len(self._curvature), dtype=bool)
        error = Newton(centre.gradient, centre.gradient_noise, self._curvature, every).error
        return min((error / _WALK_ERROR) ** 2, 1.0)

    def _restricted(self, found: Evaluation, curvature: Array) -> _Stop:
        """What was `found`, with the mean integrated out."""
        fit = found.fit
        if self._mean is None:
            return _Stop(fit.point, found.value, 1.0, found.gradient, curvature)
        mean, slope = FreeMean(self._marginal, fit.psi, fit.whitener), self._box.slope(fit.point)
        added, added_gradient = mean.restriction()
        mean_std = mean.information**-0.5 / slope[mean.entry]
        # Along a ridge this one curvature changes by decades.
        factors = np.ones(len(slope))
        factors[mean.entry] = 1 / mean_std / np.sqrt(curvature[mean.entry, mean.entry])
        return _Stop(
            fit.point,
            found.value + added,
            mean_std,
            found.gradient + slope * added_gradient,
            curvature * factors * factors[:, None],
        )

    def _descend(self, start: _Stop, radius: Array) -> _Stop:
        """The lowest point within `radius` of `start`, by its quadratic model."""
        step = bounded_step(start.gradient, start.curvature, start.point, self._box, radius)
        change = float(start.gradient @ step + step @ start.curvature @ step / 2)
        return replace(start, point=self._box.clip(start.point + step), value=start.value + change)

    def _visit(self, guess: _Stop) -> tuple[Evaluation, _Stop]:
        found = self._evaluator.around(self._centre)(self._box.clip(guess.point))
        self._lowest = min(self._lowest or found, found, key=lambda evaluation: evaluation.value)
        return found, self._restricted(found, guess.curvature)

    def _stop(self, guess: _Stop, entry: int) -> _Stop:
        """The floor of the valley, from `guess`, with that `entry` as it is there."""
        radius = np.where(np.arange(len(guess.point)) == entry, 1e-12, self._box.unit(guess.point))
        (found, best), refreshed = self._visit(guess), False
        for _ in range(_MOST_CORRECTIONS):
            expected = self._descend(best, radius)
            if (fall := best.value - expected.value) <= _TRUSTED_FALL:
                return expected
            (other, trial), start = self._visit(expected), best
            if trial.value < start.value:
                found, best = other, trial
            if start.value - trial.value < fall / 2 and not refreshed:
                # The valley has turned, and the curvature from before no longer runs along it.
                best, refreshed = self._restricted(found, information(self._marginal, found)), True
            else:
                step, change = trial.point - start.point, trial.gradient - start.gradient
                best = replace(best, curvature=with_secant(best.curvature, step, change))
        return best

    def _valley(
        self, middle: _Stop, entry: int, tangent: Array, std: float
    ) -> tuple[list[_Stop], list[float]]:
        """The stops within the interval of `entry`, its ends included, and their rises in stds."""
        floor, sides = middle.value, []
        # Upward first: if F has a lower floor with the mean integrated out, it is there.
        for sign in (1, -1):
            sides.append(self._walk(middle, entry, sign * tangent, std, floor))
            floor = min(floor, *(stop.value for stop in sides[-1]))
        stops = [stop for side in sides for stop in side]
        return stops, [_rise(stop, floor) for stop in stops]

    def _walk(
        self, middle: _Stop, entry: int, tangent: Array, std: float, floor: float
    ) -> list[_Stop]:
        """The stops from `middle` to where F has risen enough, or to the bound."""
        sign = np.sign(tangent[entry])
        room = abs((self._box.upper if sign > 0 else self._box.lower)[entry] - middle.point[entry])
        inside, beyond, stride, point = [middle], None, room, middle.point

        def distance(stop: _Stop) -> float:
            return abs(stop.point[entry] - middle.point[entry])

        # F mostly rises faster toward zero, as a variance's does.
        target = min(
            Z_95 * std * (1 + std) if sign > 0 else np.log1p(Z_95 * std), _FIRST_STEP, room
        )
        if (slope := middle.gradient @ tangent) * std > _STEEP:
            target = min(target, Z_95**2 / 2 / slope)
        for _ in range(_MOST_STOPS):
            if room - distance(last := inside[-1]) < 1e-9:
                return inside
            guess = replace(last, point=last.point + (target - distance(last)) * tangent)
            try:
                stop = self._stop(guess, entry)
            except (SolveError, InputError) as error:
                self.warnings.append(
                    f"The interval for {self._marginal.problem.labels[entry]} may be too short: it "
                    f"ends where the model cannot be solved ({error})."
                )
                return [*inside, guess]
            floor = min(floor, stop.value)
            if _rise(stop, floor) > _LOST:
                stride, point = (target - distance(last)) / 2, guess.point
                target -= stride
                continue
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
            point = near.point + (end - distance(near)) * tangent
            if abs(_rise(stop, floor) - Z_95) < _NEAR and end < 1.3 * distance(stop):
                break
            if beyond is None:
                target = min(end, _GROWTH * distance(stop), distance(stop) + stride)
            else:
                target = np.clip(end, *np.interp([0.2, 0.8], [0, 1], [*map(distance, (near, far))]))
        return [
            *inside,
            replace(inside[-1], point=self._box.clip(point), value=floor + Z_95**2 / 2),
        ]


def _rise(stop: _Stop, floor: float) -> float:
    return float(np.sqrt(2 * (stop.value - floor)))


def _mean_widening(middle: _Stop, stops: list[_Stop], rises: list[float]) -> float:
    """The mean's own interval is widest where the field is larger than estimated."""
    ratios = np.array([stop.mean_std for stop in stops]) / middle.mean_std
    # Halfway between F's own profile, which covers 82% when the length is a third of the domain,
    # and the integrated one, whose width the length's upper bound then sets.
    left = Z_95**2 - np.square(rises) - np.log(ratios).clip(0)
    return float(np.max(ratios * np.sqrt(left.clip(0))) / Z_95)
