"""The Jacobian of a PDE's readings in a field inside it, by solves with factors that are kept."""

from typing import Any, NamedTuple

import numpy as np

from pde_m3c.fem.assembly.matrices import Matrix
from pde_m3c.fem.models.steps import LinearStep
from pde_m3c.fem.sensors.base import Rows
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array, unit_columns
from pde_m3c.linalg.memory import block_width
from pde_m3c.model.forward import ForwardModel


class Experiment(NamedTuple):
    """J = `direct` − `reading` S⁻¹ `coupling`, with S that of the `step`.

    S and `coupling` are the residual's derivatives in the state and in x, and `reading` and
    `direct` those of the readings.
    """

    step: LinearStep
    coupling: Matrix | None
    reading: Rows
    direct: Rows

    def times(self, x: Array) -> Array:
        """J x."""
        if self.coupling is None:
            return self.direct.times(x)
        return self.direct.times(x) - self.reading.times(self.step.invert(self.coupling.times(x)))

    def multiplier(self, y: Array) -> Array:
        """The adjoint state."""
        return self.step.solve_adjoint(self.reading.times(y, transpose=True))[1]

    def pull(self, y: Array, multiplier: Array) -> Array:
        """Jᵀ y, from the `multiplier` of y."""
        pulled = self.direct.times(y, transpose=True)
        return pulled if self.coupling is None else pulled - self.coupling.times(multiplier, True)


class Sensitivity(ForwardModel):
    """The rows of one experiment after another."""

    def __init__(self, space: MeshSpace, experiments: list[Experiment]) -> None:
        self._experiments, self._count = experiments, experiments[0].reading.columns.shape[0]
        self.space, self.shape = space, (len(experiments) * self._count, space.size)
        self._width = block_width(experiments[0].step.state.size)

    def _split(self, block: Array) -> list[Array]:
        return np.array_split(block, -(-block.shape[1] // self._width), axis=1)

    def apply(self, x: Array, /, **values: Any) -> Array:
        return np.block([[*map(one.times, self._split(x))] for one in self._experiments])

    def adjoint(self, y: Array, /, **values: Any) -> Array:
        def pulled(part: Array) -> Any:
            pairs = zip(self._experiments, np.split(part, len(self._experiments)), strict=True)
            return sum(one.pull(own, one.multiplier(own)) for one, own in pairs)

        return np.hstack([*map(pulled, self._split(y))])

    def _sensor_rows(self, sensors: slice, /, **values: Any) -> Array:
        """Where the PDE is linear in its state, a sensor's adjoint state serves every load."""

        def pulled(units: Array) -> Array:
            multiplier = self._experiments[0].multiplier(units)
            rows = np.stack([one.pull(units, multiplier) for one in self._experiments], axis=2)
            return rows.reshape(len(rows), units.shape[1] * len(self._experiments))

        units = unit_columns(self._count, sensors)
        return np.hstack([*map(pulled, self._split(units))])
