"""When and where a pollutant was released, and how much of it, in a wind that turns.

∂u/∂t + v(t)·∇u − κ Δu = x(·, t) in the unit square,   u = 0 at first,   v = 0.3 (cos 2t, sin 2t)
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import pde_m3c as m3c
from pde_m3c import fem

SENSORS = np.indices((7, 7)).reshape(2, -1).T / 7 + 1 / 14
TIMES = np.linspace(0, 1, 11)


def release(x, t):
    """Its total is 20 π^(3/2) · 0.12² · 0.15 = 0.24."""
    return 20 * np.exp(
        -((x[0] - 0.35) ** 2 + (x[1] - 0.4) ** 2) / 0.12**2 - ((t - 0.4) / 0.15) ** 2
    )


def model(cells, steps, source_times=None):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    space, t = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), dolfinx.fem.Constant(mesh, 0.0)
    wind = 0.3 * ufl.as_vector([ufl.cos(2 * t), ufl.sin(2 * t)])
    options = {"source": space, "source_times": source_times, "time": t}
    return fem.advection_diffusion(
        space, wind, 0.01, SENSORS, times=TIMES[1:], steps=steps, **options
    )


def main(cells=24, **options):
    clean, forward = model(2 * cells, 60).simulate(release), model(cells, 20, TIMES)
    data = clean + 0.02 * np.random.default_rng(1).standard_normal(len(clean))
    free = m3c.Parameter
    in_space = fem.Matern(forward.space.places.dolfinx, nu=1, std=free(), length=free())
    prior = m3c.SpaceTime(in_space, TIMES, time_scale=free(), time_nu=1.5)
    problem = m3c.Problem(data, forward, prior, m3c.Noise(free()), truth=forward.values_of(release))
    result = m3c.estimate(problem, **options)
    (total,), (error,) = result.posterior.predict(forward.total())
    return result, total, error


if __name__ == "__main__":
    _, total, error = main(progress=print, out="results/release", overwrite=True)
    if MPI.COMM_WORLD.rank == 0:
        print(f"released in all: {total:.3f} ± {error:.3f}")
