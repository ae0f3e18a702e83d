"""Other people's forms: penalties, contrasts, conditions, and coefficients that change."""

import numpy as np
import pytest
from cases import adjoint_error
from launching import run_code
from meshing import nodes, unit_space

import pde_m3c as m3c

fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
dolfinx, ufl = pytest.importorskip("dolfinx"), pytest.importorskip("ufl")
meshes = pytest.importorskip("pde_m3c.fem.meshes")

pytestmark = pytest.mark.timeout(120, method="thread")
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))


def parts(space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return u, v, ufl.SpatialCoordinate(space.mesh), ufl.dot(ufl.grad(u), ufl.grad(v))


def left_side(space):
    return [meshes.zero_at(space, lambda x: x[0] < 1e-9)]


@pytest.mark.parametrize("noise", [3e-15, 1e-14, 3e-14, 1e-13])
def test_entries_near_the_threshold_of_zero_leave_a_symmetric_pattern(noise):
    """Gmsh's right angles are off by rounding, and PETSc hangs on an unsymmetric pattern."""
    space = unit_space(12)
    points = space.mesh.geometry.x
    points[:, :2] += np.random.default_rng(0).uniform(-noise, noise, (169, 2))
    u, v, _, stiffness = parts(space)
    model = fem.SteadyModel(stiffness * ufl.dx, u * v * ufl.dx, [(1, 0.5)], bcs=left_side(space))
    assert model.simulate(np.ones(169)) == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("penalty", [1e10, 1e15, 1e30])
def test_a_penalty_is_a_dirichlet_condition_and_hides_no_advection(penalty, solver):
    space = unit_space(12)
    u, v, _, stiffness = parts(space)
    inside, source = (0.1 * stiffness + u.dx(0) * v) * ufl.dx, u * v * ufl.dx
    walls = [meshes.zero_at(space, lambda x: np.ones(x.shape[1], bool))]
    robin = fem.constant(space.mesh, "", penalty) * u * v * ufl.ds
    model = fem.SteadyModel(inside + robin, source, POINTS, solver=solver)
    expected = fem.SteadyModel(inside, source, POINTS, bcs=walls).simulate(np.ones(169))
    np.testing.assert_allclose(model.simulate(np.ones(169)), expected, rtol=1e-7)
    assert adjoint_error(model) < 1e-8


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_layers_whose_permeabilities_are_fifteen_decades_apart(solver):
    """−(k u′)′ = k x, with u(0) = 0: beyond the contrast, u is as on a wall of its own."""
    space = unit_space(16)
    u, v, x, stiffness = parts(space)
    k = ufl.conditional(x[0] < 0.5, 1e-5, 1e-20)
    model = fem.SteadyModel(
        k * stiffness * ufl.dx, k * u * v * ufl.dx, [(1, 0.5)], bcs=left_side(space), solver=solver
    )
    assert model.simulate(np.ones(289)) == pytest.approx(0.25, rel=1e-3)


def test_an_indefinite_matrix_with_a_zero_diagonal_is_solved():
    """u″ + k²u = −x with k² = 3/h², where LU without pivoting divides by zero."""
    space = unit_space(9, dimension=1)
    u, v, _, stiffness = parts(space)
    operator = (stiffness - fem.constant(space.mesh, "", 3 * 81.0) * u * v) * ufl.dx
    model = fem.SteadyModel(operator, u * v * ufl.dx, [[0.3], [0.8]])
    np.testing.assert_allclose(model.simulate(np.ones(10)), -1 / 243)


def test_a_form_alone_is_integrated_as_dolfinx_does_it():
    space = unit_space(4, cell_type="quadrilateral")
    u, v, x, stiffness = parts(space)
    operator, load = (
        (ufl.exp(3 * x[0]) * stiffness + u * v) * ufl.dx,
        ufl.sin(9 * x[1]) * v * ufl.dx,
    )
    matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(operator)).to_dense()
    expected = np.linalg.solve(matrix, dolfinx.fem.assemble_vector(dolfinx.fem.form(load)).array)
    model = fem.SteadyModel(operator, u * v * ufl.dx, nodes(space), load=load)
    np.testing.assert_allclose(model.simulate(np.zeros(25)), expected, rtol=1e-10)


def moving_load(profile):
    space = unit_space(10)
    u, v, x, stiffness = parts(space)
    edge = fem.constant(space.mesh, "edge", m3c.Parameter(0.43, bounds=(0, 1)))
    load = profile(edge - x[0]) * v * ufl.dx
    model = fem.SteadyModel((stiffness + u * v) * ufl.dx, u * v * ufl.dx, POINTS, load=load)
    data = model.simulate(np.zeros(121), edge=0.6)
    return m3c.Problem(data, model, m3c.White(std=1e-3), m3c.Noise(std=1e-3))


