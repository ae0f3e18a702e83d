"""Small nonlinear models in NumPy, and Laplace's approximation for them by dense algebra."""

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.spatial.distance import cdist

import pde_m3c as m3c


class Darcy(m3c.NonlinearModel):
    """−∇·(eˣ∇u) = rate · well by finite volumes, with u = 0 around the square."""

    def __init__(self, size=10, sensors=30, wells=2, seed=0, rate=1.0):
        rng, self.rate = np.random.default_rng(seed), rate
        self.grid = m3c.Grid((size, size), 1 / size, origin=0.5 / size)
        jump, same = (
            sparse.eye_array(size + 1, size) - sparse.eye_array(size + 1, size, k=-1),
            sparse.eye_array(size),
        )
        self._jumps = sparse.vstack([sparse.kron(jump, same), sparse.kron(same, jump)]).toarray()
        self._means = np.abs(self._jumps) / np.abs(self._jumps).sum(axis=1, keepdims=True)
        cells = rng.permutation(size**2)
        self._read, self._wells = cells[:sensors], np.eye(size**2)[:, cells[-wells:]]
        self.shape = sensors * wells, size**2

    def _factor(self, x):
        self._flows = np.exp(self._means @ x)[:, None] * self._jumps
        return linalg.cho_factor(self._jumps.T @ self._flows)

    def simulate(self, x, rate=None):
        rate = self.rate if rate is None else rate
        return rate * linalg.cho_solve(self._factor(x), self._wells)[self._read].T.ravel()

    def jacobian(self, x, rate=None):
        factor, rate = self._factor(x), self.rate if rate is None else rate
        adjoints = self._jumps @ linalg.cho_solve(factor, np.eye(len(x))[:, self._read])
        flows = self._flows @ linalg.cho_solve(factor, self._wells)
        return -rate * np.vstack([adjoints.T * flow @ self._means for flow in flows.T])


def covariance(grid, std, length):
    """Matérn's, with ν = 3/2."""
    scaled = np.sqrt(3) * cdist(grid.coordinates, grid.coordinates) / length
    return std**2 * (1 + scaled) * np.exp(-scaled)


def drawn(model, grid, seed, std=1.0, length=0.25, noise=0.003, mean=0.0, **values):
    """x from the prior, and its data."""
    rng = np.random.default_rng([seed, 7])
    x = mean + np.linalg.cholesky(covariance(grid, std, length)) @ rng.normal(size=grid.size)
    clean = model.simulate(x, **values)
    return x, clean + noise * rng.normal(size=len(clean))


def unknown_theta(model, grid, data, mean=0.0, **options):
    prior = m3c.GridMatern(grid, nu=1.5, std=m3c.Parameter(), length=m3c.Parameter(), mean=mean)
    return m3c.Problem(data, model, prior, m3c.Noise(m3c.Parameter()), **options)


class Dense:
    """The MAP point by SciPy's least squares, from the last one, and what follows from it."""

    def __init__(self, model, grid, data, start):
        self._model, self._grid, self._data, self.x = model, grid, data, start

    def __call__(self, theta):
        """The full Laplace objective. It leaves `x` and its `covariance`."""
        values = {k[8:]: value for k, value in theta.items() if k.startswith("forward.")}
        prior = covariance(self._grid, theta["prior.std"], theta["prior.length"])
        root, noise = np.linalg.cholesky(prior), theta["noise.variance"] ** 0.5
        mean, identity = theta.get("prior.mean", 0.0), np.eye(len(root))

        def residuals(white):
            return np.r_[
                (self._model.simulate(mean + root @ white, **values) - self._data) / noise, white
            ]

        def slopes(white):
            jacobian = self._model.jacobian(mean + root @ white, **values)
            return np.vstack([jacobian @ root / noise, identity])

        start = linalg.solve_triangular(root, self.x - mean, lower=True)
        found = optimize.least_squares(
            residuals, start, slopes, method="lm", ftol=1e-13, xtol=1e-13
        )
        hessian = slopes(found.x).T @ slopes(found.x)
        self.x, self.covariance = mean + root @ found.x, root @ np.linalg.solve(hessian, root.T)
        return found.cost + np.linalg.slogdet(hessian)[1] / 2 + len(self._data) * np.log(noise)

    def excess(self, result):
        """How far the result's θ is above the minimum. The search is in its own stds."""
        names = list(result.theta)
        theta, std = (np.array([*x.values()]) for x in (result.theta, result.theta_std))
        linear = np.array(names) == "prior.mean"
        root = (
            np.linalg.cholesky(result.correlation)
            * np.where(linear, std, np.minimum(std / theta, 1))[:, None]
        )

        def value(white):
            move = root @ white
            return self(
                dict(zip(names, np.where(linear, theta + move, theta * np.exp(move)), strict=True))
            )

        here = value(0 * theta)
        options = {"eps": 1e-2, "maxiter": 6, "ftol": 1e-6}
        return (
            here
            - optimize.minimize(
                value, 0 * theta, method="L-BFGS-B", bounds=[(-3, 3)] * len(theta), options=options
            ).fun
        )


