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
from pde_m3c.model.parameter import Parameter, Values, neighbours, same_values

_STEP = 1e-4


class Following(ForwardModel):
    """A nonlinear `model`, about the x that `place` gives. It is about that at `values` already."""

    _is_linear = False

    def __init__(
        self,
        model: ForwardModel,
        values: Values,
        place: Callable[[Values], Array],
        counts: Counter[str],
    ) -> None:
        self._model, self.place, self._counts = model, place, counts
        self.shape, self.space, self._is_logarithmic = (
            model.shape,
            model.space,
            model._is_logarithmic,
        )
        self._readings_per_sensor, self._is_matrix = model._readings_per_sensor, model._is_matrix
        self._places, self._tangents = model._places, [(values, model)]

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._model.parameters

    def _about(self, x: Array, counts: Counter[str]) -> ForwardModel:
        return self._model._about(x, counts)

    def _at(self, values: Values) -> ForwardModel:
        """Enough are kept for the central differences around one θ."""
        found = [pair for pair in self._tangents if same_values(pair[0], values)]
        pair = found[0] if found else (values, self._about(self.place(values), self._counts))
        others = [other for other in self._tangents if other is not pair]
        self._tangents = [pair, *others[: 2 * sum(x.size for x in self.parameters.values())]]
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

        def slope(name: str, entry: int) -> Array:
            ends = neighbours(self.parameters[name], values[name], entry, _STEP)
            below, above = (
                np.array(
                    data(self._about(self.place({**values, name: end}), self._counts))
                ).reshape(len(y), -1)
                for end in ends
            )
            self._counts["forward"] += 2 * above.shape[1]
            return np.sum(y * (above - below), axis=0) / np.sum(ends[1] - ends[0])

        totals = {}
        for name in [name for name in self.parameters if name in known]:
            moved = np.array([slope(name, entry) for entry in range(self.parameters[name].size)])
            totals[name] = moved + shaped(known[name], moved.shape, f"the gradient for {name}")
        return totals
