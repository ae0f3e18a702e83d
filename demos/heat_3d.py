"""The initial temperature of an insulated cube and its diffusivity, from readings at three times.

∂u/∂t − κ Δu = 0,   ∂u/∂n = 0,   u(0) unknown
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import pde_m3c as m3c
from pde_m3c import fem

SENSORS = np.random.default_rng(0).uniform(0, 1, (80, 3))


def initial(x):
    return np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.6) ** 2 + (x[2] - 0.5) ** 2) / 0.3**2)


def model(cells, diffusivity):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    operator = (
        fem.constant(mesh, "diffusivity", diffusivity) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    )
    return space, fem.TransientModel(
        u * v * ufl.dx, operator, SENSORS, times=[0.1, 0.3, 0.6], steps=6
    )


def main(cells=14, **options):
    clean = model(2 * cells, diffusivity=0.05)[1].simulate(initial)
    data = clean + 0.005 * np.random.default_rng(1).standard_normal(len(clean))
    space, forward = model(cells, diffusivity=m3c.Parameter(0.02, bounds=(1e-3, 1)))
    prior = fem.Matern(space, nu=2.5, std=m3c.Parameter(), length=0.3)
    truth = initial(space.tabulate_dof_coordinates().T)
    problem = m3c.Problem(data, forward, prior, m3c.Noise(m3c.Parameter()), truth=truth)
    return m3c.estimate(problem, **options)


if __name__ == "__main__":
    main(progress=print, out="results/heat_3d", overwrite=True)
