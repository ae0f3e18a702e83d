"""Preconditioners for data that each see a small part of the field: sparse inverse factors."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from pde_m3c.linalg.arrays import Array, Indices, column_dots
from pde_m3c.linalg.local.regressions import InverseFactors, pair_dots
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.probes import Stream, gaussian, generators, rademacher
from pde_m3c.linalg.whitening import Triangular, Whitener
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import FEW_DATA, Preconditioner, Work, product_work
from pde_m3c.model.psi import Psi
from pde_m3c.model.readings import PairCovariances, Readings, readings_of
from pde_m3c.model.roles import Kind

_STEP = 1e-5
_DRAWS_PER_NEIGHBOUR = 16
# A typical datum averages over at most this share of the region that the data cover.
_WIDEST = 0.05


class _Local(Preconditioner):
    """Each datum is regressed on `size` neighbours, which are chosen once."""

    follows, remembers, gain = True, True, 0.5

    def __init__(self, marginal: Marginal, size: int, theta: Array) -> None:
        room = marginal.operators.team.agree(memory_per_rank()) / 3 / len(marginal.problem.data)
        self.sizes = [20, *(k for k in (30, 45) if 2 * k**2 + 150 * k < room)]
        super().__init__(marginal, size, theta)

    @cached_property
    def _origin(self) -> Psi:
        return Psi(self._marginal.operators, self._theta)

    @abstractmethod
    def _positions(self) -> Array:
        """Where the data are."""

    @abstractmethod
    def _signal(self, psi: Psi, *, keep: bool) -> Array:
        """A Q Aᵀ for the pairs that the factor needs."""

    @cached_property
    def _factors(self) -> InverseFactors:
        return InverseFactors(self._positions(), self.size)

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        order = self._factors.order.astype(np.int32)
        return order[self._factors.left], order[self._factors.right]

    def _factor(self, psi: Psi, *, keep: bool = True) -> Triangular:
        noise = self._marginal.resolved_noise(psi).entries(*self._pairs)
        return self._factors(self._signal(psi, keep=keep) + noise)

    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        return self._factor(psi)

    def work(self, size: int) -> Work:
        rows = float(len(self._marginal.problem.data))
        return Work(rows * (2000 * size**2 + 3e5), rows * 200 * size**2, rows * 100 * size)


class Neighbours(_Local):
    """The covariances come from the prior's kernel, without a product."""

    name = "neighbours"

    @cached_property
    def _readings(self) -> Readings | None:
        return readings_of(self._marginal.problem)

    def applies(self, psi: Psi) -> bool:
        return psi.size > FEW_DATA and self._readings is not None

    def _positions(self) -> Array:
        assert self._readings is not None
        return self._readings.positions(self._origin.prior_values)

    @cached_property
    def _covariances(self) -> PairCovariances:
        assert self._readings is not None
        return self._readings.between(self._factors.left, self._factors.right, self._factors.order)

    def _signal(self, psi: Psi, *, keep: bool) -> Array:
        return self._covariances(psi.prior_values, keep=keep)

    def work(self, size: int) -> Work:
        once, each, step = super().work(size)
        return Work(once, (1 + self._marginal.problem.size) * each, step)

    def _slopes(self, psi: Psi, whitener: Whitener, white: Array) -> tuple[Array, Array]:
        """yᵀ ∂P y = −2 wᵀ ∂G G⁻¹ w, and the trace is the slope of logdet P."""
        assert isinstance(whitener, Triangular)
        problem, box = psi.problem, self._marginal.box
        forms, traces = np.zeros((problem.size, white.shape[1])), np.zeros(problem.size)
        point, coloured = box.point(psi.theta), whitener.colour(white)
        here = whitener.whiten(coloured)
        for entry in np.flatnonzero(~problem.entries(Kind.MEAN)).tolist():
            moved, step = box.neighbour(point, entry, _STEP)
            there, step = self._marginal.psi(moved), step * box.slope(point)[entry]
            factor = self._factor(there, keep=False)
            forms[entry] = -2 * column_dots(white, factor.whiten(coloured) - here) / step
            traces[entry] = (factor.logdet - whitener.logdet) / step
        return forms, traces


class Sampled(_Local):
    """The covariances are those of draws of the signal, so it takes any A and any prior.

    The draws are made once. One product at each θ says how much their finest detail has grown.
    """

    name, best_pace = "sampled", 2.5

    @cached_property
    def _moments(self) -> tuple[Array, float]:
        """Each datum's centre, and the typical width of one as a share of their extent."""
        psi, space = self._origin, self._marginal.problem.space
        x = space.coordinates - space.gather(space.coordinates).mean(axis=0)
        powers = np.c_[np.ones(len(x)), np.sum(x**2, axis=1), x]
        sums = psi.columns(lambda part: psi.forward(powers[:, part]), powers.shape[1])
        mass = np.abs(sums[:, 0])
        means = sums / np.where(mass > 1e-9 * mass.max(), sums[:, 0], np.inf)[:, None]
        squares = np.abs(means[:, 1] - np.sum(means[:, 2:] ** 2, axis=1))
        widths = np.where(means[:, 0] > 0, np.sqrt(squares), np.inf)
        extent = np.ptp(means[:, 2:], axis=0).max()
        return means[:, 2:], np.quantile(widths, 0.9, method="lower") / max(extent, 1e-300)

    def applies(self, psi: Psi) -> bool:
        if (readings := readings_of(psi.problem)) is not None and readings.is_exact:
            return False  # `Neighbours` has the same covariances, without the error of the draws.
        return psi.operators.team.agree(bool(self._moments[1] < _WIDEST))

    def _positions(self) -> Array:
        return self._moments[0]

    @cached_property
    def _drawn(self) -> Array:
        psi, factors, count = self._origin, self._factors, _DRAWS_PER_NEIGHBOUR * self.size
        seed, total = self._marginal.settings.seed, np.zeros(len(factors.left))

        def add(part: slice) -> None:
            columns = range(count)[part]
            fields = generators(seed, Stream.SKETCH, columns)
            draws = psi.forward(psi.operators.prior_sample(fields, psi.prior_values))
            if psi.problem.between_nodes:
                draws += psi.remainder.draw(lambda m: gaussian(m, seed, Stream.CHECK, columns))
            total[:] += pair_dots(draws[factors.order], factors.left, factors.right)

        psi.share(add, count)
        return psi.operators.team.joined(total) / count

    @cached_property
    def _detail(self) -> tuple[Array, float]:
        """Weights on the data that only fine detail passes, and the signal that they see."""
        psi = self._origin
        noise = self._marginal.resolved_noise(psi).entries(*self._pairs)
        white = rademacher(psi.size, 0, Stream.SKETCH, range(1))
        weights = self._factors(self._drawn + noise).whiten_transpose(white)
        return weights, column_dots(weights, psi.signal(weights))[0]

    def _signal(self, psi: Psi, *, keep: bool) -> Array:
        weights, before = self._detail
        now = column_dots(weights, psi.signal(weights))[0]
        return self._drawn * (max(now, 0) / before if before > 0 else 1)

    def work(self, size: int) -> Work:
        once, each, step = super().work(size)
        draws = _DRAWS_PER_NEIGHBOUR * size * product_work(self._marginal)[1]
        return Work(once + draws, each, step)
