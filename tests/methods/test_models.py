"""Each model under each method, and each answer, against dense algebra."""

from functools import cache

import numpy as np
import pytest
from cases import gradient_orders
from kriging import GRID, MODELS, NODES, Survey
from scipy.stats import norm

import pde_m3c as m3c

pytestmark = pytest.mark.parametrize("name", MODELS)


@cache
def minimum(name):
    return Survey(name).minimum()


def assert_close(found, expected):
    """Means within 0.05 std, and stds within 5%."""
    assert np.abs((found[0] - expected[0]) / expected[1]).max() < 0.05
    np.testing.assert_allclose(found[1], expected[1], rtol=0.05)


def test_the_objective_and_its_derivatives(name):
    case = Survey(name)
    assert m3c.objective(case.problem, case.true) == pytest.approx(case.objective(case.true))
    assert all(finding.passed for finding in m3c.check(case.problem))
    assert m3c.majorant(case.problem, case.true)(case.true) == pytest.approx(
        case.objective(case.true)
    )
    assert gradient_orders(case.problem, 1e-3) == pytest.approx([2] * case.problem.size, abs=0.1)


@pytest.mark.parametrize("method", ["exact", "m3c", pytest.param("saa", marks=pytest.mark.slow)])
def test_the_estimate_and_every_answer(name, method):
    case = Survey(name)
    result = m3c.estimate(case.problem, method, probes=64 if name == "own prior" else 16)
    theta, posterior, count = result.theta, result.posterior, len(case.covariates)
    assert result.converged
    assert case.objective(theta) - minimum(name) < 0.1

    field = case.predict(theta, np.eye(GRID.size), np.zeros((GRID.size, count)))
    assert_close((posterior.mean, posterior.std), field)
    generator = np.random.default_rng(1)
    rows = np.vstack(
        [m3c.point_matrix(GRID, generator.uniform(0, 1, (5, 2))).toarray(), NODES[:, 0] < 0.5]
    )
    trend = case.trend[:6] + generator.standard_normal((6, count))
    found = posterior.predict(rows, dict(zip(case.covariates, trend.T, strict=True)))
    assert_close(found, case.predict(theta, rows, trend))
    if count:
        found = [np.array(list(x.values())) for x in (result.coefficients, result.coefficient_std)]
        assert_close(found, case.predict(theta, np.zeros((count, GRID.size)), np.eye(count)))

    mean, std = case.leave_one_out(theta)
    assert_close(np.array(posterior.leave_one_out())[:, case.kept], (mean, std))
    z = (case.data - mean) / std
    crps = np.mean(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    scores = np.sqrt(np.mean((case.data - mean) ** 2)), crps, np.mean(np.abs(z) < 1.96)
    assert list(result.scores.values()) == pytest.approx(scores, rel=0.05)

    evidence = -case.objective(theta) - (len(case.data) - count) / 2 * np.log(2 * np.pi)
    assert result.log_evidence == pytest.approx(evidence, abs=0.02 + 4 * result.log_evidence_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "m3c-plain", "probes": 600, "step_tolerance": 3e-3},
        {"method": "m3c", "gradient": "fd-operator", "max_rank": 40, "probes": 100},
        {"method": "saa", "gradient": "fd-objective", "probes": 64},
    ],
    ids=["algorithm 1", "poor preconditioner", "differences"],
)
def test_the_other_methods_come_near_too(name, options):
    case = Survey(name)
    result = m3c.estimate(case.problem, **options)
    excess = case.objective(result.theta) - minimum(name)
    if options["method"] == "m3c-plain":
        assert excess < 1 if result.converged else result.status.startswith("stopped short")
    else:
        assert result.converged and excess < 0.1


@pytest.mark.slow_after_first
def test_a_run_resumes_and_is_stored_whole(name, tmp_path):
    first = m3c.estimate(Survey(name).problem, "exact", out=tmp_path, max_iterations=2)
    result = m3c.estimate(Survey(name).problem, "exact", out=tmp_path, resume=True)
    stored = m3c.load(tmp_path)
    assert result.converged and not first.converged
    assert str(stored) == str(result)
    np.testing.assert_equal(stored.posterior.leave_one_out(), result.posterior.leave_one_out())
    np.testing.assert_equal(stored.posterior.parts, result.posterior.parts)
    assert m3c.compare([stored, result]).rows["1"]["below_best"] == 0
