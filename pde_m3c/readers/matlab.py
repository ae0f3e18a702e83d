"""One variable of a MATLAB file, in MATLAB's own shape."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from pde_m3c.errors import InputError
from pde_m3c.linalg.memory import require_memory
from pde_m3c.readers.array_files import Chooser, Shape, check_indices, require_room
from pde_m3c.readers.text import first_bytes

_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC = {"double", "single", "logical", "sparse", *_INTEGERS}
# Codes of the version 5 format, which versions 6 and 7 share.
_ELEMENT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_COMPRESSED, _SPARSE_CLASS, _OBJECT_CLASS, _COMPLEX_FLAG = 15, 5, 17, 0x800
# The start of a variable that is sure to hold its name and shape, even if compressed.
_HEAD_BYTES = 4096


def load_mat(path: Path, choose: Chooser) -> Any:
    if h5py.is_hdf5(path):
        return _load_version_73(path, choose)
    start = first_bytes(path)
    if start.isascii() and b"\0" not in start and not start.startswith(b"MATLAB"):
        raise InputError(f"{path} is text, not a binary MATLAB file; write it with save -v7")
    with path.open("rb") as file:
        is_version_5 = scipy.io.matlab.matfile_version(file)[0] == 1
        listed = list(_variables(file)) if is_version_5 else scipy.io.whosmat(file)
        name = choose(
            {
                name: shape if kind in _NUMERIC else None
                for name, shape, kind in listed
                if not name.startswith("__")
            }
        )
        position = [entry[0] for entry in listed].index(name)
        _, shape, kind = listed[position]
        # A logical matrix is listed as such whether it is sparse or not.
        if kind not in ("sparse", "logical"):
            require_room(path, shape)
        if is_version_5:
            _check_elements(file, position)
        value = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
    if isinstance(value, str):
        # SciPy returns the message of a failed read in the variable's place.
        raise ValueError(value)
    if scipy.sparse.issparse(value):
        check_indices(path, value)
    return value


def _variables(file: IO[bytes]) -> Iterator[tuple[str, Shape, str]]:
    """As `whosmat`, which fails on a whole file for one string, table or other object."""
    file.seek(0)
    header = file.read(128)
    tag = _tag(header)
    while opening := file.read(8):
        kind, length = tag.unpack(opening)
        head = file.read(min(length, _HEAD_BYTES))
        file.seek(length - len(head), 1)
        plain = (
            zlib.decompressobj().decompress(head, _HEAD_BYTES)
            if kind == _COMPRESSED
            else opening + head
        )
        if tag.unpack_from(plain, 16)[0] & 0xFF == _OBJECT_CLASS:
            kind, length = tag.unpack_from(plain, 24)
            name = plain[28:][: kind >> 16] if kind >> 16 else plain[32:][:length]
            yield name.decode("latin1"), (), "object"
        else:
            yield scipy.io.whosmat(io.BytesIO(header + plain))[0]


def _tag(header: bytes) -> struct.Struct:
    return struct.Struct("<II" if header[126:128] == b"IM" else ">II")


def _check_elements(file: IO[bytes], position: int) -> None:
    """Walk the parts of one variable, because SciPy crashes on a part of unknown type."""
    file.seek(0)
    tag = _tag(file.read(128))
    for _ in range(position):
        file.seek(tag.unpack(file.read(8))[1], 1)
    kind, length = tag.unpack(file.read(8))
    body = memoryview(file.read(length))
    if kind == _COMPRESSED:
        body = memoryview(zlib.decompressobj().decompress(body))[8:]
    flags, _ = tag.unpack_from(body, 8)
    # Shape, name and values follow the flags, with two index arrays if sparse.
    parts = 3 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)
    at = 16
    for _ in range(parts):
        kind, length = tag.unpack_from(body, at)
        if kind >> 16:  # up to four bytes, packed into the tag
            kind, length = kind & 0xFFFF, 0
        if kind not in _ELEMENT_TYPES or at + 8 + length > len(body):
            raise ValueError("a part of the variable has an unknown type or is cut short")
        at += 8 + length + -length % 8


def _load_version_73(path: Path, choose: Chooser) -> Any:
    """HDF5, with the axes of dense arrays reversed and sparse ones stored by column."""
    # Locks fail on many cluster file systems, and nothing is written.
    with h5py.File(path, "r", locking=False) as file:
        item = file[choose({name: _shape(file[name]) for name in file if name[0] != "#"})]
        if item.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        if isinstance(item, h5py.Dataset):
            return _values(path, item).T
        require_memory(2 * sum(part.nbytes for part in item.values()), f"the matrix in {path}")
        # A matrix of zeros has neither values nor row indices.
        values = _values(path, item["data"]).ravel() if "data" in item else np.empty(0)
        rows = item["ir"][()].ravel() if "ir" in item else np.empty(0)
        indices = rows.astype(np.int64), item["jc"][()].ravel().astype(np.int64)
        matrix = scipy.sparse.csc_array((values, *indices), shape=_shape(item))
    check_indices(path, matrix)
    return matrix


def _shape(item: Any) -> Shape | None:
    if "MATLAB_sparse" in item.attrs:
        return np.asarray(item.attrs["MATLAB_sparse"]).item(), item["jc"].size - 1
    kind = item.attrs.get("MATLAB_class", "")
    if (kind.decode() if isinstance(kind, bytes) else kind) not in _NUMERIC:
        return None
    return (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]


def _values(path: Path, dataset: Any) -> Any:
    require_room(path, dataset.shape[::-1], dataset.dtype.itemsize)
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
