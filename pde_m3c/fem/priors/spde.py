"""A Matérn field on a mesh, from the SPDE of Whittle and of Lindgren, Rue and Lindström."""

from collections.abc import Iterator
from itertools import islice

from mpi4py import MPI

import numpy as np

from pde_m3c.fem.cells import Cells, corners
from pde_m3c.fem.priors.boundary import robin_coefficient
from pde_m3c.fem.priors.resolvents import Geometry, Resolvents
from pde_m3c.fem.priors.variance import TabulatedVariance, Variance
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.kernel import Kernel
from pde_m3c.model.parameter import Values
from pde_m3c.model.shape import MaternShape

# Above this many nodes, the exact variance at every length would slow a search down.
_MOST_UNTABULATED = 5000
_STEP = 1e-5


class SpdeField:
    """The correlation K between the `nodes` of a continuous scalar space, as a prior needs it.

    K = S B^(−α) M⁻¹ S, with B as in `Resolvents` for the ranges aᵢ = lengthᵢ / √(2ν), and
    α = ν + d/2 for cells of dimension d. The diagonal S makes the variance one at every node.
    """

    def __init__(self, nodes: MeshSpace, shape: MaternShape, solver: str) -> None:
        self.space, self.shape = nodes, shape
        self._finest, self._typical = _spacings(nodes)
        self._extent = np.ptp(corners(nodes.mesh), axis=0)
        if nodes.own_dimension < nodes.dimension:  # It may have no extent along an axis.
            self._extent = np.where(self._extent > self._finest, self._extent, self._extent.max())
        # The top of B's spectrum for a length of twice the domain. Beyond it the partial
        # fractions lose accuracy slowly, and only in the finest modes.
        largest = 4 * np.sum((2 * self._extent.max() / self._finest) ** 2)
        largest = 10.0 ** np.clip(np.ceil(np.log10(largest) - 1e-3), 2, 12)
        fractional = "nu" in shape.parameters or bool(
            (shape.settings["nu"] + nodes.own_dimension / 2) % 2
        )
        self._operator = Resolvents(nodes, largest, fractional, solver)
        self._variance = Variance(nodes, self._operator)
        one_length = list(shape.parameters) == ["length"] and not shape.parameters["length"].shape
        if one_length and nodes.size > _MOST_UNTABULATED:
            anchor = self._shaped(shape.kernel({"length": self._extent.max()}))
            self._variance = TabulatedVariance(nodes, self._operator, anchor)
        self._kernel: Kernel | None = None
        self._norm = np.empty(0)
        self._norm_slopes: list[Array] = []

    def prepare(self, values: Values) -> None:
        if (kernel := self.shape.kernel(values)) != self._kernel:
            self._kernel, self._geometry, self._norm_slopes = None, self._shaped(kernel), []
            self._norm, self._kernel = np.exp(-self._variance.at(self._geometry) / 2), kernel
        self._operator.set_geometry(self._geometry)
        self._operator.prepare(self._geometry.exponent)

    def correlate(self, x: Array, values: Values) -> Array:
        self.prepare(values)
        weighted = self._norm / self._operator.mass * x
        return self._norm * self._operator.power(self._geometry.exponent, (weighted, []))[0]

    def _changes(self, values: Values) -> Iterator[tuple[Geometry, float]]:
        """For each estimated entry, how the geometry changes per unit of it, and that unit."""
        for name, parameter in self.shape.parameters.items():
            for direction in np.eye(parameter.size).reshape(-1, *parameter.shape):
                unit = 1.0 if name == "angle" else float(np.sum(direction * values[name]))
                ends = (values[name] + h * unit * direction for h in (_STEP, -_STEP))
                above, below = (self._shaped(self.shape.kernel({**values, name: x})) for x in ends)
                change = above.moved(below, -1)
                yield change.moved(change, 1 / (2 * _STEP) - 1), unit

    def _prepare_slopes(self, values: Values) -> tuple[list[Geometry], list[float]]:
        """The `_changes` and their units, with the slopes of S and of L along them made ready."""
        self.prepare(values)
        pairs = list(self._changes(values))
        changes = [change for change, _ in pairs]
        if changes and not self._norm_slopes:
            slopes = self._variance.slopes(self._geometry, changes)
            self._norm_slopes = [-self._norm * slope / 2 for slope in slopes]
            self.prepare(values)  # Probes for the slopes would have moved the operator.
        self._operator.set_changes(changes)
        return changes, [unit for _, unit in pairs]

    def derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        changes, units = self._prepare_slopes(values)
        x, exponent = x / self._operator.mass, self._geometry.exponent
        y, tangents = self._operator.power(
            exponent, (self._norm * x, [s * x for s in self._norm_slopes])
        )
        images = []
        for change, unit, slope, tangent in zip(
            changes, units, self._norm_slopes, tangents, strict=True
        ):
            if change.exponent:  # Only the weights of the same resolvents change.
                moved = self._operator.power(exponent + _STEP / 10, (self._norm * x, []))[0]
                tangent = tangent + change.exponent * (moved - y) / (_STEP / 10)
            images.append((slope * y + self._norm * tangent) / unit)
        return self._by_parameter(images)

    def _by_parameter(self, entries: list[Array]) -> dict[str, Array]:
        rows = iter(entries)
        return {k: np.array([*islice(rows, p.size)]) for k, p in self.shape.parameters.items()}

    def has_root(self, values: Values) -> bool:
        return not self._shaped(self.shape.kernel(values)).exponent % 2

    def root(self, x: Array, values: Values) -> Array:
        self.prepare(values)
        mass, half = self._operator.mass, self._geometry.exponent / 2
        image = self._operator.power(half, (self._norm / mass * x, []))[0]
        return np.multiply(np.sqrt(mass), image, out=image)

    def energies(self, x: Array, values: Values) -> dict[str, Array] | None:
        """For a whole α. With yₖ = B⁻ᵏ M⁻¹ S x, the change of L gives −Σ yₖᵀ ∂L y₍α₊₁₋ₖ₎."""
        if "nu" in self.shape.parameters or self._shaped(self.shape.kernel(values)).exponent % 1:
            return None
        units, operator = self._prepare_slopes(values)[1], self._operator
        powers = [self._norm / operator.mass * x]
        for _ in range(int(self._geometry.exponent)):
            powers.append(operator.power(1, (powers[-1], []))[0])
        pairs = list(zip(powers[1:], powers[:0:-1], strict=True))
        rows = [column_dots(self._norm * x, powers[-1])]
        for unit, slope, change in zip(units, self._norm_slopes, operator.slopes, strict=True):
            moved = sum(column_dots(left, change.times(right)) for left, right in pairs)
            rows.append((2 * column_dots(slope * x, powers[-1]) - moved) / unit)
        whole, *slopes = sum_over(self.space.comm, np.array(rows))
        return {"": whole[None]} | self._by_parameter(slopes)

    def colour(self, white: Array, values: Values) -> Array:
        self.prepare(values)
        noise = white / np.sqrt(self._operator.mass)
        return self._norm * self._operator.power(self._geometry.exponent / 2, (noise, []))[0]

    def length_scales(self) -> tuple[Array, Array]:
        return self._finest, self._extent

    def variance(self, values: Values) -> Array | None:
        self.prepare(values)
        if (exact := self._variance.exact(self._geometry)) is None:
            return None
        return self._norm**2 * np.exp(exact)

    def warnings(self, values: Values) -> list[str]:
        self.prepare(values)
        notes = []
        # B⁻¹1 is 1 where the walls are not felt.
        depth = self._operator.power(1, (np.ones((self.space.rows, 1)), []))[0]
        if self.space.comm.allreduce(depth.max(initial=0), MPI.MAX) < 0.6:
            notes.append(
                "The length is not small beside the mesh, so the boundary affects the prior "
                "everywhere: its correlation is not that of a Matérn field. Use a grid prior, "
                "which is exact, or a mesh that reaches a length beyond the data."
            )
        kernel = self.shape.kernel(values)
        if np.any(kernel.lengths < np.linalg.norm(kernel.axes * self._typical, axis=1)):
            sizes = " × ".join(f"{size:.3g}" for size in self._typical)
            notes.append(
                f"The length is below the size of the mesh's cells, about {sizes}, so "
                "the prior is not the Matérn field. Refine the mesh."
            )
        return notes

    def _shaped(self, kernel: Kernel) -> Geometry:
        ranges = np.array(kernel.lengths) / np.sqrt(2 * kernel.nu)
        exponent = round(kernel.nu + self.space.own_dimension / 2, 12)
        return Geometry(ranges[:, None] * kernel.axes, robin_coefficient(kernel.nu), exponent)


def _spacings(space: MeshSpace) -> tuple[Array, Array]:
    """The least and the mean distance between nodes, along each axis."""
    chords = Cells(space.mesh).chords() / space.degree
    finest = np.min(space.comm.allgather(chords.min(axis=0, initial=np.inf)), axis=0)
    return finest, space.comm.allreduce(chords.sum(axis=0)) / space.comm.allreduce(len(chords))
