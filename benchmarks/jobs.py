"""Whole jobs that both this release and the first can run: θ, the mean and the pointwise std."""

import tempfile
import time
from pathlib import Path

import numpy as np
from harness import summary

import pde_m3c as m3c
from pde_m3c.cli import main as command
from pde_m3c.linalg.team import from_root, on_root

TRANSPORT = Path(__file__).resolve().parents[2] / "shared" / "data" / "hippylib_transport.npz"
SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (500, 3))


def answers(result, whole=np.asarray):
    """The figures of a result, with its error bars and its fields."""
    posterior = result.posterior
    fields = {"mean": whole(posterior.mean), "std": whole(posterior.std)}
    return summary(result) | fields | {"theta_std": result.theta_std, "cost": posterior.std_cost}


def demo(name, flags=()):
    """A demo as the command line runs it, with its files and its picture."""
    with tempfile.TemporaryDirectory() as folder:
        folder = from_root(folder)
        command(["demo", name, "--quiet", "--out", folder, *flags])
        return on_root(lambda: answers(m3c.load(folder)))


def many_sensors():
    """The estimate of the advection–diffusion demo with 50 × 50 sensors."""
    from pde_m3c.problems.advection_diffusion import advection_diffusion

    example = advection_diffusion(sensors=50)
    result = m3c.estimate(example.problem, "m3c", **example.options)
    mean = result.posterior.whole(result.posterior.mean)
    return summary(result) | {"theta_std": result.theta_std, "mean": mean}


def transport():
    """The mesh, the wind and the sensors of hIPPYlib's tutorial, with data from our own model."""
    from mpi4py import MPI

    import basix.ufl
    import dolfinx
    import ufl

    from pde_m3c import fem

    stored = np.load(TRANSPORT)
    cell = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, stored["cells"], cell, stored["points"])
    left, right = (
        dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, at=at: np.isclose(x[0], at))
        for at in (0, 1)
    )
    flow = fem.NavierStokes(mesh, 0.01, walls=[(left, (0, 1)), (right, (0, -1))])
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    forward = fem.advection_diffusion(
        space, flow.velocity, 0.001, stored["sensors"], times=stored["times"], steps=40
    )
    truth = stored["truth"][forward.space.numbers]
    clean = forward.simulate(truth)
    data = clean + 0.01 * clean.max() * np.random.default_rng(0).standard_normal(len(clean))
    started = time.perf_counter()
    prior = fem.Matern(space, nu=1, mean=0.25, std=m3c.Parameter(), length=m3c.Parameter())
    problem = m3c.Problem(data, forward, prior, m3c.Noise(m3c.Parameter()), truth=truth)
    result = m3c.estimate(problem)
    return answers(result, result.posterior.whole) | {"job": time.perf_counter() - started}


def cube_source(x):
    return np.sin(5 * x[0] + 2 * x[1]) * np.cos(4 * x[2]) + np.cos(9 * x[1] * x[2] - 6 * x[0])


def cube_model(cells, solver):
    """Poisson's equation in a cube that is split over all ranks."""
    from mpi4py import MPI

    import dolfinx
    import ufl

    from pde_m3c import fem
    from pde_m3c.fem.meshes import lagrange_space, zero_at

    space = lagrange_space(dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    walls = zero_at(space, lambda x: np.full(x.shape[1], True))
    operator = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return fem.SteadyModel(operator, u * v * ufl.dx, SENSORS, bcs=[walls], solver=solver)


def cube_data(cells=80):
    return {"clean": cube_model(cells, "iterative").simulate(cube_source)}


def cube(cells, clean):
    """The noise variance, the prior's std and its length, from 500 sensors."""
    from pde_m3c import fem

    noise = 0.05 * np.std(clean) * np.random.default_rng(1).standard_normal(len(clean))
    forward = cube_model(cells, "auto")
    prior = fem.Matern(forward.space.dolfinx, nu=0.5, std=m3c.Parameter(), length=m3c.Parameter())
    truth = cube_source(forward.space.coordinates.T)
    problem = m3c.Problem(clean + noise, forward, prior, m3c.Noise(m3c.Parameter()), truth=truth)
    result = m3c.estimate(problem, "m3c")
    return answers(result, result.posterior.whole)
