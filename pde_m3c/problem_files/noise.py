"""The [noise] table."""

from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.model.noise import Noise
from pde_m3c.problem_files.data import Data
from pde_m3c.problem_files.sections import TABLE_KEYS, Section
from pde_m3c.readers.arrays import read_matrix

KEYS: tuple[str, ...] = ("variance", "std", "groups", "correlation", "covariance")
KEYS += ("positions", "length", "nu", "series")


def read_noise(section: Section, data: Data) -> Noise:
    """The noise that `section` describes."""
    if section.says_estimate("std"):
        raise section.error("std", 'holds known values; write variance = "estimate" instead')
    given: dict[str, Any] = {
        key: data.labels(section, key) for key in ("groups", "series") if key in section
    }
    if "std" in section:
        given["std"] = _stated_std(section, data)
    if "positions" in section:
        given["positions"] = np.column_stack([*map(data.named, section.names("positions"))])
    elif "nu" in section:
        raise section.error("nu", "needs positions and a length")
    if "correlation" in section and "covariance" in section:
        raise section.error("correlation", "and covariance are both given; keep one")
    if "correlation" in section:
        given["correlation"] = _matrix(section, "correlation", data)
    if "covariance" in section:
        if data.is_logarithm:
            raise section.error("covariance", "is not transformed; give `std` and a `correlation`")
        own = np.square(given.pop("std", 0.0))
        if np.size(own) not in (1, len(data.values)):
            raise section.error("std", f"has {np.size(own)} values for {len(data.values)} data")
        matrix = _matrix(section, "covariance", data)
        given["correlation"] = matrix + sparse.diags_array(own * np.ones(len(data.values)))
    with section.blaming():
        shape = {"length": section.lengths("length", None), "nu": section.setting("nu", 0.5)}
        return Noise(section.setting("variance", None), **given, **shape)


def _stated_std(section: Section, data: Data) -> Any:
    values = data.column(section, "std")
    if section.holds("std", str | dict) and np.any(values <= 0):
        first = int(np.argmax(values <= 0))
        place = data.place(section, "std", first)
        raise InputError(f"{place}: a noise std must be positive, not {values[first]:g}")
    # A stated error is in the units of its datum, and that of the logarithm is their ratio.
    stated = (
        data.is_logarithm and section.holds("std", str | dict) and len(values) == len(data.given)
    )
    return values / data.filled(data.given.copy()) if stated else values


def _matrix(section: Section, key: str, data: Data) -> Any:
    source = section.source(key).allow(*TABLE_KEYS, "variable")
    matrix = read_matrix(source.path(), **source.selection())
    if matrix.shape != (len(data.values),) * 2:
        raise section.error(key, f"has shape {matrix.shape}, but there are {len(data.values)} data")
    return matrix
