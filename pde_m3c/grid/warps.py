"""Super-resolution: each frame is an affine warp of one image, averaged over blocks."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.grid.lattice import Grid
from pde_m3c.linalg.arrays import Array, real_vector, whole_number
from pde_m3c.linalg.cubic import cubic_weights
from pde_m3c.model.forward import ForwardModel
from pde_m3c.model.parameter import Parameter


def pixel_centres(shape: tuple[int, ...]) -> Array:
    """Rows x, y and 1 for the pixels of an image, which spans [−1, 1]² with y downward."""
    y, x = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in shape), indexing="ij")
    return np.array([x.ravel(), y.ravel(), np.ones(x.size)])


def warped_pixels(shape: tuple[int, ...], warp: Any) -> Array:
    """The column and row, in pixels, that each pixel of the warped image is taken from."""
    centres = pixel_centres(shape)
    moved = centres[:2] + np.reshape(warp, (2, 3)) @ centres
    return (moved + 1) * np.array(shape[::-1])[:, None] / 2 - 0.5


class SuperResolution(ForwardModel):
    """A = [D; D S(θ¹); …]: a reference frame, then one frame for each warp.

    The six numbers (a, b, c, d, e, f) of a warp take the point (x, y) of its frame from
    (x + a x + b y + c, y + d x + e y + f), where the image spans [−1, 1]². S is cubic convolution,
    whose derivative is continuous, with the edge pixels repeated. The unknowns and each frame
    run row by row.

    Args:
        shape: The rows and columns of the sharp image.
        factor: D averages blocks of `factor` × `factor` pixels.
        warps: Six numbers for each frame after the first, or a `Parameter` of that size.
    """

    space: Grid
    _is_matrix = True

    def __init__(self, shape: tuple[int, int], factor: int, warps: Any) -> None:
        self.space = Grid(shape[::-1], order="F", image=True)
        self._image, factor = self.space.shape[::-1], whole_number(factor, "the factor")
        if len(self._image) != 2 or any(count % factor for count in self._image):
            raise InputError(f"the factor {factor} must divide both sides of the image {shape}")
        self.warps = (
            warps if isinstance(warps, Parameter) else real_vector(np.ravel(warps), "warps")
        )
        if self.warps.size % 6:
            raise InputError(f"the warps need six numbers each, but there are {self.warps.size}")
        means = (
            sparse.kron(sparse.eye_array(n // factor), np.ones((1, factor)) / factor)
            for n in self._image
        )
        self._decimate = sparse.csr_array(sparse.kron(*means))
        frames = self.warps.size // 6
        self.shape = ((frames + 1) * self._decimate.shape[0], self.space.size)
        # Moving one warp rebuilds one frame.
        self._frame = lru_cache(2 * frames)(lambda warp: _Frame(self._image, warp, self._decimate))
        self._matrix = lru_cache(2)(self._stack)

    def _stack(self, warps: tuple[tuple[float, ...], ...]) -> sparse.csr_array:
        frames = (self._frame(warp).matrix for warp in warps)
        return sparse.vstack([self._decimate, *frames], format="csr")

    def _key(self, values: dict[str, Any]) -> tuple[tuple[float, ...], ...]:
        return tuple(map(tuple, np.reshape(values.get("warps", self.warps), (-1, 6)).tolist()))

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._matrix(self._key(values)) @ x

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return self._matrix(self._key(values)).T @ y

    def _entries(self, /, **values: Any) -> sparse.csr_array:
        return self._matrix(self._key(values))

    def gram(self, /, **values: Any) -> sparse.csr_array:
        matrix = self._matrix(self._key(values))
        return matrix @ matrix.T

    def gradient(self, y: Array, x: Array, /, **values: Any) -> dict[str, Array]:
        warps, centres, x = self._key(values), pixel_centres(self._image), np.ascontiguousarray(x)
        rows = []
        for warp, frame in zip(warps, np.split(y, len(warps) + 1)[1:], strict=True):
            spread = self._decimate.T @ frame
            for slope, pixels in zip(self._frame(warp).slopes, self.space.shape, strict=True):
                rows.append(pixels / 2 * centres @ (spread * (slope @ x)))
        return {"warps": np.vstack(rows)}


class _Frame:
    """The `matrix` D S of one warp."""

    def __init__(self, shape: tuple[int, ...], warp: tuple[float, ...], decimate: Any) -> None:
        below = np.floor(positions := warped_pixels(shape, warp))
        self._offsets, last = positions - below, np.array(shape[::-1])[:, None, None] - 1
        across, down = np.clip(below[..., None] + np.arange(-1, 3), 0, last).astype(np.int32)
        self._columns = _pairs(np.add, down * np.int32(shape[1]), across)
        self.matrix = decimate @ self._resample(None)

    def _resample(self, derivative: int | None) -> sparse.csr_array:
        across, down = (
            cubic_weights(x, axis == derivative) for axis, x in enumerate(self._offsets)
        )
        entries = _pairs(np.multiply, down, across)
        starts = np.arange(0, entries.size + 1, 16, dtype=np.int32)
        return sparse.csr_array((entries, self._columns, starts), shape=(len(down),) * 2)

    @cached_property
    def slopes(self) -> list[sparse.csr_array]:
        """The derivatives of S in the column and in the row that a pixel is taken from."""
        return [self._resample(0), self._resample(1)]


def _pairs(operation: Any, rows: Any, columns: Any) -> Any:
    """For each pixel, its four `rows` with each of its four `columns`."""
    result = np.empty((len(rows), 4, 4), dtype=rows.dtype)
    operation(rows.T[:, None], columns.T, out=result.transpose(1, 2, 0), order="C")
    return result.ravel()
