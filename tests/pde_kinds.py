"""Each kind of PDE model, with a solution in closed form and one by DOLFINx's own solver."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial import ConvexHull

import pde_m3c as m3c
from pde_m3c import fem

SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (14, 2))
TIMES = np.array([0.25, 0.5, 0.75, 1.0])
TRUE = 1.3
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@dataclass
class Kind:
    """`truth` gives the `exact` data as the mesh is refined, at this `order`, where c is `TRUE`."""

    model: Any
    truth: Any
    exact: Any
    order: float
    reference: Any

    def prior(self, free=float):
        space = self.model.space
        places = getattr(space, "places", space)
        if hasattr(places, "dolfinx"):
            nu = 2 - places.own_dimension / 2
            prior = fem.Matern(places.dolfinx, nu=nu, std=free(1.0), length=free(0.4))
        else:
            prior = m3c.White(std=free(1.0))
        return prior if places is space else m3c.SpaceTime(prior, space.times, time_scale=free(0.4))


def square(cells, comm):
    ghosts = dolfinx.mesh.GhostMode.shared_facet
    mesh = dolfinx.mesh.create_unit_square(comm, cells, cells, ghost_mode=ghosts)
    return (
        mesh,
        fem.constant(mesh, "c", m3c.Parameter(TRUE, (0.5, 3))),
        *ufl.SpatialCoordinate(mesh),
    )


def functions(mesh, element):
    space = dolfinx.fem.functionspace(mesh, element)
    return space, ufl.TrialFunction(space), ufl.TestFunction(space)


def boundary(mesh, where=lambda x: x[0] > -1):
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def interpolated(space, values):
    function = dolfinx.fem.Function(space)
    function.interpolate(values)
    return function


def held(space, facets, values):
    return dolfinx.fem.dirichletbc(values, dolfinx.fem.locate_dofs_topological(space, 1, facets))


def at(expression, mesh, points):
    """By DOLFINx's own search and evaluation."""
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    trees = (
        dolfinx.geometry.bb_tree(mesh, mesh.topology.dim),
        dolfinx.geometry.create_midpoint_tree(mesh, mesh.topology.dim, owned),
    )
    cells = dolfinx.geometry.compute_closest_entity(*trees, mesh, padded)
    return np.ravel(expression.eval(padded, cells))


def solved(operator, load, bcs=(), maps=None, **more):
    options = {
        "petsc_options_prefix": "reference_",
        "petsc_options": LU | more,
        "entity_maps": maps,
    }
    return LinearProblem(operator, load, bcs=list(bcs), **options).solve()


def traction(cells, comm):
    """A vector state, and a vector unknown on a part of the boundary."""
    mesh, c, x, y = square(cells, comm)
    space, u, v = functions(mesh, ("P", 2, (2,)))
    facets = boundary(mesh, lambda x: x[1] > 1 - 1e-9)
    top, links = dolfinx.mesh.create_submesh(mesh, 1, facets)[:2]
    unknown, push, _ = functions(top, ("P", 1, (2,)))

    def stress(u, c):
        return 2 * ufl.sym(ufl.grad(u)) + c * ufl.div(u) * ufl.Identity(2)

    def moved(p):
        return np.array([np.sin(p[0]) * p[1], p[0] * p[1] ** 2])

    def truth(p):
        return np.array([np.sin(p[0]) + 1, 4 * p[0] + TRUE * (np.cos(p[0]) + 2 * p[0])])

    operator = ufl.inner(stress(u, c), ufl.grad(v)) * ufl.dx
    load = -ufl.dot(ufl.div(stress(ufl.as_vector([ufl.sin(x) * y, x * y**2]), TRUE)), v) * ufl.dx
    bcs = [held(space, np.setdiff1d(boundary(mesh), facets), interpolated(space, moved))]
    model = fem.SteadyModel(operator, ufl.dot(push, v) * ufl.ds(mesh), SENSORS, bcs=bcs, load=load)

    def reference():
        tags = dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), 7)
        given = ufl.dot(interpolated(unknown, truth), v) * ufl.ds(
            7, domain=mesh, subdomain_data=tags
        )
        return at(solved(operator, load + given, bcs, [links]), mesh, SENSORS)

    return Kind(model, truth, moved(SENSORS.T).T.ravel(), 2, reference)


