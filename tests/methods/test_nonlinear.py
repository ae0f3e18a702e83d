"""Nonlinear models against dense algebra and Markov chains, and every way that they can end."""

import pickle

import numpy as np
import pytest
from cases import adjoint_error, taylor_order
from nonlinear import Blurred, Darcy, Dense, against_chains, drawn, unknown_theta
from projects import points_project, solve
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import pde_m3c as m3c
from pde_m3c.methods.evaluation.exact import Exact
from pde_m3c.methods.nonlinear import rounds
from pde_m3c.model.following import Following
from pde_m3c.model.forward import as_forward_model

THETA = {"noise.variance": 0.003**2, "prior.std": 1.0, "prior.length": 0.25}


def small(kind=Darcy, **options):
    return kind(size=7, sensors=20, **options)


def given_theta(model, grid, data, noise=0.003, std=1.0, **options):
    prior = m3c.GridMatern(grid, nu=1.5, std=std, length=0.25)
    return m3c.Problem(data, model, prior, m3c.Noise(std=noise), **options)


@pytest.fixture(scope="module")
def data():
    return drawn(small(), small().grid, 0)[1]


@pytest.fixture(scope="module")
def usual(data):
    return m3c.estimate(unknown_theta(small(), small().grid, data))


def assert_near(result, expected, stds=0.3):
    assert result.converged, result.status
    for name, value in expected.theta.items():
        assert abs(result.theta[name] - value) < stds * expected.theta_std[name]
    assert (
        np.abs(result.posterior.mean - expected.posterior.mean).max()
        < stds * expected.posterior.std.max()
    )


def test_with_theta_given_all_answers_are_those_of_dense_algebra(data):
    model = small()
    result = m3c.estimate(given_theta(model, model.grid, data), tolerance=1e-9)
    dense, posterior = Dense(model, model.grid, data, np.zeros(49)), result.posterior
    assert result.log_evidence == pytest.approx(-dense(THETA) - 20 * np.log(2 * np.pi), abs=1e-3)
    np.testing.assert_allclose(posterior.mean, dense.x, atol=1e-4)
    np.testing.assert_allclose(posterior.std, np.sqrt(np.diag(dense.covariance)), rtol=1e-3)
    np.testing.assert_allclose(
        posterior.residuals, (data - model.simulate(dense.x)) / 0.003, atol=1e-3
    )
    later = small(seed=1)
    mean, std = posterior.predict(later)
    slopes = later.jacobian(dense.x)
    np.testing.assert_allclose(mean, later.simulate(dense.x), rtol=1e-3)
    np.testing.assert_allclose(std**2, np.diag(slopes @ dense.covariance @ slopes.T), rtol=1e-2)
    assert m3c.objective(unknown_theta(model, model.grid, data), THETA) == pytest.approx(
        dense(THETA), abs=1e-3
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("std", "noise", "method"),
    [
        (2, 3e-3, "exact"),
        (1, 3e-3, "m3c"),
        (1, 3e-3, "saa"),
        (1, 3e-3, "m3c-plain"),
        (2, 1e-4, "auto"),
        (3, 1e-3, "auto"),
    ],
)
def test_theta_is_at_the_minimum_of_the_full_laplace_objective(std, noise, method):
    model = Darcy(seed=4)
    data = drawn(model, model.grid, 4, std, noise=noise)[1]
    # Algorithm 1 has no control variate, and takes as many probes as on a linear problem.
    options = {"probes": 400} if method == "m3c-plain" else {}
    result = m3c.estimate(unknown_theta(model, model.grid, data), method, **options)
    assert result.converged
    assert Dense(model, model.grid, data, result.posterior.mean).excess(result) < 0.25


@pytest.mark.parametrize("rate", [m3c.Parameter(0.7), m3c.Parameter(0.5, (0.01, 100))])
def test_a_parameter_that_trades_off_with_x_has_its_estimate_and_its_std(rate):
    model = small(rate=rate)
    data = drawn(model, model.grid, 0, rate=2.0)[1]
    result = m3c.estimate(unknown_theta(model, model.grid, data), scan=0)
    dense, theta = Dense(model, model.grid, data, result.posterior.mean), result.theta
    assert result.converged and dense.excess(result) < 0.25
    step = result.theta_std["forward.rate"] / np.linalg.inv(result.correlation)[3, 3] ** 0.5 / 5
    below, here, above = (
        dense(theta | {"forward.rate": theta["forward.rate"] + h}) for h in (-step, 0, step)
    )
    assert 25 * (below - 2 * here + above) == pytest.approx(1, abs=0.3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("std", "seed"), [(1, 3), (2, 0)])
