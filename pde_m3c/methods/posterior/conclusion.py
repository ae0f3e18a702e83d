"""From the end of a search to the posterior of x, the error bars of θ and the warnings."""

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.methods.posterior.field import Posterior
from pde_m3c.methods.posterior.residuals import residual_warnings
from pde_m3c.methods.posterior.soundness import forward_faults, model_warnings
from pde_m3c.methods.posterior.uncertainty import Laplace
from pde_m3c.methods.search.basins import Lowest
from pde_m3c.methods.search.state import CONVERGED


def conclude(lowest: Lowest) -> tuple[Laplace, Posterior, list[str]]:
    """What a result needs. A fault that shows only now takes "converged" from the state."""
    search, state = lowest.search, lowest.state
    marginal, problem = search.marginal, search.marginal.problem
    laplace, psi = Laplace(marginal.box, state), marginal.psi(state.estimate)
    laplace.interval = lowest.interval or laplace.interval
    notes: list[str] = []
    if problem.size and state.status == CONVERGED:
        fault, notes = forward_faults(search.current(state))
        state.status = fault or CONVERGED
    try:
        whitener = search.evaluator.whitener(state.request)
        conditional = Conditional(marginal, psi, 1, whitener)
        mean, solution = conditional.mean(state.guess)
        if state.status == CONVERGED:
            probes = search.spare_probes(state, whitener)
            notes += residual_warnings(conditional, solution, probes, marginal.settings.seed)
            notes += model_warnings(conditional)
    except SolveError as error:
        if not problem.size:
            raise
        # θ is still worth having, but nothing may pass for a reconstruction.
        if state.status == CONVERGED:
            state.status = f"solve failed: for the posterior, {error}"
        mean, solution = np.full(len(problem.space.numbers), np.nan), np.full((psi.size, 1), np.nan)
    mixture = [state.estimate]
    if marginal.settings.widen:
        mixture = laplace.sigma_points(marginal.settings.seed)
    residuals = np.sqrt(psi.noise) * solution[:, 0]
    notes = laplace.warnings(problem.labels) + problem.prior.warnings(psi.prior_values) + notes
    return (
        laplace,
        Posterior(marginal, state.estimate, mixture, mean, residuals),
        notes + lowest.warnings,
    )
