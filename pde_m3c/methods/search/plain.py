"""M³C as Algorithm 1 of the paper prints it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.methods.evaluation.evaluator import Request
from pde_m3c.methods.evaluation.majorant import Majorant
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.probing import Probing
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.state import CONVERGED, State

_PROBE_TOLERANCE = 1e-5


class Plain(Search):
    """Majorize with Rademacher probes, minimize, and stop on a small relative step."""

    def __init__(self, marginal: Marginal) -> None:
        super().__init__(Probing(marginal, majorize=True), marginal.settings.tolerance)

    def first_state(self, point: Array) -> State:
        return replace(super().first_state(point), probes=self._probes(0))

    def _probes(self, iteration: int) -> int:
        settings = self.marginal.settings
        return max(settings.probes, settings.scheduled_probes(iteration))

    def step(self, state: State) -> dict[str, Any]:
        before = self.marginal.box.theta(state.point)
        self.algorithm_1(state)
        after = self.marginal.box.theta(state.point)
        change = float(np.linalg.norm(after - before) / (np.linalg.norm(after) or 1.0))
        if change < self.marginal.settings.step_tolerance:
            self._verify(state)
        return {"relative_step": change, "step": "majorant"}

    def algorithm_1(self, state: State) -> None:
        """One outer iteration: solve Ψₜ zᵢ = wᵢ, then minimize the majorant that they define."""
        marginal, settings = self.marginal, self.marginal.settings
        psi = marginal.psi(state.point)
        whitener = self.evaluator.whitener(state.request)

        count, guess = state.probes, state.probe_solutions
        probes = rademacher(psi.size, settings.seed, Stream.PROBES, range(count))
        solutions = marginal.solve(psi, whitener, probes, guess, rtol=_PROBE_TOLERANCE)

        fit = marginal.fit(state.point, psi, whitener, state.guess)
        majorant = Majorant(marginal, fit, np.full(count, 1 / count), solutions, probes)
        fit, evaluations = majorant.minimize(settings.inner_iterations)

        self.evaluator.evaluations += evaluations
        later = self._probes(len(state.history) + 1)
        state.move(Request(fit.point, later, fit.point, fit.solution, recipe=state.request.recipe))
        state.probe_solutions = solutions if state.probes == count else None

    def _verify(self, state: State) -> None:
        """A small step does not show that F is near its minimum, so look."""
        self.model.bend(state)
        self.model.newton(state)
        newton, _ = self.model.measure(state)
        # Algorithm 1's own error is what separates it from the minimum.
        state.scatter = newton.scatter + np.outer(newton.step, newton.step)
        state.status = CONVERGED
        if newton.decrease > 0.25 + 3 * newton.excess + len(state.point) / state.probes:
            state.status = (
                f"stopped short: the steps became small, but F can still fall by about "
                f'{newton.decrease:.2g}; use the method "m3c", or more probes'
            )
