"""Every method reaches the minimum that dense algebra finds, or says that it has not."""

import numpy as np
import pytest
from cases import Blur, Deblurring, exact_evaluation, marginal_of, taylor_order
from scipy.optimize import minimize

import pde_m3c as m3c
from pde_m3c.methods.evaluation.majorant import Majorant
from pde_m3c.methods.evaluation.probing import Probing
from pde_m3c.methods.search.driver import drive, make_search
from pde_m3c.model.keeping import Keeper
from pde_m3c.model.psi import Psi

CASES = {"covariance": Deblurring.COVARIANCE, "model": ("forward.width",), "mixed": Deblurring.TRUE}


def excess(case, result):
    return case.objective(result.theta) - case.minimum()


def test_the_majorant_lies_above_the_objective_and_touches_it():
    case = Deblurring(Deblurring.TRUE)
    majorant = m3c.majorant(case.problem, case.TRUE)
    for direction in np.random.default_rng(0).standard_normal((4, 5)):

        def gap(step, direction=direction):
            theta = {
                k: v * np.exp(step * d)
                for (k, v), d in zip(case.TRUE.items(), direction, strict=True)
            }
            return majorant(theta) - case.objective(theta)

        assert gap(0.0) == pytest.approx(0, abs=1e-8)
        assert min(gap(step) for step in (-2, -0.1, 0.1, 2)) > 0
        assert taylor_order(gap, 0.0) == pytest.approx(2, abs=0.1)


def test_exact_mm_never_raises_the_objective():
    case = Deblurring(Deblurring.TRUE, data=60)
    marginal, evaluation = exact_evaluation(case.problem)
    fit, values = evaluation.fit, []
    for _ in range(12):
        theta = case.problem.named(fit.psi.theta)
        values.append(case.objective(theta))
        inverse = np.linalg.inv(case.parts(theta)[2])
        fit, _ = Majorant(marginal, fit, np.ones(60), inverse, np.eye(60)).minimize(4)
    assert np.all(np.diff(values) < 0)
    assert values[-1] - case.minimum() < (values[0] - case.minimum()) / 3


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("gradient", ["analytic", "fd-operator", "fd-objective"])
@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-4), ("m3c", 0.25), ("saa", 0.25)])
@pytest.mark.slow_after_first
def test_each_method_and_gradient_reaches_the_minimum(method, tolerance, gradient, name):
    """With 32 probes the expected excess is at most p / 64."""
    case = Deblurring(CASES[name]).without_coarse_model()
    result = m3c.estimate(case.problem, method, gradient=gradient, probes=32)
    assert result.converged
    assert excess(case, result) < tolerance
    assert result.theta_std == pytest.approx(m3c.estimate(case.problem, "exact").theta_std, rel=0.3)


def test_the_history_counts_every_value_of_f_that_differences_take(monkeypatch):
    calls, sweep = [], Probing._sweep
    monkeypatch.setattr(Probing, "_sweep", lambda *given: calls.append(1) or sweep(*given))
    problem = Deblurring(CASES["covariance"]).problem
    marginal = marginal_of(problem, method="saa", gradient="fd-objective")
    search = make_search(marginal)
    state = drive(search, search.first_state(marginal.box.start), lambda _: None)
    assert sum(line["evaluations"] for line in state.history) == len(calls)


@pytest.mark.parametrize("name", ["covariance", "model"])
@pytest.mark.parametrize("gradient", ["analytic", "fd-operator", "fd-objective"])
@pytest.mark.slow_after_first
def test_algorithm_1_reaches_the_minimum_with_many_probes(gradient, name):
    """Its probes are not symmetric, so it takes 400 of them to be within 0.5."""
    case = Deblurring(CASES[name], data=50, size=40)
    result = m3c.estimate(case.problem, "m3c-plain", gradient=gradient, probes=400)
    assert result.converged
    assert excess(case, result) < 0.5


def test_algorithm_1_says_when_it_stops_short():
    case = Deblurring()
    result = m3c.estimate(case.problem, "m3c-plain", step_tolerance=0.5, inner_iterations=1)
    assert excess(case, result) > 1
    assert result.status.startswith("stopped short")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("preconditioner", ["coarse", "nystrom", "poor", "own"])
