"""Data with gaps, and the forward model of those that are there."""

from collections import Counter
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, gappy_vector, real_vector
from pde_m3c.model.between_nodes import Sites
from pde_m3c.model.forward import ForwardModel, shaped
from pde_m3c.model.parameter import Parameter

REMEDY = 'to leave out missing data, ask for missing="skip"'


def present_data(data: Any, missing: str) -> tuple[Array, np.ndarray]:
    """The data that are neither NaN nor masked, and which they are."""
    if missing not in ("refuse", "skip"):
        raise InputError(f'missing must be "refuse" or "skip", not {missing!r}')
    values = gappy_vector(data, "the data")
    kept = ~np.isnan(values)
    if missing == "refuse" and not kept.all():
        raise InputError(
            f"the data has {np.sum(~kept)} NaN or masked value(s), the first at index "
            f"{np.argmin(kept)}; {REMEDY}"
        )
    if not kept.any():
        raise InputError("all the data are missing")
    return real_vector(np.where(kept, values, 0), "the data")[kept], kept


class KeptRows(ForwardModel):
    """The rows of a `model` that are `kept`."""

    def __init__(self, model: ForwardModel, kept: np.ndarray) -> None:
        self._model, self._kept = model, kept
        self.space, self._revised, self._places = model.space, model._revised, model._places
        self._readings_per_sensor, self._log_scale = model._readings_per_sensor, model._log_scale
        self._is_linear, self._is_logarithmic = model._is_linear, model._is_logarithmic
        self.shape = model.shape and (int(kept.sum()), model.shape[1])
        if isinstance(model._sites, Sites):
            self._sites = Sites(*(values[kept] for values in vars(model._sites).values()))

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._model.parameters

    @property
    def _is_matrix(self) -> bool:  # type: ignore[override]
        return self._model._is_matrix

    def _about(self, x: Array, counts: Counter[str]) -> ForwardModel:
        return KeptRows(self._model._about(x, counts), self._kept)

    def _response(self, x: Array, counts: Counter[str], /, **values: Any) -> Array:
        data = self._model._response(x, counts, **values)
        return shaped(data, (len(self._kept), 1), "the model's simulate")[self._kept]

    def _whole(self, y: Array) -> Array:
        whole = np.zeros((len(self._kept), y.shape[1]))
        whole[self._kept] = y
        return whole

    def apply(self, x: Array, /, **values: Any) -> Array:
        data = self._model.apply(x, **values)
        return shaped(data, (len(self._kept), x.shape[1]), "the forward model's apply")[self._kept]

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        return self._model.adjoint(self._whole(y), **values)

    def gradient(self, y: Array, x: Array, /, **values: Any) -> dict[str, Array]:
        return self._model.gradient(self._whole(y), x, **values)

    def offset(self, /, **values: Any) -> Array | None:
        if (offset := self._model.offset(**values)) is None:
            return None
        return shaped(offset, (len(self._kept), 1), "the forward model's offset")[self._kept]

    def offset_gradient(self, y: Array, /, **values: Any) -> dict[str, Array]:
        return self._model.offset_gradient(self._whole(y), **values)

    def gram(self, /, **values: Any) -> Any:
        gram = self._model.gram(**values)
        return None if gram is None else gram.tocsr()[self._kept][:, self._kept]

    def _prepare_gradient(self, /, **values: Any) -> None:
        self._model._prepare_gradient(**values)

    def _sensor_rows(self, sensors: slice, /, **values: Any) -> Array:
        """Those of the skipped data too."""
        return self._model._sensor_rows(sensors, **values)

    def _entries(self, /, **values: Any) -> Any:
        entries = self._model._entries(**values)
        return None if entries is None else entries.tocsr()[self._kept]

    def prepare(self, /, **values: Any) -> None:
        self._model.prepare(**values)
