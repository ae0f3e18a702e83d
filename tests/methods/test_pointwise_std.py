"""The pointwise std by each of its routes, against dense algebra."""

import pickle

import numpy as np
import pytest
from scipy.linalg import null_space

import pde_m3c as m3c


def dense(problem, matrix):
    """The std, and the diagonal of Ψ⁻¹ among the contrasts."""
    values = problem.values("prior", np.empty(0))
    spread = values["std"] ** 2 * problem.prior.correlate(matrix.T, values)
    noise = problem.noise.at(problem.values("noise", np.empty(0)))(np.eye(len(matrix)))
    free = null_space(problem.trend.T) if problem.covariates else np.eye(len(matrix))
    inverse = free @ np.linalg.solve(free.T @ (matrix @ spread + noise) @ free, free.T)
    return np.sqrt(values["std"] ** 2 - np.sum(spread @ inverse * spread, axis=1)), np.diag(inverse)


def survey(count, noise, **options):
    grid, generator = m3c.Grid((24, 24), 1 / 23), np.random.default_rng(count)
    ends = generator.uniform(0, 1, (2, count, 2))
    matrix = m3c.ray_matrix(grid, *ends)
    prior = m3c.GridMatern(grid, std=0.7, length=0.4)
    data = matrix @ prior.sample([generator], {})[:, 0]
    if options.pop("trend", False):
        options["covariates"] = {"one": 1, "x": ends[0, :, 0]}
    return m3c.Problem(data, matrix, prior, noise, **options), matrix.toarray()


@pytest.mark.parametrize("trend", [False, True])
def test_a_part_of_the_directions_errs_upward_by_under_a_percent_at_every_node(trend):
    problem, matrix = survey(900, m3c.Noise(std=np.linspace(0.05, 0.1, 900)), trend=trend)
    posterior = m3c.estimate(problem, "m3c").posterior
    std, precisions = dense(problem, matrix)
    excess = posterior.std / std - 1
    assert posterior.std_cost["method"].startswith("rank")
    assert posterior.std_cost["counts"]["prior"] < 450
    assert excess.min() > -1e-8 and excess.max() < 0.01
    np.testing.assert_allclose(posterior.leave_one_out()[1], precisions**-0.5, rtol=0.02)


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("noise", [0.1, 1e-5])
def test_all_directions_are_exact_and_give_the_left_out_data_too(noise, trend):
    problem, matrix = survey(130, m3c.Noise(std=noise), trend=trend)
    posterior = m3c.estimate(problem, "m3c").posterior
    std, precisions = dense(problem, matrix)
    np.testing.assert_allclose(posterior.std, std, rtol=1e-6)
    np.testing.assert_allclose(posterior.leave_one_out()[1], precisions**-0.5, rtol=1e-6)
    assert posterior.std_cost["method"] == "exact"
    assert posterior.std_cost["counts"]["prior"] == 130 - 2 * trend


def test_more_data_than_unknowns_exhaust_the_directions_without_harm():
    grid, generator = m3c.Grid((12,), 0.1), np.random.default_rng(0)
    matrix = np.repeat(np.eye(12), 20, axis=0)
    prior = m3c.GridMatern(grid, std=1, length=0.3)
    problem = m3c.Problem(generator.standard_normal(240), matrix, prior, m3c.Noise(std=1e-3))
    np.testing.assert_allclose(m3c.estimate(problem).posterior.std, 1e-3 / np.sqrt(20), 1e-5)


def test_draws_take_over_where_too_many_directions_matter():
    grid = m3c.Grid((700,), 1.0)
    prior = m3c.GridMatern(grid, std=1, length=2.0)
    data = prior.sample([np.random.default_rng(0)], {})[:, 0]
    problem = m3c.Problem(data, np.eye(700), prior, m3c.Noise(std=0.3))
    posterior = m3c.estimate(problem, "m3c", samples=100).posterior
    error = posterior.std / dense(problem, np.eye(700))[0] - 1
    assert posterior.std_cost["method"] == "100 samples"
    assert np.sqrt(np.mean(error**2)) == pytest.approx(200**-0.5, rel=0.2)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_sparse_psi_gives_it_exactly_without_a_product(gaps):
    generator = np.random.default_rng(0)
    camera = m3c.SuperResolution((16, 16), 2, generator.uniform(-0.1, 0.1, 12))
    data, options = generator.standard_normal(192), {}
    if gaps:
        data[::7], options = np.nan, {"missing": "skip", "covariates": {"offset": 1}}
    problem = m3c.Problem(data, camera, m3c.White(std=2.0), m3c.Noise(std=0.1), **options)
    posterior = m3c.estimate(problem, "m3c").posterior
    expected = dense(problem, camera.apply(np.eye(256))[problem.kept])[0]
    np.testing.assert_allclose(posterior.std, expected, rtol=1e-8)
    assert posterior.std_cost["counts"]["prior"] == 0


def test_a_result_on_a_grid_can_be_pickled_before_and_after_it():
    result = m3c.estimate(survey(60, m3c.Noise(std=0.1))[0], "m3c", progress=lambda _: None)
    before = pickle.loads(pickle.dumps(result))
    std = result.posterior.std
    for copy in (before, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(copy.posterior.std, std)
