"""The method `auto`: probes, for as long as they are measured to be quicker than `exact`.

What `exact` costs follows from the time of single products. What probes cost depends on how well
Ψ is preconditioned near the optimum, which only the search itself can show.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.search.driver import drive, make_search
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.state import State
from pde_m3c.model.costs import column_seconds, flop_seconds, model_seconds
from pde_m3c.model.keeping import FACTOR_PRODUCTS, Keeper
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import dense_bytes

# No evaluation by probes takes fewer products with Ψ than this, nor less time in all.
_LEAST_PRODUCTS, _LEAST_SECONDS = 150, 0.1
# `exact` has no Monte Carlo error, and needs no evaluations with more probes, so it may cost more.
_ALLOWANCE = 1.3
_EVALUATIONS = 10


def first_method(problem: Problem, earlier: str | None) -> tuple[str, str]:
    """The method to begin with, after the `earlier` one of a resumed run; and any reason."""
    if earlier in ("exact", "m3c"):
        return earlier, ""
    if len(problem.data) <= _LEAST_PRODUCTS:
        return "exact", "auto chose exact: with so few data, probes would take more products"
    return "m3c", ""


class Driver:
    """Runs the searches of one `marginal`. If `automatic`, probes may give way to `exact`."""

    def __init__(self, marginal: Marginal, automatic: bool) -> None:
        self._marginal, self._referee = marginal, _Referee(marginal) if automatic else None

    def __call__(
        self,
        search: Search,
        state: State,
        after_iteration: Callable[[State], None],
        until: Callable[[Search, State], bool] = lambda *_: False,
    ) -> tuple[Search, State]:
        """To a status or `until` told. The search that has got there comes back too."""
        marginal, referee = self._marginal, self._referee
        if referee is not None and marginal.settings.method == "m3c":
            referee.restart()
            if marginal.problem.size:
                state = drive(
                    search,
                    state,
                    after_iteration,
                    lambda x: referee.prefers_exact(x) or until(search, x),
                )
            # With nothing to estimate there is one evaluation, for the evidence.
            if referee.has_chosen or (not marginal.problem.size and referee.prefers_exact(state)):
                marginal.settings = replace(marginal.settings, method="exact")
                state.forget_curvature()
                scanned, search = search.scanned, make_search(marginal)
                search.scanned = scanned
        return search, drive(search, state, after_iteration, partial(until, search))


class _Referee:
    """Watches a search by probes, and reports what it decides."""

    def __init__(self, marginal: Marginal) -> None:
        self._marginal = marginal
        self._since: float | None = None
        self._has_spoken = self.has_chosen = False

    def restart(self) -> None:
        """Leave out the time since the last iteration, which went into something else."""
        self._since = None

    @cached_property
    def _costs(self) -> tuple[float, float]:
        """The seconds of an exact evaluation, and the least that one by probes can take."""
        operators, problem = self._marginal.operators, self._marginal.problem
        psi, groups = self._marginal.psi(self._marginal.box.start), operators.team.groups
        size, keeper, values = psi.size, Keeper(operators), psi.forward_values
        signal = column_seconds(operators, psi.signal, psi.prepare)
        if psi.has_one_shape:  # Then A C Aᵀ is formed once, and serves every evaluation.
            exact = size * signal / _EVALUATIONS
        else:
            exact = size * (signal + column_seconds(operators, psi.contract, psi.prepare_gradient))
        if problem.forward.parameters and keeper.pays(values, FACTOR_PRODUCTS * size):
            model = model_seconds(operators, values)
            exact += keeper.passes * model - FACTOR_PRODUCTS * size * (
                model - keeper.table_seconds()
            )
        algebra = size**3 * (1 + 2 / groups) * operators.team.agree(flop_seconds())
        least = max(_LEAST_PRODUCTS * signal / groups, _LEAST_SECONDS)
        return max(exact, 0) / groups + algebra, least

    def _clock(self) -> float:
        """It stands while operators are built, which both methods have to do."""
        return time.perf_counter() - self._marginal.operators.team.preparing

    def prefers_exact(self, state: State) -> bool:
        """Asked before each iteration. Collective."""
        team = self._marginal.operators.team
        say = self._marginal.say
        if not team.all(dense_bytes(len(self._marginal.problem.data)) < memory_per_rank() / 2):
            if not self._has_spoken:
                say("auto chose m3c: there are too many data to form Ψ")
            self._has_spoken = True
            return False
        exact, probing = self._costs
        if self._since is not None:
            elapsed = team.agree(self._clock() - self._since)
            probing = elapsed / max(state.history[-1]["evaluations"], 1)
        if prefers := exact <= _ALLOWANCE * probing:
            say(
                f"auto chose exact: an evaluation takes about {exact:.2g} s so, and "
                f"{'at least ' * (self._since is None)}{probing:.2g} s with probes"
            )
        elif not self._has_spoken:
            say(f"auto chose m3c, until an evaluation takes the {exact:.2g} s of an exact one")
        self._since, self._has_spoken, self.has_chosen = self._clock(), True, prefers
        return prefers
