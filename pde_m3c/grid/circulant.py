"""Products with a stationary kernel on a grid, by embedding it in a periodic one."""

import numpy as np
from scipy import fft

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.launch import thread_share


class Embedding:
    """A grid of `shape` in a periodic grid of twice `half` points along each axis.

    A kernel is given on the lags 0 … half of each axis, and is even in each.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.half = tuple(fft.next_fast_len(max(count - 1, 1), real=True) for count in shape)
        self.period = tuple(2 * half for half in self.half)

    def spectrum(self, kernel: Array) -> Array:
        """The eigenvalues, laid out as a real FFT of the periodic grid is."""
        spectrum = fft.dctn(kernel, type=1)
        for axis, half in enumerate(self.half[:-1]):
            spectrum = np.take(spectrum, np.r_[: half + 1, half - 1 : 0 : -1], axis=axis)
        return spectrum

    def convolve(self, field: Array, spectrum: Array) -> Array:
        """The product with one field, which is padded with zeros to the period.

        Padding and cropping one axis at a time skips the transforms of rows that are all zero.
        """
        workers = thread_share() if field.size > 100_000 else 1
        axes = range(len(self.shape) - 1)
        modes = fft.rfft(field, self.period[-1], workers=workers)
        for axis in reversed(axes):
            modes = fft.fft(modes, self.period[axis], axis, overwrite_x=True, workers=workers)
        modes *= spectrum
        for axis in axes:
            modes = fft.ifft(modes, axis=axis, overwrite_x=True, workers=workers)
            modes = modes[(slice(None),) * axis + (slice(self.shape[axis]),)]
        return fft.irfft(modes, self.period[-1], workers=workers)[..., : self.shape[-1]]
