"""A contaminant source under a cavity flow whose forcing is uncertain.

    −Δv / 200 + v·∇v + ∇p = (θ exp(−‖x − c‖²), 0),   ∇·v = 0,   the lid moves at speed 1
    ∂u/∂t + v·∇u − κ Δu = 0,   u = 0 on the floor,   u(0) unknown

Sensors read u at T = 1.5. Run it with: mpirun -n 2 python demos/advection_diffusion.py
"""

from mpi4py import MPI

import dolfinx
import numpy as np

import pde_m3c as m3c
from pde_m3c import fem


def bump(x, centre, width):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width**2)


def source(x):
    return bump(x, (-0.35, 0.35), 0.28) + 0.6 * bump(x, (0.4, -0.15), 0.22)


def transport(cells, steps, amplitude):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells, cells])
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    flow = fem.NavierStokes(mesh, viscosity=1 / 200, centres=[(-0.4, 0.3)], amplitude=amplitude)
    floor = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], -1))
    line = np.linspace(-14 / 15, 14 / 15, 15)
    sensors = [(x, y) for y in line for x in line]
    bcs = [dolfinx.fem.dirichletbc(0.0, floor, space)]
    return space, fem.advection_diffusion(
        space, flow.velocity, 0.003, sensors, times=1.5, steps=steps, bcs=bcs
    )


def main(cells=64, **options):
    clean = transport(3 * cells // 2, 22, amplitude=0.2)[1].simulate(source)
    noise = 0.04 * np.sqrt(np.mean(clean**2))
    amplitude = m3c.Parameter(0.3, prior=m3c.Gaussian(mean=0.5, std=np.sqrt(0.5)))
    space, forward = transport(cells, 15, amplitude)
    problem = m3c.Problem(
        data=clean + noise * np.random.default_rng(0).standard_normal(len(clean)),
        forward=forward,
        prior=fem.Matern(
            space, nu=0.5, std=0.15, length=0.2, mean=lambda x: 0.8 * bump(x, (-0.35, 0.35), 0.33)
        ),
        noise=m3c.Noise(std=noise),
        truth=source(space.tabulate_dof_coordinates().T),
    )
    return m3c.estimate(problem, "m3c", probes=16, rank=30, **options)


if __name__ == "__main__":
    main(progress=print, out="results/advection_diffusion", overwrite=True)
