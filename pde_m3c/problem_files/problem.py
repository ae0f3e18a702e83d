"""A `Problem` from a TOML file."""

import warnings
from collections.abc import Callable
from pathlib import Path

from pde_m3c.errors import InputError, InputWarning
from pde_m3c.model.positive import Positive
from pde_m3c.model.problem import Problem
from pde_m3c.model.remainder import Remainder
from pde_m3c.model.space import Space
from pde_m3c.problem_files import forward_kinds, pictures
from pde_m3c.problem_files.data import KEYS as DATA_KEYS
from pde_m3c.problem_files.data import Data, read_covariates
from pde_m3c.problem_files.domain import DOMAINS, Domain
from pde_m3c.problem_files.noise import KEYS as NOISE_KEYS
from pde_m3c.problem_files.noise import read_noise
from pde_m3c.problem_files.priors import checked_kind, read_prior
from pde_m3c.problem_files.sections import Section


def read_problem(
    file: Path,
    ranks_per_mesh: int = 1,
    linear_solver: str = "auto",
    say: Callable[[str], None] = lambda _: None,
) -> Problem:
    """The problem that `file` describes. Warnings about its input become its notes.

    `say` is told of what is chosen where the file is silent.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        problem = _read(file, ranks_per_mesh, linear_solver, say)
    problem.notes += [str(item.message) for item in caught if item.category is InputWarning]
    return problem


def _read(
    file: Path, ranks_per_mesh: int, linear_solver: str, say: Callable[[str], None]
) -> Problem:
    top = Section.read(file).allow("data", *DOMAINS, "forward", "prior", "noise", "covariates")
    source, forward, prior, noise = map(top.section, ("data", "forward", "prior", "noise"))
    # Before anything slow is built.
    source.allow(*DATA_KEYS, "frames")
    checked_kind(prior)
    noise.allow(*NOISE_KEYS)
    if "kind" not in forward:
        forward.allow("kind", "file", "positive", "columns")
    kind = forward.choice("kind", [*forward_kinds.KINDS, *pictures.KINDS])
    forward = forward if kind in pictures.KINDS else forward.inheriting(source)
    forward.also("positive")
    positive = forward.get("positive", bool, "true or false", False)
    if kind in pictures.KINDS:
        if any(name in top for name in DOMAINS):
            raise forward.error("kind", "takes its grid from the data; remove [grid] and [mesh]")
        data, model = pictures.KINDS[kind](forward, source)
        domain = Domain(data, say, model.space)
    else:
        domain = Domain(data := Data(source.allow(*DATA_KEYS)), say, solver=linear_solver)
        domain.read(top, ranks_per_mesh)
        model = forward_kinds.KINDS[kind](forward, domain)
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
