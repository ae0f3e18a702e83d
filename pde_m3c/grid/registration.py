"""Pre-registration: a start for the warps, from the blurry frames alone."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from pde_m3c.errors import InputError
from pde_m3c.grid.warps import warped_pixels
from pde_m3c.linalg.arrays import Array, positive_number, real_array


def register(frames: Any, limit: float = 0.2) -> Array:
    """Warps within ±`limit` that best turn the first of the `frames` into each of the others.

    `frames` has shape (count, rows, columns). The result is the `warps` of `SuperResolution`.
    """
    frames, limit = real_array(frames, "the frames"), positive_number(limit, "the limit")
    if frames.ndim != 3 or len(frames) < 2:
        raise InputError(
            f"two frames or more are needed, as (count, rows, columns), not {frames.shape}"
        )
    frames = frames / (frames.std() or 1.0)
    return np.concatenate([_match(frames[0], frame, limit) for frame in frames[1:]])


def _match(reference: Array, frame: Array, limit: float) -> Array:
    warp, last = np.zeros(6), np.array(frame.shape[::-1])[:, None] - 1

    def misfit(warp: Array, source: Array, target: Array, weights: Array) -> Array:
        pixels = warped_pixels(frame.shape, warp)
        taken = ndimage.map_coordinates(source, pixels[::-1], order=3, mode="nearest")
        return weights * (taken - target.ravel())

    # From smooth to sharp, so that a shift of several pixels does not end in a local minimum.
    for blur in (max(frame.shape) / 12, max(frame.shape) / 30, 0.5):
        images = (
            ndimage.gaussian_filter(x, max(blur, 0.5), mode="nearest") for x in (reference, frame)
        )
        # What comes from beyond the reference's edge is unknown. The weights are fixed within a
        # fit, or it could lower its misfit by moving the image out of view.
        pixels = warped_pixels(frame.shape, warp)
        weights = np.clip(np.minimum(pixels, last - pixels) + 1, 0, 1).prod(axis=0)
        warp = least_squares(
            misfit, warp, bounds=(-limit, limit), args=(*images, weights), ftol=1e-5
        ).x
    return warp
