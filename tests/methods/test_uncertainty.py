"""Error bars for θ and for x, against dense algebra and against repeated data."""

import numpy as np
import pytest
from cases import Deblurring, gaussian_objective
from scipy.differentiate import hessian
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import pde_m3c as m3c


def relative_rms(found, expected):
    return np.sqrt(np.mean((found / expected - 1) ** 2))


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 0.03), ("m3c", 0.15), ("saa", 0.15)])
def test_the_std_and_correlation_of_theta_are_laplaces(method, tolerance):
    case = Deblurring((*Deblurring.COVARIANCE, "forward.width"), data=80, size=60)
    result = m3c.estimate(case.problem, method)
    theta = np.array(list(result.theta.values()))
    curvature = hessian(
        lambda u: np.apply_along_axis(case.in_logarithms, 0, u),
        np.log(theta),
        maxiter=1,
        order=2,
        initial_step=0.01,
    ).ddf
    covariance = np.linalg.inv(curvature)
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(list(result.theta_std.values()), theta * spread, rtol=tolerance)
    np.testing.assert_allclose(
        result.correlation, covariance / spread / spread[:, None], atol=tolerance
    )


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 0.1), ("m3c", 0.3), ("saa", 0.3)])
@pytest.mark.parametrize("mean", [(), ("prior.mean",)], ids=["known mean", "free mean"])
def test_an_interval_ends_where_the_profile_of_f_has_risen_by_196_std(method, tolerance, mean):
    case = Deblurring((*Deblurring.COVARIANCE, *mean), data=80, size=60, seed=1)

    def restricted(logarithms):
        matrix, _, psi = case.parts(dict(zip(case.COVARIANCE, np.exp(logarithms), strict=True)))
        ones = matrix.sum(axis=1)
        weights = np.linalg.solve(psi, ones)
        level = weights @ case.data / (weights @ ones) if mean else 2
        integral = np.log(weights @ ones) / 2 if mean else 0
        return gaussian_objective(psi, case.data - level * ones) + integral

    best = minimize(restricted, np.log([0.01, 1, 0.1]))
    for end in m3c.estimate(case.problem, method).theta_interval["prior.length"]:
        lowest = minimize(lambda u, end=end: restricted(np.r_[u, np.log(end)]), best.x[:2]).fun
        assert np.sqrt(2 * (lowest - best.fun)) == pytest.approx(1.96, abs=tolerance)


@pytest.mark.parametrize("size", [40, 2100], ids=["exact", "sampled"])
def test_the_std_and_the_samples_include_the_error_of_an_estimated_mean(size):
    """Ordinary kriging is the limit of a prior with a constant of huge variance in it."""
    case = Deblurring(("prior.mean",), data=size)
    matrix, covariance, _ = case.parts({})
    seen = case.distances.argmin(axis=1) < 25
    matrix[~seen], prior = (
        0,
        m3c.GridMatern((120,), 1 / 119, std=1, length=0.6, mean=m3c.Parameter()),
    )
    posterior = m3c.estimate(
        m3c.Problem(case.data * seen, matrix, prior, m3c.Noise(0.01))
    ).posterior
    covariance = case.parts({"prior.length": 0.6})[1] + 1e5
    expected = np.sqrt(np.diag(np.linalg.inv(np.linalg.inv(covariance) + 100 * matrix.T @ matrix)))
    assert relative_rms(posterior.std, expected) < (1e-4 if size == 40 else 0.04)
    assert relative_rms(posterior.samples(1500).std(axis=1), expected) < 0.04


