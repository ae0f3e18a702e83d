"""A problem at a given θ: Ψ, the reconstruction and the exact majorant."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.petsc_shell import shell_matrix
from pde_m3c.linalg.projection import projected
from pde_m3c.linalg.whitening import DenseFactor
from pde_m3c.methods.evaluation.choice import Choice
from pde_m3c.methods.evaluation.exact import exact_fit
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import Recipe
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.methods.settings import Settings
from pde_m3c.model.box import make_box
from pde_m3c.model.keeping import MEAN_PRODUCTS, Keeper
from pde_m3c.model.operators import Operators
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import Psi

type Theta = Mapping[str, ArrayLike]


def psi_matrix(problem: Problem, theta: Theta) -> Any:
    """Ψ(θ) as a PETSc shell matrix on COMM_SELF. Under MPI, all ranks multiply together."""
    psi = Psi(Operators(problem), problem.vector(theta))
    return shell_matrix(psi, psi.size)


def reconstruct(problem: Problem, theta: Theta) -> Array:
    """The posterior mean of x at a θ of the caller's choice."""
    operators = Operators(problem)
    marginal = Marginal(operators, make_box(operators), Settings())
    psi = Psi(operators, problem.vector(theta))
    Keeper(operators).keep(psi.forward_values, MEAN_PRODUCTS)
    return Conditional(marginal, psi, 1, partial(Choice(marginal).suited, Recipe())).mean()[0]


def majorant(problem: Problem, anchor: Theta) -> Callable[[Theta], float]:
    """θ ↦ G(θ | anchor) with exact traces. It lies above `objective` and touches it at `anchor`."""
    operators = Operators(problem)
    first = Psi(operators, problem.vector(anchor))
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
