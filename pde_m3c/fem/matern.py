"""The Matérn prior on a mesh, from the SPDE of Whittle and of Lindgren, Rue and Lindström."""

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.special import gammaln

from pde_m3c.errors import InputError
from pde_m3c.fem.boundary import BoundaryCorrection, lattice_variance
from pde_m3c.fem.resolvents import Dual, Resolvents
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, positive_number
from pde_m3c.model.parameter import Values, positive_setting
from pde_m3c.model.prior import Prior


class Matern(Prior):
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
        diagonal S² is Γ(α) (4π)^(d/2) / Γ(ν) · Πaᵢ, corrected for the walls and the mesh size.
    """

    space: MeshSpace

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
        dimension, self.nu = nodes.dimension, positive_number(nu, "prior.nu")
        if self.nu > 50:
            raise InputError(f"prior.nu is at most 50, where the kernel is Gaussian, not {nu}")
        length = positive_setting(length, "prior.length", (dimension,))
        super().__init__(nodes, nodes.nodal_values(mean, "prior.mean"), std, length=length)
        self._alpha = round(self.nu + dimension / 2, 12)
        self._correction = BoundaryCorrection(self.nu, dimension)
        self._finest, self._typical, self._extent = _mesh_scales(nodes)
        self._per_axis = bool(getattr(length, "shape", ()))
        # The top of B's spectrum for a length of twice the domain. Beyond it the partial
        # fractions lose accuracy slowly, and only in the finest modes.
        largest = 8 * dimension * (2 * self._extent.max() / self._finest) ** 2
        largest = 10.0 ** np.clip(np.ceil(np.log10(largest) - 1e-3), 2, 12)
        self._operator = Resolvents(
            nodes, self._correction.robin, self._alpha, largest, self._per_axis, solver
        )
        self._ranges = np.zeros(dimension)
        self._scale = self._depth = np.empty(0)
        self._scale_slopes: list[Array] = []

    def prepare(self, values: Values) -> None:
        ranges = np.broadcast_to(values["length"], len(self._ranges)) / np.sqrt(2 * self.nu)
        if np.array_equal(ranges, self._ranges):
            return
        self._ranges = 0 * ranges  # Until all has succeeded.
        self._operator.set_ranges(ranges)
        self._operator.prepare(self._alpha)
        first, second = self._depths(0)
        norm = np.exp(self._log_norm(ranges))
        self._scale, self._depth = norm * self._correction.scale(first[0], second[0]), first[0]
        self._ranges, self._scale_slopes = ranges, []

    def _log_norm(self, ranges: Array) -> float:
        """The logarithm of the constant part of S."""
        dimension = len(ranges)
        factor = gammaln(self._alpha) - gammaln(self.nu) + dimension / 2 * np.log(4 * np.pi)
        if self.space.dolfinx.ufl_element().degree == 1:
            spacing = (self._operator.volume / self.space.size) ** (1 / dimension)
            factor -= np.log(lattice_variance(self.nu, spacing / ranges))
        return float(factor + np.log(ranges).sum()) / 2

    def _depths(self, tangents: int) -> tuple[Dual, Dual]:
        ones = np.ones((self.space.rows, 1))
        first = self._operator.power(1, (ones, [0 * ones] * tangents))
        return first, self._operator.power(1, first)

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
            (first, firsts), (second, seconds) = self._depths(len(lengths))
            for one, two, axes in zip(firsts, seconds, self._operator.directions, strict=True):
                stepped = self._correction.scale(first + 1e-20j * one, second + 1e-20j * two)
                above, below = (
                    self._log_norm(self._ranges * np.exp(h * axes)) for h in (1e-5, -1e-5)
                )
                slope = 1e20 * stepped.imag / stepped.real + (above - below) / 2e-5
                self._scale_slopes.append(self._scale * slope)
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
        return np.full_like(self._extent, self._finest), self._extent

    def warnings(self, values: Values) -> list[str]:
        self.prepare(values)
        notes = []
        if self.space.comm.allreduce(self._depth.max(initial=0), MPI.MAX) < 0.6:
            notes.append(
                "The length is not small beside the mesh, so the boundary affects the prior "
                "everywhere: std and length are not those of a Matérn field. Use a grid prior, "
                "which is exact, or a mesh that reaches a length beyond the data."
            )
        if np.min(values["length"]) < self._typical:
            notes.append(
                f"The length is below the size of the mesh's cells, about {self._typical:.3g}, so "
                "the prior is not the Matérn field. Refine the mesh."
            )
        return notes


def _mesh_scales(space: MeshSpace) -> tuple[float, float, Array]:
    """The least and the mean distance between nodes, and the extent along each axis."""
    mesh, comm = space.mesh, space.comm
    cells = mesh.topology.index_map(space.dimension)
    sizes = mesh.h(space.dimension, np.arange(cells.size_local, dtype=np.int32))
    sizes = sizes / space.dolfinx.ufl_element().degree
    points = space.coordinates
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    finest = comm.allreduce(sizes.min(initial=np.inf), MPI.MIN)
    return finest, comm.allreduce(sizes.sum()) / cells.size_global, high - low
