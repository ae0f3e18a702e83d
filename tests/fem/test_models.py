"""Flow, transport and users' own forms: orders of convergence, adjoints and derivatives."""

import numpy as np
import pytest
from cases import adjoint_error, gradient_orders
from meshing import nodes, unit_space

import pde_m3c as m3c

fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
dolfinx, ufl = pytest.importorskip("dolfinx"), pytest.importorskip("ufl")
meshes = pytest.importorskip("pde_m3c.fem.meshes")

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (14, 3))


def everywhere(x):
    return np.ones(x.shape[1], dtype=bool)


def cavity(cells, **forces):
    return fem.NavierStokes(meshes.rectangle(fem.mesh_comm(), -1, 1, cells), 1 / 200, **forces)


def test_the_unforced_cavity_is_ghias():
    heights = [0.9766, 0.9531, 0.8516, 0.7344, 0.6172, 0.5, 0.4531, 0.2813, 0.1719, 0.1016, 0.0547]
    table = [
        0.75837,
        0.55892,
        0.29093,
        0.16256,
        0.02135,
        -0.11477,
        -0.17119,
        -0.32726,
        -0.24299,
        -0.14612,
        -0.08186,
    ]
    flow = cavity(40)
    flow.solve()
    along = flow.state.sub(0).sub(0).collapse()
    line = fem.Points(along.function_space, [(0, 2 * y - 1) for y in heights])
    np.testing.assert_allclose(line.apply(along.x.array[:, None])[:, 0], table, atol=0.005)


def test_continuation_reaches_a_strong_force_and_an_impossible_one_is_named():
    flow = cavity(16, centres=[(-0.4, 0.3)], amplitude=m3c.Parameter(2.0))
    flow.solve()
    strong = flow.state.x.array.copy()
    with pytest.raises(
        m3c.SolveError, match=r"Navier–Stokes flow cannot be solved for amplitude \[1000000.0\]"
    ):
        flow.solve({"amplitude": 1e6})
    stepwise = cavity(16, centres=[(-0.4, 0.3)], amplitude=m3c.Parameter(0.0))
    for amplitude in np.linspace(0, 2, 11):
        stepwise.solve({"amplitude": amplitude})
    np.testing.assert_allclose(strong, stepwise.state.x.array, atol=1e-6)


def test_walls_that_pump_fluid_in_are_refused():
    mesh = unit_space(4).mesh
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    with pytest.raises(m3c.InputError, match="net flux"):
        fem.NavierStokes(mesh, 1.0, walls=[(left, (1, 0))])


def transport_error(cells, steps, degree):
    """u = exp(a x − λ t) sin πx cos πy has u = 0 at x = 0, 1 and no flux at y = 0, 1."""
    space, speed, kappa, time = unit_space(cells, degree=degree), 0.3, 0.1, 0.5
    sides = meshes.zero_at(space, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    sensors = np.stack(np.meshgrid(*[np.arange(1, 8) / 8] * 2), axis=-1).reshape(-1, 2)
    model = fem.advection_diffusion(
        space, [speed, 0], kappa, sensors, times=time, steps=steps, bcs=[sides]
    )

    def start(x):
        return np.exp(speed / (2 * kappa) * x[0]) * np.sin(np.pi * x[0]) * np.cos(np.pi * x[1])

    decay = np.exp(-(speed**2 / (4 * kappa) + 2 * np.pi**2 * kappa) * time)
    return np.abs(model.simulate(start) - decay * start(sensors.T)).max()


def test_transport_is_of_second_order_in_space_and_in_time():
    together = [transport_error(n, n, 1) for n in (8, 16, 32)]
    in_time = [transport_error(32, steps, 2) for steps in (2, 4, 8)]
    for errors in (together, in_time):
        assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.2)


def test_stabilization_keeps_a_sharp_layer_from_ringing():
    space = unit_space(24)
    walls = meshes.zero_at(space, lambda x: np.isclose(x[0], 1))
    model = fem.advection_diffusion(
        space, [1, 0], 1e-5, POINTS[:, :2], times=0.5, steps=6, bcs=[walls]
    )
    upstream = model.solution(np.ones(625)).x.array[nodes(space)[:, 0] < 0.7]
    assert np.abs(upstream - 1).max() < 0.02


def full_problem(model, nu=0.5):
    prior = fem.Matern(
        model.space.dolfinx,
        nu=nu,
        std=m3c.Parameter(0.7),
        length=m3c.Parameter(0.3),
        mean=m3c.Parameter(0.4),
    )
    data = np.random.default_rng(1).standard_normal(model.shape[0])
    return m3c.Problem(data, model, prior, m3c.Noise(m3c.Parameter(0.1)))


def test_transport_through_a_flow_has_its_adjoint_and_all_its_derivatives():
    space = unit_space(8)
    flow = fem.NavierStokes(
        space.mesh, 0.02, [(0.3, 0.6), (0.7, 0.4)], m3c.Parameter([0.5, -0.3]), radius=0.4
    )
    floor = meshes.zero_at(space, lambda x: np.isclose(x[1], 0))
    model = fem.advection_diffusion(
        space,
        flow.velocity,
        m3c.Parameter(0.01),
        POINTS[:, :2],
        times=[0, 0.33, 1],
        steps=5,
        bcs=[floor],
    )
    assert adjoint_error(model) < 1e-10
    problem = full_problem(model)
    assert problem.size == 7
    assert gradient_orders(problem) == pytest.approx([2] * 7, abs=0.15)


