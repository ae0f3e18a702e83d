"""A contaminant released among buildings, in a wind with an uncertain local forcing.

−Δv / 100 + v·∇v + ∇p = (θ exp(−‖x − c‖² / 0.2²), 0),   ∇·v = 0,   the side walls move
∂u/∂t + v·∇u − 0.002 Δu = 0,   no flux through any wall,   u(0) unknown
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import pde_m3c as m3c
from pde_m3c import fem

MESH = Path(__file__).parents[1] / "meshes" / "buildings.msh"
STREETS = [(x, y) for x in (0.1, 0.2, 0.55, 0.8, 0.9) for y in np.linspace(0.1, 0.9, 7)]
SENSORS = STREETS + [(x, y) for x in (0.3, 0.4, 0.48) for y in np.linspace(0.48, 0.9, 5)]


def release(x):
    return np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2) / 0.13**2)


def model(degree, steps, amplitude):
    site = m3c.read_mesh(MESH, MPI.COMM_SELF)
    walls = [(site.facets("left"), (0, 1)), (site.facets("right"), (0, -1))]
    wind = fem.NavierStokes(site.mesh, 1 / 100, [(0.35, 0.6)], amplitude, radius=0.2, walls=walls)
    space = dolfinx.fem.functionspace(site.mesh, ("Lagrange", degree))
    return space, fem.advection_diffusion(
        space, wind.velocity, 0.002, SENSORS, times=[0.5, 1, 1.5, 2], steps=steps
    )


def main(**options):
    clean = model(degree=2, steps=24, amplitude=0.5)[1].simulate(release)
    data = clean + 0.01 * np.random.default_rng(0).standard_normal(len(clean))
    space, forward = model(
        degree=1, steps=12, amplitude=m3c.Parameter(0.2, prior=m3c.Gaussian(0, 1))
    )
    prior = fem.Matern(space, nu=1, std=m3c.Parameter(), length=0.2)
    truth = release(space.tabulate_dof_coordinates().T)
    return m3c.estimate(
        m3c.Problem(data, forward, prior, m3c.Noise(std=0.01), truth=truth), **options
    )


if __name__ == "__main__":
    main(progress=print, out="results/buildings", overwrite=True)
