"""Preconditioned conjugate gradients on a block of right-hand sides."""

from collections.abc import Generator
from typing import Any

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.whitening import NOT_POSITIVE, Product

# Below this share of the right-hand side, a residual is rounding error.
ATTAINABLE = 1e-13

# They yield each block that they need Ψ times, are sent that product, and return their result.
type Steps = Generator[Array, Array, Array]


class OutOfSteps(SolveError):
    """A solve would need more steps than it was allowed."""


class Solve:
    """A solver's `steps`, which take their products alone or along with those of another block."""

    def __init__(self, steps: Steps, product: Product) -> None:
        self._steps, self._product = steps, product
        self._advance(None)

    def _advance(self, image: Any) -> None:
        try:
            self._block, self._done = self._steps.send(image), False
        except StopIteration as end:
            self._block, self._done = end.value, True

    def along(self, block: Array) -> Array:
        """The product with `block`. A PDE solve takes one more column for next to nothing."""
        if self._done:
            return self._product(block)
        image = self._product(np.hstack([block, self._block]))
        self._advance(image[:, block.shape[1] :])
        return image[:, : block.shape[1]]

    def finish(self) -> Array:
        """What the steps return."""
        while not self._done:
            self._advance(self._product(self._block))
        return self._block


def block_pcg(product: Product, precondition: Product, rhs: Array, **options: Any) -> Array:
    """The solution that `pcg_steps` arrive at."""
    return Solve(pcg_steps(precondition, rhs, **options), product).finish()


def pcg_steps(
    precondition: Product,
    rhs: Array,
    *,
    guess: Array | None = None,
    project: Product = lambda image: image,
    rtol: float = 0.0,
    atol: float = 0.0,
    max_steps: int = 1000,
) -> Steps:
    """Solve Ψ x = `rhs`, of shape (m, k), with one block product for each step.

    A column leaves the block when its residual, in the norm of P⁻¹, is below `atol` or `rtol`
    times that of its right-hand side. Columns keep their own step lengths, so a column's answer
    does not depend on which others share its rank. A `guess` is scaled to its best multiple, and
    so is never worse than none. Every product goes through `project`.
    """
    solution, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual)
    size = column_dots(residual, direction)
    goal = np.maximum(max(rtol, ATTAINABLE) ** 2 * size, atol**2)
    if guess is not None and guess.any():
        image = project((yield guess))
        energy = column_dots(guess, image)
        best = column_dots(guess, rhs) / np.where(energy > 0, energy, np.inf)
        solution, residual = best * guess, rhs - best * image
        direction = precondition(residual)
        size = column_dots(residual, direction)
    # Only the columns that go on are kept in the blocks.
    active, going = np.arange(rhs.shape[1]), solution
    for steps in range(max_steps + 1):
        if not np.isfinite(size).all():
            raise SolveError("PCG met a NaN or infinite value")
        if not (stays := size > goal).all() or not len(active):
            solution[:, active] = going
            if not stays.any():
                return solution
            active, size, goal = active[stays], size[stays], goal[stays]
            going, residual, direction = (x[:, stays] for x in (going, residual, direction))
        if steps == max_steps:
            break
        image = project((yield direction))
        energy = column_dots(direction, image)
        if np.any(energy <= 0):
            raise SolveError(NOT_POSITIVE)
        going += size / energy * direction
        residual = residual - size / energy * image
        smoothed = precondition(residual)
        size, before = column_dots(residual, smoothed), size
        direction = smoothed + size / before * direction
    raise OutOfSteps(
        f"PCG did not converge in {max_steps} steps; raise max_solver_steps or the rank of the "
        "preconditioner, and check the adjoint"
    )
