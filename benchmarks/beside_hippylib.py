"""Our whole estimate, beside hIPPYlib with θ given to it.

Arguments: "source" for a steady source, "coefficient" for hIPPYlib's own tutorial, and "growth"
for that on finer meshes. HIPPYLIB_PYTHON names a Python that has hIPPYlib 3 and the old DOLFIN.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import coefficient_problem
import numpy as np
from harness import heading, measure, row, start, summary, target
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


def theirs(python, kind, **problem):
    command = [python, str(Path(__file__).with_name("hippylib_job.py")), kind]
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


def source(python):
    data = measure(simulate)["data"]
    our = min((measure(ours, data=data) for _ in range(3)), key=lambda run: run["job"])
    theta = {name.split(".")[1]: value for name, value in our["theta"].items()}
    problem = {"cells": CELLS, "sensors": SENSORS.tolist(), "data": data, "rank": 100} | theta
    theirs(python, "source", **problem | {"cells": 24}, solver="lu")  # Compiles its forms.
    heading("run", "seconds", "change of the mean, in stds", "of the std")
    row(f"ours: θ, the mean and the std ({our['status']})", our["job"], "", "")
    times = []
    for solver in ("krylov", "lu"):
        their = theirs(python, "source", **problem, solver=solver)
        changes = (
            (inside(their, k) - inside(our, k)) / inside(our, "std") for k in ("mean", "std")
        )
        sizes = (np.sqrt(np.mean(change**2)) for change in changes)
        row(f"hIPPYlib: the mean and the std, prior by {solver}", their["job"], *sizes)
        times.append(their["job"])
    target("hIPPYlib's quicker time over ours", min(times) / our["job"], least=1)


def tutorial(given, cells=64):
    from pde_m3c import fem  # noqa: F401 - neither side's imports are timed

    started = time.perf_counter()
    problem = coefficient_problem.problem(given, cells)
    result = m3c.estimate(problem)
    distance = coefficient_problem.distance_from_hippylib(result.posterior)[0]
    found = summary(result) | {"job": time.perf_counter() - started, "distance": distance}
    return found | result.counts


def factorization(cells):
    """The seconds of one, of the PDE's matrix, once its ordering is known."""
    from pde_m3c.linalg.direct.factors import Panels

    model, factor, seconds = coefficient_problem.model([(0.5, 0.5)], cells), Panels.factor, []

    def timed(*arguments):
        started = time.perf_counter()
        factor(*arguments)
        seconds.append(time.perf_counter() - started)

    Panels.factor = timed
    for slope in range(3):
        model.simulate(lambda p, slope=slope: slope * p[0])
    return {"seconds": min(seconds)}


def coefficient(python):
    stored = np.load(coefficient_problem.FILE)
    problem = {name: stored[name].tolist() for name in ("sensors", "data")}
    problem["variance"] = float(stored["noise_std"]) ** 2
    theirs(python, "coefficient", **problem, cells=16, solver="lu")  # Compiles its forms.
    heading("run", "seconds", "simulations", "Jacobians", "distance of the mean, in stds")
    times = []
    for solver in ("krylov", "lu"):
        their = theirs(python, "coefficient", **problem, cells=64, solver=solver)
        change = np.subtract(
            their["mean"], coefficient_problem.at_our_nodes("mean", their["points"])
        )
        row(
            f"hIPPYlib, prior by {solver}",
            their["job"],
            "",
            "",
            change.std() / stored["std"].mean(),
        )
        times.append(their["job"])
    for given, least in ((True, 3), (False, 1)):
        our = min((measure(tutorial, given=given) for _ in range(2)), key=lambda run: run["job"])
        label = f"ours, θ {'given' if given else 'estimated'} ({our['status']})"
        row(label, our["job"], our["simulate"], our["jacobian"], our["distance"])
        target("hIPPYlib's quicker time over that", min(times) / our["job"], least=least)


def growth(_):
    heading("mesh", "θ", "status", "seconds", "one factorization", "GB")
    for cells in (64, 128, 256):
        unit = measure(factorization, cells=cells)["seconds"]
        for given in (True, False):
            run = measure(tutorial, given=given, cells=cells)
            row(
                cells,
                "given" if given else "estimated",
                run["status"],
                run["job"],
                unit,
                *run["gigabytes"],
            )
    target("GB at 256²", run["gigabytes"][0], most=4)


def main(*names):
    python = os.environ.get("HIPPYLIB_PYTHON")
    for name in names or ("source", "coefficient", "growth"):
        if name != "growth" and not python:
            print(f"{name} is left out: HIPPYLIB_PYTHON is not set")
        elif name != "source" and not coefficient_problem.FILE.exists():
            print(f"{name} is left out: there is no {coefficient_problem.FILE}")
        else:
            {"source": source, "coefficient": coefficient, "growth": growth}[name](python)


start(main)
