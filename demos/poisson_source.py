"""A source, with the reaction coefficient, the noise and the prior's std and length unknown.

−Δu + c u = x in the unit square,   u = 0 on its boundary
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import pde_m3c as m3c
from pde_m3c import fem

SENSORS = np.random.default_rng(0).uniform(0.02, 0.98, (400, 2))


def source(x):
    return 10 + 3 * np.sin(9 * x[0] + 2 * x[1]) * np.cos(7 * x[1]) + 2 * np.sin(17 * x[0] * x[1])


def model(cells, reaction):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, v, c = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        fem.constant(mesh, "reaction", reaction),
    )
    operator = (ufl.dot(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx
    edge = dolfinx.fem.locate_dofs_geometrical(
        space, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9
    )
    bcs = [dolfinx.fem.dirichletbc(0.0, edge, space)]
    return space, fem.SteadyModel(operator, u * v * ufl.dx, SENSORS, bcs=bcs)


def main(cells=48, **options):
    clean = model(2 * cells, reaction=20.0)[1].simulate(source)
    data = clean + 0.002 * np.random.default_rng(1).standard_normal(len(clean))
    space, forward = model(cells, reaction=m3c.Parameter(5.0, bounds=(0.1, 1000)))
    prior = fem.Matern(space, nu=1, mean=10, std=m3c.Parameter(), length=m3c.Parameter())
    truth = source(space.tabulate_dof_coordinates().T)
    problem = m3c.Problem(data, forward, prior, m3c.Noise(m3c.Parameter()), truth=truth)
    return m3c.estimate(problem, **options)


if __name__ == "__main__":
    main(progress=print, out="results/poisson_source", overwrite=True)
