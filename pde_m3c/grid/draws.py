"""Exact samples of a Matérn field on a grid, also where the length exceeds the domain."""

import numpy as np
from scipy.special import gammaln

from pde_m3c.grid.circulant import Embedding
from pde_m3c.linalg.arrays import Array

# exp(−18.4) = 1e-8: where a Gaussian counts as zero.
_DECAY = 18.4


class Sampler:
    """Draws from a Matérn correlation, given as `kernel` on the `lags` of each axis, in lengths.

    The embedding of a long kernel has negative eigenvalues. But a Matérn kernel is a mixture of
    Gaussians exp(−r²/4t), with t gamma-distributed. The wide ones are separable and have few
    Fourier terms, so they are drawn one by one, and what remains is short enough to embed.
    """

    def __init__(self, embedding: Embedding, lags: list[Array], kernel: Array, nu: float) -> None:
        self._embedding = embedding
        self._wide: list[tuple[float, list[Array]]] = []
        spectrum = embedding.spectrum(kernel)
        if -spectrum.clip(max=0).mean() > 1e-7 * (1 - kernel.min()):
            rate, spacing = 2 * nu, 0.5 / max(1, np.sqrt(nu))
            reach = min(lag[-1] for lag, n in zip(lags, embedding.shape, strict=True) if n > 1)
            first, last = np.log(reach**2 / (4 * _DECAY)), np.log((2 * nu + 40) / rate)
            for time in np.exp(np.arange(first, last, spacing)):
                weight = spacing * np.exp(nu * np.log(rate * time) - rate * time - gammaln(nu))
                squares = sum(lag**2 for lag in np.meshgrid(*lags, indexing="ij", sparse=True))
                kernel = kernel - weight * np.exp(-squares / (4 * time))
                points = (lag[:n] for lag, n in zip(lags, embedding.shape, strict=True))
                self._wide.append((np.sqrt(weight), [_gaussian_root(x, time) for x in points]))
            spectrum = embedding.spectrum(kernel)
        self._root = np.sqrt(spectrum.clip(0))

    def draw(self, generator: np.random.Generator) -> Array:
        """One field."""
        noise = generator.standard_normal(self._embedding.period)
        field = self._embedding.convolve(noise, self._root)
        for scale, roots in self._wide:
            term = scale * generator.standard_normal([root.shape[1] for root in roots])
            for root in roots:
                term = np.tensordot(term, root, axes=(0, 1))
            field = field + term
        return field


def _gaussian_root(points: Array, time: float) -> Array:
    """F with F Fᵀ = exp(−(xᵢ − xⱼ)²/4t), from the Fourier series over a long enough period."""
    step = 2 * np.pi / (points[-1] + np.sqrt(4 * _DECAY * time))
    frequencies = step * np.arange(int(np.sqrt(_DECAY / time) / step) + 2)
    weights = 2 * step * np.sqrt(time / np.pi) * np.exp(-time * frequencies**2)
    weights[0] /= 2
    phases = np.outer(points, frequencies)
    return np.hstack([np.cos(phases), np.sin(phases)]) * np.sqrt(np.tile(weights, 2))
