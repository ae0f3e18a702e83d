"""What a parameter is. The methods ask for its role, and never look at its name."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from pde_m3c.linalg.arrays import Array


class Kind(Enum):
    """How a parameter enters F."""

    VARIANCE = auto()  # A factor on R.
    STD = auto()  # Its square is a factor on a term of Q.
    LENGTH = auto()  # Of a correlation.
    SHAPE = auto()  # Anything else in a correlation.
    MEAN = auto()  # A constant in μ. F is quadratic in it.
    MODEL = auto()  # Anything in A or its offset.


@dataclass(frozen=True)
class Role:
    """What a part declares about one of its parameters.

    Attributes:
        positive: Whether zero and below are ruled out.
        power: The power of it in which Ψ is linear, if Ψ may reach that power's zero; else 0.
        automatic: A start and bounds, for where the user gave none and the data's scale has no say.
        floor: A value below which F is flat. It stands in for a lower bound.
        ceiling: The same for an upper bound.
        unit: A large change, for one that is not positive and has the same scale in any problem.
    """

    kind: Kind
    positive: bool = True
    power: int = 0
    automatic: tuple[Array | float, Array | float, Array | float] | None = None
    floor: Array | float = 0.0
    ceiling: float = np.inf
    unit: float = 0.0

    def finer(self, factor: Array | float) -> "Role":
        """For a length, the same role with a start that is shorter by `factor`."""
        if self.kind != Kind.LENGTH or self.automatic is None:
            return self
        start, lower, upper = self.automatic
        shorter = np.clip(start / factor, np.minimum(lower / _SHORTEST_LENGTH, start), start)
        return replace(self, automatic=(shorter, lower, upper))


VARIANCE = Role(Kind.VARIANCE, power=1)
STD = Role(Kind.STD, power=2)
MEAN = Role(Kind.MEAN, positive=False)
MODEL = Role(Kind.MODEL, positive=False)
OTHER = Role(Kind.SHAPE, positive=False)
ANGLE = Role(Kind.SHAPE, positive=False, automatic=(0.0, -np.inf, np.inf), unit=0.5)

# As a share of the spacing. Below it a field is white, and F too flat to show the way back.
_SHORTEST_LENGTH = 0.1


def length_role(spacing: Array | float, extent: Array | float) -> Role:
    """For a correlation length between points that are `spacing` apart and cover `extent`."""
    floor, extent = _SHORTEST_LENGTH * spacing, np.maximum(extent, spacing)
    return Role(Kind.LENGTH, automatic=(extent / 4, floor, 100 * extent), floor=floor)
