"""A contaminant source under a cavity flow whose forcing is uncertain."""

from contextlib import suppress
from math import gcd, lcm
from typing import Any

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, positive_number, whole_number
from pde_m3c.linalg.memory import require_memory
from pde_m3c.linalg.team import MOST_COMPANIONS, in_step, mesh_comm, ranks_in_all
from pde_m3c.methods.inspection import objective, reconstruct
from pde_m3c.methods.posterior.result import Result
from pde_m3c.model.hyperpriors import Gaussian
from pde_m3c.model.noise import Noise
from pde_m3c.model.parameter import Parameter
from pde_m3c.model.problem import Problem
from pde_m3c.plots.fields import Panel
from pde_m3c.plots.summary import Extras
from pde_m3c.problems.example import Example, with_noise

TRUE_AMPLITUDE, START, HYPERPRIOR = 0.2, 0.3, Gaussian(0.5, np.sqrt(0.5))
_COARSE_CELLS = 24


def _bump(x: Array, centre: tuple[float, float], width: float) -> Array:
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width**2)


def true_source(x: Array) -> Array:
    """Two spills, of which the prior mean knows only the larger, and that roughly."""
    return _bump(x, (-0.35, 0.35), 0.28) + 0.6 * _bump(x, (0.4, -0.15), 0.22)


def prior_mean(x: Array) -> Array:
    """Where the source is first believed to be."""
    return 0.8 * _bump(x, (-0.35, 0.35), 0.33)


def force_centres(count: int) -> Array:
    """Evenly around the middle of the cavity, from the paper's (−0.4, 0.3)."""
    centres = complex(-0.4, 0.3) * np.exp(2j * np.pi * np.arange(count) / count)
    return np.c_[centres.real, centres.imag]


def advection_diffusion(
    mesh: int = 64,
    sensors: int = 15,
    forces: int = 1,
    steps: int = 15,
    diffusivity: float = 0.003,
    plot_objective: bool = False,
    seed: int = 0,
    ranks_per_mesh: int = 1,
    linear_solver: str = "auto",
) -> Example:
    """The paper's problem. The data come from a mesh and a time step that are 1.5 times finer."""
    from pde_m3c import fem
    from pde_m3c.fem.meshes import lagrange_space, rectangle, zero_at

    require_memory(
        1e3 * float(whole_number(sensors, "sensors")) ** 2, f"{sensors} × {sensors} sensors"
    )
    require_memory(6e4 * float(mesh) ** 2 / ranks_per_mesh, f"the flow on a {mesh} × {mesh} mesh")
    line = (2 * np.arange(sensors) + 1) / sensors - 1
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    shape = () if whole_number(forces, "forces") == 1 else (forces,)
    positive_number(diffusivity, "the diffusivity")

    def transport(ranks: int, cells: int, count: int, amplitude: Any) -> Any:
        flow = None
        for level in [_COARSE_CELLS] * (cells >= 2 * _COARSE_CELLS) + [cells]:
            square = rectangle(mesh_comm(ranks), -1, 1, level)
            flow = fem.NavierStokes(square, 1 / 200, force_centres(forces), amplitude, start=flow)
        assert flow is not None
        space = lagrange_space(square)
        bottom = zero_at(space, lambda x: np.isclose(x[1], -1))
        return fem.advection_diffusion(
            space,
            flow.velocity,
            diffusivity,
            points,
            times=1.5,
            steps=count,
            bcs=[bottom],
            solver=linear_solver,
        )

    true_amplitude = np.full(shape, TRUE_AMPLITUDE)
    forward = transport(
        ranks_per_mesh, mesh, steps, Parameter(np.full(shape, START), prior=HYPERPRIOR)
    )
    # The data are needed once, so neighbouring groups make them together.
    ranks = lcm(ranks_per_mesh, gcd(ranks_in_all(), MOST_COMPANIONS))
    clean = transport(ranks, 3 * mesh // 2, 3 * steps // 2, true_amplitude).simulate(true_source)
    data, variance = with_noise(clean, 0.04, seed)
    prior = fem.Matern(
        forward.space.dolfinx, nu=0.5, std=0.15, length=0.2, mean=prior_mean, solver=linear_solver
    )
    truth = true_source(prior.space.coordinates.T)
    problem = Problem(data, forward, prior, Noise(variance), truth=truth)

    def extras(result: Result) -> Extras:
        guess = np.full(shape, HYPERPRIOR.mean)
        cases = {
            "Truth": (truth, true_amplitude),
            "Estimate": (result.posterior.mean, result.theta["forward.amplitude"]),
        }
        # Several forces of that strength may leave no steady flow to draw.
        with suppress(SolveError):
            cases["Hyperprior's mean"] = reconstruct(problem, {"forward.amplitude": guess}), guess
        whole = prior.space.gather
        starts = [
            Panel(f"{name}: initial", whole(x), "concentration") for name, (x, _) in cases.items()
        ]
        ends = []
        for name, (x, amplitude) in cases.items():
            with in_step():
                final = forward.solution(x, amplitude=amplitude).x.array[: len(x)]
            ends.append(Panel(f"{name}: final", whole(final), "concentration"))
        mean = Panel("Prior mean", whole(prior_mean(prior.space.coordinates.T)), "concentration")
        plots = [_objective_plot(problem, result)] if plot_objective else []
        return Extras([*starts, mean, *ends], plots, columns=len(cases) + 1)

    options = {"probes": 16, "rank": 30}
    return Example(problem, options, {"forward.amplitude": true_amplitude}, extras)


def _objective_plot(problem: Problem, result: Result) -> Any:
    """The exact F along the first amplitude, the others at their estimates, and the iterates."""
    estimate = np.array(result.theta["forward.amplitude"])
    iterates = [np.ravel(line["theta"]["forward.amplitude"])[0] for line in result.history]
    firsts = np.unique([*np.linspace(0, 0.6, 13), *np.round([*iterates, estimate.flat[0]], 3)])
    values = np.full(len(firsts), np.nan)
    for k, first in enumerate(firsts):
        with suppress(SolveError):
            values[k] = objective(
                problem, {"forward.amplitude": np.r_[first, estimate.ravel()[1:]]}
            )

    def plot(axes: Any) -> None:
        axes.plot(firsts, values, label="F")
        axes.plot(iterates, np.interp(iterates, firsts, values), "o", label="iterates")
        axes.axvline(TRUE_AMPLITUDE, color="black", linestyle="--", label="truth")
        axes.axvline(HYPERPRIOR.mean, color="gray", linestyle=":", label="hyperprior's mean")
        axes.set(title="Objective", xlabel="first amplitude", ylabel="F")
        axes.legend()

    return plot
