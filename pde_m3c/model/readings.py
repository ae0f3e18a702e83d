"""Data that each read a few unknowns, so that single entries of A Q Aᵀ follow from the kernel."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.linalg.local.radial import pair_sums
from pde_m3c.model.forward import ForwardModel
from pde_m3c.model.kernel import Kernel, matern
from pde_m3c.model.matern import MaternPrior
from pde_m3c.model.operators import is_own
from pde_m3c.model.parameter import Values
from pde_m3c.model.prior import Prior, White, values_of
from pde_m3c.model.problem import Problem
from pde_m3c.model.remainder import Remainder

# A cell of 3 × 3 × 3 nodes. An entry takes the square of this many values of the kernel.
_MOST_NODES = 27
_ROUNDING = 1e-9


class Readings:
    """Such data, followed by any targets of the same kind. It is whole on every rank.

    Attributes:
        is_exact: Whether the kernel is the prior's covariance. On a mesh it is only near it.
    """

    def __init__(self, problem: Problem, rows: Any, remainder: Remainder | None) -> None:
        self._rows, self._remainder, self._terms = rows, remainder, problem.prior.terms()
        self._nodes = problem.space.gather(problem.space.coordinates)
        self._nodes -= self._nodes.min(axis=0)
        self._materns = {k: x for k, x in self._terms.items() if isinstance(x, MaternPrior)}
        self._scales = {
            prefix: problem.space.gather(term.scale)[:, 0]
            for prefix, term in self._materns.items()
            if term.scale is not None
        }
        self.is_exact = is_own(problem.prior) and all(x._is_kernel for x in self._materns.values())

    def positions(self, values: Values) -> Array:
        """Each row's centre, in the lengths of the prior's last Matérn term: the finest."""
        prefix, term = list(self._materns.items())[-1]
        weights = abs(self._rows)
        centres = weights @ self._nodes / np.maximum(weights.sum(axis=1), 1e-300)[:, None]
        return np.transpose(term.shape.kernel(values_of(prefix, values)).in_lengths(centres.T))

    def at_nodes(self) -> tuple["Readings", Any]:
        """The unknowns that are read, as readings of themselves; and the rows on those alone."""
        read, nodes = np.unique(self._rows.indices), copy(self)
        nodes._rows = sparse.eye_array(self._rows.shape[1], format="csr")[read]
        nodes._remainder = None
        return nodes, self._rows[:, read]

    def between(self, left: Indices, right: Indices, order: Indices) -> "PairCovariances":
        """For pairs of places in this `order` of some of the rows."""
        return PairCovariances(self, left, right, order)

    def _correlations(
        self, prefix: str, kernel: Kernel | None, left: Indices, right: Indices, order: Indices
    ) -> Array:
        """Those of one term, which is white if it has no `kernel`."""
        rows = self._rows[order]
        if kernel is None:
            numbers = np.arange(len(self._nodes), dtype=float)[:, None]
            return pair_sums(lambda gap: np.where(gap < 0.4, 1.0, 0.0), numbers, rows, left, right)
        if prefix in self._scales:
            rows.data *= self._scales[prefix][rows.indices]
        points = np.transpose(kernel.in_lengths([*self._nodes.T]))
        found = pair_sums(partial(matern, kernel.nu), points, rows, left, right)
        if self._remainder is not None:
            covered = np.flatnonzero(order[left] < self._remainder.blocks.size)
            pairs = order[left[covered]], order[right[covered]]
            found[covered] += self._remainder.correlations(prefix, kernel, *pairs)
        return found


class PairCovariances:
    """The signal's covariance for fixed pairs, at any θ."""

    def __init__(self, readings: Readings, *pairs: Indices) -> None:
        self._readings, self._pairs = readings, pairs
        self._kept: dict[str, tuple[Kernel | None, Array]] = {}

    def __call__(self, values: Values, *, keep: bool = True) -> Array:
        """For the prior's `values`. Each term's last kernel is kept, unless told otherwise."""
        readings, total = self._readings, np.zeros(len(self._pairs[0]))
        for prefix in readings._terms:
            own, term = values_of(prefix, values), readings._materns.get(prefix)
            kernel = None if term is None else term.shape.kernel(own)
            if (known := self._kept.get(prefix)) is None or known[0] != kernel:
                known = kernel, readings._correlations(prefix, kernel, *self._pairs)
            if keep:
                self._kept[prefix] = known
            total += own["std"] ** 2 * known[1]
        return total


def readings_of(
    problem: Problem, targets: ForwardModel | None = None, remainder: Remainder | None = None
) -> Readings | None:
    """A problem's data and further `targets`, with their joint `remainder`, if they are such."""
    parts = [_few_entries(problem, model) for model in (problem.forward, targets) if model]
    if not _has_kernel(problem.prior) or any(rows is None for rows in parts):
        return None
    remainder = remainder or (problem.remainder if problem.between_nodes else None)
    return Readings(problem, sparse.vstack(parts, format="csr"), remainder)


def _has_kernel(prior: Prior) -> bool:
    terms = prior.terms().values()
    known = all(x._is_scalar if isinstance(x, MaternPrior) else isinstance(x, White) for x in terms)
    return known and any(isinstance(term, MaternPrior) for term in terms)


def _few_entries(problem: Problem, model: ForwardModel) -> Any:
    """All of a fixed matrix, with the unknowns in the user's order, if its rows are short."""
    space = problem.space
    if model.parameters or not is_own(model) or (own := model._entries()) is None:
        return None
    shared = space.comm.allgather if space.comm is not None else lambda mine: [mine]
    if sum(shared(own.nnz)) > _MOST_NODES * own.shape[0]:
        return None
    blocks, numbers = zip(*shared((own, space.numbers)), strict=True)
    rows = sparse.hstack(blocks, format="csc")[:, np.argsort(np.concatenate(numbers))].tocsr()
    # A point on a node may have rounding for its other weights, and 16 times the work.
    sizes = np.repeat(abs(rows).sum(axis=1), np.diff(rows.indptr))
    rows.data[np.abs(rows.data) < _ROUNDING * sizes] = 0
    rows.eliminate_zeros()
    return rows if np.diff(rows.indptr).max() <= _MOST_NODES else None
