"""Laplace's approximation by rounds: x to its MAP point, then θ on the linear problem there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.nonlinear.gauss_newton import GaussNewton
from pde_m3c.methods.nonlinear.tangency import Tangency, at_prior_mean, resolvable
from pde_m3c.methods.search.automatic import Driver
from pde_m3c.methods.search.basins import Lowest, explore
from pde_m3c.methods.search.driver import make_search
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.scan import better_start
from pde_m3c.methods.search.state import CONVERGED, State
from pde_m3c.model.roles import Kind

# What one round may do to a std or a length, and to the noise's variance, in log scale.
_REACH, _NOISE_REACH = np.log(2), np.log(30)
# While θ moves, x need not settle further than this share of that move; nor θ in one round.
_LOOSE = 0.03
# A move of θ is noise up to this many excesses.
_EXCESSES = 4
_MOST_ROUNDS = 60
# The least and the most by which a round's move is multiplied, if the last ones alternate or creep.
_RELAXATION = 0.2, 3.0


@dataclass(frozen=True)
class _End:
    """Where the rounds have ended."""

    search: Search
    state: State
    tangency: Tangency
    box: Any


class Rounds:
    """One run's alternation.

    Args:
        driver: Runs a search.
        tangency: That of the checkpoint, if there is one.
        save: Takes a state and a tangency from which the run can go on.
        after_iteration: Called after each iteration of the search.
    """

    def __init__(
        self,
        marginal: Marginal,
        driver: Driver,
        tangency: Tangency | None,
        save: Callable[[State, Tangency], None],
        after_iteration: Callable[[State], None],
    ) -> None:
        self._marginal, self._driver, self._wide = marginal, driver, marginal.box
        self._save, self._after_iteration = save, after_iteration
        self._tangency = tangency or at_prior_mean(marginal)
        self._tangency.install(marginal.operators)

    def run(self, state: State) -> Lowest:
        """To the lowest minimum that is found, or to a status that says why not."""
        marginal, search = self._marginal, make_search(self._marginal)
        if state.status is None:
            search, state = self._converge(better_start(search, state))
        if state.status != CONVERGED:
            return Lowest(search, state, None, [])
        first = _End(search, state, self._tangency, marginal.box)
        value, lowest = (
            search.model.current(state).value if state.point.size else 0,
            explore(search, state),
        )
        if lowest.state is state:
            return lowest
        # F is lower somewhere else for this tangent, which says little until x has followed.
        search, state = self._converge(replace(lowest.state, status=None))
        end, notes = _End(search, state, self._tangency, marginal.box), lowest.warnings
        if state.status != CONVERGED or search.model.current(state).value > value:
            end, notes = first, []
            self._tangency, marginal.box = first.tangency, first.box
            self._tangency.install(marginal.operators)
        lowest = explore(make_search(marginal), end.state, rounds=0)
        return replace(lowest, warnings=list(dict.fromkeys(notes + lowest.warnings)))

    def _converge(self, state: State) -> tuple[Search, State]:
        marginal, tolerance = self._marginal, self._marginal.settings.tolerance
        moved, last, factor = np.inf if state.point.size else 0.0, None, 1.0
        for _ in range(_MOST_ROUNDS):
            slack = max(tolerance, min(_LOOSE * moved, 1.0))
            trouble = self._settle(state, slack)
            search, start = make_search(marginal), marginal.box.theta(state.point)
            if trouble and not (trouble.startswith("stalled") and state.point.size):
                return search, replace(state, status=trouble)
            search, state, moved = self._search(search, state, slack <= tolerance or bool(trouble))
            if state.status is not None:
                return search, replace(state, status=trouble or state.status)
            origin = marginal.box.point(start)
            step = np.clip(state.estimate - origin, -self._reach(origin), self._reach(origin))
            factor = _relaxation(factor, last, step, state) if moved < np.inf else 1.0
            last = step if moved < np.inf else None
            step = np.clip(factor * step, -self._reach(origin), self._reach(origin))
            point = marginal.operators.team.agree(marginal.box.clip(origin + step))
            state.move(replace(state.request, point=point, anchor=point))
            state.rejections, state.radius = 0, max(state.radius, _NOISE_REACH)
        return search, replace(
            state,
            status=f"unsettled: after {_MOST_ROUNDS} rounds, each new x still moves θ; the model "
            "may be too nonlinear for these data, so fix some of θ or give it a hyperprior",
        )

    def _settle(self, state: State, tolerance: float) -> str | None:
        """Bring x to the state's θ. The result is a status, if that has failed."""
        marginal = self._marginal
        theta = resolvable(marginal, state.point)
        number = self._tangency.round + 1 if state.history else 1

        def after_step() -> None:
            self._tangency = Tangency.fixed(marginal.problem, newton.x, theta, number)
            state.recipe = newton.linear.recipe
            self._save(state, self._tangency)
            marginal.say(f"    round {number}, step {newton.steps} in x: {newton.distance}")

        try:
            x = self._tangency.moved(marginal.operators, theta)
            newton = GaussNewton(marginal, theta, state.request.recipe, x)
            trouble = newton.settle(tolerance, after_step, from_afar=number == 1)
            self._tangency = self._tangency.following(newton.linear)
        except SolveError as error:
            if not self._tangency.round:
                raise SolveError(
                    f"at the start {marginal.problem.named(theta)}: {error}"
                ) from error
            trouble = f"solve failed: {error}"
            self._tangency.install(marginal.operators)
        return trouble

    def _reach(self, point: Array) -> Array:
        noise = self._marginal.problem.entries(Kind.VARIANCE)
        return np.where(noise, _NOISE_REACH, _REACH * self._marginal.box.unit(point))

    @contextmanager
    def _within(self, box: Any) -> Iterator[None]:
        """Another box for a while. Knees that a search gives it are kept."""
        marginal, before = self._marginal, self._marginal.box
        marginal.box = box.with_knee(before.knee)
        try:
            yield
        finally:
            marginal.box = before.with_knee(marginal.box.knee)

    def _search(self, search: Search, state: State, may_end: bool) -> tuple[Search, State, float]:
        """θ on this tangent; and ½ (its move in stds)², or infinity if that was cut short.

        The state has a status only if the run is over.
        """
        marginal, self._wide = self._marginal, self._marginal.box
        start, tolerance = marginal.box.theta(state.point), marginal.settings.tolerance

        def after_iteration(now: State) -> None:
            now.history[-1]["round"] = self._tangency.round
            with self._within(self._wide):
                self._save(replace(now, status=None), self._tangency)
            self._after_iteration(now)

        def moved(now: State) -> float:
            assert now.curvature is not None
            step = now.estimate - marginal.box.point(start)
            return marginal.operators.team.agree(float(step @ now.curvature @ step) / 2)

        def is_near(running: Search, now: State) -> bool:
            running.model.bend(now)
            newton = running.model.newton(now)
            return newton.decrease <= tolerance + _EXCESSES * newton.excess + _LOOSE * moved(now)

        if not state.point.size:
            return *self._driver(search, state, after_iteration), 0.0
        with self._within(marginal.box.around(state.point, self._reach(state.point))):
            search, state = self._driver(search, state, after_iteration, is_near)
            if state.status not in (None, CONVERGED):
                return search, state, 0.0
            newton, narrow = search.model.newton(state), marginal.box
            state.status, state.estimate = None, narrow.clip(state.point + _short(newton.step))
        held = (state.estimate <= narrow.lower) & (narrow.lower > marginal.box.lower + 1e-9)
        if np.any(
            held | (state.estimate >= narrow.upper) & (narrow.upper < marginal.box.upper - 1e-9)
        ):
            return search, state, np.inf
        if may_end and moved(state) <= tolerance + _EXCESSES * newton.excess:
            state.estimate = state.point
            search, state = self._driver(search, state, after_iteration)
            noise = max(newton.excess, search.model.newton(replace(state)).excess)
            if state.status == CONVERGED and moved(state) > 2 * (tolerance + _EXCESSES * noise):
                state.status = None
        return search, state, moved(state)


def _short(step: Array) -> Array:
    """A Newton step that nobody has tried is taken only as far as F is surely quadratic."""
    return step / np.abs(step / 0.25).max(initial=1)


def _relaxation(factor: float, last: Array | None, step: Array, state: State) -> float:
    """Aitken's factor on a `step`, from the `last` one and the `factor` that it was given."""
    if last is None or state.curvature is None:
        return 1.0
    change = state.curvature @ (step - last)
    size = float((step - last) @ change)
    best = -factor * float(last @ change) / size if size > 0 else 1.0
    return float(np.clip(best, *_RELAXATION)) if best > 0 else 1.0
