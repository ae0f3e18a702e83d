"""The [forward] table of a problem file."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pde_m3c.errors import InputError
from pde_m3c.grid.covering import grid_for_points, grid_for_rays
from pde_m3c.grid.lattice import Grid
from pde_m3c.grid.sampling import point_matrix, ray_matrix
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.model.forward import PlacedMatrix
from pde_m3c.model.space import Cloud
from pde_m3c.problem_files.domain import PLACE_KEYS, Domain
from pde_m3c.problem_files.sections import TABLE_KEYS, Section
from pde_m3c.readers.arrays import read_matrix


def rays(section: Section, domain: Domain) -> Any:
    """Straight rays between sources and receivers."""
    section.allow("kind", *PLACE_KEYS, "outside")
    if isinstance(domain.space, Cloud):
        raise section.error("kind", "needs a [grid] or a [mesh], since a ray runs between unknowns")
    outside = section.choice("outside", ("refuse", "clip"), "refuse")
    if outside == "clip" and domain.tagged is not None:
        raise section.error("outside", "needs a grid; rays are not clipped to a mesh")
    choose = partial(grid_for_rays, clip=outside == "clip")
    ends = domain.locate(section, ("source", "receiver"), choose)
    with section.blaming(f"file {section.path().name}"):
        if isinstance(domain.space, Grid):
            return ray_matrix(domain.space, *ends, outside=outside)
        from pde_m3c.fem import Rays

        return Rays(domain.space.dolfinx, *ends)  # type: ignore[union-attr]


def points(section: Section, domain: Domain) -> Any:
    """The field's own values."""
    section.allow("kind", *PLACE_KEYS, "between_nodes")
    return _sensors(section, domain, one_each=True)


def _sensors(section: Section, domain: Domain, *, one_each: bool) -> Any:
    (positions,) = domain.locate(section, ("",), grid_for_points, one_each=one_each)
    with section.blaming(f"file {section.path().name}"):
        if isinstance(domain.space, Grid):
            return point_matrix(domain.space, positions)
        if isinstance(domain.space, Cloud):
            return _at_unknowns(domain.space.coordinates, positions)
        from pde_m3c.fem import Points

        return Points(domain.space.dolfinx, positions)  # type: ignore[union-attr]


def _at_unknowns(unknowns: Array, sensors: Array) -> Any:
    """The matrix that picks the unknown at each sensor."""
    distances, nearest = KDTree(unknowns).query(sensors)
    for first in np.flatnonzero(distances > 1e-6 * np.ptp(unknowns, axis=0).max())[:1]:
        raise InputError(
            f"sensor {first + 1} at {sensors[first].tolist()} is none of the [unknowns]"
        )
    entries = np.ones(len(sensors)), (np.arange(len(sensors)), nearest)
    return sparse.csr_array(entries, shape=(len(sensors), len(unknowns)))


def matrix(section: Section, domain: Domain) -> Any:
    """A stored matrix. On a mesh its columns follow the vertices of the mesh file."""
    section.allow("kind", *TABLE_KEYS, "variable")
    domain.data.require_order()
    values, space = read_matrix(section.path(), **section.selection()), domain.space
    if space is not None and values.shape[1] != space.size:
        unknowns = (
            f"{space.shape}, {space.size} in all" if isinstance(space, Grid) else (space.size,)
        )
        raise InputError(
            f"{section.path()} has shape {values.shape}, but the unknowns have shape {unknowns}"
        )
    return (
        values
        if space is None or domain.tagged is None
        else PlacedMatrix(space, values[:, space.numbers])
    )


def advection_diffusion(section: Section, domain: Domain) -> Any:
    """Transport of the unknown initial state, or source, by a wind or a steady flow."""
    keys = "times", "steps", "diffusivity", "velocity", "flow", "dirichlet", "source_times"
    section.allow("kind", *PLACE_KEYS, *keys)
    domain.data.require_order()
    if domain.tagged is None:
        raise section.error("kind", "needs a [mesh]")
    if ("velocity" in section) == ("flow" in section):
        raise section.error("", "needs either a velocity or a [forward.flow]")
    from pde_m3c import fem
    from pde_m3c.fem.meshes import zero_on

    sensors = _sensors(section, domain, one_each=len(domain.data.shape) < 2)
    space, groups = (
        sensors.space.dolfinx,
        section.get("dirichlet", list, "a list of boundary groups", []),
    )
    with section.blaming():
        velocity, time = _velocity(section, domain)
        return fem.advection_diffusion(
            space,
            velocity,
            section.setting("diffusivity"),
            sensors,
            times=section.numbers("times"),
            steps=section.get("steps", int, "a whole number", 20),
            bcs=[zero_on(space, domain.tagged.facets(*groups))],
            solver=domain.solver,
            source=space if "source_times" in section else None,
            source_times=section.numbers("source_times", None),
            time=time,
        )


def _velocity(section: Section, domain: Domain) -> tuple[Any, Any]:
    """With what sets its time, if it is a table of the wind at several."""
    if "flow" in section:
        return _flow(section.section("flow"), domain), None
    if not (section.holds("velocity", dict) and "file" in section.section("velocity")):
        return section.setting("velocity"), None
    from pde_m3c.fem import constant

    source, mesh = section.section("velocity").allow(*TABLE_KEYS), domain.tagged.mesh
    table = source.table()
    times, *parts = map(table.numbers, ["time", *"uvw"[: mesh.geometry.dim]])
    last = np.max(np.hstack([section.numbers("times")]))
    if np.any(np.diff(times) <= 0) or times[0] > 0 or times[-1] < last:
        raise InputError(
            f"{table.path}: the column 'time' must rise, from 0 or before to {last:g} or after"
        )
    wind = constant(mesh, "velocity", np.zeros(len(parts)))
    return wind, lambda now: setattr(wind, "value", [np.interp(now, times, x) for x in parts])


def _flow(section: Section, domain: Domain) -> Any:
    from pde_m3c.fem import NavierStokes

    section.allow("viscosity", "centres", "amplitude", "radius", "walls")
    walls = None
    if "walls" in section:
        table = section.section("walls")
        walls = [
            (
                domain.tagged.facets(int(group) if group.isdecimal() else group),
                real_array(table.numbers(group), group),
            )
            for group in table.keys()  # noqa: SIM118 - a Section is not a dict
        ]
    return NavierStokes(
        domain.tagged.mesh,
        section.numbers("viscosity"),
        section.numbers("centres", ()),
        section.setting("amplitude", ()),
        section.numbers("radius", 1.0),
        walls,
    ).velocity


KINDS = {
    "rays": rays,
    "points": points,
    "matrix": matrix,
    "advection-diffusion": advection_diffusion,
}
