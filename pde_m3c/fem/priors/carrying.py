"""Unknowns of any Lagrange space, as made from continuous scalar fields."""

from collections.abc import Callable

import dolfinx
import numpy as np
from petsc4py import PETSc

from pde_m3c.fem.assembly.matrices import Matrix
from pde_m3c.fem.cells import tabulate
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.kernel import Offsets


class Carrier:
    """Each component of `space` is a field on the `nodes`, or its values at the space's own."""

    def __init__(self, space: MeshSpace) -> None:
        space.require_usable()
        self._space, self._own = space, space.rows // space.components
        self.nodes, self._matrix = space, None
        if space.components > 1 or not space.is_continuous:
            degree = space.degree if space.is_continuous else min(max(space.degree, 1), 2)
            self.nodes = MeshSpace(dolfinx.fem.functionspace(space.mesh, ("Lagrange", degree)))
        same = space.is_continuous and np.array_equal(
            space.dolfinx.dofmap.list, self.nodes.dolfinx.dofmap.list
        )
        if space.comm.allreduce(int(not same)):
            self._matrix = self._interpolation()

    @property
    def is_exact(self) -> bool:
        """Whether a component's values are those of the field at its nodes, one for one."""
        return self._matrix is None

    def _interpolation(self) -> Matrix:
        space, nodes = self._space, self.nodes
        dofs = space.dolfinx.dofmap.list
        cells, local = np.divmod(np.unique(dofs, return_index=True)[1][: self._own], dofs.shape[1])
        points = space.dolfinx.element.basix_element.points
        self._weights = tabulate(nodes.dolfinx.element.basix_element, 0, points)[0][local]
        places = nodes.dolfinx.tabulate_dof_coordinates()[nodes.dolfinx.dofmap.list[cells]]
        self._offsets = [
            x[:, :, None] - x[:, None] for x in np.moveaxis(places, 2, 0)[: space.dimension]
        ]
        columns = nodes.global_dofs(cells).astype(PETSc.IntType)
        order = np.argsort(columns, axis=1)
        starts = columns.shape[1] * np.arange(self._own + 1, dtype=PETSc.IntType)
        csr = starts, *(np.take_along_axis(x, order, 1).ravel() for x in (columns, self._weights))
        sizes = (self._own, PETSc.DETERMINE), (nodes.rows, PETSc.DETERMINE)
        return Matrix(PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm))

    def down(self, x: Array) -> Array:
        """The transpose of `up`."""
        x = x.reshape(self._own, self._space.components * x.shape[1])
        return x if self._matrix is None else self._matrix.times(x, transpose=True)

    def up(self, fields: Array) -> Array:
        """The unknowns, from all columns of the first component's field, then of the second's."""
        x = fields if self._matrix is None else self._matrix.times(fields)
        return x.reshape(self._space.rows, x.shape[1] // self._space.components)

    def interpolated(self, kernel: Callable[[Offsets], Array]) -> Array:
        """The variance of each interpolated value for a field with this `kernel`, as a column."""
        values = np.einsum(
            "ra,...rab,rb->...r", self._weights, kernel(self._offsets), self._weights
        )
        return np.repeat(values, self._space.components, axis=-1)[..., None]