@pytest.mark.slow_after_first
def test_m3c_is_within_a_quarter_whatever_the_seed_and_preconditioner(preconditioner, seed):
    own = (
        {"preconditioner": lambda theta: 30 * case.parts({})[2]} if preconditioner == "own" else {}
    )
    case = Deblurring(Deblurring.TRUE, seed=seed, **own)
    if preconditioner != "coarse":
        case.without_coarse_model()
    result = m3c.estimate(
        case.problem, "m3c", seed=seed, max_rank=2 if preconditioner == "poor" else 100
    )
    assert result.converged
    assert excess(case, result) < 0.25


def test_the_ksp_option_gives_the_same_answer():
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    pcg, ksp = (
        m3c.estimate(Deblurring().problem, "m3c", solver=solver) for solver in ("pcg", "ksp")
    )
    assert ksp.theta == pytest.approx(pcg.theta, rel=1e-3)


@pytest.mark.parametrize("method", ["exact", "m3c"])
@pytest.mark.parametrize(
    "start", [(1e4, 1e-6, 0.3), (1e-8, 1e2, 0.3), (1.0, 1e-12, 0.3), (1, 1, 1e-9), (1, 1, 1e5)]
)
@pytest.mark.slow_after_first
def test_a_start_that_is_decades_off_or_on_a_plateau_is_left(method, start):
    case = Deblurring()
    prior = m3c.GridMatern(
        (120,), 1 / 119, std=m3c.Parameter(start[1]), length=m3c.Parameter(start[2]), mean=2
    )
    problem = m3c.Problem(
        case.data, case.problem.forward, prior, m3c.Noise(m3c.Parameter(start[0]))
    )
    result = m3c.estimate(problem, method)
    assert result.converged
    assert excess(case, result) < 0.25


class Squared(m3c.ForwardModel):
    """A = gain · I. F is even in the gain, so its gradient vanishes at zero, a maximum."""

    shape = (40, 40)

    def __init__(self):
        self.gain = m3c.Parameter(0.0)

    def apply(self, x, gain):
        return gain * x

    adjoint = apply


def test_a_stationary_start_that_is_no_minimum_is_left():
    data = 3 * np.random.default_rng(0).standard_normal(40)
    result = m3c.estimate(m3c.Problem(data, Squared(), m3c.White(std=1), m3c.Noise(1.0)))
    assert result.theta["forward.gain"] ** 2 + 1 == pytest.approx(np.mean(data**2), rel=1e-3)


@pytest.mark.parametrize("method", ["exact", "m3c", "saa", "m3c-plain"])
def test_a_failed_solve_at_a_trial_shortens_the_step(method):
    case, failures = Deblurring(("forward.width",), data=50, size=40), []
    best = m3c.estimate(case.problem).theta["forward.width"]

    class Fragile(Blur):
        def apply(self, x, width):
            if not 0.025 < abs(np.log(width / 0.05)) < 1 or failures:
                return super().apply(x, width)
            failures.append(width)
            raise m3c.SolveError("no solution here")

    forward = Fragile(case.distances, m3c.Parameter(0.05, (1e-3, 1)))
    result = m3c.estimate(
        m3c.Problem(case.data, forward, case.problem.prior, case.problem.noise), method, probes=200
    )
    assert failures
    assert result.converged
    assert result.theta["forward.width"] == pytest.approx(
        best, abs=result.theta_std["forward.width"]
    )


@pytest.mark.parametrize("method", ["exact", "m3c", "saa", "m3c-plain"])
@pytest.mark.parametrize("fault", ["nan", "indefinite"])
def test_an_operator_that_goes_bad_is_never_converged(method, fault, monkeypatch):
    monkeypatch.setattr(Keeper, "keep", lambda *_: None)
    monkeypatch.setattr(Psi, "_kept_signal", lambda _: None)
    case, lines = Deblurring(), []
    adjoint = case.problem.forward.adjoint
    factor = np.nan if fault == "nan" else -1
    case.problem.forward.adjoint = lambda y: adjoint(y) * (factor if lines else 1)
    result = m3c.estimate(case.problem, method, progress=lines.append)
    assert not result.converged
    assert ("NaN" if fault == "nan" else "not positive definite") in result.status
    with pytest.raises(m3c.SolveError, match="at the start"):
        m3c.estimate(case.problem, method)


