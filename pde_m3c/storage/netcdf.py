"""Fields on a grid as NetCDF by the CF conventions, for xarray and QGIS."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.posterior.result import Result
from pde_m3c.model.space import Layout
from pde_m3c.version import __version__

_LONG_NAMES = {
    "mean": "posterior mean",
    "std": "posterior standard deviation",
    "median": "posterior median",
    "lower": "lower end of the 95% interval",
    "upper": "upper end of the 95% interval",
}


def write_netcdf(path: Path, layout: Layout, result: Result, fields: dict[str, Array]) -> None:
    """The axes are time, z, y and x, as far as the `layout` has them. θ is in the attributes."""
    assert layout.shape is not None

    def arranged(values: Array) -> Array:
        frames = [x.reshape(layout.shape, order=layout.order).T for x in layout.frames(values)]
        return frames[0] if layout.times is None else np.array(frames)

    points = layout.places.coordinates
    axes = {} if layout.times is None else {"time": layout.times}
    axes |= {"xyz"[k]: np.unique(points[:, k]) for k in reversed(range(points.shape[1]))}
    with netcdf_file(path, "w", version=2) as file:
        _describe(file, Conventions="CF-1.8", source=f"pde-m3c {__version__}", status=result.status)
        _describe(file, **{_legal(name): np.array(x, float) for name, x in result.theta.items()})
        for name, values in axes.items():
            file.createDimension(name, len(values))
            (axis := file.createVariable(name, "d", (name,)))[:] = values
            _describe(axis, axis=name[0].upper(), long_name=name)
            if name in "xy":
                _describe(axis, standard_name=f"projection_{name}_coordinate")
        if layout.crs:
            _declare_map(file, layout.crs)
        for name, values in fields.items():
            legal = _legal(name) + f"_{len(file.variables)}" * (_legal(name) in file.variables)
            (variable := file.createVariable(legal, "d", tuple(axes)))[:] = arranged(values)
            _describe(variable, long_name=_LONG_NAMES.get(name, name), _FillValue=np.float64("nan"))
            _describe(variable, **{"grid_mapping": "crs"} if layout.crs else {})


def _declare_map(file: Any, text: str) -> None:
    from pyproj import CRS

    crs = CRS(text)
    (variable := file.createVariable("crs", "i", ()))[...] = 0
    _describe(variable, **crs.to_cf())
    for axis in crs.cs_to_cf():
        _describe(file.variables[axis["axis"].lower()], units=axis["units"].replace("metre", "m"))


def _legal(name: str) -> str:
    return re.sub(r"\W", "_", name, flags=re.ASCII)


def _describe(item: Any, **attributes: Any) -> None:
    for name, value in attributes.items():
        setattr(item, name, value.encode() if isinstance(value, str) else np.array(value, float))