@pytest.mark.parametrize("profile", [lambda s: ufl.conditional(s > 0, 1.0, 0.0) + s, ufl.sign])
def test_a_parameter_at_which_the_form_jumps_is_refused(profile):
    with pytest.raises(m3c.InputError, match=r"forward\.edge is inside a condition.*tanh"):
        m3c.estimate(moving_load(profile))


def test_a_jump_is_not_converged_by_differences_either():
    result = m3c.estimate(moving_load(ufl.sign), gradient="fd-operator", scan=0)
    assert "forward.edge only in jumps" in result.status


def test_a_parameter_at_which_the_form_only_kinks_is_estimated():
    result = m3c.estimate(moving_load(lambda s: ufl.conditional(s > 0, s, 0.0)))
    assert result.converged
    assert result.theta["forward.edge"] == pytest.approx(0.6, abs=1e-3)


def test_a_dirichlet_value_that_is_a_parameter_is_refused():
    space = unit_space(3)
    u, v, _, stiffness = parts(space)
    level = fem.constant(space.mesh, "level", m3c.Parameter(1.0))
    bcs = [dolfinx.fem.dirichletbc(level, np.arange(2, dtype=np.int32), space)]
    with pytest.raises(m3c.InputError, match=r"forward\.level is a Dirichlet value"):
        fem.SteadyModel(stiffness * ufl.dx, u * v * ufl.dx, POINTS, bcs=bcs)


def test_a_model_follows_its_constants_and_functions_but_a_posterior_does_not():
    space = unit_space(4)
    u, v, _, stiffness = parts(space)
    rate, gain = dolfinx.fem.Constant(space.mesh, 1.0), dolfinx.fem.Function(space)
    model = fem.SteadyModel((stiffness + rate * u * v) * ufl.dx, gain * u * v * ufl.dx, POINTS)
    for rate.value, gain.x.array[:] in ((1.0, 1.0), (4.0, 1.0), (4.0, 3.0), (1.0, 1.0)):
        np.testing.assert_allclose(model.simulate(np.ones(25)), gain.x.array[0] / rate.value)
    result = m3c.estimate(m3c.Problem(np.ones(12), model, m3c.White(std=1), m3c.Noise(1.0)))
    rate.value = 2.0
    with pytest.raises(m3c.InputError, match="has changed since the estimate"):
        _ = result.posterior.std


def test_a_flow_that_nothing_drives_is_refused():
    mesh = unit_space(4).mesh
    mesh.geometry.x[:, 1] += 0.1 * mesh.geometry.x[:, 0]
    with pytest.raises(m3c.InputError, match="no flat top"):
        fem.NavierStokes(mesh, 1.0)
    with pytest.raises(m3c.InputError, match="moving wall 1 of the flow has no facets"):
        fem.NavierStokes(mesh, 1.0, walls=[(np.empty(0, np.int32), (1, 0))])
    with pytest.warns(UserWarning, match="all walls are at rest"):
        assert fem.NavierStokes(mesh, 1.0, [(0.5, 0.3)], 1.0).state.x.array.any()


@pytest.mark.parametrize(
    "pick",
    [lambda s: s.sub(0), lambda s: s.split()[0], lambda s: ufl.as_vector(s.sub(0).split())],
    ids=["sub", "split", "components"],
)
def test_a_part_of_the_flows_state_is_its_velocity(pick):
    space = unit_space(6)
    flow = fem.NavierStokes(space.mesh, 0.1, [(0.5, 0.5)], m3c.Parameter(5.0), radius=0.2)
    found, expected = (
        fem.advection_diffusion(space, wind, 0.01, POINTS, times=1, steps=3).simulate(
            lambda x: x[0], amplitude=2.0
        )
        for wind in (pick(flow.state), flow.velocity)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("side", "speed", "shift"), [(1e-4, 1e-3, 0), (1e6, 1e-9, 0), (99, 1, 5e6)]
)
def test_a_flow_is_the_same_in_any_units(side, speed, shift):
    def state(side, speed, shift):
        mesh = meshes.rectangle(fem.mesh_comm(), shift, shift + side, 8)
        top = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > shift + 0.99 * side)
        force = [[shift + 0.4 * side] * 2], speed**2 / side, 0.3 * side
        flow = fem.NavierStokes(mesh, side * speed / 50, *force, walls=[(top, (speed, 0))])
        velocity, pressure = (part.collapse().x.array for part in flow.state.split())
        return np.r_[velocity / speed, pressure / speed**2]

    np.testing.assert_allclose(state(side, speed, shift), state(1, 1, 0), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("dolfinx.__version__ = '0.10.0'", "but this is DOLFINx 0.10.0"),
        ("dolfinx.default_scalar_type = complex", "but this one has complex128"),
    ],
)
def test_a_dolfinx_that_cannot_serve_is_named(change, message):
    code = f"from mpi4py import MPI\nimport dolfinx\n{change}\ntry: import pde_m3c.fem\n"
    assert message in run_code(code + "except ImportError as error: print(error)")
