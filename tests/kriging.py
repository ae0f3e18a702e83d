"""Every kind of model on one small survey, with universal kriging by dense algebra beside it."""

import numpy as np
from scipy import special
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import pde_m3c as m3c
from pde_m3c import Noise, Parameter

GRID = m3c.Grid((13, 11), (1 / 12, 1 / 10))
NODES, SIZE = GRID.coordinates, 130
SCALE = 0.3 + NODES[:, 0]
_generator = np.random.default_rng(5)
SENSORS, TIMES = _generator.uniform(0, 1, (SIZE, 2)), np.cumsum(_generator.uniform(0.5, 1.5, SIZE))
MATRIX = m3c.point_matrix(GRID, SENSORS).toarray()
KIT = np.arange(SIZE) % 2
KNOWN = 0.6 ** np.abs(np.subtract.outer(*[np.arange(SIZE)] * 2)) * np.outer(1 + KIT, 1 + KIT)
COVARIATES = {"level": np.ones(SIZE), "east": SENSORS[:, 0] + 500, "kit": 1.0 * KIT}


def matern(points, nu, length, angle=0.0):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    points = (points @ turn if angle else points) / length
    z = np.sqrt(2 * nu) * cdist(points, points) + 1e-20
    return 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)


class Ring(m3c.Prior):
    """A user's own prior: a damped cosine along x, times an exponential along y."""

    def __init__(self, **settings):
        super().__init__(len(NODES), **settings)

    @staticmethod
    def matrix(period):
        x, y = (np.abs(np.subtract.outer(axis, axis)) for axis in NODES.T)
        return np.cos(2 * np.pi * x / period) * np.exp(-x - 2 * y)

    def correlate(self, x, values):
        return self.matrix(values["period"]) @ x

    def sample(self, generators, values):
        root = np.linalg.cholesky(self.matrix(values["period"]))
        return root @ np.transpose(
            [generator.standard_normal(len(root)) for generator in generators]
        )


def grid_prior(**settings):
    return m3c.GridMatern(GRID, **{"std": Parameter(), "length": Parameter()} | settings)


def plain(t):
    return t["prior.std"] ** 2 * matern(NODES, 0.5, t["prior.length"])


def independent(t):
    return t["noise.variance"] * np.eye(SIZE)


def along_time(t):
    same = KIT[:, None] == KIT
    return t["noise.variance"] * matern(TIMES[:, None], 0.5, t["noise.length"]) * same


def known_by_groups(t):
    std = np.sqrt(t["noise.variance"])[KIT]
    return KNOWN * std * std[:, None]


TRUE = {"noise.variance": 0.02, "prior.std": 1.0, "prior.length": 0.4}
# For each: what differs from the plain problem, in the package and by dense algebra, and its θ.
MODELS = {
    "covariates": (lambda: {"covariates": COVARIATES}, {"trend": COVARIATES}, TRUE),
    "free mean": (
        lambda: {"prior": grid_prior(mean=Parameter()), "covariates": {"kit": KIT}},
        {"trend": {"kit": KIT}},
        TRUE | {"prior.mean": 2.0},
    ),
    "own prior": (
        lambda: {"prior": Ring(std=Parameter(), period=Parameter(0.6, (0.3, 2)))},
        {"prior": lambda t: t["prior.std"] ** 2 * Ring.matrix(t["prior.period"])},
        {"noise.variance": 0.02, "prior.std": 1.0, "prior.period": 0.5},
    ),
    "sum": (
        lambda: {"prior": m3c.Sum(broad=grid_prior(nu=2.5), fine=grid_prior(length=0.1))},
        {
            "prior": lambda t: (
                t["prior.broad.std"] ** 2 * matern(NODES, 2.5, t["prior.broad.length"])
                + t["prior.fine.std"] ** 2 * matern(NODES, 0.5, 0.1)
            )
        },
        {
            "noise.variance": 0.02,
            "prior.broad.std": 2,
            "prior.broad.length": 0.5,
            "prior.fine.std": 0.5,
        },
    ),
    "points and nu": (
        lambda: {"prior": m3c.PointMatern(NODES, nu=Parameter(), std=Parameter(), length=0.3)},
        {"prior": lambda t: t["prior.std"] ** 2 * matern(NODES, t["prior.nu"], 0.3)},
        {"noise.variance": 0.02, "prior.std": 1.0, "prior.nu": 1.2},
    ),
    "angle and scale": (
        lambda: {
            "prior": grid_prior(nu=1.5, length=Parameter(size=2), angle=Parameter(), scale=SCALE)
        },
        {
            "prior": lambda t: (
                np.outer(SCALE, SCALE)
                * (t["prior.std"] ** 2 * matern(NODES, 1.5, t["prior.length"], t["prior.angle"]))
            )
        },
        TRUE | {"prior.length": np.array([0.7, 0.2]), "prior.angle": 0.6},
    ),
    "known correlation": (
        lambda: {"noise": Noise(Parameter(), correlation=KNOWN, groups=KIT)},
        {"noise": known_by_groups},
        TRUE | {"noise.variance": np.array([0.05, 0.03])},
    ),
    "noise in time": (
        lambda: {"noise": Noise(Parameter(), positions=TIMES, length=Parameter(), series=KIT)},
        {"noise": along_time},
        TRUE | {"noise.variance": 0.2, "noise.length": 8.0},
    ),
    "missing": (lambda: {"missing": "skip"}, {"kept": np.arange(SIZE) % 7 > 0}, TRUE),
}


