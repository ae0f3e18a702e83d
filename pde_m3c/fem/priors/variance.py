"""The variance of the SPDE field at every node, which the prior divides out.

No formula gives it: walls, corners and the shape of every cell change it, by factors of two.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from pde_m3c.fem.priors.resolvents import Geometry, Resolvents
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.cubic import cubic_weights
from pde_m3c.linalg.memory import block_width, memory_per_rank
from pde_m3c.linalg.selected import SelectedInversion

# A sum of resolvents that has lost more than this to rounding is not used.
_MOST_ROUNDING = 1e-4
# With this many probes, the std that they give has a standard error below 0.8%.
_PROBES = 8192
_PROBED_ROUNDING = 1e-9
_BATCH_BYTES = 2**28


class Variance:
    """The logarithm of the diagonal of B^(−α) M⁻¹ for this rank's rows, for any geometry.

    It is exact, by selected inversion, where that fits in memory. Otherwise it comes from probes
    and solves, which move the `operator` to another geometry.
    """

    def __init__(self, space: MeshSpace, operator: Resolvents) -> None:
        self._space, self._operator = space, operator
        self._inversion: SelectedInversion | None = None
        self._last: tuple[Array, float] | None = None

    def at(self, geometry: Geometry) -> Array:
        """The values, as a column."""
        self._last = self.measure([geometry])[0]
        return self._last[0]

    @property
    def is_exact(self) -> bool:
        """Whether the values that were last given have hardly more than rounding error."""
        return self._last is not None and self._last[1] < _PROBED_ROUNDING

    def slopes(self, geometry: Geometry, changes: list[Geometry]) -> list[Array]:
        """The derivatives along `changes` of about unit size, where the values were last given."""
        assert self._last is not None
        here, step = self._last[0], np.sqrt(self._last[1])
        moved = self.measure([geometry.moved(change, step) for change in changes])
        return [(values - here) / step for values, _ in moved]

    def measure(self, places: list[Geometry]) -> list[tuple[Array, float]]:
        """The values at each place, and their rounding error. The mesh's ranks share the places."""
        comm, mine = self._space.comm, {}
        for first in range(0, len(places), comm.size):
            some = places[first:][: comm.size]
            matrices = [*map(self._operator.whole_stiffness, some)]
            if self._fits(matrices[0], some[0].exponent) and comm.rank < len(some):
                found = self._inverted(matrices[comm.rank], some[comm.rank].exponent)
                mine[first + comm.rank] = found
        known = {number: item for part in comm.allgather(mine) for number, item in part.items()}
        rows = slice(self._space.first_row, self._space.first_row + self._space.rows)
        results = []
        for number, place in enumerate(places):
            whole, rounding = known.get(number, (None, np.inf))
            if rounding <= _MOST_ROUNDING:
                results.append((np.log(whole[rows, None]), rounding))
            else:
                results.append((np.log(self._probed(place)), _PROBED_ROUNDING))
        return results

    @cached_property
    def _whole(self) -> tuple[Array, Array]:
        """The lumped mass and the position of every node, in DOLFINx's global numbering."""
        mine = np.hstack([self._operator.mass, self._space.coordinates])
        whole = np.vstack(self._space.comm.allgather(mine))
        return whole[:, 0], whole[:, 1:]

    def _fits(self, pattern: Any, exponent: float) -> bool:
        if self._inversion is None:
            self._inversion = SelectedInversion(pattern, self._whole[1])
        needed = 8 * self._inversion.numbers * np.ceil(exponent)
        return self._space.comm.allreduce(needed < memory_per_rank() / 2, MPI.LAND)

    def _inverted(self, stiffness: Any, exponent: float) -> tuple[Array, float]:
        """B^(−α) is a sum of powers of B⁻¹ and of single resolvents, by partial fractions."""
        assert self._inversion is not None
        mass, whole_power = self._whole[0], int(exponent)
        constant, fractions = self._operator.fraction(exponent % 1)
        powers, shifted = np.zeros(whole_power + 2), {}
        powers[whole_power] = constant
        for shift, weight in fractions:
            if not shift:
                powers[whole_power + 1] += weight
                continue
            # 1 / (xⁿ (x + s)) = (1 / xⁿ − 1 / (xⁿ⁻¹ (x + s))) / s, again and again.
            for power in range(whole_power, 0, -1):
                powers[power] += weight / shift
                weight /= -shift
            shifted[1 + shift] = weight
        terms = [powers[0] / mass]
        if order := int(np.ceil(exponent)):
            found = self._inversion.powers(stiffness.data, mass, np.ones(1), order)
            terms += list(powers[1 : order + 1, None] * found[:, 0])
        shifts, weights = np.array(list(shifted)), np.array(list(shifted.values()))
        batch = max(1, int(_BATCH_BYTES / 8 / self._inversion.numbers))
        for first in range(0, len(shifts), batch):
            part = slice(first, first + batch)
            found = self._inversion.powers(stiffness.data, mass, shifts[part], 1)
            terms += list(weights[part, None] * found[0])
        total = np.sum(terms, axis=0)
        if not np.all(total > 0):
            return total, np.inf
        condition = 1 + stiffness.diagonal().sum() / mass.sum()
        return total, 1e-15 * max(condition * np.max(np.abs(terms).sum(axis=0) / total), 100)

    def _probed(self, place: Geometry) -> Array:
        """Squares of B^(−α/2) M^(−1/2) w. Each node is in one w, so few nodes make it exact."""
        space, count = self._space, min(_PROBES, self._space.size)
        generator = np.random.default_rng(0)
        colours = (generator.permutation(space.size) % count)[space.numbers, None]
        signs = generator.choice([-1.0, 1.0], space.size)[space.numbers, None]
        self._operator.set_geometry(place)
        total, width = np.zeros((space.rows, 1)), block_width(space.size)
        for first in range(0, count, width):
            chosen = colours == np.arange(first, min(first + width, count))
            probes = chosen * signs / np.sqrt(self._operator.mass)
            fields = self._operator.power(place.exponent / 2, (probes, []))[0]
            total += np.sum(fields**2, axis=1, keepdims=True)
        return total


