"""Unknowns that must be above zero, by way of their logarithm."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array, own_rows
from pde_m3c.linalg.team import sum_over
from pde_m3c.model.forward import ForwardModel, as_forward_model, shaped
from pde_m3c.model.nonlinear import NonlinearModel
from pde_m3c.model.parameter import Parameter, with_starts

# Beyond this logarithm, the square of the value is no longer a double.
_LARGEST = 300.0


class Positive(NonlinearModel):
    """The model `forward`, which may itself be nonlinear, acting on exp(x).

    The prior, the truth and the posterior's `mean` and `std` are of x. Its `median` and `interval`
    are of exp(x).
    """

    def __init__(self, forward: Any) -> None:
        self._inner = as_forward_model(forward)
        self.shape, self.space = self._inner.shape, self._inner.space

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._inner.parameters

    def _stand_in(self) -> ForwardModel:
        return _Scaled(self._inner, np.empty(0))

    def simulate(self, x: Array, /, **values: Any) -> Array:
        x = own_rows(x, "x")
        tangent = self._stand_in()._about(x, Counter())
        return tangent._response(x, Counter(), **with_starts(self.parameters, values))[:, 0]

    def jacobian(self, x: Array, /, **values: Any) -> Any:
        x, values = own_rows(x, "x"), with_starts(self.parameters, values)
        tangent = self._stand_in()._about(x, Counter())

        def apply(block: Array) -> Array:
            return tangent.apply(block.reshape(len(x), -1), **values)

        def adjoint(block: Array) -> Array:
            return tangent.adjoint(block.reshape(len(block), -1), **values)

        shape = len(apply(x)), len(x)
        return LinearOperator(shape, apply, adjoint, apply, float, adjoint)


class _Scaled(ForwardModel):
    """x ↦ inner(eᶻ (1 + x − z)), where `inner` is linear or a tangent at eᶻ."""

    _is_linear, _is_logarithmic = False, True

    def __init__(self, inner: ForwardModel, z: Array) -> None:
        self._inner, self._z, self._scale = inner, z[:, None], np.exp(z)[:, None]
        self.shape, self.space, self._places = inner.shape, inner.space, inner._places
        self._readings_per_sensor = inner._readings_per_sensor
        self._log_scale = z if inner._is_linear else None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._inner.parameters

    @property
    def _is_matrix(self) -> bool:  # type: ignore[override]
        return self._inner._is_matrix

    def _about(self, x: Array, counts: Counter[str]) -> ForwardModel:
        beyond = np.array([np.sum(~(np.abs(x) < _LARGEST))], dtype=float)
        if sum_over(self.space and self.space.comm, beyond)[0]:
            raise SolveError("exp(x) is beyond the range of numbers; the prior is that of x")
        return _Scaled(self._inner._about(np.exp(x), counts), x)

    def _response(self, x: Array, counts: Counter[str], /, **values: Any) -> Array:
        return self._inner._response(self._scale[:, 0], counts, **values)

    def prepare(self, /, **values: Any) -> None:
        self._inner.prepare(**values)

    def _prepare_gradient(self, /, **values: Any) -> None:
        self._inner._prepare_gradient(**values)

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._inner.apply(self._scale * x, **values)

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        pulled, shape = self._inner.adjoint(y, **values), (len(self._z), y.shape[1])
        return self._scale * shaped(pulled, shape, "the forward model's adjoint")

    def gradient(self, y: Array, x: Array, /, **values: Any) -> dict[str, Array]:
        return self._inner.gradient(y, self._scale * x, **values)

    def offset(self, /, **values: Any) -> Array:
        data, own = np.ravel(self.apply(1 - self._z, **values)), self._inner.offset(**values)
        return data if own is None else data + np.ravel(own)

    def offset_gradient(self, y: Array, /, **values: Any) -> dict[str, Array]:
        found = self.gradient(y.copy(), np.tile(1 - self._z, y.shape[1]), **values)
        if not found or self._inner.offset(**values) is None:
            return found
        own = self._inner.offset_gradient(y, **values)
        return {k: x + np.reshape(own[k], np.shape(x)) for k, x in found.items() if k in own}

    def _sensor_rows(self, sensors: slice, /, **values: Any) -> Array:
        return self._scale * self._inner._sensor_rows(sensors, **values)

    def _entries(self, /, **values: Any) -> Any:
        entries = self._inner._entries(**values)
        return None if entries is None else entries @ sparse.diags_array(self._scale[:, 0])
