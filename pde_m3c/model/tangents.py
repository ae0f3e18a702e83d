"""Moving the tangent that stands for a nonlinear model in a run's operators. All is collective."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.following import Following
from pde_m3c.model.forward import ForwardModel, shaped
from pde_m3c.model.operators import Operators
from pde_m3c.model.parameter import Values, same_values


def simulate(operators: Operators, x: Array, values: Values) -> tuple[ForwardModel, Array]:
    """The tangent at `x`, and the data as a column. Every group solves, since each will need J."""
    problem, made = operators.problem, list[Any]()

    def prepare() -> None:
        made.append(problem.forward._about(x, operators.tally))
        made.append(made[0]._response(x, operators.tally, **values))

    data = operators.team.share(lambda _: made[1], 1, 1, prepare)[0]
    data = shaped(data, (len(problem.data), 1), "the model's simulate")
    if not np.isfinite(data).all():
        raise SolveError("the forward model returned NaN or infinity")
    return made[0], data


def use(operators: Operators, tangent: ForwardModel, x: Array, values: Values) -> None:
    """Make what `simulate` has given the forward model."""
    operators.team.share(lambda _: None, 0, 1, partial(tangent.prepare, **values))
    old, new = operators.problem.forward._log_scale, tangent._log_scale
    if (table := operators.table_at(values)) is None or old is None or new is None:
        operators.table, operators.declined = None, 0
    else:
        operators.table = replace(table, pulled=np.exp(new - old)[:, None] * table.pulled)
    operators.problem.forward, operators.signal = tangent, None
    operators.touching = x, values, tangent


def move(operators: Operators, x: Array, values: Values) -> None:
    """Both of those, unless the tangent is there already."""
    last = operators.touching
    if last and operators.team.all(np.array_equal(last[0], x) and same_values(last[1], values)):
        operators.problem.forward = last[2]  # Without any wrapper that it has been given.
    else:
        use(operators, simulate(operators, x, values)[0], x, values)


def place(operators: Operators, values: Values) -> Array:
    """The x that the forward model is about, at these `values`."""
    assert operators.touching is not None
    model = operators.problem.forward
    return model.place(values) if isinstance(model, Following) else operators.touching[0]
