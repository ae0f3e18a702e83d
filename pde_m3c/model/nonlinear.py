"""The contract of a nonlinear model b = f(x) + e, and its tangent at one x."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import in_step
from pde_m3c.model.forward import ForwardModel, as_forward_model, shaped
from pde_m3c.model.parameter import Parameter, Values, parameters_among, same_values
from pde_m3c.model.space import Space


class NonlinearModel(ABC):
    """A smooth map from n unknowns to m data. Define `simulate` and `jacobian`.

    Parameters, `shape` and `space` are as for a `ForwardModel`. Where an x cannot be solved for,
    raise `SolveError` or return NaN, and the step to it is shortened. An `ArithmeticError`, a
    `ValueError` or a `RuntimeError` counts as the same.
    """

    shape: tuple[int, int] | None = None
    space: Space | None = None
    # Whether a Jacobian that is no matrix outlasts the next `simulate`.
    _has_lasting_jacobians = False
    # As for a `ForwardModel`, of its Jacobians.
    _readings_per_sensor = 1
    _places: Sequence[Array] = ()

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters to estimate, by name."""
        return parameters_among(vars(self))

    @abstractmethod
    def simulate(self, x: Array, /, **values: Any) -> Array:
        """f(x), from shape (n,) to (m,)."""

    @abstractmethod
    def jacobian(self, x: Array, /, **values: Any) -> Any:
        """∂f/∂x, as anything that a linear `forward` may be.

        The last `simulate` was at this x, and so is the last one before each product.
        """

    def _stand_in(self) -> ForwardModel:
        return Tangent(self, np.empty(0), Counter())


class Tangent(ForwardModel):
    """f(z) + J (x − z), for a `model` at z. Neither f(z) nor J is computed before it is needed."""

    _is_linear = False

    def __init__(self, model: NonlinearModel, z: Array, counts: Counter[str]) -> None:
        self._model, self._z, self._counts = model, z, counts
        self.shape, self.space, self._places = model.shape, model.space, model._places
        self._readings_per_sensor = model._readings_per_sensor
        self._values: Values | None = None
        self._data, self._turn = np.empty((0, 1)), object()
        self._jacobian: ForwardModel | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._model.parameters

    @property
    def _is_matrix(self) -> bool:  # type: ignore[override]
        return self._jacobian is not None and self._jacobian._is_matrix

    def _about(self, x: Array, counts: Counter[str]) -> ForwardModel:
        return Tangent(self._model, x, counts)

    def _call(self, method: Callable[..., Any], name: str, values: Values) -> Any:
        try:
            # Groups keep different tangents, so the others may not be making this call.
            with np.errstate(all="ignore"), in_step(False):
                return method(self._z.copy(), **values)
        except (InputError, SolveError, NotImplementedError, RecursionError):
            raise
        except (ArithmeticError, ValueError, RuntimeError) as error:
            raise SolveError(f"the model's {name} raised {error!r}") from error

    def _simulate(self, values: Values) -> None:
        self._values = self._jacobian = None
        self._counts["simulate"] += 1
        vars(self._model)["_turn"] = self._turn
        data = self._call(self._model.simulate, "simulate", values)
        data = shaped(data, (np.size(data), 1), "the model's simulate")
        if not np.isfinite(data).all():
            raise SolveError("the model's simulate returned NaN or infinity")
        self._values, self._data = {k: np.array(value) for k, value in values.items()}, data

    def _response(self, x: Array, counts: Counter[str], /, **values: Any) -> Array:
        if not same_values(self._values, values):
            self._simulate(values)
        return self._data

    def _at(self, values: Values) -> ForwardModel:
        """J. It may rest on the state that the model's last `simulate` has left."""
        lasts = self._jacobian is not None and (
            self._is_matrix or self._model._has_lasting_jacobians
        )
        undisturbed = lasts or vars(self._model).get("_turn") is self._turn
        if not (same_values(self._values, values) and undisturbed):
            self._simulate(values)
        if self._jacobian is None:
            self._counts["jacobian"] += 1
            self._jacobian = self._checked(self._call(self._model.jacobian, "jacobian", values))
        return self._jacobian

    def _checked(self, given: Any) -> ForwardModel:
        entries: Any = getattr(given, "data", None) if hasattr(given, "tocsc") else given
        is_float = isinstance(entries, np.ndarray) and entries.dtype.kind == "f"
        if is_float and not np.isfinite(entries).all():
            raise SolveError("the model's jacobian has NaN or infinity")
        try:
            jacobian = as_forward_model(given)
        except InputError as error:
            raise InputError(f"the model's jacobian cannot be used: {error}") from None
        if not jacobian._is_linear or jacobian.parameters:
            raise InputError("the model's jacobian must be linear, with no `Parameter` of its own")
        needed = len(self._data), self.space.size if self.space else len(self._z)
        if jacobian.shape is not None and tuple(jacobian.shape) != needed:
            raise InputError(f"the model's jacobian has shape {jacobian.shape}, not {needed}")
        return jacobian

    def prepare(self, /, **values: Any) -> None:
        self._at(values).prepare()

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._at(values).apply(x)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return self._at(values).adjoint(y)

    def offset(self, /, **values: Any) -> Array:
        image = self.apply(self._z[:, None].copy(), **values)
        return (self._data - shaped(image, self._data.shape, "the jacobian's product"))[:, 0]

    def _sensor_rows(self, sensors: slice, /, **values: Any) -> Array:
        return self._at(values)._sensor_rows(sensors)

    def _entries(self, /, **values: Any) -> Any:
        return None if self.parameters else self._at(values)._entries()
