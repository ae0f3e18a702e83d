"""From the end of a search to the posterior of x, the error bars of θ and the warnings."""

import platform
import sys
from collections.abc import Callable

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.methods.posterior.field import Posterior
from pde_m3c.methods.posterior.residuals import residual_warnings
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.posterior.soundness import forward_faults, model_warnings
from pde_m3c.methods.posterior.uncertainty import Laplace
from pde_m3c.methods.search.basins import Lowest
from pde_m3c.methods.search.state import CONVERGED
from pde_m3c.model.operators import Operators
from pde_m3c.version import __version__


def conclude(lowest: Lowest, notes: list[str], clock: Callable[[], float]) -> Result:
    """The result at the `lowest` minimum. `notes` are further warnings."""
    laplace, posterior, warnings = _examine(lowest)
    marginal, state = lowest.search.marginal, lowest.state
    named = marginal.problem.named
    lower, upper = map(named, laplace.interval)
    assert state.status is not None
    return Result(
        status=state.status,
        method=marginal.settings.method,
        theta=named(marginal.box.theta(state.estimate)),
        theta_std=named(laplace.std),
        theta_interval={name: np.array([lower[name], upper[name]]) for name in lower},
        theta_monte_carlo_error=named(laplace.monte_carlo_error),
        labels=marginal.problem.labels,
        correlation=laplace.correlation,
        warnings=warnings + notes,
        counts=marginal.operators.counts(),
        seconds=clock(),
        history=state.history,
        relative_error=_relative_error(marginal.operators, posterior),
        settings=marginal.settings.record(),
        versions=_versions(),
        posterior=posterior,
    )


def _examine(lowest: Lowest) -> tuple[Laplace, Posterior, list[str]]:
    """What a result needs. A fault that shows only now takes "converged" from the state."""
    search, state = lowest.search, lowest.state
    marginal, problem = search.marginal, search.marginal.problem
    laplace, psi = Laplace(marginal.box, state), marginal.psi(state.estimate)
    laplace.interval = lowest.interval or laplace.interval
    notes: list[str] = []
    if problem.size and state.status == CONVERGED:
        fault, notes = forward_faults(search.model.current(state))
        state.status = fault or CONVERGED
    try:
        whitener = search.evaluator.whitener(state.request)
        conditional = Conditional(marginal, psi, 1, whitener)
        mean, solution = conditional.mean(state.guess)
        if state.status == CONVERGED:
            probes = whitener.whiten_transpose(rademacher(psi.size, 0, Stream.PROBES, range(8)))
            probes = search.model.current(state).spare_probes if problem.size else probes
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
    residuals = psi.noise(solution)[:, 0] / np.sqrt(psi.noise.diagonal)
    notes = laplace.warnings(problem.labels) + problem.prior.warnings(psi.prior_values) + notes
    return (
        laplace,
        Posterior(marginal, state.estimate, mixture, mean, residuals),
        notes + lowest.warnings,
    )


def _relative_error(operators: Operators, posterior: Posterior) -> float | None:
    if (truth := operators.problem.truth) is None:
        return None
    block = np.c_[posterior.mean - truth, truth]
    error, size = operators.dots(block, block)
    return float(np.sqrt(error / size)) if size else None


def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "mpi4py", "petsc4py", "dolfinx")
    loaded = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {"pde_m3c": __version__, "python": platform.python_version()} | loaded
