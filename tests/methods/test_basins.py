"""Plateaus, bounds and other minima: "converged" means the lowest F that can be found."""

import numpy as np
import pytest
from cases import Shifted, gaussian_objective
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import pde_m3c as m3c
from pde_m3c import Noise, Parameter, Problem

GRID = m3c.Grid((14, 14), 1 / 13)
DISTANCES = cdist(GRID.coordinates, GRID.coordinates)


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-3), ("m3c", 0.25)])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_after_first
def test_variances_near_zero_end_at_the_minimum_from_any_start(method, tolerance, seed):
    generator, groups = np.random.default_rng(seed), np.arange(60) % 3
    matrix = m3c.ray_matrix(GRID, *generator.uniform(0, 1, (2, 60, 2))).toarray()
    signal = matrix @ np.exp(-DISTANCES / 0.3) @ matrix.T
    noise = np.diag(np.array([0, 1e-3, 1e-2])[groups])
    data = np.linalg.cholesky(signal + noise) @ generator.standard_normal(60)

    def objective(stds):
        return gaussian_objective(stds[3] ** 2 * signal + np.diag(stds[groups] ** 2), data)

    start = Parameter([1e-14, 1e-14, 1e-2]) if seed % 2 else Parameter()
    prior = m3c.GridMatern(GRID, std=Parameter(), length=0.3)
    result = m3c.estimate(Problem(data, matrix, prior, Noise(start, groups=groups)), method)
    found = np.r_[np.sqrt(result.theta["noise.variance"]), result.theta["prior.std"]]
    assert result.converged
    assert objective(found) - minimize(objective, [0.03, 0.03, 0.1, 1]).fun < tolerance


@pytest.mark.parametrize("method", ["exact", "m3c", "saa"])
def test_data_with_no_signal_end_with_a_std_of_zero(method):
    data = np.tile([1.0, -1.0], 50) * np.random.default_rng(0).uniform(0.5, 1.5, 100)
    prior = m3c.GridMatern((100,), std=Parameter(), length=Parameter(9.0, (3, 30)))
    result = m3c.estimate(Problem(data, np.eye(100), prior, Noise(Parameter())), method)
    assert result.converged
    assert result.theta["noise.variance"] == pytest.approx(np.mean(data**2), rel=1e-3)
    assert result.theta["prior.std"] < 1e-5 < 0.05 < result.theta_interval["prior.std"][1] < 1
    assert result.warnings[0].startswith("prior.std ended on its lower bound")


def test_the_users_lower_bound_on_a_length_holds_below_the_spacing():
    prior = m3c.GridMatern((50,), std=1, length=Parameter(0.02, (0.01, 5)))
    data = np.tile([1.0, -1.0], 25)
    result = m3c.estimate(Problem(data, np.eye(50), prior, Noise(0.01)))
    assert result.theta_interval["prior.length"][0] == pytest.approx(0.01)


@pytest.mark.parametrize("method", ["exact", "m3c"])
@pytest.mark.parametrize("truth", [[0.11], [-0.16], [0.09, -0.13]])
@pytest.mark.slow_after_first
def test_the_scan_finds_the_basin_of_a_bounded_parameter(method, truth):
    problem = Shifted(truth).problem()
    stuck, found = (m3c.estimate(problem, method, scan=scan) for scan in (0, 32))
    assert np.abs(stuck.theta["forward.shift"] - truth).max() > 0.03
    assert found.converged
    assert found.theta["forward.shift"] == pytest.approx(truth, abs=0.002)
    assert any("several minima" in warning for warning in found.warnings)
    assert [line["iteration"] for line in found.history] == list(range(len(found.history)))


@pytest.mark.slow
def test_several_starts_find_it_too_and_a_resumed_run_keeps_it(tmp_path):
    problem, options = Shifted([0.11]).problem(), {"scan": 0, "out": tmp_path, "resume": True}
    found = m3c.estimate(problem, starts=12, **options)
    assert found.theta["forward.shift"] == pytest.approx([0.11], abs=0.002)
    assert m3c.estimate(problem, **options).theta["prior.std"] == found.theta["prior.std"]


class Gain(m3c.ForwardModel):
    shape = (40, 40)

    def __init__(self, function):
        self.gain, self.function = Parameter(1.1, (-5, 5)), function

    def apply(self, x, gain):
        return self.function(gain) * x

    adjoint = apply


def gain_result(function):
    data = 3 * np.random.default_rng(0).standard_normal(40)
    return m3c.estimate(Problem(data, Gain(function), m3c.White(std=1), Noise(1.0)))


def test_a_second_minimum_that_is_as_low_is_warned_of():
    result = gain_result(lambda gain: gain)
    assert result.converged
    assert f"with forward.gain = {-result.theta['forward.gain']:.2f}"[:-1] in result.warnings[0]


def test_a_parameter_that_acts_in_jumps_or_not_at_all_is_named():
    assert "forward.gain only in jumps" in gain_result(lambda gain: np.floor(8 * gain) / 4).status
    assert "do not depend on forward.gain" in gain_result(lambda gain: 3.0).warnings[0]
