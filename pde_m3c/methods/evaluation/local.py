"""Preconditioners for data that each see a small part of the field: sparse inverse factors."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array, Indices, column_dots
from pde_m3c.linalg.local.latent import Latent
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
# As a share of the least variance that the data could leave an unknown.
_UNSEEN = 0.01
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

    def _factor(self, psi: Psi, *, keep: bool = True) -> Triangular | Latent:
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
        """By differences. The trace is the slope of logdet P."""
        assert isinstance(whitener, Triangular | Latent)
        problem, box = psi.problem, self._marginal.box
        forms, traces = np.zeros((problem.size, white.shape[1])), np.zeros(problem.size)
        point, pulled = box.point(psi.theta), whitener.whiten_transpose(white)
        here = whitener.energies(pulled)
        for entry in np.flatnonzero(~problem.entries(Kind.MEAN)).tolist():
            moved, step = box.neighbour(point, entry, _STEP)
            factor = self._factor(self._marginal.psi(moved), keep=False)
            step *= box.slope(point)[entry]
            forms[entry] = (factor.energies(pulled) - here) / step
            traces[entry] = (factor.logdet - whitener.logdet) / step
        return forms, traces


class AtNodes(Neighbours):
    """The unknowns that the data read are regressed on one another, and the data join them exactly.

    So it does not matter how the data crowd or repeat, but it takes a sparse Cholesky factor.
    """

    name, gain = "nodes", 0.0
    _last: Latent | None = None

    @cached_property
    def _parts(self) -> tuple[Readings | None, Any]:
        readings = readings_of(self._marginal.problem)
        return (None, None) if readings is None else readings.at_nodes()

    @cached_property
    def _readings(self) -> Readings | None:
        return self._parts[0]

    def _factor_size(self, size: int) -> tuple[float, float]:
        """Its entries, and the work of making it. A cut through the nodes is several wide."""
        nodes, dimension = (
            self._parts[1].shape[1],
            self._marginal.problem.space.coordinates.shape[1],
        )
        cut = min(nodes, size / dimension**2 * nodes ** (1 - 1 / dimension))
        return 10.0 * size * nodes + 5 * cut**2, 20 * cut**3 + 500 * size**2 * nodes

    def applies(self, psi: Psi) -> bool:
        if not super().applies(psi) or not psi.noise.is_diagonal:
            return False
        return psi.operators.team.agree(
            40 * self._factor_size(self.size)[0] < memory_per_rank() / 2
        )

    def work(self, size: int) -> Work:
        problem, (entries, factoring) = self._marginal.problem, self._factor_size(size)
        rows, nodes = self._parts[1].shape
        once, each, step = super().work(size)
        share = nodes / rows + bool(problem.between_nodes)
        each = share * each + (1 + problem.size) * (factoring + 3000 * self._parts[1].nnz)
        return Work(3 * share * once, each, share * step + 40 * entries + 150 * self._parts[1].nnz)

    @cached_property
    def _in_cells(self) -> InverseFactors:
        """For the noise with what the field adds between its nodes."""
        problem = self._marginal.problem
        sites = problem.forward._sites if problem.between_nodes else None
        return (
            InverseFactors(sites.points, self.size)
            if sites
            else InverseFactors(np.c_[problem.data], 0)
        )

    def _factor(self, psi: Psi, *, keep: bool = True) -> Latent:
        rows, factors = self._parts[1], self._in_cells
        pairs = factors.order[factors.left], factors.order[factors.right]
        entries = self._marginal.resolved_noise(psi).entries(*pairs)
        noise = factors(
            entries + psi.remainder.entries(*pairs) if psi.problem.between_nodes else entries
        )
        # A smooth field's inverse factor is bounded by a variance that the data cannot see.
        unseen = _UNSEEN / np.max((rows**2).T @ noise.inverse_diagonal())
        prior = self._signal(psi, keep=keep) + unseen * (self._factors.left == self._factors.right)
        self._last = Latent(rows, self._factors(prior), noise, self._last)
        return self._last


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
        return means[:, 2:], np.quantile(widths, 0.9, method="lower") / extent if extent else np.inf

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
