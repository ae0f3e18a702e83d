"""Several experiments or instruments that see one unknown, as one forward model."""

from collections import Counter
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.model.forward import ForwardModel, as_forward_model, shaped
from pde_m3c.model.parameter import Parameter


class Stack(ForwardModel):
    """The data of the first of these named models, then those of the second, and so on.

    Each is anything that `forward` may be. A `Parameter` that several have under one name is
    estimated once. Different ones with one name become `forward.<model>.<name>`.

    Attributes:
        groups: The name of each datum's model, for `Noise(groups=…)`.
    """

    shape: tuple[int, int]

    def __init__(self, /, **models: Any) -> None:
        if not models:
            raise InputError("a Stack needs models by name, as in Stack(wells=one, radar=other)")
        self._models = {name: as_forward_model(model) for name, model in models.items()}
        shapes = {name: model.shape for name, model in self._models.items() if model.shape}
        for name in self._models.keys() - shapes.keys():
            raise InputError(f"{name} in a Stack needs a `shape`")
        if len({columns for _, columns in shapes.values()}) > 1:
            raise InputError(f"the models of a Stack must have the same unknowns, not {shapes}")
        counts, columns = zip(*shapes.values(), strict=True)
        self.shape, self.groups = (sum(counts), columns[0]), np.repeat(list(shapes), counts)
        self._rows = dict(
            zip(shapes, map(slice, np.cumsum([0, *counts]), np.cumsum(counts)), strict=True)
        )
        self._place()
        self._places = [places for model in self._models.values() for places in model._places]
        self._is_linear = all(model._is_linear for model in self._models.values())
        self._is_logarithmic = all(model._is_logarithmic for model in self._models.values())
        found: dict[str, set[int]] = {}
        for model in self._models.values():
            for name, parameter in model.parameters.items():
                found.setdefault(name, set()).add(id(parameter))
        self._names = {
            part: {
                name: name if len(found[name]) == 1 else f"{part}.{name}"
                for name in model.parameters
            }
            for part, model in self._models.items()
        }

    def _place(self) -> None:
        spaces = {name: model.space for name, model in self._models.items() if model.space}
        self.space = first = next(iter(spaces.values()), None)
        for name in self._models if first else ():
            assert first is not None
            own = spaces.get(name)
            if own is None and len(first.numbers) < first.size:
                raise InputError(f"{name} in a Stack cannot act on a mesh that is split")
            if own and not (np.array_equal(own.numbers, first.numbers) and first.holds(own)):
                raise InputError(f"the unknowns of {name} in a Stack are on another space")

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            whole: self._models[part].parameters[name]
            for part, names in self._names.items()
            for name, whole in names.items()
        }

    @property
    def _is_matrix(self) -> bool:  # type: ignore[override]
        return all(model._is_matrix for model in self._models.values())

    def _about(self, x: Array, counts: Counter[str]) -> ForwardModel:
        tangent = copy(self)
        tangent._models = {name: model._about(x, counts) for name, model in self._models.items()}
        if all(model._log_scale is not None for model in tangent._models.values()):
            tangent._log_scale = x
        return tangent

    def _response(self, x: Array, counts: Counter[str], /, **values: Any) -> Array:
        return self._joined(1, values, lambda model, own: model._response(x, counts, **own))

    def _each(self, values: dict[str, Any]) -> Iterator[tuple[str, ForwardModel, dict[str, Any]]]:
        for part, model in self._models.items():
            yield (
                part,
                model,
                {k: values[whole] for k, whole in self._names[part].items() if whole in values},
            )

    def prepare(self, /, **values: Any) -> None:
        for _, model, own in self._each(values):
            model.prepare(**own)

    def _prepare_gradient(self, /, **values: Any) -> None:
        for _, model, own in self._each(values):
            model._prepare_gradient(**own)

    def _joined(self, columns: int, values: dict[str, Any], read: Callable[..., Any]) -> Array:
        data = np.zeros((self.shape[0], columns))
        for part, model, own in self._each(values):
            if (found := read(model, own)) is not None:
                data[self._rows[part]] = shaped(found, data[self._rows[part]].shape, part)
        return data

    def apply(self, x: Array, /, **values: Any) -> Array:
        return self._joined(x.shape[1], values, lambda model, own: model.apply(x.copy(), **own))

    def offset(self, /, **values: Any) -> Array | None:
        data = self._joined(1, values, lambda model, own: model.offset(**own))
        return data[:, 0] if data.any() or self.parameters else None

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        total = np.zeros((len(self.space.numbers) if self.space else self.shape[1], y.shape[1]))
        for part, model, own in self._each(values):
            pulled = model.adjoint(y[self._rows[part]].copy(), **own)
            total += shaped(pulled, total.shape, f"the adjoint of {part}")
        return total

    def _summed(
        self, y: Array, values: dict[str, Any], slopes: Callable[..., Any]
    ) -> dict[str, Array]:
        """A parameter that one of its models has no derivative for is left to differences."""
        totals = {k: np.zeros((item.size, y.shape[1])) for k, item in self.parameters.items()}
        for part, model, own in self._each(values):
            known = slopes(model, y[self._rows[part]].copy(), own) if own else {}
            for name, whole in self._names[part].items():
                if name not in known:
                    totals.pop(whole, None)
                elif whole in totals:
                    totals[whole] += shaped(known[name], totals[whole].shape, f"{part}'s gradient")
        return totals

    def gradient(self, y: Array, x: Array, /, **values: Any) -> dict[str, Array]:
        return self._summed(
            y, values, lambda model, rows, own: model.gradient(rows, x.copy(), **own)
        )

    def offset_gradient(self, y: Array, /, **values: Any) -> dict[str, Array]:
        return self._summed(y, values, lambda model, rows, own: model.offset_gradient(rows, **own))

    def _entries(self, /, **values: Any) -> Any:
        parts = [model._entries(**own) for _, model, own in self._each(values)]
        return None if any(part is None for part in parts) else sparse.vstack(parts, format="csc")
