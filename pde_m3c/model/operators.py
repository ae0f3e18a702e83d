"""The one place where products with A, Aᵀ and Q are made, checked and counted."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.launch import join
from pde_m3c.linalg.memory import block_width
from pde_m3c.linalg.team import Team, sum_over
from pde_m3c.model.forward import shaped
from pde_m3c.model.parameter import Parameter, Values, neighbours
from pde_m3c.model.prior import Prior
from pde_m3c.model.problem import Problem

_KINDS = ("forward", "adjoint", "prior")
_IMPRECISE = 1e-8
# The products and the entries that a table of A may take.
_TABLE_PRODUCTS, _TABLE_ENTRIES = 2000, 30_000_000


class Operators:
    """A problem's operators for one run. Methods act on this group's columns only.

    A product counts once for each column, and so does a pass for derivatives. The forward model
    gets copies and its results are copied, so it may overwrite the one and reuse the other.

    Attributes:
        precision: The relative error of a product with A, as far as it has been measured.
    """

    def __init__(self, problem: Problem) -> None:
        join()
        problem.agree()
        self.problem = problem
        self.team = Team(problem.space.comm)
        self.width = block_width(max(problem.space.size, len(problem.data)))
        self.has_offset = True  # Until the model has been asked.
        self.precision = 1e-15
        self._counts = dict.fromkeys(_KINDS, 0)
        self._table: Array | None = None

    @property
    def imprecise(self) -> bool:
        """Whether products with A are in single precision, or from a loose solver."""
        return self.precision >= _IMPRECISE

    def difference_step(self, usual: float, order: int = 1) -> float:
        """The relative step for differences of that `order`: longer, if products are imprecise."""
        return max(usual, self.precision ** (1 / (order + 1)))

    def tabulate(self) -> None:
        """Replace an imprecise A by its matrix, if that is cheap. Collective.

        Products with unit vectors sum nothing, so they give the entries to the last digit, and
        from then on the sums are in double precision.
        """
        problem = self.problem
        rows, columns = len(problem.data), problem.space.size
        cheap = min(rows, columns) <= _TABLE_PRODUCTS and rows * columns <= _TABLE_ENTRIES
        whole = problem.space.comm is None or problem.space.comm.size == 1
        if problem.forward.parameters or not (self.imprecise and cheap and whole):
            return
        product, count = (self.forward, columns) if columns <= rows else (self.adjoint, rows)

        def work(part: slice) -> Array:
            return product(np.eye(count, part.stop - part.start, -part.start), {})

        table = np.hstack(self.team.share(work, count, self.width, problem.forward.prepare))
        self._table, self.precision = table if columns <= rows else table.T, 1e-15

    def counts(self) -> dict[str, int]:
        """The products so far, summed over the groups. Collective."""
        totals = self.team.sum_over_groups(np.array([self._counts[k] for k in _KINDS], float))
        return dict(zip(_KINDS, map(int, totals), strict=True))

    def resume_counts(self, counts: dict[str, int]) -> None:
        """Add the products of the run that is being resumed."""
        if self.team.group == 0:
            self._counts = {kind: self._counts[kind] + counts[kind] for kind in _KINDS}

    def forward(self, x: Array, values: Values) -> Array:
        """A x."""
        self._counts["forward"] += x.shape[1]
        if self._table is not None:
            return _finite(self._table @ x)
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
        self._counts["adjoint"] += y.shape[1]
        if self._table is not None:
            return self._table.T @ y
        shape = (len(self.problem.space.numbers), y.shape[1])
        return shaped(
            self.problem.forward.adjoint(y.copy("K"), **values),
            shape,
            "the forward model's adjoint",
        )

    def offset(self, values: Values) -> Array:
        """The data that x = 0 gives, as a column."""
        shape = (len(self.problem.data), 1)
        offset = self.problem.forward.offset(**values)
        self.has_offset = offset is not None
        if offset is None:
            return np.zeros(shape)
        self._counts["forward"] += 1
        return _finite(shaped(offset, shape, "the forward model's offset"))

    def covariance(self, x: Array, values: Values, term: Prior | None = None) -> Array:
        """Q x, or the same for one of the prior's terms with its own `values`."""
        self._counts["prior"] += x.shape[1]
        image = (term or self.problem.prior).correlate(x.copy("K"), values)
        return values["std"] ** 2 * shaped(image, x.shape, "the prior's correlate")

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
                self._counts["prior"] += x.shape[1] * parameter.size
                shape, what = (parameter.size, *x.shape), f"the prior's derivative for {name}"
                slopes[name] = std**2 * shaped(known[name], shape, what)
            elif name == "std" and spread is not None:
                slopes[name] = 2 / std * spread[None]
            else:
                slopes[name] = self._differences(
                    parameter, name, values, partial(self.covariance, x)
                )
        return spread, slopes

    def prior_sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        """Columns drawn from N(0, Q)."""
        self._counts["prior"] += len(generators)
        draws, rows = self.problem.prior.sample(generators, values), len(self.problem.space.numbers)
        return values["std"] * shaped(draws, (rows, len(generators)), "the prior's sample")

    def dots(self, left: Array, right: Array) -> Array:
        """Column by column inner products of blocks of unknowns."""
        return sum_over(self.problem.space.comm, column_dots(left, right))

    def forward_gradient(self, y: Array, x: Array, values: Values) -> dict[str, Array]:
        """yᵢᵀ (∂A/∂θ) xᵢ of shape (size, k), for every parameter of A."""
        known = self.problem.forward.gradient(y.copy("K"), x.copy("K"), **values)
        if known:
            self._counts["forward"] += y.shape[1]
            self._counts["adjoint"] += y.shape[1]
        return self._completed(known, y, lambda moved: self.forward(x, moved), values)

    def offset_gradient(self, y: Array, values: Values) -> dict[str, Array]:
        """yᵢᵀ ∂offset/∂θ of shape (size, k), for every parameter of A."""
        known = self.problem.forward.offset_gradient(y.copy(), **values)
        if known:
            self._counts["forward"] += 1
            self._counts["adjoint"] += y.shape[1]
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
        slopes = []
        for entry in range(parameter.size):
            ends = neighbours(parameter, values[name], entry, self.difference_step(1e-5, order=2))
            below, above = (function({**values, name: end}) for end in ends)
            slopes.append((above - below) / np.sum(ends[1] - ends[0]))
        return np.array(slopes)


def _finite(block: Array) -> Array:
    # Only data are checked: all ranks of a group hold them, and so fail together.
    if not np.isfinite(block).all():
        raise SolveError("the forward model, its adjoint or the prior returned NaN or infinity")
    return block
