"""A `Problem` from a TOML file."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError, InputWarning
from pde_m3c.grid.lattice import Grid
from pde_m3c.grid.matern import GridMatern
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import mesh_comm
from pde_m3c.mesh_files import read_mesh
from pde_m3c.model.noise import Noise
from pde_m3c.model.prior import Prior, White
from pde_m3c.model.problem import Problem
from pde_m3c.model.space import Space
from pde_m3c.problem_files import forward_kinds
from pde_m3c.problem_files.forward_kinds import Domain
from pde_m3c.problem_files.sections import Section
from pde_m3c.readers.arrays import read_array, read_vector
from pde_m3c.readers.images import read_frames
from pde_m3c.readers.tables import read_table

_FILE_KEYS = ("file", "column", "variable", "decimal")


def read_problem(file: Path, ranks_per_mesh: int = 1, linear_solver: str = "auto") -> Problem:
    """The problem that `file` describes. Warnings about its input become its notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        problem = _read(file, ranks_per_mesh, linear_solver)
    problem.notes += [str(item.message) for item in caught if item.category is InputWarning]
    return problem


def _read(file: Path, ranks_per_mesh: int, linear_solver: str) -> Problem:
    top = Section.read(file).allow("data", "grid", "mesh", "forward", "prior", "noise")
    data, forward, prior, noise = map(top.section, ("data", "forward", "prior", "noise"))
    # Before anything slow is built.
    data.allow(*_FILE_KEYS)
    prior.allow("kind", "nu", "mean", "std", "length")
    noise.allow("variance", "std", "groups")
    if "kind" not in forward:
        forward.allow("kind", "file")
    kind = forward.choice("kind", [*forward_kinds.KINDS, "super-resolution"])
    model: Any
    if kind == "super-resolution":
        if "grid" in top or "mesh" in top:
            raise forward.error("kind", "takes its grid from the frames; remove [grid] and [mesh]")
        frames = read_frames(_frame_files(data.allow("file")))
        values, model = frames.ravel(), forward_kinds.super_resolution(forward, frames)
        domain = Domain(model.space)
    else:
        values = read_vector(data.path(), **data.selection())
        domain = _domain(top, ranks_per_mesh, linear_solver)
        model = forward_kinds.KINDS[kind](forward, domain)
    if model.shape[0] != len(values):
        raise InputError(
            f"{file}: the forward model has shape {model.shape}, "
            f"but the data have shape {values.shape}"
        )
    distribution = _prior(prior, domain, domain.space or Space(model.shape[1]))
    continuous = kind == "points" and not isinstance(distribution, White)
    between_nodes = forward.get("between_nodes", bool, "true or false", continuous)
    return Problem(values, model, distribution, _noise(noise, data), between_nodes=between_nodes)


def _frame_files(data: Section) -> list[Path]:
    names = data.get("file", str | list, "an image file or a list of them")
    names = [names] if isinstance(names, str) else names
    if not names or not all(isinstance(name, str) for name in names):
        raise data.error("file", f"must be an image file or a list of them, not {names!r}")
    return [data.file.parent / name for name in names]


def _domain(top: Section, ranks_per_mesh: int, linear_solver: str) -> Domain:
    if "grid" in top and "mesh" in top:
        raise top.error("grid", "and mesh are both given; keep one")
    if "grid" in top:
        grid = top.section("grid").allow("shape", "spacing", "origin", "order")
        with grid.blaming():
            geometry = grid.numbers("shape"), grid.numbers("spacing"), grid.numbers("origin", 0.0)
            return Domain(Grid(*geometry, grid.choice("order", ("C", "F"), "C")))
    if "mesh" not in top:
        return Domain(None)
    from pde_m3c.fem.meshes import lagrange_space
    from pde_m3c.fem.spaces import MeshSpace

    mesh = top.section("mesh").allow("file", "degree", "name", "tags")
    if (degree := mesh.get("degree", int, "1 or 2", 1)) not in (1, 2):
        raise mesh.error("degree", f"must be 1 or 2, not {degree}")
    name, tags = mesh.get("name", str, "a name", None), mesh.get("tags", str | list, "names", None)
    tagged = read_mesh(mesh.path(), mesh_comm(ranks_per_mesh), name=name, tags=tags)
    return Domain(MeshSpace(lagrange_space(tagged.mesh, degree)), tagged, linear_solver)


def _prior(section: Section, domain: Domain, space: Any) -> Prior:
    kind = section.choice("kind", ("matern", "white"), "matern")
    settings = {"std": section.setting("std"), "mean": _mean(section, space)}
    with section.blaming():
        if kind == "white":
            section.allow("kind", "mean", "std")
            return White(space, **settings)
        settings |= {"nu": section.numbers("nu", 0.5), "length": section.setting("length")}
        if isinstance(space, Grid):
            return GridMatern(space, **settings)
        if domain.tagged is None:
            raise section.error("kind", 'is "matern", which needs a [grid] or a [mesh]')
        from pde_m3c.fem import Matern

        return Matern(space.dolfinx, solver=domain.solver, **settings)


def _mean(section: Section, space: Space) -> Any:
    if section.holds("mean", str) and not section.says_estimate("mean"):
        path, values = section.path("mean"), read_array(section.path("mean"))
    elif section.holds("mean", dict) and "file" in section.section("mean"):
        source = section.section("mean").allow(*_FILE_KEYS)
        path, values = source.path(), read_array(source.path(), **source.selection())
    else:
        return section.setting("mean", 0.0)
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


def _noise(section: Section, data: Section) -> Noise:
    if section.says_estimate("std"):
        raise section.error("std", 'holds known values; write variance = "estimate" instead')
    groups, std = None, _stated_std(section, data)
    if "groups" in section:
        column = section.get("groups", str, "a column of the data's file")
        groups = read_table(data.path(), decimal=data.decimal()).labels(column)
    with section.blaming():
        return Noise(section.setting("variance", None), std=std, groups=groups)


def _stated_std(section: Section, data: Section) -> Array | float | None:
    """A number, a column or variable of the data's file, or a part of another file."""
    if section.holds("std", dict):
        source = section.section("std").allow(*_FILE_KEYS)
        path, selection = source.path(), source.selection()
    elif section.holds("std", str):
        path, name = data.path(), section.get("std", str, "a name")
        key = "variable" if path.suffix.lower() in (".mat", ".npz") else "column"
        selection = {key: name, "decimal": data.decimal()}
    else:
        return section.numbers("std", None)
    values = read_vector(path, **selection)
    if np.any(values <= 0):
        first = int(np.argmax(values <= 0))
        place = f"entry {first + 1}"
        if selection.get("column"):
            row = read_table(path, decimal=selection["decimal"]).lines[first]
            place = f"row {row}, column {selection['column']!r}"
        raise InputError(f"{path}, {place}: a noise std must be positive, not {values[first]:g}")
    return values
