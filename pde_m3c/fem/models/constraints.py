"""What pins a PDE's state down: Dirichlet conditions, and the removal of a null space."""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from scipy import linalg

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.forms import refuse_parameter
from pde_m3c.fem.assembly.matrices import Matrix
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import sum_over

# The image of a null vector, beside that of the same vector with random signs.
_NULL = 1e-8


class Constraints:
    """For a `state`, with these DOLFINx conditions `bcs` and this `null_space`.

    A null vector Z is removed as by a Lagrange multiplier: the solution is orthogonal to it in L²,
    and what of the right-hand side has no solution is dropped.

    Attributes:
        fixed: This rank's rows that have a Dirichlet value.
        held: Those, and one more for each null vector, which makes the matrix regular.
    """

    def __init__(self, state: MeshSpace, bcs: Sequence[Any], null_space: Sequence[Any]) -> None:
        self._state, self._bcs, space = state, list(bcs), state.dolfinx
        fixed = [np.empty(0, dtype=np.int32)]
        for condition in self._bcs:
            own = getattr(condition, "function_space", None)
            if own is None or own.dofmap.index_map is not space.dofmap.index_map:
                raise InputError("a boundary condition is not on the space of the solution")
            refuse_parameter(condition)
            dofs, owned = condition.dof_indices()
            fixed.append(dofs[:owned])
        self.fixed = self.held = np.unique(np.concatenate(fixed))
        self._null = self._weights = np.empty((state.rows, 0))
        if items := list(null_space) if isinstance(null_space, list | tuple) else [null_space]:
            self._remove(np.transpose([*map(self._null_vector, items)]))

    def values(self) -> Array:
        """The Dirichlet values as the conditions have them now, as a column."""
        function = dolfinx.fem.Function(self._state.dolfinx)
        for condition in self._bcs:
            condition.set(function.x.array)
        return function.x.array[: self._state.rows, None].copy()

    def _null_vector(self, item: Any) -> Array:
        space = self._state.dolfinx
        if (
            isinstance(item, dolfinx.fem.FunctionSpace)
            and space.contains(item)
            and not item.value_shape
        ):
            constant = dolfinx.fem.Function(space)
            constant.x.array[item.dofmap.list.ravel()] = 1
            return constant.x.array[: self._state.rows].copy()
        if not callable(item) or getattr(item, "function_space", space) != space:
            raise InputError(
                "null_space takes Functions on the space of the solution, functions of x, or "
                "scalar parts of that space such as space.sub(1), for a constant in that part"
            )
        return self._state.nodal_values(item, "a null vector")

    def _remove(self, null: Array) -> None:
        state = self._state
        u, v = ufl.TrialFunction(state.dolfinx), ufl.TestFunction(state.dolfinx)
        mass = Matrix(compile_form(ufl.inner(u, v) * ufl.dx))
        weighted = mass.times(null)
        mass.destroy()
        gram = sum_over(state.comm, null.T @ weighted)
        sizes = np.sqrt(np.diag(gram))
        if not sizes.all() or np.linalg.eigvalsh(gram / sizes / sizes[:, None])[0] < 1e-10:
            raise InputError("the vectors of null_space are zero, or not independent")
        if sum_over(state.comm, np.abs(null[self.fixed]).sum(keepdims=True)).any():
            raise InputError("a vector of null_space is not zero where a Dirichlet value is given")
        self._null, self._weights = null, weighted @ np.linalg.inv(gram)
        pivots = linalg.qr((state.gather(null) / sizes).T, mode="r", pivoting=True)[1]
        pinned = np.flatnonzero(np.isin(state.numbers, pivots[: len(sizes)]))
        self.held = np.union1d(self.fixed, pinned)

    def require_null(self, matrix: Matrix) -> None:
        """Refuse a null space that is not one of the `matrix` and of its transpose."""
        count = self._null.shape[1]
        signs = np.cos(1e3 * self._state.numbers)[:, None]
        for transpose in (False, True) if count else ():
            images = matrix.times(np.hstack([self._null, signs * self._null]), transpose)
            images[self.fixed] = 0
            sizes = sum_over(self._state.comm, np.sum(images**2, axis=0))
            if np.any(wrong := sizes[:count] > _NULL**2 * sizes[count:]):
                raise InputError(
                    f"vector {np.argmax(wrong) + 1} of null_space is not in the null space of the "
                    f"PDE's {'adjoint, which has to be the same' if transpose else 'operator'}"
                )

    def solvable(self, rhs: Array) -> Array:
        """The right-hand side for the regular matrix. It may be overwritten."""
        if self._null.shape[1]:
            rhs = rhs - self._weights @ sum_over(self._state.comm, self._null.T @ rhs)
        rhs[self.held] = 0
        return rhs

    def centred(self, solution: Array) -> Array:
        """The one that is orthogonal to the null space."""
        if not self._null.shape[1]:
            return solution
        return solution - self._null @ sum_over(self._state.comm, self._weights.T @ solution)

    @property
    def has_null_space(self) -> bool:
        return bool(self._null.shape[1])
