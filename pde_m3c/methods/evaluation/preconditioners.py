"""The choice of preconditioner P(θ), and the control variate that a parametric one gives."""

from functools import cached_property

import numpy as np
from scipy import linalg

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.linalg.whitening import LowRank, Nystrom, Whitener, factor
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.model.parameter import Values, same_values
from pde_m3c.model.prior import CoarseModel
from pde_m3c.model.psi import Psi

_COARSE_RANK = 400
# The sketch, its image and the SVD take about five arrays of m × rank numbers.
_SKETCH_NUMBERS = 20_000_000


class Preconditioners:
    """Builds P: the problem's own, else a sparse Ψ, else the prior's coarse model, else Nyström."""

    def __init__(self, marginal: Marginal) -> None:
        self._marginal, self._settings = marginal, marginal.settings
        size = len(marginal.problem.data)
        self._most = min(self._settings.max_rank, max(self._settings.rank, _SKETCH_NUMBERS // size))
        self._image: tuple[Values | None, Array] = None, np.empty(0)

    @cached_property
    def coarse(self) -> CoarseModel | None:
        """The prior's coarse model, if that is what P comes from."""
        problem, rank = self._marginal.problem, min(_COARSE_RANK, self._most)
        return problem.prior.coarse_model(rank) if problem.preconditioner is None else None

    def at(self, psi: Psi, columns: int, like: Whitener | None = None) -> Whitener:
        """P at the θ of `psi`, for solving about `columns` systems, or of the rank of `like`."""
        if (supplied := psi.problem.preconditioner) is not None:
            matrix = supplied(psi.problem.named(psi.theta))
            if np.shape(matrix) != (psi.size, psi.size):
                raise InputError(
                    f"the preconditioner has shape {np.shape(matrix)}, "
                    f"but Ψ has shape {(psi.size, psi.size)}"
                )
            return factor(matrix)
        if (matrix := psi.sparse_matrix()) is not None:
            return factor(matrix)
        noise = self._marginal.resolved_noise(psi)
        if self.coarse is not None:
            return CoarseFactor(psi, noise, self.coarse, self._coarse_image(psi, self.coarse))
        sketch = Nystrom(psi.signal, noise, self._settings.seed)
        if isinstance(like, LowRank):
            return sketch.at_rank(len(like.levels))
        largest = min(psi.size, self._most)
        whitener = sketch.at_rank(min(self._settings.rank, largest))
        while (rank := len(whitener.levels)) < largest:
            # A solve takes about 3.5 √level steps. The last levels of a sketch are too low, so
            # the gain from doubling the rank is judged by the decay before them.
            earlier, later = whitener.levels[[int(0.4 * rank), int(0.8 * rank)]]
            if 3.5 * columns * np.sqrt(later) * (1 - np.sqrt(later / earlier)) < rank:
                break
            whitener = sketch.at_rank(min(largest, 3 * rank // 2 + 1))
        return whitener

    def _coarse_image(self, psi: Psi, coarse: CoarseModel) -> Array:
        """A W, which is kept for as long as A is."""
        if not same_values(self._image[0], psi.forward_values):
            image = psi.columns(lambda part: psi.forward(coarse.basis(part)), coarse.rank)
            self._image = psi.forward_values, image
        return self._image[1]


class CoarseFactor(LowRank):
    """P = (A W) std² K (A W)ᵀ + floor · R, from a coarse model K of the prior's correlation."""

    def __init__(self, psi: Psi, noise: Array, coarse: CoarseModel, image: Array) -> None:
        self._psi, self._coarse, self._image = psi, coarse, image
        scale = noise[:, None] ** -0.5
        values, rotation = linalg.eigh(self._covariance(psi.prior_values), driver="evd")
        root = scale * image @ (rotation * np.sqrt(values.clip(0)))
        vectors, singular, _ = linalg.svd(root, full_matrices=False, check_finite=False)
        signal = singular**2
        # One product measures what the model leaves out, which then counts as noise.
        probe = rademacher(psi.size, 0, Stream.SKETCH, range(1))
        leading = vectors[:, : psi.size // 2]
        probe -= leading @ (leading.T @ probe)
        left_out = column_dots(scale * probe, psi.signal(scale * probe))[0]
        left_out -= signal @ (vectors.T @ probe[:, 0]) ** 2
        floor = 1 + max(left_out, 0) / np.sum(probe**2)
        super().__init__(noise, vectors, signal + floor, floor)

    def _covariance(self, values: Values) -> Array:
        return values["std"] ** 2 * self._coarse.correlation(values)

    def control(self, probes: Array) -> Array:
        """yᵀ(∂P/∂θ)y − trace(P⁻¹ ∂P/∂θ) for y = Gᵀw, shape (p, k).

        It has mean zero, and follows the noise of the same estimate for Ψ as closely as P follows
        Ψ. The floor and A are held fixed in ∂P/∂θ.
        """
        psi, problem = self._psi, self._psi.problem
        whitened = self.whiten_transpose(probes)
        result = np.zeros((problem.size, probes.shape[1]))
        if "noise.variance" in problem.slices:
            deviation = whitened**2 - self.inverse_diagonal()[:, None]
            result[problem.slices["noise.variance"]] = problem.noise.gradient(deviation)
        reduced, half = self._image.T @ whitened, self.whiten(self._image)
        expected = half.T @ half
        for name in problem.prior.parameters.keys() - {"mean"}:
            for entry in range(problem.size)[problem.slices[f"prior.{name}"]]:
                step = 1e-4 * psi.theta * (np.arange(problem.size) == entry)
                above, below = (problem.values("prior", psi.theta + s) for s in (step, -step))
                slope = (self._covariance(above) - self._covariance(below)) / (2 * step[entry])
                result[entry] = column_dots(reduced, slope @ reduced) - np.sum(expected * slope)
        return result