def test_rounds_settle_where_few_data_leave_theta_loose(std, seed):
    model = Darcy(sensors=50, wells=1, seed=seed)
    result = m3c.estimate(unknown_theta(model, model.grid, drawn(model, model.grid, seed, std)[1]))
    assert result.converged and result.history[-1]["round"] < 20


@pytest.mark.slow
def test_intervals_for_theta_cover_in_100_draws():
    model, hits = Darcy(), []
    for seed in range(100):
        result = m3c.estimate(unknown_theta(model, model.grid, drawn(model, model.grid, seed)[1]))
        assert result.converged
        hits.append([low <= THETA[k] <= high for k, (low, high) in result.theta_interval.items()])
    assert np.all(np.mean(hits, axis=0) >= 0.88)


def test_a_level_of_any_size_is_found_and_units_do_not_matter():
    model = Blurred()
    data = drawn(model, model.grid, 1, length=0.1, noise=0.03)[1]
    one, *others = (
        m3c.estimate(unknown_theta(model, model.grid, unit * data, m3c.Parameter()))
        for unit in (1, 1e-12, 1e15)
    )
    for other, unit in zip(others, (1e-12, 1e15), strict=True):
        assert other.converged
        np.testing.assert_allclose(other.posterior.median, unit * one.posterior.median, rtol=0.02)


@pytest.mark.parametrize(("std", "noise"), [(1, 1e-8), (4, 1e-3)])
def test_x_settles_under_very_little_noise_and_very_large_contrasts(std, noise):
    model = Darcy(seed=2)
    truth, data = drawn(model, model.grid, 2, std, noise=noise)
    result = m3c.estimate(given_theta(model, model.grid, data, noise, std))
    assert result.converged and result.counts["jacobian"] < 40
    assert np.std(model.simulate(result.posterior.mean) - data) < 2 * noise
    assert np.std(result.posterior.mean - truth) < 0.6 * np.std(truth)


class Stateful(Darcy):
    """Its Jacobian is an operator that the next `simulate` spoils, as in many solvers."""

    def simulate(self, x):
        self.current = x
        return super().simulate(x)

    def jacobian(self, x):
        assert np.array_equal(x, self.current)

        def matrix():
            return Darcy.jacobian(self, self.current)

        return LinearOperator(
            self.shape, None, None, lambda v: matrix() @ v, float, lambda y: matrix().T @ y
        )


class Fragile(Darcy):
    """It fails at every third call."""

    calls, failure = 0, None

    def simulate(self, x):
        self.calls += 1
        if self.calls % 3 == 2 and self.calls < 20:
            if self.failure is None:
                return np.full(self.shape[0], np.nan)
            raise self.failure("no solution")
        return super().simulate(x)


class Rough(Darcy):
    error, factor = 0.0, 1.0

    def jacobian(self, x):
        noise = np.random.default_rng(0).normal(size=self.shape)
        return self.factor * super().jacobian(x) * (1 + self.error * noise)


def test_a_jacobian_may_rest_on_the_last_simulation(data, usual):
    model = small(Stateful)
    assert_near(m3c.estimate(unknown_theta(model, model.grid, data)), usual, 1e-3)


@pytest.mark.parametrize("failure", [None, m3c.SolveError, np.linalg.LinAlgError, RuntimeError])
def test_a_failed_solve_shortens_the_step(data, usual, failure):
    model = small(Fragile)
    model.failure = failure
    assert_near(m3c.estimate(unknown_theta(model, model.grid, data)), usual)


def test_an_approximate_jacobian_converges_and_is_named(data, usual):
    model = small(Rough)
    model.error = 0.15
    result = m3c.estimate(unknown_theta(model, model.grid, data))
    assert_near(result, usual, 1)
    assert "the Jacobian differs" in " ".join(result.warnings)


@pytest.mark.parametrize("factor", [-1, 2])
def test_a_wrong_jacobian_is_never_converged_and_check_finds_it(data, factor):
    model = small(Rough)
    model.factor = factor
    status = m3c.estimate(given_theta(model, model.grid, data)).status
    assert status.startswith(("stalled", "wrong operator")) and "Jacobian" in status
    with pytest.raises(m3c.InputError, match="check failed: Jacobian"):
        m3c.check(unknown_theta(model, model.grid, data))


