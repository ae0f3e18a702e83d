"""The operators that a run begins with: a nonlinear model's are those at the prior's mean."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.model import tangents
from pde_m3c.model.operator_tests import data_weights
from pde_m3c.model.operators import Operators
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import Psi
from pde_m3c.model.roles import Kind
from pde_m3c.model.starts import forward_starts
from pde_m3c.model.trend import detrended

_MOST_TANGENTS, _MOST_TRIES = 12, 60
# The level is only a start. It will do once a step keeps this share of what the tangent promises.
_KEPT, _NEGLIGIBLE = 0.7, 1e-5
# A constant that changes the data by this share of what white noise does is lost in rounding.
_UNSEEN = 1e-7


def first_operators(problem: Problem) -> Operators:
    """Ready for products at the start. Collective."""
    operators = Operators(problem)
    if problem.forward._is_linear:
        return operators
    forward_starts(problem)
    starts = [
        np.clip(1.0 * (problem.roles[name].kind != Kind.MEAN), *item.limits())
        if item.start is None
        else item.start
        for name, item in problem.parameters.items()
    ]
    theta = np.hstack([np.empty(0), *starts])
    try:
        _move(operators, theta)
    except SolveError as error:
        raise SolveError(f"at the prior's mean, where x starts: {error}") from error
    for name in problem.names(Kind.MEAN):
        _find_level(operators, theta, name)
    return operators


def _move(operators: Operators, theta: Array) -> None:
    psi = Psi(operators, theta)
    tangents.move(operators, psi.mean[:, 0], psi.forward_values)


def _find_level(operators: Operators, theta: Array, name: str) -> None:
    """Move to the constant mean that fits the data best, unless the user has given its start."""
    problem, rows = operators.problem, operators.problem.slices[name]
    weights, limits = data_weights(problem.noise, problem.data[:, None]), problem.parameters[name]
    psi, white = (
        Psi(operators, theta),
        problem.space.white_noise(generators(0, Stream.CHECK, range(1))),
    )
    seen = psi.columns(lambda _: psi.forward(white), 1)
    if np.linalg.norm(psi.constant_response) < _UNSEEN * np.linalg.norm(seen):
        raise InputError(f"{name} cannot be estimated: a constant leaves the data unchanged")

    def left(columns: Array) -> Array:
        return weights * detrended(columns, problem.trend, weights[:, 0] ** 2)

    def misfit(level: float) -> float:
        moved = theta.copy()
        moved[rows] = np.clip(level, *limits.limits())
        there = Psi(operators, moved)
        with suppress(SolveError), np.errstate(over="ignore"):
            data = tangents.simulate(operators, there.mean[:, 0], there.forward_values)[1]
            return float(np.sum(left(problem.data[:, None] - data) ** 2))
        return np.inf

    for _ in range(_MOST_TANGENTS if limits.start is None else 0):
        level, psi = float(theta[rows][0]), Psi(operators, theta)
        response, residual = left(psi.constant_response), left(psi.misfit)
        step, before = np.linalg.lstsq(response, residual)[0].item(), float(np.sum(residual**2))
        if not (promised := step**2 * np.sum(response**2)) > _NEGLIGIBLE * before:
            break
        found, after = _downhill(misfit, level, step, before)
        theta[rows] = np.clip(found, *limits.limits())
        _move(operators, theta)
        if found == level or (found == level + step and before - after > _KEPT * promised):
            break


def _downhill(
    function: Callable[[float], float], start: float, step: float, value: float
) -> tuple[float, float]:
    """A lower point and its value. The linear model's `step` may be wrong by many decades."""
    best = start, value
    for _ in range(_MOST_TRIES):
        if (found := function(start + step)) < best[1] - _NEGLIGIBLE * value:
            best, step = (start + step, found), 2 * step
        elif best[0] != start or abs(found - value) < _NEGLIGIBLE * value:
            break
        else:
            step /= 4
    return best
