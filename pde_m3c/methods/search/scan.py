"""A rough F across the bounds of the forward model's parameters, to find where else it dips.

With few data it is taken at the estimate, with the preconditioner from there. With many, that
preconditioner is useless for another A. The scan then keeps the noise and the prior at their start,
where the noise is large: Ψ needs no preconditioner, and the basins are wide. So it can come first.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.lanczos import lanczos
from pde_m3c.linalg.probes import Stream, generators, rademacher
from pde_m3c.linalg.projection import projected
from pde_m3c.linalg.stages import stage
from pde_m3c.methods.evaluation.evaluator import Request
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import FEW_DATA
from pde_m3c.methods.search.iteration import Search
from pde_m3c.methods.search.state import State
from pde_m3c.model.keeping import Keeper
from pde_m3c.model.roles import Kind

# With more entries than this, a scan would cost more than the search and cover nothing.
_MOST_SCANNED = 4
# Bounds in log scale that are further apart than this only keep the search sane.
_WIDEST_SCAN = np.log(1e8)
# Lanczos steps with a preconditioner, and without.
_STEPS, _PLAIN_STEPS = 6, 16
# What those cost in A and Aᵀ, in columns of a wide block.
_PRODUCTS = 20 * _PLAIN_STEPS
_CANDIDATES, _REFINEMENTS = 3, 4
# A dip this far above F may still end below it, once the other entries follow.
_PROMISING = 10.0


def bounded(marginal: Marginal) -> np.ndarray:
    """Which entries belong to the forward model and have bounds that say where to look."""
    box = marginal.box
    forward = marginal.problem.entries(Kind.MODEL)
    return forward & (box.upper - box.lower < np.where(box.logarithmic, _WIDEST_SCAN, np.inf))


def hypercube(count: int, size: int, seed: int) -> Array:
    """Points in the unit cube, of which each axis has one in each of `count` equal parts."""
    (generator,) = generators(seed, Stream.STARTS, range(1))
    return (generator.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T + 0.5) / max(
        count, 1
    )


class _Scan:
    """At points that differ from the state's in the bounded entries. It is false without any."""

    def __init__(self, search: Search, state: State) -> None:
        self._search, self._state, self._marginal = search, state, search.marginal
        box, self._entries = search.marginal.box, bounded(search.marginal)
        self._lower, self._width = box.lower[self._entries], (box.upper - box.lower)[self._entries]
        self.here = (state.point[self._entries] - self._lower) / self._width
        self.is_tempered = len(search.marginal.problem.data) > FEW_DATA

    def __bool__(self) -> bool:
        return bool(self._marginal.settings.scan and 0 < len(self.here) <= _MOST_SCANNED)

    def point(self, share: Array, rest: Array | None = None) -> Array:
        """The point at these shares of the way between the bounds, and else as `rest` is."""
        point = (self._state.point if rest is None else rest).copy()
        point[self._entries] = self._lower + share * self._width
        return point

    def _value(self, share: Array) -> float:
        """From one probe and a few Lanczos steps."""
        marginal = self._marginal
        psi = marginal.psi(self.point(share, marginal.box.start if self.is_tempered else None))
        try:
            if self.is_tempered:
                Keeper(psi.operators).keep(psi.forward_values, _PRODUCTS)
                whitener = projected(marginal.resolved_noise(psi).whitener, psi.problem.trend)
            else:
                whitener = self._search.model.current(self._state).fit.whitener
            probe = rademacher(whitener.white_size, marginal.settings.seed, Stream.PROBES, range(1))
            found = lanczos(
                whitener.whitened(psi),
                np.hstack([whitener.whiten(psi.misfit), probe]),
                rtol=0,
                steps=np.full(2, _PLAIN_STEPS if self.is_tempered else _STEPS),
            )
        except SolveError:
            return np.inf
        misfit = np.sum(found.inverse_root[:, 0] ** 2)
        return psi.problem.penalty(psi.theta)[0] + float(misfit + found.logarithm[1]) / 2

    def __call__(self, shares: Array) -> Array:
        """The value for each row. The groups share those that are not known yet."""
        known = self._search.scanned if self.is_tempered else {}
        if not self.is_tempered:
            self._search.model.current(self._state)  # By all groups, before one needs it.
        new = list(dict.fromkeys(key for key in map(tuple, shares) if key not in known))
        team = self._marginal.operators.team
        values = team.share(lambda part: self._value(np.array(new[part.start])), len(new), 1)
        known.update(zip(new, values, strict=True))
        return np.array([known[key] for key in map(tuple, shares)])

    def _refined(self, share: Array, value: float, step: float) -> tuple[Array, float]:
        """The bottom of a dip, by compass steps that halve."""
        moves = np.vstack([np.eye(len(share)), -np.eye(len(share))])
        for _ in range(_REFINEMENTS):
            step /= 2
            values = self(around := np.clip(share + step * moves, 0, 1))
            if values.min() < value:
                share, value = around[np.argmin(values)], values.min()
        return share, value

    @stage("scanning the forward model's bounds")
    def dips(self) -> list[tuple[Array, float]]:
        """The lowest few but that of the state, and how far each is above the state's value."""
        settings, size = self._marginal.settings, len(self.here)
        count = settings.scan
        # Along each axis, and where entries act together, over the whole box.
        line = (np.arange(count)[:, None] + 0.5) / count
        designs = [(np.where(axis, line, self.here), 1 / count, 2) for axis in np.eye(size)]
        if size > 1:
            cloud = hypercube(4 * count, size, settings.seed)
            designs.append((cloud, len(cloud) ** (-1 / size), 3 * size))
        (level,), found = self(self.here[None]), []
        for shares, step, neighbours in designs:
            values = np.append(self(shares), level)
            distances = np.linalg.norm(shares[:, None] - np.vstack([shares, self.here]), axis=2)
            nearest = np.argsort(distances.round(9), axis=1, kind="stable")[:, : 1 + neighbours]
            lowest = (values[:-1] <= values[nearest].min(axis=1)) & (distances[:, -1] > step)
            # Where F does not change at all there is nothing to find.
            lowest &= np.isfinite(values[:-1]) & (values[:-1] < values[nearest].max(axis=1))
            found += [(shares[k], values[k], step) for k in np.flatnonzero(lowest)]
        refined = (self._refined(*dip) for dip in sorted(found, key=lambda x: x[1])[:_CANDIDATES])
        return [
            (x, value - level) for x, value in refined if np.abs(x - self.here).max() > 1 / count
        ]


def better_start(search: Search, state: State) -> State:
    """The first `state`, moved to the lowest dip if there are many data and that is far lower."""
    if state.history or not (scan := _Scan(search, state)) or not scan.is_tempered:
        return state
    search.marginal.say("scanning the bounds of the forward model")
    share, rise = min([(scan.here, 0.0), *scan.dips()], key=lambda dip: dip[1])
    if not rise < -_PROMISING:
        return state
    point = scan.point(share)
    return replace(state, point=point, anchor=point, estimate=point)


def dips(search: Search, state: State) -> list[Array]:
    """The θ at which a scan finds F dipping to near its present value, or below."""
    if not (scan := _Scan(search, state)):
        return []
    starts, bar = [], search.model.current(state).value + _PROMISING
    for share, rise in scan.dips():
        point = scan.point(share)
        request = Request(point, state.probes, point, recipe=state.request.recipe)
        with suppress(SolveError):
            if rise < 3 * _PROMISING and search.evaluator(request).value < bar:
                starts.append(search.marginal.box.theta(point))
    return starts
