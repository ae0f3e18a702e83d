"""The warning that the residuals are not noise: given when it is so, and seldom otherwise."""

import numpy as np
import pytest
from cases import Deblurring

import pde_m3c as m3c


def objection(case, data, method="exact", variance=None):
    noise = m3c.Noise(variance or m3c.Parameter())
    result = m3c.estimate(
        m3c.Problem(data, case.problem.forward, case.problem.prior, noise), method
    )
    assert result.converged
    return "".join(text for text in result.warnings if text.startswith("The residuals are not"))


@pytest.mark.parametrize("method", ["exact", "m3c"])
@pytest.mark.parametrize("size", [30, 400])
def test_an_outlier_is_named(method, size):
    case = Deblurring(data=size)
    data = case.data + 5 * (np.arange(size) == 16)
    assert "datum 17 is" in objection(case, data, method, variance=0.01 if size == 30 else None)


def test_a_pattern_heavy_tails_and_a_wrong_level_are_named():
    case, generator = Deblurring((), data=300), np.random.default_rng(0)
    assert not objection(case, case.data)
    pattern = np.tile(0.1 * generator.standard_normal(10), 30)
    assert "0 apart in order have a correlation" in objection(case, case.data + pattern)
    bursts = generator.choice([-1, 1], 300) * (generator.uniform(size=300) < 0.15)
    assert "far larger than the rest" in objection(case, case.data + bursts)
    assert "times the size" in objection(case, case.data, variance=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "method"), [(25, "exact"), (120, "exact"), (500, "m3c")])
def test_data_from_the_model_seldom_raise_it(size, method):
    cases = (Deblurring(("prior.std",), data=size, size=60, seed=seed) for seed in range(150))
    assert np.mean([bool(objection(case, case.data, method)) for case in cases]) < 0.05
