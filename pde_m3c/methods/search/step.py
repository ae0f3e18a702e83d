"""One step in a trust region, with the MM step to fall back on."""

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.evaluator import Evaluation, Request
from pde_m3c.methods.quadratic import Newton, bounded_step
from pde_m3c.methods.search.local import LocalModel
from pde_m3c.methods.search.schedule import Effort
from pde_m3c.methods.search.state import State
from pde_m3c.methods.search.stopping import StoppingRule
from pde_m3c.model.roles import Kind

# In log scale. A variance can cross decades safely; a length that does can land where F is flat.
_LONGEST_FOR_A_SIZE, _LONGEST_FOR_A_SHAPE, _ANY_STEP = 4.0, 1.0, 100.0
# Shares of the predicted fall: below the first the radius shrinks, above the second it may grow.
_POOR, _GOOD = 0.1, 0.5
# A step that ends this steeply uphill, beside how it began, would be taken back by the next.
_OVERSHOOT = 0.7
# Within this step, and this many stds, Ψ hardly changes and the preconditioner still serves.
_ANCHOR_STEP, _ANCHOR_STDS = 0.5, 5
_MM_ITERATIONS, _SADDLE_TRIES, _MOST_REJECTIONS = 2, 3, 12


class TrustRegion:
    """Moves the state. With `majorize`, a rejected proposal gives way to the MM step."""

    def __init__(self, model: LocalModel, stopping: StoppingRule, *, majorize: bool) -> None:
        self._model, self._stopping, self._majorize = model, stopping, majorize
        self._marginal = model.evaluator.marginal
        self._failure = ""
        sizes = self._marginal.problem.entries(Kind.VARIANCE, Kind.STD)
        longest = np.where(sizes, _LONGEST_FOR_A_SIZE, _LONGEST_FOR_A_SHAPE)
        problem = self._marginal.problem
        limited = model.box.logarithmic | problem.mask(
            k for k in problem.roles if problem.roles[k].unit
        )
        self._longest = np.where(limited, longest, np.inf)

    def distance(self, state: State) -> float:
        """How many stds the longest step would go. A variance on its way to zero has few left."""
        assert state.curvature is not None
        gradient, box = self._model.current(state).gradient, self._model.box
        reach = np.where(box.power > 0, self._longest, _ANY_STEP)
        step = bounded_step(gradient, state.curvature, state.point, box, reach)
        return max(-float((2 * gradient + state.curvature @ step) @ step), 0.0) ** 0.5

    def advance(self, state: State, newton: Newton, effort: Effort, downhill: Array) -> str:
        """Try one step, to a point that gets that `effort`, and say what kind was taken."""
        step = self._proposal(state, newton, downhill)
        trial = self._try(state, self._model.box.clip(state.point + step), effort)
        if trial is not None:
            self._model.learn(state, trial, newton)
            if self._judge(state, newton, step, trial):
                self._model.accept(state, trial)
                return "curvature"
        state.radius = min(float(np.abs(step).max()), state.radius) / 3
        state.rejections += 1
        if downhill.any() and state.rejections <= _SADDLE_TRIES:
            state.hessian = None  # To look for the way down again, within the smaller radius.
        if state.rejections >= _MOST_REJECTIONS:
            cause = self._failure or "the gradient may be wrong (try `check`)"
            state.status = f"stalled: no step lowers F, which should fall further; {cause}"
        elif trial is not None and self._majorize and self._majorant_step(state, effort):
            return "majorant"
        return "shortened"

    def _proposal(self, state: State, newton: Newton, downhill: Array) -> Array:
        if downhill.any() and self._stopping.is_near(newton):
            return downhill * min(1, state.radius / np.abs(downhill).max())
        assert state.curvature is not None
        current, reach = self._model.current(state), np.minimum(state.radius, self._longest)
        reach[self._model.inert(current, state.curvature)] = 1e-12
        return bounded_step(current.gradient, state.curvature, state.point, self._model.box, reach)

    def _judge(self, state: State, newton: Newton, step: Array, trial: Evaluation) -> bool:
        """Whether to accept `trial`. If so, the radius follows how well the model did."""
        assert state.curvature is not None
        current, tolerance = self._model.current(state), self._stopping.tolerance
        near, length = self._stopping.is_near(newton), np.abs(step).max()
        # A step that only follows the noise may raise F by about the excess, and is harmless.
        noise = float(np.sqrt(abs(step @ current.gradient_noise @ step)))
        noise += state.slack**2  # Loose solves make F look lower than it is.
        change = current.change_to(trial) - (noise + (2 * newton.excess if near else 0))
        if not change <= tolerance / 10:
            return False
        predicted = float(current.gradient @ step + step @ state.curvature @ step / 2)
        overshot = not near and (trial.gradient + _OVERSHOOT * current.gradient) @ step > 0
        if overshot or change > _POOR * predicted + tolerance:
            state.radius = length / 2
        elif length >= 0.9 * state.radius and change < _GOOD * predicted + tolerance:
            state.radius *= 2
        if change < -tolerance / 10:
            state.rejections = 0
        return True

    def _majorant_step(self, state: State, effort: Effort) -> bool:
        if (majorant := self._model.current(state).majorant) is None:
            return False
        fit, evaluations = majorant.minimize(_MM_ITERATIONS, state.curvature)
        self._model.evaluator.evaluations += evaluations
        if (trial := self._try(state, fit.point, effort)) is not None:
            self._model.accept(state, trial)
        return trial is not None

    def _try(self, state: State, point: Array, effort: Effort) -> Evaluation | None:
        assert state.curvature is not None
        point = self._marginal.operators.team.agree(point)
        moved, guess = point - state.anchor, self._model.current(state).fit.solution
        keeps = np.abs(moved).max() <= _ANCHOR_STEP
        keeps &= moved @ state.curvature @ moved <= _ANCHOR_STDS**2
        anchor, recipe = state.anchor if keeps else point, state.request.recipe
        try:
            return self._model.evaluator(
                Request(point, effort.probes, anchor, guess, effort.slack, recipe)
            )
        except SolveError as error:
            self._failure = f"nearby, {error}"
            return None
