"""A tangent that follows the MAP point of x as the model's parameters move.

A parameter that trades off with x changes the Jacobian at a fixed x, and hardly at all at its own
MAP point. A tangent that stayed put would give the log-determinant a slope that it does not have.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.model.forward import ForwardModel, shaped
from pde_m3c.model.parameter import Parameter, Values, same_values

_STEP = 1e-4


def coordinates(model: ForwardModel, values: Values) -> Array:
    """The entries of its parameters in one vector; of a positive parameter, their logarithms."""
    items = model.parameters.items()
    return np.hstack([np.log(values[k]) if item.positive else values[k] for k, item in items])


def _units(model: ForwardModel) -> Array:
    """A typical change of each of those `coordinates`."""
    return np.hstack([np.where(x.positive, 1, x.scale()) for x in model.parameters.values()])


class Following(ForwardModel):
    """A nonlinear `model` about `x` at these `values`, and about x + `slopes` · change elsewhere.

    `slopes` has a column for each of the `coordinates`.
    """

    _is_linear = False

    def __init__(
        self, model: ForwardModel, x: Array, values: Values, slopes: Array, counts: Counter[str]
    ) -> None:
        self._model, self._x, self._slopes, self._counts = model, x, slopes, counts
        self.shape, self.space, self._is_logarithmic = (
            model.shape,
            model.space,
            model._is_logarithmic,
        )
        self._readings_per_sensor, self._is_matrix = model._readings_per_sensor, model._is_matrix
        self._origin, self._tangents = coordinates(model, values), [(values, model)]

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._model.parameters

    def place(self, values: Values) -> Array:
        """The x that it is about at these `values`."""
        return self._x + self._slopes @ (coordinates(self, values) - self._origin)

    def _about(self, x: Array, counts: Counter[str]) -> ForwardModel:
        return self._model._about(x, counts)

    def _at(self, values: Values) -> ForwardModel:
        """Enough are kept for the central differences around one θ."""
        found = [pair for pair in self._tangents if same_values(pair[0], values)]
        pair = found[0] if found else (values, self._about(self.place(values), self._counts))
        others = [other for other in self._tangents if other is not pair]
        self._tangents = [pair, *others[: 2 * len(self._origin)]]
        return pair[1]

    def prepare(self, /, **values: Any) -> None:
        self._at(values).prepare(**values)

    def _prepare_gradient(self, /, **values: Any) -> None:
        self._at(values)._prepare_gradient(**values)

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._at(values).apply(x, **values)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return self._at(values).adjoint(y, **values)

    def offset(self, /, **values: Any) -> Array | None:
        return self._at(values).offset(**values)

    def _sensor_rows(self, sensors: slice, /, **values: Any) -> Array:
        return self._at(values)._sensor_rows(sensors, **values)

    def _entries(self, /, **values: Any) -> Any:
        return self._at(values)._entries(**values)

    def gradient(self, y: Array, x: Array, /, **values: Any) -> dict[str, Array]:
        known = self._at(values).gradient(y.copy(), x.copy(), **values)
        return self._total(known, y, values, lambda tangent: tangent.apply(x.copy(), **values))

    def offset_gradient(self, y: Array, /, **values: Any) -> dict[str, Array]:
        known = self._at(values).offset_gradient(y.copy(), **values)
        return self._total(known, y, values, lambda tangent: tangent.offset(**values))

    def _total(
        self, known: dict[str, Array], y: Array, values: Values, data: Callable[[ForwardModel], Any]
    ) -> dict[str, Array]:
        """The derivatives that are `known` at a fixed x, with what the move of x adds."""
        here, steps, first, totals = self.place(values), _STEP * _units(self), 0, {}

        def slope(entry: int) -> Array:
            move = steps[entry] * self._slopes[:, entry]
            above, below = (
                np.array(data(self._about(here + sign * move, self._counts))).reshape(len(y), -1)
                for sign in (1, -1)
            )
            self._counts["forward"] += 2 * above.shape[1]
            return np.sum(y * (above - below), axis=0) / (2 * steps[entry])

        for name, parameter in self.parameters.items():
            entries, first = range(first, first + parameter.size), first + parameter.size
            if name in known:
                moved = np.array([*map(slope, entries)])
                moved /= np.reshape(values[name], (-1, 1)) if parameter.positive else 1
                totals[name] = moved + shaped(known[name], moved.shape, f"the gradient for {name}")
        return totals
