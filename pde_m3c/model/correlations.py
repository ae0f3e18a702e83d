"""The correlation C of the noise: known, or Matérn's along time or position."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array, Indices, real_array
from pde_m3c.linalg.memory import require_memory
from pde_m3c.linalg.sparse_factor import factor
from pde_m3c.linalg.whitening import Product, Triangular, Whitener
from pde_m3c.model.parameter import Values, neighbours
from pde_m3c.model.point_matern import MOST_POINTS, dense_kernel, point_scales
from pde_m3c.model.roles import Role
from pde_m3c.model.shape import MaternShape

_STEP = 1e-5


@dataclass(frozen=True)
class Factored:
    """C at one θ: the product with it, its exact whitener, and itself if it is sparse."""

    times: Product
    whitener: Whitener
    sparse_matrix: Any = None


class Correlation(ABC):
    """C(θ) among `size` data."""

    size: int
    settings: dict[str, Any]

    @abstractmethod
    def at(self, values: Values) -> Factored:
        """C for these values."""

    @abstractmethod
    def among(self, rows: Indices) -> "Correlation":
        """The correlation of those data alone."""

    @abstractmethod
    def couples(self, groups: Indices) -> bool:
        """Whether data of different `groups` are correlated."""

    @abstractmethod
    def entries(self, values: Values, left: Indices, right: Indices) -> Array:
        """C for these pairs of data."""

    def require_usable(self) -> None:  # noqa: B027 - most have nothing to refuse
        """Refuse a C that is singular, or too large."""

    def roles(self) -> dict[str, Role]:
        """What each setting is."""
        return {}

    def slopes(self, values: Values) -> dict[str, list[tuple[Product, float]]]:
        """For each entry of each parameter, the product with ∂C/∂θ and ∂ logdet C/∂θ."""
        return {}

    @property
    def diagonal(self) -> Array:
        """The diagonal of C."""
        return np.ones(self.size)


class Known(Correlation):
    """A symmetric positive definite `matrix`, dense or sparse."""

    def __init__(self, matrix: Any) -> None:
        name = "noise.correlation"
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix, copy=True)
            matrix.data = real_array(matrix.data, name)
        else:
            matrix = real_array(matrix, name)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise InputError(f"{name} must be a square matrix, but has shape {matrix.shape}")
        self.size, self.settings = matrix.shape[0], {}
        units = sparse.diags_array(np.maximum(np.abs(matrix.diagonal()), 1e-300) ** -0.5)
        if (skew := abs(units @ (matrix - matrix.T) @ units).max()) > 1e-6:
            raise InputError(f"{name} is not symmetric: it and its transpose differ by {skew:.2g}")
        self._matrix = (matrix + matrix.T) / 2
        try:
            _ = self._factored
        except SolveError:
            raise InputError(
                f"{name} is not positive definite; if it is singular, add the noise that each "
                "datum has for itself to its diagonal"
            ) from None

    @cached_property
    def _factored(self) -> Factored:
        return _factored(self._matrix)

    def __getstate__(self) -> dict[str, Any]:
        """Without the factor, which cannot be sent to another rank."""
        return {name: value for name, value in vars(self).items() if name != "_factored"}

    def at(self, values: Values) -> Factored:
        return self._factored

    def entries(self, values: Values, left: Indices, right: Indices) -> Array:
        return self._matrix[left, right]

    def among(self, rows: Indices) -> "Known":
        return Known(self._matrix[rows][:, rows])

    def couples(self, groups: Indices) -> bool:
        rows, columns = self._matrix.nonzero()
        return bool(np.any(groups[rows] != groups[columns]))

    @property
    def diagonal(self) -> Array:
        return self._matrix.diagonal()


class AlongPositions(Correlation):
    """Matérn's, between the data of each `series` by their `positions`, shape (m, dimension)."""

    def __init__(self, positions: Array, series: Indices, shape: MaternShape) -> None:
        self._positions, self._series, self._shape = positions, series, shape
        self.size, self.settings = len(positions), shape.settings
        self._order = np.lexsort([*positions.T, series])
        ordered = np.c_[series, positions][self._order]
        self._repeats = self._order[1:][~np.diff(ordered, axis=0).any(axis=1)]
        self._members = np.split(self._order, np.flatnonzero(np.diff(ordered[:, 0])) + 1)
        # Along one axis, ν = ½ is a Markov chain, whose factor has two diagonals.
        self._chain = positions.shape[1] == 1 and shape.settings["nu"] == 0.5

    def require_usable(self) -> None:
        if len(self._repeats):
            raise InputError(
                f"noise.positions has {self._positions[self._repeats[0]].tolist()} twice, which "
                "would give two data the same noise; tell them apart with `series`"
            )
        sizes = np.array([len(rows) for rows in self._members], dtype=float)
        if not self._chain and sizes.max() > MOST_POINTS:
            raise InputError(
                f"a series of correlated noise has at most {MOST_POINTS:,} data, not "
                f"{sizes.max():,.0f}, unless it runs along one axis with nu = 0.5"
            )
        require_memory(0 if self._chain else 100 * np.sum(sizes**2), "the noise's correlation")

    def entries(self, values: Values, left: Indices, right: Indices) -> Array:
        offsets = [axis[left] - axis[right] for axis in self._positions.T]
        return self._shape.kernel(values)(offsets) * (self._series[left] == self._series[right])

    def among(self, rows: Indices) -> "AlongPositions":
        return AlongPositions(self._positions[rows], self._series[rows], self._shape)

    def couples(self, groups: Indices) -> bool:
        return any(np.ptp(groups[rows]) for rows in self._members)

    def roles(self) -> dict[str, Role]:
        spacing, extent = point_scales(self._positions)
        roles = self._shape.roles(spacing, extent)
        # Noise is short, and a start that is not would vie with the prior for the signal.
        return {k: role.finer(np.max(extent / spacing) / 8) for k, role in roles.items()}

    def at(self, values: Values) -> Factored:
        kernel = self._shape.kernel(values)
        if self._chain:
            return self._markov(kernel.lengths[0])
        if len(self._members) == 1:
            return _factored(dense_kernel(self._positions, kernel))
        blocks = [sparse.coo_array(dense_kernel(self._positions[x], kernel)) for x in self._members]
        back = np.argsort(self._order)
        return _factored(sparse.block_diag(blocks, format="csr")[back][:, back])

    def _markov(self, length: float) -> Factored:
        order = self._order
        gaps = np.diff(self._positions[order, 0]) / length
        gaps[np.diff(self._series[order]) != 0] = np.inf
        fresh = np.sqrt(np.r_[1, -np.expm1(-2 * gaps)])
        lower = sparse.diags_array([1 / fresh, -np.exp(-gaps) / fresh[1:]], offsets=[0, -1])
        whitener = Triangular(sparse.csr_array(lower), order)
        return Factored(whitener.times, whitener)

    def slopes(self, values: Values) -> dict[str, list[tuple[Product, float]]]:
        def slope(name: str, entry: int) -> tuple[Product, float]:
            ends = neighbours(
                self._shape.parameters[name], values[name], entry, _STEP, relative=True
            )
            below, above = (self.at({**values, name: end}) for end in ends)
            step = float(np.sum(ends[1] - ends[0]))
            logdet = (above.whitener.logdet - below.whitener.logdet) / step
            return lambda y: (above.times(y) - below.times(y)) / step, logdet

        return {k: [slope(k, j) for j in range(p.size)] for k, p in self._shape.parameters.items()}


def _factored(matrix: Any) -> Factored:
    return Factored(matrix.__matmul__, factor(matrix), matrix if sparse.issparse(matrix) else None)
