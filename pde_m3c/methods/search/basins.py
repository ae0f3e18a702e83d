"""Other minima of F: searches from the dips of a scan, and from further starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.search.driver import drive, make_search
from pde_m3c.methods.search.intervals import Valleys
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.scan import bounded, dips, hypercube
from pde_m3c.methods.search.state import CONVERGED, State
from pde_m3c.model.box import Box
from pde_m3c.model.roles import Kind

_ROUNDS = 3
# A fall of F below this many tolerances is no reason to move.
_LOWER = 3
# A minimum this far above the lowest has a twentieth of its density.
_RIVAL = 3.0
# Further starts lie within this many of the box's units from the first.
_START_REACH = 2.0


@dataclass(frozen=True)
class Minimum:
    """Where a search ended, in its own `box`, with F and its standard error."""

    box: Box
    state: State
    value: float
    error: float

    @property
    def theta(self) -> Array:
        return self.box.theta(self.state.estimate)


@dataclass(frozen=True)
class Lowest:
    """The lowest minimum that was found, the intervals for θ if it converged, and warnings."""

    search: Search
    state: State
    interval: list[Array] | None
    warnings: list[str]


def explore(search: Search, state: State, rounds: int = _ROUNDS) -> Lowest:
    """Look around the end of a search, and go on from wherever F is lower, at most that often."""
    marginal = search.marginal
    if not marginal.problem.size or str(state.status).startswith(("iteration", "solve failed")):
        return Lowest(search, state, None, [])
    first = best = _minimum(search, state)
    found, starts = [first], _spread_starts(marginal)
    for done in range(rounds + 1):
        interval, lower, notes = _valleys(search, state)
        if done == rounds:
            break
        found += _minima(marginal, starts + dips(search, state))
        found += _minima(marginal, lower, state.probes)  # Fewer could not tell the two apart.
        lowest, starts = min(found, key=lambda minimum: minimum.value), []
        if lowest.value > best.value - max(
            _LOWER * marginal.settings.tolerance, 2 * np.hypot(lowest.error, best.error)
        ):
            break
        lines = state.history + lowest.state.history
        history = [line | {"iteration": number} for number, line in enumerate(lines)]
        best, marginal.box = lowest, lowest.box
        search, state = make_search(marginal), replace(lowest.state, history=history)
    return Lowest(search, state, interval, [*_warnings(marginal, first, best, found), *notes])


def _valleys(search: Search, state: State) -> tuple[list[Array] | None, list[Array], list[str]]:
    """The intervals for θ, a θ with a lower F if the walk has passed one, and warnings."""
    if state.status != CONVERGED or state.curvature is None:
        return None, [], []
    box, centre = search.marginal.box, search.model.current(state)
    valleys = Valleys(search.evaluator, centre, state.curvature)
    try:
        interval = [box.theta(end) for end in valleys.intervals(state.estimate)]
    except SolveError as error:
        state.status = f"solve failed: for the intervals, {error}"
        return None, [], []
    margin = _LOWER * search.marginal.settings.tolerance + centre.value_error
    return interval, valleys.lower_theta(margin), valleys.warnings


def _minimum(search: Search, state: State) -> Minimum:
    current = search.model.current(state)
    return Minimum(search.marginal.box, state, current.value, current.value_error)


def _minima(marginal: Marginal, starts: list[Array], probes: int = 0) -> list[Minimum]:
    """A whole search from each θ of `starts`. The groups share them."""
    box = marginal.box.with_knee(0 * marginal.box.knee)

    def work(part: slice) -> list[Minimum]:
        search = make_search(Marginal(marginal.operators, box, marginal.settings))
        state = search.first_state(box.point(starts[part.start]))
        state.probes = max(state.probes, probes)
        try:
            return [_minimum(search, drive(search, state, lambda _: None))]
        except SolveError:
            return []

    return [one for some in marginal.operators.team.share(work, len(starts), 1) for one in some]


def _spread_starts(marginal: Marginal) -> list[Array]:
    box, settings = marginal.box.with_knee(0 * marginal.box.knee), marginal.settings
    reach = np.where(bounded(marginal), np.inf, _START_REACH * box.unit(box.start))
    reach[marginal.problem.entries(Kind.MEAN)] = 0  # F has one minimum in it.
    lower, upper = box.clip(box.start - reach), box.clip(box.start + reach)
    shares = hypercube(settings.starts - 1, len(lower), settings.seed)
    return [box.theta(lower + share * (upper - lower)) for share in shares]


def _warnings(
    marginal: Marginal, first: Minimum, best: Minimum, found: list[Minimum]
) -> Iterator[str]:
    labels, curvature = marginal.problem.labels, best.state.curvature
    if first.value - best.value > _RIVAL:
        yield (
            f"F has several minima: the first search ended {first.value - best.value:.3g} above "
            "this one. There may be a lower one still, which more `starts` can find."
        )
    for other in sorted(found, key=lambda minimum: minimum.value):
        excess = other.value - best.value
        if curvature is None or excess > _RIVAL + 2 * np.hypot(other.error, best.error):
            return
        move = best.box.point(other.theta) - best.state.estimate
        # Far higher by the curvature here than it is, so not on the same slope.
        if other.state.status == CONVERGED and move @ curvature @ move / 2 > 3 * _RIVAL:
            entry = int(np.argmax(np.abs(move) * np.sqrt(np.diag(curvature))))
            yield (
                f"F has another minimum, only {max(excess, 0):.2g} higher, with {labels[entry]} = "
                f"{other.theta[entry]:.4g}. The data do not choose between them, and the error "
                "bars are those of this one alone."
            )
            return
