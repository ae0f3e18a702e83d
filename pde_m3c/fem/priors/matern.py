"""The Matérn prior on a mesh, from the SPDE of Whittle and of Lindgren, Rue and Lindström."""

from typing import Any

from mpi4py import MPI

import numpy as np

from pde_m3c.fem.cells import Cells, corners
from pde_m3c.fem.priors.boundary import robin_coefficient
from pde_m3c.fem.priors.resolvents import Resolvents
from pde_m3c.fem.priors.variance import TabulatedVariance, Variance
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.kernel import MaternPrior
from pde_m3c.model.parameter import Values

# Above this many nodes, the exact variance at every length would slow a search down.
_MOST_UNTABULATED = 5000


class Matern(MaternPrior):
    """The nodal values of a Matérn field on a P1 or P2 `space`.

    Args:
        nu: The smoothness ν > 0. A fractional α = ν + d/2 takes several solves for each product.
        std: A number or a `Parameter`.
        length: A number or a `Parameter`, or a vector with one entry for each axis.
        mean: A number, a `Parameter`, a Function, a function of x, or nodal values.
        solver: "direct", "iterative" or "auto". The KSPs' options prefixes are `m3c_prior_` and,
            for the shifted matrices, `m3c_prior_1_`, `m3c_prior_2_` and so on.

    Notes:
        C = S B^(−α) M⁻¹ S, with B as in `Resolvents` for the ranges aᵢ = lengthᵢ / √(2ν). The
        diagonal S makes the variance one at every node.
    """

    space: MeshSpace
    _revised = True

    def __init__(
        self,
        space: Any,
        *,
        nu: float = 0.5,
        std: Any,
        length: Any,
        mean: Any = 0.0,
        solver: str = "auto",
    ) -> None:
        nodes = MeshSpace(space)
        dimension, mean = nodes.dimension, nodes.nodal_values(mean, "prior.mean")
        super().__init__(nodes, dimension, nu, mean, std, length)
        self._alpha = round(self.nu + dimension / 2, 12)
        self._finest, self._typical = _spacings(nodes)
        self._extent = np.ptp(corners(nodes.mesh), axis=0)
        self._per_axis = bool(getattr(self.settings["length"], "shape", ()))
        # The top of B's spectrum for a length of twice the domain. Beyond it the partial
        # fractions lose accuracy slowly, and only in the finest modes.
        largest = 4 * np.sum((2 * self._extent.max() / self._finest) ** 2)
        largest = 10.0 ** np.clip(np.ceil(np.log10(largest) - 1e-3), 2, 12)
        self._operator = Resolvents(
            nodes, robin_coefficient(self.nu), self._alpha, largest, self._per_axis, solver
        )
        self._variance = Variance(nodes, self._operator, self._alpha)
        if "length" in self.parameters and not self._per_axis and nodes.size > _MOST_UNTABULATED:
            anchor = np.log(self._extent.max() / np.sqrt(2 * self.nu))
            self._variance = TabulatedVariance(nodes, self._operator, self._alpha, anchor)
        self._ranges = np.zeros(dimension)
        self._scale = np.empty(0)
        self._scale_slopes: list[Array] = []

    def prepare(self, values: Values) -> None:
        ranges = np.broadcast_to(values["length"], len(self._ranges)) / np.sqrt(2 * self.nu)
        if not np.array_equal(ranges, self._ranges):
            self._scale = np.exp(-self._variance(np.log(ranges)) / 2)
            self._ranges, self._scale_slopes = ranges, []
        self._operator.set_ranges(ranges)
        self._operator.prepare(self._alpha)

    def correlate(self, x: Array, values: Values) -> Array:
        self.prepare(values)
        weighted = self._scale / self._operator.mass * x
        return self._scale * self._operator.power(self._alpha, (weighted, []))[0]

    def derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        if "length" not in self.parameters:
            return {}
        self.prepare(values)
        lengths = np.atleast_1d(values["length"])
        if not self._scale_slopes:
            slopes = self._variance.slopes(np.log(self._ranges))
            self._scale_slopes = [-self._scale * slope / 2 for slope in slopes]
            self.prepare(values)  # Probes for the slopes would have moved the operator.
        x = x / self._operator.mass
        y, tangents = self._operator.power(
            self._alpha, (self._scale * x, [s * x for s in self._scale_slopes])
        )
        terms = zip(self._scale_slopes, tangents, lengths, strict=True)
        return {
            "length": np.array([(slope * y + self._scale * dy) / by for slope, dy, by in terms])
        }

    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        self.prepare(values)
        noise = self.space.white_noise(generators) / np.sqrt(self._operator.mass)
        return self._scale * self._operator.power(self._alpha / 2, (noise, []))[0]

    def length_scales(self) -> tuple[Array, Array]:
        return self._finest, self._extent

    def has_unit_variance(self) -> bool:
        return self._variance.is_exact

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
        if np.any(values["length"] < self._typical):
            sizes = " × ".join(f"{size:.3g}" for size in self._typical)
            notes.append(
                f"The length is below the size of the mesh's cells, about {sizes}, so "
                "the prior is not the Matérn field. Refine the mesh."
            )
        return notes


def _spacings(space: MeshSpace) -> tuple[Array, Array]:
    """The least and the mean distance between nodes, along each axis."""
    chords = Cells(space.mesh).chords() / space.dolfinx.ufl_element().degree
    finest = np.min(space.comm.allgather(chords.min(axis=0, initial=np.inf)), axis=0)
    return finest, space.comm.allreduce(chords.sum(axis=0)) / space.comm.allreduce(len(chords))
