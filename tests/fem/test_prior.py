"""The SPDE prior against the Matérn kernel."""

import numpy as np
import pytest
from cases import taylor_order
from launching import ROOT
from meshing import nodes, unit_space
from scipy import special

import pde_m3c as m3c
from pde_m3c.linalg.probes import Stream, generators

fem = pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
meshes = pytest.importorskip("pde_m3c.fem.meshes")
rational = pytest.importorskip("pde_m3c.fem.priors.rational")


def kernel(offsets, nu, length):
    z = np.sqrt(2 * nu) * np.linalg.norm(offsets / length, axis=1) + 1e-30
    return 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)


def columns(space, chosen, nu, length):
    units = (np.arange(len(nodes(space)))[:, None] == chosen).astype(float)
    return fem.Matern(space, nu=nu, std=1, length=length).correlate(units, {"length": length})


def nearest(space, point):
    return np.array([np.linalg.norm(nodes(space) - point, axis=1).argmin()])


@pytest.mark.parametrize("power", [0.05, 0.25, 0.5, 0.75, 0.95])
@pytest.mark.parametrize("largest", [1e2, 1e6, 1e12])
def test_partial_fractions_approximate_a_power(power, largest):
    constant, weights = rational.partial_fractions(power, largest)
    x = np.geomspace(1, largest, 999)[:, None]
    np.testing.assert_allclose(
        constant + 1 / (x + rational.shifts(largest)) @ weights, x[:, 0] ** -power, rtol=0.01
    )


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5])
@pytest.mark.parametrize("lower", [0, -1])
def test_the_covariance_is_the_kernel_and_the_variance_holds_up_to_the_corners(nu, lower):
    space = meshes.lagrange_space(meshes.rectangle(fem.mesh_comm(), lower, 1, 64))
    points = nodes(space) - (lower + 1) / 2
    # The mesh is symmetric about both diagonals, so a quarter of it has every variance.
    chosen = np.flatnonzero(np.abs(points[:, 1]) <= points[:, 0] + 1e-9)[::3]
    covariance = columns(space, chosen, nu, 0.2)
    assert np.abs(covariance[chosen, range(len(chosen))] - 1).max() < 1e-8
    interior = np.abs(points).max(axis=1) <= (1 - lower) / 2 - 0.2
    for k in np.flatnonzero(interior[chosen])[::7]:
        assert (
            np.abs(covariance[:, k] - kernel(points - points[chosen[k]], nu, 0.2))[interior].max()
            < 0.03
        )


@pytest.mark.parametrize(
    ("cells", "dimension", "degree", "nu", "length", "tolerance"),
    [
        (200, 1, 1, 0.8, 0.1, 0.01),
        (32, 2, 2, 1.0, 0.15, 0.03),
        (64, 2, 1, 1.3, np.array([0.2, 0.1]), 0.03),
        (20, 3, 1, 1.0, 0.25, 0.08),
    ],
)
def test_other_dimensions_degrees_and_lengths_per_axis(
    cells, dimension, degree, nu, length, tolerance
):
    space = unit_space(cells, dimension, degree)
    centre = nearest(space, 0.5)
    expected = kernel(nodes(space) - nodes(space)[centre], nu, length)
    assert np.abs(columns(space, centre, nu, length)[:, 0] - expected).max() < tolerance


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.7])
@pytest.mark.parametrize("length", [0.3, np.array([0.3, 2.0])], ids=["one", "per axis"])
def test_symmetry_derivatives_and_samples(nu, length):
    prior, identity = (
        fem.Matern(unit_space(4), nu=nu, std=1, length=m3c.Parameter(length)),
        np.eye(25),
    )
    covariance = prior.correlate(identity, {"length": length})
    assert np.abs(covariance - covariance.T).max() < 1e-10
    direction = np.array([1.0, -3.0][: np.size(length)])
    slope = np.tensordot(direction, prior.derivatives(identity, {"length": length})["length"], 1)
    order = taylor_order(
        lambda h: prior.correlate(identity, {"length": length + h * direction}), slope, 1e-3
    )
    assert order == pytest.approx(2, abs=0.1)
    draws = prior.sample(generators(0, Stream.PRIOR, range(4000)), {"length": length})
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws)
    np.testing.assert_allclose(whitened @ whitened.T / 4000, identity, atol=0.09)


