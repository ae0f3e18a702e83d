"""The diagonal of a sparse matrix's inverse, by multifrontal selected inversion.

Eliminating the nodes of a front leaves a dense update on its border. Going back down, the inverse
on a front's border gives the inverse on the front (Takahashi's equations), so no other entry is
ever formed. The work is about three times that of a factorization.

Every matrix here is a power series in a shift, with shape (order, batch, rows, columns). The
higher terms of the inverse are the higher powers of the resolvent.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from pde_m3c.linalg.arrays import Array, Indices

# Below this a dense inverse is faster than the calls that another level takes.
_LEAF = 48


@dataclass(eq=False)
class _Front:
    """The nodes `own`, which are eliminated together once those of the `children` are.

    Attributes:
        entries, places: Which of the matrix's values enter here, and where in the flat front.
        border: The later nodes that `own` is coupled to by then.
        in_parent: Where they are in the parent's front.
    """

    own: Indices
    children: list["_Front"]
    entries: Indices = field(init=False)
    places: Indices = field(init=False)
    border: Indices = field(init=False)
    in_parent: Indices = field(init=False)


class SelectedInversion:
    """For positive definite matrices with the symmetric CSR `pattern`, on nodes at `points`.

    Attributes:
        numbers: How many numbers it holds at its peak, for each term of each matrix.
    """

    def __init__(self, pattern: Any, points: Array) -> None:
        size = len(points)
        rows, columns = np.repeat(np.arange(size), np.diff(pattern.indptr)), pattern.indices
        self._fronts: list[_Front] = []
        edges = np.array([rows, columns])[:, rows < columns]
        _dissect(np.arange(size), edges, points, self._fronts)
        step, place = np.empty((2, size), dtype=np.int64)
        for number, front in enumerate(self._fronts):
            step[front.own] = number
        first = np.minimum(step[rows], step[columns])
        ends = np.cumsum(np.bincount(first, minlength=len(self._fronts)))[:-1]
        for number, entries in enumerate(np.split(np.argsort(first), ends)):
            front = self._fronts[number]
            near = np.concatenate([columns[entries], *(child.border for child in front.children)])
            front.border = np.unique(near[step[near] > number])
            nodes = np.concatenate([front.own, front.border])
            place[nodes] = np.arange(len(nodes))
            front.entries = entries
            front.places = place[rows[entries]] * len(nodes) + place[columns[entries]]
            for child in front.children:
                child.in_parent = place[child.border]
        widths = np.array([(len(f.own), len(f.own) + len(f.border)) for f in self._fronts], float)
        self.numbers = float(widths.prod(axis=1).sum() + 3 * widths.max() ** 2)

    def powers(self, values: Array, weights: Array, shifts: Array, order: int) -> Array:
        """The diagonals of (Z W)ᵏ⁻¹ Z for k = 1 … `order`, where Z = (S + shift · W)⁻¹.

        S has these `values`, and W is diagonal with these `weights`. The result has shape
        (order, shift, node).
        """
        updates: dict[_Front, Array] = {}
        factors = []
        for front in self._fronts:
            own, width = len(front.own), len(front.own) + len(front.border)
            matrix: Array = np.zeros((order, len(shifts), width * width))
            matrix[0][:, front.places] = values[front.entries]
            diagonal = matrix[..., : own * (width + 1) : width + 1]
            diagonal[0] += np.outer(shifts, weights[front.own])
            diagonal[1:2] -= weights[front.own]
            for child in front.children:
                _scatter(matrix, _block(child.in_parent, width), updates.pop(child))
            matrix = matrix.reshape(order, len(shifts), width, width)
            inverse = _inverse(matrix[..., :own, :own])
            solved = _product(inverse, matrix[..., :own, own:])
            update = _product(matrix[..., own:, :own], solved)
            updates[front] = np.subtract(matrix[..., own:, own:], update, out=update)
            factors.append((inverse, solved))
        result = np.empty((order, len(shifts), len(weights)))
        known = updates  # The last front has no border, so nothing has to be known for it.
        for front in reversed(self._fronts):
            (inverse, solved), outer = factors.pop(), known.pop(front)
            across = -_product(solved, outer)
            inner = inverse - _product(across, solved.mT)
            result[..., front.own] = np.diagonal(inner, axis1=-2, axis2=-1)
            if front.children:
                whole = np.block([[inner, across], [across.mT, outer]])
                flat = whole.reshape(order, len(shifts), -1)
                for child in front.children:
                    known[child] = flat.take(_block(child.in_parent, whole.shape[-1]), axis=-1)
        return result


def graph_coordinates(pattern: Any) -> Array:
    """Positions for nodes that have none: the steps to each from three that are far apart."""
    graph = abs(pattern)
    parts = csgraph.connected_components(graph, directed=False)[1]
    sources, steps = np.unique(parts, return_index=True)[1], []
    for _ in range(4):
        steps.append(csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True))
        order = np.lexsort([np.min(steps[1:] or steps, axis=0), parts])
        sources = order[np.r_[np.flatnonzero(np.diff(parts[order])), -1]]
    one, two, three = steps[1:]
    return np.transpose([one - two, one - three, two - three]) + 2.0 * len(parts) * parts[:, None]


def _dissect(nodes: Indices, edges: Indices, points: Array, fronts: list[_Front]) -> _Front:
    """Nested dissection: add the fronts of `nodes`, children first. `edges` index `nodes`."""
    cuts = [] if len(nodes) <= _LEAF else [_cut(axis, edges) for axis in points[nodes].T]
    sides = min(cuts, key=lambda cut: np.sum(cut == 2), default=np.full(len(nodes), 2))
    children = []
    for side in (0, 1):
        if (inside := sides == side).any():
            kept = (np.cumsum(inside) - 1)[edges[:, inside[edges].all(axis=0)]]
            children.append(_dissect(nodes[inside], kept, points, fronts))
    fronts.append(_Front(nodes[sides == 2], children))
    return fronts[-1]


def _cut(positions: Array, edges: Indices) -> Indices:
    """0 and 1 for the two halves along an axis, and 2 for the nodes that separate them."""
    order = np.argsort(positions)
    # At the widest gap near the middle, so that a plane of nodes is not cut in two.
    first, last = 2 * len(order) // 5, 3 * len(order) // 5
    gaps = np.diff(positions[order[first : last + 1]])
    middle = first + 1 + np.argmax(gaps * (2 - np.abs(np.linspace(-1, 1, len(gaps)))))
    sides = np.zeros(len(order), dtype=np.int64)
    sides[order[middle:]] = 1
    touching = np.unique(edges[:, sides[edges[0]] != sides[edges[1]]])
    sides[min((touching[sides[touching] == side] for side in (0, 1)), key=len)] = 2
    return sides


def _block(places: Indices, width: int) -> Indices:
    return places[:, None] * width + places


def _scatter(matrix: Array, places: Indices, update: Array) -> None:
    terms = matrix.shape[0] * matrix.shape[1]
    for target, source in zip(matrix.reshape(terms, -1), update.reshape(terms, -1), strict=True):
        np.add.at(target, places.ravel(), source)


def _product(left: Array, right: Array) -> Array:
    result = left[0] @ right
    for power in range(1, len(left)):
        result[power:] += left[power] @ right[:-power]
    return result


def _inverse(matrix: Array) -> Array:
    result = np.empty(matrix.shape)
    result[0] = np.linalg.inv(matrix[0])
    for power in range(1, len(matrix)):
        result[power] = -result[0] @ (matrix[power:0:-1] @ result[:power]).sum(axis=0)
    return result
