"""The sample-size bounds: their formulas, that they hold, and that M³C can follow a schedule."""

import numpy as np
import pytest
from cases import Deblurring
from scipy.linalg import logm

import pde_m3c as m3c
from pde_m3c.linalg.lanczos import lanczos
from pde_m3c.linalg.probes import Stream, rademacher

REGULARITY = m3c.Regularity(size=10, parameters=2, radius=1, lipschitz=3, smallest=2, largest=16)


def test_the_formulas_by_hand():
    assert m3c.lanczos_steps(0.1, 10, 8) == 7  # ¾ ln(1600 ln 16) = 6.3
    assert m3c.slq_probes(0.5, 0.1, 2, 1) == 1630  # 32 · 17 · ln 20
    # K = ¾ ln(2000 ln 16) and N = 32 · 105 · ln(20 · 450²); then 64 · 1284 · ln(20 · 360²)
    assert REGULARITY.uniform_slq(0.5, 0.1, 2, 1) == (6, 51_120)
    assert REGULARITY.m3c_probes(0.5, 0.1) == 1_213_571


def test_the_lemma_holds_with_much_to_spare():
    psi = Deblurring(data=30, size=30).parts({"noise.variance": 1.0})[2]
    logarithm = logm(psi)
    off = logarithm - np.diag(np.diag(logarithm))
    steps = m3c.lanczos_steps(1.0, 30, np.linalg.cond(psi))
    count = m3c.slq_probes(1.0, 0.1, np.linalg.norm(off), np.linalg.norm(off, 2))
    probes = rademacher(30, 0, Stream.PROBES, range(count))
    found = lanczos(psi.__matmul__, probes, rtol=0, steps=np.full(count, steps)).logarithm
    assert abs(found.mean() - np.trace(logarithm)) < 0.3


@pytest.mark.parametrize("method", ["m3c", "m3c-plain"])
def test_m3c_follows_a_growing_schedule(method):
    schedule = REGULARITY.schedule(0.5, 0.1, rho=0.8, first=10)
    assert REGULARITY.schedule(0.5, 0.1, 0.8)(2) == REGULARITY.m3c_probes(0.32, 0.1 * 0.2 * 0.64)
    problem = Deblurring().problem
    history = m3c.estimate(
        problem, method, probes=2, probe_schedule=schedule, max_iterations=3
    ).history
    assert [line["probes"] for line in history] == [schedule(t) for t in range(3)] == [10, 17, 27]
