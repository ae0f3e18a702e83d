"""What every Matérn prior offers, sums of priors, and a user's own."""

import numpy as np
import pytest
from cases import taylor_order
from kriging import GRID, MATRIX, NODES, Ring, Survey, grid_prior, matern
from meshing import nodes, unit_space

import pde_m3c as m3c
from pde_m3c import InputError, Noise, Parameter, PointMatern, Problem, Sum, White
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.model import kernel

KINDS = ["grid", "grid in order F", "points", "mesh"]


def build(kind, shape=(5, 4), **settings):
    """A prior of that kind on a few unknowns, and their positions."""
    if kind == "mesh":
        fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
        space = unit_space(shape[-1] - 1, len(shape))
        return lambda **more: fem.Matern(space, std=1, **settings, **more), nodes(space)
    grid = m3c.Grid(shape, [0.2, 0.3, 0.25][: len(shape)], order="F" if "F" in kind else "C")
    make, where = (PointMatern, grid.coordinates) if kind == "points" else (m3c.GridMatern, grid)
    return lambda **more: make(where, std=1, **settings, **more), grid.coordinates


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("first", [0.6, 5.0], ids=["short", "long"])
@pytest.mark.slow_after_first
def test_a_turned_and_scaled_prior_has_its_kernel_derivatives_and_samples(kind, first):
    values = {"nu": 0.8, "length": np.array([first, 0.3]), "angle": 0.7}
    make, points = build(kind, **{name: Parameter(value) for name, value in values.items()})
    scale, identity = 1 + points[:, 0], np.eye(len(points))
    prior = make(scale=scale)
    covariance = prior.correlate(identity, values)
    np.testing.assert_allclose(np.diag(covariance), scale**2)
    if kind != "mesh":
        expected = np.outer(scale, scale) * matern(points, *values.values())
        np.testing.assert_allclose(covariance, expected, atol=1e-10)
        coarse = prior.coarse_model(len(points))
        basis = coarse.basis(slice(0, coarse.rank))
        np.testing.assert_allclose(
            basis @ coarse.correlation(values) @ basis.T, expected, atol=1e-8
        )
    for name, slopes in prior.derivatives(identity, values).items():
        for direction, slope in zip(np.eye(len(slopes)), slopes, strict=True):

            def moved(step, name=name, direction=direction):
                value = values[name] + step * direction.reshape(np.shape(values[name]))
                return prior.correlate(identity, values | {name: value})

            assert taylor_order(moved, slope, 4e-3) == pytest.approx(2, abs=0.15)
    draws = prior.sample(generators(0, Stream.PRIOR, range(1500)), values)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws)
    np.testing.assert_allclose(whitened @ whitened.T / 1500, identity, atol=0.14)


def test_a_turned_prior_on_a_mesh_has_the_turned_kernel():
    fem, space = pytest.importorskip("pde_m3c.fem", exc_type=ImportError), unit_space(40)
    centre = np.linalg.norm(nodes(space) - 0.5, axis=1).argmin()
    prior = fem.Matern(space, nu=1, std=1, length=[0.25, 0.12], angle=0.5)
    column = prior.correlate(np.eye(41**2, 1, -centre), {})[:, 0]
    np.testing.assert_allclose(
        column, matern(nodes(space), 1, [0.25, 0.12], 0.5)[centre], atol=0.03
    )


@pytest.mark.parametrize("kind", KINDS)
def test_two_axes_share_a_length(kind):
    across, (make, points) = Parameter(0.5), build(kind, (3, 2, 3))
    prior, identity = make(length=[across, 0.2, across]), np.eye(len(points))
    assert list(prior.parameters) == ["length_xz"]

    def plain(step):
        return make(length=[0.5 + step, 0.2, 0.5 + step]).correlate(identity, {})

    np.testing.assert_allclose(prior.correlate(identity, {"length_xz": 0.5}), plain(0), atol=1e-12)
    (slope,) = prior.derivatives(identity, {"length_xz": 0.5})["length_xz"]
    assert taylor_order(plain, slope) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", ["exact", "m3c"])
def test_nu_is_estimated_on_a_mesh(method):
    fem, space = pytest.importorskip("pde_m3c.fem", exc_type=ImportError), unit_space(10)
    generator, identity = np.random.default_rng(0), np.eye(121)

    def covariance(nu):
        return fem.Matern(space, nu=nu, std=1, length=0.3).correlate(identity, {}) + 1e-4 * identity

    data = np.linalg.cholesky(covariance(1.7)) @ generator.standard_normal(121)
    prior = fem.Matern(space, nu=Parameter(), std=1, length=0.3)
    problem = Problem(data, identity, prior, Noise(1e-4))
    result = m3c.estimate(problem, method)
    nearby = [m3c.objective(problem, {"prior.nu": nu}) for nu in np.linspace(1.4, 2, 13)]
    assert result.converged
    assert m3c.objective(problem, result.theta) - min(nearby) < 0.1
    assert abs(result.theta["prior.nu"] - 1.7) < 3 * result.theta_std["prior.nu"] < 0.6


