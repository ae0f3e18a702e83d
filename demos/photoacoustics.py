"""The initial pressure and the speed of sound, from what a ring of detectors hears.

∂²p/∂t² = c² Δp in a square whose sides absorb,   p = x and ∂p/∂t = 0 at first
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import pde_m3c as m3c
from pde_m3c import fem

ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
DETECTORS, TIMES = 0.5 + 0.42 * np.c_[np.cos(ANGLES), np.sin(ANGLES)], np.linspace(0, 0.7, 71)[1:]
SPEED = 1.15


def pressure(x):
    """Three vessels."""
    vessels = [(0.38, 0.4, 0.09), (0.66, 0.48, 0.07), (0.46, 0.68, 0.065)]
    return sum(np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / size**2) for a, b, size in vessels)


def model(cells, steps, speed):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    p, v, c = ufl.TrialFunction(space), ufl.TestFunction(space), fem.constant(mesh, "speed", speed)
    mass, operator = p * v * ufl.dx, c**2 * ufl.dot(ufl.grad(p), ufl.grad(v)) * ufl.dx
    return fem.WaveModel(
        mass, operator, DETECTORS, times=TIMES, steps=steps, damping=c * p * v * ufl.ds
    )


def main(cells=18, **options):
    clean = model(2 * cells, 280, SPEED).simulate(pressure)
    data = clean + 0.01 * np.random.default_rng(1).standard_normal(len(clean))
    # The bounds say where to scan for other minima.
    forward = model(cells, 70, m3c.Parameter(0.8, bounds=(0.6, 1.6)))
    prior = fem.Matern(forward.space.dolfinx, nu=1, std=m3c.Parameter(), length=0.1)
    noise, truth = m3c.Noise(m3c.Parameter()), forward.values_of(pressure)
    return m3c.estimate(m3c.Problem(data, forward, prior, noise, truth=truth), **options)


if __name__ == "__main__":
    main(progress=print, out="results/photoacoustics", overwrite=True)
