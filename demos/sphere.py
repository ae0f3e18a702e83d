"""A field on the unit sphere from stations, most of which are in the north.

(κ² − Δ) x = white noise, with Δ the sphere's own Laplacian;   b = x at the stations + noise
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.spatial import ConvexHull

import pde_m3c as m3c
from pde_m3c import fem

STATIONS = np.random.default_rng(0).normal([0, 0, 0.7], 1, (400, 3))
STATIONS /= np.linalg.norm(STATIONS, axis=1, keepdims=True)


def temperature(x):
    return 1 - 3 * x[2] ** 2 + np.sin(4 * x[0] + 2 * x[2]) * np.cos(5 * x[1])


def sphere(count, comm=MPI.COMM_SELF):
    """P1 on the hull of points along a spiral."""
    height, turn = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - 5**0.5) * np.arange(count)
    points = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], height]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    cells, mine = ConvexHull(points).simplices.astype(np.int64), slice(0 if comm.rank else None)
    mesh = dolfinx.mesh.create_mesh(comm, cells[mine], domain, points[mine])
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 1))


def main(count=4000, **options):
    fine, space = sphere(4 * count), sphere(count)
    clean = fem.Points(fine, STATIONS).apply(
        temperature(fine.tabulate_dof_coordinates().T)[:, None]
    )
    data = clean[:, 0] + 0.1 * np.random.default_rng(1).standard_normal(len(clean))
    prior = fem.Matern(space, nu=1, std=m3c.Parameter(), length=m3c.Parameter())
    noise, truth = m3c.Noise(m3c.Parameter()), temperature(space.tabulate_dof_coordinates().T)
    forward = fem.Points(space, STATIONS)
    problem = m3c.Problem(data, forward, prior, noise, truth=truth, between_nodes=True)
    return m3c.estimate(problem, **options)


if __name__ == "__main__":
    main(progress=print, out="results/sphere", overwrite=True)
