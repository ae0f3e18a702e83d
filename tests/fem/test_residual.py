"""A UFL residual as a nonlinear model."""

import numpy as np
import pytest
from cases import adjoint_error, taylor_order

import pde_m3c as m3c

fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)

from mpi4py import MPI  # noqa: E402

import dolfinx  # noqa: E402
import ufl  # noqa: E402
from coefficients import KINDS, SENSORS, WELLS, Square, field, problem, wells  # noqa: E402

each_kind = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (k > 1)) for k, name in enumerate(KINDS)]
)


@each_kind
def test_the_jacobian_has_its_adjoint_and_its_slope_and_outlasts_other_solves(name):
    model = KINDS[name](5, MPI.COMM_SELF)
    x, direction = model.values_of(field), np.random.default_rng(0).normal(size=model.shape[1])
    jacobian = model.jacobian(x)
    model.jacobian(-x)
    assert adjoint_error(jacobian) < 1e-10
    slope = jacobian.apply(direction[:, None])[:, 0]
    assert taylor_order(lambda h: model.simulate(x + h * direction), slope) > 1.9


@each_kind
def test_the_field_is_recovered_within_its_error_bars(name):
    case = problem(name)
    m3c.check(case)
    result = m3c.estimate(case)
    assert result.converged and result.relative_error < 0.8
    assert np.mean(np.abs(result.posterior.mean - case.truth) < 3 * result.posterior.std) > 0.9


def test_one_adjoint_solve_for_a_sensor_serves_all_loads():
    model = wells(5, MPI.COMM_SELF)
    jacobian = model.jacobian(field)
    rows = jacobian.adjoint(np.eye(36)).reshape(-1, 3, 12).transpose(0, 2, 1)
    np.testing.assert_allclose(
        jacobian._sensor_rows(slice(2, 7)), rows[:, 2:7].reshape(-1, 15), atol=1e-12
    )
    assert model._readings_per_sensor == 3


def test_a_nonlinear_state_converges_to_its_closed_form():
    """With x = y, (u + u³/3)′ is constant along each line, and u(1) = 2."""

    def error(cells):
        s = Square(cells, MPI.COMM_SELF, ("Lagrange", 2))
        residual = ufl.exp(s.x) * (1 + s.u**2) * ufl.dot(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx
        right = dolfinx.fem.locate_dofs_geometrical(s.space, lambda p: np.isclose(p[0], 1))
        bcs = [*s.wall(), dolfinx.fem.dirichletbc(2.0, right, s.space)]
        places = np.random.default_rng(0).random((400, 2))
        u = fem.ResidualModel(residual, s.u, s.x, places, bcs).simulate(lambda p: p[1])
        assert not s.u.x.array.any() and not s.x.x.array.any()
        return np.linalg.norm(u + u**3 / 3 - 14 / 3 * places[:, 0])

    assert np.log2(error(12) / error(24)) > 2.5


def test_a_linear_residual_gives_the_linear_models_estimate():
    s = Square(6, MPI.COMM_SELF)
    w, rate = (
        ufl.TrialFunction(s.space),
        fem.constant(s.mesh, "rate", m3c.Parameter(3.0, (0.1, 50))),
    )

    def operator(u):
        return (ufl.dot(ufl.grad(u), ufl.grad(s.v)) + rate * u * s.v) * ufl.dx

    linear = fem.SteadyModel(operator(w), 30 * w * s.v * ufl.dx, SENSORS, bcs=s.wall(1.0))
    residual = fem.ResidualModel(
        operator(s.u) - 30 * s.x * s.v * ufl.dx, s.u, s.x, SENSORS, s.wall(1.0)
    )
    data = linear.simulate(field, rate=5) + 0.02 * np.random.default_rng(0).normal(size=12)
    prior = fem.Matern(s.space, nu=1, std=m3c.Parameter(), length=0.4)
    one, other = (
        m3c.estimate(m3c.Problem(data, model, prior, m3c.Noise(std=0.02)), scan=0)
        for model in (linear, residual)
    )
    assert other.converged and other.linearization_error < 1e-6
    assert other.log_evidence == pytest.approx(one.log_evidence, abs=0.01)
    for name, value in one.theta.items():
        assert abs(other.theta[name] - value) < 0.05 * one.theta_std[name]


def test_what_cannot_be_differentiated_is_refused_by_name():
    s, other = Square(3, MPI.COMM_SELF), Square(3, MPI.COMM_SELF, ("Lagrange", 1, (2,)))
    on_wall = dolfinx.fem.locate_dofs_geometrical(s.space, lambda p: np.isclose(p[0], 0))
    plain = ufl.dot(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx
    for arguments, options, message in [
        ((plain, s.u, s.x), {}, "does not depend on `unknown`"),
        ((s.flux, s.x, s.u), {}, "test function must be on the space"),
        ((s.flux, s.u, s.u), {}, "another Function"),
        ((s.flux, s.u, 1.0), {}, "must be a DOLFINx Function"),
        ((ufl.TrialFunction(s.space) * s.v * ufl.dx, s.u, s.x), {}, "linear form"),
        ((other.flux + other.u.sub(0) * other.v[0] * ufl.dx, other.u, other.x), {}, "ufl.split"),
        ((s.flux, s.u, s.x), {"bcs": [dolfinx.fem.dirichletbc(s.x, on_wall)]}, "Dirichlet value"),
        ((s.flux, s.u, s.x), {"loads": [s.x * s.v * ufl.dx]}, "belongs in the residual"),
        ((s.flux, s.u, s.x), {"loads": WELLS, "amounts": [1, 2]}, "amounts must have shape"),
    ]:
        with pytest.raises(m3c.InputError, match=message):
            fem.ResidualModel(*arguments, SENSORS, **options)
    with pytest.raises(m3c.SolveError, match="singular"):
        fem.ResidualModel(s.flux, s.u, s.x, SENSORS, loads=WELLS).simulate(field)


def test_a_level_that_the_data_cannot_see_is_refused():
    s = Square(4, MPI.COMM_SELF)
    right = dolfinx.fem.locate_dofs_geometrical(s.space, lambda p: np.isclose(p[0], 1))
    bcs = [*s.wall(), dolfinx.fem.dirichletbc(1.0, right, s.space)]
    model = fem.ResidualModel(s.flux, s.u, s.x, SENSORS, bcs)
    prior = fem.Matern(s.x.function_space, std=1.0, length=0.3, mean=m3c.Parameter())
    with pytest.raises(m3c.InputError, match="a constant leaves the data unchanged"):
        m3c.estimate(m3c.Problem(model.simulate(field), model, prior, m3c.Noise(std=0.01)))
