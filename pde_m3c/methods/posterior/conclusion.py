"""From the end of a search to the posterior of x, the error bars of θ and the warnings."""

import platform
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.methods.posterior.evidence import fingerprints, log_evidence
from pde_m3c.methods.posterior.field import Posterior, Solved
from pde_m3c.methods.posterior.left_out import Appraisal
from pde_m3c.methods.posterior.linearity import (
    gaussian_warnings,
    jacobian_faults,
    tangent_errors,
    typical,
)
from pde_m3c.methods.posterior.residuals import residual_warnings
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.posterior.soundness import forward_faults, model_warnings
from pde_m3c.methods.posterior.targets import Targets
from pde_m3c.methods.posterior.uncertainty import Laplace
from pde_m3c.methods.search.basins import Lowest
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.state import CONVERGED, State
from pde_m3c.model import tangents
from pde_m3c.model.operators import Operators
from pde_m3c.version import __version__


def conclude(lowest: Lowest, notes: list[str], clock: Callable[[], float]) -> Result:
    """The result at the `lowest` minimum. `notes` are further warnings.

    A fault that shows only now takes "converged" from the state.
    """
    marginal, state = lowest.search.marginal, lowest.state
    problem, laplace = marginal.problem, Laplace(marginal.box, state)
    theta = marginal.box.theta(state.estimate)
    try:
        solved, answers, warnings = _examine(lowest.search, state)
    except SolveError as error:
        if not problem.size:
            raise
        # θ is still worth having, but nothing may pass for a reconstruction.
        if state.status == CONVERGED:
            state.status = f"solve failed: for the posterior, {error}"
        mean, solution = np.full(len(problem.space.numbers), np.nan), np.c_[problem.data] * np.nan
        solved, answers, warnings = Solved(mean, {}, solution), {}, []
    mixture = [state.estimate]
    if marginal.settings.widen:
        mixture = laplace.sigma_points(marginal.settings.seed)
    posterior = Posterior(
        marginal,
        state.estimate,
        mixture,
        solved,
        lowest.search.evaluator.choice,
        state.request.recipe,
    )
    lower, upper = map(problem.named, lowest.interval or laplace.interval)
    warnings = problem.prior.warnings(problem.values("prior", theta)) + warnings
    assert state.status is not None
    return Result(
        status=state.status,
        method=marginal.settings.method,
        theta=problem.named(theta),
        theta_std=problem.named(laplace.std),
        theta_interval={name: np.array([lower[name], upper[name]]) for name in lower},
        theta_monte_carlo_error=problem.named(laplace.monte_carlo_error),
        labels=problem.labels,
        correlation=laplace.correlation,
        warnings=laplace.warnings(problem.labels) + warnings + lowest.warnings + notes,
        counts=marginal.operators.counts(),
        seconds=clock(),
        history=state.history,
        relative_error=_relative_error(marginal.operators, posterior),
        settings=marginal.settings.record(),
        versions=_versions(),
        skipped=int(np.sum(~problem.kept)),
        fingerprints=fingerprints(problem),
        posterior=posterior,
        **answers,
    )


def _examine(search: Search, state: State) -> tuple[Solved, dict[str, Any], list[str]]:
    """The posterior mean, the fields of a result that go with it, and warnings."""
    marginal, problem = search.marginal, search.marginal.problem
    last, notes = search.model.current(state), list[str]()
    if state.status == CONVERGED:
        fault, notes = forward_faults(last)
        state.status = fault or CONVERGED
    psi, appraisal = marginal.psi(state.estimate), Appraisal(last)
    conditional = Conditional(
        marginal, psi, 1, last.fit.whitener, free_mean=bool(problem.covariates)
    )
    mean, solution = conditional.mean(last.fit.solution)
    if state.status == CONVERGED:
        notes += residual_warnings(
            conditional, solution, appraisal.diagonal, marginal.settings.seed
        )
        notes += model_warnings(conditional)
    answers: dict[str, Any] = {
        "log_evidence": log_evidence(marginal, last, state.estimate),
        "log_evidence_error": last.value_error,
        "scores": appraisal.scores,
    }
    if not problem.forward._is_linear and state.status == CONVERGED:
        fault, doubts = jacobian_faults(psi, tangents.place(marginal.operators, psi.forward_values))
        resolved = marginal.box.softened(psi.theta)
        errors = tangent_errors(conditional, mean, resolved, marginal.settings.seed)
        state.status, answers["linearization_error"] = fault or CONVERGED, typical(errors)
        notes += [*doubts, *gaussian_warnings(errors)]
    if names := problem.covariates:
        targets = Targets(problem, None, np.eye(len(names)))
        values, stds = (
            targets.mean(conditional, mean, solution),
            np.sqrt(targets.solved_variance(conditional)),
        )
        answers["coefficients"] = dict(zip(names, values.tolist(), strict=True))
        answers["coefficient_std"] = dict(zip(names, stds.tolist(), strict=True))
    return Solved(mean, conditional.term_means(solution), solution), answers, notes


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