def stokes(cells, comm):
    """A mixed state with a null space, conditions on a part of it, and all of it read."""
    mesh, c, *_ = square(cells, comm)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    space, *pairs = functions(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = map(ufl.split, pairs)
    unknown, force, _ = functions(mesh, ("P", 1, (2,)))
    velocities = space.sub(0).collapse()[0]

    def flow(z):
        return np.array([np.sin(z[1]), np.cos(z[0])])

    def truth(z):
        return TRUE * flow(z) + np.array([z[1], z[0]])

    dofs = dolfinx.fem.locate_dofs_topological((space.sub(0), velocities), 1, boundary(mesh))
    bcs = [dolfinx.fem.dirichletbc(interpolated(velocities, flow), dofs, space.sub(0))]
    operator = (c * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    source = ufl.dot(force, v) * ufl.dx
    model = fem.SteadyModel(operator, source, SENSORS, bcs=bcs, null_space=[space.sub(1)])

    def reference():
        given = ufl.dot(interpolated(unknown, truth), v) * ufl.dx
        found = solved(operator, given, bcs, mat_mumps_icntl_24=1)
        velocity, pressure = (found.sub(k).collapse() for k in (0, 1))
        pressure.x.array[:] -= dolfinx.fem.assemble_scalar(dolfinx.fem.form(pressure * ufl.dx))
        return np.c_[
            at(velocity, mesh, SENSORS).reshape(-1, 2), at(pressure, mesh, SENSORS)
        ].ravel()

    exact = np.c_[flow(SENSORS.T).T, SENSORS.prod(axis=1) - 0.25].ravel()
    return Kind(model, truth, exact, 2, reference)


def discontinuous(cells, comm):
    """Interior penalties, and an unknown that is constant in each cell."""
    mesh, c, *_ = square(cells, comm)
    (_, u, v), (unknown, source, _) = (functions(mesh, ("DG", k)) for k in (1, 0))
    n, h = ufl.FacetNormal(mesh), ufl.avg(ufl.CellDiameter(mesh))
    across = ufl.dot(ufl.avg(ufl.grad(u)), ufl.jump(v, n)) + ufl.dot(
        ufl.avg(ufl.grad(v)), ufl.jump(u, n)
    )
    operator = (ufl.dot(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx
    operator += (8 / h * ufl.jump(u) * ufl.jump(v) - across) * ufl.dS

    def wave(p):
        return np.cos(np.pi * p[0]) * np.cos(np.pi * p[1])

    def truth(p):
        return (2 * np.pi**2 + TRUE) * wave(p)

    def reference():
        return at(solved(operator, interpolated(unknown, truth) * v * ufl.dx), mesh, SENSORS)

    return Kind(
        fem.SteadyModel(operator, source * v * ufl.dx, SENSORS),
        truth,
        wave(SENSORS.T),
        2,
        reference,
    )


def subdomain(cells, comm):
    """A cubic state, a source in half the domain, and sensors of a flux, a mean and a gradient."""
    mesh, c, *_ = square(cells, comm)
    space, u, v = functions(mesh, ("P", 3))
    right = dolfinx.mesh.locate_entities(mesh, 2, lambda p: p[0] > 0.5 - 1e-9)
    part, links = dolfinx.mesh.create_submesh(mesh, 2, right)[:2]
    unknown, source, _ = functions(part, ("P", 1))
    wall = boundary(mesh, lambda p: p[0] < 1e-9)
    dx = ufl.dx(1, domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, right, 1))
    ds = ufl.ds(2, domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(wall), 2))
    operator, bcs = (
        c * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        [held(space, wall, dolfinx.fem.Function(space))],
    )
    flux = c * ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh)) * ds
    sensors = [fem.Integrals(flux), fem.Integrals([v * dx], mean=True)]
    sensors.append(fem.Points(space, SENSORS, lambda u: c**2 * u.dx(0)))

    def truth(p):
        return p[0] ** 2

    def reference():
        found = solved(operator, interpolated(unknown, truth) * v * dx, bcs, [links])
        forms = ufl.replace(flux, {u: found}), 2 * found * dx
        slopes = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 2)))
        slopes.interpolate(
            dolfinx.fem.Expression(
                c**2 * found.dx(0), slopes.function_space.element.interpolation_points
            )
        )
        return np.r_[
            [dolfinx.fem.assemble_scalar(dolfinx.fem.form(f)) for f in forms],
            at(slopes, mesh, SENSORS),
        ]

    # c u′ = (1 − max(x, ½)³) / 3
    mean = (1 / 4 - (1 - 1 / 32) / 30 - 1 / 64) / TRUE
    exact = np.r_[-7 / 24, mean, TRUE * (1 - np.maximum(SENSORS[:, 0], 0.5) ** 3) / 3]
    return Kind(
        fem.SteadyModel(operator, source * v * ufl.dx(mesh), sensors, bcs=bcs),
        truth,
        exact,
        2,
        reference,
    )


