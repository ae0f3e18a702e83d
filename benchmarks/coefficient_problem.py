"""hIPPYlib's tutorial −∇·(eˣ∇u) = 0 (Villa, Petra and Ghattas), on its own mesh or a finer one."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import pde_m3c as m3c

FILE = Path(__file__).resolve().parents[2] / "shared" / "data" / "hippylib_coefficient.npz"


def model(sensors, cells=64):
    from mpi4py import MPI

    import dolfinx
    import ufl

    from pde_m3c import fem

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    states, unknowns = (dolfinx.fem.functionspace(mesh, ("Lagrange", k)) for k in (2, 1))
    u, x, height = map(dolfinx.fem.Function, (states, unknowns, states))
    height.interpolate(lambda p: p[1])
    ends = dolfinx.fem.locate_dofs_geometrical(states, lambda p: np.isclose(p[1] * (1 - p[1]), 0))
    residual = ufl.exp(x) * ufl.dot(ufl.grad(u), ufl.grad(ufl.TestFunction(states))) * ufl.dx
    return fem.ResidualModel(residual, u, x, sensors, [dolfinx.fem.dirichletbc(height, ends)])


def problem(given, cells=64):
    """With hIPPYlib's θ `given`, or with the noise, the std and one length to estimate."""
    from pde_m3c import fem

    stored = np.load(FILE)
    forward = model(stored["sensors"], cells)
    shape = {"std": m3c.Parameter(), "length": m3c.Parameter()}
    noise = m3c.Noise(m3c.Parameter())
    if given:
        shape = {"std": 1.26, "length": [0.894, 0.447], "angle": np.pi / 4}
        noise = m3c.Noise(std=float(stored["noise_std"]))
    prior = fem.Matern(forward.space.dolfinx, nu=1, **shape)
    return m3c.Problem(stored["data"], forward, prior, noise)


def at_our_nodes(name, coordinates):
    stored = np.load(FILE)
    return stored[name][KDTree(stored["points"]).query(coordinates)[1]]


def distance_from_hippylib(posterior):
    """Of the means among the sensors, up to a constant, in its std; and the ratio of the stds."""
    sensors, points = np.load(FILE)["sensors"], posterior.coordinates
    inside = np.all((points >= sensors.min(axis=0)) & (points <= sensors.max(axis=0)), axis=1)
    mean, std = (at_our_nodes(name, points)[inside] for name in ("mean", "std"))
    change = posterior.mean[inside] - mean
    return np.sqrt(np.mean(((change - change.mean()) / std) ** 2)), np.mean(
        posterior.std[inside] / std
    )
