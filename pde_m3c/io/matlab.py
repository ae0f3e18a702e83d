"""One variable of a MATLAB file, in MATLAB's own shape."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from pde_m3c.errors import InputError
from pde_m3c.io.array_files import Chooser, Shape, check_indices, require_room
from pde_m3c.io.text import first_bytes
from pde_m3c.linalg.memory import require_memory

_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC = {"double", "single", "logical", "sparse", *_INTEGERS}


def load_mat(path: Path, choose: Chooser) -> Any:
    if h5py.is_hdf5(path):
        return _load_version_73(path, choose)
    start = first_bytes(path)
    if start.isascii() and b"\0" not in start and not start.startswith(b"MATLAB"):
        raise InputError(f"{path} is text, not a binary MATLAB file; write it with save -v7")
    with path.open("rb") as file:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        name = choose(
            {
                name: shape if kind in _NUMERIC else None
                for name, (shape, kind) in listed.items()
                if not name.startswith("__")
            }
        )
        shape, kind = listed[name]
        # A logical matrix is listed as such whether it is sparse or not.
        if kind not in ("sparse", "logical"):
            require_room(path, shape)
        value = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
    if isinstance(value, str):
        # SciPy returns the message of a failed read in the variable's place.
        raise ValueError(value)
    if scipy.sparse.issparse(value):
        check_indices(path, value)
    return value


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
