"""The kinds of [forward] whose data are images, which also give the grid."""

from typing import Any

import numpy as np

from pde_m3c.grid.blur import BOUNDARIES, Blur
from pde_m3c.grid.registration import register
from pde_m3c.grid.warps import SuperResolution
from pde_m3c.linalg.arrays import Array, real_array, whole_number
from pde_m3c.model.parameter import Parameter
from pde_m3c.problem_files.data import Data
from pde_m3c.problem_files.sections import FILE_KEYS, Section
from pde_m3c.readers.arrays import read_array
from pde_m3c.readers.images import is_image, read_frames

_WARP_LIMIT = 0.2


def blur(section: Section, source: Section) -> tuple[Data, Any]:
    """One array, and a point-spread function that is scaled to sum to one."""
    section.allow("kind", "psf", "boundary")
    data = Data(source.allow(*FILE_KEYS, "missing"))
    if section.holds("psf", list):
        psf = section.numbers("psf")
    else:
        file = section.source("psf").allow(*FILE_KEYS)
        psf = read_array(file.path(), **file.selection())
    boundary = section.choice("boundary", BOUNDARIES, "reflect")
    with section.blaming("psf"):
        psf = real_array(psf, "it")
        psf = np.squeeze(psf) if psf.ndim > len(data.shape) else psf
        if not psf.sum() > 0:
            raise section.error("psf", "must have a sum above zero")
        return data, Blur(data.shape, psf / psf.sum(), boundary)


def super_resolution(section: Section, source: Section) -> tuple[Data, Any]:
    """Affine warps of one image. Without a start they are pre-registered."""
    section.allow("kind", "factor", "warps")
    frames = _frames(source.allow("file", "variable", "frames", "missing"))
    with section.blaming():
        factor = whole_number(section.get("factor", int, "a whole number"), "the factor")
        warps = section.setting("warps", Parameter())
        if isinstance(warps, Parameter) and warps.start is None:
            bounds = warps.bounds or (-_WARP_LIMIT, _WARP_LIMIT)
            start = register(frames, float(np.abs(bounds).min(initial=1.0)) or _WARP_LIMIT)
            warps = Parameter(np.clip(start, *bounds), bounds, warps.prior)
        shape = factor * frames.shape[1], factor * frames.shape[2]
        return Data(source, frames.ravel()), SuperResolution(shape, factor, warps)


def _frames(source: Section) -> Array:
    names = source.get("file", str | list, "an image file or a list of them")
    if isinstance(names, str) and not is_image(source.path()):
        return _stack(source)
    names = [names] if isinstance(names, str) else names
    if not names or not all(isinstance(name, str) for name in names):
        raise source.error("file", f"must be an image file or a list of them, not {names!r}")
    return read_frames([source.file.parent / name for name in names])


def _stack(source: Section) -> Array:
    """The frames of one array, along whichever of its outer axes is the shorter."""
    array = np.squeeze(read_array(source.path(), **source.selection()))
    if array.ndim != 3:
        raise source.error("file", f"must be a stack of frames, but has shape {array.shape}")
    if len(array) == array.shape[2] and "frames" not in source:
        raise source.error("frames", f'must say if they are "first" or "last" in {array.shape}')
    axis = source.choice(
        "frames", ("first", "last"), "first" if len(array) < array.shape[2] else "last"
    )
    return array if axis == "first" else np.moveaxis(array, 2, 0)


KINDS = {"super-resolution": super_resolution, "blur": blur}
