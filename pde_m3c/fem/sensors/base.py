"""Linear functions of a finite-element field, as a sparse matrix that may have parameters."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.fem.assembly.assembled import Assembled
from pde_m3c.fem.assembly.forms import Dependence
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.forward import ForwardModel
from pde_m3c.model.parameter import Parameter, Values, neighbours, with_starts

_STEP = 1e-5


class Rows:
    """A row for each reading, of which this rank has the `columns` that it owns."""

    def __init__(self, columns: Any, comm: Any) -> None:
        self.columns, self._comm = columns, comm

    def times(self, block: Array, transpose: bool = False) -> Array:
        """The readings of a block of fields, whole on every rank; or the transpose of that."""
        return self.columns.T @ block if transpose else sum_over(self._comm, self.columns @ block)

    def destroy(self) -> None:
        """There is no PETSc object to free."""


class Sensors(ForwardModel):
    """`count` readings on a `space`, which depend on what these forms or expressions do.

    They are a forward model by themselves, what a PDE model reads its solution with, and by their
    transpose the places of its sources.
    """

    space: MeshSpace
    shape: tuple[int, int]
    # The readings of one sensor.
    components = 1

    def __init__(self, space: MeshSpace, count: int, *items: Any) -> None:
        self.space, self.shape = space, (count, space.size)
        self.dependence = Dependence(space.comm, *items)
        self._is_matrix, self._kept = not self.parameters, Assembled(self)

    @abstractmethod
    def _columns(self) -> Any:
        """For what the constants and fields hold now."""

    def _along(self, function: Any, state: Any) -> "Sensors | None":
        """The derivative of its readings of `state` in a `function` that it has inside, if any."""
        return None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.dependence.parameters

    def assemble(self) -> Rows:
        """As a `Recipe` does."""
        return Rows(self._columns(), self.space.comm)

    def derivatives(self, name: str, values: Values) -> list[Rows]:
        """The same, by central differences: no solve is involved."""

        def columns(value: Any) -> Any:
            self.dependence.set({**values, name: value})
            return self._columns()

        parameter = self.parameters[name]
        ends = [neighbours(parameter, values[name], k, _STEP) for k in range(parameter.size)]
        slopes = [(columns(high) - columns(low)) / np.sum(high - low) for low, high in ends]
        self.dependence.set(values)
        return [Rows(slope, self.space.comm) for slope in slopes]

    def _at(self, values: Values) -> Rows:
        self._kept.update(with_starts(self.parameters, values))
        return self._kept.value

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._at(values).times(x)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return self._at(values).times(y, transpose=True)

    def _entries(self, /, **values: Any) -> Any:
        return self._at(values).columns


def owned_columns(
    space: MeshSpace, count: int, pieces: Iterable[tuple[Indices, Indices, Array]]
) -> Any:
    """Sum pieces into `count` rows, and keep the columns that this rank owns.

    A piece has the numbers of some rows, and for each, global degrees of freedom and their weights.
    """
    matrix = sparse.csr_array(shape := (count, space.size))
    for rows, nodes, weights in pieces:
        entries = weights.ravel(), (np.repeat(rows, nodes.shape[1]), nodes.ravel())
        matrix += sparse.csr_array(entries, shape=shape)
    ranges = space.comm.allgather(slice(space.first_row, space.first_row + space.rows))
    return sparse.csc_array(sum(space.comm.alltoall([matrix[:, part] for part in ranges])))
