"""Starts and bounds from the scale of the data and the domain, so that units do not matter."""

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.model import tangents
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Parameter, Value, Values
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import Psi
from pde_m3c.model.roles import Kind
from pde_m3c.model.trend import COLLINEAR, detrended

# The share of the data's spread that is first put down to noise.
_NOISE_SHARE = 0.05
# A logarithm has a scale of its own, beyond which a tangent says nothing.
_LOGARITHMIC_STD = 1.5


def forward_starts(problem: Problem) -> Values:
    """The starts of the forward model's parameters, which the user has to give."""
    starts: dict[str, Value] = {}
    for name, parameter in problem.forward.parameters.items():
        if parameter.start is None:
            raise InputError(
                f"forward.{name} needs a start: the data's scale says nothing about it"
            )
        starts[name] = parameter.start.copy() if parameter.shape else float(parameter.start)
    return starts


class Starts:
    """The problem's `parameters`, each with a start, and the `scales` of linear steps in them."""

    def __init__(self, operators: Operators) -> None:
        self._operators, problem = operators, operators.problem
        self.parameters = dict(problem.parameters)
        self._missing = {name for name, item in self.parameters.items() if item.start is None}
        forward_starts(problem)
        self.scales = {name: item.scale() for name, item in self.parameters.items()}
        self._noise = problem.noise
        self._widest = _LOGARITHMIC_STD if problem.forward._is_logarithmic else np.inf
        self._stated = problem.noise.stated
        for name, role in problem.roles.items():
            if role.automatic is not None:
                self._settle(name, *role.automatic)
                if role.unit:
                    self.scales[name] = np.array([role.unit])
            elif name in self._missing and role.kind == Kind.SHAPE:
                raise InputError(f"{name} needs a start: the data's scale says nothing about it")
        for name in problem.names(Kind.MEAN):
            self._mean(name)
        if self._missing.intersection(problem.names(Kind.VARIANCE, Kind.STD)):
            self._variances()

    def _settle(self, name: str, start: Value, lower: Value, upper: Value) -> None:
        if name in self._missing:
            given = self.parameters[name]
            bounds = given.bounds or (lower, upper)
            start = np.broadcast_to(np.clip(start, *bounds), given.shape)
            self.parameters[name] = Parameter(start, bounds, given.prior)

    def _theta(self) -> Array:
        """The starts so far, and 1 for the rest."""
        items = self.parameters.values()
        return np.hstack([np.ones(p.size) if p.start is None else p.start for p in items])

    def _weights(self, misfit: Array) -> Array:
        """Weights on the data that give each group an equal say, whatever its units.

        No datum counts more than the typical one of its group, however small its stated noise.
        """
        noise = self._noise
        stated = np.maximum(self._stated, noise.for_rows(noise.by_group(np.median, self._stated)))
        levels = noise.by_group(np.mean, misfit**2 / stated)
        if not levels.any():
            levels += 1
        return ~noise.switched_off / stated / noise.for_rows(np.where(levels > 0, levels, np.inf))

    def _mean(self, name: str) -> None:
        theta = self._theta()
        theta[self._operators.problem.slices[name]] = 0
        psi = Psi(self._operators, theta)
        misfit, response = psi.misfit[:, 0], psi.constant_response[:, 0]
        weights = self._weights(misfit)
        whole = weights @ response**2
        misfit, response = detrended(np.c_[misfit, response], psi.problem.trend, weights).T
        if (energy := weights @ response**2) < COLLINEAR**2 * whole:
            raise InputError(
                f"{name} is collinear with the covariates, which hold a constant already; fix it"
            )
        if not energy:
            raise InputError(f"{name} cannot be estimated: a constant leaves the data unchanged")
        best = weights @ (response * misfit) / energy
        scale = np.sqrt(weights @ misfit**2 / energy) or 1.0
        if not psi.problem.forward._is_linear:  # Its tangent is at the best constant already.
            moved = tangents.place(self._operators, psi.forward_values)[:, None] - psi.mean
            best = self._operators.dots(moved, np.ones_like(moved))[0] / psi.problem.space.size
            scale = min(scale, self._widest)
        self.scales[name] = np.array([scale])
        self._settle(name, best, best - 100 * scale, best + 100 * scale)

    def _variances(self) -> None:
        psi = Psi(self._operators, self._theta())
        noise, trend = self._noise, psi.problem.trend
        misfit = detrended(psi.misfit, trend, self._weights(psi.misfit[:, 0]))[:, 0]
        fitted = np.abs(misfit) <= (1e-11 if trend.size else 1e-13) * np.abs(psi.problem.data)
        if np.all(fitted | noise.switched_off):
            cause = "with the covariates" if trend.size else "alone"
            raise InputError(f"the prior mean {cause} fits the data exactly, so they have no scale")
        squares = np.where(fitted, 0, misfit**2) / self._stated
        # The median, since stated noise levels may span many decades.
        level = noise.by_group(lambda x: np.median(x[x > 0]) if x.any() else 0, squares)
        most = noise.by_group(np.mean, squares)
        level, most = (np.where(x > 0, x, x.max()) for x in (level, most))
        if not noise.labels:
            level, most = level[0], most[0]
        for name in psi.problem.names(Kind.VARIANCE):
            self._settle(name, _NOISE_SHARE * level, 1e-15 * level, 100 * most)
        stds, weights = psi.problem.names(Kind.STD), self._weights(misfit)
        probes = np.sqrt(weights)[:, None] * rademacher(psi.size, 0, Stream.CHECK, range(4))
        for name in [name for name in stds if name in self._missing]:
            # Each term of the prior starts with an equal share of the data.
            theta = np.where(psi.problem.mask(stds), 0, psi.theta)
            theta[psi.problem.slices[name]] = 1
            gain = column_dots(probes, Psi(self._operators, theta).signal(probes)).mean()
            if not gain > 0:
                raise InputError("the forward model gives no signal, or its adjoint is wrong")
            std = min(float(np.sqrt(weights @ misfit**2 / gain / len(stds))), self._widest)
            self._settle(name, std, 1e-6 * std, 1e6 * std)
