"""What products cost on this machine, in seconds for one column of a block."""

import time
from collections.abc import Callable
from functools import cache

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, gaussian, generators
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Values

_COLUMNS = 16
# Anything this quick is timed again, since the first call may have had something to build.
_QUICK = 0.05


def _seconds(task: Callable[[], object]) -> float:
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


@cache
def flop_seconds() -> float:
    """For one operation in a product of a dense matrix with a block."""
    matrix, block = np.ones((500, 1000)), np.ones((1000, _COLUMNS))
    return min(_seconds(lambda: matrix @ block) for _ in range(5)) / (2 * matrix.size * _COLUMNS)


def _column_seconds(
    operators: Operators,
    product: Callable[[Array], Array],
    block: Array,
    prepare: Callable[[], None],
) -> float:
    team = operators.team

    def work(_: slice) -> float:
        seconds = team.agree(_seconds(lambda: product(block)))
        if seconds < _QUICK:
            seconds = min(seconds, _seconds(lambda: product(block)))
        return seconds / block.shape[1]

    return team.agree(team.share(work, 1, 1, prepare)[0])


def model_seconds(operators: Operators, values: Values) -> float:
    """For A or Aᵀ. Collective."""
    problem, columns = operators.problem, range(min(_COLUMNS, operators.width))
    return _column_seconds(
        operators,
        lambda y: operators.adjoint(y, values),
        gaussian(len(problem.data), 0, Stream.CHECK, columns),
        lambda: problem.forward.prepare(**values),
    )


def prior_seconds(operators: Operators, values: Values) -> float:
    """For Q. Collective."""
    problem, columns = operators.problem, range(min(_COLUMNS, operators.width))
    return _column_seconds(
        operators,
        lambda x: operators.covariance(x, values),
        problem.space.white_noise(generators(0, Stream.CHECK, columns)),
        lambda: problem.prior.prepare(values),
    )
