"""Two views of the curvature of F. Neither rests on the preconditioner being good."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import exprel

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.stages import each, stage
from pde_m3c.methods.evaluation.evaluator import Evaluation, Evaluator
from pde_m3c.methods.evaluation.marginal import Fit, Marginal
from pde_m3c.model.roles import Kind

_INFORMATION_SOLVES = 12
_RIDGE_FLOOR = 1e-3
_MODEL_STEP = 1e-5
# As a share of a posterior std, or of the box's `unit` if that is less.
_HESSIAN_STEP = 0.02
_MANY_AXES = 8


def information(marginal: Marginal, current: Evaluation) -> Array:
    """The Fisher information, from a few columns y and loose solves. It is never indefinite.

    It is the mean of ½ (∂ᵢΨ y)ᵀ Ψ⁻¹ (∂ⱼΨ y), plus (∂ᵢAμ)ᵀ Ψ⁻¹ (∂ⱼAμ) and the hyperprior's part.
    Where the noise or the prior has parameters, the y are probes. Where only A has, y is
    Ψ⁻¹(b − Aμ), which gives the average information: p solves, and true to the actual field.
    """
    fit, box = current.fit, marginal.box
    columns = fit.solution
    if not marginal.problem.entries(Kind.MODEL, Kind.MEAN).all():
        solves = _INFORMATION_SOLVES // (1 + current.is_dear)
        columns = current.spare_probes[:, : max(1, solves // len(fit.point))]
    covariance, mean = _tangents(marginal, fit, columns)
    *products, mean_product = _inner_products(marginal, fit, [*covariance, mean])
    balance = _balance(marginal, current)
    matrix = np.mean(products, axis=0) / 2 * balance * balance[:, None]
    # A few probes can miss the few modes that curve a ridge. Each of those adds at most about one.
    matrix += np.diag(np.minimum(_RIDGE_FLOOR * np.diag(matrix), 1) * box.logarithmic)
    slope = box.slope(fit.point)
    _, first, second = marginal.problem.penalty(fit.psi.theta)
    hyperprior = (slope**2 * second + box.logarithmic * slope * first).clip(0)
    hyperprior[box.knee > 0] = 0  # It is flat where the data are, or there would be no knee.
    return matrix + mean_product + np.diag(hyperprior)


def _balance(marginal: Marginal, current: Evaluation) -> Array:
    """Factors that make a scoring step right for a variance that is decades off.

    With a ratio c of its misfit term to its trace term, the best step is log c, where scoring
    takes c − 1. All that is in A Q Aᵀ shares the factor of the std, which keeps ridges intact.
    """
    problem, factors = marginal.problem, np.ones(len(current.gradient))

    def factor(name: str) -> Array:
        rows = problem.slices[name]
        trace, misfit = current.trace_gradient[rows], -current.fit_gradient[rows]
        ratio = np.where(trace > 0, misfit / np.where(trace > 0, trace, 1), 1).clip(1e-4, 1e30)
        return np.sqrt(exprel(np.log(ratio)))

    for name in problem.names(Kind.STD):
        factors[problem.mask(problem.siblings(name)) | problem.entries(Kind.MODEL)] = factor(name)
    for name in problem.names(Kind.VARIANCE):
        factors[problem.mask(problem.siblings(name))] = factor(name).mean()
        factors[problem.slices[name]] = factor(name)
    return factors


def _inner_products(marginal: Marginal, fit: Fit, blocks: list[Array]) -> list[Array]:
    """Bᵀ Ψ⁻¹ B for each block B."""
    bases, weights = [], []
    for block in blocks:
        # Along a ridge the columns nearly cancel, so the solves are for an orthonormal basis.
        norms = np.linalg.norm(whitened := fit.whitener.whiten(block), axis=0)
        units = np.where(norms > 0, norms, np.inf)
        _, values, rotation = np.linalg.svd(whitened / units, full_matrices=False)
        values, rotation = values[values > 1e-7], rotation[values > 1e-7]
        bases.append(block / units @ rotation.T / values)
        weights.append(norms[:, None] * rotation.T * values)
    stacked = np.hstack(bases)
    if stacked.size:
        stacked = marginal.solve(fit.psi, fit.whitener, stacked, rtol=0.2)
    solutions = np.split(stacked, np.cumsum([basis.shape[1] for basis in bases])[:-1], axis=1)
    products = []
    for basis, solution, weight in zip(bases, solutions, weights, strict=True):
        values, vectors = np.linalg.eigh((basis.T @ solution + solution.T @ basis) / 2)
        root = weight @ vectors * np.sqrt(np.abs(values))
        products.append(root @ root.T)
    return products


def _tangents(marginal: Marginal, fit: Fit, columns: Array) -> tuple[Array, Array]:
    """∂Ψ/∂u y for each of the k `columns`, shape (k, m, p), and ∂(Aμ)/∂u, shape (m, p)."""
    psi, slope = fit.psi, marginal.box.slope(fit.point)
    covariance, mean = slope * psi.tangents(columns), slope * psi.mean_tangents()
    entries = np.flatnonzero(marginal.problem.entries(Kind.MODEL)).tolist()
    if not entries:
        return covariance, mean
    # A forward model offers contractions only, so its tangents are differences.
    base = np.hstack([psi.signal(columns), -psi.misfit])
    size = marginal.operators.difference_step(_MODEL_STEP)

    def difference(entry: int) -> Array:
        moved, step = marginal.box.neighbour(fit.point, entry, size)
        there = marginal.psi(moved)
        return (np.hstack([there.signal(columns), -there.misfit]) - base).T / step

    differences = np.stack(_each(marginal, lambda k: difference(entries[k]), len(entries)), axis=2)
    covariance[..., entries], mean[:, entries] = differences[:-1], differences[-1]
    return covariance, mean


def _differences(
    evaluator: Evaluator, change: Callable[[Array], Array], point: Array, axes: Array
) -> Array:
    """A step along each of the `axes`, or against it, and the `change` there: (2, axes, p)."""
    marginal, box = evaluator.marginal, evaluator.marginal.box

    def along(number: int) -> Array:
        sides = [box.clip(point + axes[number]), box.clip(point - axes[number])]
        if np.abs(sides[0] - point).sum() < 0.99 * np.abs(sides[1] - point).sum():
            sides.reverse()
        try:
            return np.array([sides[0] - point, change(sides[0])])
        except SolveError:
            return np.array([sides[1] - point, change(sides[1])])

    def counted(number: int) -> tuple[Array, int]:
        known = evaluator.evaluations
        return along(number), max(evaluator.evaluations - known, 1)

    if len(axes) >= _MANY_AXES:
        marginal.say(f"measuring the curvature of F along {len(axes)} axes")
    before = evaluator.evaluations
    found, counts = zip(*_each(marginal, counted, len(axes), _MANY_AXES), strict=True)
    evaluator.evaluations = before + sum(counts)  # Whichever group made them.
    return np.stack(found, axis=1)


def _each[T](marginal: Marginal, task: Callable[[int], T], count: int, least: int = 0) -> list[T]:
    """Tasks with operators of their own to build: a group to each, if there are enough of them."""
    team = marginal.operators.team
    if count < max(least, 2 * team.groups):
        return each(task, range(count))
    return team.share(lambda part: task(part.start), count, 1)


@stage("measuring the curvature of F")
def measured_hessian(
    evaluator: Evaluator, current: Evaluation, rough: Array, free: np.ndarray
) -> tuple[Array, Array]:
    """The Hessian from differences of the gradient, and a direction in which F curves down.

    The differences run along axes that are conjugate in `rough`, so that a flat ridge is resolved
    beside stiff directions. Negative curvature is turned positive in the Hessian; the direction
    is zero if there is none to speak of. Entries that are not `free` keep their rough curvature.
    """
    box, point = evaluator.marginal.box, current.fit.point
    hessian, downhill = np.diag(np.diag(rough)), np.zeros(len(point))
    if not free.any():
        return hessian, downhill
    axes = np.zeros((len(point), free.sum()))
    # Triangular, so that the first axes move only the noise and the std, and refactor nothing.
    metric = (rough + np.diag(box.unit(point) ** -2.0 + 1e-10 * np.diag(rough)))[np.ix_(free, free)]
    axes[free] = solve_triangular(cholesky(metric), np.eye(len(metric)))
    gradient, base = evaluator.smooth_gradient(current)
    size = _HESSIAN_STEP * (10 if evaluator.marginal.operators.imprecise else 1)
    steps, changes = _differences(evaluator, lambda x: gradient(x) - base, point, size * axes.T)
    inverse = np.linalg.inv(axes[free])
    scaled = axes.T @ changes.T @ np.linalg.pinv(inverse @ steps.T[free])
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    root = inverse.T @ vectors * np.sqrt(np.maximum(np.abs(values), 1e-8))
    hessian[np.ix_(free, free)] = root @ root.T
    if values[0] < -0.2:
        downhill = axes @ vectors[:, 0]
    return hessian, -downhill if downhill @ current.gradient > 0 else downhill