class Survey:
    """Data drawn from one of the `MODELS`, its `problem`, and the answers at any θ."""

    def __init__(self, name, seed=0):
        options, dense, self.true = MODELS[name]
        self.prior, self.noise = dense.get("prior", plain), dense.get("noise", independent)
        self.kept, self.covariates = dense.get("kept", np.ones(SIZE, bool)), dense.get("trend", {})
        trend = np.reshape(list(self.covariates.values()), (-1, SIZE)).T
        root = np.linalg.cholesky(MATRIX @ self.prior(self.true) @ MATRIX.T + self.noise(self.true))
        data = root @ np.random.default_rng(seed).standard_normal(SIZE) + trend.sum(axis=1)
        data = np.where(self.kept, data + self.true.get("prior.mean", 0), np.nan)
        given = {"prior": grid_prior(), "noise": Noise(Parameter())} | options()
        self.problem = m3c.Problem(data, MATRIX, **given)
        self.data, self.matrix, self.trend = data[self.kept], MATRIX[self.kept], trend[self.kept]

    def psi(self, theta):
        noise = self.noise(theta)[np.ix_(self.kept, self.kept)]
        return self.matrix @ self.prior(theta) @ self.matrix.T + noise

    def objective(self, theta):
        psi, misfit = self.psi(theta), self.data - theta.get("prior.mean", 0)
        weighted = np.linalg.solve(psi, self.trend)
        rest = misfit - self.trend @ np.linalg.solve(self.trend.T @ weighted, weighted.T @ misfit)
        logdets = np.linalg.slogdet(psi)[1] + np.linalg.slogdet(self.trend.T @ weighted)[1]
        return (logdets + rest @ np.linalg.solve(psi, rest)) / 2

    def minimum(self):
        signed = self.problem.mask({"prior.mean", "prior.angle"} & set(self.true))

        def value(u):
            return self.objective(self.problem.named(np.where(signed, u, np.exp(u))))

        start = self.problem.vector(self.true)
        return minimize(value, np.where(signed, start, np.log(start)), tol=1e-4).fun

    def predict(self, theta, rows, trend):
        """From the bordered system, in which a free mean is one more covariate."""
        columns, covariance = self.trend, self.prior(theta)
        if "prior.mean" in theta:
            columns, trend = np.c_[columns, np.ones(len(columns))], np.c_[trend, rows.sum(axis=1)]
        system = np.block([[self.psi(theta), columns], [columns.T, 0 * columns.T @ columns]])
        right = np.vstack([self.matrix @ covariance @ rows.T, trend.T])
        weights = np.linalg.solve(system, right)
        variance = np.diag(rows @ covariance @ rows.T - weights.T @ right)
        return self.data @ weights[: len(self.data)], np.sqrt(variance)

    def leave_one_out(self, theta):
        """By refitting without each datum in turn."""
        psi, mean, found = self.psi(theta), theta.get("prior.mean", 0), []
        system = np.block([[psi, self.trend], [self.trend.T, 0 * self.trend.T @ self.trend]])
        padded = np.pad(self.data - mean, (0, self.trend.shape[1]))
        for row in range(len(psi)):
            rest = np.arange(len(system)) != row
            weights = np.linalg.solve(system[np.ix_(rest, rest)], system[rest, row])
            found.append(
                [mean + weights @ padded[rest], psi[row, row] - weights @ system[rest, row]]
            )
        return np.array(found)[:, 0], np.sqrt(np.array(found)[:, 1])
