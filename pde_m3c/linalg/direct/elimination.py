"""The order in which a sparse matrix is eliminated, and where the entries of its factor lie.

On several ranks, each eliminates the nodes that only it sees. What that leaves among the shared
nodes is summed, and every rank goes on with it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import spilu

from pde_m3c.linalg.arrays import Indices
from pde_m3c.linalg.direct.compiling import Kernels

type Ordering = Callable[[Any], Any]

# Wider panels gain little from BLAS, and lose on their triangles.
_WIDEST = 192


def minimum_degree(graph: Any) -> Indices:
    """The nodes in SuperLU's order. It gives that only with a factor, so all of that is dropped."""
    matrix = sparse.csc_array(graph + sparse.diags_array(graph.sum(axis=1) + 1.0))
    options = {"SymmetricMode": True}
    found = spilu(matrix, 1e30, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(found.perm_c)


class Elimination:
    """For matrices with one symmetric pattern, of which this rank has some rows.

    Args:
        starts, columns: Those rows in compressed form, with their diagonal.
        ordering: From a graph to its nodes in an order that keeps the fill low.
        comm: The ranks that have the rows, one after another; None for one.

    Attributes:
        position: When each of this rank's rows is eliminated, among the `nodes` that it works on.
        private, private_panels: How many nodes and panels come before the shared ones.
        first, panel_of, rows, row_start, start: The layout, as `panels.h` has it.
        used, places, diagonal: Which entries of the rows enter the factor, and where; and where
            the diagonal is.
        size, room: The numbers in a factor, and in its largest block.
        shared_work: The share of this rank's arithmetic that all ranks repeat.
    """

    def __init__(
        self, call: Kernels, starts: Any, columns: Any, ordering: Ordering, comm: Any = None
    ) -> None:
        self.comm = None if comm is None or comm.size == 1 else comm
        count = len(starts) - 1
        rows = np.repeat(np.arange(count), np.diff(starts))
        own, seen, links = np.arange(count), np.asarray(columns), np.empty((2, 0), dtype=int)
        self.nodes = self.private = count
        if self.comm is not None:
            own, seen, links = self._share(rows, columns, count)
        inside = seen >= 0
        graph = _graph(
            np.r_[own[rows][inside], links[0]], np.r_[seen[inside], links[1]], self.nodes
        )
        rank = self._ranks(call, graph, ordering)
        self._lay_out(call, _renumbered(graph, rank))
        self.position = rank[own].astype(np.int32)
        column, row = self.position[rows], np.where(inside, rank[seen], -1)
        self.used = np.flatnonzero(row >= self.first[self.panel_of[column]])
        self.places = self.locate(row[self.used], column[self.used])
        self.diagonal = self.locate(self.position, self.position)

    def _share(self, rows: Indices, columns: Any, count: int) -> tuple[Indices, Indices, Indices]:
        """Numbers for this rank's rows and for the `columns`, and the links among shared nodes.

        Of two neighbours on different ranks the later is shared. Partitioners number by halving,
        so the nodes between the closest ranks come first, as in a nested dissection.
        """
        comm = self.comm
        assert comm is not None
        ends = np.cumsum([0, *comm.allgather(count)])
        earlier, level = columns < ends[comm.rank], np.zeros(count, dtype=int)
        owners = np.searchsorted(ends, columns[earlier], side="right") - 1
        np.maximum.at(level, rows[earlier], np.frexp(owners ^ comm.rank)[1])
        mine = np.flatnonzero(level)
        levels, shared = np.hstack(comm.allgather([level[mine], mine + ends[comm.rank]]))
        self.private = count - len(mine)
        self.nodes = self.private + len(shared)
        numbers = np.full(ends[-1], -1)
        numbers[np.flatnonzero(level == 0) + ends[comm.rank]] = np.arange(self.private)
        numbers[shared[np.argsort(levels, kind="stable")]] = np.arange(self.private, self.nodes)
        own, seen = numbers[ends[comm.rank] :][:count], numbers[columns]
        reaching = np.flatnonzero(seen >= self.private)
        pairs = np.array([own[rows[reaching]], seen[reaching]]) - self.private
        # Those beside this rank's private nodes may all become neighbours, as a star makes them.
        beside = np.unique(pairs[1, pairs[0] < 0])
        star = [np.repeat(beside[:1], len(beside)), beside]
        links = comm.allgather(np.hstack([pairs[:, pairs[0] >= 0], star]))
        return own, seen, np.hstack(links) + self.private

    def _ranks(self, call: Kernels, graph: Any, ordering: Ordering) -> Indices:
        """When each node is eliminated. Each subtree is kept together, so that panels form."""
        size, rank = self.private, np.arange(self.nodes)
        if size > 1:
            graph = graph[:size, :size]
            order = np.asarray(ordering(graph))
            parent = _parents(call, _renumbered(graph, np.argsort(order)))
            # Counted from the root, so that the latest child ends up next to its parent.
            links = np.ones(size), (size - parent, size - rank[:size])
            visited = depth_first_order(sparse.csr_array(links, (size + 1,) * 2), 0)[0]
            rank[order[size - visited[:0:-1]]] = np.arange(size)
        return rank

    def _lay_out(self, call: Kernels, graph: Any) -> None:
        size, parent = self.nodes, _parents(call, graph)

        def fill(group: Any, parents: Any, ends: Indices, rows: Any) -> None:
            mark = np.full(len(ends), -1, dtype=np.int32)
            call("fill", size, graph.indptr, graph.indices, group, parents, mark, ends, rows)

        below, self.panel_of = np.zeros(size, dtype=np.int64), np.empty(size, dtype=np.int32)
        fill(np.arange(size, dtype=np.int32), parent, below, None)
        call("join", size, parent, below, self.private, _WIDEST, self.panel_of)
        widths = np.bincount(self.panel_of)
        self.first = np.r_[0, np.cumsum(widths)].astype(np.int32)
        last, self.panels = self.first[1:] - 1, len(widths)
        heights = widths + below[last]
        self.row_start, self.start = (np.r_[0, np.cumsum(x)] for x in (heights, heights * widths))
        self.rows = np.empty(self.row_start[-1], dtype=np.int32)
        self.rows[np.arange(size) + (self.row_start - self.first)[self.panel_of]] = np.arange(size)
        above = np.append(self.panel_of, np.int32(self.panels))[parent[last]]
        fill(self.panel_of, above, self.row_start[:-1] + widths, self.rows)
        self.private_panels = int(np.searchsorted(self.first, self.private))
        self.size, self.tallest = int(self.start[-1]), int(heights.max(initial=1))
        self.room = self.tallest * int(widths.max(initial=1))
        work = (below + 1.0) ** 2
        self.shared_work = float(work[self.private :].sum() / max(work.sum(), 1))

    def locate(self, rows: Any, columns: Any) -> Indices:
        """Where entries lie in the factor, by their positions. A row is not above its panel."""
        panels = self.panel_of[columns].astype(np.int64)
        keys = np.repeat(np.arange(self.panels) * self.nodes, np.diff(self.row_start)) + self.rows
        within = np.searchsorted(keys, panels * self.nodes + rows) - self.row_start[panels]
        widths = np.diff(self.first)[panels]
        return self.start[panels] + within * widths + columns - self.first[panels]


def _graph(starts: Any, ends: Any, size: int) -> Any:
    one_way = sparse.csr_array(
        (np.ones(len(starts), dtype=bool), (starts.astype(np.int32), ends.astype(np.int32))),
        (size, size),
    )
    return one_way + one_way.T


def _renumbered(graph: Any, rank: Indices) -> Any:
    graph, moved = graph[np.argsort(rank)], rank.astype(np.int32)
    starts = graph.indptr.astype(np.int32)
    return sparse.csr_array((graph.data, moved[graph.indices], starts), graph.shape)


def _parents(call: Kernels, graph: Any) -> Any:
    parent, spare = np.empty((2, graph.shape[0]), dtype=np.int32)
    call("tree", len(parent), graph.indptr, graph.indices, parent, spare)
    return parent
