"""Each datum as the others predict it, at the estimated θ.

With r = Ψ⁻¹(b − Aμ) and dᵢ = (Ψ⁻¹)ᵢᵢ, that prediction is bᵢ − rᵢ / dᵢ with variance 1 / dᵢ. Probes
ζ with covariance Ψ⁻¹ give d, as the known diagonal of P⁻¹ times the ratio of Σζᵢ² to the same sum
for P. What is left of their noise is that of Ψ − P.
"""

import numpy as np
from scipy.special import ndtr

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.lanczos import lanczos
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.methods.evaluation.evaluator import Evaluation
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.methods.search.intervals import Z_95
from pde_m3c.methods.settings import Settings

# Probes are added until d has this relative error, in the root mean square over the data.
_PRECISION_ERROR = 0.005
_FIRST_PROBES, _LARGEST_BATCH = 16, 128
_JACKKNIFE_PARTS = 16


def precisions(conditional: Conditional, settings: Settings) -> Array:
    """d: exact from a factor of Ψ, or else from at most `samples` probes."""
    psi, whitener = conditional.psi, conditional.whitener
    diagonal = whitener.inverse_diagonal()
    if conditional.factor is not None:
        return diagonal
    sums, done = np.zeros((5, psi.size)), 0
    while done < max(settings.samples, _FIRST_PROBES):
        columns = range(done, done + int(np.clip(done, _FIRST_PROBES, _LARGEST_BATCH)))

        def work(part: slice, columns: range = columns) -> Array:
            white = rademacher(whitener.white_size, settings.seed, Stream.LEFT_OUT, columns[part])
            found = lanczos(
                whitener.whitened(psi), white, rtol=0.01, max_steps=settings.max_solver_steps
            )
            a, b = (whitener.whiten_transpose(x) ** 2 for x in (found.inverse_root, white))
            return np.sum([a, b, a * a, a * b, b * b], axis=2)

        sums, done = sums + np.sum(psi.share(work, len(columns)), axis=0), columns.stop
        a, b, aa, ab, bb = sums[:, diagonal > 0]
        if np.mean(aa / a**2 - 2 * ab / (a * b) + bb / b**2) < _PRECISION_ERROR**2:
            break
    return _scaled(diagonal, sums[0], sums[1])


def _scaled(diagonal: Array, for_psi: Array, for_p: Array) -> Array:
    return diagonal * np.divide(for_psi, for_p, out=np.ones(len(diagonal)), where=for_p > 0)


def predictions(data: Array, solution: Array, diagonal: Array) -> tuple[Array, Array]:
    """The means and the stds. A datum that a covariate alone fits has NaN and infinity."""
    known = diagonal > 0
    safe = np.where(known, diagonal, 1)
    return np.where(known, data - solution / safe, np.nan), np.where(known, safe**-0.5, np.inf)


class Appraisal:
    """d and the scores from the probes of the search's last evaluation, at no further cost.

    Attributes:
        diagonal: d.
        scores: "rmse", "crps" and the "coverage" of 95% intervals.
    """

    def __init__(self, last: Evaluation) -> None:
        whitener, self._solution = last.fit.whitener, last.fit.solution[:, 0]
        self._counted = ~last.fit.psi.problem.noise.switched_off
        self.diagonal = exact = whitener.inverse_diagonal()
        scores = self._scores(exact)
        if (probes := last.probes) is not None:
            squares = np.array([probes.solved, whitener.whiten_transpose(probes.white)]) ** 2
            fixed, random = squares[..., : probes.exact].sum(axis=2), squares[..., probes.exact :]
            count = random.shape[2]
            self.diagonal = _scaled(exact, *(fixed + random.sum(axis=2) / max(count, 1)))
            scores = self._scores(self.diagonal)
            if (parts := min(count, _JACKKNIFE_PARTS)) > 1:
                # Noise in d inflates the scores, by a share that falls as 1 / probes.
                rest = (np.delete(random, slice(k, None, parts), 2).mean(2) for k in range(parts))
                fewer = np.mean([self._scores(_scaled(exact, *(fixed + x))) for x in rest], axis=0)
                scores[:2] *= (scores[:2] / fewer[:2]) ** (parts - 1)
        self.scores = dict(zip(("rmse", "crps", "coverage"), scores.tolist(), strict=True))

    def _scores(self, diagonal: Array) -> Array:
        if not (rows := self._counted & (diagonal > 0)).any():
            return np.full(3, np.nan)
        std = diagonal[rows] ** -0.5
        z = self._solution[rows] * std
        crps = z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5
        rmse = np.sqrt(np.mean((z * std) ** 2))
        return np.array([rmse + 1e-300, np.mean(std * crps), np.mean(np.abs(z) <= Z_95)])
