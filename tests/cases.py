"""Small problems, each with a dense reference that shares no code with the package."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import pde_m3c as m3c


class Blur(m3c.ForwardModel):
    """Gaussian averages around some points. It has no derivative of its own."""

    def __init__(self, distances, width):
        self.distances, self.width, self.shape = distances, width, distances.shape

    def matrix(self, width):
        return np.exp(-((self.distances / width) ** 2) / 2) / (width * self.shape[1])

    def apply(self, x, width=None):
        return self.matrix(width or self.width) @ x

    def adjoint(self, y, width=None):
        return self.matrix(width or self.width).T @ y


class Deblurring:
    """A line of unknowns with an exponential kernel; the names in `unknown` are estimated."""

    TRUE = {  # noqa: RUF012
        "noise.variance": 0.01,
        "prior.std": 1.0,
        "prior.length": 0.1,
        "prior.mean": 2.0,
        "forward.width": 0.02,
    }
    COVARIANCE = ("noise.variance", "prior.std", "prior.length")

    def __init__(self, unknown=COVARIANCE, data=150, size=120, seed=0, **problem_options):
        generator = np.random.default_rng(seed)
        self.nodes = np.linspace(0, 1, size)[:, None]
        self.distances = cdist(np.linspace(0, 1, data)[:, None], self.nodes)
        matrix, covariance, _ = self.parts({})
        self.truth = 2 + np.linalg.cholesky(covariance) @ generator.standard_normal(size)
        self.data = matrix @ self.truth + 0.1 * generator.standard_normal(data)
        given = {
            name: m3c.Parameter(1.5 * value, (value / 1e3, value * 1e3))
            if name in unknown
            else value
            for name, value in self.TRUE.items()
        }
        settings = {name: given[f"prior.{name}"] for name in ("std", "length", "mean")}
        self.problem = m3c.Problem(
            self.data,
            Blur(self.distances, given["forward.width"]),
            m3c.GridMatern((size,), 1 / (size - 1), **settings),
            m3c.Noise(given["noise.variance"]),
            **problem_options,
        )

    def without_coarse_model(self):
        """Leave the problem to the Nyström preconditioner, as on a mesh."""
        self.problem.prior.coarse_model = lambda rank: None
        return self

    def parts(self, theta):
        """A, Q and Ψ."""
        at = self.TRUE | theta
        matrix = Blur(self.distances, None).matrix(at["forward.width"])
        covariance = at["prior.std"] ** 2 * np.exp(
            -cdist(self.nodes, self.nodes) / at["prior.length"]
        )
        return (
            matrix,
            covariance,
            matrix @ covariance @ matrix.T + at["noise.variance"] * np.eye(len(matrix)),
        )

    def objective(self, theta):
        matrix, _, psi = self.parts(theta)
        return gaussian_objective(
            psi, self.data - matrix.sum(axis=1) * (self.TRUE | theta)["prior.mean"]
        )

    def in_logarithms(self, logarithms):
        return self.objective(dict(zip(self.problem.parameters, np.exp(logarithms), strict=True)))

    def minimum(self):
        start = np.log([self.TRUE[name] for name in self.problem.parameters])
        return minimize(self.in_logarithms, start, method="BFGS").fun

    def posterior(self, theta):
        """The mean and the covariance of x."""
        matrix, covariance, psi = self.parts(theta)
        mean = np.full(len(self.nodes), (self.TRUE | theta)["prior.mean"])
        gain = np.linalg.solve(psi, matrix @ covariance).T
        return mean + gain @ (self.data - matrix @ mean), covariance - gain @ matrix @ covariance


class Shifted(m3c.ForwardModel):
    """Readings of a rough line, then again under each unknown shift. F has many minima."""

    def __init__(self, truth):
        self.truth, self.shape = np.array(truth), (40 * (1 + len(truth)), 150)
        self.shift = m3c.Parameter(0 * self.truth, (-0.2, 0.2))

    def matrix(self, shift):
        places = np.ravel(np.r_[0, shift][:, None] + np.linspace(0.25, 0.75, 40))
        rows = np.exp(-(((places[:, None] - np.linspace(0, 1, 150)) / 0.01).clip(-9, 9) ** 2))
        return rows / rows.sum(axis=1, keepdims=True)

    def apply(self, x, shift):
        return self.matrix(shift) @ x

    def adjoint(self, y, shift):
        return self.matrix(shift).T @ y

    def problem(self):
        generator, free = np.random.default_rng(3), m3c.Parameter
        field = np.convolve(generator.standard_normal(158), np.hanning(9) / 2, "valid")
        data = self.apply(field, self.truth) + 0.05 * generator.standard_normal(self.shape[0])
        prior = m3c.GridMatern((150,), 1 / 149, nu=1.5, std=free(), length=free())
        return m3c.Problem(data, self, prior, m3c.Noise(free()))


def gaussian_objective(psi, misfit):
    return np.linalg.slogdet(psi)[1] / 2 + misfit @ np.linalg.solve(psi, misfit) / 2


def adjoint_error(model, rows=None, **values):
    generator = np.random.default_rng(0)
    x = generator.standard_normal((rows or model.shape[1], 3))
    y = generator.standard_normal((model.shape[0], 3))
    left, right = y.T @ model.apply(x, **values), model.adjoint(y, **values).T @ x
    return np.abs(left - right).max() / np.abs(left).max()


def taylor_order(function, slope, first=1e-2):
    """The order at which function(h) − function(0) − h slope vanishes: 2 if `slope` is right."""
    base, steps = function(0.0), first / 2.0 ** np.arange(4)
    errors = [np.linalg.norm(np.ravel(function(h) - base - h * slope)) for h in steps]
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def marginal_of(problem, **settings):
    from pde_m3c.methods.evaluation.marginal import Marginal
    from pde_m3c.methods.settings import Settings
    from pde_m3c.model.box import make_box
    from pde_m3c.model.operators import Operators

    operators = Operators(problem)
    return Marginal(operators, make_box(operators), Settings(**settings))


def exact_evaluation(problem, **settings):
    from pde_m3c.methods.evaluation.evaluator import Request
    from pde_m3c.methods.evaluation.exact import Exact

    marginal = marginal_of(problem, **settings)
    return marginal, Exact(marginal)(Request(marginal.box.start, 0, marginal.box.start))


def gradient_orders(problem, first=1e-2, **settings):
    """The Taylor order of the exact method's gradient of F, in each entry of θ."""
    marginal, evaluation = exact_evaluation(problem, **settings)
    box = marginal.box

    def along(unit):
        return lambda h: m3c.objective(problem, problem.named(box.theta(box.start + h * unit)))

    return [
        taylor_order(along(unit), evaluation.gradient @ unit, first)
        for unit in np.eye(problem.size)
    ]
