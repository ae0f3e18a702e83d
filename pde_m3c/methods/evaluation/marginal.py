"""The terms of F that every method shares, in the coordinates of the box."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.pcg import Solve, Steps, block_pcg, pcg_steps
from pde_m3c.linalg.petsc_shell import ksp_solve
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.settings import Settings
from pde_m3c.model.box import Box
from pde_m3c.model.noise_covariance import NoiseCovariance
from pde_m3c.model.operators import Operators
from pde_m3c.model.psi import Psi

_DIFFERENCE_STEP = 1e-6
# An error of ε in the norm of Ψ moves θ by at most about ε of its posterior std.
_DATA_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Fit:
    """`value` = −log π + ½ ‖b − Aμ‖²_{Ψ⁻¹} at `point`, and `solution` r = Ψ⁻¹(b − Aμ)."""

    point: Array
    psi: Psi
    whitener: Whitener
    solution: Array
    value: float


class Marginal:
    """F(θ) less its log-determinant, the solves with Ψ, and the three gradient options.

    Attributes:
        report: Takes a line of progress, while a run is watched.
    """

    def __init__(self, operators: Operators, box: Box, settings: Settings) -> None:
        self.operators, self.problem = operators, operators.problem
        self.box, self.settings = box, settings
        self.report: Callable[[str], None] | None = None

    def say(self, text: str) -> None:
        """Report a line, if anyone listens."""
        if self.report is not None:
            self.report(text)

    def psi(self, point: Array) -> Psi:
        """Ψ at the coordinates `point`."""
        return Psi(self.operators, self.box.theta(point))

    def resolved_noise(self, psi: Psi) -> NoiseCovariance:
        """R with no variance below its knee: a scale that is safe to divide by."""
        values = self.problem.values("noise", self.box.softened(psi.theta))
        return self.problem.noise.at(values, psi.louder)

    def solve(
        self,
        psi: Psi,
        whitener: Whitener,
        rhs: Array,
        guess: Array | None = None,
        *,
        rtol: float = 0.0,
        atol: float = 0.0,
    ) -> Array:
        """Ψ⁻¹ rhs, with any covariates taken out. Each group solves for its own columns."""
        solver = ksp_solve if self.settings.solver == "ksp" else block_pcg

        def work(part: slice) -> Array:
            return solver(
                lambda block: whitener.detrend(psi(block)),
                whitener.solve,
                whitener.detrend(rhs[:, part]),
                guess=None if guess is None else guess[:, part],
                rtol=rtol,
                atol=atol,
                max_steps=self.settings.max_solver_steps,
            )

        return psi.columns(work, rhs.shape[1])

    def fit(self, point: Array, psi: Psi, whitener: Whitener, guess: Array | None = None) -> Fit:
        """The hyperprior and misfit terms."""
        _ = psi.misfit  # Made by all groups together, before one of them needs it.
        found = psi.columns(lambda _: self.begin_fit(psi, whitener, guess).finish(), 1)
        return self.end_fit(point, psi, whitener, found)

    def begin_fit(
        self,
        psi: Psi,
        whitener: Whitener,
        guess: Array | None,
        slack: float = 0.0,
        limit: int | None = None,
    ) -> Solve:
        """In one group: the solve for the data, which gives the solution beside Ψ times it."""
        atol = _DATA_TOLERANCE / (100 if self.settings.gradient == "fd-objective" else 1)
        options: dict[str, Any] = {"guess": guess, "atol": max(slack, atol)}
        limit = min(limit or self.settings.max_solver_steps, self.settings.max_solver_steps)

        def steps() -> Steps:
            if self.settings.solver == "ksp":
                solution = self.solve(psi, whitener, psi.misfit, **options)
            else:
                rhs = whitener.detrend(psi.misfit)
                solution = yield from pcg_steps(
                    whitener.solve, rhs, project=whitener.detrend, max_steps=limit, **options
                )
            return np.hstack([solution, (yield solution)])

        return Solve(steps(), psi)

    def end_fit(self, point: Array, psi: Psi, whitener: Whitener, found: Array) -> Fit:
        """The fit from what that solve has `found`."""
        solution, image = found[:, :1].copy(), found[:, 1:]
        # This form has an error that is quadratic in the solver's, whatever the guess was.
        quadratic = column_dots(solution, whitener.detrend(2 * psi.misfit - image))[0]
        value = self.problem.penalty(psi.theta)[0] + quadratic / 2
        return Fit(point, psi, whitener, solution, float(value))

    def differences(self, point: Array, function: Callable[[Array], Array], base: Array) -> Array:
        """Forward differences of `function`, whose value at `point` is `base`: a row an entry."""
        size = self.operators.difference_step(_DIFFERENCE_STEP)
        neighbours = [self.box.neighbour(point, j, size) for j in range(len(point))]
        rows = [(function(moved) - base) / step for moved, step in neighbours]
        return np.reshape(rows, (len(point), len(base)))

    def gradients(self, fit: Fit, left: Array, right: Array | None = None) -> tuple[Array, Array]:
        """The gradient of `fit.value`, and of ½ leftᵢᵀ Ψ rightᵢ for each column: (p,), (p, k)."""
        point, psi, solution = fit.point, fit.psi, fit.solution
        slope = self.box.slope(point)
        penalty = slope * self.problem.penalty(psi.theta)[1]
        # The data's column rides in the same block as the probes.
        left = np.hstack([left, solution])
        right = None if right is None else np.hstack([right, solution])
        if self.settings.gradient == "analytic":
            terms = slope[:, None] * psi.contract(left, right, with_mean=True) / 2
            return penalty - terms[:, -1], terms[:, :-1]

        def traces(there: Psi) -> Array:
            return column_dots(left, there(left if right is None else right)) / 2

        def operator_terms(moved: Array) -> Array:
            there = self.psi(moved)
            return np.append(traces(there), solution.T @ (there.misfit - psi.misfit))

        def objective_terms(moved: Array) -> Array:
            there = self.psi(moved)
            return np.append(traces(there), self.fit(moved, there, fit.whitener, solution).value)

        if self.settings.gradient == "fd-operator":
            terms = self.differences(point, operator_terms, np.append(traces(psi), 0))
            return penalty - terms[:, -2] + terms[:, -1], terms[:, :-2]
        terms = self.differences(point, objective_terms, np.append(traces(psi), fit.value))
        return terms[:, -1], terms[:, :-2]
