"""Other people's operators and arrays: wrong, imprecise, reused, or in mixed units."""

import numpy as np
import pytest
from cases import Blur, Deblurring
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

import pde_m3c as m3c
from pde_m3c import Noise, Parameter, Problem

CASE = Deblurring(data=80, size=60)
MATRIX = CASE.parts({})[0]
NOISE = np.random.default_rng(1).standard_normal(80)


def prior(mean=2.0):
    return m3c.GridMatern((60,), 1 / 59, std=Parameter(), length=Parameter(), mean=mean)


def operator(forward, adjoint, shape=MATRIX.shape):
    return LinearOperator(shape, forward, adjoint, forward, float, adjoint)


def dense_std(matrix, theta):
    covariance = CASE.parts(theta)[1]
    precision = np.linalg.inv(covariance) + matrix.T @ matrix / theta["noise.variance"]
    return np.sqrt(np.diag(np.linalg.inv(precision)))


@pytest.mark.parametrize("method", ["exact", "m3c"])
@pytest.mark.parametrize("weights", [2.0, 1.02, np.r_[0.5, np.ones(58), 0.5][:, None]])
def test_a_wrong_adjoint_is_refused(method, weights):
    wrong = operator(lambda x: MATRIX @ x, lambda y: weights * (MATRIX.T @ y))
    with pytest.raises(m3c.InputError, match="adjoint is not its transpose"):
        m3c.estimate(Problem(CASE.data, wrong, prior(), Noise(Parameter())), method)


def test_a_wrong_adjoint_is_found_in_a_group_of_tiny_numbers():
    units = np.repeat([1, 1e-9], 40)[:, None]
    wrong = operator(lambda x: units * (MATRIX @ x), lambda y: MATRIX[:40].T @ y[:40])
    noise = Noise(Parameter(), groups=units[:, 0])
    with pytest.raises(m3c.InputError, match="adjoint is not its transpose"):
        m3c.estimate(Problem(units[:, 0] * CASE.data, wrong, prior(), noise))


def test_an_affine_model_is_refused():
    affine = operator(lambda x: MATRIX @ x + 0.1, lambda y: MATRIX.T @ y)
    with pytest.raises(m3c.InputError, match="not linear"):
        m3c.estimate(Problem(CASE.data, affine, prior(), Noise(Parameter())))


def test_an_adjoint_that_is_right_only_at_the_start_is_not_converged():
    class Gain(m3c.ForwardModel):
        def __init__(self):
            self.gain = Parameter(1.0)

        def apply(self, x, gain):
            return gain * MATRIX @ x

        def adjoint(self, y, gain):
            return gain**1.02 * MATRIX.T @ y

    result = m3c.estimate(Problem(2 * CASE.data, Gain(), CASE.problem.prior, Noise(0.04)))
    assert result.status.startswith("wrong operator: at the estimate")


def test_a_variance_well_below_zero_is_an_error():
    problem = Problem(CASE.data, MATRIX, m3c.White(std=10), Noise(0.01))
    problem.prior.correlate = lambda x, values: 3 * x  # Yet it claims a variance of one.
    with pytest.raises(m3c.SolveError, match="a posterior variance is -"):
        _ = m3c.estimate(problem).posterior.std


@pytest.mark.parametrize("kind", [np.array, csr_array])
def test_arrays_are_copied(kind):
    def build(spoil):
        arrays = data, matrix, mean, std, upper = (
            CASE.data.copy(),
            kind(MATRIX),
            np.full(60, 2.0),
            np.full(80, 0.1),
            np.array(10.0),
        )
        white = m3c.White(std=Parameter(1.0, (0.01, upper)), mean=mean)
        problem = Problem(data, matrix, white, Noise(std=std))
        for array in arrays:
            array *= spoil
        result = m3c.estimate(problem)
        return np.r_[result.theta["prior.std"], result.posterior.mean, result.posterior.std]

    np.testing.assert_allclose(build(0.03), build(1), rtol=1e-9)


def test_an_operator_may_overwrite_its_input_and_reuse_its_output():
    buffers = {}

    def product(matrix, block):
        out = buffers.setdefault(
            (len(matrix), *block.shape), np.empty((len(matrix), block.shape[1]))
        )
        np.matmul(matrix, block, out=out)
        block[:] = np.nan
        return out

    careless = operator(lambda x: product(MATRIX, x), lambda y: product(MATRIX.T, y))
    found, expected = (
        m3c.estimate(Problem(CASE.data, forward, prior(), Noise(Parameter())), "m3c")
        for forward in (careless, MATRIX)
    )
    assert found.theta == pytest.approx(expected.theta, rel=1e-5)


