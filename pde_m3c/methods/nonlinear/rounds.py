"""Laplace's approximation by rounds: x to its MAP point, then θ on the linear problem there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.nonlinear.course import END, THETA, Course, X
from pde_m3c.methods.nonlinear.gauss_newton import GaussNewton
from pde_m3c.methods.nonlinear.tangency import Tangency, resolvable
from pde_m3c.methods.quadratic import Newton
from pde_m3c.methods.search.automatic import Driver
from pde_m3c.methods.search.basins import Lowest, explore
from pde_m3c.methods.search.driver import make_search
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.scan import better_start
from pde_m3c.methods.search.state import CONVERGED, State

# While θ moves, neither x nor θ need settle further than this share of that move.
_LOOSE = 0.03
# A move of θ is noise up to this many excesses.
_EXCESSES = 4
# In the box's coordinates, how much of a last Newton step is taken without a look at F.
_UNTRIED = 0.25
_MOST_ROUNDS = 60


class Rounds:
    """One run's alternation, from the `tangency` and the `course` of any checkpoint.

    Args:
        save: Takes all that the run needs to go on.
        report: Called after each iteration of the search.
    """

    def __init__(
        self,
        marginal: Marginal,
        driver: Driver,
        earlier: tuple[Tangency | None, Course | None],
        save: Callable[[State, Tangency, Course], None],
        report: Callable[[State], None],
    ) -> None:
        self._marginal, self._driver, self._save, self._report = marginal, driver, save, report
        psi, self._box = (
            marginal.psi(marginal.box.start),
            marginal.box.with_knee(0 * marginal.box.knee),
        )
        self._tangency = earlier[0] or Tangency.fixed(marginal.problem, psi.mean[:, 0], psi.theta)
        self._course = earlier[1] or Course()
        self._tangency.install(marginal.operators)

    def run(self, state: State) -> Lowest:
        """To the lowest minimum that is found, or to a status that says why not."""
        marginal, search = self._marginal, make_search(self._marginal)
        if state.status is None:
            search, state = self._converge(better_start(search, state))
        if state.status != CONVERGED or not state.point.size:
            return Lowest(search, state, None, [])
        first = self._tangency, marginal.box, state
        value, lowest = search.model.current(state).value, explore(search, state)
        if lowest.state is state:
            return lowest
        # F is lower somewhere else for this tangent, which says little until x has followed.
        self._course = Course(self._course.round + 1)
        search, state = self._converge(replace(lowest.state, status=None))
        if state.status != CONVERGED or search.model.current(state).value > value:
            (self._tangency, marginal.box, state), lowest = first, replace(lowest, warnings=[])
            self._tangency.install(marginal.operators)
            self._store(state)
        again = explore(make_search(marginal), state, rounds=0)
        return replace(again, warnings=list(dict.fromkeys(lowest.warnings + again.warnings)))

    def _converge(self, state: State) -> tuple[Search, State]:
        course, search = self._course, make_search(self._marginal)
        for _ in range(_MOST_ROUNDS):
            if course.stage == X:
                self._settle(state)
            search = make_search(self._marginal)
            # Where x has only stalled, another θ may be easier.
            if course.trouble and not (course.trouble.startswith("stalled") and state.point.size):
                state.status = course.trouble
            else:
                search, state = self._move_theta(search, state)
            if state.status is not None:
                break
            self._store(state)
        else:
            state.status = (
                f"unsettled: after {course.round - 1} rounds, each new x still moves θ; fix some "
                "of θ, or give it a hyperprior"
            )
        if course.trouble:
            state.status, course.stage = course.trouble, X
        self._store(state)
        return search, state

    def _move_theta(self, search: Search, state: State) -> tuple[Search, State]:
        if not state.point.size:
            return self._driver(search, state, self._report)
        try:
            return self._search(search, state)
        except SolveError as error:
            if self._course.round == 1 and not state.history:
                raise
            return search, replace(state, status=f"solve failed: {error}")

    def _store(self, state: State) -> None:
        with self._within(self._box.limits):
            self._save(state, self._tangency, self._course)

    def _settle(self, state: State) -> None:
        """Bring x to the state's θ."""
        marginal, course = self._marginal, self._course
        theta, tolerance = resolvable(marginal, state.point), marginal.settings.tolerance
        moved = np.inf if course.moved is None else course.moved
        slack = max(tolerance, min(_LOOSE * moved, 1.0) if state.point.size else 0)

        def after_step() -> None:
            self._tangency = Tangency.fixed(marginal.problem, newton.x, theta)
            state.recipe = newton.linear.recipe
            if course.round == 1:  # The others are short, and a resumed run repeats them whole.
                self._store(state)
            marginal.say(f"    round {course.round}, step {newton.steps} in x: {newton.distance}")

        try:
            x = self._tangency.moved(marginal.operators, theta)
            newton = GaussNewton(marginal, theta, state.request.recipe, x)
            course.trouble = newton.settle(slack, after_step, from_afar=course.round == 1)
            self._tangency = self._tangency.following(newton.linear)
        except SolveError as error:
            if course.round == 1:
                raise SolveError(
                    f"at the start {marginal.problem.named(theta)}: {error}"
                ) from error
            course.trouble = f"solve failed: {error}"
        self._tangency.install(marginal.operators)
        course.may_end = slack <= tolerance or course.trouble is not None
        course.begin(marginal, state.point)
        self._store(state)

    @contextmanager
    def _within(self, limits: Array) -> Iterator[None]:
        """Other bounds on θ for a while. Knees that a search gives the box are kept."""
        marginal, before = self._marginal, self._marginal.box
        marginal.box = replace(self._box, limits=limits).with_knee(before.knee)
        try:
            yield
        finally:
            marginal.box = before.with_knee(marginal.box.knee)

    def _moved(self, state: State) -> float:
        """Half the square of θ's move in this round, in stds."""
        assert state.curvature is not None and self._course.start is not None
        step = state.estimate - self._marginal.box.point(self._course.start)
        return self._marginal.operators.team.agree(float(step @ state.curvature @ step) / 2)

    def _rest(self, newton: Newton) -> float:
        """The most that is no move."""
        return self._marginal.settings.tolerance + _EXCESSES * newton.excess

    def _after_iteration(self, state: State) -> None:
        state.history[-1]["round"] = self._course.round
        self._store(replace(state, status=None))
        self._report(state)

    def _is_near(self, search: Search, state: State) -> bool:
        search.model.bend(state)
        newton = search.model.newton(state)
        return newton.decrease <= self._rest(newton) + _LOOSE * self._moved(state)

    def _search(self, search: Search, state: State) -> tuple[Search, State]:
        """θ on this tangent. The state gets a status if the run is over, and else moves on."""
        marginal, course = self._marginal, self._course
        assert course.limits is not None
        until = self._is_near if course.stage == THETA else lambda *_: False
        with self._within(course.limits):
            search, state = self._driver(search, state, self._after_iteration, until)
            if state.status not in (None, CONVERGED):
                return search, state
            newton, box = search.model.newton(state), marginal.box
        if state.status is None:
            state.estimate = box.clip(
                state.point + newton.step / np.abs(newton.step / _UNTRIED).max(initial=1)
            )
        ends = [state.estimate <= box.lower, state.estimate >= box.upper]
        moved, held = self._moved(state), bool(np.any(ends & (course.limits != self._box.limits)))
        # Going on to the end adds a little to any move, which is no reason for another round.
        allowed = self._rest(newton) * (2 if course.stage == END else 1)
        if held or moved > allowed or not course.may_end:
            state.status = None
            course.advance(marginal, state, moved, held=held)
        elif state.status is None:
            course.stage, state.estimate = END, state.point
            return self._search(search, state)
        return search, state
