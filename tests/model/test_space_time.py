"""The separable prior and stacked models, against Kronecker products and dense algebra."""

import numpy as np
import pytest
from cases import adjoint_error, gradient_orders
from kriging import matern

import pde_m3c as m3c

free, PLACES = m3c.Parameter, np.random.default_rng(0).random((3, 2))


@pytest.mark.parametrize("times", [np.array([0, 0.1, 0.5, 0.6]), np.linspace(2, 3, 410)], ids=len)
def test_the_covariance_is_the_kronecker_product(times):
    in_space = m3c.PointMatern(PLACES, nu=1.5, std=2.0, length=0.7, mean=[1, 2, 3], scale=[1, 1, 2])
    prior = m3c.SpaceTime(in_space, times, time_scale=0.3, time_nu=2.5)
    scaled = matern(PLACES, 1.5, 0.7) * np.outer([1, 1, 2], [1, 1, 2])
    expected = np.kron(matern(times[:, None], 2.5, 0.3), scaled)
    np.testing.assert_allclose(
        prior.correlate(np.eye(len(expected)), prior.settings), expected, atol=1e-9
    )
    np.testing.assert_allclose(prior.variance(prior.settings), np.diag(expected))
    np.testing.assert_allclose(prior.mean_at(prior.settings), np.tile([1, 2, 3], len(times)))
    if len(times) < 10:
        draws = prior.sample([np.random.default_rng(k) for k in range(4000)], prior.settings)
        np.testing.assert_allclose(draws @ draws.T / 4000, expected, atol=0.3)


@pytest.mark.parametrize(
    "in_space",
    [
        m3c.White(std=free(1.0), mean=free(0.1)),
        m3c.PointMatern(PLACES, std=free(1.0), length=free([0.5, 0.3])),
        m3c.Sum(
            a=m3c.PointMatern(PLACES, std=free(1.0), length=free(0.5)), b=m3c.White(std=free(0.3))
        ),
    ],
    ids=["white", "points", "sum"],
)
def test_every_derivative(in_space):
    generator = np.random.default_rng(1)
    prior = m3c.SpaceTime(in_space, np.arange(6.0), time_scale=free(), time_nu=free(1.2))
    problem = m3c.Problem(
        generator.normal(size=25), generator.normal(size=(25, 18)), prior, m3c.Noise(free())
    )
    m3c.check(problem)
    assert min(gradient_orders(problem)) > 1.8


def test_a_stack_is_its_models_one_below_the_other():
    generator = np.random.default_rng(2)
    one, other = generator.normal(size=(4, 5)), generator.normal(size=(2, 5))
    stack = m3c.Stack(wells=one, radar=other)
    np.testing.assert_allclose(stack.apply(np.eye(5)), np.vstack([one, other]))
    assert adjoint_error(stack) < 1e-12 and stack.offset() is None
    assert stack.groups.tolist() == ["wells"] * 4 + ["radar"] * 2
    with pytest.raises(m3c.InputError, match="the same unknowns"):
        m3c.Stack(wells=one, radar=other.T)