class TabulatedVariance(Variance):
    """For one length that moves: a cubic through exact values at lengths that are fixed.

    A search then needs about five of them, and the std stays within 2%. The geometries are the
    `anchor` with its metric scaled.
    """

    def __init__(self, space: MeshSpace, operator: Resolvents, anchor: Geometry) -> None:
        super().__init__(space, operator)
        # The variance bends more with the length as the power grows.
        self._anchor, self._spacing = anchor, 1.1 / np.cbrt(max(anchor.exponent, 1.5))
        self._knots: dict[int, Array] = {}
        self._inverts = False

    def _spline(self, geometry: Geometry, *, slope: bool) -> Array:
        """Catmull and Rom's, whose slope is continuous."""
        anchor = self._anchor
        position = np.log(geometry.metric[0, 0] / anchor.metric[0, 0]) / self._spacing
        below = int(np.floor(position))
        knots = range(below - 1, below + 3)
        if new := [knot for knot in knots if knot not in self._knots]:
            # A rank that would wait inverts the next knot in the direction of travel.
            ahead = new[-1] + 1 if new[-1] == knots[-1] else new[0] - 1
            if self._inverts and len(new) % self._space.comm.size and ahead not in self._knots:
                new.append(ahead)
            places = [
                replace(anchor, metric=np.exp(k * self._spacing) * anchor.metric) for k in new
            ]
            values, rounding = zip(*self.measure(places), strict=True)
            self._knots |= dict(zip(new, values, strict=True))
            self._inverts = max(rounding) < _PROBED_ROUNDING
        weights = cubic_weights(np.array([position - below]), slope)[0]
        return np.tensordot(weights, [self._knots[knot] for knot in knots], axes=1)

    def at(self, geometry: Geometry) -> Array:
        return self._spline(geometry, slope=False)

    def slopes(self, geometry: Geometry, changes: list[Geometry]) -> list[Array]:
        stretch = changes[0].metric[0, 0] / geometry.metric[0, 0]
        return [self._spline(geometry, slope=True) * stretch / self._spacing]
