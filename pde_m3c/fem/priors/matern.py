"""The Matérn prior on a mesh."""

from typing import Any

import numpy as np

from pde_m3c.fem.priors.carrying import Carrier
from pde_m3c.fem.priors.spde import SpdeField
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.matern import MaternPrior
from pde_m3c.model.parameter import Value, Values
from pde_m3c.model.shape import MaternShape


class Matern(MaternPrior):
    """The nodal values of a Matérn field on a Lagrange `space`, by its SPDE.

    The components of a vector are independent and alike. On a surface or a curve, such as a part of
    a boundary, the field has that part's own dimension d, and distances run along it.

    Args:
        nu, std, length, angle: As for `GridMatern`. A fractional α = ν + d/2 takes several solves
            for each product.
        mean: A number, a `Parameter`, a Function, a function of x, or nodal values.
        scale: A known factor on the std: a Function, a function of x, or nodal values.
        solver: "direct", "iterative" or "auto". The KSPs' options prefixes are `m3c_prior_` and,
            for the shifted matrices, `m3c_prior_1_`, `m3c_prior_2_` and so on.

    Notes:
        On a discontinuous space it is a continuous field at that space's nodes, such as the cells'
        centres. What interpolation misses there is added, as independent from node to node.
    """

    space: MeshSpace
    _revised, _is_kernel = True, False

    def __init__(
        self,
        space: Any,
        *,
        nu: Any = 0.5,
        std: Any,
        length: Any,
        mean: Any = 0.0,
        solver: str = "auto",
        angle: Any = None,
        scale: Any = None,
    ) -> None:
        nodes = MeshSpace(space)
        self._carrier, shape = (
            Carrier(nodes),
            MaternShape("prior", nodes.dimension, nu, length, angle),
        )
        mean, scale = (
            nodes.nodal_values(mean, "prior.mean"),
            nodes.nodal_values(scale, "prior.scale"),
        )
        super().__init__(nodes, shape, mean, std, scale)
        self._field, self._is_scalar = (
            SpdeField(self._carrier.nodes, shape, solver),
            nodes.components == 1,
        )

    def prepare(self, values: Values) -> None:
        self._field.prepare(values)

    def _missed(self, values: Values) -> Array:
        return (1 - self._carrier.interpolated(self.shape.kernel(values))).clip(0)

    def _correlate(self, x: Array, values: Values) -> Array:
        carrier = self._carrier
        image = carrier.up(self._field.correlate(carrier.down(x), values))
        return image if carrier.is_exact else image + self._missed(values) * x

    def _derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        carrier, found = self._carrier, {}
        for name, images in self._field.derivatives(carrier.down(x), values).items():
            found[name] = np.array([*map(carrier.up, images)])
            if not carrier.is_exact:
                slopes = carrier.interpolated(lambda at, k=name: self.shape.slopes(values, at)[k])  # type: ignore[misc]
                found[name] -= slopes * (self._missed(values) > 0) * x
        return found

    def _has_root(self, values: Values) -> bool:
        return self._carrier.is_exact and self._field.has_root(values)

    def _root(self, x: Array, values: Values) -> Array:
        return self._carrier.up(self._field.root(self._carrier.down(self._scaled(x)), values))

    def _energies(self, x: Array, values: Values) -> dict[str, Array] | None:
        if not self._carrier.is_exact:
            return None
        found = self._field.energies(self._carrier.down(self._scaled(x)), values)
        return found and {
            k: v.reshape(len(v), -1, x.shape[1]).sum(axis=1) for k, v in found.items()
        }

    def _sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        carrier = self._carrier
        white = [carrier.nodes.white_noise(generators) for _ in range(self.space.components)]
        draws = carrier.up(self._field.colour(np.hstack(white), values))
        if carrier.is_exact:
            return draws
        return draws + np.sqrt(self._missed(values)) * self.space.white_noise(generators)

    def length_scales(self) -> tuple[Array, Array]:
        return self._field.length_scales()

    def variance(self, values: Values) -> Value | None:
        if not self._carrier.is_exact or (exact := self._field.variance(values)) is None:
            return None
        return self._scaled(self._scaled(np.repeat(exact, self.space.components, axis=0)))[:, 0]

    def warnings(self, values: Values) -> list[str]:
        return self._field.warnings(values)
