"""How far to go along a step in x."""

from collections.abc import Iterator

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.nonlinear.linearized import Iterate, Linearized
from pde_m3c.model import tangents

# The share of its slope that a step has to realize.
_ENOUGH = 0.1
# Above this Φ, the data say nothing of the way back.
_HUGE = 1e100
# The bend of a path is trusted up to this share of its step.
_MOST_BEND = 0.75
# The share of a step, in posterior stds, by which a rough Jacobian may be wrong about it.
_FORESEEN = 0.6
# An error of the slope that keeps this share over two halvings is not from the curvature.
_STAYS = 0.7


class LineSearch:
    """Under little noise Φ is a narrow valley, which a straight line leaves at once.

    So the path is a parabola, which bends to keep the data where the tangent says they will be.

    Attributes:
        failure: Why the model last failed.
        is_rough: Whether the Jacobian has proved to be only approximate. Φ then cannot judge a step
            near the end, and it is enough that the tangent has foreseen the data.
    """

    def __init__(self) -> None:
        self.failure, self.is_rough = "", False

    def visit(self, linear: Linearized, pair: Array) -> Iterate | None:
        """The model at a `pair`, if it can be solved there."""
        psi = linear.psi
        try:
            tangent, data = tangents.simulate(
                psi.operators, (psi.mean + pair[:, :1])[:, 0], psi.forward_values
            )
        except SolveError as error:
            self.failure = str(error)
            return None
        return Iterate(pair, data, tangent)

    def candidates(
        self,
        linear: Linearized,
        start: Iterate,
        step: Array,
        slope: float,
        share: float,
        tries: int,
    ) -> Iterator[tuple[Iterate, float]]:
        """Points that will do, and their shares of the `step`, from that `share` down."""
        bend, errors, last = 0 * step, list[float](), np.inf
        value, image, square = linear.value(start), linear.image(step), linear.square(step)
        for _ in range(tries):
            found = self.visit(linear, start.pair + share * step + share**2 * bend)
            change = linear.value(found) - value
            if found is None or change <= -_ENOUGH * share * slope or not change < _HUGE:
                if found is not None and change < 0:
                    yield found, share
                share, bend, errors, last = share / 4, 0 * step, [], np.inf
                continue
            missed = linear.fit(start.data + share * image - found.data)
            miss, bend = linear.square(missed) / share**2 / square, bend + missed / share**2
            if self.is_rough and miss <= _FORESEEN**2:
                yield found, share
            if share**2 * linear.inner(bend, bend) > _MOST_BEND**2 * linear.inner(step, step):
                bend = 0 * step
            elif _FORESEEN**2 / 4 < miss < last / 3:  # More bending may be enough.
                last = miss
                continue
            errors = [*errors[-2:], change / share + slope]
            share, last = share / 2, np.inf
            if not self.is_rough and len(errors) == 3 and min(errors) > _STAYS * max(errors):
                self.is_rough, share, bend = True, 8 * share, 0 * step
