"""The tests of a user's forward model and prior that every run makes."""

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, gaussian, generators
from pde_m3c.model.noise import Noise
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Values
from pde_m3c.model.problem import Problem

# Up to here an error in linearity is taken for rounding, or for a solver's tolerance.
MOST_ROUNDING = 1e-3
# The two errors come from the same rounding, but each is a few random numbers.
ADJOINT_MARGIN = 30
# For the logarithm of a variance from 200 samples: five standard errors.
SAMPLE_TOLERANCE = 0.5


class WrongOperator(InputError, SolveError):
    """A forward model or a prior that does not keep its contract."""


def data_weights(noise: Noise, images: Array) -> Array:
    """A column that gives each group of data an equal say, whatever the units of its `images`."""
    weights = noise.stated[:, None] ** -0.5
    sizes = noise.by_group(np.linalg.norm, weights * images)
    return weights / noise.for_rows(np.where(sizes > 0, sizes, np.inf))[:, None]


def product_errors(
    operators: Operators, values: Values, seed: int = 0, columns: int = 2
) -> tuple[float, float]:
    """The relative errors of linearity and of yᵀ(A x) = (Aᵀy)ᵀx, for random x and y."""
    problem, noise = operators.problem, operators.problem.noise

    def work(_: slice) -> tuple[float, float]:
        x = problem.space.white_noise(generators(seed, Stream.CHECK, range(columns)))
        mix = np.sqrt(np.arange(2.0, columns + 2))[:, None]
        images = operators.forward(np.hstack([x, x @ mix]), values)
        weights = data_weights(noise, images)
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
    operators.model_precision = max(operators.model_precision, linearity, adjoint)


def has_own_prior(problem: Problem) -> bool:
    """Whether the user wrote some term of the prior."""
    return not all(term._tested for term in problem.prior.terms().values())


def prior_errors(operators: Operators, values: Values, seed: int = 0) -> tuple[float, float]:
    """How far Q is from symmetric, and from positive, on random vectors."""
    x = operators.problem.space.white_noise(generators(seed, Stream.CHECK, range(4)))
    spread = operators.covariance(x, values)
    crossed = operators.dots(np.roll(x, 1, axis=1), spread)
    energy = operators.dots(x, spread)
    skew = crossed - operators.dots(x, np.roll(spread, 1, axis=1))
    return _share(skew, crossed), _share(energy - np.abs(energy), energy)


def sample_error(operators: Operators, values: Values, seed: int = 0, draws: int = 200) -> float:
    """How far the variance of the prior's samples is from Q, along a rough and a smooth vector."""
    rough = operators.problem.space.white_noise(generators(seed, Stream.CHECK, range(1)))
    directions = np.hstack([rough, operators.covariance(rough, values)])
    expected = operators.dots(directions, operators.covariance(directions, values))
    squares = np.zeros(2)
    for generator in generators(seed, Stream.PRIOR, range(draws)):
        sample = operators.prior_sample([generator], values)
        squares += operators.dots(directions, np.repeat(sample, 2, axis=1)) ** 2
    return float(np.abs(np.log(squares / draws / expected)).max())


def require_prior(operators: Operators, values: Values) -> None:
    """Refuse a user's prior that is no covariance, or whose samples are of another."""

    def work(_: slice) -> tuple[float, ...]:
        errors = prior_errors(operators, values)
        return *errors, sample_error(operators, values) if max(errors) <= MOST_ROUNDING else 0.0

    skew, negative, samples = operators.team.share(work, 1, 1)[0]
    if not max(skew, negative) <= MOST_ROUNDING:
        fault = "symmetric" if not skew <= MOST_ROUNDING else "positive"
        raise WrongOperator(f"at the start: the prior's correlate is not {fault}")
    if not samples <= SAMPLE_TOLERANCE:
        raise WrongOperator(
            "at the start: the prior's samples do not have the covariance that its correlate "
            f"gives; their variance is off by a factor {np.exp(samples):.2g}"
        )
