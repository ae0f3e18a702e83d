"""The contract of a preconditioner P(θ) ≈ Ψ, and those that need no model of the prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.projection import projected
from pde_m3c.linalg.sketch import Nystrom
from pde_m3c.linalg.sparse_factor import factor
from pde_m3c.linalg.team import sum_over
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.model.psi import Psi
from pde_m3c.model.roles import Kind

# Up to this many data, the first preconditioner can have nearly their rank.
FEW_DATA = 500
# The most numbers in an array of m × rank. A sketch, its image and the SVD take about five such.
DENSE_NUMBERS = 20_000_000
# A product with a prior, by FFT or sparse solves; and one with a sparse matrix and its transpose.
_WORK_PER_UNKNOWN, _WORK_PER_ENTRY = 4000.0, 40.0
# The factor on a length that is a large change.
_MUCH = 3.0


class Recipe(NamedTuple):
    """Which preconditioner to use. It is part of the state, so a resumed run has the same.

    Attributes:
        kind: Its name; none for the one that a search begins with.
        size: Its rank or its number of neighbours; zero for the usual one.
        theta: Where it was chosen. What it measures only once, it measures there.
        pace: The steps for each factor e of the residual, beyond which it is chosen anew.
        controls: Whether its control variate is used. Where P follows Ψ badly, that adds noise.
    """

    kind: str = ""
    size: int = 0
    theta: Sequence[float] = ()
    pace: float = 1.6
    controls: bool = True

    @property
    def make(self) -> tuple[object, ...]:
        """What P itself depends on."""
        return self.kind, self.size, tuple(self.theta)


class Work(NamedTuple):
    """In operations of a dense matrix product: `once`, at `each_theta`, and for `each_step`."""

    once: float
    each_theta: float
    each_step: float


class Preconditioner(ABC):
    """Builds P at any θ.

    Attributes:
        name: That of its kind.
        follows: Whether P is a cheap and smooth function of θ. It is then built at every θ, and
            otherwise kept while θ moves little.
        remembers: Whether it keeps something of the θ at which it was chosen.
        sizes: Those that it may have, rising.
        gain: The power of its size by which the steps fall.
        best_pace: The least that can be hoped for, in the sense of a `Recipe`.
    """

    name: str
    follows = remembers = False
    sizes: Sequence[int] = (1,)
    gain, best_pace = 0.0, 0.3

    def __init__(self, marginal: Marginal, size: int, theta: Array) -> None:
        self._marginal, self._theta, settings = marginal, theta, marginal.settings
        affordable = max(settings.rank, DENSE_NUMBERS // len(marginal.problem.data))
        self._most_rank = min(settings.max_rank, affordable)
        self.size = size or self.sizes[0]

    def __str__(self) -> str:
        return self.name + f" ({self.size})" * (len(self.sizes) > 1)

    @abstractmethod
    def applies(self, psi: Psi) -> bool:
        """Whether it can be built for this problem."""

    def work(self, size: int) -> Work | None:
        """What it takes at that `size`, besides a solve's products. None: it has no rival."""
        return None

    def is_out_of_date(self, psi: Psi) -> bool:
        """Whether A or the prior's shape has changed much since it was made, and that matters."""
        problem, (then, now) = psi.problem, np.abs([self._theta, psi.theta])
        moved = np.maximum(then, now) > _MUCH * np.minimum(then, now)
        moved &= problem.entries(Kind.LENGTH, Kind.SHAPE) & problem.of_part("prior")
        return self.remembers and bool(moved.any() or psi.forward_values)

    def at(self, psi: Psi, columns: int, like: Whitener | None = None) -> Whitener:
        """P at the θ of `psi`, for about `columns` solves, or of the same make as `like`."""
        return projected(self.build(psi, columns, like), psi.problem.trend)

    @abstractmethod
    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        """The same, before the covariates are taken out."""

    def control(self, psi: Psi, whitener: Whitener, probes: Array) -> Array | float:
        """yᵀ(∂P/∂θ)y − trace(P⁻¹ ∂P/∂θ) for y = Gᵀw, shape (p, k).

        It has mean zero, and follows the noise of the same estimate for Ψ as closely as P follows
        Ψ, so it is a control variate.
        """
        inner, fitted = whitener.unprojected
        white = np.hstack([probes - fitted @ (fitted.T @ probes), fitted])
        if (found := self._slopes(psi, inner, white)) is None:
            return 0.0
        (forms, lost), traces = np.hsplit(found[0], [probes.shape[1]]), found[1]
        return forms - (traces - lost.sum(axis=1))[:, None]

    def _slopes(self, psi: Psi, whitener: Whitener, white: Array) -> tuple[Array, Array] | None:
        """The two terms of the control, for what `build` gave at this θ, if it has them."""
        return None


def product_work(marginal: Marginal) -> tuple[float, float]:
    """That of a column's product with A and Aᵀ, and with Ψ. No clock, so that runs repeat."""
    problem, operators = marginal.problem, marginal.operators
    prior = _WORK_PER_UNKNOWN * problem.space.size * len(problem.prior.terms())
    forward = prior
    if problem.forward._is_matrix:
        forward = 8.0 * len(problem.data) * problem.space.size
        if (entries := operators.entries({})) is not None:
            forward = _WORK_PER_ENTRY * float(sum_over(problem.space.comm, np.array(entries.nnz)))
    return forward, forward + prior


class Supplied(Preconditioner):
    """The factor of the matrix that the problem gives."""

    name = "supplied"

    def applies(self, psi: Psi) -> bool:
        return psi.problem.preconditioner is not None

    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        assert psi.problem.preconditioner is not None
        matrix = psi.problem.preconditioner(psi.problem.named(psi.theta))
        if np.shape(matrix) == (len(kept := psi.problem.kept),) * 2 and not kept.all():
            matrix = (sparse.csr_array if sparse.issparse(matrix) else np.array)(matrix)[kept][
                :, kept
            ]
        if np.shape(matrix) != (psi.size, psi.size):
            raise InputError(
                f"the preconditioner has shape {np.shape(matrix)}, "
                f"but Ψ has shape {(psi.size, psi.size)}"
            )
        return factor(matrix)


class Sparse(Preconditioner):
    """The factor of Ψ itself, where that is sparse."""

    name = "factor"

    def applies(self, psi: Psi) -> bool:
        return psi.sparse_matrix is not None

    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        return factor(psi.sparse_matrix)


class Sketched(Preconditioner):
    """Nyström's, whose rank grows while that saves more products than it costs."""

    name = "sketch"

    def applies(self, psi: Psi) -> bool:
        return True

    def work(self, size: int) -> Work:
        rows = len(self._marginal.problem.data)
        rank = min(rows, self._most_rank)
        return Work(0, rank * product_work(self._marginal)[1] / 2, 8.0 * rows * rank)

    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        settings = self._marginal.settings
        sketch = Nystrom(psi.signal, self._marginal.resolved_noise(psi).whitener, settings.seed)
        if like is not None:
            return sketch.at_rank(like.leading.shape[1])
        largest = min(psi.size, self._most_rank)
        whitener = sketch.at_rank(min(settings.rank, largest))
        while (rank := len(whitener.levels)) < largest:
            # A solve takes about 3.5 √level steps. The last levels of a sketch are too low, so
            # the gain from doubling the rank is judged by the decay before them.
            earlier, later = whitener.levels[[int(0.4 * rank), int(0.8 * rank)]]
            if 3.5 * columns * np.sqrt(later) * (1 - np.sqrt(later / earlier)) < rank:
                break
            whitener = sketch.at_rank(min(largest, 3 * rank // 2 + 1))
        return whitener
