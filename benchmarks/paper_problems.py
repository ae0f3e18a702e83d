"""The seismic and super-resolution problems as benchmark jobs, with their exact optima."""

import time
from pathlib import Path

import numpy as np
from harness import summary
from scipy.io import loadmat

import pde_m3c as m3c
from pde_m3c.problems.seismic import seismic, unknown
from pde_m3c.problems.super_resolution import super_resolution

IRTOOLS = Path(__file__).resolve().parents[2] / "shared" / "data" / "irtools_seismic_256.mat"


def build(name, size):
    """The problem, the paper's options and the true θ. Seismic 256² is IR Tools' if it is there."""
    if name == "super-resolution":
        example = super_resolution(size)
    elif size != 256 or not IRTOOLS.exists():
        example = seismic(size)
    else:
        stored = loadmat(IRTOOLS, spmatrix=False)
        prior = m3c.GridMatern((256, 256), 1 / 255, std=unknown(0.25), length=unknown(1.0))
        noise = m3c.Noise(unknown(3.0))
        return (
            m3c.Problem(stored["b"], stored["A"], prior, noise, truth=stored["x_true"]),
            {"probes": 24},
            {},
        )
    return example.problem, example.options, example.true_theta


def solve(name, size, **options):
    """One run. Its `seconds` include building the problem and any pre-registration."""
    started = time.perf_counter()
    problem, paper_options, true = build(name, size)
    result = m3c.estimate(problem, **paper_options | options)
    found = summary(result) | {"seconds": time.perf_counter() - started}
    if (warps := true.get("forward.warps")) is not None:
        found["theta_error"] = np.linalg.norm(
            result.theta["forward.warps"] - warps
        ) / np.linalg.norm(warps)
        found["covariance"] = result.correlation * np.outer(
            *[result.theta_std["forward.warps"]] * 2
        )
    return found


def values(name, size, thetas):
    """The exact F at each θ."""
    problem = build(name, size)[0]
    return {"values": [m3c.objective(problem, theta) for theta in thetas]}


def sparse_optimum(size, theta, covariance):
    """F* of super-resolution, by Newton steps on central differences of the sparse exact F.

    The `covariance` of an estimate only scales the steps: the gradient decides where they end.
    """
    problem = build("super-resolution", size)[0]
    point, axes = np.array(theta["forward.warps"]), np.linalg.cholesky(covariance)

    def objective(warps):
        return m3c.objective(problem, {"forward.warps": warps})

    for _ in range(6):
        gradient = (
            np.array([objective(point + a) - objective(point - a) for a in 0.1 * axes.T]) / 0.2
        )
        point -= axes @ gradient
        if gradient @ gradient / 2 < 0.01:
            return {"value": objective(point)}
    raise RuntimeError("the reference optimum did not converge")
