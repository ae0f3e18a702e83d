"""The choice of method, and the one loop that runs them all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.memory import require_memory
from pde_m3c.linalg.stages import reached, stage
from pde_m3c.methods.evaluation.exact import Exact
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.probing import Probing
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.plain import Plain
from pde_m3c.methods.search.state import CONVERGED, State
from pde_m3c.methods.settings import Settings
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import require_dense

# The share of a search's time that goes into getting near the optimum.
_BEFORE_THE_HESSIAN = 0.6


def require_room(problem: Problem, settings: Settings) -> None:
    """Refuse a method whose arrays cannot fit."""
    if settings.method == "exact":
        require_dense(len(problem.data))
    else:
        require_memory(80.0 * len(problem.data) * settings.probes, f"{settings.probes:,} probes")


def make_search(marginal: Marginal) -> Search:
    """The method that the settings name."""
    method, tolerance = marginal.settings.method, marginal.settings.tolerance
    if method == "exact":
        # Without noise, a few more digits cost only an iteration or two.
        return Search(Exact(marginal), tolerance / (1 if marginal.operators.imprecise else 100))
    if method == "m3c-plain":
        return Plain(marginal)
    majorize = method == "m3c"
    return Search(Probing(marginal, majorize=majorize), tolerance, majorize=majorize)


@stage("searching for θ")
def drive(
    search: Search,
    state: State,
    after_iteration: Callable[[State], None],
    until: Callable[[State], bool] = lambda _: False,
) -> State:
    """Iterate to a status, or `until` told. A solve that fails at the start is raised."""
    marginal = search.marginal
    if not marginal.problem.size:
        state.status, state.curvature, state.scatter = CONVERGED, np.empty((0, 0)), np.empty((0, 0))
        state.probes = max(state.probes, marginal.settings.probes)  # For the evidence.
    while state.status is None and not until(state):
        if len(state.history) >= marginal.settings.max_iterations:
            newton = search.model.newton(state := replace(state))
            state.status = (
                f"iteration limit: after {len(state.history)} iterations F may still fall by "
                f"about {newton.decrease:.2g}; raise max_iterations and resume"
            )
            break
        theta = marginal.problem.named(marginal.box.theta(state.point))
        line = {"iteration": len(state.history), "theta": theta, "probes": state.probes}
        evaluations = search.evaluator.evaluations
        try:
            line |= search.step(state)
        except SolveError as error:
            if state.curvature is None and not state.history:
                raise SolveError(f"at the start {theta}: {error}") from error
            state.status = f"solve failed: {error}"
            break
        state.history.append(line | {"evaluations": search.evaluator.evaluations - evaluations})
        reached(_share_done(state, marginal.settings.tolerance))
        after_iteration(state)
    return state


def _share_done(state: State, tolerance: float) -> float:
    """The fall that is left shrinks about geometrically, and the last iteration costs most."""
    falls = [max(line.get("predicted_decrease", 0), tolerance) for line in state.history]
    done = np.log(max(falls) / falls[-1]) + 1
    return float(_BEFORE_THE_HESSIAN * done / (np.log(max(falls) / tolerance) + 1))
