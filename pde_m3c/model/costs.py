"""What products cost on this machine, in seconds for one column of a block."""

import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, gaussian
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Values

_COLUMNS = 16
# Anything this quick is timed again, since the first call may have had something to build.
_QUICK = 0.2


def _seconds(task: Callable[[], object]) -> float:
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


@cache
def flop_seconds() -> float:
    """For one operation in a product of a dense matrix with a block."""
    matrix, block = np.ones((500, 1000)), np.ones((1000, _COLUMNS))
    return min(_seconds(lambda: matrix @ block) for _ in range(5)) / (2 * matrix.size * _COLUMNS)


def column_seconds(
    operators: Operators, product: Callable[[Array], object], prepare: Callable[[], None]
) -> float:
    """For a `product` with blocks of data, in one group. Collective."""
    team, columns = operators.team, range(min(_COLUMNS, operators.width))
    block = gaussian(len(operators.problem.data), 0, Stream.CHECK, columns)

    def work(_: slice) -> float:
        seconds = team.agree(_seconds(lambda: product(block)))
        if seconds < _QUICK:
            seconds = min(seconds, _seconds(lambda: product(block)))
        return seconds / len(columns)

    return team.agree(team.share(work, 1, 1, prepare)[0])


def model_seconds(operators: Operators, values: Values) -> float:
    """For A or Aᵀ, by the model itself. It is measured once, before there is a table."""
    if not operators.team.all(operators.model_seconds is not None):
        prepare = partial(operators.problem.forward.prepare, **values)
        operators.model_seconds = column_seconds(
            operators, lambda y: operators.adjoint(y, values), prepare
        )
    return operators.team.agree(operators.model_seconds or 0.0)
