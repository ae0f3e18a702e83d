"""What the data explain of each unknown's variance: the diagonal of Q Aᵀ Ψ⁻¹ A Q.

For directions w with wᵢᵀ Ψ wⱼ = δᵢⱼ it is the sum of (Q Aᵀ w)². The block Lanczos process finds
those that matter first, and one product with Ψ gives both a direction and its term. What is left
out only makes the posterior variance larger, and smoothly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.linalg.projection import FITTED, projected
from pde_m3c.linalg.sketch import nystrom
from pde_m3c.linalg.sparse_factor import SparseFactor
from pde_m3c.linalg.stages import reached, stage
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.model.psi import Psi

_BLOCK, _WITNESSES = 32, 8
# The bound on what is left out, as a share of the posterior variance: its root mean square over
# the unknowns, and its largest.
_TYPICAL, _WORST = 0.015, 0.15
# Beyond this many for each draw, the draws are quicker.
DIRECTIONS_PER_DRAW = 4
# Directions that are less conjugate than this have lost too much to rounding.
_MOST_ERROR = 1e-3


@dataclass(frozen=True)
class Explained:
    """This rank's rows of it, from `rank` directions, or from all if that is None."""

    variance: Array
    rank: int | None = None


def explained_by_entries(psi: Psi) -> Explained | None:
    """Where Ψ and A are sparse, it needs only those entries of Ψ⁻¹ that Ψ has."""
    matrix = psi.sparse_matrix
    if matrix is None or (entries := psi.operators.entries(psi.forward_values)) is None:
        return None
    spread = sparse.csc_array(psi.prior_values["std"] ** 2 * entries)
    factor = SparseFactor(matrix, pattern=abs(entries) @ abs(entries).T)
    variance = (spread * (factor.inverse_entries @ spread)).sum(axis=0)
    if (trend := psi.problem.trend).size:
        pulled = factor.whiten_transpose(linalg.qr(factor.whiten(trend), mode="economic")[0])
        variance -= np.sum((spread.T @ pulled) ** 2, axis=1)
    return Explained(variance)


