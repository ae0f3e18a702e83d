"""The test of a forward model's linearity and adjoint that every run makes."""

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, gaussian, generators
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Values

# Up to here an error in linearity is taken for rounding, or for a solver's tolerance.
MOST_ROUNDING = 1e-3
# The two errors come from the same rounding, but each is a few random numbers.
ADJOINT_MARGIN = 30


class WrongOperator(InputError, SolveError):
    """A forward model that is not linear, or whose adjoint is not its transpose."""


def product_errors(
    operators: Operators, values: Values, seed: int = 0, columns: int = 2
) -> tuple[float, float]:
    """The relative errors of linearity and of yᵀ(A x) = (Aᵀy)ᵀx, for random x and y."""
    problem, noise = operators.problem, operators.problem.noise

    def work(_: slice) -> tuple[float, float]:
        x = problem.space.white_noise(generators(seed, Stream.CHECK, range(columns)))
        mix = np.sqrt(np.arange(2.0, columns + 2))[:, None]
        images = operators.forward(np.hstack([x, x @ mix]), values)
        # Data may be in any units, and a fault in those of small numbers matters as much.
        weights = noise.stated[:, None] ** -0.5
        sizes = noise.by_group(np.linalg.norm, weights * images)
        weights = weights / noise.for_rows(np.where(sizes > 0, sizes, np.inf))[:, None]
        image, mixed = weights * images[:, :-1], weights * images[:, -1:]
        y = gaussian(len(image), seed, Stream.CHECK, range(columns, 2 * columns))
        pulled = operators.adjoint(weights * y, values)
        crossed = operators.dots(np.repeat(pulled, columns, axis=1), np.tile(x, columns))
        skew = (y.T @ image).ravel() - crossed
        return _share(mixed - image @ mix, mixed), _share(skew / np.sqrt(columns), image)

    return operators.team.share(work, 1, 1, lambda: problem.forward.prepare(**values))[0]


def _share(error: Array, size: Array) -> float:
    norm = np.linalg.norm(error)
    return float(norm / max(np.linalg.norm(size), 1e-300)) if norm else 0.0


def require_adjoint(operators: Operators, values: Values, where: str) -> None:
    """Refuse a model that fails, and tell `operators` how precise one is that passes."""
    try:
        linearity, adjoint = product_errors(operators, values)
    except SolveError as error:
        raise SolveError(f"{where}: {error}") from error
    if not linearity <= MOST_ROUNDING:
        raise WrongOperator(
            f"{where}: the forward model is not linear (relative error {linearity:.2g}); what "
            "x = 0 gives belongs in its `offset`"
        )
    if not adjoint <= max(MOST_ROUNDING, min(ADJOINT_MARGIN * linearity, 0.01)):
        raise WrongOperator(
            f"{where}: the forward model's adjoint is not its transpose: yᵀ(A x) and (Aᵀy)ᵀx have "
            f"a relative difference of {adjoint:.2g}. Look for a missing factor or weight"
        )
    operators.precision = max(operators.precision, linearity, adjoint)
