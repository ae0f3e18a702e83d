"""A is paid for once where that pays, with the same answers, and with counts of what was made."""

import numpy as np
import pytest
from cases import Deblurring

import pde_m3c as m3c
from pde_m3c.model import keeping
from pde_m3c.model.operators import Operators


class Counted(m3c.ForwardModel):
    def __init__(self, matrix):
        self._matrix, self.shape, self.made = matrix, matrix.shape, {"forward": 0, "adjoint": 0}

    def apply(self, x):
        self.made["forward"] += x.shape[1]
        return self._matrix @ x

    def adjoint(self, y):
        self.made["adjoint"] += y.shape[1]
        return self._matrix.T @ y


def blurred(rows, columns, width=0.05, length=None):
    points, grid = np.linspace(0, 1, rows), m3c.Grid((columns,), 1 / (columns - 1))
    matrix = np.exp(-(((points[:, None] - grid.coordinates.T) / width) ** 2)) / columns / width
    data = matrix @ np.sin(9 * grid.coordinates[:, 0])
    data += 0.02 * np.random.default_rng(0).standard_normal(rows)
    prior = m3c.GridMatern(grid, nu=1.5, std=m3c.Parameter(), length=length or m3c.Parameter())
    return [
        m3c.Problem(data, A, prior, m3c.Noise(m3c.Parameter())) for A in (Counted(matrix), matrix)
    ]


def slow_model(monkeypatch, seconds=1.0):
    monkeypatch.setattr(keeping, "model_seconds", lambda *_: seconds)
    monkeypatch.setattr(keeping, "_SMALL_ENTRIES", 0)


def assert_same(problems, method):
    kept, plain = (m3c.estimate(problem, method) for problem in problems)
    assert kept.converged
    assert kept.theta == pytest.approx(plain.theta, rel=1e-4)
    made = problems[0].forward.made
    assert {kind: kept.counts[kind] for kind in made} == made
    np.testing.assert_allclose(kept.posterior.std, plain.posterior.std, rtol=1e-3)
    return sum(made.values())


@pytest.mark.parametrize("method", ["exact", "m3c"])
@pytest.mark.parametrize("shape", [(90, 200), (200, 90)])
def test_the_shorter_side_of_a_is_kept_and_the_counts_are_those_made(shape, method):
    assert 90 <= assert_same(blurred(*shape), method) <= 100


def test_a_range_is_kept_where_the_whole_does_not_fit(monkeypatch):
    slow_model(monkeypatch)
    monkeypatch.setattr(keeping, "memory_per_rank", lambda: 8 * 8 * 500_000)
    assert assert_same(blurred(900, 1200), "m3c") < 300


def test_a_range_that_would_be_large_is_given_up_early_and_once(monkeypatch):
    slow_model(monkeypatch)
    monkeypatch.setattr(keeping, "memory_per_rank", lambda: 8 * 8 * 500_000)
    problem = blurred(900, 1200, width=0.001)[0]
    keeper = keeping.Keeper(operators := Operators(problem))
    for _ in range(2):
        keeper.keep({}, 5000)
    assert operators.table is None
    assert 0 < problem.forward.made["forward"] <= 100


@pytest.mark.parametrize("cause", ["memory", "a quick model"])
def test_products_are_made_where_a_table_would_not_fit_or_not_pay(monkeypatch, cause):
    slow_model(monkeypatch, 1.0 if cause == "memory" else 1e-12)
    if cause == "memory":
        monkeypatch.setattr(keeping, "memory_per_rank", lambda: 1000)
    assert assert_same(blurred(90, 200), "m3c") > 500


def test_exact_needs_no_further_product_while_only_the_noise_and_the_std_move():
    result = m3c.estimate(blurred(90, 200, length=0.3)[1], "exact")
    assert result.converged and len(result.history) > 3
    assert result.counts["prior"] < 90 + 30


def test_exact_forms_psi_without_a_forward_solve_where_a_has_parameters(monkeypatch):
    case, columns = Deblurring(("forward.width",), data=90), []
    problem = case.problem
    apply = type(problem.forward).apply
    monkeypatch.setattr(
        type(problem.forward),
        "apply",
        lambda self, x, width: columns.append(x.shape[1]) or apply(self, x, width),
    )
    theta = {"forward.width": 0.04}
    assert m3c.objective(problem, theta) == pytest.approx(case.objective(theta))
    assert sum(columns) <= 2


def test_a_table_that_the_model_contradicts_is_not_kept():
    problem = blurred(90, 200)[0]
    problem.forward.adjoint = lambda y: 1.0001 * problem.forward._matrix.T @ y
    keeping.Keeper(operators := Operators(problem)).keep({}, 5000)
    assert operators.table is None