def single_precision_problem(noise):
    matrix = MATRIX.astype(np.float32)
    single = operator(lambda x: matrix @ x.astype("f4"), lambda y: matrix.T @ y.astype("f4"))
    return Problem(matrix @ CASE.truth + noise * NOISE, single, prior(), Noise(Parameter()))


@pytest.mark.parametrize("method", ["exact", "m3c"])
def test_single_precision_gives_the_std_of_double(method):
    problem = single_precision_problem(1e-5)
    assert all(finding.passed for finding in m3c.check(problem))
    result = m3c.estimate(problem, method)
    assert result.converged
    assert result.theta["noise.variance"] == pytest.approx(1e-10, rel=0.6)
    np.testing.assert_allclose(result.posterior.std, dense_std(MATRIX, result.theta), rtol=1e-3)


def test_single_precision_that_is_too_large_to_tabulate_is_sampled_and_warned_of(monkeypatch):
    monkeypatch.setattr("pde_m3c.model.keeping._MEMORY_SHARE", 0)
    result = m3c.estimate(single_precision_problem(1e-3), "m3c")
    assert any("accurate to only" in warning for warning in result.warnings)
    np.testing.assert_allclose(result.posterior.std, dense_std(MATRIX, result.theta), rtol=0.15)


def test_differences_of_a_single_precision_model_find_its_parameter():
    class Single(Blur):
        def apply(self, x, width):
            return self.matrix(width).astype("f4") @ x.astype("f4")

        def adjoint(self, y, width):
            return self.matrix(width).astype("f4").T @ y.astype("f4")

    double = Deblurring(("forward.width",)).problem
    forward = Single(double.forward.distances, double.forward.width)
    found = m3c.estimate(Problem(double.data, forward, double.prior, double.noise))
    expected = m3c.estimate(double)
    assert found.converged
    assert found.theta == pytest.approx(expected.theta, rel=0.01)
    assert found.theta_std == pytest.approx(expected.theta_std, rel=0.1)


@pytest.mark.parametrize("method", ["exact", "m3c"])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_units_of_one_group_only_rescale_its_variance(method, unit):
    groups, answers = np.arange(80) % 2, []
    for units in (np.ones(2), np.array([1, unit])):
        rows, noise = units[groups], Noise(Parameter(), groups=groups)
        problem = Problem(rows * CASE.data, rows[:, None] * MATRIX, prior(Parameter()), noise)
        result = m3c.estimate(problem, method)
        variances, *rest = result.theta.values()
        answers.append(np.r_[variances / units**2, rest, result.posterior.std])
    np.testing.assert_allclose(*answers, rtol=1e-4)


@pytest.mark.parametrize(
    ("std", "value", "every"), [(1e8, -9999, 10), (1e3, 2, 10), (1e300, 0, 10), (1e8, 0, 1.5)]
)
def test_rows_with_a_huge_std_are_as_if_dropped(std, value, every):
    off = np.arange(80) % every < 1
    noise = Noise(Parameter(), std=np.where(off, std, 0.1))
    found = m3c.estimate(Problem(np.where(off, value, CASE.data), MATRIX, prior(), noise))
    kept = Problem(CASE.data[~off], MATRIX[~off], prior(), Noise(Parameter(), std=0.1))
    assert found.theta == pytest.approx(m3c.estimate(kept).theta, rel=0.01)
    assert any(warning.startswith(f"{off.sum()} data") for warning in found.warnings)


def test_rows_in_other_units_are_not_taken_for_switched_off():
    units = np.tile([1e-4, 1], 40)
    problem = Problem(units * CASE.data, MATRIX, prior(), Noise(Parameter(), std=0.1 * units))
    assert not problem.noise.switched_off.any()


@pytest.mark.parametrize(
    "groups", [["a", None], [1.0, np.nan], ["a", np.nan], np.ma.array([1, 2], mask=[0, 1])]
)
def test_a_missing_group_label_is_named(groups):
    with pytest.raises(m3c.InputError, match="no label at index 1"):
        Noise(Parameter(), groups=groups)
