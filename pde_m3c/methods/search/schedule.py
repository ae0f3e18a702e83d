"""How many probes each iteration has."""

import numpy as np

from pde_m3c.methods.quadratic import Newton
from pde_m3c.methods.search.state import State
from pde_m3c.methods.settings import Settings

# Far from the optimum, M³C needs no more than these.
_FIRST_PROBES = 8
# The error is itself an estimate, so the probes grow by more than it asks for, within limits.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.3, 1.5, 8


class FixedProbes:
    """The same number throughout."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def first(self) -> int:
        """The number to start with."""
        return self._settings.probes

    def next(self, state: State, newton: Newton, settled: bool) -> int:
        """The number for the next point. `settled`: only the noise limits the search."""
        return state.probes


class GrowingProbes(FixedProbes):
    """Few at first, and in the end enough to make the Monte Carlo error small."""

    def first(self) -> int:
        return max(min(self._settings.probes, _FIRST_PROBES), self._settings.scheduled_probes(0))

    def next(self, state: State, newton: Newton, settled: bool) -> int:
        settings = self._settings
        probes = max(state.probes, settings.scheduled_probes(len(state.history) + 1))
        if not settled:
            return probes
        if state.probes < settings.probes or newton.excess == 0:
            return max(probes, settings.probes) if newton.excess else state.probes
        shortfall = (newton.error / settings.monte_carlo_error) ** 2
        if shortfall <= 1:
            return state.probes
        wanted = int(state.probes * np.clip(_MARGIN * shortfall, _LEAST_GROWTH, _MOST_GROWTH))
        return max(probes, min(wanted, settings.max_probes))
