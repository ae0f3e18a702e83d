"""PDEs with an unknown field inside, each with another feature."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

import pde_m3c as m3c
from pde_m3c import fem

SENSORS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
WELLS = [(0.3, 0.4), (0.7, 0.6)]


def field(p):
    return 0.5 * np.sin(4 * p[0]) * np.cos(3 * p[1]) + 0.2 * p[1]


class Square:
    """A state of that `element` that is held at the left wall, and an unknown."""

    def __init__(self, cells, comm, element=("Lagrange", 1), unknown=("Lagrange", 1)):
        self.mesh = dolfinx.mesh.create_unit_square(comm, cells, cells)
        element = element(self.mesh) if callable(element) else element
        self.space, fields = (dolfinx.fem.functionspace(self.mesh, x) for x in (element, unknown))
        self.u, self.x = dolfinx.fem.Function(self.space), dolfinx.fem.Function(fields)
        self.v = ufl.TestFunction(self.space)
        self.flux = ufl.exp(self.x) * ufl.inner(ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx

    def wall(self, value=0.0):
        dofs = dolfinx.fem.locate_dofs_geometrical(self.space, lambda p: np.isclose(p[0], 0))
        return [dolfinx.fem.dirichletbc(np.array(value), dofs, self.space)]


def wells(cells, comm):
    """Several loads, a Dirichlet value and a parameter."""
    s = Square(cells, comm, ("Lagrange", 2))
    leak = fem.constant(s.mesh, "leak", m3c.Parameter(2.0, prior=m3c.LogNormal(2, 0.5)))
    residual = s.flux + leak * s.u * s.v * ufl.dx
    options = {"loads": WELLS, "amounts": [[1, 0], [0, 2], [1, -1]]}
    return fem.ResidualModel(residual, s.u, s.x, SENSORS, s.wall(0.3), **options)


def heated(cells, comm):
    """Nonlinear in the state, with loads that are forms, and sensors of the flux."""
    s = Square(cells, comm)
    conductivity, place = ufl.exp(s.x) * (1 + s.u**2), ufl.SpatialCoordinate(s.mesh)
    residual = conductivity * ufl.dot(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx
    outflow = conductivity * ufl.grad(s.v)[0] * place[1] * ufl.ds
    sensors = [
        fem.Points(s.space, SENSORS),
        fem.Points(s.space, SENSORS[:3], lambda u: conductivity * ufl.grad(u)),
        fem.Integrals([outflow, s.v * ufl.dx], mean=True),
    ]
    loads = [20 * s.v * ufl.dx, 5 * place[1] * s.v * ufl.ds]
    return fem.ResidualModel(residual, s.u, s.x, sensors, s.wall(1.0), loads=loads)


def electrodes(cells, comm):
    """No Dirichlet value, and an unknown that is constant in each cell."""
    s = Square(cells, comm, unknown=("DG", 0))
    options = {"loads": WELLS, "amounts": [[1, -1]], "null_space": [lambda p: 1 + 0 * p[0]]}
    return fem.ResidualModel(s.flux, s.u, s.x, SENSORS, **options)


def elastic(cells, comm):
    """A vector state."""
    s = Square(cells, comm, ("Lagrange", 1, (2,)))
    strain = ufl.inner(ufl.sym(ufl.grad(s.u)), ufl.sym(ufl.grad(s.v)))
    residual = (ufl.exp(s.x) * strain + ufl.div(s.u) * ufl.div(s.v) + s.v[1]) * ufl.dx
    return fem.ResidualModel(residual, s.u, s.x, SENSORS, s.wall([0.0, 0.0]))


def mixed(cells, comm):
    """Darcy's law with the flux as a state of its own."""

    def element(mesh):
        parts = (basix.ufl.element(k, mesh.basix_cell(), d) for k, d in (("RT", 1), ("DG", 0)))
        return basix.ufl.mixed_element([*parts])

    s = Square(cells, comm, element)
    (flux, head), (w, q) = ufl.split(s.u), ufl.split(s.v)
    residual = (
        ufl.exp(-s.x) * ufl.dot(flux, w) - head * ufl.div(w) - q * (ufl.div(flux) - 9)
    ) * ufl.dx
    return fem.ResidualModel(residual, s.u, s.x, fem.Points(s.space, SENSORS, lambda u: u[2]))


def corroded(cells, comm):
    """A Robin coefficient on a part of the boundary."""
    s = Square(cells, comm)
    facets = dolfinx.mesh.locate_entities_boundary(s.mesh, 1, lambda p: np.isclose(p[0], 1))
    wall = dolfinx.mesh.create_submesh(s.mesh, 1, facets)[0]
    x = dolfinx.fem.Function(dolfinx.fem.functionspace(wall, ("Lagrange", 1)))
    loss = ufl.exp(x) * s.u * s.v * ufl.ds(domain=s.mesh)
    residual = ufl.dot(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx + loss
    return fem.ResidualModel(residual, s.u, x, SENSORS, s.wall(4.0))


KINDS = {kind.__name__: kind for kind in (wells, heated, electrodes, elastic, mixed, corroded)}


def problem(name, cells=5, comm=MPI.COMM_SELF):
    model = KINDS[name](cells, comm)
    clean = model.simulate(field)
    data = clean + 0.003 * np.random.default_rng(1).standard_normal(len(clean))
    prior = fem.Matern(model.space.dolfinx, nu=1, std=m3c.Parameter(), length=0.4)
    return m3c.Problem(data, model, prior, m3c.Noise(std=0.003), truth=model.values_of(field))
