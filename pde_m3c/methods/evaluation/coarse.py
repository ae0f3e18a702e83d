"""A preconditioner from a coarse model of the prior, and the control variate that it gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.probes import Stream, gaussian, rademacher
from pde_m3c.linalg.sketch import LowRank
from pde_m3c.linalg.whitening import Product, Whitener
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import (
    DENSE_NUMBERS,
    Preconditioner,
    Work,
    product_work,
)
from pde_m3c.model.parameter import Values, neighbours, same_values
from pde_m3c.model.prior import CoarseModel
from pde_m3c.model.psi import Psi
from pde_m3c.model.roles import Kind

_RANKS = (400, 600, 900, 1350, 2000, 3000, 4500, 6800)
# It needs no array of m × rank, so it may be this many times as large as a sketch.
_BEYOND_A_SKETCH = 2
# Arrays of rank × rank that it holds at once.
_SQUARES = 13
# Directions of a Gram matrix below this share of the largest have lost too many digits.
_LEAST_EIGENVALUE = 1e-11


@dataclass(frozen=True)
class _Span:
    """N A W = U T for an N of that `size`: the product of the `factors`, and the `upper`."""

    factors: list[Any]
    upper: Array
    size: float


class _Fitted(LowRank):
    """Its V is U times a rotation, and VᵀG A W is `rotated` with these `weights` on its rows."""

    rotated: Array
    weights: Array


class Coarse(Preconditioner):
    """P = (A W) std² K (A W)ᵀ + floor · R, from a coarse model K of the prior's correlation.

    A W is an array while that is small and quick. Beyond that, P is applied through A itself.
    """

    name, follows, gain = "coarse", True, 1.0

    def __init__(self, marginal: Marginal, size: int, theta: Array) -> None:
        super().__init__(marginal, size, theta)
        memory = marginal.operators.team.agree(memory_per_rank())
        most = min(_BEYOND_A_SKETCH * marginal.settings.max_rank, marginal.problem.space.size)
        most = min(most, int(np.sqrt(memory / 2 / (8 * _SQUARES))))
        if marginal.problem.forward.parameters:
            most = min(most, self._most_rank)
        first = min(_RANKS[0], self._most_rank)
        self.sizes = sorted({first, *(min(rank, most) for rank in _RANKS if most > first)})
        self.size = size or first
        self._kept: tuple[Values | None, Array] = None, np.empty(0)
        self._correlation: tuple[Values | None, Array] = None, np.empty(0)
        self._last_span: tuple[Array, _Span] | None = None
        self._last_modes: tuple[_Span, Values, tuple[Array, Array, Array]] | None = None

    @cached_property
    def _model(self) -> CoarseModel:
        model = self._marginal.problem.prior.coarse_model(self.size)
        assert model is not None
        return model

    def applies(self, psi: Psi) -> bool:
        return self._marginal.problem.prior.coarse_model(1) is not None

    @cached_property
    def _noise_only_scales(self) -> bool:
        problem = self._marginal.problem
        entries = problem.of_part("noise")
        return entries.sum() <= 1 and not np.any(entries & ~problem.entries(Kind.VARIANCE))

    def _works(self, size: int) -> dict[bool, Work]:
        """With A W stored, and without, as far as each is possible."""
        problem, (forward, _) = self._marginal.problem, product_work(self._marginal)
        rows, rank = len(problem.data), min(size, len(problem.data))
        algebra = rank * (3.0 * size**2 + 4 * size * rank + 6 * rank**2)
        again = bool(problem.forward.parameters) or not self._noise_only_scales
        spans = {True: 6.0 * rows * size * rank, False: 10.0 * size**3}
        steps = {True: 16.0 * rank * (rows + rank), False: 2 * forward + 32.0 * size * rank}
        fits = size <= self._most_rank or size * rows <= DENSE_NUMBERS
        # The first size is always stored, since a QR factorization loses no digits.
        ways = [True] * fits + [False] * (size > self.sizes[0] and not (fits and again))
        spans = {stored: size * forward + spans[stored] for stored in ways}
        return {k: Work(span, algebra + again * span, steps[k]) for k, span in spans.items()}

    def _is_stored(self, size: int) -> bool:
        works = self._works(size)
        return min(works, key=lambda stored: works[stored].each_step)

    def work(self, size: int) -> Work:
        return self._works(size)[self._is_stored(size)]

    def _shape(self, values: Values) -> Values:
        """The `values` that K depends on."""
        return {k: values[k] for k in self._marginal.problem.covariance_parameters if k != "std"}

    def _covariance(self, values: Values, *, keep: bool = True) -> Array:
        """std² K. The last K is kept, since the std and the noise often move without it."""
        if same_values(self._correlation[0], shape := self._shape(values)):
            return values["std"] ** 2 * self._correlation[1]
        correlation = self._model.correlation(values)
        if keep:
            self._correlation = shape, correlation
        return values["std"] ** 2 * correlation

    def _span(self, psi: Psi, noise: Whitener) -> tuple[_Span, float]:
        """It is kept while A stays and only N's size changes, which is returned too."""
        mark = noise.whiten(gaussian(psi.size, 0, Stream.CHECK, range(1)))
        mark /= (size := float(np.linalg.norm(mark)))
        known, team = self._last_span, psi.operators.team
        same_model = team.all(same_values(self._kept[0], psi.forward_values))
        if not team.all(same_model and known is not None and np.allclose(mark, known[0], 1e-13, 0)):
            if not self._is_stored(self.size):
                self._kept = psi.forward_values, np.empty(0)
                known = mark, _Span(*self._through_products(psi, noise), size)
            else:
                if not same_model:
                    self._kept = psi.forward_values, self._image(psi)
                whitened = noise.whiten(self._kept[1])
                basis, upper = linalg.qr(whitened, mode="economic", check_finite=False)
                known = mark, _Span([basis], upper, size)
        assert known is not None
        self._last_span = known
        return known[1], size / known[1].size

    def _image(self, psi: Psi) -> Array:
        return psi.columns(lambda part: psi.forward(self._model.basis(part)), self._model.rank)

    def _through_products(self, psi: Psi, noise: Whitener) -> tuple[list[Any], Array]:
        """The same factors from the Gram matrix of N A W, which is never held."""
        model, operators = self._model, psi.operators

        def times(weights: Array) -> Array:
            return noise.whiten(psi.forward(model.times(weights)))

        def transpose_times(block: Array) -> Array:
            return model.transpose_times(operators.adjoint(noise.whiten_transpose(block), {}))

        def shared(product: Product, block: Array) -> Array:
            block = block.reshape(len(block), -1)
            parts = operators.team.share(lambda p: product(block[:, p]), block.shape[1], width)
            return np.hstack(parts)

        width = min(operators.width, 16)
        gram = shared(lambda units: transpose_times(times(units)), np.eye(model.rank))
        values, vectors = linalg.eigh(gram, driver="evd", overwrite_a=True, check_finite=False)
        seen = values > _LEAST_EIGENVALUE * values[-1]
        roots, vectors = np.sqrt(values[seen]), vectors[:, seen]
        to, back = partial(shared, times), partial(shared, transpose_times)
        image = LinearOperator((psi.size, model.rank), to, back, to, float, back)
        return [image, vectors / roots], (vectors * roots).T

    def _decomposed(self, psi: Psi, span: _Span) -> tuple[Array, Array, Array]:
        """The eigenvalues of T K Tᵀ, its eigenvectors E, and Eᵀ T. They serve at every std."""
        shape, known = self._shape(psi.prior_values), self._last_modes
        if known is None or known[0] is not span or not same_values(known[1], shape):
            self._last_modes = known = None  # So that its memory is free for the next.
            reduced = span.upper @ self._covariance({**psi.prior_values, "std": 1}) @ span.upper.T
            values, vectors = linalg.eigh(
                reduced, driver="evd", overwrite_a=True, check_finite=False
            )
            vectors = vectors[:, ::-1].copy()
            known = span, shape, (values[::-1].clip(0), vectors, vectors.T @ span.upper)
        self._last_modes = known
        return known[2]

    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        noise = self._marginal.resolved_noise(psi).whitener
        span, size = self._span(psi, noise)
        signal, rotation, rotated = self._decomposed(psi, span)
        signal = (size * psi.prior_values["std"]) ** 2 * signal
        factors = [*span.factors, rotation]
        floor = _floor(psi, noise, LowRank(noise, factors, 1 + signal, 1), signal)
        whitener = _Fitted(noise, factors, signal + floor, floor)
        whitener.rotated, whitener.weights = rotated, size / np.sqrt(signal + floor)
        return whitener

    def _slopes(self, psi: Psi, whitener: Whitener, white: Array) -> tuple[Array, Array]:
        """The floor and A are held fixed in ∂P/∂θ."""
        assert isinstance(whitener, _Fitted)
        problem = psi.problem
        forms, traces = np.zeros((problem.size, white.shape[1])), np.zeros(problem.size)
        if problem.noise.parameters:
            noise, pulled = self._marginal.resolved_noise(psi), whitener.whiten_transpose(white)
            for name, rows in noise.contract(pulled, pulled).items():
                forms[problem.rows("noise", name)] = rows
            for name, slope in noise.logdet_slopes().items():
                traces[problem.rows("noise", name)] = slope / whitener.floor
            if self._noise_only_scales:
                traces *= 1 - np.sum(1 - whitener.floor / whitener.levels) / psi.size
            for block in () if self._noise_only_scales else whitener.deficit():
                for name, rows in noise.contract(block, block).items():
                    traces[problem.rows("noise", name)] -= rows.sum(axis=1)
        half = whitener.weights[:, None] * whitener.rotated
        reduced, expected = half.T @ whitener.along(white), half.T @ half
        del half
        for entry, slope in prior_slopes(psi, partial(self._covariance, keep=False)):
            forms[entry] = column_dots(reduced, slope @ reduced)
            traces[entry] = np.vdot(expected, slope)
        return forms, traces


def prior_slopes(psi: Psi, function: Callable[[Values], Array]) -> Iterator[tuple[int, Array]]:
    """Central differences of a `function` of the prior's values, with their entries of θ."""
    problem, values = psi.problem, psi.prior_values
    for name, parameter in problem.covariance_parameters.items():
        relative, rows = problem.must_be_positive(f"prior.{name}"), problem.rows("prior", name)
        for entry in range(parameter.size):
            below, above = neighbours(parameter, values[name], entry, 1e-4, relative=relative)
            slope = function({**values, name: above})
            slope -= function({**values, name: below})
            slope /= np.sum(above - below)
            yield rows.start + entry, slope


def _floor(psi: Psi, noise: Whitener, model: LowRank, signal: Array) -> float:
    """One product measures what the `model` leaves out, which then counts as noise."""
    probe = rademacher(psi.size, 0, Stream.SKETCH, range(1))
    along = model.along(probe)
    leading = np.arange(len(along))[:, None] < psi.size // 2
    probe -= model.combined(leading * along)
    scaled = noise.whiten_transpose(probe)
    left_out = column_dots(scaled, psi.signal(scaled))[0] - signal @ (~leading * along)[:, 0] ** 2
    return 1 + max(left_out, 0) / np.sum(probe**2)
