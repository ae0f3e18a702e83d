"""The outer iteration of `m3c`, `saa` and `exact`: a step, a stopping rule and a probe schedule."""

from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.evaluator import Evaluator
from pde_m3c.methods.search.local import LocalModel
from pde_m3c.methods.search.schedule import FixedProbes, GrowingProbes
from pde_m3c.methods.search.state import State
from pde_m3c.methods.search.step import TrustRegion
from pde_m3c.methods.search.stopping import StoppingRule

# After this many rejections in a row, the curvature is measured and no longer trusted.
_STUCK = 2


class Search:
    """Minimizes F through an evaluator.

    Args:
        tolerance: The predicted fall in F below which the search may stop.
        majorize: For M³C: a rejected proposal falls back on the MM step, and the probes grow.

    Attributes:
        scanned: The values that a scan has found, where they do not depend on the state.
    """

    def __init__(self, evaluator: Evaluator, tolerance: float, *, majorize: bool = False) -> None:
        self.evaluator, self.marginal = evaluator, evaluator.marginal
        self.model, settings = LocalModel(evaluator), evaluator.marginal.settings
        self.scanned: dict[tuple[float, ...], float] = {}
        # Fixed probes are held only to an error that is below the std.
        error = (settings.monte_carlo_error, "max_probes") if majorize else (1.0, "probes")
        self._stopping = StoppingRule(self.model, tolerance, *error)
        self._region = TrustRegion(self.model, self._stopping, majorize=majorize)
        schedule = GrowingProbes if majorize else FixedProbes
        self._schedule = schedule(settings, len(self.marginal.problem.data))

    def first_state(self, point: Array) -> State:
        """The state at a start."""
        effort = self._schedule.first()
        return State(point, effort.probes, point, point, slack=effort.slack * bool(len(point)))

    def step(self, state: State) -> dict[str, Any]:
        """One outer iteration. It updates `state` and returns its line of the history."""
        model, stopping = self.model, self._stopping
        model.bend(state)
        if state.slack and state.rejections:
            model.tighten(state)
        newton, downhill = model.newton(state), np.zeros(len(state.point))
        rough = self._schedule.is_rough(state)
        if not rough and model.drops_control(state, newton):
            newton = model.newton(state)
        near = stopping.is_near(newton) and not rough
        if (near or state.rejections >= _STUCK) and not model.hessian_holds(state):
            newton, downhill = model.measure(state)
        settled = stopping.is_near(newton) and model.hessian_holds(state)
        effort = self._schedule.next(state, newton, self._region.distance(state), settled)
        current = model.current(state)
        line = {"objective": current.value, "objective_error": current.value_error}
        line["predicted_decrease"] = newton.decrease
        enough = effort.probes == state.probes and not state.slack
        if stopping.has_arrived(state, newton) and enough and not downhill.any():
            stopping.finish(state, newton)
            return line | {"step": "last"}
        return line | {"step": self._region.advance(state, newton, effort, downhill)}
