"""The contaminant source of advection_diffusion.py, kept positive, with its flow still uncertain.

∂u/∂t + v(θ)·∇u − κ Δu = 0,   u(0) = exp(x),   b = u(1.5) at 225 sensors + noise
"""

import runpy
from pathlib import Path

from mpi4py import MPI

import numpy as np

import pde_m3c as m3c
from pde_m3c import fem

LINEAR = runpy.run_path(str(Path(__file__).with_name("advection_diffusion.py")))
BACKGROUND = 0.01


def source(x):
    return LINEAR["source"](x) + BACKGROUND


def main(cells=48, **options):
    clean = LINEAR["transport"](3 * cells // 2, 22, amplitude=0.2)[1].simulate(source)
    noise = 0.04 * np.sqrt(np.mean(clean**2)) * np.random.default_rng(0).standard_normal(len(clean))
    amplitude = m3c.Parameter(0.3, prior=m3c.Gaussian(mean=0.5, std=np.sqrt(0.5)))
    space, forward = LINEAR["transport"](cells, 15, amplitude)
    unknown = {name: m3c.Parameter() for name in ("std", "length", "mean")}
    problem = m3c.Problem(
        data=clean + noise,
        forward=m3c.Positive(forward),
        prior=fem.Matern(space, nu=3, **unknown),
        noise=m3c.Noise(m3c.Parameter()),
        truth=np.log(forward.values_of(source)),
    )
    result = m3c.estimate(problem, **options)
    mass, std = result.posterior.predict(m3c.Positive(forward.total()))
    return result, mass[0], std[0]


if __name__ == "__main__":
    result, mass, std = main(progress=print, out="results/positive_source", overwrite=True)
    lower, upper = result.posterior.interval()[:, np.argmax(result.posterior.median)]
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"the peak is between {lower:.2f} and {upper:.2f}, and the mass {mass:.3f} ± {std:.3f}"
        )
