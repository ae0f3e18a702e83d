"""What the Matérn priors share: their settings, and a known factor on each unknown's std."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.model.parameter import Value, Values
from pde_m3c.model.prior import CoarseModel, Prior
from pde_m3c.model.roles import Role
from pde_m3c.model.shape import MaternShape
from pde_m3c.model.space import Space


class MaternPrior(Prior):
    """C = D K D, with D the diagonal of `scale`. A subclass gives K, whose diagonal is one."""

    _tested = True
    # Whether K is the kernel itself between the unknowns, and not only near it.
    _is_kernel = True
    # Whether all unknowns are values of one field, and not of several components.
    _is_scalar = True

    def __init__(self, space: Space, shape: MaternShape, mean: Any, std: Any, scale: Any) -> None:
        super().__init__(space, mean, std, **shape.settings)
        self.shape, self.scale = shape, None if scale is None else self._checked_scale(scale)

    def _checked_scale(self, scale: Any) -> Array:
        array = real_array(scale, "prior.scale")
        rows = len(self.space.numbers)
        array = np.full(rows, array) if not array.ndim else self._per_row(array, "prior.scale")
        whole = self.space.gather(array)
        if whole.min() < 0 or not whole.any():
            raise InputError("prior.scale must not be negative anywhere, nor zero everywhere")
        return array[:, None]

    @property
    def nu(self) -> Any:
        """The smoothness: a number or a `Parameter`."""
        return self.settings["nu"]

    @nu.setter
    def nu(self, nu: float) -> None:
        self.settings["nu"] = self.shape.settings["nu"] = nu

    @abstractmethod
    def length_scales(self) -> tuple[Array, Array]:
        """The finest spacing and the extent of the domain along each axis."""

    @abstractmethod
    def _correlate(self, x: Array, values: Values) -> Array:
        """K x."""

    @abstractmethod
    def _derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        """(∂K/∂θ) x, for every parameter of the shape."""

    @abstractmethod
    def _sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        """Draws from N(0, K)."""

    def _coarse_model(self, rank: int) -> CoarseModel | None:
        """A model of K. Its basis depends on the space alone."""
        return None

    def _scaled(self, block: Array) -> Array:
        return block if self.scale is None else self.scale * block

    def roles(self) -> dict[str, Role]:
        return super().roles() | self.shape.roles(*self.length_scales())

    def correlate(self, x: Array, values: Values) -> Array:
        return self._scaled(self._correlate(self._scaled(x), values))

    def derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        found = self._derivatives(self._scaled(x), values) if self.shape.parameters else {}
        return {name: self._scaled(images) for name, images in found.items()}

    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        return self._scaled(self._sample(generators, values))

    def variance(self, values: Values) -> Value | None:
        return 1.0 if self.scale is None else self.scale[:, 0] ** 2

    def coarse_model(self, rank: int) -> CoarseModel | None:
        if (model := self._coarse_model(rank)) is None:
            return None
        return replace(
            model,
            times=lambda weights: self._scaled(model.times(weights)),
            transpose_times=lambda x: model.transpose_times(self._scaled(x)),
        )
