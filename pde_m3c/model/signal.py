"""A C Aᵀ as an array, by the fewest products that the operators allow."""

from collections.abc import Callable

import numpy as np

from pde_m3c.linalg.arrays import Array, unit_columns
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Values


def form_signal(
    operators: Operators, forward: Values, prior: Values, prepare: Callable[[], None]
) -> Array:
    """For these values of the `forward` model and of the `prior`, whose std is left out."""
    size, table, prior = (
        len(operators.problem.data),
        operators.table_at(forward),
        {**prior, "std": 1},
    )
    if operators.team.all(table is not None) and table and operators.has_root(prior):
        matrix = _gram(operators, table.pulled, prior, prepare)
        return matrix if table.basis is None else table.basis @ matrix @ table.basis.T

    def work(part: slice) -> Array:
        pulled = operators.adjoint(unit_columns(size, part), forward)
        return operators.forward(operators.covariance(pulled, prior), forward)

    return np.hstack(operators.team.share(work, size, operators.width, prepare))


def _gram(operators: Operators, block: Array, prior: Values, prepare: Callable[[], None]) -> Array:
    """blockᵀ C block, from the prior's root."""
    team, comm, columns = operators.team, operators.problem.space.comm, block.shape[1]
    half = operators.fields(lambda part: operators.root(block[:, part], prior), columns, prepare)
    if not team.together:
        return sum_over(comm, half.T @ half)
    return np.hstack(team.share(lambda p: sum_over(comm, half.T @ half[:, p]), columns, columns))
