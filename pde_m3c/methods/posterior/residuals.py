"""Whether what the model leaves of the data looks like its noise.

The residuals of the posterior mean are neither independent nor of full size. Those of a posterior
draw are both, exactly, if the model is right. Each of the four tests has a chance of 0.5% to
object to data from the model, and three also ask for an effect that is large enough to matter.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.special import chdtr, chdtrc, ndtri

from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.methods.posterior.conditional import Conditional

_LEVEL = 0.005
_SUSPECTS = 4
_START = "The residuals are not noise: "
_MODEL_ERROR = (
    " The forward model or the prior may not describe these data, and the estimate and its error"
    " bars may then be far off."
)


def residual_warnings(
    conditional: Conditional, solution: Array, diagonal: Array, seed: int
) -> list[str]:
    """`solution` is Ψ⁻¹(b − Aμ), and `diagonal` a rough one of Ψ⁻¹."""
    notes = list(_outlier(conditional, solution[:, 0], diagonal))
    noise = conditional.noise_draw(solution, seed)
    problem = conditional.psi.problem
    # Gaps stay where they were, so that a lag keeps its meaning.
    in_place = np.nan_to_num(problem.as_given(noise * ~problem.noise.switched_off))
    noise = noise[~problem.noise.switched_off]
    found = [*_size(noise), *_correlation(in_place), *([] if notes else _tails(noise))]
    return notes + [_START + "; ".join(found) + "." + _MODEL_ERROR] * bool(found)


def _outlier(conditional: Conditional, solution: Array, rough: Array) -> Iterator[str]:
    """A datum is rᵢ / √(Ψ⁻¹)ᵢᵢ stds from what the others predict. `rough` picks the suspects."""
    limit = -ndtri(_LEVEL / 2 / len(solution))
    rough = np.abs(solution) / np.sqrt(np.where(rough > 0, rough, np.inf))
    suspects = np.argsort(-rough)[:_SUSPECTS]
    if not len(suspects := suspects[rough[suspects] > 0.6 * limit]):
        return
    units = (np.arange(len(solution))[:, None] == suspects).astype(float)
    diagonal = column_dots(units, conditional.solve(units, rtol=0.03))
    scores = np.abs(solution[suspects]) / np.sqrt(diagonal)
    if scores.max() > limit:
        number = conditional.psi.problem.data_numbers[suspects[np.argmax(scores)]]
        yield (
            f"{_START}datum {number} is {scores.max():.3g} std from what "
            "the others predict. An outlier distorts θ and the reconstruction: correct it, or "
            "leave it out."
        )


def _size(noise: Array) -> Iterator[str]:
    total, ratio = noise @ noise, np.sqrt(np.mean(noise**2))
    chance = 2 * min(chdtr(len(noise), total), chdtrc(len(noise), total))
    if chance < _LEVEL and not 0.8 < ratio < 1.1:
        yield f"they are {ratio:.2g} times the size that the noise should have"


def _correlation(noise: Array) -> Iterator[str]:
    """Data in a regular order have their neighbours in space or time at a few fixed lags."""
    size = len(noise)
    if size < 20:
        return
    lags = np.arange(1, size // 2)

    def lagged(values: Array) -> Array:
        return fft.irfft(np.abs(fft.rfft(values, 2 * size)) ** 2)[lags]

    # Each sum is set against its own terms, so that no single large pair decides.
    sums = lagged(noise)
    scores = np.abs(sums) / np.sqrt(lagged(noise**2).clip(0) + 1e-6 * np.mean(noise**2) ** 2)
    correlations = sums / (size - lags) / np.mean(noise**2)
    # Half the chance goes to the next datum, where most correlation shows.
    limits = -ndtri(_LEVEL / 4 / np.where(lags == 1, 1, len(lags)))
    if (failed := (scores > limits) & (np.abs(correlations) > 0.1)).any():
        worst = np.argmax(scores * failed)
        yield f"data {lags[worst]} apart in order have a correlation of {correlations[worst]:.2f}"


def _tails(noise: Array) -> Iterator[str]:
    """By Geary's ratio of the mean size to the root mean square, which is soon normal."""
    ratio = np.mean(np.abs(noise)) / np.sqrt(np.mean(noise**2))
    score = (ratio - np.sqrt(2 / np.pi)) / np.sqrt((1 - 3 / np.pi) / len(noise))
    if len(noise) >= 20 and score < ndtri(_LEVEL) and ratio < 0.76:
        yield "some are far larger than the rest, as with outliers or a noise level that varies"
