"""Problems in which thousands of eigenvalues of Ψ stand above the noise."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import loadmat

import pde_m3c as m3c
from pde_m3c.problems.super_resolution import photograph

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def unknown_matern(grid, nu=0.5, **settings):
    return m3c.GridMatern(grid, nu=nu, std=m3c.Parameter(), length=m3c.Parameter(), **settings)


def noisy(forward, prior, truth, share, seed):
    """The problem with noise of that `share` of the data's root mean square."""
    clean = forward @ truth
    noise = share * np.sqrt(np.mean(clean**2)) * np.random.default_rng(seed).normal(size=len(clean))
    return m3c.Problem(clean + noise, forward, prior, m3c.Noise(m3c.Parameter()), truth=truth)


def places(count, pattern, rng):
    """In the unit square: "even", "clustered", "repeated" ten times each, or along "lines"."""
    if pattern == "clustered":
        centres, widths = rng.uniform(0.1, 0.9, (30, 2)), 10 ** rng.uniform(-2.5, -1.2, (30, 1))
        which = rng.integers(30, size=count)
        return (centres[which] + widths[which] * rng.normal(size=(count, 2))).clip(0, 1)
    if pattern == "lines":
        starts, ends = rng.random((2, 40, 2))[:, rng.integers(40, size=count)]
        return starts + rng.random((count, 1)) * (ends - starts)
    repeats = 10 if pattern == "repeated" else 1
    return np.repeat(rng.random((count // repeats, 2)), repeats, axis=0)


def points(count, seed=0, size=128, pattern="even", mesh=False, length=0.05):
    """Values of a Matérn field with ν = 3/2, with 1% noise."""
    rng, grid = np.random.default_rng(seed), m3c.Grid((size, size), 1 / (size - 1))
    known = m3c.GridMatern(grid, nu=1.5, std=1.0, length=length)
    truth, where = known.sample([rng], known.settings)[:, 0], places(count, pattern, rng)
    problem = noisy(m3c.point_matrix(grid, where), unknown_matern(grid, 1.5), truth, 0.01, seed + 9)
    if not mesh:
        return problem
    from mpi4py import MPI

    import dolfinx

    from pde_m3c import fem

    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, size, size)
    space = dolfinx.fem.functionspace(square, ("Lagrange", 1))
    prior = fem.Matern(space, nu=1.5, std=m3c.Parameter(), length=m3c.Parameter())
    return m3c.Problem(problem.data, fem.Points(space, where), prior, m3c.Noise(m3c.Parameter()))


def tomography(seed=0, size=128, angles=60):
    """Parallel rays through the disc that the portrait's square holds."""
    grid = m3c.Grid((size, size), 1 / size, origin=0.5 / size - 0.5)
    angle, offset = np.meshgrid(np.arange(angles) * np.pi / angles, grid.coordinates[:size, 1])
    angle, offset = angle.T.reshape(-1, 1), offset.T.reshape(-1, 1)
    across, along = np.c_[np.cos(angle), np.sin(angle)], np.c_[-np.sin(angle), np.cos(angle)]
    ends = [offset * across + sign * np.sqrt(0.25 - offset**2) * along for sign in (-1, 1)]
    rays = m3c.ray_matrix(grid, *ends)
    return noisy(rays, unknown_matern(grid), photograph(size).ravel(), 0.01, seed)


def blur(seed=0, size=128, width=1.5):
    """The portrait under a Gaussian blur of `width` pixels, with black beyond its border."""
    lags = np.arange(-int(4 * width), int(4 * width) + 1)
    weights = np.exp(-((lags / width) ** 2) / 2)
    line = sparse.diags_array(list(weights / weights.sum()), offsets=lags, shape=(size, size))
    prior = unknown_matern(m3c.Grid((size, size), 1 / size))
    return noisy(sparse.kron(line, line, "csr"), prior, photograph(size).ravel(), 0.01, seed)


def ir_tools(seed=0, blocky=False):
    """IR Tools' seismic problem, with its data or with those of a few blocks at 0.3% noise."""
    stored, grid = loadmat(SHARED / "irtools_seismic_256.mat"), m3c.Grid((256, 256), 1 / 255)
    if not blocky:
        noise, truth = m3c.Noise(m3c.Parameter()), stored["x_true"]
        return m3c.Problem(stored["b"], stored["A"], unknown_matern(grid), noise, truth=truth)
    rng, field = np.random.default_rng(seed), np.full((256, 256), 0.2)
    for corner, sides in zip(
        rng.integers(200, size=(8, 2)), rng.integers(25, 90, (8, 2)), strict=True
    ):
        field[tuple(map(slice, corner, corner + sides))] = rng.uniform(0.3, 1)
    return noisy(stored["A"], unknown_matern(grid), field.ravel(), 0.003, seed + 9)


def scan(seed=0, size=256):
    """The acrylic disc of the Helsinki Tomography Challenge (Meaney and Heikkilä), over 60°."""
    stored = loadmat(SHARED / "htc2022_ta_sparse_example.mat", simplify_cells=True)["CtDataLimited"]
    angle = np.radians(stored["parameters"]["angles"])[:, None, None]
    along = np.concatenate([np.sin(angle), -np.cos(angle)], axis=2)
    across = np.concatenate([np.cos(angle), np.sin(angle)], axis=2)
    pixels = -143.08 * along + 0.2 * (np.arange(560) - 279.5)[:, None] * across
    sources, spans = (x.reshape(-1, 2) for x in np.broadcast_arrays(410.66 * along, pixels))
    spans = spans - sources
    crossings = np.sort([(side - sources) / spans for side in (-42, 42)], axis=0)
    enter, leave = crossings[0].max(axis=1)[:, None], crossings[1].min(axis=1)[:, None]
    grid = m3c.Grid((size, size), 84 / size, origin=42 / size - 42)
    rays = m3c.ray_matrix(grid, sources + enter * spans, sources + leave * spans)
    noise = m3c.Noise(m3c.Parameter())
    return m3c.Problem(stored["sinogram"].ravel(), rays, unknown_matern(grid), noise)


def temperatures(prior=unknown_matern):
    """The MODIS temperatures of Heaton and others under a linear trend, and their test pixels."""
    stored = np.load(SHARED / "satellite_temperatures.npz")
    axes = [stored["longitude"], stored["latitude"]]
    grid = m3c.Grid([*map(len, axes)], [np.diff(x).mean() for x in axes], [x[0] for x in axes])

    def pixels(name):
        values = stored[name].ravel().astype(float)
        where = grid.coordinates[seen := np.isfinite(values)]
        trend = {"constant": 1, "longitude": where[:, 0], "latitude": where[:, 1]}
        return values[seen], m3c.point_matrix(grid, where), trend

    data, forward, trend = pixels("train")
    noise = m3c.Noise(m3c.Parameter())
    return m3c.Problem(data, forward, prior(grid), noise, covariates=trend), pixels("test")
