"""Each quicker path of the finite elements gives what the plain one does."""

import numpy as np
import pytest
from meshing import unit_space

import pde_m3c as m3c
from pde_m3c.model.keeping import Keeper
from pde_m3c.model.operators import Operators
from pde_m3c.model.psi import Psi

fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
ufl, PETSc = pytest.importorskip("ufl"), pytest.importorskip("petsc4py.PETSc")
sweeps = pytest.importorskip("pde_m3c.fem.solvers.sweeps")

SENSORS = np.random.default_rng(0).uniform(0.1, 0.9, (7, 2))


def transport(space):
    return fem.advection_diffusion(space, (0.3, -0.2), 0.01, SENSORS, times=[0, 0.33, 1], steps=4)


@pytest.mark.parametrize("gaps", [False, True])
def test_one_march_for_each_sensor_gives_its_rows_at_all_times(gaps):
    model = transport(unit_space(6))
    data = np.where(gaps & (np.arange(21) % 4 == 1), np.nan, 1.0)
    problem = m3c.Problem(data, model, m3c.White(std=1), m3c.Noise(1), missing="skip")
    Keeper(operators := Operators(problem)).keep({}, 1000)
    matrix = model.apply(np.eye(49))[problem.kept]
    np.testing.assert_allclose(operators.table.pulled.T, matrix, atol=1e-12)
    assert operators.counts() == {"forward": 1, "adjoint": 7, "prior": 0}


def answers():
    space = unit_space(8)
    flow = fem.NavierStokes(space.mesh, 0.05, [(0.4, 0.6)], 1.0)
    model, x = transport(space), np.cos(np.arange(81.0 * 5)).reshape(81, 5)
    prior = fem.Matern(space, nu=0.5, std=1, length=0.3)
    found = model.apply(x), model.adjoint(x[:21]), prior.correlate(x, {}), flow.state.x.array
    return found, model._step._solver._ksp.pc.getType()


def test_the_answers_are_the_same_where_nothing_can_be_compiled(monkeypatch):
    compiled, kind = answers()
    monkeypatch.setattr(sweeps, "kernels", lambda: None)
    plain, plain_kind = answers()
    assert (kind, plain_kind) == ("python", "lu")
    for one, other in zip(compiled, plain, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)


@pytest.mark.parametrize("option", [("pc_type", "lu"), ("ksp_type", "gmres")])
def test_the_users_petsc_options_choose_the_solver(option):
    options, (expected, _) = PETSc.Options("m3c_transient_"), answers()
    options[option[0]] = option[1]
    try:
        found, kind = answers()
    finally:
        del options[option[0]]
    assert kind == "lu"
    np.testing.assert_allclose(found[0], expected[0], atol=1e-8)


def test_an_indefinite_operator_is_solved_as_by_dense_algebra():
    space = unit_space(10)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    waves = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 400 * u * v) * ufl.dx
    step = fem.SteadyModel(waves, u * v * ufl.dx, SENSORS)._step
    step.update({})
    left, right = (part.value.times(np.eye(121)) for part in step._parts)
    np.testing.assert_allclose(step.solve([np.eye(121)]), np.linalg.solve(left, right), atol=1e-10)


@pytest.mark.parametrize("nu", [1, 2])
def test_the_priors_quadratic_forms_and_its_root_are_those_of_its_products(nu):
    space = unit_space(6)
    lengths, scale = m3c.Parameter([0.3, 0.5]), lambda x: 1 + x[0]
    prior = fem.Matern(space, nu=nu, std=1, length=lengths, angle=m3c.Parameter(0.4), scale=scale)
    values, x = (
        {"length": np.array([0.3, 0.5]), "angle": 0.4},
        np.cos(np.arange(147.0)).reshape(49, 3),
    )
    expected = {"": prior.correlate(x, values)[None]} | prior.derivatives(x, values)
    for name, rows in prior._energies(x, values).items():
        np.testing.assert_allclose(rows, np.sum(x * expected[name], axis=1), rtol=1e-9)
    assert prior._has_root(values) == (nu == 1)
    if nu == 1:
        half = prior._root(x, values)
        np.testing.assert_allclose(half.T @ half, x.T @ expected[""][0], rtol=1e-10)


def test_psi_from_the_root_is_psi_from_products():
    space = unit_space(6)
    prior = fem.Matern(space, nu=1, std=0.7, length=0.4)
    operators = Operators(m3c.Problem(np.ones(21), transport(space), prior, m3c.Noise(0.1)))
    expected = Psi(operators, np.empty(0))(np.eye(21))
    Keeper(operators).keep({}, 1000)
    np.testing.assert_allclose(Psi(operators, np.empty(0)).dense_matrix(), expected, atol=1e-12)


def test_a_tabulated_prior_knows_its_own_variance_exactly(monkeypatch):
    monkeypatch.setattr("pde_m3c.fem.priors.spde._MOST_UNTABULATED", 0)
    monkeypatch.setattr("pde_m3c.fem.priors.variance._LARGE", 0)
    prior, values = fem.Matern(unit_space(5, 3), std=1, length=m3c.Parameter()), {"length": 0.37}
    diagonal = np.diag(prior.correlate(np.eye(216), values))
    assert 1e-5 < np.abs(diagonal - 1).max() < 0.06
    np.testing.assert_allclose(prior.variance(values), diagonal, rtol=1e-9)


def test_a_flow_that_starts_from_a_coarse_one_is_the_same_in_fewer_steps():
    flows = []
    for start in (None, fem.NavierStokes(unit_space(10).mesh, 0.005)):
        flow = fem.NavierStokes(unit_space(17).mesh, 0.005, start=start)
        flows.append((flow.state.x.array, flow._own._newton._snes.getIterationNumber()))
    np.testing.assert_allclose(flows[1][0], flows[0][0], atol=1e-8)
    assert flows[1][1] < flows[0][1]
    with pytest.raises(m3c.InputError, match="as many forces"):
        fem.NavierStokes(unit_space(4).mesh, 0.1, [(0.5, 0.5)], 1.0, start=flow)


def test_an_interrupt_inside_a_solve_stays_an_interrupt(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    space = unit_space(4)
    monkeypatch.setattr("pde_m3c.linalg.direct.factors.Panels.sweep", interrupt)
    for task in (transport(space).prepare, fem.NavierStokes(space.mesh, 0.1).solve):
        with pytest.raises(KeyboardInterrupt):
            task()
