"""What an estimate returns, and what `load` gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.search.state import CONVERGED
from pde_m3c.model.parameter import Value


@dataclass(frozen=True)
class Result:
    """The estimate of θ, its uncertainty, and the posterior of x.

    Attributes:
        status: "converged", or the reason that the run did not converge.
        method: The method that ran; never "auto".
        theta: By name: a float, or an array for a vector parameter.
        theta_std: Its posterior standard deviation, by Laplace's approximation.
        theta_interval: The 95% interval: lower and upper along the first axis.
        theta_monte_carlo_error: The standard error that the probes leave in `theta`.
        labels, correlation: The entries of θ, and their posterior correlation matrix.
        warnings: What the user should know, in plain words.
        counts: Products with A ("forward"), Aᵀ ("adjoint") and Q ("prior"), a column each. A
            nonlinear model also has its calls of "simulate" and "jacobian".
        seconds: The time of the estimate and the posterior mean.
        history: One line for each outer iteration.
        relative_error: ‖mean − truth‖ / ‖truth‖, where the truth is known.
        settings, versions: What is needed to repeat the run.
        coefficients, coefficient_std: Those of the covariates, by name, given θ.
        log_evidence, log_evidence_error: log p(b | θ) at the estimate, and its Monte Carlo error.
        scores: The leave-one-out "rmse", "crps" and "coverage" of 95% intervals.
        linearization_error: For a nonlinear model, how far it is from its tangent over draws from
            the posterior, in units of the noise. Above one, the Gaussian is in doubt.
        skipped: The number of missing data.
        fingerprints: What `compare` knows the data and the covariates by.
        posterior: A `Posterior`; after `load`, its stored fields.
    """

    status: str
    method: str
    theta: dict[str, Value]
    theta_std: dict[str, Value]
    theta_interval: dict[str, Array]
    theta_monte_carlo_error: dict[str, Value]
    labels: list[str]
    correlation: Array
    warnings: list[str]
    counts: dict[str, int]
    seconds: float
    history: list[dict[str, Any]]
    relative_error: float | None
    settings: dict[str, Any]
    versions: dict[str, str]
    coefficients: dict[str, float] = field(default_factory=dict, kw_only=True)
    coefficient_std: dict[str, float] = field(default_factory=dict, kw_only=True)
    log_evidence: float = field(default=np.nan, kw_only=True)
    log_evidence_error: float = field(default=np.nan, kw_only=True)
    scores: dict[str, float] = field(default_factory=dict, kw_only=True)
    linearization_error: float = field(default=np.nan, kw_only=True)
    skipped: int = field(default=0, kw_only=True)
    fingerprints: dict[str, Array] = field(default_factory=dict, kw_only=True)
    posterior: Any

    @property
    def converged(self) -> bool:
        """Whether F is at a minimum, to the tolerance and the Monte Carlo error."""
        return self.status == CONVERGED

    def __str__(self) -> str:
        columns = [
            [entry for value in named.values() for entry in np.reshape(value, (*shape, -1)).T]
            for named, shape in (
                (self.theta, ()),
                (self.theta_std, ()),
                (self.theta_interval, (2,)),
                (self.theta_monte_carlo_error, ()),
            )
        ]
        width = max(map(len, [*self.labels, *self.coefficients]), default=0)
        lines = [
            f"{self.status} ({self.method}, {len(self.history)} iterations, {self.seconds:.1f} s)"
        ]
        lines += [
            f"  {label:<{width}} = {value:<11.5g} ± {std:<9.2g} 95%: [{low:.4g}, {high:.4g}]"
            + (f"  Monte Carlo error {error:.1g}" if error else "")
            for label, value, std, (low, high), error in zip(self.labels, *columns, strict=True)
        ]
        lines += [
            f"  {name:<{width}} = {value:<11.5g} ± {self.coefficient_std[name]:<9.2g} (a covariate)"
            for name, value in self.coefficients.items()
        ]
        if self.skipped:
            lines.append(f"  missing data: {self.skipped:,} skipped")
        if self.scores:
            error = f" ± {self.log_evidence_error:.2g}" if self.log_evidence_error else ""
            lines.append(f"  log evidence: {self.log_evidence:.2f}{error}")
            lines.append(
                "  leave-one-out: RMSE {rmse:.4g}, CRPS {crps:.4g}, coverage of 95% intervals "
                "{coverage:.1%}".format(**self.scores)
            )
        lines.append(
            "  products: {forward:,} with A, {adjoint:,} with Aᵀ, {prior:,} with Q".format(
                **self.counts
            )
        )
        if self.counts.get("simulate"):
            lines.append(
                "  nonlinear: {simulate:,} simulations, {jacobian:,} Jacobians".format(
                    **self.counts
                )
            )
        if not np.isnan(self.linearization_error):
            lines.append(
                f"  error of the linearization: {self.linearization_error:.2g} × the noise"
            )
        if self.relative_error is not None:
            lines.append(f"  relative error of the mean: {self.relative_error:.4g}")
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])
