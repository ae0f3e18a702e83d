"""The traction on top of an elastic block that is held at its base, from displacements.

∇·σ(u) = 0,   σ = 2μ ε(u) + λ (∇·u) I,   σ n = x on the top,   u = 0 on the base
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import pde_m3c as m3c
from pde_m3c import fem

SENSORS = np.random.default_rng(0).uniform([0, 0, 0.2], [1, 1, 0.3], (120, 3))


def traction(x):
    """A foot that presses down and spreads."""
    across, along = x[0] - 0.45, x[1] - 0.55
    pressure = np.exp(-(across**2 / 0.03 + along**2 / 0.08))
    return np.array([4 * across * pressure, 2 * along * pressure, -pressure])


def model(cells):
    shape, kind = [cells, cells, cells // 3], dolfinx.mesh.CellType.hexahedron
    mesh = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, 1, 0.3]], shape, kind)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    base = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[2] < 1e-9)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[2] > 0.3 - 1e-9)
    top = dolfinx.mesh.create_submesh(mesh, 2, facets)[0]
    x = ufl.TrialFunction(dolfinx.fem.functionspace(top, ("Lagrange", 1, (3,))))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stress = 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3)
    operator, source = ufl.inner(stress, ufl.grad(v)) * ufl.dx, ufl.dot(x, v) * ufl.ds(mesh)
    bcs = [dolfinx.fem.dirichletbc(np.zeros(3), base, space)]
    return fem.SteadyModel(operator, source, SENSORS, bcs=bcs)


def main(cells=18, **options):
    clean, forward = model(3 * cells // 2).simulate(traction), model(cells)
    data = clean + 1e-3 * np.random.default_rng(1).standard_normal(len(clean))
    prior = fem.Matern(forward.space.dolfinx, nu=2, std=m3c.Parameter(), length=m3c.Parameter())
    noise, truth = m3c.Noise(m3c.Parameter()), forward.values_of(traction)
    return m3c.estimate(m3c.Problem(data, forward, prior, noise, truth=truth), **options)


if __name__ == "__main__":
    main(progress=print, out="results/traction", overwrite=True)
