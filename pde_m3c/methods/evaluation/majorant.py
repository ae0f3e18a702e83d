"""The majorant G(θ | θₜ) and its minimization: the inner loop of M³C."""

from dataclasses import dataclass

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.methods.evaluation.marginal import Fit, Marginal
from pde_m3c.methods.quadratic import bounded_step, with_secant
from pde_m3c.model.keeping import keep_for_probes

_LONGEST_STEP = 1.0
_HALVINGS = 20


@dataclass(frozen=True)
class Majorant:
    """G(θ | θₜ) = −log π + ½ Σᵢ weightᵢ leftᵢᵀ Ψ(θ) rightᵢ + ½ ‖b − Aμ‖²_{Ψ⁻¹}, plus a constant.

    The sum estimates trace(Ψₜ⁻¹ Ψ(θ)). Algorithm 1 has left = Ψₜ⁻¹w and right = w. With
    `right` None both sides are `left`, whose columns have covariance Ψₜ⁻¹.
    """

    marginal: Marginal
    anchor: Fit
    weights: Array
    left: Array
    right: Array | None = None

    def at(self, point: Array, guess: Array | None = None) -> tuple[float, Fit]:
        """The value at `point`, and the fit there."""
        fit = self.anchor
        if not np.array_equal(point, fit.point):
            guess = fit.solution if guess is None else guess
            keep_for_probes(psi := self.marginal.psi(point))
            fit = self.marginal.fit(point, psi, fit.whitener, guess)
        images = fit.psi(self.left if self.right is None else self.right)
        return fit.value + float(self.weights @ column_dots(self.left, images)) / 2, fit

    def gradient(self, fit: Fit) -> Array:
        """The gradient where `fit` was made."""
        fit_gradient, traces = self.marginal.gradients(fit, self.left, self.right)
        return fit_gradient + traces @ self.weights

    def minimize(self, iterations: int, curvature: Array | None = None) -> tuple[Fit, int]:
        """At most `iterations` projected BFGS steps from θₜ: the end, and the evaluations made."""
        box = self.marginal.box
        value, fit = self.at(self.anchor.point)
        evaluations, last = 1, None
        for _ in range(iterations):
            gradient = self.gradient(fit)
            if curvature is None:
                curvature = np.eye(len(gradient)) * max(np.abs(gradient).max(), 1.0)
            if last is not None:
                curvature = with_secant(curvature, fit.point - last[0], gradient - last[1])
            last = fit.point, gradient
            step = bounded_step(gradient, curvature, fit.point, box, _LONGEST_STEP)
            for _ in range(_HALVINGS):
                if -gradient @ step < 1e-9:
                    return fit, evaluations
                evaluations += 1
                try:
                    trial_value, trial = self.at(box.clip(fit.point + step), fit.solution)
                except SolveError:
                    step /= 4
                    continue
                excess = trial_value - value - gradient @ step
                if trial_value <= value + 1e-4 * gradient @ step:
                    value, fit = trial_value, trial
                    break
                step *= np.clip(-gradient @ step / (2 * excess), 0.05, 0.5)
            else:
                break
        return fit, evaluations
