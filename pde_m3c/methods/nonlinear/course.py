"""How far θ may go in a round, and what the rounds remember of one another."""

from dataclasses import dataclass, replace

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.search.state import State
from pde_m3c.model.roles import Kind

# What one round may do to a std or a length, and to the noise's variance, in log scale.
_REACH, _NOISE_REACH = np.log(2), np.log(30)
# The least and the most factor on a round's move, for moves that alternate or that creep.
_RELAXATION = 0.2, 3.0
_LEAST_SHARE = 0.02

X, THETA, END = "x", "theta", "end"


@dataclass
class Course:
    """A checkpoint stores exactly this, beside the `State` and the `Tangency`.

    Attributes:
        round, stage: Its number; and whether x is moving, or θ, or θ for the last time.
        start, limits: θ at its beginning, and the bounds that θ has in it.
        may_end: Whether x has settled well enough for it to be the last.
        trouble: Why x has not settled, if it has not.
        moved: Half the square of the last round's move in stds.
        step, factor: That move in the box's coordinates, and what it was multiplied by.
        shares: How much of the usual reach each entry has. It shrinks when the entry turns back.
    """

    round: int = 1
    stage: str = X
    start: Array | None = None
    limits: Array | None = None
    may_end: bool = False
    trouble: str | None = None
    moved: float | None = None
    step: Array | None = None
    factor: float = 1.0
    shares: Array | float = 1.0

    def begin(self, marginal: Marginal, point: Array) -> None:
        """Set θ off from `point`."""
        box, reach = marginal.box, self.shares * _reach(marginal, point)
        ends = [box.theta(box.clip(point + sign * reach)) for sign in (-1, 1)]
        inside = [point - reach > box.lower, point + reach < box.upper]
        self.stage, self.start, self.limits = (
            THETA,
            box.theta(point),
            np.where(inside, ends, box.limits),
        )

    def advance(self, marginal: Marginal, state: State, moved: float, *, held: bool) -> None:
        """Move the `state` to the start of the next round, after a search that has `moved` so.

        One that its limits have `held` says nothing of how far θ wants to go.
        """
        assert self.start is not None
        origin = marginal.box.point(self.start)
        step, reach = state.estimate - origin, self.shares * _reach(marginal, origin)
        self.factor = min(self._aitken(step, state.curvature), 1 if held else np.inf)
        if self.step is not None:
            far, back = np.abs(step) > reach / 2, step * self.step < -(step**2) / 2
            self.shares = np.clip(self.shares * np.where(back, 0.4, 1.3) ** far, _LEAST_SHARE, 1)
            reach = np.minimum(reach, self.shares * _reach(marginal, origin))
        point = marginal.box.clip(origin + np.clip(self.factor * step, -reach, reach))
        point = marginal.operators.team.agree(point)
        state.move(replace(state.request, point=point, anchor=point))
        state.rejections, state.radius = 0, max(state.radius, _NOISE_REACH)
        self.round, self.stage, self.moved = self.round + 1, X, moved
        self.step = step

    def _aitken(self, step: Array, curvature: Array | None) -> float:
        """The factor that would end a sequence of such moves, were it geometric."""
        if self.step is None or curvature is None:
            return 1.0
        change = curvature @ (step - self.step)
        size, along = float((step - self.step) @ change), -float(self.step @ change)
        return (
            float(np.clip(self.factor * along / size, *_RELAXATION))
            if min(size, along) > 0
            else 1.0
        )


def _reach(marginal: Marginal, point: Array) -> Array:
    noise = marginal.problem.entries(Kind.VARIANCE)
    return np.where(noise, _NOISE_REACH, _REACH * marginal.box.unit(point))
