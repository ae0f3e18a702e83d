"""Convolution with a point-spread function."""

from typing import Any

import numpy as np
from scipy import fft, sparse

from pde_m3c.errors import InputError
from pde_m3c.grid.lattice import Grid
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.model.forward import ForwardModel

BOUNDARIES = {"reflect": "symmetric", "zero": "constant", "periodic": "wrap"}


class Blur(ForwardModel):
    """The data and the unknowns are arrays of one `shape`, with their last axis fastest.

    Args:
        psf: The image of a point, which is at index size // 2 on each axis. It is used as given.
        boundary: What lies beyond the array: its mirror image, "zero", or "periodic".
    """

    shape: tuple[int, int]
    space: Grid

    def __init__(self, shape: Any, psf: Any, boundary: str = "reflect") -> None:
        shape, psf = tuple(np.atleast_1d(shape)), real_array(psf, "the point-spread function")
        self.space = Grid(shape[::-1], order="F", image=len(shape) == 2)
        self.shape = self.space.size, self.space.size
        if psf.ndim != len(shape) or not psf.any():
            raise InputError(
                f"the point-spread function must have {len(shape)} axes and not be zero; its shape "
                f"is {psf.shape}"
            )
        if boundary not in BOUNDARIES:
            raise InputError(f"boundary must be one of {', '.join(BOUNDARIES)}, not {boundary!r}")
        margins = [(size - 1 - size // 2, size // 2) for size in psf.shape]
        numbers = np.arange(1, self.space.size + 1).reshape(shape)
        padded = np.pad(numbers, margins, BOUNDARIES[boundary])  # type: ignore[call-overload]
        self._size = tuple(fft.next_fast_len(size, real=True) for size in padded.shape)
        self._spectrum = fft.rfftn(psf, self._size)
        self._pad = self._placing(padded, [0] * len(shape))
        self._crop = self._placing(numbers, [size - 1 for size in psf.shape]).T

    def _placing(self, numbers: Any, first: list[int]) -> Any:
        """The matrix that puts the unknowns with these `numbers`, from 1, into the FFT's array."""
        margins = [
            (at, size - at - own)
            for at, size, own in zip(first, self._size, numbers.shape, strict=True)
        ]
        whole = np.pad(numbers, margins).ravel()
        rows = np.flatnonzero(whole)
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, whole[rows] - 1)), (len(whole), self.space.size)
        )

    def _convolve(self, block: Array, spectrum: Any) -> Array:
        for column in block.T:
            column[:] = fft.irfftn(
                spectrum * fft.rfftn(column.reshape(self._size)), self._size
            ).ravel()
        return block

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._crop @ self._convolve(np.asfortranarray(self._pad @ x), self._spectrum)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return self._pad.T @ self._convolve(
            np.asfortranarray(self._crop.T @ y), self._spectrum.conj()
        )