@pytest.mark.slow
def test_intervals_cover_with_a_free_mean_and_a_length_of_a_third_of_the_domain():
    grid, true = m3c.Grid((12, 12), 1 / 11), [0.02, 1, 1 / 3, -3]
    root = np.linalg.cholesky(np.exp(-3 * cdist(grid.coordinates, grid.coordinates)))
    covered = []
    for seed in range(200):
        generator, free = np.random.default_rng([9, seed]), m3c.Parameter
        matrix = m3c.point_matrix(grid, generator.uniform(0, 1, (70, 2)))
        data = matrix @ (root @ generator.standard_normal(144) - 3)
        data += 0.02**0.5 * generator.standard_normal(70)
        prior = m3c.GridMatern(grid, std=free(), length=free(), mean=free())
        ends = m3c.estimate(m3c.Problem(data, matrix, prior, m3c.Noise(free()))).theta_interval
        covered.append(
            [low <= t <= high for t, (low, high) in zip(true, ends.values(), strict=True)]
        )
    rates = np.mean(covered, axis=0)
    print(f"coverage of the variance, std, length and mean: {rates}")
    assert np.all((rates >= 0.90) & (rates <= 0.99))


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_scatter_over_seeds():
    problem = Deblurring(("noise.variance", "prior.std"), data=200).without_coarse_model().problem
    results = [m3c.estimate(problem, "saa", seed=seed, probes=12) for seed in range(30)]
    for name in problem.parameters:
        claimed = np.sqrt(
            np.mean([result.theta_monte_carlo_error[name] ** 2 for result in results])
        )
        assert np.std([result.theta[name] for result in results]) == pytest.approx(claimed, rel=0.4)


def test_probes_grow_until_the_error_is_small():
    problem = Deblurring(data=400).without_coarse_model().problem
    result = m3c.estimate(problem, "m3c", probes=4, monte_carlo_error=0.1)
    assert result.history[0]["probes"] == 4 < result.history[-1]["probes"]
    for name, std in result.theta_std.items():
        assert 0 < result.theta_monte_carlo_error[name] <= 0.1 * std


def test_a_bound_is_warned_of():
    case = Deblurring(())
    noise = m3c.Noise(m3c.Parameter(1.0, bounds=(0.1, 10)))
    result = m3c.estimate(m3c.Problem(case.data, case.problem.forward, case.problem.prior, noise))
    assert result.converged
    assert result.theta["noise.variance"] == pytest.approx(0.1)
    assert "noise.variance ended on its lower bound" in result.warnings[0]


@pytest.mark.parametrize(("data", "method", "error"), [(150, "exact", 1e-8), (2100, "rank", 0.005)])
def test_the_pointwise_std_is_that_of_dense_algebra(data, method, error):
    case = Deblurring(data=data)
    result = m3c.estimate(case.problem, "m3c")
    mean, covariance = case.posterior(result.theta)
    np.testing.assert_allclose(result.posterior.mean, mean, atol=1e-6)
    assert relative_rms(result.posterior.std, np.sqrt(np.diag(covariance))) < error
    assert result.posterior.std_cost["method"].startswith(method)
    assert result.posterior.std_cost["counts"]["prior"] <= 200
    residuals = (case.data - case.parts({})[0] @ mean) / np.sqrt(result.theta["noise.variance"])
    np.testing.assert_allclose(result.posterior.residuals, residuals, atol=1e-4)


def test_samples_have_the_mean_and_covariance_of_the_prior_and_the_posterior():
    case = Deblurring((), data=30, size=20)
    posterior = m3c.estimate(case.problem).posterior
    for draws, (mean, covariance) in (
        (posterior.samples(4000), case.posterior({})),
        (posterior.prior_samples(4000), (2.0, case.parts({})[1])),
    ):
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws.T - mean).T)
        np.testing.assert_allclose(whitened @ whitened.T / 4000, np.eye(20), atol=0.09)


