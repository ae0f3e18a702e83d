"""Problems with more eigenvalues above the noise than a first preconditioner has."""

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import pde_m3c as m3c

free = m3c.Parameter


def field(grid, nu, length, generator):
    prior = m3c.GridMatern(grid, nu=nu, std=1.0, length=length)
    return prior.sample([generator], prior.settings)[:, 0]


def observed(forward, prior, truth, share, generator, **options):
    clean = forward @ truth
    data = clean + share * clean.std() * generator.standard_normal(len(clean))
    return m3c.Problem(data, forward, prior, options.pop("noise", m3c.Noise(free())), **options)


def places(pattern, count, generator):
    if pattern == "clusters":
        centres = generator.uniform(0.15, 0.85, (12, 2))[np.arange(count) % 12]
        return (centres + 0.04 * generator.standard_normal((count, 2))).clip(0, 1)
    if pattern == "lines":
        return np.c_[generator.random(count), generator.integers(1, 12, count) / 12]
    repeats = 4 if pattern == "repeats" else 1
    return np.repeat(generator.random((count // repeats, 2)), repeats, axis=0)


def points(pattern="even", count=900, prior=None, **options):
    generator, grid = np.random.default_rng(4), m3c.Grid((40, 40), 1 / 39)
    forward = m3c.point_matrix(grid, places(pattern, count, generator))
    prior = prior(grid) if prior else m3c.GridMatern(grid, nu=1.5, std=free(), length=free())
    return observed(forward, prior, field(grid, 1.5, 0.1, generator), 0.03, generator, **options)


def rays(count=700, size=48):
    generator, grid = np.random.default_rng(5), m3c.Grid((size, size), 1 / (size - 1))
    forward = m3c.ray_matrix(grid, *generator.random((2, count, 2)))
    prior = m3c.GridMatern(grid, std=free(), length=free())
    return observed(forward, prior, field(grid, 0.5, 0.2, generator), 0.01, generator)


def blurred(x):
    images = x.reshape(40, 40, -1)
    return ndimage.gaussian_filter(images, (0.8, 0.8, 0), mode="constant").reshape(x.shape)


def blur(**options):
    """As an operator, which has no entries to read."""
    generator, grid = np.random.default_rng(6), m3c.Grid((40, 40), 1 / 40)
    forward = LinearOperator((1600, 1600), blurred, blurred, blurred, float, blurred)
    prior = m3c.GridMatern(grid, std=free(), length=free())
    return observed(forward, prior, field(grid, 0.5, 0.2, generator), 0.01, generator, **options)


def on_a_mesh(comm, count=700):
    import dolfinx

    from pde_m3c import fem

    generator, grid = np.random.default_rng(7), m3c.Grid((60, 60), 1 / 59)
    where = generator.random((count, 2))
    data = m3c.point_matrix(grid, where) @ field(grid, 1, 0.15, generator)
    space = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_square(comm, 28, 28), ("P", 1))
    prior = fem.Matern(space, nu=1, std=free(), length=free())
    data += 0.02 * generator.standard_normal(count)
    return m3c.Problem(data, fem.Points(space, where), prior, m3c.Noise(free()))
