"""The state u with residual(u, x; v) = load(v), for each of several loads."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import ufl

from pde_m3c.errors import SolveError
from pde_m3c.fem.assembly.forms import ParametricForm
from pde_m3c.fem.assembly.matrices import assemble_vector
from pde_m3c.fem.models.steps import LinearStep
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.parameter import Values

# Corrections as shares of the state: one that ends the iteration, and one that may be rounding.
_TOLERANCE, _ROUNDING = 1e-12, 1e-7
_MOST_STEPS, _LEAST_DAMPING = 60, 1e-4
# A factorization serves for as long as each correction is this share of the last.
_CONTRACTION = 0.15


def slope(form: Any, function: Any) -> Any:
    """The derivative of a form, without the coefficients that drop out of it."""
    return ufl.algorithms.expand_derivatives(ufl.derivative(form, function))


@contextmanager
def holding(function: Any, rows: Array) -> Iterator[None]:
    """The user's `function` has this rank's `rows` for a while, and then its own values again."""
    before = function.x.array.copy()
    function.x.array[: len(rows)] = np.ravel(rows)
    function.x.scatter_forward()
    try:
        yield
    finally:
        function.x.array[:] = before


class Equilibrium:
    """Solves a settled `residual` for its `state`, with the other coefficients as they are.

    Attributes:
        is_linear: Whether the residual is, in the state. One factor then serves all loads.
        step: The last linearization.
    """

    def __init__(
        self,
        residual: Any,
        state: Any,
        constraints: tuple[Sequence[Any], Sequence[Any]],
        solver: str,
    ) -> None:
        self._state, self.residual, left = state, ParametricForm(residual), slope(residual, state)
        self.is_linear = state not in left.coefficients()
        self.step = LinearStep(left, [], None, constraints, solver, "m3c_residual_")
        self._guess = state.x.array[: self.step.state.rows, None].copy()
        self._guess[self.step.constraints.fixed] = self.step.boundary[self.step.constraints.fixed]
        self._solved: Array | None = None

    def linearized(self, u: Array, values: Values) -> LinearStep:
        """With the derivative of the residual at `u` as its matrix, factored."""
        with holding(self._state, u):
            self.step = self.step.moved(values)
        return self.step

    def _left(self, u: Array, loads: Array, values: Values) -> Array:
        with holding(self._state, u):
            self.residual.set(values)
            return loads - assemble_vector(self.residual.compiled)[:, None]

    def solve(self, loads: Array, values: Values) -> Array:
        """A column for each of the `loads`."""
        if self.is_linear:
            base = self.step.boundary
            return self.linearized(base, values).invert(self._left(base, loads, values), base)
        columns = []
        for k in range(loads.shape[1]):
            load, found = loads[:, k : k + 1], None
            if self._solved is not None:
                with suppress(SolveError):
                    found = self._newton(self._solved[:, k : k + 1], load, values)
            columns.append(self._newton(self._guess, load, values) if found is None else found)
        self._solved = np.hstack(columns)
        return self._solved

    def _norm(self, column: Array) -> float:
        size = np.sqrt(sum_over(self.step.state.comm, np.sum(column**2, axis=0))[0])
        return float(size) if np.isfinite(size) else np.inf

    def _newton(self, u: Array, load: Array, values: Values) -> Array:
        """Damped until the next correction is the smaller: a test that is free of units."""

        def correction(at: Array) -> tuple[Array, float]:
            left = self._left(at, load, values)
            if self._norm(left) == np.inf:
                return left, np.inf
            return (found := self.step.invert(left)), self._norm(found)

        u, fresh = self.step.constraints.centred(u), True
        try:
            self.linearized(u, values)
        except SolveError as error:
            raise SolveError(f"{error}, or `state` may need a first guess") from error
        change, size = correction(u)
        for _ in range(_MOST_STEPS):
            if size <= _TOLERANCE * self._norm(u):
                return u + change
            damping = 1.0
            while (after := correction(u + damping * change))[1] > (1 - damping / 4) * size:
                if fresh and size <= _ROUNDING * self._norm(u):
                    return u
                if not fresh or (damping := damping / 3) < _LEAST_DAMPING:
                    damping = 0
                    break
            if fresh and not damping:
                break
            u = u + damping * change
            if fresh := not (damping == 1 and after[1] <= _CONTRACTION * size):
                self.linearized(u, values)
                after = correction(u)
            change, size = after
        raise SolveError(
            "Newton's method for the state has not converged; `state` may need a better first guess"
        )
