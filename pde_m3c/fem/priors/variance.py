"""The variance of the SPDE field at every node, which the prior divides out.

No formula gives it: walls, corners and the shape of every cell change it, by factors of two.
"""

from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from pde_m3c.fem.priors.resolvents import Geometry, Resolvents
from pde_m3c.fem.solvers.balancing import Balanced
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.cubic import cubic_weights
from pde_m3c.linalg.direct.elimination import Elimination
from pde_m3c.linalg.direct.factors import Panels, ZeroPivot
from pde_m3c.linalg.memory import block_width, memory_per_rank

# In double and in single precision: the rounding, and the most that a sum of resolvents may lose.
_EPSILON, _MOST_ROUNDING = (1e-15, 1e-7), (1e-4, 5e-3)
# With this many probes, the std that they give has a standard error below 0.8%.
_PROBES = 8192
# Values with less rounding error than this count as exact. Probed ones have this much.
_EXACT = 1e-7
# In 3D, the table of a mesh with more nodes than this would take most of a run's time.
_LARGE = 30_000


class Variance:
    """The logarithm of the diagonal of B^(−α) M⁻¹ for this rank's rows, for any geometry.

    It is exact, by selected inversion, where that fits in memory. Otherwise it comes from probes
    and solves, which move the `operator` to another geometry.
    """

    def __init__(self, space: MeshSpace, operator: Resolvents) -> None:
        self._space, self._operator = space, operator
        self._last: tuple[Array, float] | None = None

    def at(self, geometry: Geometry) -> Array:
        """The values, as a column."""
        self._last = self.measure(geometry)
        return self._last[0]

    def exact(self, geometry: Geometry) -> Array | None:
        """Where the values were last given: the true ones, if only rounding is in them."""
        assert self._last is not None
        return self._last[0] if self._last[1] < _EXACT else None

    def slopes(self, geometry: Geometry, changes: list[Geometry]) -> list[Array]:
        """The derivatives along `changes` of about unit size, where the values were last given."""
        assert self._last is not None
        here, step = self._last[0], np.sqrt(self._last[1])
        return [(self.measure(geometry.moved(one, step))[0] - here) / step for one in changes]

    def measure(self, place: Geometry, *, rough: bool = False) -> tuple[Array, float]:
        """The values at any place, and their rounding error. If `rough`, three digits will do."""
        matrix, condition = self._operator.balanced(place)
        plan, order = self._operator.planner(matrix.entries), max(int(np.ceil(place.exponent)), 1)
        comm = self._space.comm
        fits = plan is not None and 8 * order * plan.size < memory_per_rank() / 2
        # Partial fractions cancel too much for single precision.
        rough &= not place.exponent % 1 and _EPSILON[True] * condition <= _MOST_ROUNDING[True]
        for single in (True, False)[not rough :] if comm.allreduce(fits, MPI.LAND) else ():
            assert plan is not None
            with suppress(ZeroPivot):
                values, loss = self._inverted(matrix, plan, place.exponent, single)
                rounding = _EPSILON[single] * max(condition * comm.allreduce(loss, MPI.MAX), 100)
                if rounding <= _MOST_ROUNDING[single]:
                    return np.log(values), rounding
        return np.log(self._probed(place)), _EXACT / (100 if self._space.size <= _PROBES else 1)

    def _inverted(
        self, matrix: Balanced, plan: Elimination, exponent: float, single: bool
    ) -> tuple[Array, float]:
        """B^(−α) is a sum of powers of B⁻¹ and of single resolvents, by partial fractions.

        Returns its diagonal, and by what factor the terms cancel.
        """
        mass, squares = self._operator.mass[:, 0], matrix.scale[:, 0] ** 2

        def diagonals(shift: float, order: int) -> Array:
            """Of (Z M)ᵏ Z for Z = (L + shift · M)⁻¹: the terms of (L + shift · M − t M)⁻¹."""
            panels = Panels(plan, order=order, single=single)
            panels.factor([matrix.entries.values], shift * mass * squares, -mass * squares)
            return squares * panels.invert()[:, plan.diagonal]

        constant, fractions = self._operator.fraction(exponent % 1)
        whole_power = int(exponent)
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
            shifted[shift] = weight
        terms = [powers[0] / mass, *(w * diagonals(shift, 1)[0] for shift, w in shifted.items())]
        if order := int(np.ceil(exponent)):
            terms += list(powers[1 : order + 1, None] * diagonals(0, order))
        total = np.sum(terms, axis=0)
        if not np.all(total > 0):
            return total, np.inf
        return total[:, None], np.max(np.abs(terms).sum(axis=0) / total, initial=1)

    def _probed(self, place: Geometry) -> Array:
        """Squares of B^(−α/2) M^(−1/2) w, with each node in one w; or for few nodes, each alone."""
        space, count = self._space, min(_PROBES, self._space.size)
        generator = np.random.default_rng(0)
        colours = (generator.permutation(space.size) % count)[space.numbers, None]
        signs = generator.choice([-1.0, 1.0], space.size)[space.numbers, None]
        self._operator.set_geometry(place)
        total, width = np.zeros((space.rows, 1)), block_width(space.size)
        for first in range(0, count, width):
            chosen = colours == np.arange(first, min(first + width, count))
            probes = chosen * signs / np.sqrt(self._operator.mass)
            if count == space.size:
                squares = probes * self._operator.power(place.exponent, (probes, []))[0]
            else:
                squares = self._operator.power(place.exponent / 2, (probes, []))[0] ** 2
            total += np.sum(squares, axis=1, keepdims=True)
        return total


class TabulatedVariance(Variance):
    """For one length that moves: a cubic through exact values at lengths that are fixed.

    A search then needs about five of them, and the std stays within 2%. A large 3D mesh has fewer,
    in single precision, for 3%. The geometries are the `anchor` with its metric scaled.
    """

    def __init__(self, space: MeshSpace, operator: Resolvents, anchor: Geometry) -> None:
        super().__init__(space, operator)
        # The variance bends more with the length as the power grows.
        self._anchor, self._spacing = anchor, 1.1 / np.cbrt(max(anchor.exponent, 1.5))
        self._knots: dict[int, Array] = {}
        self._measured: Geometry | None = None
        self._large = space.own_dimension == 3 and space.size > _LARGE
        self._spacing *= 4 / 3 if self._large else 1

    def _spline(self, geometry: Geometry, *, slope: bool) -> Array:
        """Catmull and Rom's, whose slope is continuous."""
        anchor = self._anchor
        position = np.log(geometry.metric[0, 0] / anchor.metric[0, 0]) / self._spacing
        below = int(np.floor(position))
        knots = range(below - 1, below + 3)
        for knot in [knot for knot in knots if knot not in self._knots]:
            place = replace(anchor, metric=np.exp(knot * self._spacing) * anchor.metric)
            self._knots[knot] = self.measure(place, rough=self._large)[0]
        weights = cubic_weights(np.array([position - below]), slope)[0]
        return np.tensordot(weights, [self._knots[knot] for knot in knots], axes=1)

    def at(self, geometry: Geometry) -> Array:
        return self._spline(geometry, slope=False)

    def exact(self, geometry: Geometry) -> Array | None:
        if not geometry.same_matrix(self._measured):
            self._last, self._measured = self.measure(geometry), geometry
        return super().exact(geometry)

    def slopes(self, geometry: Geometry, changes: list[Geometry]) -> list[Array]:
        stretch = changes[0].metric[0, 0] / geometry.metric[0, 0]
        return [self._spline(geometry, slope=True) * stretch / self._spacing]