def test_the_caps_are_reported():
    case = Deblurring().without_coarse_model()
    assert m3c.estimate(case.problem, "m3c", max_iterations=1).status.startswith("iteration limit")
    strict = {"monte_carlo_error": 1e-3, "max_probes": 20, "max_rank": 5}
    assert m3c.estimate(case.problem, "m3c", **strict).status.startswith("too few probes")
    with pytest.raises(m3c.SolveError, match="did not converge in 2 steps"):
        m3c.estimate(case.problem, "m3c", max_solver_steps=2, max_rank=2)


@pytest.mark.parametrize("method", ["exact", "m3c"])
def test_repeated_sensors_with_noise_from_1e_6_to_1_agree_with_dense_algebra(method):
    generator, grid = np.random.default_rng(0), m3c.Grid((60,), 1 / 59)
    matrix = m3c.point_matrix(grid, np.tile(generator.uniform(0, 1, 40), 2)).toarray()
    std = generator.permutation(np.geomspace(1e-6, 1, 80))
    kernel = np.exp(-np.abs(grid.coordinates - grid.coordinates.T) / 0.2)
    root = np.linalg.cholesky(kernel)
    data = matrix @ root @ generator.standard_normal(60) + std * generator.standard_normal(80)
    # By the SVD of the whitened matrix, since Ψ itself has a condition number of 1e13.
    left, values, right = np.linalg.svd(matrix @ root / std[:, None])
    rotated, padded = left.T @ (data / std), np.pad(values, (0, 20))

    def objective(logarithms):
        levels = np.exp(logarithms[0]) + np.exp(2 * logarithms[1]) * padded**2
        return np.sum(np.log(levels) + rotated**2 / levels) / 2

    prior = m3c.GridMatern(grid, std=m3c.Parameter(), length=0.2)
    result = m3c.estimate(
        m3c.Problem(data, matrix, prior, m3c.Noise(m3c.Parameter(), std=std)), method
    )
    scale, size = result.theta.values()
    assert result.converged
    assert objective(np.log([scale, size])) - minimize(objective, [0, 0]).fun < 0.1
    mean = root @ right.T @ (size**2 * values * rotated[:60] / (scale + size**2 * values**2))
    np.testing.assert_allclose(result.posterior.mean, mean, atol=1e-5)


def test_saas_objective_depends_on_theta_alone():
    from pde_m3c.methods.evaluation.evaluator import Request
    from pde_m3c.methods.evaluation.probing import Probing

    marginal = marginal_of(Deblurring().without_coarse_model().problem, max_rank=10)
    evaluate, here = Probing(marginal, majorize=False), marginal.box.start
    first, elsewhere = evaluate(Request(here, 8, here)), evaluate(Request(here + 1, 8, here))
    again = evaluate(Request(here, 8, here + 1, elsewhere.fit.solution))
    assert first.value_error > 0.01
    assert again.value == pytest.approx(first.value, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_a_mean_that_starts_at_zero_is_found_with_its_std_in_any_units(scale):
    case = Deblurring(())
    prior = m3c.GridMatern((120,), 1 / 119, std=scale, length=0.1, mean=m3c.Parameter(0.0))
    problem = m3c.Problem(
        scale * case.data, case.problem.forward, prior, m3c.Noise(std=0.1 * scale)
    )
    result = m3c.estimate(problem, "m3c", max_iterations=5)
    matrix, _, psi = case.parts({})
    weights = np.linalg.solve(psi, matrix.sum(axis=1))
    information = weights @ matrix.sum(axis=1)
    assert result.converged
    assert result.theta["prior.mean"] / scale == pytest.approx(
        weights @ case.data / information, rel=1e-3
    )
    assert result.theta_std["prior.mean"] / scale == pytest.approx(information**-0.5, rel=0.01)
