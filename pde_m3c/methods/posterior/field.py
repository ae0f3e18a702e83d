"""The posterior of x that a result carries."""

import copyreg
import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array, whole_number
from pde_m3c.linalg.faults import together
from pde_m3c.linalg.memory import require_memory
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.linalg.stages import shown, stage
from pde_m3c.linalg.team import is_root
from pde_m3c.methods.evaluation.choice import Choice
from pde_m3c.methods.evaluation.local import Neighbours
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import Recipe
from pde_m3c.methods.posterior.conditional import EXACT, Conditional
from pde_m3c.methods.posterior.explained import DIRECTIONS_PER_DRAW, Directions
from pde_m3c.methods.posterior.left_out import precisions, predictions
from pde_m3c.methods.posterior.quantiles import Quantiles
from pde_m3c.methods.posterior.stored import Fields, own_fields, whole_fields
from pde_m3c.methods.posterior.targets import given_targets, unknowns
from pde_m3c.model.space import Layout


@dataclass(frozen=True)
class Solved:
    """The posterior `mean`, that of a sum's `parts`, and the `solution` Ψ⁻¹(b − Aμ); or NaN."""

    mean: Array
    parts: dict[str, Array]
    solution: Array

    @property
    def succeeded(self) -> bool:
        return bool(np.isfinite(self.solution).all())