@pytest.mark.parametrize("nu", [0.1, 1.0, 2.5, 49.0])
def test_the_table_of_the_kernel_is_the_kernel(nu):
    distances = np.r_[0, np.geomspace(1e-16, 1e5, 300_000)]
    for function in (kernel.matern, kernel.matern_stretch):
        direct = function(nu, distances[::10])
        np.testing.assert_allclose(function(nu, distances)[::10], direct, atol=1e-11)


def test_the_parts_of_a_sum_have_their_own_means():
    case = Survey("sum")
    result = m3c.estimate(case.problem)
    theta, parts = result.theta, result.posterior.parts
    pulled = MATRIX.T @ np.linalg.solve(case.psi(theta), case.data)
    fine = theta["prior.fine.std"] ** 2 * matern(NODES, 0.5, 0.1) @ pulled
    np.testing.assert_allclose(parts["fine"], fine, atol=1e-6)
    np.testing.assert_allclose(parts["broad"] + parts["fine"], result.posterior.mean, atol=1e-9)


def test_sums_nest_and_take_priors_of_any_kind():
    inner = Sum(ring=Ring(std=0.5, period=Parameter(0.7), mean=1), grain=White(std=Parameter(0.2)))
    prior = Sum(rest=inner, smooth=PointMatern(NODES, std=1, length=0.4, mean=Parameter(0.5)))
    data = np.random.default_rng(0).standard_normal(len(MATRIX))
    problem = Problem(data, MATRIX, Sum(all=prior, more=grid_prior(std=1, length=0.1)), Noise(0.1))
    theta = {"rest.ring.period": 0.7, "rest.grain.std": 0.2, "smooth.mean": 0.5}
    covariance = Ring.matrix(0.7) / 4 + 0.04 * np.eye(len(NODES))
    covariance += matern(NODES, 0.5, 0.4) + matern(NODES, 0.5, 0.1)
    psi = MATRIX @ covariance @ MATRIX.T + 0.1 * np.eye(len(data))
    expected = (np.linalg.slogdet(psi)[1] + (data - 1.5) @ np.linalg.solve(psi, data - 1.5)) / 2
    named = {f"prior.all.{name}": value for name, value in theta.items()}
    assert m3c.objective(problem, named) == pytest.approx(expected)
    assert all(finding.passed for finding in m3c.check(problem))


@pytest.mark.parametrize(
    ("method", "spoil", "message"),
    [
        ("correlate", lambda right: np.roll(right, 1, axis=0), "correlate is not symmetric"),
        ("correlate", lambda right: right[1:], r"correlate returned shape \(142,"),
        ("sample", lambda right: 2 * right, "samples do not have the covariance"),
    ],
)
def test_a_users_prior_that_is_wrong_is_refused(method, spoil, message):
    prior = Ring(std=Parameter(1.0), period=0.5)
    right = getattr(prior, method)
    setattr(prior, method, lambda *given: spoil(right(*given)))
    with pytest.raises(InputError, match=message):
        m3c.estimate(Problem(np.arange(len(MATRIX)), MATRIX, prior, Noise(1.0)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sum(a=grid_prior()), "two priors or more"),
        (lambda: Sum(a=grid_prior(), b=3), "b in a Sum must be a prior"),
        (lambda: Sum(a=grid_prior(), b=White(7, std=1)), r"a \(143 of them\) and b \(7\)"),
        (
            lambda: Sum(a=grid_prior(), b=PointMatern(NODES + 1, std=1, length=1)),
            "different spaces",
        ),
        (
            lambda: Sum(a=grid_prior(), b=m3c.GridMatern(GRID.shape, std=1, length=1)),
            "different spaces",
        ),
        (
            lambda: Sum(a=grid_prior(mean=Parameter()), b=grid_prior(mean=Parameter())),
            "only the sum of a.mean and b.mean",
        ),
        (lambda: grid_prior(angle=0.3), "angle needs two lengths"),
        (lambda: m3c.GridMatern((3, 3, 3), std=1, length=[1, 2, 3], angle=1), "two dimensions"),
        (lambda: grid_prior(nu=Parameter(60.0)), "nu is at most 50"),
        (lambda: grid_prior(scale=-NODES[:, 0]), "scale must not be negative"),
        (lambda: grid_prior(scale=np.ones(5)), r"prior.scale has shape \(5,\)"),
        (lambda: grid_prior(length={"xy": 1, "y": 2}), "each of the axes xy once"),
        (lambda: PointMatern(np.zeros((20_001, 2)), std=1, length=1), "at most 20,000 points"),
        (lambda: PointMatern(np.zeros((9, 4)), std=1, length=1), r"shape \(count, 1 to 3\)"),
        (
            lambda: m3c.estimate(Problem(MATRIX[:, 0], MATRIX, Ring(period=Parameter()), Noise(1))),
            "prior.period needs a start",
        ),
    ],
)
def test_bad_priors_are_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()
