"""Many informative data: each kind of preconditioner, the choice, and the posterior."""

import pickle

import informative
import numpy as np
import pytest
from cases import marginal_of
from informative import free

import pde_m3c as m3c
from pde_m3c.methods.evaluation import coarse, exact
from pde_m3c.methods.evaluation.choice import Choice
from pde_m3c.methods.evaluation.evaluator import Request
from pde_m3c.methods.evaluation.preconditioners import Preconditioner, Recipe
from pde_m3c.methods.evaluation.probing import Probing
from pde_m3c.model.readings import readings_of

COUNT = 600
WHERE = informative.places("even", COUNT, np.random.default_rng(1))
TREND = {"c": 1, "x": WHERE[:, 0]}


def two_scales(grid):
    scale = 1 + grid.coordinates[:, 0]
    broad = m3c.GridMatern(
        grid, nu=2.5, std=free(), length=free([0.3, 0.2]), angle=0.4, scale=scale
    )
    return m3c.Sum(
        broad=broad, white=m3c.White(std=0.05), fine=m3c.GridMatern(grid, std=0.3, length=0.1)
    )


VARIANTS = {
    "plain": {},
    "between nodes": {"between_nodes": True, "prior": two_scales},
    "groups and a trend": {
        "noise": m3c.Noise(free(), groups=np.arange(COUNT) % 2),
        "covariates": TREND,
    },
    "correlated": {"noise": m3c.Noise(free(), positions=np.arange(COUNT), length=free(2.0))},
}


def excess(problem, result):
    """F − F*, by a Newton step on the exact gradient."""
    marginal = marginal_of(problem)
    point = marginal.box.point(problem.vector(result.theta))
    gradient = exact.Exact(marginal)(Request(point, 0, point)).gradient / marginal.box.slope(point)
    std = problem.vector(result.theta_std)
    return gradient @ (result.correlation * np.outer(std, std)) @ gradient / 2


def at_start(problem, kind, size=0):
    marginal = marginal_of(problem)
    psi = marginal.psi(marginal.box.start)
    return marginal, psi, Recipe(kind, size, tuple(psi.theta), pace=1e3)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_entries_for_the_neighbours_are_those_of_psi(variant):
    problem = informative.points("repeats", COUNT, **VARIANTS[variant])
    psi, order = at_start(problem, "")[1], np.random.default_rng(0).permutation(COUNT)
    left, right = np.array(np.tril_indices(COUNT), dtype=np.int32)
    found = readings_of(problem).between(left, right, order)(psi.prior_values)
    found += psi.noise.entries(order[left], order[right])
    np.testing.assert_allclose(found, psi(np.eye(COUNT))[order[left], order[right]], atol=1e-8)


@pytest.fixture(params=["neighbours", "nodes", "coarse", "through A", "detailed", "sampled"])
def kind(request, monkeypatch):
    if request.param == "through A":
        monkeypatch.setattr(coarse.Coarse, "_is_stored", lambda self, size: False)
        return "coarse"
    return request.param


@pytest.mark.parametrize(
    "variant",
    [pytest.param(name, marks=[pytest.mark.slow] * ("trend" not in name)) for name in VARIANTS],
)
def test_each_kind_is_a_factor_and_its_control_has_mean_zero(kind, variant):
    options = VARIANTS[variant] | ({"prior": None} if kind == "detailed" else {})
    marginal, psi, recipe = at_start(informative.points(count=COUNT, **options), kind)
    preconditioner, units = Choice(marginal)[recipe], np.eye(COUNT)
    whitener = preconditioner.at(psi, 1)
    root, whole = whitener.whiten(units), whitener.unprojected[0]
    np.testing.assert_allclose(whitener.whiten_transpose(np.eye(len(root))), root.T, atol=1e-7)
    np.testing.assert_allclose(whitener.inverse_diagonal(), np.sum(root**2, axis=0), rtol=1e-5)
    assert whole.logdet == pytest.approx(-np.linalg.slogdet(whole.solve(units))[1], abs=1e-3)
    np.testing.assert_allclose(whitener.solve(units), root.T @ root, atol=1e-6)
    units = np.eye(whitener.white_size)
    # Over the columns of √m times the identity, a mean is the expectation.
    control = np.atleast_2d(preconditioner.control(psi, whitener, np.sqrt(len(units)) * units))
    assert np.all(np.abs(control.mean(axis=1)) <= 1e-3 * control.std(axis=1))


def test_probes_with_each_kind_give_the_exact_objective(kind):
    problem = informative.points(count=COUNT, covariates=TREND)
    marginal, _, recipe = at_start(problem, kind)
    request = Request(marginal.box.start, 24, marginal.box.start, recipe=recipe)
    found, expected = Probing(marginal, majorize=True)(request), exact.Exact(marginal)(request)
    errors = np.sqrt(np.diag(found.gradient_noise))
    assert abs(found.value - expected.value) < 4 * found.value_error + 0.05
    assert np.all(np.abs(found.gradient - expected.gradient) < 4 * errors + 0.05)


def test_the_neighbours_leave_a_small_share_of_the_gradients_noise():
    marginal, _, recipe = at_start(informative.points(), "neighbours")
    evaluation = Probing(marginal, majorize=True)(
        Request(marginal.box.start, 32, marginal.box.start, recipe=recipe)
    )
    uncontrolled = marginal.gradients(evaluation.fit, evaluation.probes.solved)[1].var(axis=1) / 32
    assert np.all(np.diag(evaluation.gradient_noise) < 0.3 * uncontrolled)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("pattern", ["clusters", "even", "repeats", "lines"])
