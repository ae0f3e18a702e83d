"""Matrices, arrays and vectors from MATLAB, NumPy, NetCDF, Matrix Market, image and text files."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.memory import require_memory
from pde_m3c.readers.array_files import (
    Shape,
    load_matrix_market,
    load_npy,
    load_npz,
    require_room,
)
from pde_m3c.readers.images import IMAGE_SUFFIXES, read_image
from pde_m3c.readers.matlab import load_mat
from pde_m3c.readers.netcdf import dimensions, load_netcdf
from pde_m3c.readers.tables import Gaps, read_table
from pde_m3c.readers.text import first_bytes, read_text, reading
from pde_m3c.readers.unpacking import is_packed, plain_suffix

_BY_START = {
    b"\x93NUMPY": ".npy",
    b"MATLAB 5.0": ".mat",
    b"MATLAB 7.3": ".mat",
    b"%%Matrix": ".mtx",
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"), ".nc"),
}
_KINDS = {
    ".mat": "a MATLAB file",
    ".npz": "a NumPy archive",
    ".nc": "a NetCDF file",
    ".npy": "a NumPy array",
    ".mtx": "a Matrix Market file",
} | dict.fromkeys(IMAGE_SUFFIXES, "an image")
# For each row and column of a sparse matrix, a run holds a few blocks of vectors.
_BYTES_PER_INDEX = 200
_WITH_VARIABLES = {".mat": load_mat, ".npz": load_npz, ".nc": load_netcdf}


class Choice(NamedTuple):
    """Which part of a file to read, and how."""

    variable: str | None = None
    column: str | int | None = None
    decimal: str | None = None
    sheet: str | int | None = None


def read_matrix(
    path: Path, variable: str | None = None, **choice: Any
) -> Array | scipy.sparse.csr_array:
    """A float64 matrix, sparse if it is stored so. All readers take the keywords of `Choice`."""
    matrix, name = _read(path, Choice(variable, **choice), _is_matrix)
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {matrix.shape}")
    return matrix


def read_array(
    path: Path, *, gaps: Gaps = False, vectors_first: bool = False, **choice: Any
) -> Array:
    """A dense array in the shape stored. One column of a table has shape (n,).

    An entry that is missing is NaN, where `gaps` allows.
    """
    suits = _is_vector if vectors_first else lambda _: True
    return _dense(path, _read(path, Choice(**choice), suits, True, gaps)[0])


def read_vector(path: Path, *, gaps: Gaps = False, order: Any = None, **choice: Any) -> Array:
    """Shape (n,), from an array of shape (n,), (n, 1) or (1, n), or a column of a table.

    With an `order`, "C" or "F", any other array is flattened in it.
    """
    values, name = _read(path, Choice(**choice), _is_vector, True, gaps)
    if math.prod(values.shape) > 1 and not _is_vector(values.shape) and order is None:
        remedy = "; choose one with `column`, counted from 1" * is_table(path)
        raise InputError(f"{name} must be a vector, but has shape {values.shape}{remedy}")
    return _dense(path, values).ravel(order or "C")


def is_table(path: Path) -> bool:
    """Whether it has columns, as text and workbooks do."""
    return _format(path) not in _KINDS


def has_variables(path: Path) -> bool:
    """Whether it has arrays by name."""
    return _format(path) in _WITH_VARIABLES


class _Listed(InputError):
    """Ends a reading once the variables are known."""


def variables(path: Path) -> dict[str, Shape]:
    """The shape of each numeric one."""
    found: dict[str, Shape] = {}

    def note(shapes: dict[str, Shape | None]) -> str:
        found.update((name, shape) for name, shape in shapes.items() if shape is not None)
        raise _Listed

    with suppress(_Listed), reading(path, _KINDS[suffix := _format(path)]):
        _WITH_VARIABLES[suffix](path, note)
    return found


def axis_names(path: Path) -> dict[str, tuple[str, ...]]:
    """Those of each variable, if the format has them."""
    with reading(path, _KINDS[".nc"]):
        return dimensions(path) if _format(path) == ".nc" else {}


def _is_vector(shape: Shape) -> bool:
    return 1 < math.prod(shape) == max(shape)


def _is_matrix(shape: Shape) -> bool:
    return len(shape) == 2 and min(shape) > 1


def _format(path: Path) -> str:
    start = first_bytes(path)
    known = (suffix for magic, suffix in _BY_START.items() if start.startswith(magic))
    suffix = next(known, plain_suffix(path))
    if is_packed(path) and suffix in _KINDS and suffix != ".mtx":
        raise InputError(f"{path} is {_KINDS[suffix]} that is compressed; unpack it first")
    # Octave writes its own HDF5 under this name.
    return ".mat" if path.suffix.lower() == ".mat" and suffix == ".nc" else suffix


def _read(
    path: Path,
    choice: Choice,
    suits: Callable[[Shape], bool],
    one_column: bool = False,
    gaps: Gaps = False,
) -> tuple[Any, str]:
    """The checked values, and what to call them in a message."""
    name, variable = str(path), choice.variable

    def choose(shapes: dict[str, Shape | None]) -> str:
        nonlocal name
        chosen = _choose(path, shapes, variable, suits)
        name = f"{path}, variable {chosen!r}"
        return chosen

    suffix = _format(path)
    kind = _KINDS.get(suffix, "a table")
    for key in ("column", "sheet"):
        if getattr(choice, key) is not None and suffix in _KINDS:
            remedy = "; name a `variable`" * (suffix in _WITH_VARIABLES)
            raise InputError(f"{path} is {kind}, and `{key}` is only for tables{remedy}")
    if variable is not None and suffix not in _WITH_VARIABLES:
        raise InputError(
            f"{path} is {kind}, and `variable` is only for .mat, .npz and NetCDF files"
        )
    with reading(path, kind):
        if suffix in _WITH_VARIABLES:
            values = _WITH_VARIABLES[suffix](path, choose)
        elif suffix == ".npy":
            values = load_npy(path)
        elif suffix == ".mtx":
            values = load_matrix_market(path)
        elif suffix in IMAGE_SUFFIXES:
            values = read_image(path)
        else:
            values = _from_table(path, choice, one_column, gaps)
        return _checked(values, name, gaps), name


def _choose(
    path: Path,
    shapes: dict[str, Shape | None],
    variable: str | None,
    suits: Callable[[Shape], bool],
) -> str:
    numeric = {name: shape for name, shape in shapes.items() if shape is not None}
    listing = ", ".join(f"{name!r} {shape}" for name, shape in numeric.items())
    holds = f"its numeric arrays are {listing}" if numeric else "it holds no numeric array"
    if variable is None:
        arrays = [name for name, shape in numeric.items() if math.prod(shape) > 1]
        arrays = [name for name in arrays if "." not in name] or arrays  # A struct's come last.
        candidates = [name for name in arrays if suits(numeric[name])] or arrays or list(numeric)
        if len(candidates) == 1:
            return candidates[0]
        raise InputError(f"{path}: {holds}" + ("; choose one with `variable`" if numeric else ""))
    if variable not in shapes:
        raise InputError(f"{path} has no variable {variable!r}; {holds}")
    if variable not in numeric:
        raise InputError(f"{path}: variable {variable!r} is not a numeric array; {holds}")
    return variable


def _from_table(path: Path, choice: Choice, one_column: bool, gaps: Gaps) -> Array:
    # Octave's sparse triplets, or several variables, would pass for one dense matrix.
    if first_bytes(path).startswith((b"# Created by Octave", b"# name:")):
        types = re.findall(r"^# type: (.*)|^# ndims:", read_text(path), re.MULTILINE)
        if types != ["matrix"]:
            raise InputError(f"{path} is in Octave's text format; write it with save -v7")
    table = read_table(path, decimal=choice.decimal, sheet=choice.sheet)
    if choice.column is not None:
        return table.numbers(choice.column, gaps)
    if one_column and table.width == 1:
        return table.numbers(1, gaps)
    if one_column and table.names:
        names = ", ".join(map(repr, table.names))
        raise InputError(f"{path} has the columns {names}; choose one with `column`")
    if table.names and not table.names[0]:
        raise InputError(f"{path}: column 1 has no name and may be row numbers; remove or name it")
    return np.column_stack([table.numbers(position + 1, gaps) for position in range(table.width)])


def _checked(values: Any, name: str, gaps: Gaps) -> Any:
    """`values` as finite float64, dense or CSR."""
    if values.dtype.kind == "c":
        raise InputError(f"{name} is complex; only real values are supported")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} is not numeric: its type is {values.dtype}")
    if 0 in values.shape:
        raise InputError(f"{name} is empty")
    values = values.astype(np.float64, copy=False)
    if scipy.sparse.issparse(values):
        require_memory(
            _BYTES_PER_INDEX * sum(values.shape), f"a product with {name} of shape {values.shape}"
        )
        values = scipy.sparse.csr_array(values)
        if np.isfinite(values.data).all():
            return values
        entries = values.tocoo()
        faults = np.column_stack(entries.coords)[~np.isfinite(entries.data)]
    else:
        allowed = np.reshape(gaps, values.shape) if np.size(gaps) == values.size else gaps is True
        faults = np.argwhere(np.atleast_1d(~np.isfinite(values) & ~(np.isnan(values) & allowed)))
        if not len(faults):
            return values
    first = (faults[0] + 1).tolist()
    places = {1: f"row {first[0]}", 2: f"row {first[0]}, column {first[-1]}"}
    raise InputError(
        f"{name} has {len(faults)} NaN or infinite value(s), the first at "
        f"{places.get(len(first), tuple(first))} (counted from 1)"
    )


def _dense(path: Path, values: Any) -> Array:
    if not scipy.sparse.issparse(values):
        return values
    require_room(path, values.shape)
    return values.toarray()
