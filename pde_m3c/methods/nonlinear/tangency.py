"""Where a nonlinear model is linearized."""

from dataclasses import dataclass, replace

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.nonlinear.linearized import Linearized
from pde_m3c.model.following import Following, coordinates
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import neighbours
from pde_m3c.model.problem import Problem
from pde_m3c.model.roles import Kind

# As a share of its knee, a noise variance that x cannot tell from a smaller one.
_LEAST_NOISE = 0.01
_STEP = 1e-4


def resolvable(marginal: Marginal, point: Array) -> Array:
    """θ, with enough noise that a misfit can be measured in it."""
    floors = np.where(
        marginal.problem.entries(Kind.VARIANCE), _LEAST_NOISE * marginal.box.knee, -np.inf
    )
    return np.maximum(marginal.box.theta(point), floors)


@dataclass(frozen=True)
class Tangency:
    """The whole `x` at `theta`, and its `slopes` as `Following` takes them."""

    x: Array
    theta: Array
    slopes: Array

    @classmethod
    def fixed(cls, problem: Problem, x: Array, theta: Array) -> "Tangency":
        """At this rank's rows `x`, whatever the model's parameters are. Collective."""
        whole = problem.space.gather(x)
        return cls(whole, theta, np.zeros((len(whole), problem.of_part("forward").sum())))

    def _place(self, problem: Problem, theta: Array) -> Array:
        rows, model = problem.space.numbers, problem.forward
        if not model.parameters:
            return self.x[rows]
        then, now = (coordinates(model, problem.values("forward", x)) for x in (self.theta, theta))
        return self.x[rows] + self.slopes[rows] @ (now - then)

    def install(self, operators: Operators) -> None:
        """Make it the run's forward model."""
        problem, rows = operators.problem, operators.problem.space.numbers
        values = problem.values("forward", self.theta)
        operators.move(self.x[rows], values)
        if values:
            problem.forward = Following(
                problem.forward, self.x[rows], values, self.slopes[rows], operators.tally
            )

    def moved(self, operators: Operators, theta: Array) -> Array:
        """Linearize at the x expected for another `theta`, or else at its own; and give it."""
        problem = operators.problem
        values = problem.values("forward", theta)
        try:
            operators.move(x := self._place(problem, theta), values)
        except SolveError:
            operators.move(x := self._place(problem, self.theta), values)
        return x

    def following(self, linear: Linearized) -> "Tangency":
        """The same with its slopes, from the `linear` problem there; and installed."""
        operators, problem, values = (
            linear.psi.operators,
            linear.psi.problem,
            linear.psi.forward_values,
        )
        x, changes = self.x[problem.space.numbers], []
        for name, parameter in problem.forward.parameters.items():
            for entry in range(parameter.size):
                ends = [
                    {**values, name: end}
                    for end in neighbours(parameter, values[name], entry, _STEP)
                ]
                below, above = (operators.simulate(x, end)[1] for end in ends)
                span = np.sum(
                    coordinates(problem.forward, ends[1]) - coordinates(problem.forward, ends[0])
                )
                changes.append(problem.space.gather(linear.fit((below - above) / span)[:, 0]))
        found = replace(self, slopes=np.reshape(changes, (-1, len(self.x))).T)
        found.install(operators)
        return found
