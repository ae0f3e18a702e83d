"""The posterior of linear functions t = B x + H′β of the unknowns and the covariates' coefficients.

Weights u₀ on the data with Hᵀu₀ = H′ᵀ predict t whatever β is. The best prediction adds Π c, with
c the covariance of the data and that first prediction's error, and takes cᵀΠc from its variance.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array, column_dots, unit_columns
from pde_m3c.linalg.memory import block_width
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.methods.posterior.drawn import drawn_variance
from pde_m3c.methods.posterior.nearby import Nearby
from pde_m3c.model.forward import ForwardModel, as_forward_model, shaped
from pde_m3c.model.operator_tests import MOST_ROUNDING
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import Psi
from pde_m3c.model.readings import Readings, readings_of
from pde_m3c.model.remainder import Remainder, RemainderCovariance
from pde_m3c.model.trend import covariate_columns, named_columns


class Targets:
    """`count` functions: the rows of `model`, which may be None, plus those of `trend`."""

    def __init__(self, problem: Problem, model: ForwardModel | None, trend: Array) -> None:
        self._problem, self._model, self._trend, self.count = problem, model, trend, len(trend)
        self._remainder: Remainder | None = None
        if problem.between_nodes and model is not None and Remainder.exists(problem.prior, model):
            self._remainder = Remainder(problem.prior, problem.forward, model)

    def _values(self, psi: Psi) -> dict[str, Any]:
        return {name: psi.forward_values[name] for name in getattr(self._model, "parameters", ())}

    def _prepare(self, psi: Psi) -> None:
        psi.prepare()
        if self._model is not None:
            self._model.prepare(**self._values(psi))

    def _apply(self, psi: Psi, x: Array) -> Array:
        shape = (self.count, x.shape[1])
        if self._model is None:
            return np.zeros(shape)
        return shaped(self._model.apply(x.copy(), **self._values(psi)), shape, "B's apply")

    def mean(self, conditional: Conditional, field: Array, solution: Array) -> Array:
        """From the posterior mean of x, and the `solution` r that gave it."""
        psi = conditional.psi

        def work(_: slice) -> Array:
            offset = None if self._model is None else self._model.offset(**self._values(psi))
            known = 0 if offset is None else shaped(offset, (self.count, 1), "B's offset")
            return self._apply(psi, field[:, None]) + known

        mean = psi.operators.team.share(work, 1, 1, lambda: self._prepare(psi))[0]
        if self._trend.any():
            mean += self._trend @ conditional.whitener.coefficients(psi.misfit - psi(solution))
        if (between := self._between(psi)) is not None:
            mean += between(np.vstack([solution, 0 * mean]))[psi.size :]
        return mean[:, 0]

    def variance(self, conditional: Conditional, seed: int, columns: range) -> Array:
        """By a solve for each function or, where that would take far longer, from these draws."""
        few = self.count <= (len(columns) if self.readings is None else len(columns) // 5)
        if few or conditional.factor is not None:
            return self.solved_variance(conditional)
        return self.drawn_variance(conditional, seed, columns)[0]

    @cached_property
    def readings(self) -> Readings | None:
        """The data and the functions, if they are point values whose covariances are known."""
        if self._model is None:
            return None
        readings = readings_of(self._problem, self._model, self._remainder)
        return readings if readings is not None and readings.is_exact else None

    def _between(self, psi: Psi) -> RemainderCovariance | None:
        return RemainderCovariance(self._remainder, psi.prior_values) if self._remainder else None

    def _crossed(self, psi: Psi, between: RemainderCovariance | None, weights: Array) -> Array:
        """The covariance of the functions with these `weights` on the data."""
        image = self._apply(psi, psi.spread(weights))
        if between is not None:
            image += between(np.vstack([weights, 0 * image]))[psi.size :]
        return image

    def drawn_variance(
        self, conditional: Conditional, seed: int, columns: range
    ) -> tuple[Array, int]:
        """With the number of draws that it took."""
        psi, between, trend = conditional.psi, self._between(conditional.psi), self._trend
        conditional.prepare()
        whitener, prepare = conditional.whitener, partial(self._prepare, psi)
        rough, weights = None, sparse.csr_array((self.count, psi.size))
        if self.readings is not None:
            nearby = Nearby(psi, self.readings)
            rough, weights = nearby.variance, nearby.weights
        # The rough prediction has to be right whatever the covariates' coefficients are.
        unbiased = whitener.unbiased(np.eye(trend.shape[1]))
        missed = trend - weights @ psi.problem.trend

        def shared(work: Callable[[slice], Array], count: int) -> Array:
            return np.hstack(psi.operators.team.share(work, count, psi.operators.width, prepare))

        if rough is not None and trend.size:
            image = psi(unbiased)
            crossed = shared(lambda p: self._crossed(psi, between, unbiased[:, p]), trend.shape[1])
            change = missed @ (unbiased.T @ image) - 2 * (crossed - weights @ image)
            rough = rough + np.sum(missed * change, axis=1)

        def error(values: Array, data: Array, solution: Array) -> Array:
            values = values - self._crossed(psi, between, solution)
            if trend.any():
                values -= trend @ whitener.coefficients(data - psi(solution))
            return values

        def errors(some: range) -> tuple[Array, Array]:
            made = conditional.made_up(seed, some, between)
            values = self._apply(psi, made.field) + made.beyond
            near = weights @ made.data + missed @ (unbiased.T @ made.data)
            return error(values, made.data, made.solution), values - near

        variance, draws = drawn_variance(psi, errors, self.count, columns, rough, prepare)
        if (mean := conditional.free_mean) is not None:
            ones, response = np.ones_like(psi.mean), psi.constant_response
            effect = shared(lambda _: error(self._apply(psi, ones), response, mean.solution), 1)
            variance += (mean.std() * effect[:, 0]) ** 2
        return variance, draws

    def solved_variance(self, conditional: Conditional) -> Array:
        """By one solve with Ψ for each function."""
        psi, free_mean = conditional.psi, conditional.free_mean
        conditional.prepare()
        between = self._between(psi)
        response = psi.constant_response if free_mean else np.empty(0)

        def work(part: slice) -> Array:
            units = unit_columns(self.count, part)
            crossed, before = self._moments(psi, units)
            if between is not None:
                image = between(np.vstack([0 * crossed, units]))
                crossed, before = (
                    crossed + image[: psi.size],
                    before + column_dots(units, image[psi.size :]),
                )
            weights = conditional.whitener.unbiased(self._trend[part].T)
            if weights.any():
                image = psi(weights)
                before = before + column_dots(weights, image - 2 * crossed)
                crossed = crossed - image
            solved = conditional.solve_for_variance(crossed)
            after = before - column_dots(solved, crossed)
            if between is None and np.any(after < -MOST_ROUNDING * before):
                raise SolveError(
                    "a predicted variance is below zero: the prior is wrong (try `check`)"
                )
            if free_mean is not None:
                effect = (
                    self._apply(psi, np.ones_like(psi.mean))[part] - (weights + solved).T @ response
                )
                after = after + (free_mean.std() * effect[:, 0]) ** 2
            return after.clip(0)

        team, width = psi.operators.team, min(psi.operators.width, block_width(self.count))
        return np.concatenate(team.share(work, self.count, width, lambda: self._prepare(psi)))

    def _moments(self, psi: Psi, units: Array) -> tuple[Array, Array]:
        """A Q Bᵀ, and the diagonal of B Q Bᵀ, for the rows of B that `units` pick."""
        if self._model is None:
            return np.zeros((psi.size, units.shape[1])), np.zeros(units.shape[1])
        shape, operators = (len(psi.mean), units.shape[1]), psi.operators
        pulled = shaped(
            self._model.adjoint(units.copy(), **self._values(psi)), shape, "B's adjoint"
        )
        spread = operators.covariance(pulled, psi.prior_values)
        variances = operators.dots(pulled, spread)
        # The largest of them again, by B itself.
        test = [int(np.argmax(variances))]
        again = column_dots(units[:, test], self._apply(psi, spread[:, test]))[0]
        if not abs(again - variances.max()) <= MOST_ROUNDING * variances.max():
            raise InputError("B's adjoint is not its transpose, or gives NaN")
        return psi.forward(spread), variances


def unknowns(problem: Problem) -> Targets | None:
    """Each unknown as a function, where the data near it predict it with a known error."""
    size = problem.space.size
    if len(problem.space.numbers) < size:
        return None
    identity = as_forward_model(sparse.eye_array(size))
    targets = Targets(problem, identity, np.zeros((size, len(problem.covariates))))
    return None if targets.readings is None else targets


def given_targets(
    problem: Problem, rows: Any, covariates: Mapping[str, Any] | None, mean: Array
) -> Targets:
    """The user's B and covariates, checked against the problem, and linearized at the `mean`."""
    if isinstance(rows, np.ndarray | list | tuple) and np.ndim(rows) == 1:
        rows = np.atleast_2d(rows)
    model, space = as_forward_model(rows), problem.space
    if unknown := model.parameters.keys() - problem.forward.parameters.keys():
        raise InputError(f"B has the parameter {min(unknown)!r}, which the run did not estimate")
    if model.shape is not None and model.shape[1] != space.size:
        raise InputError(f"B has shape {model.shape}, but the unknowns have shape ({space.size},)")
    if model.space is not None and not np.array_equal(model.space.numbers, space.numbers):
        raise InputError("B and the prior are on different function spaces")
    if model.space is None and model.shape is not None and len(space.numbers) != space.size:
        raise InputError("a matrix cannot act on a mesh that is split; use one rank per mesh")
    model = model._about(mean, Counter())
    starts = {name: problem.forward.parameters[name].start for name in model.parameters}
    zero = np.zeros((len(space.numbers), 1))
    count = len(model.apply(zero, **starts)) if model.shape is None else model.shape[0]
    covariates = named_columns(
        dict.fromkeys(problem.covariates, 0) if covariates is None else covariates
    )
    columns = covariate_columns(covariates, np.ones(count, dtype=bool), "B's rows")
    if set(covariates) != set(problem.covariates):
        raise InputError(
            f"predict needs all of the problem's covariates, {problem.covariates}, or none; it "
            f"was given {list(covariates)}"
        )
    return Targets(
        problem, model, columns[:, [list(covariates).index(k) for k in problem.covariates]]
    )
