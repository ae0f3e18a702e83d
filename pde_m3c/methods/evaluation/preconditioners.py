"""The contract of a preconditioner P(θ) ≈ Ψ, and those that need no model of the prior."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.projection import projected
from pde_m3c.linalg.sketch import Nystrom
from pde_m3c.linalg.sparse_factor import factor
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.model.psi import Psi

# The sketch, its image and the SVD take about five arrays of m × rank numbers.
_SKETCH_NUMBERS = 20_000_000


class Preconditioner(ABC):
    """Builds P at any θ.

    Attributes:
        follows: Whether P is a cheap and smooth function of θ. It is then built at every θ, and
            otherwise kept while θ moves little.
    """

    follows = False

    def __init__(self, marginal: Marginal) -> None:
        self._marginal, settings = marginal, marginal.settings
        affordable = max(settings.rank, _SKETCH_NUMBERS // len(marginal.problem.data))
        self._most_rank = min(settings.max_rank, affordable)

    @abstractmethod
    def applies(self, psi: Psi) -> bool:
        """Whether it can be built for this problem."""

    def at(self, psi: Psi, columns: int, like: Whitener | None = None) -> Whitener:
        """P at the θ of `psi`, for about `columns` solves, or of the same make as `like`."""
        return projected(self.build(psi, columns, like), psi.problem.trend)

    @abstractmethod
    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        """The same, before the covariates are taken out."""

    def control(self, psi: Psi, whitener: Whitener, probes: Array) -> Array | float:
        """A control variate for each probe's estimate of trace(Ψ⁻¹ ∂Ψ/∂θ), shape (p, k)."""
        return 0.0


class Supplied(Preconditioner):
    """The factor of the matrix that the problem gives."""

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

    def applies(self, psi: Psi) -> bool:
        return psi.sparse_matrix is not None

    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        return factor(psi.sparse_matrix)


class Sketched(Preconditioner):
    """Nyström's, whose rank grows while that saves more products than it costs."""

    def applies(self, psi: Psi) -> bool:
        return True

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
