"""Longitude and latitude as metres on a map."""

from warnings import warn

import numpy as np

from pde_m3c.errors import InputError, InputWarning
from pde_m3c.linalg.arrays import Array

# The share by which a map may stretch distances without a warning.
_MOST_STRETCH = 0.01


def project(groups: list[Array], name: str) -> tuple[list[Array], str, str]:
    """The first two columns of each group on the map of that `name`, or on a "local" one.

    Returns them, the map as well-known text, and as PROJ's short form.
    """
    try:
        import pyproj
    except ImportError:
        raise InputError(
            'longitude and latitude need pyproj: pip install pyproj, or set projection = "none" to '
            "take the degrees as planar"
        ) from None
    degrees = np.vstack(groups)[:, :2]
    for first in np.flatnonzero(np.any(np.abs(degrees) > [360, 90], axis=1))[:1]:
        raise InputError(
            f"{degrees[first].tolist()} is no longitude and latitude; swap the columns, or set "
            'projection = "none" if they are not degrees'
        )
    if name == "local":
        east, north = np.radians(degrees.T)
        x, y, z = np.mean(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1
        )
        centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        name = "+proj=aeqd +lon_0={:.4f} +lat_0={:.4f} +datum=WGS84 +units=m".format(*centre)
    try:
        onto = pyproj.Proj(name)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{name!r} is no map projection ({error})") from None
    mapped = [np.column_stack([*onto(*points.T[:2]), points[:, 2:]]) for points in groups]
    if not onto.crs.is_projected or not np.isfinite(np.vstack(mapped)).all():
        raise InputError(f"the projection {name!r} does not put all positions on a map")
    factors = onto.get_factors(*degrees[:: 1 + len(degrees) // 5000].T)
    stretch = np.max(factors.tissot_semimajor) / np.min(factors.tissot_semiminor) - 1
    if stretch > _MOST_STRETCH:
        warn(
            f"The region is too large for this map, which stretches distances by up to "
            f"{stretch:.0%}, and the prior's length too. A mesh of the sphere has no such error.",
            InputWarning,
            stacklevel=2,
        )
    return mapped, onto.crs.to_wkt(), name
