"""The one place where products with A, Aᵀ and Q are made, checked and counted."""

from collections import Counter
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.launch import join
from pde_m3c.linalg.memory import block_width, keep_freed_blocks
from pde_m3c.linalg.team import Team, sum_over
from pde_m3c.model.forward import ForwardModel, shaped
from pde_m3c.model.parameter import Parameter, Values, neighbours, same_values
from pde_m3c.model.prior import Prior
from pde_m3c.model.problem import Problem
from pde_m3c.model.table import Table

_KINDS, _NONLINEAR_KINDS = ("forward", "adjoint", "prior"), ("simulate", "jacobian")
_ROUNDING, _IMPRECISE = 1e-15, 1e-8


class Operators:
    """A problem's operators for one run. Methods act on this group's columns only.

    A product counts once for each column, and so does a pass for derivatives. The forward model
    gets copies and its results are copied, so it may overwrite the one and reuse the other.

    Attributes:
        problem: For a nonlinear model, the run's own copy, whose forward model is a tangent.
        touching: The x and the values that this tangent is about, and itself.
        tally: This group's counts.
        model_precision: The relative error of the model's products, as far as it has been measured.
        table: A itself, where a `Keeper` has found that it pays. Its products are not counted.
        signal: A C Aᵀ as an array, after the entries of θ that it holds for.
        model_seconds: What a product by the model takes, if that has been measured.
        declined: The most products for which a table of a fixed A was found not to pay.
    """

    def __init__(self, problem: Problem) -> None:
        join()
        keep_freed_blocks()
        problem.agree()
        self.problem = problem if problem.forward._is_linear else copy(problem)
        self.team = Team(problem.space.comm)
        self.width = block_width(max(problem.space.size, len(problem.data)))
        self.has_offset = True  # Until the model has been asked.
        self.model_precision = _ROUNDING
        self.tally = Counter[str]()
        self.table: Table | None = None
        self.signal: tuple[Array, Array] | None = None
        self.model_seconds: float | None = None
        self.declined = 0
        self.touching: tuple[Array, Values, ForwardModel] | None = None

    @property
    def precision(self) -> float:
        """That of a product with A. A table that serves the whole run has only its rounding."""
        lasts = self.table is not None and not self.problem.forward.parameters
        return _ROUNDING if lasts else self.model_precision

    @property
    def imprecise(self) -> bool:
        """Whether products with A are in single precision, or from a loose solver."""
        return self.precision >= _IMPRECISE

    def difference_step(self, usual: float, order: int = 1) -> float:
        """The relative step for differences of that `order`: longer, if products are imprecise."""
        return max(usual, self.precision ** (1 / (order + 1)))

    def table_at(self, values: Values) -> Table | None:
        """The table, if there is one for these `values`."""
        return self.table if self.table and same_values(self.table.values, values) else None

    def fields(
        self,
        work: Callable[[slice], Array],
        columns: int,
        prepare: Callable[[], None] = lambda: None,
        each: int = 1,
    ) -> Array:
        """Blocks of unknowns from `Team.share`, side by side: `each` for each of the `columns`."""
        team, space = self.team, self.problem.space
        split = team.together and space.comm is not None and space.comm.size > 1
        # Groups may have split the mesh differently, so theirs go through whole vectors.
        shape = (space.size if split else len(space.numbers), columns * each)
        block = np.zeros(shape) if split else np.empty(shape, order="F" if team.together else "C")

        def fill(part: slice) -> None:
            found = space.gather(work(part)) if split else work(part)
            block[:, each * part.start : each * part.stop] = found

        team.share(fill, columns, min(self.width, block_width(each * space.size)), prepare)
        if split:
            return team.joined(block)[space.numbers]
        if team.together:
            team.exchange(block.T.reshape(columns, -1))
        return block

    def counts(self) -> dict[str, int]:
        """The products so far, summed over the groups. Collective."""
        kinds = _KINDS + _NONLINEAR_KINDS * (not self.problem.forward._is_linear)
        totals = self.team.sum_over_groups(np.array([self.tally[k] for k in kinds], float))
        return dict(zip(kinds, map(int, totals), strict=True))

    def resume_counts(self, counts: dict[str, int]) -> None:
        """Add the products of the run that is being resumed."""
        if self.team.group == 0:
            self.tally.update(counts)

    def forward(self, x: Array, values: Values) -> Array:
        """A x."""
        if (table := self.table_at(values)) is not None:
            return _finite(table.times(x, self.problem.space.comm))
        return self.model_forward(x, values)

    def model_forward(self, x: Array, values: Values) -> Array:
        """The same by the model itself, never by a table."""
        self.tally["forward"] += x.shape[1]
        if is_own(self.problem.forward):
            return _finite(self.problem.forward.apply(x, **values))
        shape = (len(self.problem.data), x.shape[1])
        return _finite(
            shaped(
                self.problem.forward.apply(x.copy("K"), **values),
                shape,
                "the forward model's apply",
            )
        )

    def adjoint(self, y: Array, values: Values) -> Array:
        """Aᵀ y."""
        if (table := self.table_at(values)) is not None:
            return table.transpose_times(y)
        self.tally["adjoint"] += y.shape[1]
        if is_own(self.problem.forward):
            return self.problem.forward.adjoint(y, **values)
        shape = (len(self.problem.space.numbers), y.shape[1])
        return shaped(
            self.problem.forward.adjoint(y.copy("K"), **values),
            shape,
            "the forward model's adjoint",
        )

    def sensor_rows(self, sensors: slice, values: Values) -> Array:
        """Aᵀ's columns for all readings of one sensor, then of the next, from one pass for each."""
        self.tally["adjoint"] += sensors.stop - sensors.start
        return self.problem.forward._sensor_rows(sensors, **values)

    def entries(self, values: Values) -> Any:
        """A as a sparse matrix, or None."""
        forward = self.problem.forward
        return forward._entries(**values) if is_own(forward) else None

    def offset(self, values: Values) -> Array:
        """The data that x = 0 gives, as a column."""
        shape = (len(self.problem.data), 1)
        offset = self.problem.forward.offset(**values)
        self.has_offset = offset is not None
        if offset is None:
            return np.zeros(shape)
        self.tally["forward"] += 1
        return _finite(shaped(offset, shape, "the forward model's offset"))

    def covariance(self, x: Array, values: Values, term: Prior | None = None) -> Array:
        """Q x, or the same for one of the prior's terms with its own `values`."""
        self.tally["prior"] += x.shape[1]
        prior = term or self.problem.prior
        if is_own(prior):
            return values["std"] ** 2 * prior.correlate(x, values)
        image = shaped(prior.correlate(x.copy("K"), values), x.shape, "the prior's correlate")
        return np.multiply(values["std"] ** 2, image, out=image)

    def linearized_covariance(
        self, x: Array, values: Values, product: bool = False
    ) -> tuple[Array | None, dict[str, Array]]:
        """Q x, if asked for or free; and (∂Q/∂θ) x of shape (size, rows, k), by parameter."""
        problem, std = self.problem, values["std"]
        known, slopes = problem.prior.derivatives(x.copy("K"), values), {}
        wanted = problem.covariance_parameters
        spread = self.covariance(x, values) if product or "std" in wanted else None
        for name, parameter in wanted.items():
            if name in known:
                self.tally["prior"] += x.shape[1] * parameter.size
                shape, what = (parameter.size, *x.shape), f"the prior's derivative for {name}"
                slopes[name] = std**2 * shaped(known[name], shape, what)
            elif name == "std" and spread is not None:
                slopes[name] = 2 / std * spread[None]
            else:
                slopes[name] = self._differences(
                    parameter, name, values, partial(self.covariance, x)
                )
        return spread, slopes

    def has_root(self, values: Values) -> bool:
        """Whether `root` can be used."""
        return is_own(self.problem.prior) and self.problem.prior._has_root(values)

    def root(self, x: Array, values: Values) -> Array:
        """Hᵀ x for C = H Hᵀ. It is half a product, and counts as a whole one."""
        self.tally["prior"] += x.shape[1]
        return self.problem.prior._root(x, values)

    def energy_slopes(self, x: Array, values: Values) -> dict[str, Array] | None:
        """xᵢᵀ (∂Q/∂θ) xᵢ by parameter, if the prior gives them all in one pass without products."""
        prior = self.problem.prior
        if not is_own(prior) or (found := prior._energies(x, values)) is None:
            return None
        self.tally["prior"] += x.shape[1]
        found["std"] = 2 / values["std"] * found[""]
        return {
            name: values["std"] ** 2 * found[name] for name in self.problem.covariance_parameters
        }

    def prior_sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        """Columns drawn from N(0, Q)."""
        self.tally["prior"] += len(generators)
        draws, rows = self.problem.prior.sample(generators, values), len(self.problem.space.numbers)
        return values["std"] * shaped(draws, (rows, len(generators)), "the prior's sample")

    def dots(self, left: Array, right: Array) -> Array:
        """Column by column inner products of blocks of unknowns."""
        return sum_over(self.problem.space.comm, column_dots(left, right))

    def forward_gradient(self, y: Array, x: Array, values: Values) -> dict[str, Array]:
        """yᵢᵀ (∂A/∂θ) xᵢ of shape (size, k), for every parameter of A."""
        known = self.problem.forward.gradient(y.copy("K"), x.copy("K"), **values)
        if known:
            self.tally["forward"] += y.shape[1]
            self.tally["adjoint"] += y.shape[1]
        return self._completed(known, y, lambda moved: self.forward(x, moved), values)

    def offset_gradient(self, y: Array, values: Values) -> dict[str, Array]:
        """yᵢᵀ ∂offset/∂θ of shape (size, k), for every parameter of A."""
        known = self.problem.forward.offset_gradient(y.copy(), **values)
        if known:
            self.tally["forward"] += 1
            self.tally["adjoint"] += y.shape[1]
        return self._completed(known, y, self.offset, values)

    def _completed(
        self, known: dict[str, Array], y: Array, data: Callable[[Values], Array], values: Values
    ) -> dict[str, Array]:
        """`known`, with central differences of yᵀ data(θ) for the parameters that it lacks."""
        gradients = {}
        for name, parameter in self.problem.forward.parameters.items():
            shape = (parameter.size, y.shape[1])
            if name in known:
                gradients[name] = _finite(
                    shaped(known[name], shape, f"the forward model's gradient for {name}")
                )
                continue
            gradients[name] = np.sum(y * self._differences(parameter, name, values, data), axis=1)
        return gradients

    def _differences(
        self, parameter: Parameter, name: str, values: Values, function: Callable[[Values], Array]
    ) -> Array:
        """Central differences of `function` in each entry of a parameter, along a first axis."""
        # A nonlinear model iterates, and its last digits are noise.
        slopes, step = [], 1e-5 if self.problem.forward._is_linear else 1e-4
        for entry in range(parameter.size):
            ends = neighbours(parameter, values[name], entry, self.difference_step(step, order=2))
            below, above = (function({**values, name: end}) for end in ends)
            slopes.append((above - below) / np.sum(ends[1] - ends[0]))
        return np.array(slopes)


def is_own(part: Prior | ForwardModel) -> bool:
    """Whether no user's code runs in it, which might overwrite a block or override a product."""
    if isinstance(part, ForwardModel) and not part._is_matrix:
        return False
    parts = [part, *(part.terms().values() if isinstance(part, Prior) else ())]
    return all(type(one).__module__.startswith("pde_m3c.") for one in parts)


def _finite(block: Array) -> Array:
    # Only data are checked: all ranks of a group hold them, and so fail together.
    if not np.isfinite(block).all():
        raise SolveError("the forward model, its adjoint or the prior returned NaN or infinity")
    return block