def test_check_looks_away_from_the_mean_where_a_missing_factor_is_one():
    blur = Blurred()

    class Forgetful(m3c.NonlinearModel):
        simulate = staticmethod(blur.simulate)

        def jacobian(self, x):
            return blur.matrix

    data = drawn(blur, blur.grid, 0)[1]
    assert "Jacobian" in str(m3c.check(unknown_theta(blur, blur.grid, data)))
    with pytest.raises(m3c.InputError, match="check failed: Jacobian"):
        m3c.check(unknown_theta(Forgetful(), blur.grid, data))


@pytest.mark.slow
def test_every_other_end_has_its_reason_and_can_be_resumed(data, usual, tmp_path, monkeypatch):
    problem = unknown_theta(small(), small().grid, data)
    short = m3c.estimate(problem, max_iterations=1, out=tmp_path)
    assert short.status.startswith("iteration limit") and "Gauss–Newton" in short.status
    assert_near(m3c.estimate(problem, out=tmp_path, resume=True), usual)
    monkeypatch.setattr(rounds, "_MOST_ROUNDS", 1)
    assert m3c.estimate(problem).status.startswith("unsettled")

    class Fenced(Darcy):
        def simulate(self, x):
            if np.abs(x).max() > 0.3:
                raise m3c.SolveError("beyond the fence")
            return super().simulate(x)

    status = m3c.estimate(given_theta(small(Fenced), small().grid, data)).status
    assert status.startswith("stalled") and "beyond the fence" in status


@pytest.mark.parametrize(
    ("simulate", "jacobian", "error", "message"),
    [
        (lambda x: x[:3], lambda x: np.eye(3, 49), m3c.InputError, "simulate returned shape"),
        (lambda x: x[:40], lambda x: np.eye(49, 40), m3c.InputError, "jacobian has shape"),
        (lambda x: x[:40], lambda x: None, m3c.InputError, "jacobian cannot be used"),
        (lambda x: x[:40] + 0j, lambda x: None, m3c.InputError, "complex"),
        (lambda x: np.log(x[:40]), lambda x: None, m3c.SolveError, "where x starts.*NaN"),
        (lambda x: x[:40], lambda x: np.full((40, 49), np.nan), m3c.SolveError, "jacobian has NaN"),
    ],
)
def test_a_broken_model_is_refused_by_name(data, simulate, jacobian, error, message):
    methods = {"simulate": staticmethod(simulate), "jacobian": staticmethod(jacobian)}
    with pytest.raises(error, match=message):
        m3c.estimate(
            unknown_theta(type("Own", (m3c.NonlinearModel,), methods)(), small().grid, data)
        )


class Killed(BaseException):
    pass


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("method", "rate"), [("exact", 1.0), ("m3c", m3c.Parameter(0.7))])
def test_a_run_that_is_killed_after_each_iteration_ends_alike(tmp_path, method, rate):
    data = drawn(small(), small().grid, 0, noise=2e-4)[
        1
    ]  # Far below its start, for several rounds.

    def run(**options):
        return m3c.estimate(unknown_theta(small(rate=rate), small().grid, data), method, **options)

    def kill(line):
        if "|" in line:
            raise Killed

    whole = run()
    assert whole.history[-1]["round"] > 2
    for _ in whole.history:
        with pytest.raises(Killed):
            run(out=tmp_path, resume=True, progress=kill)
    assert_near(run(out=tmp_path, resume=True), whole, 1e-4)
    assert_near(again := run(out=tmp_path, resume=True), whole, 1e-4)
    assert m3c.load(tmp_path).linearization_error == pytest.approx(again.linearization_error)


def test_gaps_covariates_and_stacks_work_as_for_a_linear_model(data):
    model, direct = small(), np.eye(49)[::7]
    truth = drawn(model, model.grid, 0)[0]
    readings = np.r_[data + 0.5, direct @ truth]
    readings[3] = np.nan
    stack, offset = m3c.Stack(heads=model, cores=direct), np.arange(47) < 40
    options = {"missing": "skip", "covariates": {"datum": offset}}
    result = m3c.estimate(given_theta(stack, model.grid, readings, **options), tolerance=1e-9)
    predicted = np.r_[model.simulate(x := result.posterior.mean), direct @ x]
    residuals = np.nan_to_num(readings - predicted - result.coefficients["datum"] * offset)
    pulled = np.vstack([model.jacobian(x), direct]).T @ residuals / 0.003**2
    prior = result.posterior._marginal.problem.prior
    np.testing.assert_allclose(prior.correlate(pulled[:, None], prior.settings)[:, 0], x, atol=0.02)
    assert abs(result.coefficients["datum"] - 0.5) < 3 * result.coefficient_std["datum"]


