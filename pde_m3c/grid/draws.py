"""Exact samples of a Matérn field on a grid, also where the length exceeds the domain."""

import numpy as np
from scipy.special import gammaln

from pde_m3c.grid.circulant import Embedding
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.kernel import Kernel

# exp(−18.4) = 1e-8: where a Gaussian counts as zero.
_DECAY = 18.4


class Sampler:
    """Draws from a Matérn correlation.

    The embedding of a long kernel has negative eigenvalues. But a Matérn kernel is a mixture of
    Gaussians exp(−r²/4t), with t gamma-distributed. The wide ones have few Fourier terms, so they
    are drawn one by one, and what remains is short enough to embed.
    """

    def __init__(self, embedding: Embedding, kernel: Kernel) -> None:
        self._embedding = embedding
        self._wide: list[tuple[Array, list[Array]]] = []
        values, nu = kernel(embedding.offsets), kernel.nu
        spectrum = embedding.spectrum(values)
        if -spectrum.clip(max=0).mean() > 1e-7 * (1 - values.min()):
            # r² = dᵀ spread⁻¹ d, with the axes in the order of the arrays.
            spread = kernel.axes.T * np.square(kernel.lengths) @ kernel.axes
            spread = spread[embedding.axes, embedding.axes]
            points = [lag[:n] for lag, n in zip(embedding.lags, embedding.shape, strict=True)]
            reaches = np.array([lag[-1] for lag in embedding.lags]) ** 2 / np.diag(spread)
            reach = reaches[np.array(embedding.shape) > 1].min()
            squares = sum(x**2 for x in kernel.in_lengths(embedding.offsets))
            rate, spacing = 2 * nu, 0.5 / max(1, np.sqrt(nu))
            first, last = np.log(reach / (4 * _DECAY)), np.log((2 * nu + 40) / rate)
            for time in np.exp(np.arange(first, last, spacing)):
                weight = spacing * np.exp(nu * np.log(rate * time) - rate * time - gammaln(nu))
                values = values - weight * np.exp(-squares / (4 * time))
                self._wide.append(_fourier_series(points, time * spread, weight))
            spectrum = embedding.spectrum(values)
        self._root = np.sqrt(spectrum.clip(0))

    def draw(self, generator: np.random.Generator) -> Array:
        """One field."""
        noise = generator.standard_normal(self._embedding.period)
        field = self._embedding.convolve(noise, self._root)
        for sizes, waves in self._wide:
            term = sizes * generator.standard_normal((*sizes.shape, 2)).view(complex)[..., 0]
            for wave in waves[:-1]:
                term = np.tensordot(term, wave, axes=(0, 1))
            # Only the real part is wanted of the last and largest product.
            parts = (
                np.concatenate([term.real, -term.imag]),
                np.hstack([waves[-1].real, waves[-1].imag]),
            )
            field = field + np.tensordot(*parts, axes=(0, 1))
        return field


def _fourier_series(points: list[Array], spread: Array, weight: float) -> tuple[Array, list[Array]]:
    """weight · exp(−dᵀ spread⁻¹ d / 4) over a long enough period: its terms' roots and waves.

    Of each pair of opposite frequencies along the last axis, one is kept.
    """
    steps = 2 * np.pi / ([x[-1] for x in points] + np.sqrt(4 * _DECAY * np.diag(spread)))
    counts = (np.sqrt(_DECAY * np.diag(np.linalg.inv(spread))) / steps).astype(int) + 1
    frequencies = [step * np.arange(-n, n + 1) for step, n in zip(steps, counts, strict=True)]
    frequencies[-1] = frequencies[-1][counts[-1] :]
    lattice = np.stack(np.meshgrid(*frequencies, indexing="ij"), axis=-1)
    terms = np.exp(-np.sum(lattice @ spread * lattice, axis=-1))
    terms[..., 1:] *= 2
    waves = [np.exp(1j * np.outer(x, f)) for x, f in zip(points, frequencies, strict=True)]
    return np.sqrt(weight * terms * steps.prod() * np.sqrt(np.linalg.det(spread / np.pi))), waves
