"""Tell a form that jumps as a parameter moves from one that only has a kink."""

from collections.abc import Callable

import numpy as np

from pde_m3c.linalg.arrays import Array

_HALVINGS = 36
# Over this many halvings a kink's defect falls by 4,096, and a jump's stays.
_SPAN = 12
# A defect below this share of the whole change is harmless, whatever it comes from.
_HARMLESS = 1e-3


def has_jump(
    curve: Callable[[float], tuple[Array, Array]],
    near: float,
    far: float,
    norm: Callable[[Array], float],
) -> bool:
    """Whether a vector jumps between two values. `curve` gives it, and its derivative.

    Bisection follows the half in which the derivative accounts least for the change.
    """
    known = {near: curve(near), far: curve(far)}

    def defect(ends: tuple[float, float]) -> float:
        (first, first_slope), (last, last_slope) = (known[end] for end in ends)
        return norm(last - first - (ends[1] - ends[0]) * (first_slope + last_slope) / 2)

    defects = []
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        known[middle] = curve(middle)
        near, far = max((near, middle), (middle, far), key=defect)
        known = {end: known[end] for end in (near, far)}
        change = known[far][0] - known[near][0]
        rounding = 1e-12 * norm(np.where(change != 0, known[near][0], 0))
        defects.append(defect((near, far)))
        if defects[-1] < _HARMLESS * norm(change) + rounding:
            return False
    return defects[-1] > 0.1 * defects[-_SPAN]
