"""Starts and bounds from the scale of the data and the domain, so that units do not matter."""

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Parameter
from pde_m3c.model.psi import Psi

# The share of the data's spread that is first put down to noise.
_NOISE_SHARE = 0.05
# As a share of the spacing. Below it the prior is white, and F too flat to show the way back.
SHORTEST_LENGTH = 0.1


def with_starts(operators: Operators) -> dict[str, Parameter]:
    """The problem's parameters, each with a start."""
    problem = operators.problem
    parameters = dict(problem.parameters)
    missing = {name for name, parameter in parameters.items() if parameter.start is None}
    for name in sorted(missing):
        if name.startswith("forward."):
            raise InputError(f"{name} needs a start: the data's scale says nothing about it")

    def settle(name: str, start: Array | float, lower: Array | float, upper: Array | float) -> None:
        if name in missing:
            given = problem.parameters[name]
            bounds = given.bounds or (lower, upper)
            start = np.broadcast_to(np.clip(start, *bounds), given.shape)
            parameters[name] = Parameter(start, bounds, given.prior)

    def psi(**changes: float) -> Psi:
        starts = {name: item.start for name, item in parameters.items() if item.start is not None}
        fill = {name: np.ones(item.size) for name, item in parameters.items()}
        theta = problem.vector(fill | starts)
        for name, value in changes.items():
            theta[problem.slices[f"prior.{name}"]] = value
        return Psi(operators, theta)

    if "prior.length" in missing:
        spacing, extent = problem.prior.length_scales()
        if not parameters["prior.length"].shape:
            spacing, extent = np.array(spacing.min()), np.array(extent.max())
        extent = np.maximum(extent, spacing)
        settle("prior.length", extent / 4, SHORTEST_LENGTH * spacing, 100 * extent)
    if missing <= {"prior.length"}:
        return parameters

    weights = 1 / problem.noise.diagonal(1.0, len(problem.data))
    if "prior.mean" in missing:
        bare = psi(mean=0.0)
        misfit, response = bare.misfit[:, 0], bare.constant_response[:, 0]
        if not response.any():
            raise InputError("prior.mean cannot be estimated: a constant leaves the data unchanged")
        energy = weights @ response**2
        best = weights @ (response * misfit) / energy
        reach = 100 * np.sqrt(weights @ misfit**2 / energy) or 1.0
        settle("prior.mean", best, best - reach, best + reach)
    if missing <= {"prior.length", "prior.mean"}:
        return parameters

    current = psi()
    squares = current.misfit[:, 0] ** 2
    if squares.max() <= 1e-26 * np.max(problem.data**2):
        raise InputError("the prior mean alone fits the data exactly, so they have no scale")
    # The median, since stated noise levels may span many decades.
    level = np.median((weights * squares)[squares > 0])
    settle("noise.variance", _NOISE_SHARE * level, 1e-12 * level, 100 * np.mean(weights * squares))
    if "prior.std" in missing:
        probes = rademacher(current.size, 0, Stream.CHECK, range(4))
        gain = column_dots(probes, current.signal(probes)).mean() / current.size
        if not gain > 0:
            raise InputError("the forward model gives no signal, or its adjoint is wrong")
        std = np.sqrt(squares.mean() / gain)
        settle("prior.std", std, 1e-6 * std, 1e6 * std)
    return parameters
