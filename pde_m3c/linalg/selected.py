"""Entries of a sparse matrix's inverse in NumPy alone, for machines that can compile nothing.

Eliminating the nodes of a front leaves a dense update on its border. Going back down, the inverse
on a front's border gives the inverse on the front (Takahashi's equations), so no other entry is
ever formed. The work is about three times that of a factorization.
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


def inverse_entries(matrix: Any) -> Array:
    """At the places of a symmetric positive definite CSR `matrix`, in their order."""
    fronts, updates, factors = _fronts(matrix), dict[_Front, Array](), []
    for front in fronts:
        own, width = len(front.own), len(front.own) + len(front.border)
        dense = np.zeros((width, width))
        dense.flat[front.places] = matrix.data[front.entries]
        for child in front.children:
            dense[np.ix_(child.in_parent, child.in_parent)] += updates.pop(child)
        inverse = np.linalg.inv(dense[:own, :own])
        solved = inverse @ dense[:own, own:]
        updates[front] = dense[own:, own:] - dense[own:, :own] @ solved
        factors.append((inverse, solved))
    result = np.empty(matrix.nnz)
    known = updates  # The last front has no border, so nothing has to be known for it.
    for front in reversed(fronts):
        (inverse, solved), outer = factors.pop(), known.pop(front)
        across = -solved @ outer
        whole = np.block([[inverse - across @ solved.T, across], [across.T, outer]])
        result[front.entries] = whole.flat[front.places]
        for child in front.children:
            known[child] = whole[np.ix_(child.in_parent, child.in_parent)]
    return result


def _fronts(pattern: Any) -> list[_Front]:
    """Children first."""
    size, fronts = pattern.shape[0], list[_Front]()
    rows, columns = np.repeat(np.arange(size), np.diff(pattern.indptr)), pattern.indices
    edges = np.array([rows, columns])[:, rows < columns]
    _dissect(np.arange(size), edges, _coordinates(pattern), fronts)
    step, place = np.empty((2, size), dtype=np.int64)
    for number, front in enumerate(fronts):
        step[front.own] = number
    first = np.minimum(step[rows], step[columns])
    ends = np.cumsum(np.bincount(first, minlength=len(fronts)))[:-1]
    for number, entries in enumerate(np.split(np.argsort(first), ends)):
        front = fronts[number]
        near = np.concatenate([columns[entries], *(child.border for child in front.children)])
        front.border = np.unique(near[step[near] > number])
        nodes = np.concatenate([front.own, front.border])
        place[nodes] = np.arange(len(nodes))
        front.entries = entries
        front.places = place[rows[entries]] * len(nodes) + place[columns[entries]]
        for child in front.children:
            child.in_parent = place[child.border]
    return fronts


def _coordinates(pattern: Any) -> Array:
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
