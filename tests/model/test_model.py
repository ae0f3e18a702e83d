"""Parameters, hyperpriors, Ψ and the objective."""

import numpy as np
import pylops
import pytest
from cases import Deblurring, gaussian_objective, gradient_orders, taylor_order
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import pde_m3c as m3c
from pde_m3c import InputError, Noise, Parameter, Problem, White

MATRIX = np.random.default_rng(0).integers(-3, 4, (12, 8))
DATA = np.random.default_rng(1).integers(-9, 10, 12)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (m3c.Gaussian(0.5, 2.0), stats.norm(0.5, 2.0)),
        (m3c.Exponential(3.0), stats.expon(scale=1 / 3)),
        (m3c.Gamma(2.5, 3.0), stats.gamma(2.5, scale=1 / 3)),
        (m3c.LogNormal(2.0, 0.7), stats.lognorm(0.7, scale=2.0)),
    ],
)
def test_hyperpriors_are_scipys_densities_with_their_derivatives(prior, density):
    theta = np.array([0.3, 1.0, 4.0])
    value, slope, curvature = prior.penalty(theta)
    assert np.ptp(value + density.logpdf(theta)) < 1e-12
    for order, derivative in ((0, slope), (1, curvature)):
        difference = (
            prior.penalty(theta + 1e-6)[order] - prior.penalty(theta - 1e-6)[order]
        ) / 2e-6
        np.testing.assert_allclose(difference, derivative, rtol=1e-6, atol=1e-8)


def test_the_objective_is_the_dense_one_with_parameters_everywhere():
    case = Deblurring(Deblurring.TRUE)
    theta = {name: 1.3 * value for name, value in case.TRUE.items()}
    assert m3c.objective(case.problem, theta) == pytest.approx(case.objective(theta), abs=1e-8)


@pytest.mark.parametrize("gradient", ["analytic", "fd-operator", "fd-objective"])
def test_gradients_pass_taylor_tests_with_parameters_everywhere(gradient):
    orders = gradient_orders(Deblurring(Deblurring.TRUE).problem, gradient=gradient)
    assert orders == pytest.approx([2] * 5, abs=0.1)


def test_hyperpriors_groups_and_stated_stds_enter_the_objective_and_its_gradient():
    std, groups = np.linspace(1, 2, 12), ["b", "a", "c"] * 4
    noise = Noise(Parameter(2.0, prior=m3c.LogNormal(1.0, 1.0)), std=std, groups=groups)
    problem = Problem(DATA, MATRIX, White(std=Parameter(1.5, prior=m3c.Exponential(0.3))), noise)
    levels = np.array([1.0, 2.0, 3.0])
    psi = 4 * MATRIX @ MATRIX.T + np.diag(std**2 * np.tile(levels[[1, 0, 2]], 4))
    expected = (
        gaussian_objective(psi, DATA) + 0.6 + np.sum(np.log(levels) ** 2 / 2 + np.log(levels))
    )
    assert m3c.objective(problem, {"noise.variance": levels, "prior.std": 2}) == pytest.approx(
        expected
    )
    assert gradient_orders(problem) == pytest.approx([2] * 4, abs=0.1)


class Duck:
    shape = MATRIX.shape

    def apply(self, x):
        return MATRIX @ x

    def adjoint(self, y):
        return MATRIX.T @ y


@pytest.mark.parametrize(
    "forward",
    [
        MATRIX,
        MATRIX.astype(np.float32),
        sparse.coo_matrix(MATRIX),
        aslinearoperator(MATRIX),
        LinearOperator(MATRIX.shape, lambda x: MATRIX @ x, lambda y: MATRIX.T @ y),
        pylops.MatrixMult(MATRIX.astype(float)),
        Duck(),
    ],
    ids=lambda forward: type(forward).__name__,
)
@pytest.mark.parametrize("shape", [(12,), (12, 1), (1, 12)])
def test_every_kind_of_forward_and_vector_gives_the_same_objective(forward, shape):
    problem = Problem(DATA.reshape(shape), forward, White(std=2, mean=1), Noise(0.5))
    expected = gaussian_objective(
        4 * MATRIX @ MATRIX.T + 0.5 * np.eye(12), DATA - MATRIX.sum(axis=1)
    )
    assert m3c.objective(problem, {}) == pytest.approx(expected)


