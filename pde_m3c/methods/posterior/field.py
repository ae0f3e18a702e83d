"""The posterior of x that a result carries."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, whole_number
from pde_m3c.linalg.faults import together
from pde_m3c.linalg.memory import require_memory
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.model.space import Layout


class Posterior:
    """The distribution of x given the data, at the estimated θ or widened by its uncertainty.

    Vectors are in the order of the problem's own unknowns; on a mesh they are the owned
    entries of a Function's `x.array`. Under MPI every rank must ask for `std` and for samples.

    Attributes:
        mean: The reconstruction.
        residuals: (b − A mean) / noise std, for each datum.
        std_cost: The method, products and seconds of `std`, once it has been computed.
    """

    def __init__(
        self, marginal: Marginal, point: Array, mixture: list[Array], mean: Array, residuals: Array
    ) -> None:
        self._marginal, self._point, self._mixture = marginal, point, mixture
        self._space, self._settings = marginal.problem.space, marginal.settings
        self.mean, self.residuals = mean, residuals
        self.std_cost: dict[str, Any] | None = None
        self._response = self._respond() if np.isfinite(residuals).all() else None

    def _respond(self) -> Array:
        psi = self._marginal.psi(self._point)
        x = self._space.white_noise(generators(0, Stream.CHECK, range(1)))
        return psi.columns(lambda _: psi.forward(x), 1)

    def _require_same_model(self) -> None:
        """Arrays are copied, but an operator or a form's coefficient can still be changed."""
        if self._response is not None:
            change = np.linalg.norm(self._respond() - self._response)
            allowed = max(1e-6, 100 * self._marginal.operators.precision)
            if change > allowed * np.linalg.norm(self._response):
                raise InputError(
                    "the forward model has changed since the estimate; ask for the std and the "
                    "samples before changing it"
                )

    @property
    def coordinates(self) -> Array:
        """The positions of the unknowns, shape (n, dimension)."""
        return self._space.coordinates

    def _components(self, count: int) -> Iterator[tuple[Conditional, range]]:
        """x at each θ of the mixture, with the numbers of the draws that fall to it."""
        self._require_same_model()
        size, marginal = len(self._mixture), self._marginal
        for first, point in enumerate(self._mixture[:count]):
            columns, psi = range(first, count, size), marginal.psi(point)
            # A mixture spreads over the mean as over the rest of θ.
            yield Conditional(marginal, psi, len(columns), free_mean=size == 1), columns

    def _shift(self, conditional: Conditional) -> Array:
        return conditional.mean()[0] - self.mean if len(self._mixture) > 1 else 0 * self.mean

    @cached_property
    def std(self) -> Array:
        """The pointwise standard deviation. It is computed on first use."""
        operators, started = self._marginal.operators, time.perf_counter()
        before = operators.counts()
        count = max(self._settings.samples, len(self._mixture))
        variance, exact = 0 * self.mean, True
        with together():
            # Where the mean could not be solved for, the std is as unknown as it is.
            solved = np.isfinite(self.residuals).all()
            for conditional, columns in self._components(count if solved else 0):
                part, is_exact = conditional.variance(self._settings.seed, columns)
                variance += (part + self._shift(conditional) ** 2) / len(self._mixture)
                exact &= is_exact
        self.std_cost = {
            "method": "exact" if exact else f"{count} samples",
            "counts": {kind: total - before[kind] for kind, total in operators.counts().items()},
            "seconds": time.perf_counter() - started,
        }
        return np.sqrt(variance)

    def samples(self, count: int, seed: int = 0) -> Array:
        """Draws from the posterior, shape (n, count)."""
        result = self._block(count, seed)
        with together():
            for conditional, columns in self._components(count):
                conditional.prepare()
                centre = self.mean + self._shift(conditional)
                draws = self._draw(conditional, conditional.deviations, seed, columns)
                result[:, columns] = centre[:, None] + draws
        return result

    def prior_samples(self, count: int, seed: int = 0) -> Array:
        """Draws from the prior at the estimated θ, shape (n, count)."""
        result = self._block(count, seed)
        with together():
            conditional = Conditional(self._marginal, self._marginal.psi(self._point), count)
            result[:] = self._draw(conditional, conditional.prior_deviations, seed, range(count))
        return result + conditional.psi.mean

    def _block(self, count: int, seed: int) -> Array:
        whole_number(seed, "seed", 0)
        require_memory(32.0 * len(self.mean) * whole_number(count, "count"), f"{count} samples")
        return np.empty((len(self.mean), count))

    def _draw(
        self,
        conditional: Conditional,
        draw: Callable[[int, range], Array],
        seed: int,
        columns: range,
    ) -> Array:
        """All groups' draws on every group. Only one whole vector is held at a time."""
        team, space = self._marginal.operators.team, self._space
        mine: dict[int, Array] = {}

        def work(part: slice) -> None:
            mine.update(zip(columns[part], draw(seed, columns[part]).T, strict=True))

        conditional.psi.share(work, len(columns))
        absent = np.zeros(len(self.mean))
        wholes = (team.sum_over_groups(space.gather(mine.get(c, absent))) for c in columns)
        return np.stack([whole[space.numbers] for whole in wholes], axis=1)

    def function(self, values: Array | None = None, name: str = "mean") -> Any:
        """The mean, or `values` such as `std` or a sample, as a DOLFINx Function."""
        return self._space.function(self.mean if values is None else values, name)

    def whole(self, values: Array) -> Array:
        """`values` for all unknowns in the order of the files. Collective."""
        return self._space.gather(values)

    def layout(self) -> Layout:
        """The geometry that goes with `whole`. Collective."""
        return self._space.layout()
