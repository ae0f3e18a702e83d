"""What NumPy and Matrix Market files hold, as it is stored."""

import io
import math
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy.lib import format as npy_format

from pde_m3c.errors import InputError
from pde_m3c.linalg.memory import require_memory
from pde_m3c.readers.text import read_text

Shape = tuple[int, ...]
# Picks one variable, given the shape of each; the shape is None if it is not numeric.
Chooser = Callable[[dict[str, Shape | None]], str]

_NUMBERS = re.compile(
    r"(?:\s*+[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:e[-+]?+\d++)?+|nan|inf(?:inity)?+)(?!\S))*+\s*+",
    re.IGNORECASE | re.ASCII,
)


def require_room(path: Path, shape: Shape, itemsize: int = 8) -> None:
    """Refuse an array that cannot fit beside its float64 copy."""
    each = itemsize if itemsize == 8 else itemsize + 8
    require_memory(each * math.prod(map(int, shape)), f"the array of shape {shape} in {path}")


def check_indices(path: Path, matrix: Any) -> None:
    """SciPy's compiled code trusts the indices of a compressed matrix, and crashes on bad ones."""
    if matrix.format not in ("csr", "csc", "bsr"):
        return
    limit = matrix.shape[0] if matrix.format == "csc" else matrix.shape[-1]
    if matrix.format == "bsr":
        limit //= matrix.blocksize[1]
    indices, starts = matrix.indices, matrix.indptr
    if (starts[1:] < starts[:-1]).any() or ((indices < 0) | (indices >= limit)).any():
        raise InputError(f"{path} is corrupt: its sparse indices do not fit shape {matrix.shape}")


def load_npy(path: Path) -> Any:
    with path.open("rb") as file:
        return _load_member(path, file)


def load_npz(path: Path, choose: Chooser) -> Any:
    """One of the named arrays, or the matrix of `scipy.sparse.save_npz`."""
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)
        if not {"format", "shape", "data"} <= headers.keys():
            name = choose(
                {
                    name: shape if dtype.kind in "biufc" else None
                    for name, (shape, dtype) in headers.items()
                }
            )
            with archive.open(f"{name}.npy") as file:
                return _load_member(path, file)
    size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values())
    require_memory(2 * size, f"the sparse matrix in {path}")
    matrix = scipy.sparse.load_npz(path)
    check_indices(path, matrix)
    return matrix


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    first = npy_format.read_magic(file) == (1, 0)
    read = npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _load_member(path: Path, file: IO[bytes]) -> Any:
    shape, dtype = _header(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded; save a numeric "
            "array, or a sparse matrix with scipy.sparse.save_npz"
        )
    require_room(path, shape, dtype.itemsize)
    file.seek(0)
    return npy_format.read_array(file, allow_pickle=False)


def load_matrix_market(path: Path) -> Any:
    """SciPy's parser ignores what follows a number, reading 1,5 as 1: check the text first."""
    text = read_text(path)
    head = re.match(r"\s*(%%MatrixMarket.*)\n(?:\s*%.*\n)*\s*(\d.*)", text, re.IGNORECASE)
    if not head:
        raise InputError(f"{path} does not begin with a %%MatrixMarket line and the sizes")
    kind, sizes, body = head[1].lower().split()[1:], head[2], text[head.end() :]
    if "complex" in kind:
        raise InputError(f"{path} is complex; only real values are supported")
    valid = _NUMBERS.match(text, head.start(2))
    if valid and valid.end() < len(text):
        line = text.count("\n", 0, valid.end()) + 1
        word = text[valid.end() :].split(maxsplit=1)[0]
        raise InputError(f"{path}, line {line}: {word[:40]!r} is not a number")
    rows, columns, *entries = map(int, sizes.split())
    if entries:
        require_memory(32 * entries[0], f"the {entries[0]:,} entries of {path}")
    else:
        require_room(path, (rows, columns))
    fields = 1 if not entries else 2 if "pattern" in kind else 3
    if long := re.search(rf"\n[ \t]*+(?:\S++[ \t]++){{{fields}}}\S", body):
        line = text.count("\n", 0, head.end() + long.end()) + 1
        raise InputError(f"{path}, line {line} has more than {fields} number(s)")
    if not rows or not columns:
        return np.empty((0, 0))
    # Read as integers, 1.5 would be cut to 1.
    banner = " ".join(kind).replace("integer", "real")
    clean = f"%%MatrixMarket {banner}\n{sizes}{body.replace('+', '')}\n"
    return scipy.io.mmread(io.BytesIO(clean.encode()), spmatrix=False)
