"""`check` passes what is right and names what is wrong."""

import numpy as np
import pytest
from cases import Deblurring
from scipy.sparse.linalg import LinearOperator

import pde_m3c as m3c


def test_a_right_problem_passes_in_every_part():
    findings = m3c.check(Deblurring(Deblurring.TRUE).problem)
    assert [finding.passed for finding in findings] == [True] * 9


@pytest.mark.parametrize("size", [50, 200_000])
def test_an_adjoint_without_the_half_weights_at_the_ends_fails(size):
    weights, kernel = (
        np.r_[0.5, np.ones(size - 2), 0.5],
        np.cos(np.outer(np.arange(5), np.linspace(0, 1, size))),
    )
    forward = LinearOperator(
        (5, size), lambda x: kernel @ (weights * x.ravel()), lambda y: kernel.T @ y
    )
    with pytest.raises(m3c.InputError, match="check failed: adjoint of the forward model\n"):
        m3c.check(m3c.Problem(np.ones(5), forward, m3c.White(std=1), m3c.Noise(1.0)))


@pytest.mark.parametrize(
    ("owner", "method", "spoil", "part"),
    [
        ("forward", "apply", lambda right: right + 1, "linearity of the forward model"),
        ("forward", "gradient", lambda _: {"width": np.zeros(3)}, "derivative in forward.width"),
        ("prior", "correlate", lambda right: np.roll(right, 1, axis=0), "symmetry of the prior"),
        ("prior", "correlate", lambda right: -right, "positivity of the prior"),
        (
            "prior",
            "derivatives",
            lambda right: {"length": 1.01 * right["length"]},
            "derivative in prior.length",
        ),
    ],
)
def test_the_wrong_part_is_named(owner, method, spoil, part):
    problem = Deblurring(set(Deblurring.TRUE) - {"prior.mean"}).problem
    problem.prior.settings["mean"] = 0.0
    right = getattr(getattr(problem, owner), method)
    setattr(
        getattr(problem, owner), method, lambda *given, **values: spoil(right(*given, **values))
    )
    with pytest.raises(m3c.InputError, match=f"^check failed: {part}"):
        m3c.check(problem)