class Posterior(Quantiles):
    """The distribution of x given the data, at the estimated θ or widened by its uncertainty.

    Vectors are in the order of the problem's own unknowns; on a mesh they are the owned
    entries of a Function's `x.array`. Under MPI every rank must ask for `std` and call the methods.

    Attributes:
        mean: The reconstruction.
        parts: For a `Sum`, the posterior mean of each part by its name.
        residuals: (b − A mean − the trend) / noise std, for each datum; NaN for one skipped.
        std_cost: The method, products and seconds of `std`, once it has been computed.
    """

    def __init__(
        self,
        marginal: Marginal,
        point: Array,
        mixture: list[Array],
        solved: Solved,
        choice: Choice,
        recipe: Recipe,
    ) -> None:
        self._precondition = partial(choice.suited, recipe)
        self._is_local = type(choice[recipe]) is Neighbours
        self._marginal, self._point, self._mixture = marginal, point, mixture
        self._space, self._settings = marginal.problem.space, marginal.settings
        self._solved, psi = solved, marginal.psi(point)
        self.mean, self.parts = solved.mean.copy(), solved.parts
        self.logarithmic = marginal.problem.forward._is_logarithmic
        residuals = psi.noise(solved.solution)[:, 0] / np.sqrt(psi.noise.diagonal)
        self.residuals = marginal.problem.as_given(residuals)
        self.std_cost: dict[str, Any] | None = None
        self._response = self._respond() if solved.succeeded else None
        self._kept: Conditional | None = None
        self._is_watched = False
        self._directions: Directions | None = None

    def _respond(self) -> Array:
        psi = self._marginal.psi(self._point)
        x = self._space.white_noise(generators(0, Stream.CHECK, range(1)))
        return psi.columns(lambda _: psi.operators.model_forward(x, psi.forward_values), 1)

    def _require_same_model(self) -> None:
        """Arrays are copied, but an operator or a form's coefficient can still be changed."""
        if self._response is not None:
            change = np.linalg.norm(self._respond() - self._response)
            allowed = max(1e-6, 100 * self._marginal.operators.model_precision)
            if change > allowed * np.linalg.norm(self._response):
                raise InputError(
                    "the forward model has changed since the estimate; ask for the std and the "
                    "samples before changing it"
                )

    @property
    def coordinates(self) -> Array:
        """The positions of the unknowns, shape (n, dimension)."""
        return self._space.coordinates

    @property
    def times(self) -> Array | None:
        """Those of a history. The unknowns run over them, the places, and the components."""
        return self._space.times

    @property
    def components(self) -> int:
        """How many values the unknown has at each place."""
        return self._space.components

    def _mixed(self, count: int) -> Iterator[tuple[Conditional, range]]:
        """x at each θ of the mixture, with the numbers of the draws that fall to it."""
        self._require_same_model()
        size = len(self._mixture)
        for first, point in enumerate(self._mixture[:count]):
            columns = range(first, count, size)
            yield self._conditional(point, len(columns)), columns

    def _conditional(self, point: Array, draws: int) -> Conditional:
        """A factor of Ψ at the estimate is kept, since it serves every later question."""
        if self._kept is not None and self._kept.has_factor and point is self._point:
            return self._kept
        # A mixture spreads over the mean as over the rest of θ.
        free_mean = len(self._mixture) == 1
        conditional = Conditional(
            self._marginal,
            self._marginal.psi(point),
            draws,
            self._precondition,
            free_mean=free_mean,
        )
        if point is self._point:
            self._kept = conditional
        return conditional

    def _shift(self, conditional: Conditional) -> Array:
        mean = self._solved.mean
        return conditional.mean()[0] - mean if len(self._mixture) > 1 else 0 * mean

    @cached_property
    def std(self) -> Array:
        """The pointwise standard deviation. It is computed on first use."""
        operators, started = self._marginal.operators, time.perf_counter()
        before = operators.counts()
        count = max(self._settings.samples, len(self._mixture))
        variance, methods, draws = 0 * self.mean, {EXACT}, 0
        with self._working("the pointwise std"):
            # Where the mean could not be solved for, the std is as unknown as it is.
            solved = self._solved.succeeded
            for conditional, columns in self._mixed(count if solved else 0):
                part, method, taken = self._variance(conditional, columns)
                draws += taken
                variance += (part + self._shift(conditional) ** 2) / len(self._mixture)
                methods.add(method)
                if len(self._mixture) == 1:
                    self._directions = conditional.directions
        self.std_cost = {
            "method": f"{draws} samples" if draws else max(methods),
            "counts": {kind: total - before[kind] for kind, total in operators.counts().items()},
            "seconds": time.perf_counter() - started,
        }
        return np.sqrt(variance)

    def _variance(self, conditional: Conditional, columns: range) -> tuple[Array, str, int]:
        """At one θ: how it was found, and from how many draws."""
        problem, seed = self._marginal.problem, self._settings.seed
        # Where the search has needed neighbours, about as many directions matter as there are data.
        many = self._is_local and len(problem.data) > DIRECTIONS_PER_DRAW * len(columns)
        if not (many and unknowns(problem)) and (found := conditional.variance()) is not None:
            return *found, 0
        if (targets := unknowns(problem)) is None:
            return conditional.drawn_variance(seed, columns), EXACT, len(columns)
        variance, draws = targets.drawn_variance(conditional, seed, columns)
        return variance, EXACT, draws

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Whole but for its preconditioner; or as `Fields`, if its operators cannot be pickled."""
        with suppress(TypeError, AttributeError, ValueError, pickle.PicklingError):
            if self._space.comm is None and pickle.dumps(
                state := vars(self) | {"_kept": None}, protocol
            ):
                return copyreg.__newobj__, (Posterior,), state  # type: ignore[attr-defined]
        return Fields, tuple(vars(own_fields(self, self._marginal.problem)).values())

    def _stored(self) -> Fields:
        """For all unknowns, in the order of the files. Collective."""
        return whole_fields(self, self._marginal.problem)

    @contextmanager
    def _working(self, name: str) -> Iterator[None]:
        """For what is computed on demand: with a bar, if the run had one."""
        wanted = self._is_watched and is_root()
        with together(), shown(None, wanted=wanted, from_any_thread=False), stage(name):
            yield

    def predict(self, B: Any, covariates: Mapping[str, Any] | None = None) -> tuple[Array, Array]:
        """The mean and the std of B x and the trend, without noise.

        It takes a solve for each row or, for many rows and many data, draws.

        Args:
            B: Anything that `forward` may be, or one row as a vector. Parameters that it shares
                with the forward model are at their estimates. A nonlinear one is linearized at
                the mean.
            covariates: A value for each row, or one for all, of each of the problem's covariates.
                Without them the trend is left out.
        """
        with self._working("the prediction"):
            if not self._solved.succeeded:
                raise SolveError("there is nothing to predict from, since the run's solves failed")
            targets = given_targets(self._marginal.problem, B, covariates, self._solved.mean)
            self._require_same_model()
            here = self._conditional(self._point, targets.count)
            mean = targets.mean(here, self._solved.mean, self._solved.solution)
            seed, size = self._settings.seed, len(self._mixture)
            count = max(self._settings.samples, size)
            if size == 1:
                return mean, np.sqrt(targets.variance(here, seed, range(count)))
            variance = 0 * mean
            for first, point in enumerate(self._mixture):
                there = self._conditional(point, targets.count)
                variance += targets.variance(there, seed, range(first, count, size))
                variance += (targets.mean(there, *there.mean()) - mean) ** 2
            return mean, np.sqrt(variance / size)

    def leave_one_out(self) -> tuple[Array, Array]:
        """The mean and the std, with noise, that the other data predict for each datum.

        θ stays as estimated. Both are NaN for a datum that was skipped.
        """
        mean, std = self._left_out.copy()
        return mean, std

    @cached_property
    def _left_out(self) -> Array:
        problem = self._marginal.problem
        if not self._solved.succeeded:
            return np.full((2, len(problem.kept)), np.nan)
        with self._working("leaving out each datum"):
            self._require_same_model()
            diagonal = self._precisions()
        found = predictions(problem.data, self._solved.solution[:, 0], diagonal)
        return np.array([*map(problem.as_given, found)])

    def _precisions(self) -> Array:
        """The diagonal of Ψ⁻¹, with the help of what the std has learnt of Ψ."""
        # A probe here costs about as much as two draws.
        conditional = self._conditional(self._point, 2 * self._settings.samples)
        if self._directions is not None and not conditional.has_factor:
            if (known := self._directions.precisions()) is not None:
                return known
            whitener = self._directions.preconditioner()
            conditional = Conditional(self._marginal, conditional.psi, 0, whitener)
        return precisions(conditional, self._settings)

    def samples(self, count: int, seed: int = 0) -> Array:
        """Draws from the posterior, shape (n, count)."""
        result = self._block(count, seed)
        with self._working("the samples"):
            for conditional, columns in self._mixed(count):
                conditional.prepare()
                centre = self._solved.mean + self._shift(conditional)
                draws = self._draw(conditional, conditional.deviations, seed, columns)
                result[:, columns] = centre[:, None] + draws
        return result

    def prior_samples(self, count: int, seed: int = 0) -> Array:
        """Draws from the prior at the estimated θ, shape (n, count)."""
        result = self._block(count, seed)
        with self._working("the samples"):
            psi = self._marginal.psi(self._point)
            conditional = Conditional(self._marginal, psi, count, self._precondition)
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
        """The mean, or `values` such as `std` or a sample, as a DOLFINx Function.

        For a history it is a list of them.
        """
        return self._space.function(self.mean if values is None else values, name)

    def whole(self, values: Array) -> Array:
        """`values` for all unknowns in the order of the files. Collective."""
        return self._space.gather(values)

    def layout(self) -> Layout:
        """The geometry that goes with `whole`. Collective."""
        return self._space.layout()
