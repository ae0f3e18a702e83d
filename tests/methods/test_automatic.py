"""`auto` follows the costs that it measures. The tests supply those, and time nothing."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from cases import Deblurring

import pde_m3c as m3c
from pde_m3c.methods.search import automatic


@pytest.fixture
def costs(monkeypatch):
    """Sets the seconds of a product, and those between any two readings of the clock."""

    def set_costs(product, tick):
        clock = count()
        monkeypatch.setattr(automatic, "column_seconds", lambda *_: product)
        monkeypatch.setattr(automatic, "flop_seconds", lambda: 0.0)
        monkeypatch.setattr(
            automatic, "time", SimpleNamespace(perf_counter=lambda: tick * next(clock))
        )

    return set_costs


@pytest.mark.parametrize(
    ("data", "product", "tick", "choices"),
    [
        (100, 1.0, 0, ["exact"]),
        (400, 1e-9, 0, ["exact"]),
        (400, 1e-3, 0.1, ["m3c"]),
        (400, 1e-3, 100, ["m3c", "exact"]),
    ],
)
def test_it_takes_the_quicker_method_and_says_so(costs, data, product, tick, choices):
    costs(product, tick)
    case, lines = Deblurring(data=data), []
    result = m3c.estimate(case.problem, progress=lines.append)
    said = [line.split()[2].strip(":,") for line in lines if line.startswith("auto chose")]
    assert said == choices and lines[0].startswith("auto chose")
    assert result.converged and result.method == result.settings["method"] == choices[-1]
    best = m3c.estimate(case.problem, "exact").theta
    assert case.objective(result.theta) - case.objective(best) < (0.1 if said == ["m3c"] else 1e-3)


def test_it_keeps_to_probes_where_psi_would_not_fit(costs, monkeypatch):
    costs(1e-9, 100)
    monkeypatch.setattr(automatic, "memory_per_rank", lambda: 1e6)
    lines = []
    assert m3c.estimate(Deblurring(data=400).problem, progress=lines.append).method == "m3c"
    assert sum("too many data" in line for line in lines) == 1


def test_a_resumed_run_goes_on_with_the_method_that_it_had_changed_to(costs, tmp_path):
    costs(1e-3, 100)
    problem = Deblurring(data=400).problem
    whole = m3c.estimate(problem)
    assert not m3c.estimate(problem, out=tmp_path, max_iterations=2).converged
    costs(1e-3, 0)
    resumed = m3c.estimate(problem, out=tmp_path, resume=True)
    assert resumed.converged and resumed.method == "exact"
    np.testing.assert_allclose([*resumed.theta.values()], [*whole.theta.values()], rtol=1e-6)
