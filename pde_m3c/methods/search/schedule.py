"""How much each evaluation spends: its probes, and how exact its solves are."""

from typing import NamedTuple

import numpy as np

from pde_m3c.methods.evaluation.preconditioners import FEW_DATA
from pde_m3c.methods.evaluation.probing import LOOSEST
from pde_m3c.methods.quadratic import Newton
from pde_m3c.methods.search.state import State
from pde_m3c.methods.settings import Settings

# Before the search has settled, M³C needs no more than these; and far from the optimum, fewer.
_NEAR_PROBES, _FAR_PROBES = 8, 4
# The error is itself an estimate, so the probes grow by more than it asks for, within limits.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.3, 1.5, 8
# In stds, the distance from the optimum that is far.
_FAR = 8.0
# The slack of the next solves, as a share of that distance.
_SLACK = 0.02


class Effort(NamedTuple):
    """As in a `Request`."""

    probes: int
    slack: float = 0.0


class FixedProbes:
    """The same number throughout, for that many data."""

    def __init__(self, settings: Settings, size: int) -> None:
        self._settings, self._size = settings, size

    def first(self) -> Effort:
        """What to start with."""
        return Effort(self._settings.probes)

    def next(self, state: State, newton: Newton, distance: float, settled: bool) -> Effort:
        """For a point that is a `distance` away, in stds. `settled`: only the noise limits it."""
        return Effort(state.probes)

    def is_rough(self, state: State) -> bool:
        """Whether the current evaluation is one for far away, on which nothing may rest."""
        return False


class GrowingProbes(FixedProbes):
    """Few at first, and in the end enough to make the Monte Carlo error small."""

    def first(self) -> Effort:
        settings, many = self._settings, self._size > FEW_DATA
        probes = min(settings.probes, _FAR_PROBES if many else _NEAR_PROBES)
        return Effort(max(probes, settings.scheduled_probes(0)), many * self._most_slack)

    @property
    def _most_slack(self) -> float:
        return LOOSEST * self._size**0.5

    def is_rough(self, state: State) -> bool:
        return state.slack > 0 or state.probes < min(self._settings.probes, _NEAR_PROBES)

    def next(self, state: State, newton: Newton, distance: float, settled: bool) -> Effort:
        settings = self._settings
        probes = max(state.probes, settings.scheduled_probes(len(state.history) + 1))
        if distance > _FAR and self._size > FEW_DATA and not (settled or state.rejections):
            return Effort(probes, min(_SLACK * distance, self._most_slack))
        if not settled:
            return Effort(max(probes, min(settings.probes, _NEAR_PROBES)))
        shortfall = (newton.error / settings.monte_carlo_error) ** 2
        if newton.excess == 0 or (shortfall <= 1 and state.probes >= settings.probes):
            return Effort(state.probes)
        wanted = int(state.probes * np.clip(_MARGIN * shortfall, _LEAST_GROWTH, _MOST_GROWTH))
        if state.probes < settings.probes:
            # So few may overstate the error, whose square is at most about 1 / probes.
            most = int(_MARGIN / settings.monte_carlo_error**2) * (shortfall > 1)
            probes, wanted = max(probes, settings.probes), min(wanted, most)
        return Effort(max(probes, min(wanted, settings.max_probes)))
