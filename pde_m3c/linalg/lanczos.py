"""The Lanczos process: M^(−1/2) w and the quadrature wᵀ log(M) w from one basis."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.linalg.pcg import OutOfSteps
from pde_m3c.linalg.whitening import NOT_POSITIVE, Product

# Beyond this, reorthogonalizing costs more than the products that it saves.
_REORTHOGONALIZED_STEPS = 80


@dataclass(frozen=True)
class Quadrature:
    """For each column w: M^(−1/2) w, wᵀ log(M) w, and the steps that it took."""

    inverse_root: Array
    logarithm: Array
    steps: Indices


class Recurrence:
    """The basis and the tridiagonal matrix of one column.

    Attributes:
        residual: The relative one that conjugate gradients would have after these steps.
    """

    def __init__(self, start: Array) -> None:
        self.norm = float(np.linalg.norm(start))
        self._basis = np.empty((8, len(start)))
        self._basis[0] = start / (self.norm or 1.0)
        self.diagonal: list[float] = []
        self.off_diagonal: list[float] = []
        self.residual = 1.0 if self.norm else 0.0
        self._pivot = np.inf

    @property
    def latest(self) -> Array:
        """The vector whose product with M is needed next."""
        return self._basis[len(self.diagonal)]

    def extend(self, image: Array) -> None:
        """Take a step with that product."""
        basis, diagonal = self._basis[: len(self.diagonal) + 1], float(self.latest @ image)
        previous = self.off_diagonal[-1] if self.off_diagonal else 0.0
        image = image - np.array([previous, diagonal])[-len(basis) :] @ basis[-2:]
        if len(basis) <= _REORTHOGONALIZED_STEPS:
            image -= (basis @ image) @ basis
        self._pivot = diagonal - previous**2 / self._pivot
        if not self._pivot > 0:
            raise SolveError(NOT_POSITIVE)
        length = float(np.linalg.norm(image))
        self.residual *= length / self._pivot
        self.diagonal.append(diagonal)
        self.off_diagonal.append(length)
        if len(basis) == len(self._basis):
            self._basis = np.empty((2 * len(basis), len(image)))
            self._basis[: len(basis)] = basis
        self._basis[len(basis)] = image / (length or 1.0)

    def finish(self) -> tuple[Array, float]:
        """M^(−1/2) w and wᵀ log(M) w."""
        if not self.diagonal:
            return self.latest, 0.0
        nodes, vectors = eigh_tridiagonal(self.diagonal, self.off_diagonal[:-1])
        if nodes[0] <= 0:
            raise SolveError(NOT_POSITIVE)
        weights = self.norm * vectors @ (vectors[0] / np.sqrt(nodes))
        return weights @ self._basis[: len(weights)], self.norm**2 * vectors[0] ** 2 @ np.log(nodes)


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
    columns = [Recurrence(probe) for probe in probes.T]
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
            raise OutOfSteps(
                f"Lanczos did not converge in {max_steps} steps; raise max_solver_steps or the "
                "rank of the preconditioner, and check the adjoint"
            )
        block = np.array([column.latest for column in active]).T
        for column, image in zip(active, np.array(product(block).T), strict=True):
            column.extend(image)
    roots, logarithms = zip(*(column.finish() for column in columns), strict=True)
    taken = np.array([len(column.diagonal) for column in columns])
    return Quadrature(np.array(roots).T, np.array(logarithms), taken)
