"""The linear problem at one tangent and one θ, as Gauss–Newton needs it.

A point is a pair of columns, x − μ and a with x − μ = Q a. Sums of such pairs are pairs again, and
the prior's term is aᵀ(x − μ) / 2, so Q is never inverted.
"""

from typing import NamedTuple

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.projection import projected
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.choice import Choice
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import FEW_DATA, Recipe
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.model.forward import ForwardModel
from pde_m3c.model.keeping import MEAN_PRODUCTS, Keeper
from pde_m3c.model.psi import Psi

# A step and its corrections.
_SOLVES = 3


class Iterate(NamedTuple):
    """A `pair`, with the model's `data` there and its `tangent`, which is not yet computed."""

    pair: Array
    data: Array
    tangent: ForwardModel


class Linearized:
    """For the tangent that is in use. All methods are collective.

    Attributes:
        recipe: The preconditioner that has proved best, where Ψ is not factored.
    """

    def __init__(
        self, marginal: Marginal, theta: Array, recipe: Recipe, louder: float = 1.0
    ) -> None:
        self._marginal, self._operators, self.recipe = marginal, marginal.operators, recipe
        self.psi = psi = Psi(marginal.operators, theta, louder)
        self._whitener = projected(psi.noise.whitener, psi.problem.trend)
        # It factors Ψ if that pays over so many draws: for few data, or where the search does.
        draws = psi.size if marginal.settings.method == "exact" else FEW_DATA // 4
        self._conditional = Conditional(marginal, psi, draws, self._precondition)

    def _precondition(self, psi: Psi, _: int) -> Whitener:
        Keeper(self._operators).keep(psi.forward_values, MEAN_PRODUCTS // 2)
        choice = Choice(self._marginal)
        whitener = choice.suited(self.recipe, psi, _SOLVES)
        self.recipe = choice.winner or self.recipe
        return whitener

    def fit(self, data: Array) -> Array:
        """The pair that is the posterior mean, for a column of `data` that x − μ has to explain."""
        psi, operators = self.psi, self._operators
        solution = self._conditional.solve_for_variance(data)

        def pair(_: slice) -> Array:
            pulled = operators.adjoint(solution, psi.forward_values)
            return np.hstack([operators.covariance(pulled, psi.prior_values), pulled])

        return operators.fields(pair, 1, psi.prepare, each=2)

    def image(self, pair: Array) -> Array:
        """J times its first column."""
        return self.psi.columns(lambda _: self.psi.forward(pair[:, :1]), 1)

    def inner(self, left: Array, right: Array) -> float:
        """That of two pairs, in Q⁻¹."""
        both = self._operators.dots(left, right[:, ::-1])
        return self._operators.team.agree(float(both.mean()))

    def data_inner(self, left: Array, right: Array) -> float:
        """That of two columns of data, in R⁻¹."""
        with np.errstate(over="ignore", invalid="ignore"):
            found = np.sum(self._whitener.whiten(left) * self._whitener.whiten(right))
        return self._operators.team.agree(float(np.nan_to_num(found, nan=np.inf)))

    def posterior_inner(self, left: Array, right: Array) -> float:
        """That of two pairs, in Gauss and Newton's Hessian."""
        return self.inner(left, right) + self.data_inner(self.image(left), self.image(right))

    def data(self, x: Array) -> Array:
        """What the tangent predicts for this rank's rows `x`."""
        psi = self.psi
        return psi.problem.data[:, None] - psi.misfit + self.image(x[:, None] - psi.mean)

    def square(self, pair: Array) -> float:
        """Its squared length in posterior stds."""
        image = self.image(pair)
        return self.inner(pair, pair) + self.data_inner(image, image)

    def misfit(self, data: Array) -> float:
        """Φ's first term, for these predicted `data`."""
        residual = self.psi.problem.data[:, None] - data
        return self.data_inner(residual, residual) / 2

    def value(self, point: Iterate | None) -> float:
        """Φ, which is infinite where the model has failed."""
        return (
            np.inf
            if point is None
            else self.misfit(point.data) + self.inner(point.pair, point.pair) / 2
        )
