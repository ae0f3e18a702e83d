"""On jittered, graded and flat meshes of every cell, an answer is the problem's alone."""

import numpy as np
import pytest
from cases import adjoint_error, taylor_order
from hypothesis import given
from hypothesis import strategies as st
from meshing import CELLS, nodes, recipes

import pde_m3c as m3c

fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
dolfinx, ufl = pytest.importorskip("dolfinx"), pytest.importorskip("ufl")

pytestmark = [pytest.mark.timeout(120, method="thread"), pytest.mark.parametrize("cell", CELLS)]
DEGREES = st.sampled_from([1, 2])
DISGUISES = st.fixed_dictionaries(
    {
        "unit": st.sampled_from([1e-5, 1e4]),
        "shift": st.sampled_from([0.0, 1e3]),
        "shuffled": st.booleans(),
    }
)


@given(st.data(), DEGREES, DISGUISES)
def test_points_and_rays_read_a_linear_field_exactly(cell, data, degree, disguise):
    recipe = data.draw(recipes(cell))
    space, unit, shift = recipe.space(degree, **disguise), disguise["unit"], disguise["shift"]
    starts, ends = recipe.points(6), recipe.points(6, stream=1)
    # Along an edge of the domain, and from corner to corner.
    starts[:2], ends[0, 1:], ends[1] = 0, 0, recipe.extent
    field = (nodes(space) / unit - shift) / recipe.extent
    points = fem.Points(space, unit * (starts + shift))
    np.testing.assert_allclose(points.apply(field), starts / recipe.extent, atol=1e-9)
    rays = fem.Rays(space, unit * (starts + shift), unit * (ends + shift))
    lengths = unit * np.linalg.norm(ends - starts, axis=1)[:, None]
    np.testing.assert_allclose(
        rays.apply(field) / lengths, (starts + ends) / 2 / recipe.extent, atol=1e-9
    )
    assert max(adjoint_error(points), adjoint_error(rays)) < 1e-12


@given(st.data(), DEGREES)
def test_a_ray_integrates_a_rough_field_as_many_points_do(cell, data, degree):
    recipe = data.draw(recipes(cell))
    space, (start, end) = recipe.space(degree), recipe.points(2)
    field = np.random.default_rng(0).standard_normal((len(nodes(space)), 1))
    along = start + (np.arange(4000)[:, None] + 0.5) / 4000 * (end - start)
    mean = fem.Rays(space, [start], [end]).apply(field) / np.linalg.norm(end - start)
    assert mean.item() == pytest.approx(fem.Points(space, along).apply(field).mean(), abs=3e-3)


@given(st.data(), DEGREES, st.sampled_from([0.5, 1.0, 2.3]), st.sampled_from([0.03, 0.3, 3.0]))
@pytest.mark.slow_after_first
def test_the_priors_std_is_right_at_every_node(cell, data, degree, nu, length):
    recipe = data.draw(recipes(cell))
    space, length = recipe.space(degree), length * data.draw(st.sampled_from([1, recipe.extent]))
    prior = fem.Matern(space, nu=nu, std=1, length=length)
    covariance = prior.correlate(np.eye(len(nodes(space))), {"length": length})
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), 1, atol=0.01)
    np.testing.assert_allclose(covariance, covariance.T, atol=1e-5)


@given(st.data(), DISGUISES, st.sampled_from(["direct", "iterative"]))
@pytest.mark.slow_after_first
def test_the_prior_is_the_same_in_any_units_place_numbering_and_solver(
    cell, data, disguise, solver
):
    recipe, answers = data.draw(recipes(cell)), []
    for options, kind in (({"unit": 1.0, "shift": 0.0}, "direct"), (disguise, solver)):
        space, length = recipe.space(**options), 0.3 * recipe.extent * options["unit"]
        prior = fem.Matern(space, std=1, length=m3c.Parameter(length), solver=kind)
        sensors = fem.Points(space, options["unit"] * (recipe.points(3) + options["shift"]))
        x, values = sensors.adjoint(np.eye(3)), {"length": length}
        slope = np.tensordot(length, prior.derivatives(x, values)["length"], 1)
        answers.append([x.T @ prior.correlate(x, values), x.T @ slope])
    np.testing.assert_allclose(*answers, atol=2e-5)

    def stretched(step):
        return x.T @ prior.correlate(x, {"length": length * (1 + step)})

    assert taylor_order(stretched, answers[1][1], 0.05) == pytest.approx(2, abs=0.2)


def rough_model(recipe, transient, solver="direct", size=1.0, unit=1.0, shift=0.0, shuffled=False):
    """ρ ∂u/∂t − ∇·(k ∇u) + w·∇u + ρ u = ρ x or ρ, times `size`, with an inclusion in ρ and k."""
    space = recipe.space(1, unit, shift, shuffled)
    mesh, u, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    side, size = fem.constant(mesh, "", unit * recipe.extent), fem.constant(mesh, "", size)
    x = ufl.elem_div(
        ufl.SpatialCoordinate(mesh) - fem.constant(mesh, "", unit * shift + 0 * recipe.extent), side
    )
    du, dv = (ufl.elem_mult(side, ufl.grad(w)) for w in (u, v))
    inclusion = ufl.conditional(ufl.dot(x, x) < 0.4321, 7.0, 1.0)
    wave = fem.constant(mesh, "wave", m3c.Parameter(3.0))
    k = inclusion * (1.1 + ufl.sin(wave * x[0]))
    operator = size * (0.1 * k * ufl.dot(du, dv) + du[0] * v + inclusion * u * v) * ufl.dx
    weighted = size * inclusion * u * v * ufl.dx
    sensors = unit * (recipe.points(5) + shift)
    if not transient:
        return fem.SteadyModel(operator, weighted, sensors, solver=solver)
    load = size * inclusion * v * ufl.dx
    return fem.TransientModel(
        weighted, operator, sensors, times=[0.1, 0.3], steps=3, load=load, solver=solver
    )


@given(st.data(), st.booleans())
def test_rough_forms_keep_a_constant_and_have_their_adjoint_and_derivative(cell, data, transient):
    model = rough_model(data.draw(recipes(cell)), transient)
    np.testing.assert_allclose(model.simulate(np.ones(model.shape[1])), 1, atol=1e-9)
    assert adjoint_error(model) < 1e-9
    generator = np.random.default_rng(0)
    y, x = (generator.standard_normal((rows, 1)) for rows in model.shape)
    slope, steps = model.gradient(y, x, wave=3.0)["wave"].item(), (3.0 + 1e-4, 3.0 - 1e-4)
    above, below = ((y.T @ model.apply(x, wave=wave)).item() for wave in steps)
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-4, abs=1e-7)


@given(st.data(), st.booleans(), DISGUISES, st.sampled_from(["direct", "iterative"]))
@pytest.mark.slow_after_first
def test_a_model_is_the_same_in_any_units_place_numbering_and_solver(
    cell, data, transient, disguise, solver
):
    recipe, size = data.draw(recipes(cell)), data.draw(st.sampled_from([1e-15, 1e12]))
    # The points of a rule move with the numbering of a cell's corners, and may cross the jump.
    plain = rough_model(recipe, transient, shuffled=disguise["shuffled"])
    other = rough_model(recipe, transient, solver, size, **disguise)
    np.testing.assert_allclose(
        other.simulate(lambda x: np.cos(4 * (x[0] / disguise["unit"] - disguise["shift"]))),
        plain.simulate(lambda x: np.cos(4 * x[0])),
        atol=1e-7,
    )
