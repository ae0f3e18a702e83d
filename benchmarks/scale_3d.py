"""A Poisson source in a cube, up to 262,144 unknowns, on a mesh split over 2 ranks.

The noise variance, the prior's std and its length are estimated from 500 sensors.
Arguments: the cells along a side, for each size to run.
"""

import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from harness import heading, measure, row, start, summary, target

import pde_m3c as m3c
from pde_m3c import fem
from pde_m3c.fem.meshes import lagrange_space, zero_at

SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (500, 3))


def source(x):
    return np.sin(5 * x[0] + 2 * x[1]) * np.cos(4 * x[2]) + np.cos(9 * x[1] * x[2] - 6 * x[0])


def model(cells, solver):
    space = lagrange_space(dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    walls = zero_at(space, lambda x: np.full(x.shape[1], True))
    operator = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return fem.SteadyModel(operator, u * v * ufl.dx, SENSORS, bcs=[walls], solver=solver)


def simulate(cells):
    return {"clean": model(cells, "iterative").simulate(source)}


def invert(cells, clean):
    noise = 0.05 * np.std(clean) * np.random.default_rng(1).standard_normal(len(clean))
    forward = model(cells, "auto")
    prior = fem.Matern(forward.space.dolfinx, nu=0.5, std=m3c.Parameter(), length=m3c.Parameter())
    truth = source(forward.space.coordinates.T)
    problem = m3c.Problem(clean + noise, forward, prior, m3c.Noise(m3c.Parameter()), truth=truth)
    result = m3c.estimate(problem, "m3c", progress=lambda line: print(line, file=sys.stderr))
    std = result.posterior.std
    return (
        summary(result)
        | {"std": result.posterior.std_cost["seconds"], "rows": len(std)}
        | parts(problem, result)
    )


def parts(problem, result):
    """The seconds of one factorization of the prior, and of Ψ on one column of a block."""
    values = {"std": 1.0, "length": 1.1 * result.theta["prior.length"]}
    marks = [time.perf_counter()]
    problem.prior.prepare(values)
    marks.append(time.perf_counter())
    problem.forward.apply(problem.prior.correlate(problem.forward.adjoint(np.eye(500, 16)), values))
    marks.append(time.perf_counter())
    return {"factor": marks[1] - marks[0], "product": (marks[2] - marks[1]) / 16}


def main(*sizes):
    clean = measure(simulate, ranks=2, cells=80)["clean"]
    heading(
        "unknowns",
        "status",
        "evaluations",
        "products with Q",
        "estimate (s)",
        "std (s)",
        "in all (s)",
        "memory (GB)",
        "factorization (s)",
        "Ψ column (s)",
        "error",
    )
    for cells in map(int, sizes or (28, 63)):
        run = measure(invert, ranks=2, cells=cells, clean=clean)
        figures = [
            run[key] for key in ("status", "evaluations", "with_q", "seconds", "std", "wall")
        ]
        row(
            (cells + 1) ** 3,
            *figures,
            sum(run["gigabytes"]),
            run["factor"],
            run["product"],
            run["error"],
        )
    target("minutes at the largest size", run["wall"] / 60, most=20)
    target("GB on both ranks together", sum(run["gigabytes"]), most=8)


start(main)