def variances(prior, length, every=1):
    units = np.eye(prior.space.size)[:, ::every]
    return np.sum(units * prior.correlate(units, {"length": length}), axis=0)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_the_variance_holds_at_re_entrant_corners_and_in_passages(nu):
    space = meshes.lagrange_space(m3c.read_mesh(ROOT / "meshes" / "buildings.msh").mesh)
    prior = fem.Matern(space, nu=nu, std=1, length=0.2)
    np.testing.assert_allclose(variances(prior, 0.2, every=5), 1, atol=1e-8)


def test_hexahedra_have_the_correlation_and_not_only_the_variance():
    space = unit_space(12, 3, cell_type="hexahedron")
    centre = nearest(space, 0.5)
    expected = kernel(nodes(space) - nodes(space)[centre], 0.5, 0.2)
    assert np.abs(columns(space, centre, 0.5, 0.2)[:, 0] - expected).max() < 0.04


@pytest.mark.parametrize(("dimension", "nu"), [(2, 0.5), (2, 3.0), (3, 0.5)])
def test_a_tabulated_variance_is_close_and_smooth(monkeypatch, dimension, nu):
    monkeypatch.setattr("pde_m3c.fem.priors.spde._MOST_UNTABULATED", 0)
    space = unit_space(36 // dimension**2, dimension)
    prior = fem.Matern(space, nu=nu, std=1, length=m3c.Parameter())
    for length in np.geomspace(0.02, 20, 24):
        np.testing.assert_allclose(np.sqrt(variances(prior, length)), 1, atol=0.02)
    x = np.ones((prior.space.size, 1))
    slope = prior.derivatives(x, {"length": 0.3})["length"][0]
    order = taylor_order(lambda h: prior.correlate(x, {"length": 0.3 + h}), slope, 1e-3)
    assert order == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_probes_give_the_variance_where_a_factor_does_not_fit(monkeypatch):
    monkeypatch.setattr("pde_m3c.fem.priors.variance.memory_per_rank", lambda: 0)
    length = np.array([0.2, 0.4])
    prior = fem.Matern(unit_space(95), nu=1, std=1, length=length)
    units = np.eye(96**2, 96)
    found = np.sum(units * prior.correlate(units, {"length": length}), axis=0)
    assert 1e-6 < np.abs(np.sqrt(found) - 1).max() < 0.03
    prior, x = fem.Matern(unit_space(5), std=1, length=m3c.Parameter(length)), np.ones((36, 1))
    slope = prior.derivatives(x, {"length": length})["length"].sum(axis=0)
    order = taylor_order(lambda h: prior.correlate(x, {"length": length + h}), slope)
    assert order == pytest.approx(2, abs=0.1)


def test_flat_cells_have_a_spacing_along_each_axis():
    space = unit_space(10)
    space.mesh.geometry.x[:, :2] *= [2000, 20]
    prior = fem.Matern(space, std=1, length=[600, 8])
    np.testing.assert_allclose(prior.length_scales(), [[200, 2], [2000, 20]])
    assert not any("size of the mesh's cells" in w for w in prior.warnings({"length": [600, 8]}))


@pytest.mark.parametrize(("cells", "samples"), [(12, 500), (40, 14)], ids=["exact", "sampled"])
def test_the_posterior_on_a_mesh_is_the_dense_one_and_comes_as_a_function(cells, samples):
    space, generator = unit_space(cells), np.random.default_rng(0)
    sensors, identity = (
        fem.Points(space, generator.uniform(0, 1, (60, 2))),
        np.eye((cells + 1) ** 2),
    )
    prior, data = (
        fem.Matern(space, std=2, length=0.2, mean=lambda x: x[0]),
        generator.standard_normal(60),
    )
    posterior = m3c.estimate(
        m3c.Problem(data, sensors, prior, m3c.Noise(0.01)), samples=samples
    ).posterior
    matrix, covariance, mean = (
        sensors.apply(identity),
        4 * prior.correlate(identity, {"length": 0.2}),
        nodes(space)[:, 0],
    )
    gain = np.linalg.solve(
        matrix @ covariance @ matrix.T + 0.01 * np.eye(60), matrix @ covariance
    ).T
    np.testing.assert_allclose(
        posterior.function().x.array, mean + gain @ (data - matrix @ mean), atol=1e-6
    )
    ratio = posterior.function(posterior.std).x.array / np.sqrt(
        np.diag(covariance - gain @ matrix @ covariance)
    )
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < (
        1e-8 if cells == 12 else 1.3 / np.sqrt(2 * samples)
    )