def reacting(space, kind, solver="auto", source_space=None):
    """A form with a parameter in each part, a load, and boundary values that are not zero."""
    mesh, dimension = space.mesh, space.mesh.geometry.dim
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    drift = fem.constant(mesh, "drift", m3c.Parameter([0.5, -1, 0.3][:dimension]))
    gain, flux = (
        fem.constant(mesh, "gain", m3c.Parameter(1.2)),
        fem.constant(mesh, "flux", m3c.Parameter(0.7)),
    )
    operator = (
        ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(drift, ufl.grad(u)) * v + flux**2 * u * v
    ) * ufl.dx
    side = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    options = {
        "bcs": [dolfinx.fem.dirichletbc(0.8, side, space)],
        "load": flux * v * ufl.ds,
        "solver": solver,
    }
    weighted = gain * ufl.TrialFunction(source_space or space) * v * ufl.dx
    if kind == "steady":
        return fem.SteadyModel(operator, weighted, POINTS[:, :dimension], **options)
    return fem.TransientModel(
        weighted, operator, POINTS[:, :dimension], times=[0.02, 0.05], steps=3, **options
    )


@pytest.mark.parametrize("kind", ["steady", "transient"])
@pytest.mark.parametrize(("cells", "dimension", "degree"), [(6, 2, 1), (4, 2, 2), (3, 3, 1)])
def test_a_users_forms_have_their_adjoint_and_all_their_derivatives(kind, cells, dimension, degree):
    model = reacting(unit_space(cells, dimension, degree), kind)
    assert adjoint_error(model) < 1e-10
    problem = full_problem(model, nu=1.0)
    assert gradient_orders(problem, first=5e-4) == pytest.approx([2] * (6 + dimension), abs=0.15)
    assert all(finding.passed for finding in m3c.check(problem))


def test_the_source_may_be_on_another_space_than_the_solution():
    space = unit_space(4, degree=2)
    model = reacting(space, "steady", source_space=meshes.lagrange_space(space.mesh))
    assert model.shape == (14, 25)
    assert adjoint_error(model) < 1e-10


@pytest.mark.parametrize("kind", ["steady", "transient"])
def test_multigrid_gives_what_the_factorization_gives(kind):
    space = unit_space(20)
    direct, iterative = (reacting(space, kind, solver) for solver in ("direct", "iterative"))
    np.testing.assert_allclose(
        iterative.simulate(lambda x: x[1]), direct.simulate(lambda x: x[1]), rtol=1e-8
    )
    assert adjoint_error(iterative, drift=[1.0, 2.0]) < 1e-8


@pytest.mark.parametrize(
    ("dimension", "degree", "cell_type"), [(2, 2, None), (3, 2, None), (2, 2, "quadrilateral")]
)
def test_poisson_with_boundary_values_reproduces_a_quadratic(dimension, degree, cell_type):
    space = unit_space(3, dimension, degree, cell_type)
    exact = dolfinx.fem.Function(space)
    exact.interpolate(lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2)
    boundary = dolfinx.mesh.locate_entities_boundary(space.mesh, dimension - 1, everywhere)
    bcs = [
        dolfinx.fem.dirichletbc(
            exact, dolfinx.fem.locate_dofs_topological(space, dimension - 1, boundary)
        )
    ]
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    model = fem.SteadyModel(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx, POINTS[:, :dimension], bcs=bcs
    )
    np.testing.assert_allclose(
        model.simulate(lambda x: 0 * x[0] - 6), 1 + POINTS[:, 0] ** 2 + 2 * POINTS[:, 1] ** 2
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_singular_operator_is_named(solver):
    space = unit_space(6)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    model = fem.SteadyModel(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx, POINTS[:, :2], solver=solver
    )
    with pytest.raises(m3c.SolveError, match=r"singular|DIVERGED"):
        model.simulate(np.ones(49))


def test_only_what_a_parameter_touches_is_factored_again(monkeypatch):
    from pde_m3c.fem.solvers.linear import Solver

    problem, factored = full_problem(reacting(unit_space(6), "steady")), []
    set_matrix = Solver.set_matrix
    monkeypatch.setattr(
        Solver, "set_matrix", lambda *a, **k: (factored.append(a[0]._prefix), set_matrix(*a, **k))
    )
    theta = {name: parameter.start for name, parameter in problem.parameters.items()}
    m3c.objective(problem, theta)
    for names, expected in (
        (["noise.variance", "prior.std", "prior.mean", "forward.gain"], set()),
        (["forward.drift"], {"m3c_steady"}),
        (["prior.length"], {"m3c_prior_"}),
    ):
        factored.clear()
        theta |= {name: 2 * theta[name] for name in names}
        m3c.objective(problem, theta)
        assert {prefix[:10] for prefix in factored} == expected


def test_petsc_options_reach_a_solver_by_its_prefix():
    options = pytest.importorskip("petsc4py.PETSc").Options("m3c_steady_")
    options["ksp_max_it"] = 1
    try:
        with pytest.raises(m3c.SolveError, match="DIVERGED_MAX_IT"):
            reacting(unit_space(20), "steady", "iterative").simulate(np.ones(441))
    finally:
        del options["ksp_max_it"]


def test_a_solver_recovers_from_a_singular_trial():
    space = unit_space(6)
    u, v, c = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        fem.constant(space.mesh, "c", m3c.Parameter(2.0)),
    )
    model = fem.SteadyModel(
        (ufl.dot(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx, u * v * ufl.dx, POINTS[:, :2]
    )
    with pytest.raises(m3c.SolveError, match="singular"):
        model.simulate(np.ones(49), c=0.0)
    np.testing.assert_allclose(model.simulate(np.ones(49), c=4.0), 0.25)