def darcy(cells, comm):
    """Raviart and Thomas's fluxes, whose basis depends on how each edge is turned."""
    mesh, c, *_ = square(cells, comm)
    elements = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    space, *pairs = functions(mesh, basix.ufl.mixed_element(elements))
    (w, p), (z, q) = map(ufl.split, pairs)
    unknown, source, _ = functions(mesh, ("P", 1))
    operator = (ufl.dot(w, z) / c - p * ufl.div(z) + q * ufl.div(w)) * ufl.dx

    def truth(r):
        return 2 * np.pi**2 * TRUE * np.sin(np.pi * r[0]) * np.sin(np.pi * r[1])

    def reference():
        found = solved(operator, interpolated(unknown, truth) * q * ufl.dx)
        flux, pressure = (at(found.sub(k).collapse(), mesh, SENSORS) for k in (0, 1))
        return np.c_[flux.reshape(-1, 2), pressure].ravel()

    model = fem.SteadyModel(
        operator, source * q * ufl.dx, fem.Points(space, SENSORS, ufl.as_vector([w[0], w[1], p]))
    )
    exact = -TRUE * np.pi * np.cos(np.pi * SENSORS) * np.sin(np.pi * SENSORS[:, ::-1])
    pressure = np.prod(np.sin(np.pi * SENSORS), axis=1)
    return Kind(model, truth, np.c_[exact, pressure].ravel(), 2, reference)


def sphere_mesh(count, comm):
    height, turn = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - 5**0.5) * np.arange(count)
    points = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], height]
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    cells, mine = ConvexHull(points).simplices.astype(np.int64), slice(0 if comm.rank else None)
    return dolfinx.mesh.create_mesh(comm, cells[mine], domain, points[mine])


