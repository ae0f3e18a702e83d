"""The array type, and the checks that turn a user's numbers into it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pde_m3c.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


def plain(values: Any) -> Any:
    """A table's columns of pandas' own number types as an array, with NaN for their gaps."""
    if type(values).__module__.partition(".")[0] != "pandas" or not hasattr(values, "to_numpy"):
        return values
    kinds = [x.kind for x in values.dtypes] if values.ndim == 2 else [values.dtype.kind]
    return (
        values.to_numpy(float, na_value=np.nan) if set(kinds) <= set("biuf") else values.to_numpy()
    )


def real_array(values: Any, name: str) -> Array:
    """`values` as a new array of finite float64, or an `InputError` that calls them `name`."""
    if np.ma.is_masked(values := plain(values)):
        raise InputError(f"{name} has masked entries; remove or fill them")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; only real values are supported")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be numeric, but is {repr(values)[:60]}")
    array = array.astype(np.float64)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        first = ", ".join(map(str, where[0]))
        raise InputError(
            f"{name} has {len(where)} NaN or infinite value(s), the first at index {first}"
        )
    return array


def own_rows(values: Any, name: str) -> Array:
    """A `real_vector` of unknowns, of which a rank may have none."""
    return real_vector(values, name) if np.size(values) else np.empty(0)


def real_vector(values: Any, name: str) -> Array:
    """A vector of shape (n,), given as (n,), (n, 1) or (1, n)."""
    array = real_array(values, name)
    if array.size == 0:
        raise InputError(f"{name} is empty")
    if array.size != max(array.shape, default=1):
        raise InputError(f"{name} must be a vector, but has shape {array.shape}")
    return array.ravel()


def gappy_vector(values: Any, name: str) -> Array:
    """As `real_vector`, but NaN where an entry is NaN, masked or None."""
    try:
        array: Any = np.ma.asarray(values := plain(values))
        array = array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):
        return real_vector(values, name)
    if array.dtype.kind not in "biuf":
        return real_vector(values, name)
    gaps = np.ma.getmaskarray(array) | np.isnan(array.data)
    vector = real_vector(np.where(gaps, 0, array.data), name)
    vector[gaps.ravel()] = np.nan
    return vector


def real_points(values: Any, dimension: int, name: str) -> Array:
    """Positions of shape (count, dimension)."""
    array = real_array(values, name)
    if array.ndim == 1 and dimension == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != dimension or not len(array):
        raise InputError(f"{name} must have shape (count, {dimension}), not {array.shape}")
    return array


def positive_number(value: Any, name: str) -> float:
    """One number above zero."""
    array = real_array(value, name)
    if array.ndim or array <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(array)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """An integer that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def column_dots(left: Array, right: Array) -> Array:
    """The inner product of each column of `left` with the same column of `right`."""
    return np.einsum("ij,ij->j", left, right)


def unit_columns(size: int, part: slice) -> Array:
    """Those columns of the identity of that `size`."""
    return np.eye(size, part.stop - part.start, -part.start)


def slices(count: int, width: int) -> list[slice]:
    """Parts of `count` things, each of that `width` but for the last."""
    return [slice(first, min(first + width, count)) for first in range(0, count, width)]


def aligned_zeros(size: int) -> Array:
    """They begin on a cache line."""
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data // 8 % 8 :][:size]
