"""The Gaussian posterior of x at one θ: its mean, its variance and draws from it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.probes import Stream, gaussian, generators, rademacher
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.exact import factor_psi
from pde_m3c.methods.marginal import Marginal
from pde_m3c.methods.preconditioning import Preconditioners
from pde_m3c.model.psi import Psi, dense_bytes

# About what one draw costs in products with Ψ, when it is solved for by PCG.
_PRODUCTS_PER_DRAW = 8


class Conditional:
    """x given b and θ. `draws` says how many are to come, which decides how Ψ is solved."""

    def __init__(self, marginal: Marginal, psi: Psi, draws: int) -> None:
        self._marginal, self._draws = marginal, draws
        self._operators, self._space = marginal.operators, marginal.problem.space
        self.psi = psi
        size = self.psi.size
        self._factored = (
            size <= draws * _PRODUCTS_PER_DRAW / 2 and dense_bytes(size) < memory_per_rank()
        )

    @cached_property
    def _whitener(self) -> Whitener:
        if self._factored:
            return factor_psi(self.psi)
        return Preconditioners(self._marginal).at(self.psi, self._draws)

    def mean(
        self, whitener: Whitener | None = None, guess: Array | None = None
    ) -> tuple[Array, Array]:
        """This rank's rows of μ + Q Aᵀ r, and the whitened residuals R^(−1/2) (b − A mean)."""
        psi = self.psi
        solution = self._marginal.solve(
            psi, whitener or self._whitener, psi.misfit, guess, atol=1e-6
        )
        # Through the whole vector, so that the first group's result reaches the others.
        update = psi.share(lambda _: self._space.gather(psi.spread(solution)), 1)[0]
        return (psi.mean + update[self._space.numbers])[:, 0], np.sqrt(psi.noise) * solution[:, 0]

    def prior_deviations(self, seed: int, columns: range) -> Array:
        """Draws of x − μ, made in this group."""
        draws = generators(seed, Stream.PRIOR, columns)
        return self._operators.prior_sample(draws, self.psi.prior_values)

    def prepare(self) -> None:
        """Build what the draws share. Collective, which the draws themselves are not."""
        _ = self._whitener, self._tolerance

    @cached_property
    def _tolerance(self) -> float:
        """A solve's error has the size of the prior, and has to be small beside the posterior."""
        probe = (
            rademacher(self.psi.size, 0, Stream.CHECK, range(1)) / np.sqrt(self.psi.noise)[:, None]
        )
        return 0.03 / np.sqrt(max(column_dots(probe, self.psi(probe))[0] / self.psi.size, 1))

    def deviations(self, seed: int, columns: range) -> Array:
        """Draws of x − mean: a prior draw, less the reconstruction from data made up from it."""
        psi, prior = self.psi, self.prior_deviations(seed, columns)
        noise = np.sqrt(psi.noise)[:, None] * gaussian(psi.size, seed, Stream.NOISE, columns)
        data = psi.forward(prior) + noise
        if self._factored:
            return prior - psi.spread(self._whitener.solve(data))
        return prior - psi.spread(
            self._marginal.solve(psi, self._whitener, data, rtol=self._tolerance)
        )

    def variance(self, seed: int, columns: range) -> tuple[Array, bool]:
        """This rank's rows of the pointwise variance, and whether it is exact or from `columns`."""
        self.prepare()
        psi, space = self.psi, self._space
        unit = psi.problem.prior.has_unit_variance()
        if not (self._factored and (unit or space.size <= 3 * self._draws)):

            def squares(part: slice) -> Array:
                return np.sum(self.deviations(seed, columns[part]) ** 2, axis=1)

            return self._sum(squares, len(columns)) / len(columns), False

        def explained(part: slice) -> Array:
            probes = self._whitener.whiten_transpose(psi.unit_columns(part))
            return np.sum(psi.spread(probes) ** 2, axis=1)

        def diagonal(part: slice) -> Array:
            units = (space.numbers[:, None] == np.arange(part.start, part.stop)).astype(float)
            return np.sum(units * self._operators.covariance(units, psi.prior_values), axis=1)

        prior = psi.prior_values["std"] ** 2 if unit else self._sum(diagonal, space.size)
        return (prior - self._sum(explained, psi.size)).clip(0), True

    def _sum(self, work: Callable[[slice], Array], columns: int) -> Array:
        """The sum of `work` over the columns, for this rank's rows."""
        total = np.zeros(len(self._space.numbers))

        def add(part: slice) -> None:
            total[:] += work(part)

        self.psi.share(add, columns)
        return self._operators.team.sum_over_groups(self._space.gather(total))[self._space.numbers]
