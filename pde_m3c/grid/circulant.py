"""Products with a stationary kernel on a grid, by embedding it in a periodic one."""

import numpy as np
from scipy import fft

from pde_m3c.grid.lattice import Grid
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.launch import thread_share


class Embedding:
    """A `grid` in a periodic one of twice `half` points along each axis.

    A kernel is given at the `offsets`. They are the lags 0 … half of each axis, since it is even in
    each; or, for one that is `turned`, those and the same with y reversed, along a first axis.

    Attributes:
        axes: The grid's axes in the order of the arrays here, whose last is the fastest.
        shape, lags: The grid's, in that order.
    """

    def __init__(self, grid: Grid, *, turned: bool = False) -> None:
        self.axes = slice(None, None, 1 if grid.order == "C" else -1)
        self.shape = grid.shape[self.axes]
        # The longest lag and its opposite may fall together only if the kernel is even.
        self.half = tuple(fft.next_fast_len(max(n - 1 + turned, 1), real=True) for n in self.shape)
        self.period = tuple(2 * half for half in self.half)
        steps = zip(self.half, grid.spacing[self.axes], strict=True)
        self.lags = [np.arange(half + 1) * spacing for half, spacing in steps]
        offsets = np.meshgrid([1, -1][: 1 + turned], *self.lags, indexing="ij", sparse=True)
        signs, *self.offsets = offsets[0], *offsets[1:][self.axes]
        self.offsets[-1] = signs * self.offsets[-1]

    def parities(self, kernel: Array) -> list[Array]:
        """The part of a kernel that is even in each axis and, if it is turned, the odd part."""
        if len(kernel) == 1:
            return [kernel[0]]
        return [(kernel[0] + kernel[1]) / 2, (kernel[0] - kernel[1]) / 2]

    def spectrum(self, kernel: Array) -> Array:
        """The eigenvalues, laid out as a real FFT of the periodic grid is."""
        even, *odd = self.parities(kernel)
        spectrum = fft.dctn(even, type=1)
        for axis, half in enumerate(self.half[:-1]):
            spectrum = np.take(spectrum, np.r_[: half + 1, half - 1 : 0 : -1], axis=axis)
        if odd and min(self.half) > 1:
            sines = fft.dstn(odd[0][1:-1, 1:-1], type=1)
            spectrum[1 : self.half[0], 1:-1] -= sines
            spectrum[: self.half[0] : -1, 1:-1] += sines
        return spectrum

    def _modes(self, field: Array) -> Array:
        modes = fft.rfft(field, self.period[-1], workers=_workers(field))
        for axis in reversed(range(len(self.shape) - 1)):
            modes = fft.fft(
                modes, self.period[axis], axis, overwrite_x=True, workers=_workers(field)
            )
        return modes

    def energies(self, field: Array, spectra: list[Array]) -> list[float]:
        """fieldᵀ K field for the kernel of each spectrum, by Parseval from one transform."""
        modes = self._modes(field)
        power = np.square(modes.real) + np.square(modes.imag)
        power[..., 1:-1] *= 2  # These stand for the opposite frequencies too.
        return [np.vdot(power, spectrum) / np.prod(self.period) for spectrum in spectra]

    def convolve(self, field: Array, spectrum: Array) -> Array:
        """The product with one field, which is padded with zeros to the period.

        Padding and cropping one axis at a time skips the transforms of rows that are all zero.
        """
        modes, workers = self._modes(field), _workers(field)
        modes *= spectrum
        for axis in range(len(self.shape) - 1):
            modes = fft.ifft(modes, axis=axis, overwrite_x=True, workers=workers)
            modes = modes[(slice(None),) * axis + (slice(self.shape[axis]),)]
        return fft.irfft(modes, self.period[-1], workers=workers)[..., : self.shape[-1]]


def _workers(field: Array) -> int:
    return thread_share() if field.size > 100_000 else 1
