"""Variables of a NetCDF file, classic or version 4, unpacked as the CF conventions say."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from pde_m3c.errors import InputError
from pde_m3c.readers.array_files import Chooser, require_room
from pde_m3c.readers.text import first_bytes

# What the library leaves in a float that was never written.
_UNWRITTEN = 9.969209968386869e36


@contextmanager
def _opened(path: Path) -> Iterator[dict[str, Any]]:
    """The variables; one in a group as "group/name"."""
    if (start := first_bytes(path)).startswith(b"CDF\x05"):
        raise InputError(f"{path} has NetCDF's format 5; convert it with nccopy -k nc4")
    if start.startswith(b"CDF"):
        with path.open("rb") as file, netcdf_file(file, mmap=False) as classic:
            yield classic.variables
        return
    import h5netcdf

    def inside(group: Any, prefix: str) -> dict[str, Any]:
        found = {prefix + name: item for name, item in group.variables.items()}
        for name, part in group.groups.items():
            found |= inside(part, f"{prefix}{name}/")
        return found

    with h5netcdf.File(path, "r", phony_dims="sort", locking=False) as file:
        yield inside(file, "")


def dimensions(path: Path) -> dict[str, tuple[str, ...]]:
    """The names of each variable's axes."""
    with _opened(path) as variables:
        return {name: tuple(item.dimensions) for name, item in variables.items()}


def load_netcdf(path: Path, choose: Chooser) -> Any:
    """With its scale and offset applied, and NaN where it is marked as missing."""
    with _opened(path) as variables:
        shapes = {
            name: item.shape if getattr(_stored(item).dtype, "kind", "O") in "biuf" else None
            for name, item in variables.items()
        }
        item = variables[choose(shapes)]
        require_room(path, item.shape)
        stored = np.asarray(_stored(item)[...])
        said = dict(item.attrs if hasattr(item, "attrs") else item._attributes)
    missing = np.isin(stored, np.hstack([said.get(k, []) for k in ("_FillValue", "missing_value")]))
    if said.get("_Unsigned") in ("true", b"true") and stored.dtype.kind == "i":
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    values = stored.astype(float)
    missing |= np.isclose(values, _UNWRITTEN, rtol=1e-6)
    scale, offset = (
        np.ravel(said.get(*pair))[0] for pair in (("scale_factor", 1), ("add_offset", 0))
    )
    return np.where(missing, np.nan, values * scale + offset)


def _stored(item: Any) -> Any:
    return item if hasattr(item, "attrs") else item.data
