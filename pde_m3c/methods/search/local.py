"""The quadratic model of F at the search's point, and what is learnt for it on the way."""

from dataclasses import replace

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.evaluator import Evaluation, Evaluator
from pde_m3c.methods.quadratic import Newton, with_secant
from pde_m3c.methods.search.curvature import information, measured_hessian
from pde_m3c.methods.search.knees import better_knee
from pde_m3c.methods.search.state import State
from pde_m3c.model.box import Box
from pde_m3c.model.roles import Kind

# In the box's coordinates, how far from its point a Hessian still proposes steps, and how far a
# stop may rest on it.
_HESSIAN_PROPOSES, _HESSIAN_HOLDS = 1.0, 0.25
# A secant is local up to this step in log scale. The last few are kept.
_LOCAL_LOG_STEP, _SECANTS = 0.3, 8
# One that curves this many times more than the model has met a barrier, and is not local.
_MOST_SURPRISE = 100
# Between gradients with noise of their own, it has to be this many excesses: about four errors.
_LEAST_SECANT = 16
# A gradient and a curvature below this are rounding.
_INERT = 1e-7
# A control variate that multiplies the noise by more than this is dropped.
_HARMFUL = 1.5


class LocalModel:
    """F, its gradient and its curvature at a state's point.

    The curvature is the Fisher information or, once measured, the Hessian, with secant updates.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self._marginal = evaluator, evaluator.marginal
        self._current: Evaluation | None = None
        self._information: Array | None = None

    @property
    def box(self) -> Box:
        return self._marginal.box

    def current(self, state: State) -> Evaluation:
        """The evaluation at the state's point."""
        known = self._current
        if known is None or not np.array_equal(known.request.point, state.point):
            self._current, self._information = self.evaluator(state.request), None
            state.anchor, state.recipe = self._current.request.anchor, self._current.request.recipe
        assert self._current is not None
        return self._current

    def accept(self, state: State, trial: Evaluation) -> None:
        """Move the state to `trial`."""
        state.move(trial.request)
        self._current, self._information = trial, None

    def tighten(self, state: State) -> None:
        """Evaluate again, with no slack."""
        exact = replace(state.request, guess=self.current(state).fit.solution, slack=0)
        self.accept(state, self.evaluator(exact))

    def drops_control(self, state: State, newton: Newton) -> bool:
        """Whether the control variate adds noise. If so, the point is evaluated again without."""
        current = self.current(state)
        if (noise := current.uncontrolled_noise) is None or state.curvature is None:
            return False
        plain = Newton(
            current.gradient, noise, state.curvature, self._free(current, state.curvature)
        )
        if not self._marginal.operators.team.agree(_HARMFUL * plain.excess < newton.excess):
            return False
        recipe = state.request.recipe._replace(controls=False)
        self.accept(
            state, self.evaluator(replace(state.request, guess=current.fit.solution, recipe=recipe))
        )
        state.forget_curvature()
        return True

    def bend(self, state: State) -> None:
        """Give the box the knees that it needs at the state's point."""
        current, old = self.current(state), self.box
        if not old.power.any() or self._hessian_within(state, _HESSIAN_PROPOSES):
            return
        knee = self._marginal.operators.team.agree(better_knee(old, current, self.fisher(state)))
        if knee is not None:
            box = self._marginal.box = old.with_knee(knee)
            point = np.where(knee == old.knee, state.point, box.point(old.theta(state.point)))
            state.move(
                replace(state.request, point=point, anchor=point, guess=current.fit.solution)
            )
            state.forget_curvature()
            state.curvature = self._current = None

    def fisher(self, state: State) -> Array:
        """The Fisher information."""
        current = self.current(state)
        if self._information is None:
            self._information = information(self._marginal, current)
        return self._information

    def newton(self, state: State) -> Newton:
        """What the model says. Its curvature and scatter are left in `state`."""
        if not self._hessian_within(state, _HESSIAN_PROPOSES):
            state.hessian = state.hessian_point = None
        current = self.current(state)
        curvature = self.fisher(state) if state.hessian is None else state.hessian
        for step, change in state.secants:
            curvature = with_secant(curvature, step, change)
        free = self._free(current, curvature)
        newton = Newton(current.gradient, current.gradient_noise, curvature, free)
        state.curvature, state.scatter = curvature, newton.scatter
        return newton

    def measure(self, state: State) -> tuple[Newton, Array]:
        """The model with the Hessian measured here, and the way off a saddle."""
        assert state.curvature is not None
        current = self.current(state)
        free = self._free(current, state.curvature)
        state.hessian, downhill = measured_hessian(self.evaluator, current, state.curvature, free)
        state.hessian_point, state.secants = state.point, np.empty(0)
        return self.newton(state), downhill

    def hessian_holds(self, state: State) -> bool:
        """Whether the point is within about a std of where the Hessian was measured."""
        if not self._hessian_within(state, _HESSIAN_HOLDS):
            return False
        assert state.hessian is not None and state.hessian_point is not None
        moved = state.point - state.hessian_point
        return float(moved @ state.hessian @ moved) <= max(1, len(moved) / 4)

    def _hessian_within(self, state: State, distance: float) -> bool:
        if state.hessian is None or state.hessian_point is None:
            return False
        # Below a knee, F may still change on the scale of θ itself.
        points, bent = (state.point, state.hessian_point), self.box.knee > 0
        here, there = (self.box.theta(point)[bent] for point in points)
        halved = np.any((here > 2 * there) | (there > 2 * here))
        return not halved and np.abs(points[0] - points[1]).max(initial=0) < distance

    def inert(self, current: Evaluation, curvature: Array) -> np.ndarray:
        """The entries that F does not feel: an angle between equal lengths, or the shape of a
        term whose size is zero.
        """
        box, effect = self.box, np.abs(current.gradient) + np.abs(np.diag(curvature))
        silent = np.any((box.power > 0) & (current.fit.point <= box.lower))
        shapes = self._marginal.problem.entries(Kind.LENGTH, Kind.SHAPE)
        return shapes & (effect < _INERT) & (silent | ~box.logarithmic)

    def _free(self, current: Evaluation, curvature: Array) -> np.ndarray:
        return ~self.box.held(current.fit.point, current.gradient) & ~self.inert(current, curvature)

    def learn(self, state: State, trial: Evaluation, newton: Newton) -> None:
        """Keep the secants that are short enough to be local, and long enough to beat the noise."""
        assert state.curvature is not None
        current, secants = self.current(state), list(state.secants)
        step, change = trial.fit.point - state.point, trial.gradient - current.gradient
        one, other = current.request, trial.request
        same_noise = one.probes == other.probes and np.array_equal(one.anchor, other.anchor)
        same_noise &= one.recipe.make == other.recipe.make and not (one.slack or other.slack)
        least = 0 if same_noise else _LEAST_SECANT * newton.excess
        if np.abs(step[self.box.logarithmic]).max(initial=0) > _LOCAL_LOG_STEP:
            secants = []
        elif least < step @ change < _MOST_SURPRISE * (step @ state.curvature @ step):
            secants.append(np.array([step, change]))
        state.secants = np.array(secants[-min(_SECANTS, len(step)) :])
