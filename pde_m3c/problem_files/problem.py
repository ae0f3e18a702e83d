"""A `Problem` from a TOML file."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError, InputWarning
from pde_m3c.grid.lattice import Grid
from pde_m3c.linalg.team import mesh_comm
from pde_m3c.mesh_files import read_mesh
from pde_m3c.model.positive import Positive
from pde_m3c.model.problem import Problem
from pde_m3c.model.remainder import Remainder
from pde_m3c.model.space import Cloud, Space
from pde_m3c.problem_files import forward_kinds
from pde_m3c.problem_files.data import Data, read_covariates
from pde_m3c.problem_files.forward_kinds import Domain
from pde_m3c.problem_files.noise import KEYS as NOISE_KEYS
from pde_m3c.problem_files.noise import read_noise
from pde_m3c.problem_files.priors import checked_kind, read_prior
from pde_m3c.problem_files.sections import FILE_KEYS, Section
from pde_m3c.readers.images import read_frames
from pde_m3c.readers.tables import read_table

_DOMAINS = ("grid", "mesh", "unknowns")


def read_problem(file: Path, ranks_per_mesh: int = 1, linear_solver: str = "auto") -> Problem:
    """The problem that `file` describes. Warnings about its input become its notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        problem = _read(file, ranks_per_mesh, linear_solver)
    problem.notes += [str(item.message) for item in caught if item.category is InputWarning]
    return problem


def _read(file: Path, ranks_per_mesh: int, linear_solver: str) -> Problem:
    top = Section.read(file).allow("data", *_DOMAINS, "forward", "prior", "noise", "covariates")
    source, forward, prior, noise = map(top.section, ("data", "forward", "prior", "noise"))
    # Before anything slow is built.
    source.allow(*FILE_KEYS, "missing")
    checked_kind(prior)
    noise.allow(*NOISE_KEYS)
    positive = forward.get("positive", bool, "true or false", False)
    forward.also("positive")
    if "kind" not in forward:
        forward.allow("kind", "file")
    kind = forward.choice("kind", [*forward_kinds.KINDS, "super-resolution"])
    model: Any
    if kind == "super-resolution":
        if any(name in top for name in _DOMAINS):
            raise forward.error("kind", "takes its grid from the frames; remove [grid] and [mesh]")
        frames = read_frames(_frame_files(source.allow("file", "missing")))
        data, model = Data(source, frames.ravel()), forward_kinds.super_resolution(forward, frames)
        domain = Domain(model.space)
    else:
        data, domain = Data(source), _domain(top, ranks_per_mesh, linear_solver)
        model = forward_kinds.KINDS[kind](forward, replace(domain, data=data))
    if model.shape[0] != len(data.values):
        raise InputError(
            f"{file}: the forward model has shape {model.shape}, "
            f"but the data have shape {data.values.shape}"
        )
    space = model.space if kind == "advection-diffusion" else domain.space
    distribution = read_prior(prior, domain, space or Space(model.shape[1]))
    continuous = Remainder.exists(distribution, model) if kind == "points" else False
    model, continuous = (Positive(model), False) if positive else (model, continuous)
    options = {
        "between_nodes": forward.get("between_nodes", bool, "true or false", continuous),
        "covariates": read_covariates(top.section("covariates"), data)
        if "covariates" in top
        else None,
    }
    return Problem(
        data.values, model, distribution, read_noise(noise, data), missing=data.policy, **options
    )


def _frame_files(data: Section) -> list[Path]:
    names = data.get("file", str | list, "an image file or a list of them")
    names = [names] if isinstance(names, str) else names
    if not names or not all(isinstance(name, str) for name in names):
        raise data.error("file", f"must be an image file or a list of them, not {names!r}")
    return [data.file.parent / name for name in names]


def _domain(top: Section, ranks_per_mesh: int, linear_solver: str) -> Domain:
    if len(given := [name for name in _DOMAINS if name in top]) > 1:
        raise top.error(given[0], f"and {given[1]} are both given; keep one")
    if "unknowns" in top:
        return Domain(_unknowns(top.section("unknowns").allow("file", "decimal")))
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


def _unknowns(section: Section) -> Cloud:
    """Unknowns at the columns x and, if they are there, y and z."""
    table = read_table(section.path(), decimal=section.decimal())
    axes = "xyz"[: 3 if table.has("z") else 2 if table.has("y") else 1]
    return Cloud(np.column_stack([table.numbers(axis) for axis in axes]))