def white_problem(data=DATA, forward=MATRIX, prior=None, noise=None):
    return Problem(data, forward, prior or White(std=1), noise or Noise(1.0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: white_problem(data=np.where(np.arange(12) == 3, np.nan, 1)),
            "data has 1 NaN.*index 3",
        ),
        (lambda: white_problem(data=DATA * 1j), "data is complex"),
        (lambda: white_problem(data=DATA.reshape(3, 4)), r"vector.*\(3, 4\)"),
        (lambda: white_problem(data=DATA[1:]), r"\(12, 8\).*\(11,\)"),
        (lambda: white_problem(forward=MATRIX * 1j), "matrix is complex"),
        (
            lambda: white_problem(prior=m3c.GridMatern((3, 3), std=1, length=1)),
            r"\(12, 8\).*\(9,\)",
        ),
        (lambda: white_problem(prior=White(std=1, mean=np.ones(5))), r"\(5,\).*\(8,\)"),
        (lambda: white_problem(noise=Noise(std=np.ones(5))), r"\(5,\).*\(12,\)"),
        (lambda: Noise(std=[1, -2]), "noise.std must be positive.*-2"),
        (lambda: White(std=-1), "prior.std must be positive"),
        (lambda: Parameter(5, bounds=(0, 1)), "start 5.0 is outside its bounds"),
        (lambda: Parameter(0.5, bounds=(1, 0)), "lower bound"),
        (lambda: m3c.GridMatern((100_000, 100_000), std=1, length=1), "needs about [0-9,.]+ GB"),
        (lambda: m3c.estimate(white_problem(), probs=3), "nearest is 'probes'"),
        (lambda: m3c.estimate(white_problem(), "newton"), "method must be one of"),
        (lambda: m3c.objective(white_problem(), {"prior.std": 1}), "must have the names"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_exact_with_a_million_data_is_refused_before_any_product():
    def never(_):
        raise AssertionError("a product was made")

    forward = LinearOperator((10**6, 4), never, never, dtype=float)
    problem = Problem(np.ones(10**6), forward, White(std=Parameter()), Noise(Parameter()))
    with pytest.raises(InputError, match=r"1,000,000 data needs about [0-9,.]+ GB"):
        m3c.estimate(problem, "exact")


def test_the_counts_are_the_columns_that_the_operators_saw():
    case, seen = Deblurring(Deblurring.TRUE), {"forward": 0, "adjoint": 0, "prior": 0}
    owners = {"forward": "apply", "adjoint": "adjoint"}

    def count(owner, method, kind):
        original = getattr(owner, method)

        def counted(block, *arguments, **values):
            seen[kind] += len(block) if method == "sample" else block.shape[1]
            return original(block, *arguments, **values)

        setattr(owner, method, counted)

    for kind, method in owners.items():
        count(case.problem.forward, method, kind)
    for method in ("correlate", "derivatives", "sample"):
        count(case.problem.prior, method, "prior")
    assert m3c.estimate(case.problem, "m3c").counts == seen


def test_the_shell_matrix_is_psi():
    pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    case = Deblurring(())
    matrix = m3c.psi_matrix(case.problem, {})
    x, y = matrix.createVecs()
    x.array[:] = case.data
    matrix.mult(x, y)
    np.testing.assert_allclose(y.array, case.parts({})[2] @ case.data)


def test_the_taylor_test_tells_a_wrong_slope():
    assert taylor_order(np.exp, 1.0) == pytest.approx(2, abs=0.01)
    assert taylor_order(np.exp, 0.9) < 1.1
