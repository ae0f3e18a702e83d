"""One variable of a MATLAB file, in MATLAB's own shape. A struct's field is "struct.field"."""

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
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
_BYTES, _MATRIX, _COMPRESSED, _COMPLEX_FLAG = 1, 14, 15, 0x800
_STRUCT_CLASS, _SPARSE_CLASS, _NUMERIC_CLASSES = 2, 5, range(5, 16)
# The start of a variable that is sure to hold its name and shape, even if compressed.
_HEAD_BYTES = 4096
_DEEPEST = 20


def load_mat(path: Path, choose: Chooser) -> Any:
    if h5py.is_hdf5(path):
        return _load_version_73(path, choose)
    start = first_bytes(path)
    if start.isascii() and b"\0" not in start and not start.startswith(b"MATLAB"):
        raise InputError(f"{path} is text, not a binary MATLAB file; write it with save -v7")
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 1:
            source, name = _Version5(path, file).extract(choose), "x"
        else:
            listed = {
                k: shape if kind in _NUMERIC else None for k, shape, kind in scipy.io.whosmat(file)
            }
            source, name = file, choose(listed)
        value = scipy.io.loadmat(source, variable_names=[name], spmatrix=False)[name]
    if isinstance(value, str):
        # SciPy returns the message of a failed read in the variable's place.
        raise ValueError(value)
    if scipy.sparse.issparse(value):
        check_indices(path, value)
    return value


class _Version5:
    """Finds one array for SciPy, which crashes on a damaged part and fails on MATLAB's objects."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        file.seek(0)
        self._path, self._file, self._header = path, file, file.read(128)
        self._order = "<" if self._header[126:128] == b"IM" else ">"
        self._tag = struct.Struct(f"{self._order}II")

    def _parts(self, body: memoryview) -> Iterator[tuple[int, memoryview]]:
        """The type and the content of each. The last may be cut short."""
        at = 0
        while at < len(body):
            kind, length = self._tag.unpack_from(body, at)
            if kind >> 16:  # up to four bytes, packed into the tag
                yield kind & 0xFFFF, body[at + 4 :][: kind >> 16]
                length = 0
            else:
                yield kind, body[at + 8 :][:length]
            at += 8 + length + -length % 8

    def _numbers(self, content: memoryview) -> list[int]:
        return np.frombuffer(content, f"{self._order}i4").tolist()

    def _body(self, start: int, most: int = 0) -> memoryview:
        """Of the variable that begins there, or the `most` bytes of it."""
        self._file.seek(start)
        kind, length = self._tag.unpack(self._file.read(8))
        body = self._file.read(min(length, most or length))
        if kind == _COMPRESSED:
            length = self._tag.unpack(zlib.decompressobj().decompress(body, 8))[1]
            require_memory(0 if most else 3 * length, f"a variable of {self._path}")
            body = zlib.decompressobj().decompress(body, most or length + 9)[8:]
        if not most and len(body) < length:
            raise ValueError("a variable is cut short")
        return memoryview(body)

    def _arrays(
        self, name: str, whole: Callable[[], memoryview], head: memoryview
    ) -> Iterator[tuple[str, Shape | None, Callable[[], memoryview]]]:
        """A variable or its fields: the name, the shape if it is numeric, and what reads it."""
        parts = [content for _, content in islice(self._parts(head), 3)]
        kind = self._numbers(parts[0])[0] & 0xFF if parts else 0
        if kind > _NUMERIC_CLASSES[-1] + 1:  # An object, which has no shape.
            parts.insert(1, memoryview(b""))
        name = name or bytes(parts[2]).decode("latin1")
        shape = tuple(self._numbers(parts[1])) if parts else ()
        yield name, shape if kind in _NUMERIC_CLASSES else None, whole
        if kind == _STRUCT_CLASS and set(shape) == {1} and name.count(".") < _DEEPEST:
            width, names, *fields = (x for _, x in islice(self._parts(whole()), 3, None))
            length = self._numbers(width)[0]
            for number, body in enumerate(fields):
                field = (
                    bytes(names[number * length :][:length]).partition(b"\0")[0].decode("latin1")
                )
                yield from self._arrays(f"{name}.{field}", body.toreadonly, body)

    def extract(self, choose: Chooser) -> IO[bytes]:
        """A file that has only the chosen array, under the name x."""
        found, start, size = {}, 128, self._path.stat().st_size
        while start < size:
            for name, shape, whole in self._arrays(
                "", partial(self._body, start), self._body(start, _HEAD_BYTES)
            ):
                found[name] = shape, whole
            self._file.seek(start)
            start += 8 + self._tag.unpack(self._file.read(8))[1]
        shape, whole = found[choose({k: x[0] for k, x in found.items() if k and k[:2] != "__"})]
        parts = list(self._parts(whole()))
        flags = self._numbers(parts[0][1])[0]
        if not (is_sparse := flags & 0xFF == _SPARSE_CLASS):
            require_room(self._path, shape or ())
        # The flags, the shape, the name and the values, with two index arrays if sparse.
        needed = 4 + 2 * is_sparse + bool(flags & _COMPLEX_FLAG)
        if len(parts) < needed or any(kind not in _ELEMENT_TYPES for kind, _ in parts[:needed]):
            raise ValueError("a part of the variable has an unknown type or is cut short")
        parts[2] = _BYTES, memoryview(b"x")
        body = b"".join(
            self._tag.pack(kind, len(x)) + x + bytes(-len(x) % 8) for kind, x in parts[:needed]
        )
        return io.BytesIO(self._header + self._tag.pack(_MATRIX, len(body)) + body)


def _load_version_73(path: Path, choose: Chooser) -> Any:
    """HDF5, with the axes of dense arrays reversed and sparse ones stored by column."""
    # Locks fail on many cluster file systems, and nothing is written.
    with h5py.File(path, "r", locking=False) as file:
        items = dict(_items(file, ""))
        item = items[choose({name: _shape(item) for name, item in items.items()})]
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


def _items(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name in (name for name in group if name[0] != "#"):
        yield prefix + name, (item := group[name])
        is_struct = isinstance(item, h5py.Group) and item.attrs.get("MATLAB_class") in (
            "struct",
            b"struct",
        )
        if is_struct and prefix.count(".") < _DEEPEST:
            yield from _items(item, f"{prefix}{name}.")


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
