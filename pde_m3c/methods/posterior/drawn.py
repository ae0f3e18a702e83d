"""The variance of many functions at once, from the errors of predicting them from made-up data."""

from collections.abc import Callable

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.stages import reached
from pde_m3c.model.psi import Psi

# The standard error of the stds, as a root mean square over the functions, at which draws stop.
_ERROR = 0.01
_BATCH, _WIDTH = 32, 16
# Where the rest has more than this share of a rough error, the draws do better by themselves.
_MOST_REST, _IMPOSSIBLE = 0.7, 3.0


def drawn_variance(
    psi: Psi,
    errors: Callable[[range], tuple[Array, Array]],
    count: int,
    columns: range,
    rough: Array | None,
    prepare: Callable[[], None],
) -> tuple[Array, int]:
    """Those of `count` functions, and how many of the `columns` they took. Collective.

    Args:
        errors: For some draws, the errors of the best prediction and those of a rough one.
        rough: The variance of the latter, if it is known. They are the former plus an independent
            rest, so the draws have to find only the share of that.
    """
    team, done = psi.operators.team, 0
    sums, mine = np.zeros((2, 2, count))

    def squares(part: slice) -> None:
        best, other = errors(columns[done:][part])
        mine[:] += np.sum([best**2, (other - best) ** 2], axis=2)

    while done < len(columns):
        batch = len(columns) if rough is None else min(max(_BATCH, done // 2), len(columns) - done)
        mine[:] = 0
        team.share(squares, batch, min(_WIDTH, psi.operators.width), prepare)
        sums, done = sums + team.joined(mine), done + batch
        total = np.maximum(sums.sum(axis=0), 1e-300)
        # Draws far beyond the known variance show only the error of their solves.
        rest = sums[1] / total * (rough is None or total < _IMPOSSIBLE * done * rough)
        needed = np.mean(np.minimum(rest, _MOST_REST) ** 2) / _ERROR**2
        if team.agree(bool(needed < done)):
            break
        reached(done / min(needed, len(columns)))
    if rough is None:
        return sums[0] / done, done
    return np.where(rest < _MOST_REST, rough * (1 - rest), sums[0] / done), done
