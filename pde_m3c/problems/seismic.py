"""Seismic travel-time tomography: the noise variance and the prior's std and length."""

from typing import Any

import numpy as np

from pde_m3c.grid.lattice import Grid
from pde_m3c.grid.matern import GridMatern
from pde_m3c.grid.sampling import ray_matrix
from pde_m3c.linalg.arrays import Array, whole_number
from pde_m3c.linalg.memory import require_memory
from pde_m3c.linalg.team import mesh_comm
from pde_m3c.model.hyperpriors import Exponential
from pde_m3c.model.noise import Noise
from pde_m3c.model.parameter import Parameter
from pde_m3c.model.problem import Problem
from pde_m3c.problems.example import Example, with_noise


def survey(sources: int, receivers: int) -> tuple[Array, Array]:
    """The ends of every ray: from the right side of the unit square to its left side and top."""

    def along(count: int) -> Array:
        return (np.arange(count) + 0.5) / count

    left, top = along(receivers // 2), along(receivers - receivers // 2)
    starts = np.c_[np.ones(sources), along(sources)]
    ends = np.r_[np.c_[0 * left, left], np.c_[top, 0 * top + 1]]
    return np.repeat(starts, receivers, axis=0), np.tile(ends, (sources, 1))


def phantom(points: Array) -> Array:
    """Four broad bumps with a peak near one, placed as in AIR Tools II's smooth phantom."""
    bumps = [(0.6, 0.4, 1.0), (0.5, 0.7, 0.5), (0.2, 0.3, 0.7), (0.8, 0.8, 0.9)]
    x, y = points.T
    field = sum(a * np.exp(-(((x - u) / 0.3) ** 2) - ((y - v) / 0.25) ** 2) for u, v, a in bumps)
    return np.asarray(field) / 1.3


def unknown(start: float) -> Parameter:
    """A parameter with the paper's bounds and hyperprior."""
    return Parameter(start, bounds=(1e-7, 100), prior=Exponential(1e-4))


def seismic(
    size: int = 256,
    sources: int = 32,
    receivers: int = 45,
    prior: str = "fft",
    seed: int = 0,
    ranks_per_mesh: int = 1,
    linear_solver: str = "auto",
) -> Example:
    """The paper's problem on `size` × `size` unknowns, with 2% noise."""
    size = whole_number(size, "the size", 2)
    pixels = Grid((size, size), spacing=1 / size, origin=0.5 / size)
    require_memory(60.0 * size * sources * receivers, f"{sources * receivers:,} rays")
    ends = survey(whole_number(sources, "sources"), whole_number(receivers, "receivers", 2))
    forward: Any = ray_matrix(pixels, *ends)
    truth = phantom(pixels.coordinates)
    data, variance = with_noise(forward @ truth, 0.02, seed)
    settings: dict[str, Any] = {"nu": 0.5, "std": unknown(0.25), "length": unknown(1.0)}
    if prior == "fft":
        matern: Any = GridMatern((size, size), spacing=1 / (size - 1), **settings)
    else:
        from pde_m3c import fem
        from pde_m3c.fem.meshes import lagrange_space, rectangle

        space = lagrange_space(rectangle(mesh_comm(ranks_per_mesh), 0, 1, size - 1))
        matern = fem.Matern(space, solver=linear_solver, **settings)
        forward, truth = fem.Rays(space, *ends), phantom(matern.space.coordinates)
    problem = Problem(data, forward, matern, Noise(unknown(3.0)), truth=truth)
    return Example(problem, {"probes": 24}, {"noise.variance": variance})
