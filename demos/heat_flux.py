"""The history of the heat flux into a surface, from three buried thermometers.

∂u/∂t = ∂²u/∂z² for z > 0,   −∂u/∂z = x(t) at z = 0,   u = 0 at first
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import pde_m3c as m3c
from pde_m3c import fem

DEPTHS, TIMES = [[0.1], [0.2], [0.4]], np.linspace(0.02, 1, 50)


def flux(t):
    return np.exp(-(((t - 0.3) / 0.08) ** 2)) + 0.5 * np.exp(-(((t - 0.7) / 0.12) ** 2))


def model(cells, steps):
    """The heat does not reach a depth of four in this time."""
    mesh = dolfinx.mesh.create_interval(MPI.COMM_SELF, cells, [0, 4])
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, operator = u * v * ufl.dx, u.dx(0) * v.dx(0) * ufl.dx
    surface = fem.Points(space, [[0.0]])
    return fem.TransientModel(mass, operator, DEPTHS, times=TIMES, steps=steps, source=surface)


def main(cells=80, steps=100, **options):
    clean, forward = model(2 * cells, 4 * steps).simulate(flux), model(cells, steps)
    data = clean + 2e-3 * np.random.default_rng(1).standard_normal(len(clean))
    size = m3c.White(std=m3c.Parameter())
    prior = m3c.SpaceTime(size, forward.space.times, time_scale=m3c.Parameter(), time_nu=2.5)
    noise, truth = m3c.Noise(m3c.Parameter()), forward.values_of(flux)
    return m3c.estimate(m3c.Problem(data, forward, prior, noise, truth=truth), **options)


if __name__ == "__main__":
    main(progress=print, out="results/heat_flux", overwrite=True)
