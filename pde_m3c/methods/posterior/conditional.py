"""The Gaussian posterior of x at one θ: its mean, its variance and draws from it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.probes import Stream, gaussian, generators, rademacher
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.exact import factor_psi
from pde_m3c.methods.evaluation.free_mean import FreeMean, mean_entry
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.posterior.explained import Directions, explained_by_entries
from pde_m3c.model.keeping import Keeper
from pde_m3c.model.prior import values_of
from pde_m3c.model.psi import Psi, dense_bytes
from pde_m3c.model.remainder import RemainderCovariance

# About what one draw costs in products with Ψ, when it is solved for by PCG.
_PRODUCTS_PER_DRAW = 8
# A factor that whitens Ψ less well than this has lost too much to rounding.
_FACTOR_ERROR = 1e-3
# The error of a variance that is a difference, in units of the error of a product.
_CANCELLATION = 1e3
# As a share of the prior's variance, what double precision may leave below zero.
_ROUNDING = 1e-8

EXACT = "exact"


class MadeUp(NamedTuple):
    """Draws of x − μ and of the noise, their data, and Ψ⁻¹ times those.

    `beyond` is what the field adds between its nodes at any further points.
    """

    field: Array
    noise: Array
    data: Array
    solution: Array
    beyond: Array | float


class Conditional:
    """x given b and θ.

    Args:
        draws: How many are to come, which decides how Ψ is solved.
        whitener: A preconditioner to use, or what builds one from Ψ and the number of solves.
        free_mean: Whether the variance and the draws include the error of an estimated mean.

    Attributes:
        directions: Those that gave the variance, if any did.
    """

    def __init__(
        self,
        marginal: Marginal,
        psi: Psi,
        draws: int,
        whitener: Whitener | Callable[[Psi, int], Whitener],
        *,
        free_mean: bool = False,
    ) -> None:
        self._marginal, self._draws, self._given = marginal, draws, whitener
        self._operators, self._space = marginal.operators, marginal.problem.space
        self.psi, self._most_factored = psi, _PRODUCTS_PER_DRAW * marginal.settings.samples
        self._free_mean = free_mean and mean_entry(psi.problem) is not None
        self.directions: Directions | None = None

    @cached_property
    def factor(self) -> Whitener | None:
        """The factor of Ψ, where that is cheaper than solves and as accurate."""
        psi = self.psi
        cheap = psi.size <= min(self._draws * _PRODUCTS_PER_DRAW / 2, self._most_factored)
        if callable(self._given) and cheap and dense_bytes(psi.size) < memory_per_rank():
            with suppress(SolveError):
                factor, probe = factor_psi(psi), rademacher(psi.size, 0, Stream.CHECK, range(1))
                error = factor.whitened(psi)(probe) - probe
                if np.sqrt(np.mean(error**2)) < _FACTOR_ERROR:
                    return factor
        return None

    @property
    def has_factor(self) -> bool:
        """Whether one has been made already."""
        return vars(self).get("factor") is not None

    @cached_property
    def whitener(self) -> Whitener:
        """The preconditioner of its solves."""
        if self.directions is not None:
            return self.directions.preconditioner()
        if not callable(self._given):
            return self._given
        return self.factor or self._given(self.psi, self._draws)

    def solve(self, block: Array, guess: Array | None = None, **tolerance: float) -> Array:
        """Ψ⁻¹ block."""
        return self._marginal.solve(self.psi, self.whitener, block, guess, **tolerance)

    def solve_for_variance(self, block: Array) -> Array:
        """Ψ⁻¹ block, well enough that blockᵀ Ψ⁻¹ block can be taken from a prior's variance."""
        if self.factor is not None:
            return self.factor.solve(block)
        return self.solve(block, rtol=0.01 / np.sqrt(self.signal_to_noise * self.psi.size))

    def term_means(self, solution: Array) -> dict[str, Array]:
        """The posterior mean of each term of a `Sum`, from the `solution` of the whole mean."""
        psi, terms = self.psi, self.psi.problem.prior.terms()

        def work(_: slice) -> dict[str, Array]:
            pulled, found = self._operators.adjoint(solution, psi.forward_values), {}
            for prefix, term in terms.items():
                own = values_of(prefix, psi.prior_values)
                update = self._operators.covariance(pulled, own, term)[:, 0]
                found[prefix[:-1]] = self._space.gather(term.mean_at(own) + update)
            return found

        wholes = psi.share(work, 1)[0] if len(terms) > 1 else {}
        return {name: whole[self._space.numbers] for name, whole in wholes.items()}

    def _spread(self, column: Array) -> Array:
        """Q Aᵀ column. Through the whole vector, so that one group's result reaches the others."""
        whole = self.psi.share(lambda _: self._space.gather(self.psi.spread(column)), 1)[0]
        return whole[self._space.numbers]

    def mean(self, guess: Array | None = None) -> tuple[Array, Array]:
        """This rank's rows of μ + Q Aᵀ r, and the column r = Ψ⁻¹(b − Aμ)."""
        solution = self.solve(self.psi.misfit, guess, atol=1e-6)
        return (self.psi.mean + self._spread(solution))[:, 0], solution

    def prior_deviations(self, seed: int, columns: range) -> Array:
        """Draws of x − μ, made in this group."""
        draws = generators(seed, Stream.PRIOR, columns)
        return self._operators.prior_sample(draws, self.psi.prior_values)

    def prepare(self) -> None:
        """Build what the draws share. Collective, which the draws themselves are not."""
        _ = self.whitener, self.signal_to_noise, self._mean_effect

    @cached_property
    def signal_to_noise(self) -> float:
        """The mean eigenvalue of R⁻¹Ψ, roughly."""
        noise = self._marginal.resolved_noise(self.psi)
        probe = noise.whitener.whiten_transpose(
            rademacher(self.psi.size, 0, Stream.CHECK, range(1))
        )
        return max(column_dots(probe, self.psi(probe))[0] / self.psi.size, 1)

    @cached_property
    def free_mean(self) -> FreeMean | None:
        """An estimated mean, if its error is to be included."""
        if not self._free_mean:
            return None
        return FreeMean(self._marginal, self.psi, self.whitener, rtol=1e-8)

    @cached_property
    def _mean_effect(self) -> Array:
        """How far x moves for one std of that mean, as a column."""
        if (mean := self.free_mean) is None:
            return 0 * self.psi.mean
        return mean.std() * (1 - self._spread(mean.solution))

    def made_up(
        self, seed: int, columns: range, joint: RemainderCovariance | None = None
    ) -> MadeUp:
        """Made in this group. A `joint` remainder is that of the data and of further points."""
        psi, field = self.psi, self.prior_deviations(seed, columns)
        noise = psi.noise.colour(gaussian(psi.size, seed, Stream.NOISE, columns))
        data, beyond = psi.forward(field) + noise, np.zeros((0, 0))
        if psi.problem.between_nodes:
            between = joint or psi.remainder
            drawn = between.draw(lambda rows: gaussian(rows, seed, Stream.REMAINDER, columns))
            data, beyond = data + drawn[: psi.size], drawn[psi.size :]
        # A solve's error has the size of the prior, and has to be small beside the posterior.
        rtol = 0.03 / np.sqrt(self.signal_to_noise)
        solution = self.solve(data, rtol=rtol) if self.factor is None else self.factor.solve(data)
        return MadeUp(field, noise, data, solution, beyond if beyond.size else 0.0)

    def _field_deviations(self, seed: int, columns: range) -> Array:
        made = self.made_up(seed, columns)
        return made.field - self.psi.spread(made.solution)

    def deviations(self, seed: int, columns: range) -> Array:
        """Draws of x − mean: a prior draw, less the reconstruction from data made up from it."""
        means = gaussian(1, seed, Stream.MEAN, columns)
        return self._field_deviations(seed, columns) + self._mean_effect * means

    def noise_draw(self, solution: Array, seed: int) -> Array:
        """The residuals of one posterior draw in units of the noise, from the mean's `solution`."""
        self.prepare()
        noise, _, solved = self.psi.share(lambda _: self.made_up(seed, range(1))[1:4], 1)[0]
        return self.psi.noise.whitener.whiten(noise + self.psi.noise(solution - solved))[:, 0]

    def variance(self) -> tuple[Array, str] | None:
        """This rank's rows of the pointwise variance and its method, unless it takes draws."""
        products = 2 * min(self.psi.size, _PRODUCTS_PER_DRAW * self._draws // 2)
        Keeper(self._operators).keep(self.psi.forward_values, products)
        if (found := self._by_difference()) is None:
            return None
        return found[0] + self._mean_effect[:, 0] ** 2, found[1]

    def drawn_variance(self, seed: int, columns: range) -> Array:
        """The same from draws."""

        def squares(part: slice) -> Array:
            return np.sum(self._field_deviations(seed, columns[part]) ** 2, axis=1)

        self.prepare()
        return self._sum(squares, len(columns)) / len(columns) + self._mean_effect[:, 0] ** 2

    def _prior_variance(self) -> Array | None:
        psi, space = self.psi, self._space

        def diagonal(part: slice) -> Array:
            units = (space.numbers[:, None] == np.arange(part.start, part.stop)).astype(float)
            return np.sum(units * self._operators.covariance(units, psi.prior_values), axis=1)

        if (known := psi.problem.prior.variance(psi.prior_values)) is not None:
            return psi.prior_values["std"] ** 2 * known + np.zeros(len(space.numbers))
        return self._sum(diagonal, space.size) if space.size <= 3 * self._draws else None

    def _by_difference(self) -> tuple[Array, str] | None:
        """The prior's variance less what the data explain, if that is cheap and accurate."""
        if (prior := self._prior_variance()) is None:
            return None
        explained, directions = explained_by_entries(self.psi), None
        if explained is None:
            directions = Directions(self._marginal, self.psi, self._draws)
            if (explained := directions.explain(prior)) is None:
                return None
        variance, precision = prior - explained.variance, self._operators.precision
        least = self._space.gather((variance + 1e-300) / (prior + 1e-300)).min()
        if least < -max(_FACTOR_ERROR, _CANCELLATION * precision):
            raise SolveError(
                f"a posterior variance is {least:.2g} times the prior's, which cannot be: the "
                "adjoint or the prior is wrong (try `check`)"
            )
        if least < _CANCELLATION * precision and (self._operators.imprecise or least < -_ROUNDING):
            return None
        self.directions = directions
        # Only rounding is left below zero.
        return variance.clip(0), EXACT if explained.rank is None else f"rank {explained.rank}"

    def _sum(self, work: Callable[[slice], Array], columns: int) -> Array:
        """The sum of `work` over the columns, for this rank's rows."""
        total = np.zeros(len(self._space.numbers))

        def add(part: slice) -> None:
            total[:] += work(part)

        self.psi.share(add, columns)
        return self._operators.team.sum_over_groups(self._space.gather(total))[self._space.numbers]
