"""A problem at a given θ: F, Ψ, the reconstruction and the exact majorant.

A nonlinear model is linearized at the MAP point of x for that θ.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.faults import together
from pde_m3c.linalg.petsc_shell import shell_matrix
from pde_m3c.linalg.projection import projected
from pde_m3c.linalg.whitening import DenseFactor
from pde_m3c.methods.evaluation.choice import Choice
from pde_m3c.methods.evaluation.exact import exact_fit, factor_psi
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import Recipe
from pde_m3c.methods.nonlinear.gauss_newton import GaussNewton
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.methods.settings import Settings
from pde_m3c.model import tangents
from pde_m3c.model.box import make_box
from pde_m3c.model.first_tangent import first_operators
from pde_m3c.model.keeping import MEAN_PRODUCTS, Keeper
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import Psi

type Theta = Mapping[str, ArrayLike]

# The log-determinant is of first order in the error of x, so this is the square of F's own.
_TOLERANCE = 1e-8


def _psi(problem: Problem, theta: Theta) -> Psi:
    psi = Psi(operators := first_operators(problem), problem.vector(theta))
    if not problem.forward._is_linear:
        marginal = Marginal(operators, make_box(operators), Settings("exact"))
        tangents.move(operators, x := psi.mean[:, 0], psi.forward_values)
        newton = GaussNewton(marginal, psi.theta, Recipe(), x)
        trouble = newton.settle(_TOLERANCE, lambda: None, from_afar=True)
        if trouble and newton.fall > Settings.tolerance:
            raise SolveError(trouble)
    return psi


def objective(problem: Problem, theta: Mapping[str, ArrayLike]) -> float:
    """The exact F(θ) = −log π + ½ logdet Ψ + ½ ‖Aμ − b‖²_{Ψ⁻¹}, constants dropped.

    It takes m products with Ψ and m² numbers of memory, unless Ψ is sparse. With covariates H it
    has ½ logdet HᵀΨ⁻¹H too, and the misfit is that at their best coefficients.
    """
    with together():
        whitener = factor_psi(psi := _psi(problem, theta))
        return exact_fit(psi.theta, psi, whitener).value + whitener.logdet / 2


def psi_matrix(problem: Problem, theta: Theta) -> Any:
    """Ψ(θ) as a PETSc shell matrix on COMM_SELF. Under MPI, all ranks multiply together."""
    psi = _psi(problem, theta)
    return shell_matrix(psi, psi.size)


def reconstruct(problem: Problem, theta: Theta) -> Array:
    """The posterior mean of x at a θ of the caller's choice."""
    operators = (psi := _psi(problem, theta)).operators
    marginal = Marginal(operators, make_box(operators), Settings())
    Keeper(operators).keep(psi.forward_values, MEAN_PRODUCTS)
    return Conditional(marginal, psi, 1, partial(Choice(marginal).suited, Recipe())).mean()[0]


def majorant(problem: Problem, anchor: Theta) -> Callable[[Theta], float]:
    """θ ↦ G(θ | anchor) with exact traces. It lies above `objective` and touches it at `anchor`."""
    operators = (first := _psi(problem, anchor)).operators
    factor = projected(DenseFactor(first.dense_matrix()), problem.trend)
    inverse = factor.solve(np.eye(first.size))

    def value(theta: Theta) -> float:
        psi = Psi(operators, problem.vector(theta))
        matrix = psi.dense_matrix()
        tangent = (
            factor.logdet + float(np.sum(inverse * matrix)) - psi.size + len(problem.covariates)
        )
        return (
            tangent / 2
            + exact_fit(psi.theta, psi, projected(DenseFactor(matrix), problem.trend)).value
        )

    return value
