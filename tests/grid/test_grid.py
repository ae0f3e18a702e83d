"""The FFT prior, rays, points and warps."""

import numpy as np
import pytest
from cases import adjoint_error, gaussian_objective, gradient_orders, taylor_order
from scipy import special
from scipy.spatial.distance import cdist

import pde_m3c as m3c
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.problems.super_resolution import super_resolution

GRIDS = [
    ((17,), 0.1, "C"),
    ((7, 11), (0.1, 0.05), "C"),
    ((7, 11), (0.1, 0.05), "F"),
    ((4, 1, 5), 0.1, "F"),
    ((3, 4, 5), (0.1, 0.2, 0.1), "C"),
]


def kernel(points, nu, length):
    z = np.sqrt(2 * nu) * cdist(points / length, points / length) + 1e-30
    return 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)


def prior_on(shape, spacing, order, nu, length):
    prior = m3c.GridMatern(shape, spacing, order=order, nu=nu, std=1, length=m3c.Parameter(length))
    indices = np.indices(shape).reshape(len(shape), -1, order=order)
    return prior, indices.T * np.array(spacing)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 4.2])
@pytest.mark.parametrize("per_axis", [False, True])
@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_the_prior_is_the_kernel_and_has_its_derivative(grid, per_axis, nu):
    length = np.array([0.3, 0.7, 0.2][: len(grid[0])]) if per_axis else 0.4
    prior, points = prior_on(*grid, nu, length)
    identity = np.eye(len(points))
    np.testing.assert_allclose(
        prior.correlate(identity, {"length": length}), kernel(points, nu, length), atol=1e-11
    )
    direction = np.array([1.0, -0.5, 0.7][: np.size(length)])
    slope = np.tensordot(direction, prior.derivatives(identity, {"length": length})["length"], 1)
    assert taylor_order(
        lambda h: kernel(points, nu, length + h * direction), slope
    ) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_the_coarse_model_is_the_projection_of_the_kernel(grid):
    prior, points = prior_on(*grid, 1.5, 0.4)
    coarse = prior.coarse_model(9)
    basis = coarse.basis(slice(0, 9))
    np.testing.assert_allclose(basis.T @ basis, np.eye(9), atol=1e-12)
    np.testing.assert_allclose(
        coarse.correlation({"length": 0.4}), basis.T @ kernel(points, 1.5, 0.4) @ basis, atol=1e-11
    )


@pytest.mark.parametrize(("nu", "length"), [(0.3, 0.1), (0.5, 30.0), (1.5, 2.0)])
@pytest.mark.parametrize(
    "grid", [((9,), 0.1, "C"), ((4, 6), (0.1, 0.05), "F"), ((2, 3, 2), 0.1, "C")], ids=str
)
@pytest.mark.slow_after_first
def test_samples_follow_the_kernel_also_when_it_is_longer_than_the_grid(grid, nu, length):
    prior, points = prior_on(*grid, nu, length)
    draws = prior.sample(generators(0, Stream.PRIOR, range(1000)), {"length": length})
    whitened = np.linalg.solve(np.linalg.cholesky(kernel(points, nu, length)), draws)
    np.testing.assert_allclose(whitened @ whitened.T / 1000, np.eye(len(points)), atol=0.17)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_rays_and_points_agree_with_fine_sampling_and_linear_fields(grid):
    grid = m3c.Grid(grid[0], grid[1], origin=3.0, order=grid[2])
    generator = np.random.default_rng(0)
    starts, ends = generator.uniform(
        grid.coordinates.min(axis=0), grid.coordinates.max(axis=0), (2, 6, len(grid.shape))
    )
    field, along = generator.standard_normal(grid.size), (np.arange(5000)[:, None] + 0.5) / 5000
    for start, end, time in zip(
        starts, ends, m3c.ray_matrix(grid, starts, ends) @ field, strict=True
    ):
        nearest = cdist(start + along * (end - start), grid.coordinates).argmin(axis=1)
        assert time == pytest.approx(field[nearest].mean() * np.linalg.norm(end - start), abs=2e-3)
    np.testing.assert_allclose(m3c.point_matrix(grid, starts) @ grid.coordinates, starts)


def test_a_ray_along_an_edge_counts_once_and_one_outside_is_refused():
    grid = m3c.Grid((4, 4), 1.0, origin=0.5)
    heights = np.array([0.0, 2.0, 4.0])
    matrix = m3c.ray_matrix(grid, np.c_[0 * heights, heights], np.c_[0 * heights + 4, heights])
    np.testing.assert_allclose(matrix.sum(axis=1), 4)
    with pytest.raises(m3c.InputError, match=r"receiver of ray 2 at \[4.1, 1.0\] is outside"):
        m3c.ray_matrix(grid, [[0, 0], [0, 0]], [[1, 1], [4.1, 1]])


WARPS = np.random.default_rng(0).uniform(-0.1, 0.1, 12)


def test_a_warp_moves_a_quadratic_image_exactly():
    y, x = np.meshgrid(
        (np.arange(24) + 0.5) / 12 - 1, (np.arange(32) + 0.5) / 16 - 1, indexing="ij"
    )
    a, b, c, d, e, f = WARPS[:6]
    images = [
        u**2 + u * v - 2 * v for u, v in ((x, y), (x + a * x + b * y + c, y + d * x + e * y + f))
    ]
    frames = (
        m3c.SuperResolution((24, 32), 2, WARPS).apply(images[0].reshape(-1, 1)).reshape(3, 12, 16)
    )
    for frame, image in zip(frames, images, strict=False):
        np.testing.assert_allclose(
            frame[3:-3, 3:-3], image.reshape(12, 2, 16, 2).mean(axis=(1, 3))[3:-3, 3:-3], atol=1e-12
        )


def test_warps_have_their_adjoint_derivatives_and_sparse_objective():
    model = m3c.SuperResolution((12, 16), 2, m3c.Parameter(WARPS))
    assert adjoint_error(model, warps=WARPS) < 1e-10
    data = np.random.default_rng(1).standard_normal(model.shape[0])
    problem = m3c.Problem(data, model, m3c.White(std=2, mean=1), m3c.Noise(0.3))
    matrix = model.apply(np.eye(192), warps=WARPS)
    expected = gaussian_objective(
        4 * matrix @ matrix.T + 0.3 * np.eye(len(data)), data - matrix.sum(axis=1)
    )
    assert m3c.objective(problem, {"forward.warps": WARPS}) == pytest.approx(expected)
    assert gradient_orders(problem, first=1e-4) == pytest.approx([2] * 12, abs=0.15)


@pytest.mark.parametrize("method", ["m3c", "saa"])
@pytest.mark.slow
def test_super_resolution_improves_on_its_registration_and_reaches_the_minimum(method):
    example = super_resolution(size=32, frames=3, factor=2)
    problem, true = example.problem, example.true_theta["forward.warps"]
    result = m3c.estimate(problem, method, probes=60)
    errors = [
        np.linalg.norm(w - true) / np.linalg.norm(true)
        for w in (result.theta["forward.warps"], problem.parameters["forward.warps"].start)
    ]
    assert result.converged
    assert errors[0] < errors[1] < 0.1
    assert (
        m3c.objective(problem, result.theta)
        - m3c.objective(problem, m3c.estimate(problem, "exact").theta)
        < 0.6
    )