@pytest.mark.parametrize("between_nodes", [False, True])
def test_points_reach_the_optimum_in_few_products(pattern, between_nodes):
    problem = informative.points(pattern, 1200, between_nodes=between_nodes)
    result = m3c.estimate(problem, "m3c")
    assert result.converged and result.counts["prior"] < 2000
    assert excess(problem, result) < 0.1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("make", [informative.rays, informative.blur])
def test_a_slow_preconditioner_is_replaced_and_a_resumed_run_has_the_same(make, tmp_path):
    lines = []
    whole = m3c.estimate(problem := make(), "m3c", progress=lines.append)
    assert whole.converged and excess(problem, whole) < 0.25
    changed = max(k for k, line in enumerate(lines) if "the preconditioner is now" in line)
    before = sum("can fall by" in line for line in lines[:changed])
    m3c.estimate(make(), "m3c", out=tmp_path, max_iterations=before + 1)
    resumed = m3c.estimate(make(), "m3c", out=tmp_path, resume=True)
    assert resumed.theta == pytest.approx(whole.theta, rel=1e-6)
    assert len(resumed.history) == len(whole.history)
    copy = pickle.loads(pickle.dumps(whole))
    np.testing.assert_allclose(copy.posterior.samples(2), whole.posterior.samples(2), atol=1e-6)


def test_a_prior_that_is_only_an_operator_gets_the_sampled_factor():
    class Hidden(m3c.Prior):
        def __init__(self, inner):
            super().__init__(inner.space, std=free())
            self._inner = inner

        def correlate(self, x, values):
            return self._inner.correlate(x, {})

        def sample(self, generators, values):
            return self._inner.sample(generators, {})

    problem = informative.points(
        count=2500, prior=lambda grid: Hidden(m3c.GridMatern(grid, std=1, length=0.2))
    )
    lines = []
    result = m3c.estimate(problem, "m3c", max_rank=100, progress=lines.append)
    assert any("is now sampled" in line for line in lines)
    assert result.converged and excess(problem, result) < 0.25


def test_a_control_that_adds_noise_is_dropped(monkeypatch):
    usual = Preconditioner.control
    monkeypatch.setattr(Preconditioner, "control", lambda *arguments: -5 * usual(*arguments))
    result = m3c.estimate(problem := informative.points(), "m3c")
    assert result.converged and result.history[-1]["probes"] < 64
    assert excess(problem, result) < 0.3


def test_points_on_a_mesh():
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    from pde_m3c import fem

    result = m3c.estimate(problem := informative.on_a_mesh(fem.mesh_comm()), "m3c")
    assert result.converged and result.counts["prior"] < 2000
    assert excess(problem, result) < 0.25


def test_a_large_exact_problem_has_its_hessian_from_probes(monkeypatch):
    expected = m3c.estimate(informative.points(count=300), "exact")
    monkeypatch.setattr(exact, "_EXACT_HESSIAN_COLUMNS", 0)
    result = m3c.estimate(informative.points(count=300), "exact")
    assert result.theta == pytest.approx(expected.theta, rel=0.02)
    assert result.theta_std == pytest.approx(expected.theta_std, rel=0.3)


def with_a_mean(grid):
    return m3c.GridMatern(grid, nu=1.5, std=1.0, length=0.1, mean=free())


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("clusters", {"covariates": {"c": 1, "t": np.linspace(0, 1, 900)}, "between_nodes": True}),
        ("even", {"prior": with_a_mean}),
        ("lines", {}),
        ("repeats", {"between_nodes": True, "prior": two_scales}),
    ],
)
def test_the_std_and_predictions_from_few_draws_are_those_of_dense_algebra(pattern, options):
    drawn = m3c.estimate(problem := informative.points(pattern, **options), "m3c", samples=100)
    dense = m3c.estimate(problem, "m3c", samples=900)
    ratios = drawn.posterior.std / dense.posterior.std
    assert "samples" in drawn.posterior.std_cost["method"]
    assert dense.posterior.std_cost["method"] == "exact"
    # A hundred draws by themselves would leave 7%.
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.025
    sensors = m3c.point_matrix(problem.space, WHERE)
    trend = {"c": 1, "t": 3 * WHERE[:, 1]} if problem.covariates else None
    (mean, std), expected = (run.posterior.predict(sensors, trend) for run in (drawn, dense))
    np.testing.assert_allclose(mean, expected[0], atol=1e-5)
    assert np.sqrt(np.mean((std / expected[1] - 1) ** 2)) < 0.025


def test_a_subclass_of_a_matern_prior_is_not_taken_for_its_kernel():
    class Doubled(m3c.GridMatern):
        def correlate(self, x, values):
            return 2 * super().correlate(x, values)

    assert readings_of(informative.points()).is_exact
    problem = informative.points(prior=lambda grid: Doubled(grid, std=1, length=0.1))
    assert not readings_of(problem).is_exact


def test_many_predictions_that_are_no_points_come_from_draws():
    problem = informative.points(covariates={"c": 1})
    drawn, dense = (m3c.estimate(problem, "m3c", samples=count) for count in (100, 900))
    rays = m3c.ray_matrix(problem.space, WHERE[:300], WHERE[300:])
    ratios = drawn.posterior.predict(rays, {"c": 2})[1] / dense.posterior.predict(rays, {"c": 2})[1]
    assert 0.01 < np.sqrt(np.mean((ratios - 1) ** 2)) < 0.2
