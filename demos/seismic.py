"""Travel-time tomography with unknown noise variance, prior std and length.

bᵢ = ∫ x ds along ray i + e,   x ~ N(0, std² exp(−r / length)),   e ~ N(0, variance I)
"""

import numpy as np

import pde_m3c as m3c


def unknown(start):
    return m3c.Parameter(start, bounds=(1e-7, 100), prior=m3c.Exponential(rate=1e-4))


def main(size=256, **options):
    grid = m3c.Grid((size, size), spacing=1 / size, origin=0.5 / size)
    sources = [(1, (k + 0.5) / 32) for k in range(32)]
    receivers = [(0, (k + 0.5) / 22) for k in range(22)] + [((k + 0.5) / 23, 1) for k in range(23)]
    rays = np.array([(source, receiver) for source in sources for receiver in receivers])
    forward = m3c.ray_matrix(grid, rays[:, 0], rays[:, 1])

    bumps = [((0.6, 0.4), 0.77), ((0.5, 0.7), 0.385), ((0.2, 0.3), 0.54), ((0.8, 0.8), 0.69)]
    truth = sum(
        a * np.exp(-np.sum(((grid.coordinates - c) / (0.3, 0.25)) ** 2, axis=1)) for c, a in bumps
    )
    clean = forward @ truth
    noise = 0.02 * np.sqrt(np.mean(clean**2)) * np.random.default_rng(0).standard_normal(len(clean))

    prior = m3c.GridMatern(grid, nu=0.5, std=unknown(0.25), length=unknown(1.0))
    problem = m3c.Problem(clean + noise, forward, prior, m3c.Noise(unknown(3.0)), truth=truth)
    return m3c.estimate(problem, "m3c", probes=24, **options)


if __name__ == "__main__":
    main(progress=print, out="results/seismic_script", overwrite=True)
