"""What a field does between its nodes, as point data see it.

A datum at p is the interpolated value Σ wₐ xₐ plus a remainder r. For a rough prior r is as large
as the noise, and would be taken for it. Its covariance follows from the prior's kernel, and is
kept among the points of each cell; r counts as independent of x and of other cells.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.model.kernel import Offsets

type Kernel = Callable[[Offsets], Array]

# A cell with more distinct points is cut into parts, which keeps the work linear in the data.
_LARGEST_BLOCK = 64
_PAIRS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Sites:
    """Where point data are, and how they are interpolated. It is whole on every rank.

    Attributes:
        points, cells: Each datum's position, shape (m, dimension), and a label of its cell.
        nodes, weights: The positions of that cell's k nodes, (m, k, dimension), and their (m, k).
    """

    points: Array
    cells: Indices
    nodes: Array
    weights: Array


class CellBlocks:
    """The covariance of r, for any kernel."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        # Repeated sensors see the same r.
        _, first, repeats = np.unique(sites.points, True, True, axis=0)
        self.size = size = len(sites.points)
        self._copies = sparse.csr_array(
            (np.ones(size), (np.arange(size), first[repeats.ravel()])), shape=(size, size)
        )
        first = first[np.argsort(sites.cells[first], kind="stable")]
        by_size: dict[int, list[Indices]] = {}
        for cell in np.split(first, np.flatnonzero(np.diff(sites.cells[first])) + 1):
            for block in _parts(cell, sites.points):
                by_size.setdefault(len(block), []).append(block)
        self._batches = [
            batch
            for width, blocks in by_size.items()
            for batch in np.array_split(
                np.array(blocks),
                -(-len(blocks) * (width + sites.weights.shape[1]) ** 2 // _PAIRS_AT_ONCE),
            )
        ]

    def _blocks(self, kernel: Kernel) -> Iterator[Array]:
        sites = self._sites
        for batch in self._batches:
            count, width = batch.shape
            places = np.concatenate([sites.points[batch], sites.nodes[batch[:, 0]]], axis=1)
            own = np.broadcast_to(np.eye(width), (count, width, width))
            difference = np.concatenate([own, -sites.weights[batch]], axis=2)
            yield (
                difference
                @ kernel([x[:, :, None] - x[:, None] for x in np.moveaxis(places, 2, 0)])
                @ difference.mT
            )

    def _assembled(self, blocks: Iterator[Array]) -> Any:
        rows = [np.repeat(batch, batch.shape[1], axis=1) for batch in self._batches]
        columns = [np.tile(batch, batch.shape[1]) for batch in self._batches]
        values, *places = (np.concatenate(x, axis=None) for x in (list(blocks), rows, columns))
        return sparse.csr_array((values, tuple(places)), shape=self._copies.shape)

    def product(self, kernel: Kernel) -> Callable[[Array], Array]:
        """The product with the covariance, which is linear in the kernel."""
        matrix = self._assembled(self._blocks(kernel))
        return lambda y: self._copies @ (matrix @ (self._copies.T @ y))

    def variances(self, kernel: Kernel) -> Array:
        """The diagonal of the covariance."""
        return self._copies @ self._assembled(self._blocks(kernel)).diagonal()

    def entries(self, kernel: Kernel) -> Callable[[Indices, Indices], Array]:
        """What gives the covariance of pairs of data."""
        matrix, firsts = self._assembled(self._blocks(kernel)), self._copies.indices
        return lambda left, right: matrix[firsts[left], firsts[right]]

    def root(self, kernel: Kernel) -> Callable[[Array], Array]:
        """The map from white noise, shape (m, k), to draws of r."""

        def root(block: Array) -> Array:
            values, vectors = np.linalg.eigh(block)
            return vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT

        matrix = self._assembled(map(root, self._blocks(kernel)))
        return lambda white: self._copies @ (matrix @ white)


def _parts(members: Indices, points: Array) -> Iterator[Indices]:
    if len(members) <= _LARGEST_BLOCK:
        yield members
        return
    along = points[members, np.argmax(np.ptp(points[members], axis=0))]
    for half in np.array_split(members[np.argsort(along, kind="stable")], 2):
        yield from _parts(half, points)
