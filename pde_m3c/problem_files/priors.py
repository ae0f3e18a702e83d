"""The [prior] table."""

from typing import Any

from pde_m3c.errors import InputError
from pde_m3c.grid.lattice import Grid
from pde_m3c.grid.matern import GridMatern
from pde_m3c.model.point_matern import PointMatern
from pde_m3c.model.prior import Prior, White
from pde_m3c.model.space import Cloud, History, Space
from pde_m3c.model.space_time import SpaceTime
from pde_m3c.model.sums import Sum
from pde_m3c.problem_files.domain import Domain
from pde_m3c.problem_files.sections import FILE_KEYS, Section
from pde_m3c.readers.arrays import read_array

_KEYS = {
    "matern": ("kind", "nu", "mean", "std", "length", "angle", "scale"),
    "white": ("kind", "mean", "std"),
}
_IN_TIME = ("time_scale", "time_nu")


def checked_kind(section: Section) -> str:
    """The kind of prior, whose keys, and those of its parts, are all known."""
    kind = section.choice("kind", [*_KEYS, "sum"], "matern")
    if kind != "sum":
        section.allow(*_KEYS[kind], *_IN_TIME)
    for part in _parts(section).values() if kind == "sum" else ():
        checked_kind(part)
    return kind


def _parts(section: Section) -> dict[str, Section]:
    return {key: section.section(key) for key in section.keys() if key not in ("kind", *_IN_TIME)}  # noqa: SIM118


def read_prior(section: Section, domain: Domain, space: Any) -> Prior:
    """The prior that `section` describes, on `space`."""
    if (kind := checked_kind(section)) == "sum":
        parts = {name: read_prior(part, domain, space) for name, part in _parts(section).items()}
        for key in (key for key in _IN_TIME if key in section):
            raise section.error(key, "belongs in each part of a sum")
        with section.blaming():
            return Sum(**parts)
    if not isinstance(space, History):
        for key in (key for key in _IN_TIME if key in section):
            raise section.error(key, "needs unknowns in time: give forward.source_times")
        return _in_space(section, kind, domain, space)
    prior = _in_space(section, kind, domain, space.places)
    with section.blaming():
        scale, nu = section.setting("time_scale"), section.setting("time_nu", 0.5)
        return SpaceTime(prior, space.times, time_scale=scale, time_nu=nu)


def _in_space(section: Section, kind: str, domain: Domain, space: Any) -> Prior:
    settings = {"std": section.setting("std"), "mean": _field(section, "mean", space, 0.0)}
    with section.blaming():
        if kind == "white":
            return White(space, **settings)
        settings |= {"nu": section.setting("nu", 0.5), "length": section.lengths("length")}
        settings |= {
            "angle": section.setting("angle", None),
            "scale": _field(section, "scale", space, None),
        }
        if isinstance(space, Grid | Cloud):
            return (GridMatern if isinstance(space, Grid) else PointMatern)(space, **settings)
        if domain.tagged is None:
            raise section.error("kind", 'is "matern", which needs a [grid], a [mesh] or [unknowns]')
        from pde_m3c.fem import Matern

        return Matern(space.dolfinx, solver=domain.solver, **settings)


def _field(section: Section, key: str, space: Space, default: Any) -> Any:
    """A setting, or a file with one value for each unknown."""
    named = section.holds(key, str) and not section.says_estimate(key)
    if not (named or (section.holds(key, dict) and "file" in section.section(key))):
        return section.setting(key, default)
    source = section.source(key).allow(*FILE_KEYS)
    path, values = source.path(), read_array(source.path(), **source.selection())
    shape: tuple[int, ...] = (space.size,)
    if isinstance(space, Grid):
        # An image is stored row by row, which is y first.
        shape = space.shape[::-1] if space.image else space.shape
        if values.shape == shape:
            return values.ravel(order="C" if space.image else space.order)
    if values.size == 1:
        return values.item()
    if not values.size == max(values.shape) == space.size:
        raise InputError(f"{path} has shape {values.shape}, but the unknowns have shape {shape}")
    return values.ravel()[space.numbers]
