"""The outer iteration of `m3c`, `saa` and `exact`: curvature proposals in a trust region."""

from typing import Any

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.evaluator import Evaluation, Evaluator, Request
from pde_m3c.methods.evaluation.probing import SPARE_PROBES
from pde_m3c.methods.search.curvature import information, measured_hessian
from pde_m3c.methods.search.knees import better_knee
from pde_m3c.methods.search.quadratic import Newton, bounded_step, with_secant
from pde_m3c.methods.search.state import CONVERGED, State
from pde_m3c.model.box import Box

_FIRST_PROBES = 8
_LARGEST_LOG_STEP = 4.0
_LARGEST_SHAPE_STEP = 1.0
_LOCAL_LOG_STEP = 0.3
_SECANTS = 8
# A secant that curves this many times more than the model has met a barrier, and is not local.
_MOST_SURPRISE = 100
_INERT = 1e-7
_MM_ITERATIONS = 2
_SADDLE_TRIES = 3
_MOST_REJECTIONS = 12


class Search:
    """Minimizes F through an evaluator, and stops only on a Hessian that it has measured.

    Args:
        tolerance: The predicted fall in F below which the search may stop.
        majorize: For M³C: a rejected proposal falls back on the MM step, and the probes grow.
    """

    def __init__(self, evaluator: Evaluator, tolerance: float, *, majorize: bool = False) -> None:
        self.evaluator, self._tolerance, self._majorize = evaluator, tolerance, majorize
        self.marginal = evaluator.marginal
        self._settings = self.marginal.settings
        self._current: Evaluation | None = None
        self._information: Array | None = None
        self._failure = ""
        # A variance can cross decades safely. A length that does can land where F is flat.
        scales = [
            label.startswith(("noise.", "prior.std")) for label in self.marginal.problem.labels
        ]
        longest = np.where(scales, _LARGEST_LOG_STEP, _LARGEST_SHAPE_STEP)
        self._longest = np.where(self._box.logarithmic, longest, np.inf)

    @property
    def _box(self) -> Box:
        return self.marginal.box

    def first_state(self, point: Array) -> State:
        """The state at a start. Far from the optimum, M³C needs few probes."""
        probes = self._settings.probes
        if self._majorize:
            probes = max(min(probes, _FIRST_PROBES), self._settings.scheduled_probes(0))
        return State(point, probes, point, point)

    def current(self, state: State) -> Evaluation:
        """The evaluation at the state's point."""
        known = self._current
        if known is None or not np.array_equal(known.request.point, state.point):
            self._current, self._information = self.evaluator(state.request), None
        assert self._current is not None
        return self._current

    def spare_probes(self, state: State, whitener: Whitener) -> Array:
        """A few random columns whose covariance is Ψ⁻¹, or P⁻¹ if there was nothing to estimate."""
        if len(state.point):
            return self.current(state).spare_probes
        size, seed = len(self.marginal.problem.data), self._settings.seed
        return whitener.whiten_transpose(rademacher(size, seed, Stream.PROBES, range(SPARE_PROBES)))

    def bent(self, state: State) -> Evaluation:
        """The current evaluation, once the box has the knees that it needs there."""
        current, old = self.current(state), self._box
        if not old.power.any() or (state.hessian is not None and self._distance(state) < 1):
            return current
        knee = self.marginal.operators.team.agree(better_knee(old, current, self._fisher(current)))
        if knee is None:
            return current
        box = self.marginal.box = old.with_knee(knee)
        point = np.where(knee == old.knee, state.point, box.point(old.theta(state.point)))
        state.move(Request(point, state.probes, point, current.fit.solution))
        state.secants, self._current = np.empty(0), None
        state.curvature = state.hessian = None
        return self.current(state)

    def step(self, state: State) -> dict[str, Any]:
        """One outer iteration. It updates `state` and returns its line of the history."""
        current = self.bent(state)
        newton = self.judge(state, current)
        downhill = np.zeros(len(state.point))
        stuck = state.rejections >= 2
        if (self._is_near(newton) or stuck) and not self._hessian_holds(state):
            newton, downhill = self.measure(state, current)
        probes = self._next_probes(state, newton)
        line = {"objective": current.value, "predicted_decrease": newton.decrease}
        if (
            self._has_arrived(state, current, newton)
            and probes == state.probes
            and not downhill.any()
        ):
            self._finish(state, newton)
            return line | {"step": "last"}
        return line | {"step": self._advance(state, current, newton, probes, downhill)}

    def judge(self, state: State, current: Evaluation) -> Newton:
        """The quadratic model at `current`, which is also left in `state`."""
        if state.hessian is None or self._distance(state) >= 1:
            state.hessian = state.hessian_point = None
        curvature = self._fisher(current) if state.hessian is None else state.hessian
        for step, change in state.secants:
            curvature = with_secant(curvature, step, change)
        free = self._free(current, curvature)
        newton = Newton(current.gradient, current.gradient_noise, curvature, free)
        state.curvature, state.scatter = curvature, newton.scatter
        return newton

    def measure(self, state: State, current: Evaluation) -> tuple[Newton, Array]:
        """The model with the Hessian measured at `current`, and the way off a saddle."""
        assert state.curvature is not None
        free = self._free(current, state.curvature)
        state.hessian, downhill = measured_hessian(self.evaluator, current, state.curvature, free)
        state.hessian_point, state.secants = state.point, np.empty(0)
        return self.judge(state, current), downhill

    def _inert(self, current: Evaluation, curvature: Array) -> np.ndarray:
        """The entries that F does not feel, since they shape a prior whose std is zero."""
        effect = np.abs(current.gradient) + np.abs(np.diag(curvature))
        silent = np.any((self._box.power == 2) & (current.fit.point <= self._box.lower))
        return self._box.logarithmic & (self._box.power == 0) & (effect < _INERT) & silent

    def _free(self, current: Evaluation, curvature: Array) -> np.ndarray:
        held = self._box.held(current.fit.point, current.gradient)
        return ~held & ~self._inert(current, curvature)

    def _fisher(self, current: Evaluation) -> Array:
        if self._information is None:
            self._information = information(self.marginal, current)
        return self._information

    def _distance(self, state: State) -> float:
        assert state.hessian_point is not None
        moved, bent = np.abs(state.point - state.hessian_point), self._box.knee > 0
        # Below a knee, F may still change on the scale of θ itself.
        here, there = (self._box.theta(point)[bent] for point in (state.point, state.hessian_point))
        moved[bent] += (here > 2 * there) | (there > 2 * here)
        return float(moved.max(initial=0))

    def _hessian_holds(self, state: State) -> bool:
        """Whether the point is within about a std of where the Hessian was measured."""
        if state.hessian is None or state.hessian_point is None:
            return False
        moved = state.point - state.hessian_point
        squared_stds = float(moved @ state.hessian @ moved)
        return self._distance(state) <= 0.25 and squared_stds <= max(1, len(moved) / 4)

    def _is_near(self, newton: Newton) -> bool:
        # A new preconditioner redraws the noise, so two gradients differ by twice the excess.
        return newton.decrease <= self._tolerance + 3 * newton.excess

    def _has_arrived(self, state: State, current: Evaluation, newton: Newton) -> bool:
        short = newton.decrease <= self._tolerance or np.abs(newton.step).max() <= 0.25
        if not (self._hessian_holds(state) and self._is_near(newton) and short):
            return False
        if self._drops(state, newton) and not state.rejections:
            return False
        # In log scale F is flat near zero even if it would fall further up. The score test,
        # which does not depend on the scale, tells that plateau from a minimum.
        rising = self._box.logarithmic & (current.gradient < 0) & (state.point < self._box.upper)
        assert state.hessian is not None
        rising &= ~self._inert(current, state.hessian)
        if not np.any(rising & (np.diag(state.hessian) < 0.1)):
            return True
        allowed = 0.1 * np.diag(self._fisher(current)) + 9 * np.diag(current.gradient_noise)
        if np.any(rising & (current.gradient**2 > allowed)):
            state.hessian = state.hessian_point = None
            state.secants = np.empty(0)
            self.judge(state, current)
            return False
        return True

    def _drops(self, state: State, newton: Newton) -> bool:
        """Whether the step halves a variance near zero, where F may be far from quadratic."""
        before, after = map(self._box.theta, (state.point, state.point + newton.step))
        return bool(np.any((self._box.knee > 0) & (after < before / 2)))

    def _next_probes(self, state: State, newton: Newton) -> int:
        """Once the noise is what limits the search, enough probes to make it small."""
        if not self._majorize:
            return state.probes
        probes = max(state.probes, self._settings.scheduled_probes(len(state.history) + 1))
        if not (self._is_near(newton) and self._hessian_holds(state)):
            return probes
        if state.probes < self._settings.probes or newton.excess == 0:
            return max(probes, self._settings.probes) if newton.excess else state.probes
        shortfall = (newton.error / self._settings.monte_carlo_error) ** 2
        if shortfall <= 1:
            return state.probes
        wanted = int(state.probes * np.clip(1.3 * shortfall, 1.5, 8))
        return max(probes, min(wanted, self._settings.max_probes))

    def _finish(self, state: State, newton: Newton) -> None:
        if np.abs(newton.step).max(initial=0) <= 0.25 and not self._drops(state, newton):
            state.estimate = self._box.clip(state.point + newton.step)
        state.status = CONVERGED
        # SAA's probes are fixed, so it is held only to an error that is below the std.
        if newton.error > (self._settings.monte_carlo_error if self._majorize else 1.0):
            state.status = (
                f"too few probes: with {state.probes}, the Monte Carlo error of θ is "
                f"{newton.error:.2g} of its std; raise {'max_' * self._majorize}probes"
            )

    def _advance(
        self, state: State, current: Evaluation, newton: Newton, probes: int, downhill: Array
    ) -> str:
        """Try the proposal; fall back on the MM step or a shorter one."""
        curvature = state.curvature
        assert curvature is not None
        reach = np.minimum(state.radius, self._longest)
        reach[self._inert(current, curvature)] = 1e-12
        step = bounded_step(current.gradient, curvature, state.point, self._box, reach)
        if downhill.any() and self._is_near(newton):
            step = downhill * min(1, state.radius / np.abs(downhill).max())
        trial = self._try(state, current, self._box.clip(state.point + step), probes)
        length = float(np.abs(step).max())
        if trial is not None:
            self._learn(state, current, trial, newton)
            change = current.change_to(trial)
            # A step that only follows the noise may raise F by about the excess, and is harmless.
            noise = float(np.sqrt(abs(step @ current.gradient_noise @ step)))
            change -= noise + (2 * newton.excess if self._is_near(newton) else 0)
            if change <= self._tolerance / 10:
                predicted = float(current.gradient @ step + step @ curvature @ step / 2)
                self._resize(state, step, change, predicted)
                # As steeply up at the end as down at the start: the next step would come back.
                if (
                    not self._is_near(newton)
                    and (trial.gradient + 0.7 * current.gradient) @ step > 0
                ):
                    state.radius = length / 2
                self._accept(state, trial)
                return "curvature"
        state.radius, state.rejections = min(length, state.radius) / 3, state.rejections + 1
        if downhill.any() and state.rejections <= _SADDLE_TRIES:
            state.hessian = None  # To look for the way down again, within the smaller radius.
        if state.rejections >= _MOST_REJECTIONS:
            cause = self._failure or "the gradient may be wrong (try `check`)"
            state.status = f"stalled: no step lowers F, which should fall further; {cause}"
        elif trial is not None and self._majorize and current.majorant is not None:
            fit, evaluations = current.majorant.minimize(_MM_ITERATIONS, curvature)
            self.evaluator.evaluations += evaluations
            if (fallback := self._try(state, current, fit.point, probes)) is not None:
                self._accept(state, fallback)
                return "majorant"
        return "shortened"

    def _try(
        self, state: State, current: Evaluation, point: Array, probes: int
    ) -> Evaluation | None:
        point = self.marginal.operators.team.agree(point)
        # Within a few stds Ψ hardly changes, so the preconditioner still serves.
        moved = point - state.anchor
        assert state.curvature is not None
        keeps = np.abs(moved).max() <= 0.5 and moved @ state.curvature @ moved <= 25
        try:
            request = Request(point, probes, state.anchor if keeps else point, current.fit.solution)
            return self.evaluator(request)
        except SolveError as error:
            self._failure = f"nearby, {error}"
            return None

    def _learn(self, state: State, current: Evaluation, trial: Evaluation, newton: Newton) -> None:
        """Keep the secants that are short enough to be local, and long enough to beat the noise."""
        step, change = trial.fit.point - state.point, trial.gradient - current.gradient
        secants, least = (
            list(state.secants),
            0 if _share_noise(current, trial) else 16 * newton.excess,
        )
        assert state.curvature is not None
        if np.abs(step[self._box.logarithmic]).max(initial=0) > _LOCAL_LOG_STEP:
            secants = []
        elif least < step @ change < _MOST_SURPRISE * (step @ state.curvature @ step):
            secants.append(np.array([step, change]))
        state.secants = np.array(secants[-min(_SECANTS, len(step)) :])

    def _resize(self, state: State, step: Array, change: float, predicted: float) -> None:
        length = np.abs(step).max()
        if change > 0.1 * predicted + self._tolerance:
            state.radius = length / 2
        elif length >= 0.9 * state.radius and change < 0.5 * predicted + self._tolerance:
            state.radius *= 2
        if change < -self._tolerance / 10:
            state.rejections = 0

    def _accept(self, state: State, trial: Evaluation) -> None:
        state.move(trial.request)
        self._current, self._information = trial, None


def _share_noise(first: Evaluation, second: Evaluation) -> bool:
    """Whether the noise of two gradients cancels in their difference."""
    one, other = first.request, second.request
    return one.probes == other.probes and np.array_equal(one.anchor, other.anchor)
