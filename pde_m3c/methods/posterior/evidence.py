"""The log evidence, and what tells whether two of them can be compared."""

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, gaussian
from pde_m3c.methods.evaluation.evaluator import Evaluation
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.model.problem import Problem


def log_evidence(marginal: Marginal, last: Evaluation, estimate: Array) -> float:
    """log p(b | θ) at the `estimate`, which is at most a Newton step from the `last` evaluation."""
    problem = marginal.problem
    value = last.value + last.gradient @ (estimate - last.fit.point) / 2
    freedom = len(problem.data) - len(problem.covariates)
    return float(
        problem.penalty(marginal.box.theta(estimate))[0] - value - freedom / 2 * np.log(2 * np.pi)
    )


def fingerprints(problem: Problem) -> dict[str, Array]:
    """A few numbers for the "data", and for the "covariates", that rounding hardly changes."""
    size = len(problem.data)
    trend = np.linalg.qr(problem.trend / np.linalg.norm(problem.trend, axis=0))
    probes = gaussian(size, 0, Stream.CHECK, range(3))
    volume = np.log(np.abs(np.diag(trend.R)) * np.linalg.norm(problem.trend, axis=0)).sum()
    # Neither depends on the order of the data, nor on how the covariates' span is named.
    ordered = np.sort(problem.data)
    return {
        "data": np.r_[size, np.linalg.norm(ordered), ordered @ probes],
        "covariates": np.r_[
            len(problem.covariates), volume, np.sort(np.sum(trend.Q**2, 1)) @ probes
        ],
    }
