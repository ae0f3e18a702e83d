"""The Matérn prior on unknowns at any positions, as a dense matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.memory import require_memory
from pde_m3c.model.kernel import Kernel, Offsets
from pde_m3c.model.matern import MaternPrior
from pde_m3c.model.parameter import Values
from pde_m3c.model.prior import CoarseModel
from pde_m3c.model.shape import MaternShape
from pde_m3c.model.space import Cloud

MOST_POINTS = 20_000
_PAIRS_AT_ONCE = 1_000_000
# The coarse model sees the kernel among at most this many of the points.
_MOST_LANDMARKS = 1500


class PointMatern(MaternPrior):
    """Covariance std² · Matérn_ν(distance / length) between unknowns at `coordinates`, exactly.

    It keeps n² numbers, as many again for each estimated entry of its shape and for samples, and
    takes at most 20,000 points.

    Args:
        coordinates: Shape (n, dimension), with one to three dimensions; or (n,).
        nu, std, length, mean, angle, scale: As for `GridMatern`.
    """

    def __init__(
        self,
        coordinates: Any,
        *,
        nu: Any = 0.5,
        std: Any,
        length: Any,
        mean: Any = 0.0,
        angle: Any = None,
        scale: Any = None,
    ) -> None:
        space = coordinates if isinstance(coordinates, Cloud) else Cloud(coordinates)
        self._points = space.coordinates
        if space.size > MOST_POINTS:
            raise InputError(
                f"PointMatern is dense and takes at most {MOST_POINTS:,} points, not "
                f"{space.size:,}; use GridMatern or fem.Matern"
            )
        shape = MaternShape("prior", self._points.shape[1], nu, length, angle)
        matrices = 2 + sum(parameter.size for parameter in shape.parameters.values())
        require_memory(8.0 * matrices * space.size**2, f"PointMatern on {space.size:,} points")
        super().__init__(space, shape, mean, std, scale)
        self._kernel: Kernel | None = None
        self._built: dict[str, Any] = {}

    def _kept(self, what: str, values: Values, build: Callable[[Kernel], Any]) -> Any:
        if (kernel := self.shape.kernel(values)) != self._kernel:
            self._kernel, self._built = kernel, {}
        if what not in self._built:
            self._built[what] = build(kernel)
        return self._built[what]

    def _matrix(self, values: Values) -> Array:
        return self._kept("matrix", values, lambda kernel: dense_kernel(self._points, kernel))

    def _correlate(self, x: Array, values: Values) -> Array:
        return self._matrix(values) @ x

    def _derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        slopes = self._kept(
            "slopes", values, lambda _: dense_slopes(self._points, self.shape, values)
        )
        return {name: matrices @ x for name, matrices in slopes.items()}

    def _sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        root = self._kept("root", values, lambda _: kernel_root(self._matrix(values)))
        return root @ self.space.white_noise(generators)

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        return point_scales(self._points)

    def length_scales(self) -> tuple[Array, Array]:
        return self._scales

    def _coarse_model(self, rank: int) -> CoarseModel:
        """The smoothest modes of a fixed kernel, and the true one fitted by them at landmarks."""
        landmarks = _landmarks(self._points, _MOST_LANDMARKS)
        fixed = Kernel(1.5, (self._scales[1].max() / 3,) * self._points.shape[1])
        levels, modes = linalg.eigh(dense_kernel(landmarks, fixed), driver="evd")
        rank = min(rank, int(np.sum(levels > 1e-9 * levels[-1])))
        levels, modes = levels[-rank:], modes[:, -rank:]
        rows = np.array_split(
            self._points, len(self._points) * len(landmarks) // _PAIRS_AT_ONCE + 1
        )
        basis = np.vstack([fixed(_offsets(part, landmarks)) @ (modes / levels) for part in rows])

        def correlation(values: Values) -> Array:
            return modes.T @ dense_kernel(landmarks, self.shape.kernel(values)) @ modes

        return CoarseModel(rank, basis.__matmul__, basis.T.__matmul__, correlation)


def point_scales(points: Array) -> tuple[Array, Array]:
    """Along each axis, the distance between close neighbours and the extent."""
    extent = np.ptp(points, axis=0)
    extent = np.where(extent > 0, extent, extent.max() or 1.0)
    distinct = np.unique((points - points[0]) / extent, axis=0)
    nearest = KDTree(distinct).query(distinct, [2])[0].clip(max=1)
    return np.quantile(nearest, 0.1) * extent, extent


def _landmarks(points: Array, count: int) -> Array:
    """Points that are spread evenly: each is the farthest from those before it."""
    if len(points) <= count:
        return points
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        # The first of those that tie, whatever rounding says.
        chosen.append(int(np.argmax(distances >= (1 - 1e-6) * distances.max())))
    return points[chosen]


def _offsets(rows: Array, columns: Array) -> Offsets:
    return [x[:, None] - y for x, y in zip(rows.T, columns.T, strict=True)]


def _symmetric(
    points: Array, entries: Callable[[Offsets], Array], leading: tuple[int, ...]
) -> Array:
    matrix = np.empty((*leading, len(points), len(points)))
    step = max(1, min(_PAIRS_AT_ONCE // len(points), 256))
    for first in range(0, len(points), step):
        block = entries(_offsets(points[first : first + step], points[first:]))
        matrix[..., first : first + step, first:] = block
        matrix[..., first:, first : first + step] = block.mT
    return matrix


def dense_kernel(points: Array, kernel: Kernel) -> Array:
    """The kernel between all the points."""
    return _symmetric(points, kernel, ())


def kernel_root(matrix: Array) -> Array:
    """Its lower Cholesky factor, though repeated points and smooth kernels make it singular."""
    matrix = matrix.copy()
    matrix.flat[:: len(matrix) + 1] += 1e-14 * len(matrix) + 1e-11
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def dense_slopes(points: Array, shape: MaternShape, values: Values) -> dict[str, Array]:
    """Its derivatives, shape (size, n, n), by parameter."""
    sizes = {name: parameter.size for name, parameter in shape.parameters.items()}

    def stacked(offsets: Offsets) -> Array:
        slopes = shape.slopes(values, offsets)
        return np.concatenate([slopes[name] for name in sizes])

    matrices = _symmetric(points, stacked, (sum(sizes.values()),))
    return dict(zip(sizes, np.split(matrices, np.cumsum(list(sizes.values()))[:-1]), strict=True))