def test_a_result_keeps_its_own_tangent(data):
    problem = unknown_theta(small(), small().grid, data)
    first, std = m3c.estimate(problem), m3c.estimate(problem).posterior.std
    m3c.estimate(problem, max_iterations=1)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(first)).posterior.std, std)


class Widened(m3c.ForwardModel):
    """A blur with an unknown width, an offset, and derivatives of its own."""

    shape = (30, 40)

    def __init__(self):
        self.width = m3c.Parameter(0.05, (0.01, 0.2))
        self._squares = (np.linspace(0, 1, 30)[:, None] - np.arange(40) / 40) ** 2

    def apply(self, x, width):
        return np.exp(-self._squares / width**2) @ x

    def adjoint(self, y, width):
        return np.exp(-self._squares / width**2).T @ y

    def gradient(self, y, x, width):
        slope = 2 * self._squares / width**3 * np.exp(-self._squares / width**2)
        return {"width": np.sum(y * (slope @ x), axis=0)}

    def offset(self, width):
        return np.full(30, 3 * width)

    def offset_gradient(self, y, width):
        return {"width": 3 * y.sum(axis=0)}


@pytest.mark.parametrize("inner", [Widened(), small(), sparse.eye_array(9, 12)])
def test_the_tangent_of_a_positive_model_has_its_adjoint_and_its_slope(inner):
    model = m3c.Positive(inner)
    x, direction = 0.3 * np.random.default_rng(0).normal(size=(2, model.shape[1]))
    jacobian = model.jacobian(x)
    assert adjoint_error(as_forward_model(jacobian)) < 1e-12
    assert taylor_order(lambda h: model.simulate(x + h * direction), jacobian @ direction) > 1.9


def test_a_tangent_that_follows_x_has_the_total_derivative():
    model, grid = m3c.Positive(Widened()), Blurred().grid
    data = drawn(model, grid, 0, length=0.1, noise=0.03, width=0.04)[1]
    result = m3c.estimate(unknown_theta(model, grid, data), scan=0)
    assert abs(result.theta["forward.width"] - 0.04) < 3 * result.theta_std["forward.width"]
    marginal = result.posterior._marginal
    assert isinstance(marginal.problem.forward, Following)
    point = marginal.box.point(marginal.problem.vector(result.theta)) + 0.05
    evaluate = Exact(marginal).around(None)
    along = np.eye(4)[3]
    slope = evaluate(point).gradient @ along
    assert taylor_order(lambda h: evaluate(point + h * along).value, slope, 1e-3) > 1.9


def test_a_positive_model_pays_for_its_matrix_once():
    blur, calls = Blurred(), []

    class Counted(m3c.ForwardModel):
        shape = blur.shape

        def apply(self, x):
            return blur.matrix @ x

        def adjoint(self, y):
            calls.append(y.shape[1])
            return blur.matrix.T @ y

    data = drawn(blur, blur.grid, 1, length=0.1, noise=0.03)[1]
    result = m3c.estimate(unknown_theta(m3c.Positive(Counted()), blur.grid, data))
    assert_near(result, m3c.estimate(unknown_theta(blur, blur.grid, data)), 1e-3)
    assert sum(calls) == result.counts["adjoint"] < 40


def test_the_median_and_the_interval_are_in_the_users_units(tmp_path):
    file = points_project(tmp_path, scale=1e-6)
    file.write_text(file.read_text().replace('kind = "points"', 'kind = "points", positive = true'))
    posterior = solve(file).posterior
    lower, upper = posterior.interval(0.9)
    np.testing.assert_allclose(np.sqrt(lower * upper), np.exp(posterior.mean))
    np.testing.assert_allclose(np.log(upper / lower), 2 * 1.644854 * posterior.std, rtol=1e-6)
    assert np.median(posterior.median) == pytest.approx(3e-6, rel=0.15)
    np.testing.assert_array_equal(
        np.load(tmp_path / "out" / "fields.npz")["median"], posterior.median
    )
    with pytest.raises(m3c.InputError, match="below one"):
        posterior.interval(95)


@pytest.mark.slow
@pytest.mark.parametrize(("std", "noise", "trusted"), [(0.4, 0.02, True), (2.5, 0.02, False)])
def test_the_warning_comes_where_markov_chains_disagree_with_the_gaussian(std, noise, trusted):
    result, distance, drift = against_chains(1, std, noise, steps=6000)
    assert result.converged and drift < 0.15
    assert ("not to be trusted" not in " ".join(result.warnings)) == trusted
    assert distance < 0.15 if trusted else distance > 0.4
