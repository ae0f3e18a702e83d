"""The Lanczos process: M^(−1/2) w and the quadrature wᵀ log(M) w from one basis."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, Indices, column_dots
from pde_m3c.linalg.whitening import NOT_POSITIVE, Product

# Beyond this, reorthogonalizing costs more than the products that it saves.
_REORTHOGONALIZED_STEPS = 80


@dataclass(frozen=True)
class Quadrature:
    """For each column w: M^(−1/2) w, wᵀ log(M) w, and the steps that it took."""

    inverse_root: Array
    logarithm: Array
    steps: Indices


class _Recurrence:
    """The basis and the tridiagonal matrix of one column."""

    def __init__(self, start: Array) -> None:
        self.norm = float(np.linalg.norm(start))
        self.basis = [start / (self.norm or 1.0)]
        self.diagonal: list[float] = []
        self.off_diagonal: list[float] = []
        self.residual = 1.0 if self.norm else 0.0
        self._pivot = np.inf

    def extend(self, image: Array, diagonal: float) -> None:
        previous = self.off_diagonal[-1] if self.off_diagonal else 0.0
        image = image - diagonal * self.basis[-1]
        if len(self.basis) > 1:
            image -= previous * self.basis[-2]
        if len(self.basis) <= _REORTHOGONALIZED_STEPS:
            basis = np.array(self.basis)
            image -= (basis @ image) @ basis
        self._pivot = diagonal - previous**2 / self._pivot
        if not self._pivot > 0:
            raise SolveError(NOT_POSITIVE)
        length = float(np.linalg.norm(image))
        # The relative residual that conjugate gradients would have after these steps.
        self.residual *= length / self._pivot
        self.diagonal.append(diagonal)
        self.off_diagonal.append(length)
        self.basis.append(image / (length or 1.0))

    def finish(self) -> tuple[Array, float]:
        if not self.diagonal:
            return self.basis[0], 0.0
        nodes, vectors = eigh_tridiagonal(self.diagonal, self.off_diagonal[:-1])
        if nodes[0] <= 0:
            raise SolveError(NOT_POSITIVE)
        weights = self.norm * vectors @ (vectors[0] / np.sqrt(nodes))
        return weights @ np.array(self.basis[:-1]), self.norm**2 * vectors[0] ** 2 @ np.log(nodes)


def lanczos(
    product: Product,
    probes: Array,
    *,
    rtol: float,
    max_steps: int = 1000,
    steps: Indices | None = None,
) -> Quadrature:
    """Run one recurrence for each column of `probes`, with one block product for each step.

    A column stops when solving M x = w from its basis would leave a relative residual of `rtol`.
    With `steps` it takes exactly that many instead, which makes the result smooth in M.
    """
    columns = [_Recurrence(probe) for probe in probes.T]
    goal = rtol if steps is None else 1e-13
    for step in range(max_steps + 1):
        active = [
            column
            for index, column in enumerate(columns)
            if column.residual > goal and (steps is None or step < steps[index])
        ]
        if not active:
            break
        if step == max_steps:
            raise SolveError(
                f"Lanczos did not converge in {max_steps} steps; raise max_solver_steps or the "
                "rank of the preconditioner, and check the adjoint"
            )
        block = np.array([column.basis[-1] for column in active]).T
        image = product(block)
        for column, vector, diagonal in zip(
            active, image.T, column_dots(block, image), strict=True
        ):
            column.extend(vector, diagonal)
    roots, logarithms = zip(*(column.finish() for column in columns), strict=True)
    taken = np.array([len(column.diagonal) for column in columns])
    return Quadrature(np.array(roots).T, np.array(logarithms), taken)
