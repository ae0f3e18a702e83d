"""How good the pointwise std and the SPDE prior are, and how pessimistic the paper's bounds."""

from pathlib import Path

import numpy as np
from harness import heading, row
from scipy.linalg import logm
from scipy.spatial.distance import cdist

import pde_m3c as m3c
from pde_m3c import fem
from pde_m3c.fem.meshes import lagrange_space, rectangle
from pde_m3c.linalg.lanczos import lanczos
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.model.kernel import matern
from pde_m3c.problems.seismic import seismic

MESHES = Path(__file__).resolve().parents[1] / "meshes"


def dense(problem, theta):
    """A, Q and Ψ of a seismic problem."""
    matrix, points = problem.forward.apply(np.eye(problem.space.size)), problem.space.coordinates
    covariance = theta["prior.std"] ** 2 * np.exp(-cdist(points, points) / theta["prior.length"])
    return (
        matrix,
        covariance,
        matrix @ covariance @ matrix.T + theta["noise.variance"] * np.eye(len(matrix)),
    )


def pointwise_std():
    heading("rays", "method", "rms error of the std", "products with Q", "those of the estimate")
    for sources in (8, 32, 64):
        problem = seismic(48, sources).problem
        result = m3c.estimate(problem)
        matrix, covariance, psi = dense(problem, result.theta)
        seen = matrix @ covariance
        expected = np.sqrt(np.diag(covariance) - np.sum(seen * np.linalg.solve(psi, seen), axis=0))
        error, cost = (
            np.sqrt(np.mean((result.posterior.std / expected - 1) ** 2)),
            result.posterior.std_cost,
        )
        row(len(psi), cost["method"], error, cost["counts"]["prior"], result.counts["prior"])


def spde_prior():
    heading("mesh", "length", "ν", "std", "covariance error a length from the walls")
    meshes = {
        f"64² on [{lower}, 1]²": (rectangle(fem.mesh_comm(), lower, 1, 64), 0.2)
        for lower in (0, -1)
    }
    meshes |= {
        name: (m3c.read_mesh(MESHES / f"{name}.msh").mesh, 0.2) for name in ("l_shape", "buildings")
    }
    for name, (mesh, length) in meshes.items():
        for nu in (0.5, 1.0, 1.5):
            prior = fem.Matern(lagrange_space(mesh), nu=nu, std=1, length=length)
            points, error = prior.space.coordinates, ""
            covariance = prior.correlate(np.eye(len(points)), {"length": length})
            if "64" in name:
                inner = np.all((points >= points.min() + length) & (points <= 1 - length), axis=1)
                error = np.abs(covariance - matern(nu, cdist(points, points) / length))[
                    np.ix_(inner, inner)
                ].max()
            row(
                name,
                length,
                nu,
                f"1 ± {np.abs(np.sqrt(np.diag(covariance)) - 1).max():.0e}",
                error,
            )


def pessimism(epsilon=1.0, delta=0.1):
    """The bounds for a box of ±10% around the optimum, against what is needed at its centre."""
    problem = seismic(8, 6, 8).problem
    theta = m3c.estimate(problem).theta
    psi = dense(problem, theta)[2]
    size, eigenvalues, logarithm = len(psi), np.linalg.eigvalsh(psi), logm(psi)
    off = logarithm - np.diag(np.diag(logarithm))
    norms = np.linalg.norm(off), np.linalg.norm(off, 2)
    probes = rademacher(size, 0, Stream.PROBES, range(2000))
    samples = np.sum(probes * (logarithm @ probes), axis=0)

    def bias(steps):
        found = lanczos(psi.__matmul__, probes[:, :50], rtol=0, steps=np.full(50, steps))
        return abs(np.mean(found.logarithm - samples[:50]))

    steps = next(k for k in range(1, size + 1) if bias(k) <= epsilon / 2)
    # In relative changes of θ, Ψ changes by about twice its norm at most.
    box = m3c.Regularity(
        size, 3, 0.1 * np.sqrt(3), 2 * eigenvalues[-1], 0.8 * eigenvalues[0], 1.3 * eigenvalues[-1]
    )
    heading(f"m = {size}, ε = {epsilon}, δ = {delta}", "Lanczos steps", "probes")
    row("measured", steps, int(np.ceil(samples.var() * (1.645 / epsilon) ** 2)))
    row(
        "SLQ lemma",
        m3c.lanczos_steps(epsilon, size, eigenvalues[-1] / eigenvalues[0]),
        m3c.slq_probes(epsilon, delta, *norms),
    )
    row("uniform theorem", *box.uniform_slq(epsilon, delta, *norms))
    row("M³C theorem", "", float(box.m3c_probes(epsilon, delta)))


pointwise_std()
spde_prior()
pessimism()