def sphere(cells, comm):
    """A PDE on a curved surface."""
    mesh, stations = sphere_mesh(4 * cells**2, comm), np.random.default_rng(1).normal(size=(40, 3))
    stations /= np.linalg.norm(stations, axis=1, keepdims=True)
    (space, u, v), c = (
        functions(mesh, ("P", 1)),
        fem.constant(mesh, "c", m3c.Parameter(TRUE, (0.5, 3))),
    )
    operator = (ufl.dot(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx

    def truth(p):
        return (6 + TRUE) * p[0] * p[2]

    def reference():
        return fem.Points(space, stations).apply(
            solved(operator, interpolated(space, truth) * v * ufl.dx).x.array[:, None]
        )[:, 0]

    model = fem.SteadyModel(operator, u * v * ufl.dx, stations)
    return Kind(model, truth, stations[:, 0] * stations[:, 2], 2, reference)


def sdirk(mass, operator, load, bcs, state, set_time, steps):
    """The states of the two-stage method, with each stage by DOLFINx's own solver."""
    gamma, base = 1 - 0.5**0.5, state.copy()
    options = {"petsc_options_prefix": "stage_", "petsc_options": LU, "bcs": bcs}
    factor = dolfinx.fem.Constant(state.function_space.mesh, gamma / steps)
    stage = LinearProblem(
        mass + factor * operator, ufl.action(mass, base) + factor * load, **options
    )
    for level in range(steps):
        base.x.array[:] = state.x.array
        set_time((level + gamma) / steps)
        base.x.array[:] += (1 - gamma) / gamma * (stage.solve().x.array - state.x.array)
        set_time((level + 1) / steps)
        state.x.array[:] = stage.solve().x.array
        yield state


def varying(cells, comm, **options):
    """A source in time, with a wind, a capacity, a load and boundary values that all vary."""
    mesh, c, x, y = square(cells, comm)
    (space, u, v), t = functions(mesh, ("P", 2)), dolfinx.fem.Constant(mesh, 0.0)
    (unknown, source, _), walls = functions(mesh, ("P", 1)), dolfinx.fem.Function(space)

    def warmth(p, t):
        return np.cos(p[0] + t) * (1 + p[1])

    def truth(p, t):
        return np.sin(2 * p[0] - t) * p[1]

    def set_time(now):
        t.value = now
        walls.interpolate(lambda p: warmth(p, now))

    wind, known = ufl.as_vector([ufl.cos(t), t]), ufl.cos(x + t) * (1 + y)
    mass = (1 + t) * u * v * ufl.dx
    operator = (c * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(wind, ufl.grad(u)) * v) * ufl.dx
    rest = (1 + t) * known.dx(0) + TRUE * known + ufl.dot(wind, ufl.grad(known))
    load = (rest - ufl.sin(2 * x - t) * y) * v * ufl.dx(degree=5)
    bcs, steps, own = [held(space, boundary(mesh), walls)], 2 * cells, [TIMES, TIMES[1:3]]
    options |= {"bcs": bcs, "load": load, "initial": lambda p: warmth(p, 0), "time": set_time}
    sensors = [fem.Points(space, some) for some in np.split(SENSORS, 2)]
    model = fem.TransientModel(
        mass, operator, sensors, times=own, steps=steps, source=source * v * ufl.dx, **options
    )

    def read(values):
        halves = zip(own, np.split(SENSORS, 2), strict=True)
        return np.concatenate([values(some, time) for times, some in halves for time in times])

    def reference():
        now, frames = dolfinx.fem.Function(unknown), model.values_of(truth).reshape(steps + 1, -1)

        def set_all(time):
            set_time(time)
            now.x.array[:] = [np.interp(time * steps, range(steps + 1), row) for row in frames.T]

        first = interpolated(space, options["initial"])
        path = sdirk(mass, operator, load + now * v * ufl.dx, bcs, first, set_all, steps)
        states = [state.copy() for state in path]
        return read(lambda some, time: at(states[round(time * steps) - 1], mesh, some))

    return Kind(model, truth, read(lambda some, time: warmth(some.T, time)), 2, reference)


def fluxes(cells, comm):
    """The histories of the fluxes through two walls."""
    mesh, c, x, y = square(cells, comm)
    space, u, v = functions(mesh, ("P", 2))
    mass, operator = u * v * ufl.dx, c * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    walls = [ufl.conditional(z > 1 - 1e-9, 1, 0) * v * ufl.ds for z in (x, y)]
    rates, steps = np.array([0.7, 1.1]), 2 * cells

    def warmth(p, t):
        return np.cosh(p * rates) @ np.exp(TRUE * rates**2 * t)

    def truth(t):
        return TRUE * rates * np.sinh(rates) * np.exp(TRUE * rates**2 * t)

    def first(p):
        return warmth(p[:2].T, 0)

    def reference():
        now, levels = dolfinx.fem.Constant(mesh, np.zeros(2)), np.linspace(0, 1, steps + 1)

        def set_time(time):
            now.value = [
                np.interp(time, levels, row) for row in np.transpose([*map(truth, levels)])
            ]

        load = sum(ufl.replace(wall, {v: now[k] * v}) for k, wall in enumerate(walls))
        path = sdirk(mass, operator, load, [], interpolated(space, first), set_time, steps)
        return np.ravel([at(state, mesh, SENSORS) for state in path][steps // 4 - 1 :: steps // 4])

    options = {"times": TIMES, "steps": steps, "source": fem.Integrals(walls), "initial": first}
    model = fem.TransientModel(mass, operator, SENSORS, **options)
    return Kind(model, truth, np.ravel([warmth(SENSORS, t) for t in TIMES]), 2, reference)


def waves(cells, comm, **options):
    """A damped standing wave from an unknown initial state, on top of a steady one."""
    mesh, c, *_ = square(cells, comm)
    space, u, v = functions(mesh, ("P", 2))
    mass, operator = u * v * ufl.dx, c * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bcs, steps = [held(space, boundary(mesh), interpolated(space, lambda p: p[0]))], 4 * cells

    def mode(p):
        return np.sin(np.pi * p[0]) * np.sin(np.pi * p[1])

    def truth(p):
        return p[0] + mode(p)

    def reference():
        """Newmark's method as it is usually written, in the acceleration."""
        h, fixed = 1 / steps, [held(space, boundary(mesh), dolfinx.fem.Function(space))]
        state, speed = interpolated(space, truth), dolfinx.fem.Function(space)
        force = -ufl.action(operator, state) - 0.6 * ufl.action(mass, speed)
        acceleration, data = solved(mass, force, fixed).x.array.copy(), []
        for _ in range(steps):
            state.x.array[:] += h * speed.x.array + h**2 / 4 * acceleration
            speed.x.array[:] += h / 2 * acceleration
            acceleration = solved((1 + 0.3 * h) * mass + h**2 / 4 * operator, force, fixed).x.array
            state.x.array[:] += h**2 / 4 * acceleration
            speed.x.array[:] += h / 2 * acceleration
            data.append(at(state, mesh, SENSORS))
        return np.ravel(data[steps // 4 - 1 :: steps // 4])

    rate = np.sqrt(2 * TRUE * np.pi**2 - 0.09)
    swing = np.exp(-0.3 * TIMES) * (np.cos(rate * TIMES) + 0.3 / rate * np.sin(rate * TIMES))
    model = fem.WaveModel(
        mass, operator, SENSORS, times=TIMES, steps=steps, damping=0.6 * mass, bcs=bcs, **options
    )
    return Kind(
        model, truth, np.ravel(SENSORS[:, 0] + np.outer(swing, mode(SENSORS.T))), 2, reference
    )


KINDS = {
    make.__name__: make
    for make in (traction, stokes, discontinuous, subdomain, darcy, sphere, varying, fluxes, waves)
}


@cache
def kind(name, cells=4):
    return KINDS[name](cells, MPI.COMM_SELF)


def drawn_problem(case, seed, free=float):
    """Data from a draw of the prior, with c held at its true value unless it is `free`."""
    generator, known = np.random.default_rng(seed), case.prior()
    truth = (known.on(case.model.space) if known.space.portable else known).sample(
        [generator], known.settings
    )[:, 0]
    signal = case.model.apply(truth[:, None])[:, 0]
    std = 0.1 * np.sqrt(np.mean(signal**2))
    data = case.model.simulate(truth) + std * generator.standard_normal(len(signal))
    return m3c.Problem(data, case.model, case.prior(free), m3c.Noise(std=std), truth=truth)