class Directions:
    """Conjugate directions for Ψ, whitened by the noise and free of the covariates.

    Args:
        draws: How many would take their place. As many directions as that are never left out.
    """

    def __init__(self, marginal: Marginal, psi: Psi, draws: int) -> None:
        self._psi, self._seed, self._draws = psi, marginal.settings.seed, draws
        noise = marginal.resolved_noise(psi)
        self._noise = noise.whitener
        # The least eigenvalue that the whitened Ψ can have.
        self._floor = float(np.min(psi.noise.diagonal / noise.diagonal))
        self._trend = np.linalg.qr(self._noise.whiten(psi.problem.trend))[0]
        self._all = psi.size - self._trend.shape[1]
        affordable = psi.operators.team.agree(memory_per_rank()) // (8 * 16 * psi.size)
        self.most = min(self._all, DIRECTIONS_PER_DRAW * draws, affordable)
        self._store, self._rank = np.empty((2, self.most, psi.size)), 0

    @property
    def _known(self) -> tuple[Array, Array]:
        """The directions, and their products with Ψ."""
        return self._store[0, : self._rank].T, self._store[1, : self._rank].T

    def _fresh(self, block: Array) -> Array:
        """What is new in a block: conjugate to all that is known."""
        directions, images = self._known
        block = block - self._trend @ (self._trend.T @ block)
        return block - directions @ (images.T @ block)

    def _products(self, block: Array) -> tuple[Array, Array]:
        """Q Aᵀ and Ψ times a whitened block."""
        psi, given = self._psi, self._noise.whiten_transpose(block)
        mine = np.zeros_like(given)

        def work(part: slice) -> Array:
            mine[:, part] = psi.forward(spread := psi.spread(given[:, part]))
            return spread

        fields = psi.operators.fields(work, given.shape[1], psi.prepare)
        image = psi.operators.team.joined(mine) + psi.noise(given)
        if psi.problem.between_nodes:
            image += psi.remainder(given)
        return fields, self._noise.whiten(image)

    def _extend(self, block: Array) -> tuple[Array, Array]:
        """Add the directions of a block. Returns Q Aᵀ and Ψ times them."""
        for _ in range(3):
            block = linalg.qr(self._fresh(block), mode="economic", check_finite=False)[0]
        fields, image = self._products(block)
        gram = self._psi.operators.team.agree(block.T @ image)
        inverse = np.linalg.inv(np.linalg.cholesky((gram + gram.T) / 2)).T
        image = image @ inverse
        self._store[:, self._rank :][:, : len(gram)] = (block @ inverse).T, image.T
        self._rank += len(gram)
        return fields @ inverse, image

    @stage("the pointwise std, direction by direction")
    def explain(self, prior: Array) -> Explained | None:
        """Given the `prior` variance. None if too many directions matter, or rounding is too large.

        A few random witnesses, kept conjugate to the directions, bound what the rest would add.
        """
        psi, total = self._psi, np.zeros(len(prior))
        block = rademacher(psi.size, self._seed, Stream.SKETCH, range(_BLOCK + _WITNESSES))
        block, witnesses = block[:, :_BLOCK], self._fresh(block[:, _BLOCK:])
        # Without a remainder, the signal has at most the rank of the unknowns.
        enough = min(self._all, np.inf if psi.problem.between_nodes else psi.problem.space.size)
        may_stop, bounds = self._all > self._draws, list[float]()
        left = self._products(witnesses)[0] if may_stop else np.empty(0)
        while self._rank < self.most:
            try:
                fields, block = self._extend(block[:, : self.most - self._rank])
            except np.linalg.LinAlgError:
                return None
            total += np.einsum("ij,ij->i", fields, fields)
            reached(self._rank / self.most)
            if self._all - self._rank <= self._draws and self.most == self._all:
                continue
            if may_stop:
                left -= fields @ (block.T @ witnesses)
                bounds.append(self._excess(left, prior - total))
                if bounds[-1] <= 1:
                    return Explained(total, self._rank) if self._sound() else None
                if self.most < enough and self._hopeless(bounds):
                    return None
        return Explained(total) if self._rank == self._all and self._sound() else None

    def _excess(self, left: Array, variance: Array) -> float:
        """The bound on what is left out, over what is allowed."""
        bound = np.einsum("ij,ij->i", left, left) / _WITNESSES / self._floor
        shares = self._psi.problem.space.gather(bound / np.maximum(variance, 1e-3 * bound + 1e-300))
        excess = max(np.sqrt(np.mean(shares**2)) / _TYPICAL, shares.max() / _WORST)
        return self._psi.operators.team.agree(float(excess))

    def _hopeless(self, bounds: list[float]) -> bool:
        """Whether it would stay too large even if it fell as the fourth power of the rank."""
        return len(bounds) >= 4 and bounds[-1] * (self._rank / self.most) ** 4 > 1

    def _sound(self) -> bool:
        directions, images = self._known
        probe = rademacher(self._rank, 0, Stream.CHECK, range(1))
        error = np.sqrt(np.mean((directions.T @ (images @ probe) - probe) ** 2))
        return self._psi.operators.team.agree(bool(error < _MOST_ERROR))

    def precisions(self) -> Array | None:
        """The diagonal of Ψ⁻¹, less the covariates' part, if all directions are known."""
        if self._rank < self._all:
            return None
        fitted = np.sum(self._noise.whiten_transpose(self._trend) ** 2, axis=1)
        free = fitted < (1 - FITTED) * self._noise.inverse_diagonal()
        return free * np.sum(self._noise.whiten_transpose(self._known[0]) ** 2, axis=1)

    def preconditioner(self) -> Whitener:
        """Nyström's, with the directions as its sketch."""
        (directions, images), psi = self._known, self._psi
        sketch, upper = linalg.qr(directions, mode="economic")
        signal = images - self._noise.whitened(psi.noise)(directions)
        signal = linalg.solve_triangular(upper, signal.T, trans="T").T
        return projected(nystrom(self._noise, sketch, signal), psi.problem.trend)
