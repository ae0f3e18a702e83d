"""An estimated constant mean, integrated out. F is quadratic in it, so that is exact."""

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import Psi
from pde_m3c.model.roles import Kind


def mean_entry(problem: Problem) -> int | None:
    """The place in θ of an estimated mean, of which there is at most one."""
    return next(iter(np.flatnonzero(problem.entries(Kind.MEAN)).tolist()), None)


class FreeMean:
    """The posterior of prior.mean, with the other entries of θ fixed at those of `psi`.

    Attributes:
        entry: Its place in θ.
        solution: Ψ⁻¹ A 1.
        information: The curvature of F in it.
    """

    def __init__(
        self, marginal: Marginal, psi: Psi, whitener: Whitener, rtol: float = 1e-3
    ) -> None:
        self._marginal, self._psi = marginal, psi
        entry = mean_entry(psi.problem)
        assert entry is not None
        self.entry = entry
        response = psi.constant_response
        self.solution = marginal.solve(psi, whitener, response, rtol=rtol)
        hyperprior = max(psi.problem.penalty(psi.theta)[2][self.entry], 0)
        self.information = max(float(np.sum(response * self.solution)) + hyperprior, 1e-300)

    def restriction(self) -> tuple[float, Array]:
        """What integrating over the mean adds to F, ½ log `information`, and its gradient in θ."""
        psi = self._psi
        slope = 2 * psi.contract_response(self.solution) - psi.contract(self.solution)[:, 0]
        return np.log(self.information) / 2, slope / self.information / 2

    def std(self) -> float:
        """The root mean square distance from the estimate, within the bounds."""
        std, psi = self.information**-0.5, self._psi
        slope = psi.problem.penalty(psi.theta)[1][self.entry] - np.sum(psi.misfit * self.solution)
        here, peak = psi.theta[self.entry], psi.theta[self.entry] - slope * std**2
        lower, upper = self._marginal.box.limits[:, self.entry]
        if min(peak - lower, upper - peak) > 6 * std:
            return std
        # Quadrature, since the closed form cancels where a bound is far out in the tail.
        reach = 6 * std / max(1, abs(peak - here) / std / 3)
        means = np.linspace(max(lower, here - reach), min(upper, here + reach), 2001)
        exponents = ((means - peak) / std) ** 2 / 2
        weights = np.exp(exponents.min() - exponents)
        return float(np.sqrt(np.average((means - here) ** 2, weights=weights)))
