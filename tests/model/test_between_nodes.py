"""Point data from a continuous field, against the Gaussian process at the points themselves."""

import numpy as np
import pytest
from cases import gaussian_objective, gradient_orders
from meshing import unit_space
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import pde_m3c as m3c

GRID = m3c.Grid((21, 21), 0.05)


def readings(layout, seed=0):
    generator = np.random.default_rng(seed)
    points = generator.uniform(0, 1, (240, 2))
    if layout == "repeated":
        points = np.tile(points[:80], (3, 1))
    elif layout == "clustered":
        points = (np.tile(points[:30], (8, 1)) + generator.normal(0, 0.01, (240, 2))).clip(0, 1)
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.25) + 0.01 * np.eye(240))
    return points, root @ generator.standard_normal(240)


def problem_on(domain, points, data, **options):
    settings = {"std": m3c.Parameter(1.0), "length": m3c.Parameter(0.3)}
    if domain == "grid":
        forward, prior = m3c.point_matrix(GRID, points), m3c.GridMatern(GRID, **settings)
    else:
        fem, space = pytest.importorskip("pde_m3c.fem", exc_type=ImportError), unit_space(20)
        forward, prior = fem.Points(space, points), fem.Matern(space, **settings)
    return m3c.Problem(data, forward, prior, m3c.Noise(m3c.Parameter(0.02)), **options)


@pytest.mark.parametrize("domain", ["grid", "mesh"])
@pytest.mark.parametrize("layout", ["scattered", "repeated", "clustered"])
@pytest.mark.slow_after_first
def test_the_estimate_is_within_a_std_of_the_one_with_no_grid(domain, layout):
    points, data = readings(layout)

    def exact(logarithms):
        variance, std, length = np.exp(logarithms)
        signal = std**2 * np.exp(-cdist(points, points) / length)
        return gaussian_objective(signal + variance * np.eye(240), data)

    best = minimize(exact, np.log([0.01, 1, 0.25]))

    def excess(result):
        logarithms = np.log(list(result.theta.values()))
        if domain == "grid":
            return exact(logarithms) - best.fun
        # Near its walls the SPDE has another correlation, so only the noise is compared.
        return minimize(lambda rest: exact(np.r_[logarithms[0], rest]), best.x[1:]).fun - best.fun

    plain, corrected = (
        m3c.estimate(problem_on(domain, points, data, between_nodes=choice))
        for choice in (None, True)
    )
    assert excess(corrected) < 0.5
    assert excess(plain) > 2 or layout == "repeated"  # Repeats tell the noise in any case.
    assert ["between_nodes=True" in "".join(r.warnings) for r in (plain, corrected)] == [1, 0]


def test_its_derivatives_and_draws():
    points, data = readings("clustered")
    points[:100] = 0.51 + (points[:100] - 0.5) / 30  # More in one cell than a block holds.
    problem = problem_on("grid", points, data, between_nodes=True)
    assert gradient_orders(problem) == pytest.approx([2] * 3, abs=0.1)
    assert all(finding.passed for finding in m3c.check(problem))
    posterior = m3c.estimate(
        problem_on("grid", *readings("repeated"), between_nodes=True)
    ).posterior
    ratio = posterior.samples(1000).std(axis=1) / posterior.std
    assert ratio == pytest.approx(1, abs=0.1)


def test_it_needs_the_positions():
    points, data = readings("scattered")
    matrix, prior = m3c.point_matrix(GRID, points), m3c.GridMatern(GRID, std=1, length=1)
    with pytest.raises(m3c.InputError, match="between_nodes needs"):
        m3c.Problem(data, 2 * matrix, prior, m3c.Noise(1.0), between_nodes=True)
