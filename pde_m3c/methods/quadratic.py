"""Small dense algebra on the quadratic model of F: p × p, no products."""

import numpy as np
from scipy.optimize import lsq_linear

from pde_m3c.linalg.arrays import Array
from pde_m3c.model.box import Box


def inverse_root(curvature: Array) -> Array:
    """B with B Bᵀ = curvature⁻¹, whatever the scales of the entries; null directions are long."""
    scale = np.sqrt(np.maximum(np.diag(curvature), 1e-200))
    values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
    return vectors / scale[:, None] / np.sqrt(np.maximum(values, 1e-12))


def bounded_step(
    gradient: Array, curvature: Array, point: Array, box: Box, radius: Array | float
) -> Array:
    """The minimizer of the model within the box and within `radius` of `point` in each entry."""
    # The damping keeps the problem well posed where F is flat, and vanishes with the gradient.
    damped = curvature + np.diag(np.abs(gradient) / (100 * radius) + 1e-200)
    scale = np.sqrt(np.diag(damped))
    root = inverse_root(damped / scale / scale[:, None])
    lower, upper = np.maximum(box.lower - point, -radius), np.minimum(box.upper - point, radius)
    solution = lsq_linear(
        np.linalg.inv(root),
        -root.T @ (gradient / scale),
        bounds=(lower * scale, upper * scale),
        method="bvls",
        tol=1e-14,
    )
    step = solution.x / scale
    # Overshoot a little, so that clipping puts the entry exactly on its bound.
    step[step <= (box.lower - point) * (1 - 1e-12)] -= 1e-12
    step[step >= (box.upper - point) * (1 - 1e-12)] += 1e-12
    return step


def with_secant(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update for a `change` of gradient over `step`, with Powell's damping."""
    expected = curvature @ step
    modelled, seen = step @ expected, step @ change
    if not modelled > 0:
        return curvature
    if seen < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - seen)
        change = share * change + (1 - share) * expected
    return (
        curvature
        - np.outer(expected, expected) / modelled
        + np.outer(change, change) / (step @ change)
    )


class Newton:
    """What the quadratic model says of the entries that no bound holds.

    Attributes:
        step: The unbounded Newton step.
        decrease: The fall in F that it predicts.
        excess: The expected F − F* that the noise of the gradient causes.
        error: The largest Monte Carlo error of an entry as a share of its posterior std, or
            the root mean square of that share over independent directions if it is larger.
    """

    def __init__(self, gradient: Array, noise: Array, curvature: Array, free: np.ndarray) -> None:
        root = np.zeros((len(free), free.sum()))
        root[free] = inverse_root(curvature[np.ix_(free, free)])
        scaled, scaled_noise = root.T @ gradient, root.T @ noise @ root
        self.step = -root @ scaled
        self.decrease = float(scaled @ scaled) / 2
        self.excess = max(float(np.trace(scaled_noise)) / 2, 0.0)
        self.scatter = root @ scaled_noise @ root.T
        shares = np.diag(self.scatter)[free] / (root[free] ** 2).sum(axis=1)
        self.error = float(np.sqrt(shares.max(initial=2 * self.excess / max(free.sum(), 1))))
