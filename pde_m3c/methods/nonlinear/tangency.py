"""Where a nonlinear model is linearized, and how that point moves with the model's parameters.

The log-determinant is so sensitive to x that the path has to be right to second order, or the
curvature of F is wrong. Along each entry it is a logarithm or a power, which is exact for a factor
that x can make up for, and what that leaves is quadratic.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
from scipy.special import exprel

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.nonlinear.linearized import Linearized
from pde_m3c.model import tangents
from pde_m3c.model.following import Following
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Values
from pde_m3c.model.problem import Problem
from pde_m3c.model.roles import Kind

# As a share of its knee, a noise variance that x cannot tell from a smaller one.
_LEAST_NOISE = 0.01
# In typical changes of an entry: the steps for first and second differences, and the most bend.
_STEPS, _MOST_RATE = (1e-4, 1e-2), 30.0
# With more entries than this, the path has no terms in two of them.
_MOST_CROSSED = 4


def resolvable(marginal: Marginal, point: Array) -> Array:
    """θ, with enough noise that a misfit can be measured in it."""
    noise = marginal.problem.entries(Kind.VARIANCE)
    return np.maximum(
        marginal.box.theta(point), np.where(noise, _LEAST_NOISE * marginal.box.knee, -np.inf)
    )


class _Entries:
    """Those of the model's parameters, as changes from `theta`; if positive, in log scale."""

    def __init__(self, problem: Problem, theta: Array) -> None:
        self._problem, self._theta, self._rows = problem, theta, problem.of_part("forward")
        items = problem.forward.parameters.values()
        self.positive = np.hstack([np.full(x.size, x.positive) for x in items])
        self.units = np.where(self.positive, 1, np.hstack([x.scale() for x in items]))
        self.limits = np.hstack([x.limits() for x in items])
        every = range(len(self.units))
        crossed = combinations(every, 2) if len(every) <= _MOST_CROSSED else ()
        self.pairs = [*zip(every, every, strict=True), *crossed]

    def change(self, values: Values) -> Array:
        now, then = (
            np.hstack([values[k] for k in self._problem.forward.parameters]),
            self._theta[self._rows],
        )
        change = now - then
        change[self.positive] = np.log(now[self.positive] / then[self.positive])
        return change

    def values(self, change: Array) -> Values:
        """As near as the bounds allow."""
        theta, then = self._theta.copy(), self._theta[self._rows]
        moved = np.where(self.positive, then * np.exp(change * self.positive), then + change)
        theta[self._rows] = np.clip(moved, *self.limits)
        return self._problem.values("forward", theta)

    def place(self, x: Array, terms: Array, rates: Array, values: Values) -> Array:
        bent = rates * (change := self.change(values))
        if np.any((bent >= 1) & ~self.positive):
            raise SolveError("no x makes up for such a change of the model's parameters")
        safe = np.where(self.positive | (bent == 0), -1, bent)
        logarithm = np.where(bent == 0, 1, -np.log1p(-safe) / safe)
        along = change * np.where(self.positive, exprel(bent), logarithm)
        return (
            x + terms @ np.r_[along, [along[i] * along[j] for i, j in self.pairs]][: terms.shape[1]]
        )


@dataclass(frozen=True)
class Tangency:
    """The whole `x` at `theta`.

    Attributes:
        terms: The columns of its path: one for each entry, and then one for each pair.
        rates: For each entry, the path's second derivative along its first, over that.
    """

    x: Array
    theta: Array
    terms: Array
    rates: Array

    @classmethod
    def fixed(cls, problem: Problem, x: Array, theta: Array) -> "Tangency":
        """At this rank's rows `x`, whatever the model's parameters are. Collective."""
        whole = problem.space.gather(x)
        return cls(
            whole, theta, np.zeros((len(whole), 0)), np.zeros(problem.of_part("forward").sum())
        )

    def _path(self, problem: Problem) -> partial[Array]:
        rows = problem.space.numbers
        return partial(
            _Entries(problem, self.theta).place, self.x[rows], self.terms[rows], self.rates
        )

    def install(self, operators: Operators) -> None:
        """Make it the run's forward model."""
        problem = operators.problem
        tangents.move(
            operators,
            self.x[problem.space.numbers],
            values := problem.values("forward", self.theta),
        )
        if values:
            problem.forward = Following(
                problem.forward, values, self._path(problem), operators.tally
            )

    def moved(self, operators: Operators, theta: Array) -> Array:
        """Linearize at the x expected for another `theta`, or else at its own; and give it."""
        problem, own = operators.problem, self.x[operators.problem.space.numbers]
        values = problem.values("forward", theta)
        try:
            tangents.move(operators, x := self._path(problem)(values) if values else own, values)
        except SolveError:
            tangents.move(operators, x := own, values)
        return x

    def following(self, linear: Linearized) -> "Tangency":
        """The same with its path, from the `linear` problem there."""
        problem, operators = linear.psi.problem, linear.psi.operators
        if not problem.forward.parameters:
            return self
        entries, x = _Entries(problem, self.theta), self.x[problem.space.numbers]
        axes, here = np.diag(entries.units), linear.data(x)

        def slope(entry: int) -> Array:
            ends = [entries.values(sign * _STEPS[0] * axes[entry]) for sign in (-1, 1)]
            below, above = (tangents.simulate(operators, x, end)[1] for end in ends)
            return linear.fit((below - above) / np.ptp([*map(entries.change, ends)], axis=0)[entry])

        slopes = np.stack([*map(slope, range(len(axes)))], axis=2)

        def bend(pair: tuple[int, int]) -> Array:
            step = _STEPS[1] * axes[list(set(pair))].sum(axis=0)
            ends = [entries.values(sign * step) for sign in (-1, 1)]
            if not np.allclose(np.abs([*map(entries.change, ends)]), step, atol=0):
                return 0 * slopes[..., 0]  # On a bound, it does not matter.
            sides = (
                tangents.simulate(operators, x + slopes[:, 0] @ entries.change(end), end)[1]
                for end in ends
            )
            return linear.fit(2 * here - sum(sides)) / _STEPS[1] ** 2

        bends, rates, terms = [*map(bend, entries.pairs)], 0 * entries.units, []
        for (i, j), both in zip(entries.pairs, bends, strict=True):
            second = (both if i == j else both - bends[i] - bends[j]) / (
                entries.units[i] * entries.units[j]
            )
            if i == j:
                most = _MOST_RATE / entries.units[i]
                along = linear.posterior_inner(second, slopes[..., i])
                rates[i] = np.clip(along / max(linear.square(slopes[..., i]), 1e-300), -most, most)
                second = second - rates[i] * slopes[..., i]
            terms.append(second[:, :1] / 2)
        return replace(
            self, terms=problem.space.gather(np.hstack([slopes[:, 0], *terms])), rates=rates
        )
