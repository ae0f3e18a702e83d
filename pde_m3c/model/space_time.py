"""A separable prior in space and time."""

from copy import copy
from typing import Any, Self

import numpy as np
from scipy import fft

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.memory import require_memory
from pde_m3c.model.kernel import Kernel
from pde_m3c.model.parameter import Value, Values, positive_setting
from pde_m3c.model.point_matern import kernel_root
from pde_m3c.model.prior import Prior
from pde_m3c.model.roles import Role
from pde_m3c.model.shape import MaternShape
from pde_m3c.model.space import History, Space

_NAMES = {"length": "time_scale", "nu": "time_nu"}
# From this many equal steps on, a product by FFT is quicker than one with the matrix.
_FFT_TIMES = 400


class SpaceTime(Prior):
    """A history whose covariance is that of `prior` times a Matérn correlation in time.

    The unknowns are those of `prior` at the first of the `times`, then at the second, and so on.
    The Kronecker product is never formed. The parameters of `prior` keep their names.

    Args:
        prior: Any prior in space; `White` for places whose histories are independent.
        time_scale, time_nu: The length and the smoothness in time: numbers or `Parameter`s.
    """

    space: History

    def __init__(self, prior: Prior, times: Any, *, time_scale: Any, time_nu: Any = 0.5) -> None:
        if not isinstance(prior, Prior) or prior.space.times is not None:
            raise InputError("SpaceTime needs a prior in space, such as fem.Matern or White")
        self._prior, self.space = prior, History(prior.space, times, "the prior's times")
        if len(times := self.space.times) < 2:
            raise InputError("SpaceTime needs two times or more")
        require_memory(32.0 * len(times) ** 2, f"a prior at {len(times):,} times")
        given = (
            positive_setting(x, f"prior.{k}")
            for k, x in (("time_nu", time_nu), ("time_scale", time_scale))
        )
        self._shape = MaternShape("prior", 1, *given)
        self._own = {_NAMES[name]: setting for name, setting in self._shape.settings.items()}
        self.settings = prior.settings | prior.parameters | self._own
        self._tested = all(term._tested for term in prior.terms().values())
        even = np.ptp(np.diff(times)) < 1e-9 * np.diff(times).min()
        self._by_fft = even and len(times) >= _FFT_TIMES
        self._kept: tuple[Kernel, dict[str, Array]] | None = None

    def on(self, space: Space) -> Self:
        if not isinstance(space, History) or not self.space.has_times_of(space):
            raise InputError("the prior's times are not those of the forward model's unknowns")
        placed = copy(self)
        placed._prior, placed.space = self._prior.on(space.places), space
        placed.settings = placed._prior.settings | placed._prior.parameters | self._own
        return placed

    @property
    def _is_pointwise(self) -> bool:
        return all(term._is_pointwise for term in self._prior.terms().values())

    def roles(self) -> dict[str, Role]:
        gaps = np.diff(self.space.times)
        roles = self._shape.roles(gaps.min(keepdims=True), gaps.sum(keepdims=True))
        return self._prior.roles() | {_NAMES[name]: roles[name] for name in _NAMES}

    def prepare(self, values: Values) -> None:
        self._prior.prepare(self._prior.settings | dict(values))

    def _table(self, what: str, values: Values) -> Array:
        """The kernel in time, "", its "root", or its slope in a setting."""
        own: Any = {name: (self._own | dict(values))[given] for name, given in _NAMES.items()}
        kernel, times = self._shape.kernel(own), self.space.times
        if self._kept is None or self._kept[0] != kernel:
            self._kept = kernel, {}
        if what not in (tables := self._kept[1]):
            lags = [times[:, None] - (times[0] if self._by_fft and what != "root" else times)]
            table = self._shape.slopes(own, lags)[what][0] if what in _NAMES else kernel(lags)
            tables[what] = kernel_root(table) if what == "root" else table
        return tables[what]

    def _in_time(self, what: str, x: Array, values: Values) -> Array:
        """The product with such a table."""
        table, count = self._table(what, values), len(self.space.times)
        frames = x.reshape(count, x.size // count)
        if table.shape[1] > 1:
            return (table @ frames).reshape(x.shape)
        period = fft.next_fast_len(2 * count - 1, real=True)
        wrapped = np.r_[table, np.zeros((period - 2 * count + 1, 1)), table[:0:-1]]
        modes = fft.rfft(wrapped, axis=0) * fft.rfft(frames, period, axis=0)
        return fft.irfft(modes, period, axis=0)[:count].reshape(x.shape)

    def _side_by_side(self, x: Array) -> Array:
        """All times as further columns."""
        frames = self.space.frames(x)
        return np.array(frames.swapaxes(0, 1)).reshape(frames.shape[1], len(frames) * x.shape[1])

    def _stacked(self, block: Any) -> Array:
        """The way back."""
        count, rows = len(self.space.times), len(self.space.places.numbers)
        columns = np.shape(block)[-1] // count
        return (
            np.reshape(block, (rows, count, columns)).swapaxes(0, 1).reshape(count * rows, columns)
        )

    def _in_space(self, x: Array, values: Values) -> Array:
        whole = self._prior.settings | dict(values)
        return self._stacked(self._prior.correlate(self._side_by_side(x), whole))

    def correlate(self, x: Array, values: Values) -> Array:
        return self._in_time("", self._in_space(x, values), values)

    def derivatives(self, x: Array, values: Values) -> dict[str, Array]:
        whole, rows = self._prior.settings | dict(values), len(self.space.places.numbers)
        block = self._side_by_side(self._in_time("", x, values))
        found = {
            name: np.array([*map(self._stacked, np.reshape(images, (size, rows, block.shape[1])))])
            for name, images in self._prior.derivatives(block, whole).items()
            if (size := getattr(self._prior.parameters.get(name), "size", 0))
        }
        if names := list(self._shape.parameters):
            spread = self._in_space(x, values)
            found |= {_NAMES[name]: self._in_time(name, spread, values)[None] for name in names}
        return found

    def sample(self, generators: list[np.random.Generator], values: Values) -> Array:
        whole = self._prior.settings | dict(values)
        frames = [self._prior.sample(generators, whole) for _ in self.space.times]
        return self._in_time("root", np.vstack(frames), values)

    def _at_all_times(self, value: Value) -> Value:
        return np.tile(value, len(self.space.times)) if np.ndim(value) else value

    def mean_at(self, values: Values) -> Value:
        return self._at_all_times(self._prior.mean_at(values))

    def variance(self, values: Values) -> Value | None:
        variance = self._prior.variance(self._prior.settings | dict(values))
        return None if variance is None else self._at_all_times(variance)

    def warnings(self, values: Values) -> list[str]:
        short = values["time_scale"] < np.median(np.diff(self.space.times))
        note = "The time scale is below the gap between the prior's times; use more of them."
        return self._prior.warnings(values) + [note] * bool(short)