def test_widening_adds_the_spread_of_the_mean_over_theta():
    case = Deblurring(("prior.mean", "forward.width"), data=25, size=60)
    plain, wide = (m3c.estimate(case.problem, widen=widen) for widen in (False, True))
    mean, width = wide.theta.values()
    spread = np.array(list(wide.theta_std.values())) / [1, width]
    draws = np.random.default_rng(0).multivariate_normal(
        [mean, np.log(width)], wide.correlation * spread * spread[:, None], 500
    )
    parts = [case.posterior({"prior.mean": a, "forward.width": np.exp(b)}) for a, b in draws]
    expected = np.sqrt(
        np.mean([np.diag(c) + (m - wide.posterior.mean) ** 2 for m, c in parts], axis=0)
    )
    assert (
        relative_rms(wide.posterior.std, expected) < relative_rms(plain.posterior.std, expected) / 3
    )
    assert wide.posterior.std.mean() > plain.posterior.std.mean()
    assert relative_rms(wide.posterior.samples(2000).std(axis=1), expected) < 0.05


@pytest.mark.slow
def test_95_percent_intervals_cover_in_200_data_sets():
    grid, true = (
        m3c.Grid((100,), 1.0),
        {"noise.variance": 0.04, "prior.std": 1.0, "prior.length": 2.0},
    )
    root = np.linalg.cholesky(np.exp(-np.abs(grid.coordinates - grid.coordinates.T) / 2))
    matrix, covered = m3c.point_matrix(grid, np.tile(np.arange(100.0), 2)), []
    for seed in range(200):
        generator = np.random.default_rng([7, seed])
        x = root @ generator.standard_normal(100)
        prior = m3c.GridMatern(grid, std=m3c.Parameter(), length=m3c.Parameter())
        data = matrix @ x + 0.2 * generator.standard_normal(200)
        result = m3c.estimate(
            m3c.Problem(data, matrix, prior, m3c.Noise(m3c.Parameter())), "m3c", seed=seed
        )
        assert result.converged
        inside = [low <= true[name] <= high for name, (low, high) in result.theta_interval.items()]
        covered.append(
            [*inside, np.mean(np.abs(x - result.posterior.mean) <= 1.96 * result.posterior.std)]
        )
    rates = np.mean(covered, axis=0)
    print(f"coverage of the variance, std, length and x: {rates}")
    assert np.all((rates >= 0.90) & (rates <= 0.99))


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.slow_after_first
def test_the_walk_follows_the_bent_valley_of_an_estimated_smoothness(seed):
    generator, free = np.random.default_rng([4, seed]), m3c.Parameter
    points = generator.uniform(0, 1, (80, 2))
    distances = cdist(points, points) + 1e-12

    def covariance(logarithms):
        variance, std, nu, length = np.exp(logarithms)
        scaled = np.sqrt(2 * nu) * distances / length
        shape = 2 ** (1 - nu) / gamma(nu) * scaled**nu * kv(nu, scaled)
        return std**2 * shape + variance * np.eye(80)

    def profile(start, length):
        def objective(rest):
            return gaussian_objective(covariance(np.r_[rest, np.log(length)]), data)

        return minimize(objective, start, bounds=[(-12, 3), (-5, 5), np.log([0.2, 5])]).fun

    data = np.linalg.cholesky(covariance(np.log([0.02, 1, 1, 0.5]))) @ generator.normal(size=80)
    prior = m3c.PointMatern(points, std=free(), nu=free(bounds=(0.2, 5)), length=free())
    result = m3c.estimate(m3c.Problem(data, np.eye(80), prior, m3c.Noise(free())))
    *start, length = np.log(list(result.theta.values()))
    for end in result.theta_interval["prior.length"]:
        rise = np.sqrt(2 * (profile(start, end) - profile(start, np.exp(length))))
        assert rise == pytest.approx(1.96, abs=0.5)


def test_an_interval_that_the_model_cuts_short_is_warned_of():
    case = Deblurring(("prior.std", "prior.length"))
    whole = m3c.estimate(case.problem, "exact")
    limit = (whole.theta["prior.length"] + whole.theta_interval["prior.length"][1]) / 2

    def prepare(values):
        if values["length"] > limit:
            raise m3c.SolveError("too long")

    case.problem.prior.prepare = prepare
    result = m3c.estimate(case.problem, "exact")
    assert result.converged
    assert any("prior.length may be too short" in text for text in result.warnings)
