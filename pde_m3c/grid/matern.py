"""The Matérn prior on a regular grid, by FFT."""

from functools import cached_property
from typing import Any

import numpy as np

from pde_m3c.grid.circulant import Embedding
from pde_m3c.grid.cosines import Cosines
from pde_m3c.grid.draws import Sampler
from pde_m3c.grid.lattice import Grid
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.matern import MaternPrior
from pde_m3c.model.parameter import Parameter, Values
from pde_m3c.model.prior import CoarseModel
from pde_m3c.model.shape import MaternShape


class GridMatern(MaternPrior):
    """Covariance std² · Matérn_ν(distance / length) between the unknowns of a grid, exactly.

    Args:
        shape, spacing, origin, order: As for `Grid`. `shape` may be a `Grid` instead.
        nu: The smoothness ν > 0, a number or a `Parameter`. ν = ½ gives exp(−distance / length).
        std: A number or a `Parameter`.
        length: A number or a `Parameter`, or a vector with one entry for each axis. In a list
            such as `[across, across, 2.0]`, axes may share a `Parameter`, here `length_xy`.
        mean: A number, a `Parameter`, a vector, or an array of the grid's shape.
        angle: In 2D, from x to the first length's axis, in radians. A number or a `Parameter`.
        scale: A known factor on the std of each unknown: a vector, or of the grid's shape.
    """

    def __init__(
        self,
        shape: Any,
        spacing: Any = 1.0,
        *,
        nu: Any = 0.5,
        std: Any,
        length: Any,
        mean: Any = 0.0,
        origin: Any = 0.0,
        order: str = "C",
        angle: Any = None,
        scale: Any = None,
    ) -> None:
        self.grid = grid = shape if isinstance(shape, Grid) else Grid(shape, spacing, origin, order)
        mean, scale = (
            np.ravel(x, grid.order)
            if not isinstance(x, Parameter) and np.shape(x) == grid.shape
            else x
            for x in (mean, scale)
        )
        super().__init__(
            grid, MaternShape("prior", len(grid.shape), nu, length, angle), mean, std, scale
        )
        self._embedding = Embedding(grid, turned=self.shape.turns)
        self._built: _Spectra | None = None

    def _spectra(self, values: Values) -> "_Spectra":
        if self._built is None or self._built.kernel != self.shape.kernel(values):
            self._built = _Spectra(self._embedding, self.shape, values)
        return self._built

    def _convolve(self, x: Array, spectrum: Array) -> Array:
        result = np.empty(x.shape, order="F")
        for column, field in enumerate(np.ascontiguousarray(x.T)):
            field = field.reshape(self._embedding.shape)
            result[:, column] = self._embedding.convolve(field, spectrum).ravel()
        return result

    def _correlate(self, x: Array, values: Values) -> Array:
        return self._convolve(x, self._spectra(values).spectrum)

    def _derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        slopes = self._spectra(values).slopes
        return {k: np.array([self._convolve(x, one) for one in many]) for k, many in slopes.items()}

    def _energies(self, x: Array, values: Values) -> dict[str, Array]:
        spectra, embedding = self._spectra(values), self._embedding
        named = {"": [spectra.spectrum]} | (spectra.slopes if self.shape.parameters else {})
        every = [spectrum for some in named.values() for spectrum in some]
        fields = np.ascontiguousarray(self._scaled(x).T).reshape(-1, *embedding.shape)
        rows = np.transpose([embedding.energies(field, every) for field in fields])
        ends = np.cumsum([len(some) for some in named.values()])
        return dict(zip(named, np.split(rows, ends[:-1]), strict=True))

    def _sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        sampler = self._spectra(values).sampler
        return np.array([sampler.draw(generator).ravel() for generator in generators]).T

    def length_scales(self) -> tuple[Array, Array]:
        return self.grid.spacing, self.grid.spacing * (np.array(self.grid.shape) - 1)

    def _coarse_model(self, rank: int) -> CoarseModel:
        embedding = self._embedding
        cosines = Cosines(embedding.shape, self.grid.spacing[embedding.axes], rank)

        def parities(values: Values) -> list[Array]:
            return embedding.parities(self.shape.kernel(values)(embedding.offsets))

        return CoarseModel(
            cosines.rank,
            cosines.times,
            cosines.transpose_times,
            lambda values: cosines.project(parities(values)),
            lambda values: cosines.diagonal(parities(values)[0]),
        )


class _Spectra:
    """What products, derivatives and draws need at one θ. Each is made when first used."""

    def __init__(self, embedding: Embedding, shape: MaternShape, values: Values) -> None:
        self._embedding, self._shape, self.kernel = embedding, shape, shape.kernel(values)
        self._values = {name: np.array(values[name]) for name in shape.settings if name in values}

    @cached_property
    def spectrum(self) -> Array:
        return self._embedding.spectrum(self.kernel(self._embedding.offsets))

    @cached_property
    def slopes(self) -> dict[str, list[Array]]:
        slopes = self._shape.slopes(self._values, self._embedding.offsets)
        return {name: [*map(self._embedding.spectrum, many)] for name, many in slopes.items()}

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self._embedding, self.kernel)
