"""Other minima of F: a scan across the bounds of the forward model, and further starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.lanczos import lanczos
from pde_m3c.linalg.probes import Stream, generators, rademacher
from pde_m3c.methods.evaluation.evaluator import Request
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.search.driver import drive, make_search
from pde_m3c.methods.search.intervals import Valleys
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.state import CONVERGED, State
from pde_m3c.model.box import Box
from pde_m3c.model.roles import Kind

# With more entries than this, a scan would cost more than the search and cover nothing.
_MOST_SCANNED = 4
# Bounds in log scale that are further apart than this only keep the search sane.
_WIDEST_SCAN = np.log(1e8)
_SCAN_STEPS, _CANDIDATES, _REFINEMENTS, _ROUNDS = 6, 3, 4, 3
# A dip this far above F may still end below it, once the other entries follow.
_PROMISING = 10.0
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


def explore(search: Search, state: State) -> Lowest:
    """Look around the end of a search, and go on from wherever F is lower."""
    marginal = search.marginal
    if not marginal.problem.size or str(state.status).startswith(("iteration", "solve failed")):
        return Lowest(search, state, None, [])
    first = best = _minimum(search, state)
    found, starts = [first], _spread_starts(marginal)
    for rounds in range(_ROUNDS + 1):
        interval, lower, notes = _valleys(search, state)
        if rounds == _ROUNDS:
            break
        found += _minima(marginal, starts + _dips(search, state))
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


def _bounded(marginal: Marginal) -> np.ndarray:
    """Which entries belong to the forward model and have bounds that say where to look."""
    box = marginal.box
    forward = marginal.problem.entries(Kind.MODEL)
    return forward & (box.upper - box.lower < np.where(box.logarithmic, _WIDEST_SCAN, np.inf))


def _hypercube(count: int, size: int, seed: int) -> Array:
    """Points in the unit cube, of which each axis has one in each of `count` equal parts."""
    (generator,) = generators(seed, Stream.STARTS, range(1))
    return (generator.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T + 0.5) / max(
        count, 1
    )


def _spread_starts(marginal: Marginal) -> list[Array]:
    box, settings = marginal.box.with_knee(0 * marginal.box.knee), marginal.settings
    reach = np.where(_bounded(marginal), np.inf, _START_REACH * box.unit(box.start))
    reach[marginal.problem.entries(Kind.MEAN)] = 0  # F has one minimum in it.
    lower, upper = box.clip(box.start - reach), box.clip(box.start + reach)
    shares = _hypercube(settings.starts - 1, len(lower), settings.seed)
    return [box.theta(lower + share * (upper - lower)) for share in shares]


class _Scan:
    """A rough F at points that differ from the present one in the bounded `entries`."""

    def __init__(self, search: Search, state: State, entries: np.ndarray) -> None:
        self._marginal, self._fit = search.marginal, search.model.current(state).fit
        self._entries = entries
        self._lower, self._upper = search.marginal.box.lower, search.marginal.box.upper
        self._width = (self._upper - self._lower)[entries]
        self.here = (state.point - self._lower)[entries] / self._width

    def point(self, share: Array) -> Array:
        """The point at these shares of the way between the bounds."""
        point = self._fit.point.copy()
        point[self._entries] = self._lower[self._entries] + share * self._width
        return point

    def _value(self, share: Array) -> float:
        """From one probe and a few Lanczos steps, with the preconditioner at hand."""
        psi, whitener = self._marginal.psi(self.point(share)), self._fit.whitener
        probe = rademacher(
            whitener.white_size, self._marginal.settings.seed, Stream.PROBES, range(1)
        )
        try:
            found = lanczos(
                whitener.whitened(psi),
                np.hstack([whitener.whiten(psi.misfit), probe]),
                rtol=0,
                steps=np.full(2, _SCAN_STEPS),
            )
        except SolveError:
            return np.inf
        misfit = np.sum(found.inverse_root[:, 0] ** 2)
        return psi.problem.penalty(psi.theta)[0] + float(misfit + found.logarithm[1]) / 2

    def __call__(self, shares: Array) -> Array:
        """The value for each row. The groups share them."""
        team = self._marginal.operators.team
        return np.array(team.share(lambda part: self._value(shares[part.start]), len(shares), 1))

    def refined(self, share: Array, value: float, step: float) -> tuple[Array, float]:
        """The bottom of a dip, by compass steps that halve."""
        moves = np.vstack([np.eye(len(share)), -np.eye(len(share))])
        for _ in range(_REFINEMENTS):
            step /= 2
            values = self(around := np.clip(share + step * moves, 0, 1))
            if values.min() < value:
                share, value = around[np.argmin(values)], values.min()
        return share, value


def _dips(search: Search, state: State) -> list[Array]:
    """The θ at which a scan finds F dipping to near its present value, or below."""
    marginal, count = search.marginal, search.marginal.settings.scan
    entries = _bounded(marginal)
    if not (count and 0 < (size := int(entries.sum())) <= _MOST_SCANNED):
        return []
    scan = _Scan(search, state, entries)
    # Along each axis, and where entries act together, over the whole box.
    line = (np.arange(count)[:, None] + 0.5) / count
    designs = [(np.where(axis, line, scan.here), 1 / count, 2) for axis in np.eye(size)]
    if size > 1:
        cloud = _hypercube(4 * count, size, marginal.settings.seed)
        designs.append((cloud, len(cloud) ** (-1 / size), 3 * size))
    (level,), dips = scan(scan.here[None]), []
    for shares, step, neighbours in designs:
        values = np.append(scan(shares), level)
        distances = np.linalg.norm(shares[:, None] - np.vstack([shares, scan.here]), axis=2)
        nearest = np.argsort(distances.round(9), axis=1, kind="stable")[:, : 1 + neighbours]
        lowest = (values[:-1] <= values[nearest].min(axis=1)) & (distances[:, -1] > step)
        # Where F does not change at all there is nothing to find.
        lowest &= np.isfinite(values[:-1]) & (values[:-1] < values[nearest].max(axis=1))
        dips += [(shares[k], values[k], step) for k in np.flatnonzero(lowest)]
    starts, bar = [], search.model.current(state).value + _PROMISING
    recipe = state.request.recipe
    for dip in sorted(dips, key=lambda dip: dip[1])[:_CANDIDATES]:
        share, value = scan.refined(*dip)
        if value < level + 3 * _PROMISING and np.abs(share - scan.here).max() > 1 / count:
            point = scan.point(share)
            try:
                if search.evaluator(Request(point, state.probes, point, recipe=recipe)).value < bar:
                    starts.append(marginal.box.theta(point))
            except SolveError:
                continue
    return starts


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
