"""The package's own sparse factor, as the preconditioner of a KSP."""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from pde_m3c.fem.solvers.balancing import Entries
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.direct.compiling import kernels
from pde_m3c.linalg.direct.elimination import Elimination, minimum_degree
from pde_m3c.linalg.direct.factors import Panels, ZeroPivot

# In two dimensions, a nested dissection repays its own time only from this many nodes on.
_DISSECTED = 50_000
# Where all ranks of a mesh would repeat more of their work than this, MUMPS shares it better.
_MOST_REPEATED = 0.7


class Planner:
    """Orders matrices of this `size` on a `mesh`. Those with one pattern share the work."""

    def __init__(self, mesh: Any, size: int) -> None:
        self._mesh, self._dissects = mesh, mesh.topology.dim == 3 or size > _DISSECTED
        self._kept: list[tuple[Entries, Elimination]] = []

    def __call__(self, entries: Entries) -> Elimination | None:
        """Its elimination, or None where nothing can be compiled. Collective."""
        comm, call = self._mesh.comm, kernels()
        if not comm.allreduce(call is not None, MPI.LAND) or call is None:
            return None
        for pattern, plan in self._kept:
            if comm.allreduce(entries.lie_as(pattern), MPI.LAND):
                return plan
        metis = self._dissects and PETSc.Sys.hasExternalPackage("metis")
        ordering = _metis if metis else minimum_degree
        plan = Elimination(call, entries.starts, entries.columns, ordering, comm)
        self._kept = [(entries.pattern(), plan), *self._kept[:1]]
        return plan


def _metis(graph: Any) -> Any:
    graph = graph.sorted_indices()
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(
        graph.shape, csr=(*csr, np.ones(graph.nnz)), comm=PETSc.COMM_SELF
    )
    orders = matrix.getOrdering("metisnd")
    order = np.array(orders[0].indices)
    for item in (matrix, *orders):
        item.destroy()
    return order


class Sweeps:
    """The context of a Python PC: a factor without pivoting, for one matrix after another.

    Its blocks are stored row by row, where PETSc's are by columns. A KSP of the type "preonly"
    passes them on unread.

    Attributes:
        scale: D, to solve with S where the factor is of D S D. That saves two passes over a block.
    """

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self.scale: Array | None = None
        self._panels: Panels | None = None

    @classmethod
    def unless_chosen(cls, planner: Planner, prefix: str, *others: str) -> "Sweeps | None":
        """None if the user's PETSc options say anything of the PC, or of these `others`."""
        chosen = any(name.startswith(("pc_", *others)) for name in PETSc.Options(prefix).getAll())
        return None if chosen else cls(planner)

    def serve(self, pc: Any) -> None:
        """Become the context of `pc`."""
        pc.setType("python")
        pc.setPythonContext(self)

    def factor(self, entries: Entries, symmetric: bool, *diagonal: Array) -> bool:
        """Whether that succeeded, by Cholesky's method or as LU, with any `diagonal` added."""
        if (plan := self._planner(entries)) is None:
            return False
        if (
            plan.comm is not None
            and plan.comm.allreduce(plan.shared_work, MPI.MIN) > _MOST_REPEATED
        ):
            return False
        for sides in (1, 2)[not symmetric :]:
            if self._panels is None or (self._panels.plan, self._panels.sides) != (plan, sides):
                self._panels = Panels(plan, sides)
            try:
                self._panels.factor([entries.mirrored, entries.values], *diagonal)
            except ZeroPivot:
                continue
            return True
        return False

    def apply(self, _: Any, x: Any, y: Any) -> None:
        assert self._panels is not None
        self._panels.sweep(x.array_r[:, None], y.array[:, None])

    def matApply(self, _: Any, x: Any, y: Any, transpose: bool = False) -> None:
        assert self._panels is not None
        given, found = x.getDenseArray(readonly=True), y.getDenseArray()
        rows = [block.T.reshape(block.shape) for block in (given, found)]
        self._panels.sweep(*rows, scale=self.scale, transpose=transpose)

    def matApplyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        self.matApply(pc, x, y, transpose=True)
