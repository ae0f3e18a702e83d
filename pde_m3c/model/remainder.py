"""The term of Ψ for what the prior's Matérn fields do between their nodes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.linalg.whitening import Product
from pde_m3c.model.between_nodes import CellBlocks, Sites
from pde_m3c.model.forward import ForwardModel
from pde_m3c.model.kernel import Kernel, Offsets
from pde_m3c.model.matern import MaternPrior
from pde_m3c.model.parameter import Values
from pde_m3c.model.prior import Prior, values_of


class Remainder:
    """r at the points of some `models`, one after another, for each Matérn term of `prior`."""

    def __init__(self, prior: Prior, *models: ForwardModel) -> None:
        sites = (vars(model._sites).values() for model in models)
        self.blocks = CellBlocks(Sites(*map(np.concatenate, zip(*sites, strict=True))))
        self._kept: dict[str, tuple[Kernel, Callable[[Indices, Indices], Array]]] = {}
        self.terms = {
            prefix: (
                term,
                1.0 if term.scale is None else np.vstack([m.apply(term.scale) for m in models]),
            )
            for prefix, term in prior.terms().items()
            if isinstance(term, MaternPrior)
        }

    def correlations(self, prefix: str, kernel: Kernel, left: Indices, right: Indices) -> Array:
        """One term's covariance at a std of one, for these pairs. Its last matrix is kept."""
        if (known := self._kept.get(prefix)) is None or known[0] != kernel:
            known = self._kept[prefix] = kernel, self.blocks.entries(kernel)
        scale = np.broadcast_to(np.ravel(self.terms[prefix][1]), self.blocks.size)
        return scale[left] * known[1](left, right) * scale[right]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": {}}

    @staticmethod
    def exists(prior: Prior, model: object) -> bool:
        """Whether the data are at known points, and the prior has a kernel."""
        has_kernel = any(isinstance(term, MaternPrior) for term in prior.terms().values())
        return has_kernel and isinstance(getattr(model, "_sites", None), Sites)


class RemainderCovariance:
    """The covariance of a `remainder` for the prior's `values`."""

    def __init__(self, remainder: Remainder, values: Values) -> None:
        self._remainder, self._blocks = remainder, remainder.blocks
        self._terms = [
            (prefix, term, own, scale * own["std"])
            for prefix, (term, scale) in remainder.terms.items()
            for own in [values_of(prefix, values)]
        ]

    @cached_property
    def _products(self) -> list[Product]:
        return [self._blocks.product(term.shape.kernel(own)) for _, term, own, _ in self._terms]

    def __call__(self, y: Array) -> Array:
        """The product with it."""
        pairs = zip(self._terms, self._products, strict=True)
        return np.sum([std * product(std * y) for (*_, std), product in pairs], axis=0)

    @cached_property
    def _slopes(self) -> list[dict[str, list[Product]]]:
        def slope(term: MaternPrior, own: Values, name: str, entry: int) -> Product:
            def kernel(offsets: Offsets) -> Array:
                return term.shape.slopes(own, offsets)[name][entry]

            return self._blocks.product(kernel)

        return [
            {
                k: [slope(term, own, k, j) for j in range(p.size)]
                for k, p in term.shape.parameters.items()
            }
            for _, term, own, _ in self._terms
        ]

    def tangents(self, y: Array) -> dict[str, Array]:
        """The products with its derivatives, shape (size, m, k), by the prior's parameter."""
        found = {}
        for (prefix, term, own, std), product, slopes in zip(
            self._terms, self._products, self._slopes, strict=True
        ):
            for name, products in slopes.items():
                found[prefix + name] = np.array([std * slope(std * y) for slope in products])
            if "std" in term.parameters:
                found[prefix + "std"] = 2 / own["std"] * (std * product(std * y))[None]
        return found

    def entries(self, left: Indices, right: Indices) -> Array:
        """Those of these pairs of data."""
        parts = [
            own["std"] ** 2
            * self._remainder.correlations(prefix, term.shape.kernel(own), left, right)
            for prefix, term, own, _ in self._terms
        ]
        return np.sum(parts, axis=0)

    def variances(self) -> Array:
        """Its diagonal."""
        parts = [
            np.ravel(std) ** 2 * self._blocks.variances(term.shape.kernel(own))
            for _, term, own, std in self._terms
        ]
        return np.sum(parts, axis=0)

    @cached_property
    def _roots(self) -> list[Product]:
        return [self._blocks.root(term.shape.kernel(own)) for _, term, own, _ in self._terms]

    def draw(self, white: Callable[[int], Array]) -> Array:
        """Draws of r. `white` gives standard normal columns with so many rows."""
        blocks = np.split(white(len(self._terms) * self._blocks.size), len(self._terms))
        triples = zip(self._terms, self._roots, blocks, strict=True)
        return np.sum([std * root(block) for (*_, std), root, block in triples], axis=0)
