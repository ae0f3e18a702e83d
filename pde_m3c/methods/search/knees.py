"""When a variance gets a knee (see `Box`), so that the search can reach zero and leave it."""

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.evaluator import Evaluation
from pde_m3c.methods.quadratic import Newton
from pde_m3c.model.box import Box

# New coordinates cost an evaluation and what was learnt of the curvature. So they wait until
# θᵖ + kneeᵖ is off by these factors; a knee grows again only late, or it could swing with θ.
_TOO_LOW, _TOO_LOW_AGAIN, _TOO_HIGH = 2.0, 10.0, 4.0
# While the other entries can lower F by more than this, it is too early to tell what is small.
_SETTLED = 1.0


def better_knee(box: Box, current: Evaluation, information: Array) -> Array | None:
    """Knees of one std of θᵖ by the Fisher `information`, or None if those of `box` will do."""
    point, diagonal = current.fit.point, np.diag(information)
    entries = (box.power > 0) & (diagonal > 0)
    power, theta = np.where(entries, box.power, 1), box.theta(point)
    size = np.where(entries, box.softened(theta), 1)
    # All as shares of θᵖ + kneeᵖ.
    own, std = (theta / size) ** power, power / np.sqrt(np.where(entries, diagonal, 1))
    grows = entries & (own + std > np.where(box.knee > 0, _TOO_LOW_AGAIN, _TOO_LOW))
    shrinks = entries & (own + std < 1 / _TOO_HIGH)
    if grows.any():
        rest = ~grows & ~box.held(point, current.gradient)
        newton = Newton(current.gradient, current.gradient_noise, information, rest)
        grows &= newton.decrease <= _SETTLED + 3 * newton.excess
    knee = np.where(grows | shrinks, np.minimum(size * std ** (1 / power), box.limits[1]), box.knee)
    return None if np.array_equal(knee, box.knee) else knee
