"""Predictions, leave-one-out values and the evidence, beyond what each model is tested for."""

import numpy as np
import pytest
from cases import Blur, Deblurring
from kriging import GRID, MATRIX, SENSORS, Survey, matern
from launching import ROOT
from meshing import nodes, unit_space
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from scipy.stats import multivariate_normal

import pde_m3c as m3c
from pde_m3c import InputError, Noise, Parameter, Problem


def dense_left_out(psi, misfit):
    inverse = np.linalg.inv(psi)
    return inverse @ misfit / np.diag(inverse), np.diag(inverse) ** -0.5


@pytest.mark.parametrize("coarse", [True, False])
def test_leave_one_out_and_predictions_without_a_dense_matrix(coarse, monkeypatch):
    case = Deblurring((), data=900, size=500)
    case = case if coarse else case.without_coarse_model()
    monkeypatch.setattr("pde_m3c.methods.posterior.conditional.memory_per_rank", lambda: 0)
    result = m3c.estimate(case.problem, "m3c")
    matrix, _, psi = case.parts({})
    errors, std = dense_left_out(psi, case.data - 2 * matrix.sum(axis=1))
    found = result.posterior.leave_one_out()
    assert np.abs((case.data - found[0] - errors) / std).max() < 0.05
    np.testing.assert_allclose(found[1], std, rtol=0.05)
    assert result.scores["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.02)
    mean, covariance = case.posterior({})
    total = result.posterior.predict(np.ones(500))
    np.testing.assert_allclose(total, [[mean.sum()], [covariance.sum() ** 0.5]], rtol=1e-4)
    evidence = multivariate_normal.logpdf(case.data, 2 * matrix.sum(axis=1), psi)
    assert result.log_evidence == pytest.approx(evidence, abs=0.02 + 4 * result.log_evidence_error)


def test_leave_one_out_is_exact_where_psi_is_sparse():
    camera = m3c.SuperResolution((24, 24), 2, [0.01, 0, 0.03, 0, -0.02, 0.05])
    data, matrix = np.random.default_rng(0).standard_normal(288), camera.apply(np.eye(576))
    result = m3c.estimate(Problem(data, camera, m3c.White(std=2), Noise(0.1)), "m3c", samples=2)
    errors, std = dense_left_out(4 * matrix @ matrix.T + 0.1 * np.eye(288), data)
    np.testing.assert_allclose(result.posterior.leave_one_out(), [data - errors, std], atol=1e-6)


@pytest.mark.slow
def test_the_evidence_has_its_error_and_f_is_printed_with_its_own():
    case, lines = Deblurring(("prior.std",), data=200).without_coarse_model(), []
    options = {"rank": 8, "max_rank": 8, "progress": lines.append}
    results = [m3c.estimate(case.problem, "saa", seed=seed, **options) for seed in range(12)]
    errors = [
        (r.log_evidence + case.objective(r.theta) + 100 * np.log(2 * np.pi)) / r.log_evidence_error
        for r in results
    ]
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.7
    assert f"± {results[0].history[0]['objective_error']:.2f}, can fall" in lines[0]
    assert "log evidence" in lines[-1] and "CRPS" in lines[-1]


def test_a_prediction_uses_the_estimated_parameters_of_its_model():
    case = Deblurring(("forward.width",), data=60, size=50)
    result = m3c.estimate(case.problem)
    later = Blur(case.distances[::7] + 0.01, case.problem.forward.width)
    rows, (mean, covariance) = (
        later.matrix(result.theta["forward.width"]),
        case.posterior(result.theta),
    )
    expected = rows @ mean, np.sqrt(np.diag(rows @ covariance @ rows.T))
    for given in (later, sparse.csr_array(rows)):
        np.testing.assert_allclose(result.posterior.predict(given), expected, rtol=1e-4)
    wide = m3c.estimate(case.problem, widen=True).posterior
    np.testing.assert_allclose(wide.predict(np.eye(50))[1], wide.std, rtol=1e-4)


def test_a_later_time_of_a_pde_with_a_load():
    fem, ufl = pytest.importorskip("pde_m3c.fem", exc_type=ImportError), pytest.importorskip("ufl")
    space = unit_space(6)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = u * v * ufl.dx, ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    now, later = (
        fem.TransientModel(*forms, SENSORS[:20], times=t, steps=4, load=v * ufl.dx)
        for t in (0.01, 0.1)
    )
    data, identity = now.simulate(np.sin(5 * nodes(space)[:, 0])), np.eye(49)
    posterior = m3c.estimate(Problem(data, now, m3c.White(std=1), Noise(0.01))).posterior
    seen, rows = now.apply(identity), later.apply(identity)
    covariance = np.linalg.inv(identity + 100 * seen.T @ seen)
    mean = rows @ covariance @ seen.T @ (100 * (data - 0.01)) + 0.1
    expected = mean, np.sqrt(np.diag(rows @ covariance @ rows.T))
    np.testing.assert_allclose(posterior.predict(later), expected, rtol=1e-4)


def test_new_points_of_a_rough_field_have_the_std_of_the_field_itself():
    points = np.random.default_rng(0).uniform(0, 1, (260, 2))
    covariance, grid = matern(points, 0.5, 0.4), m3c.Grid((21, 21), 0.05)
    prior, sensors = m3c.GridMatern(grid, std=1, length=0.4), m3c.point_matrix(grid, points[60:])
    problem = Problem(np.zeros(200), sensors, prior, Noise(0.01), between_nodes=True)
    std = m3c.estimate(problem).posterior.predict(m3c.point_matrix(grid, points[:60]))[1]
    gain = np.linalg.solve(covariance[60:, 60:] + 0.01 * np.eye(200), covariance[60:, :60])
    expected = np.sqrt(1 - np.sum(gain * covariance[60:, :60], axis=0))
    assert np.sqrt(np.mean((std / expected - 1) ** 2)) < 0.1


@pytest.mark.parametrize(
    ("rows", "covariates", "message"),
    [
        (np.ones((2, 5)), None, r"B has shape \(2, 5\), but the unknowns"),
        (MATRIX[:2], {"level": 1}, "all of the problem's covariates"),
        (MATRIX[:2], {"level": [1, 2, 3], "east": 0, "kit": 0}, r"but B's rows \(2,\)"),
        (Blur(MATRIX, Parameter(1.0)), None, "the parameter 'width', which the run did not"),
        (LinearOperator(MATRIX.shape, MATRIX.dot, (2 * MATRIX.T).dot), None, "B's adjoint is not"),
    ],
)
def test_a_bad_prediction_is_refused_by_name(rows, covariates, message):
    posterior = m3c.estimate(Survey("covariates").problem, max_iterations=0).posterior
    with pytest.raises(InputError, match=message):
        posterior.predict(rows, covariates)


def by_smoothness(data, matrix, grid=GRID, variance=None, **options):
    priors = {
        nu: m3c.GridMatern(grid, nu=nu, std=Parameter(), length=Parameter())
        for nu in (0.5, 1.5, 2.5)
    }
    return {
        nu: m3c.estimate(Problem(data, matrix, prior, Noise(variance or Parameter()), **options))
        for nu, prior in priors.items()
    }


def test_a_comparison_ranks_results_says_what_limits_it_and_refuses_other_data():
    case = Survey("covariates")
    results = by_smoothness(case.data, MATRIX, covariates=case.covariates)
    table = m3c.compare(results)
    assert table.best == str(max(results, key=lambda nu: results[nu].log_evidence))
    assert len(str(table).splitlines()) == 4 and not table.notes
    prior = m3c.GridMatern(GRID, std=Parameter(), length=0.3)
    fewer = m3c.estimate(Problem(case.data[::-1], MATRIX[::-1], prior, Noise(0.1)))
    notes = "".join(m3c.compare([results[0.5], fewer]).notes)
    assert "covariates differ" in notes and "flat hyperprior" in notes
    with pytest.raises(InputError, match="results 1 and 2 are of different data"):
        m3c.compare([fewer, m3c.estimate(Problem(case.data + 1e-3, MATRIX, prior, Noise(0.1)))])
    with pytest.raises(InputError, match="an earlier release stored it"):
        m3c.compare([m3c.load(ROOT / "tests" / "fixtures" / "format_1" / "finished")])


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_evidence_picks_the_true_smoothness(nu):
    """The noise is known. Were it not, it could stand in for the roughness of ν = ½."""
    grid, picks = m3c.Grid((200,), 1 / 199), []
    root = np.linalg.cholesky(matern(grid.coordinates, nu, 0.05) + 1e-4 * np.eye(200))
    for seed in range(20):
        data = root @ np.random.default_rng(seed).standard_normal(200)
        picks.append(m3c.compare(by_smoothness(data, np.eye(200), grid, 1e-4)).best == str(nu))
    print(f"ν = {nu} was picked in {np.mean(picks):.0%} of the draws")
    assert np.mean(picks) >= 0.8
