"""Ψ(θ) = A Q Aᵀ + R, the misfit b − Aμ, and their derivatives."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, column_dots, slices, unit_columns
from pde_m3c.linalg.memory import require_memory
from pde_m3c.model.operators import Operators
from pde_m3c.model.prior import White
from pde_m3c.model.remainder import RemainderCovariance
from pde_m3c.model.roles import Kind
from pde_m3c.model.signal import form_signal


class Psi:
    """The marginal covariance of the data at one θ.

    Blocks of data are whole on every rank. All methods are collective, and share the columns
    among the groups. Derivatives are in θ itself, with one row for each of its p entries.
    The noise can be made `louder` by a factor on R.
    """

    def __init__(self, operators: Operators, theta: Array, louder: float = 1.0) -> None:
        self.operators, self.problem, self.theta = operators, operators.problem, theta
        self.size = len(self.problem.data)
        self.forward_values = self.problem.values("forward", theta)
        self.prior_values = self.problem.values("prior", theta)
        self.louder = louder
        self.noise = self.problem.noise.at(self.problem.values("noise", theta), louder)

    def prepare(self) -> None:
        """Bring the forward model and the prior to this θ."""
        self.problem.forward.prepare(**self.forward_values)
        self.problem.prior.prepare(self.prior_values)

    def prepare_gradient(self) -> None:
        """The same, for derivatives too."""
        self.prepare()
        self.problem.forward._prepare_gradient(**self.forward_values)

    def share[T](self, work: Callable[[slice], T], columns: int) -> list[T]:
        """`work` on slices of the columns, split over the groups, with the operators ready."""
        return self.operators.team.share(work, columns, self.operators.width, self.prepare)

    def columns(self, work: Callable[[slice], Array], columns: int) -> Array:
        """The blocks that `share` gives, side by side."""
        return np.hstack(self.share(work, columns))

    def forward(self, x: Array) -> Array:
        """A x, in this group alone."""
        return self.operators.forward(x, self.forward_values)

    def spread(self, y: Array) -> Array:
        """Q Aᵀ y, in this group alone."""
        pulled = self.operators.adjoint(y, self.forward_values)
        return self.operators.covariance(pulled, self.prior_values)

    def signal(self, y: Array) -> Array:
        """A Q Aᵀ y, with what the field adds between its nodes."""
        kept = self._kept_signal()
        if self.operators.team.all(kept is not None) and kept is not None:
            image = self.prior_values["std"] ** 2 * (kept @ y)
        else:
            image = self.columns(lambda part: self.forward(self.spread(y[:, part])), y.shape[1])
        return image + self.remainder(y) if self.problem.between_nodes else image

    @cached_property
    def _shaping(self) -> Array:
        """The entries of θ that A C Aᵀ depends on."""
        problem = self.problem
        names = [f"prior.{name}" for name in problem.covariance_parameters if name != "std"]
        return self.theta[problem.mask(names) | problem.of_part("forward")]

    @property
    def has_one_shape(self) -> bool:
        """Whether A C Aᵀ is the same at every θ."""
        return not self._shaping.size

    def _kept_signal(self) -> Array | None:
        # The errors of an imprecise A's columns add up to more than those of one product.
        kept = None if self.operators.imprecise else self.operators.signal
        return kept[1] if kept is not None and np.array_equal(kept[0], self._shaping) else None

    def _std_tangent(self, y: Array) -> Array | None:
        """(∂Ψ/∂std) y without a product, if nothing else moves A Q Aᵀ and that is kept."""
        alone = self.has_one_shape and self.problem.covariance_parameters
        kept = self._kept_signal() if alone else None
        return None if kept is None else 2 * self.prior_values["std"] * (kept @ y)

    def keep_signal(self) -> None:
        """Form A C Aᵀ, after which products with Ψ are free while only the noise and std move."""
        operators = self.operators
        if not operators.team.all(self._kept_signal() is not None):
            operators.signal = None  # So that its memory is free for the next.
            matrix = form_signal(operators, self.forward_values, self.prior_values, self.prepare)
            operators.signal = self._shaping, matrix

    @cached_property
    def remainder(self) -> RemainderCovariance:
        """What the field adds between its nodes, for a problem that has point data."""
        assert self.problem.remainder is not None
        return RemainderCovariance(self.problem.remainder, self.prior_values)

    def __call__(self, y: Array) -> Array:
        """Ψ y."""
        return self.signal(y) + self.noise(y)

    @cached_property
    def mean(self) -> Array:
        """This rank's rows of μ, as a column."""
        return (
            np.zeros((len(self.problem.space.numbers), 1))
            + np.c_[self.problem.prior.mean_at(self.prior_values)]
        )

    @cached_property
    def _has_mean(self) -> bool:
        return bool(self.operators.dots(self.mean, self.mean)[0])

    @cached_property
    def misfit(self) -> Array:
        """b − Aμ, less the model's offset, as a column."""

        operators = self.operators

        def predicted(_: slice) -> tuple[Array, bool]:
            offset = operators.offset(self.forward_values)
            data = offset + self.forward(self.mean) if self._has_mean else offset
            return data, operators.has_offset

        data, operators.has_offset = self._by_model(predicted)  # One group has asked the model.
        return self.problem.data[:, None] - data

    def _by_model[T](self, work: Callable[[slice], T]) -> T:
        """One column that needs A alone, so that the prior is not factored for it."""
        prepare = partial(self.problem.forward.prepare, **self.forward_values)
        return self.operators.team.share(work, 1, 1, prepare)[0]

    @cached_property
    def sparse_matrix(self) -> Any:
        """Ψ as a sparse matrix, or None if it is not one."""
        if not isinstance(self.problem.prior, White):
            return None
        gram = self.problem.forward.gram(**self.forward_values)
        if gram is None or (noise := self.noise.sparse_matrix()) is None:
            return None
        return self.prior_values["std"] ** 2 * gram + noise

    def dense_matrix(self) -> Array:
        """Ψ as an array, from m products."""
        require_dense(self.size)
        self.keep_signal()
        assert self.operators.signal is not None
        matrix = self.prior_values["std"] ** 2 * self.operators.signal[1]
        for part in slices(self.size, 256):
            units = unit_columns(self.size, part)
            between = self.remainder(units) if self.problem.between_nodes else 0
            matrix[:, part] += self.noise(units) + between
        skew, units = matrix - matrix.T, 1 / np.abs(np.diag(matrix))
        errors, sizes = (np.einsum("ij,ij,i,j", x, x, units, units) for x in (skew, matrix))
        if errors > max(1e-5, 100 * self.operators.precision) ** 2 * sizes:
            raise SolveError("Ψ is not symmetric: the adjoint is wrong (try `check`)")
        skew /= 2
        matrix -= skew
        return matrix

    def contract(
        self, left: Array, right: Array | None = None, *, with_mean: bool = False
    ) -> Array:
        """leftᵢᵀ (∂Ψ/∂θ) rightᵢ for each column, shape (p, k). `right` defaults to `left`.

        `with_mean` adds 2 leftᵀ ∂(Aμ + offset)/∂θ for the last column, in the same pass.
        """

        def work(part: slice) -> Array:
            last = with_mean and part.stop == left.shape[1]
            return self._contract(left[:, part], None if right is None else right[:, part], last)

        team, width = self.operators.team, self.operators.width
        result = np.hstack(team.share(work, left.shape[1], width, self.prepare_gradient))
        if with_mean:
            result[:, -1] += 2 * left[:, -1] @ self.mean_tangents()
        return result

    def _add(self, result: Array, part: str, rows: Mapping[str, Array]) -> None:
        """Add what a part gives for each of its parameters to their rows of `result`."""
        for name, values in rows.items():
            result[self.problem.rows(part, name)] += values

    def _contract(self, left: Array, right: Array | None, with_mean: bool) -> Array:
        operators, values = self.operators, self.prior_values
        sides = [left] if right is None else [left, right]
        result = np.zeros((self.problem.size, left.shape[1]))
        self._add(result, "noise", self.noise.contract(left, sides[-1]))
        if self.problem.between_nodes:
            slopes = self.remainder.tangents(sides[-1])
            self._add(result, "prior", {k: np.sum(left * xs, axis=1) for k, xs in slopes.items()})
        if not (self.forward_values or self.problem.covariance_parameters):
            return result
        if (slope := self._std_tangent(sides[-1])) is not None:
            self._add(result, "prior", {"std": column_dots(left, slope)})
            return result
        pulled = [operators.adjoint(side, self.forward_values) for side in sides]
        only_forms = right is None and not self.forward_values
        if only_forms and (forms := operators.energy_slopes(pulled[0], values)) is not None:
            self._add(result, "prior", forms)
            return result
        spread, images = operators.linearized_covariance(
            pulled[-1], values, bool(self.forward_values)
        )
        dots = {
            name: np.array([operators.dots(pulled[0], x) for x in xs])
            for name, xs in images.items()
        }
        self._add(result, "prior", dots)
        if self.forward_values:
            assert spread is not None
            pairs = [(left, 2 * spread)]
            if right is not None:
                pairs = [(left, spread), (right, operators.covariance(pulled[0], values))]
            if with_mean:
                pairs[0][1][:, -1:] += 2 * self.mean
                if operators.has_offset:
                    moved = operators.offset_gradient(2 * left[:, -1:], self.forward_values)
                    self._add(result[:, -1:], "forward", moved)
            for y, x in pairs:
                self._add(result, "forward", operators.forward_gradient(y, x, self.forward_values))
        return result

    def contract_response(self, y: Array) -> Array:
        """yᵀ ∂(A 1)/∂θ for one column y, shape (p,)."""
        result, values = np.zeros((self.problem.size, 1)), self.forward_values
        if values:
            ones = np.ones_like(self.mean)
            found = self.share(lambda _: self.operators.forward_gradient(y, ones, values), 1)[0]
            self._add(result, "forward", found)
        return result[:, 0]

    def tangents(self, y: Array) -> Array:
        """(∂Ψ/∂θ) y for each column, shape (k, m, p), with zeros for the parameters of A."""

        def work(part: slice) -> Array:
            result = np.zeros((self.problem.size, self.size, part.stop - part.start))
            self._add(result, "noise", self.noise.tangents(y[:, part]))
            if self.problem.between_nodes:
                self._add(result, "prior", self.remainder.tangents(y[:, part]))
            if (slope := self._std_tangent(y[:, part])) is not None:
                self._add(result, "prior", {"std": slope})
            elif self.problem.covariance_parameters:
                pulled = self.operators.adjoint(y[:, part], self.forward_values)
                _, images = self.operators.linearized_covariance(pulled, self.prior_values)
                seen = {name: np.array([*map(self.forward, xs)]) for name, xs in images.items()}
                self._add(result, "prior", seen)
            return result.T

        return np.concatenate(self.share(work, y.shape[1]))

    def mean_tangents(self) -> Array:
        """∂(Aμ)/∂θ, shape (m, p), with zeros for the parameters of A."""
        result = np.zeros((self.size, self.problem.size))
        if (means := self.problem.entries(Kind.MEAN)).any():
            result[:, means] = self.constant_response
        return result

    @cached_property
    def constant_response(self) -> Array:
        """A 1, as a column."""
        return self._by_model(lambda _: self.forward(np.ones_like(self.mean)))


def require_dense(size: int) -> None:
    """Refuse a dense Ψ that cannot fit, with the copies that forming and factoring it take."""
    require_memory(dense_bytes(size), f"forming Ψ for {size:,} data", 'use the method "m3c"')


def dense_bytes(size: int) -> float:
    """The peak memory of the exact method."""
    return 6 * 8 * float(size) ** 2
