"""Hydraulic tomography: an aquifer's transmissivity, from pumping at one well after another.

−∇·(eˣ ∇u) = rate · δ(well k),   u = 0 at the two rivers,   b = the drawdown u at 36 piezometers
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import pde_m3c as m3c
from pde_m3c import fem

WELLS = [(200, 200), (800, 200), (500, 500), (200, 800), (800, 800)]
PIEZOMETERS = [(x, y) for y in np.linspace(100, 900, 6) for x in np.linspace(100, 900, 6)]
RATE = 0.005  # m³/s


def log_transmissivity(p):
    """A winding channel of gravel, and a lens of clay."""
    channel = np.exp(-(((p[1] - 520 - 170 * np.sin(p[0] / 170)) / 130) ** 2))
    lens = np.exp(-((p[0] - 330) ** 2 + (p[1] - 280) ** 2) / 170**2)
    return np.log(1e-3) + 1.6 * channel - 1.4 * lens


def aquifer(cells):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1000, 1000]], [cells, cells])
    heads, fields = (dolfinx.fem.functionspace(mesh, ("Lagrange", k)) for k in (2, 1))
    u, x, v = dolfinx.fem.Function(heads), dolfinx.fem.Function(fields), ufl.TestFunction(heads)
    rivers = dolfinx.fem.locate_dofs_geometrical(heads, lambda p: np.isclose(abs(p[0] - 500), 500))
    residual = ufl.exp(x) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bcs, rates = [dolfinx.fem.dirichletbc(0.0, rivers, heads)], RATE * np.eye(len(WELLS))
    return fem.ResidualModel(residual, u, x, PIEZOMETERS, bcs, loads=WELLS, amounts=rates)


def main(cells=50, **options):
    clean = aquifer(2 * cells).simulate(log_transmissivity)
    data = clean + 0.02 * np.random.default_rng(0).standard_normal(len(clean))
    forward = aquifer(cells)
    unknown = {name: m3c.Parameter() for name in ("std", "length", "mean")}
    prior = fem.Matern(forward.space.dolfinx, nu=1, **unknown)
    truth = forward.values_of(log_transmissivity)
    problem = m3c.Problem(data, forward, prior, m3c.Noise(m3c.Parameter()), truth=truth)
    return m3c.estimate(problem, **options)


if __name__ == "__main__":
    main(progress=print, out="results/pumping", overwrite=True)
