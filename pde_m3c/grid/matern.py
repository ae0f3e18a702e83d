"""The Matérn prior on a regular grid, by FFT."""

from functools import cached_property
from typing import Any

import numpy as np

from pde_m3c.grid.circulant import Embedding
from pde_m3c.grid.cosines import Cosines
from pde_m3c.grid.draws import Sampler
from pde_m3c.grid.lattice import Grid
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.kernel import MaternPrior, matern, matern_stretch
from pde_m3c.model.parameter import Parameter, Value, Values
from pde_m3c.model.prior import CoarseModel


class GridMatern(MaternPrior):
    """Covariance std² · Matérn_ν(distance / length) between the unknowns of a grid, exactly.

    Args:
        shape, spacing, origin, order: As for `Grid`. `shape` may be a `Grid` instead.
        nu: The smoothness ν > 0. ν = ½ gives exp(−distance / length).
        std: A number or a `Parameter`.
        length: A number or a `Parameter`, or a vector with one entry for each axis.
        mean: A number, a `Parameter`, a vector, or an array of the grid's shape.
    """

    def __init__(
        self,
        shape: Any,
        spacing: Any = 1.0,
        *,
        nu: float = 0.5,
        std: Any,
        length: Any,
        mean: Any = 0.0,
        origin: Any = 0.0,
        order: str = "C",
    ) -> None:
        self.grid = grid = shape if isinstance(shape, Grid) else Grid(shape, spacing, origin, order)
        if not isinstance(mean, Parameter) and np.shape(mean) == grid.shape:
            mean = np.ravel(mean, order=grid.order)
        super().__init__(grid, len(grid.shape), nu, mean, std, length)
        # In the arrays here the last axis is the fastest, so order "F" reverses the axes.
        self._axes = slice(None, None, 1 if grid.order == "C" else -1)
        self._embedding = Embedding(grid.shape[self._axes])
        self._built: _Kernel | None = None

    def _kernel(self, length: Value) -> "_Kernel":
        cells = (length / self.grid.spacing)[self._axes]
        if self._built is None or not np.array_equal(self._built.cells, cells):
            self._built = _Kernel(self._embedding, self.nu, cells)
        return self._built

    def _convolve(self, x: Array, spectrum: Array) -> Array:
        result = np.empty(x.shape, order="F")
        for column, field in enumerate(np.ascontiguousarray(x.T)):
            field = field.reshape(self._embedding.shape)
            result[:, column] = self._embedding.convolve(field, spectrum).ravel()
        return result

    def correlate(self, x: Array, values: Values) -> Array:
        return self._convolve(x, self._kernel(values["length"]).spectrum)

    def derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        if "length" not in self.parameters:
            return {}
        length = values["length"]
        spectra = self._kernel(length).stretch_spectra[self._axes]
        if not np.ndim(length):
            spectra = [np.sum(spectra, axis=0)]
        pairs = zip(spectra, np.atleast_1d(length), strict=True)
        return {"length": np.array([self._convolve(x, spectrum / by) for spectrum, by in pairs])}

    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        sampler = self._kernel(values["length"]).sampler
        return np.array([sampler.draw(generator).ravel() for generator in generators]).T

    def length_scales(self) -> tuple[Array, Array]:
        return self.grid.spacing, self.grid.spacing * (np.array(self.grid.shape) - 1)

    def has_unit_variance(self) -> bool:
        return True

    def coarse_model(self, rank: int) -> CoarseModel:
        cosines = Cosines(self._embedding.shape, self.grid.spacing[self._axes], rank)

        def correlation(values: Values) -> Array:
            cells = (values["length"] / self.grid.spacing)[self._axes]
            return cosines.project(_Kernel(self._embedding, self.nu, cells).values)

        return CoarseModel(cosines.rank, cosines.basis, correlation)


class _Kernel:
    """The kernel for lengths of `cells` along each axis; its parts are made when first used."""

    def __init__(self, embedding: Embedding, nu: float, cells: Array) -> None:
        self._embedding, self._nu, self.cells = embedding, nu, cells
        self._lags = [
            np.arange(half + 1) / c for half, c in zip(embedding.half, cells, strict=True)
        ]
        self._squares = [lag**2 for lag in np.meshgrid(*self._lags, indexing="ij", sparse=True)]
        self._distance = np.sqrt(sum(self._squares))
        self.values = matern(nu, self._distance)

    @cached_property
    def spectrum(self) -> Array:
        return self._embedding.spectrum(self.values)

    @cached_property
    def stretch_spectra(self) -> list[Array]:
        """The derivatives of the spectrum in the logarithm of each axis's length."""
        slope = matern_stretch(self._nu, self._distance) / np.maximum(self._distance**2, 1e-300)
        return [self._embedding.spectrum(slope * square) for square in self._squares]

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self._embedding, self._lags, self.values, self._nu)
