"""A steady source on the unit square: our whole estimate, beside hIPPYlib with our θ given to it.

HIPPYLIB_PYTHON names a Python that has hIPPYlib 3 and the old DOLFIN. Without it nothing is run.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np
from harness import heading, measure, row, start, target
from jobs import answers

import pde_m3c as m3c

SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (200, 2))
CELLS = 128


def model(cells):
    import ufl

    from pde_m3c import fem
    from pde_m3c.fem.meshes import lagrange_space, rectangle, zero_at

    space = lagrange_space(rectangle(fem.mesh_comm(), 0, 1, cells))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    walls = zero_at(space, lambda x: np.full(x.shape[1], True))
    operator = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return fem.SteadyModel(operator, u * v * ufl.dx, SENSORS, bcs=[walls])


def simulate():
    clean = model(2 * CELLS).simulate(
        lambda x: np.sin(9 * x[0] + 4 * x[1]) + np.cos(14 * x[0] * x[1])
    )
    return {"data": clean + 0.01 * clean.std() * np.random.default_rng(1).standard_normal(200)}


def ours(data):
    from pde_m3c import fem

    started, forward = time.perf_counter(), model(CELLS)
    prior = fem.Matern(forward.space.dolfinx, nu=1, std=m3c.Parameter(), length=m3c.Parameter())
    result = m3c.estimate(m3c.Problem(data, forward, prior, m3c.Noise(m3c.Parameter())))
    found = answers(result, result.posterior.whole) | {"job": time.perf_counter() - started}
    return found | {"points": result.posterior.whole(result.posterior.coordinates)}


def theirs(python, **problem):
    command = [python, str(Path(__file__).with_name("hippylib_job.py"))]
    # Its forms are compiled with the tools of its own MPI.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PATH": os.defpath}
    done = subprocess.run(
        command, input=json.dumps(problem), env=environment, stdout=subprocess.PIPE, text=True
    )
    done.check_returncode()
    return json.loads(done.stdout.split("measured: ")[1])


def inside(run, key):
    """A field in the middle of the square, where the two priors' walls matter least."""
    points = np.round(run["points"], 9)
    order = np.lexsort(points.T)
    return np.array(run[key])[order][np.abs(points[order] - 0.5).max(axis=1) < 0.35]


def main():
    if not (python := os.environ.get("HIPPYLIB_PYTHON")):
        return print("hIPPYlib is left out: HIPPYLIB_PYTHON is not set")
    data = measure(simulate)["data"]
    our = min((measure(ours, data=data) for _ in range(3)), key=lambda run: run["job"])
    theta = {name.split(".")[1]: value for name, value in our["theta"].items()}
    problem = {"cells": CELLS, "sensors": SENSORS.tolist(), "data": data, "rank": 100} | theta
    theirs(python, **problem | {"cells": 24}, solver="lu")  # Compiles its forms.
    heading("run", "seconds", "change of the mean, in stds", "of the std")
    row(f"ours: θ, the mean and the std ({our['status']})", our["job"], "", "")
    times = []
    for solver in ("krylov", "lu"):
        their = theirs(python, **problem, solver=solver)
        changes = (
            (inside(their, k) - inside(our, k)) / inside(our, "std") for k in ("mean", "std")
        )
        sizes = (np.sqrt(np.mean(change**2)) for change in changes)
        row(f"hIPPYlib: the mean and the std, prior by {solver}", their["job"], *sizes)
        times.append(their["job"])
    return target("hIPPYlib's quicker time over ours", min(times) / our["job"], least=1)


start(main)