class Blurred(m3c.Positive):
    """A blur of exp(x) on a line, with its Jacobian as an array."""

    def __init__(self, size=40, data=30, width=0.04):
        self.grid = m3c.Grid((size,), 1 / size)
        kernel = np.exp(
            -((np.linspace(0, 1, data)[:, None] - self.grid.coordinates.T) ** 2) / width**2 / 2
        )
        self.matrix = kernel / kernel.sum(axis=1, keepdims=True)
        super().__init__(self.matrix)

    def jacobian(self, x):
        return self.matrix * np.exp(x)


def markov_chains(model, data, dense, theta, steps, chains=200):
    """The last half of preconditioned Crank–Nicolson chains for a `Blurred`: (steps, n, chains).

    They begin at the MAP point. The Gaussian only shapes their proposals, of many sizes.
    """
    rng, root = np.random.default_rng(0), np.linalg.cholesky(dense.covariance)
    prior = np.linalg.cholesky(covariance(model.grid, theta["prior.std"], theta["prior.length"]))
    whiten = np.linalg.inv(prior)

    def weight(white):
        x = dense.x[:, None] + root @ white
        misfit = (
            np.sum((model.matrix @ np.exp(x) - data[:, None]) ** 2, 0) / theta["noise.variance"]
        )
        return (np.sum(white**2, 0) - misfit - np.sum((whiten @ x) ** 2, 0)) / 2

    white, kept = np.zeros((len(root), chains)), []
    level = weight(white)
    for step in range(steps):
        size = 10 ** rng.uniform(-1.5, 0, chains)
        trial = np.sqrt(1 - size**2) * white + size * rng.standard_normal(white.shape)
        taken = np.log(rng.random(chains)) < (found := weight(trial)) - level
        white, level = np.where(taken, trial, white), np.where(taken, found, level)
        if step >= steps // 2 and not step % 20:
            kept.append(dense.x[:, None] + root @ white)
    return np.array(kept)


def against_chains(seed, std, noise, steps):
    """A result with θ given; its rms distance from the chains in mean and std; and their drift."""
    model, theta = Blurred(), {"noise.variance": noise**2, "prior.std": std, "prior.length": 0.1}
    _, data = drawn(model, model.grid, seed, std, 0.1, noise)
    prior = m3c.GridMatern(model.grid, nu=1.5, std=std, length=0.1)
    result = m3c.estimate(m3c.Problem(data, model, prior, m3c.Noise(std=noise)))
    dense = Dense(model, model.grid, data, result.posterior.mean)
    dense(theta)
    draws = markov_chains(model, data, dense, theta, steps)
    spread, (early, late) = (
        draws.std(axis=(0, 2)),
        (x.mean(axis=(0, 2)) for x in np.array_split(draws, 2)),
    )
    distance = np.hypot(result.posterior.mean - (early + late) / 2, result.posterior.std - spread)
    return result, *(np.sqrt(np.mean((x / spread) ** 2)) for x in (distance, early - late))
