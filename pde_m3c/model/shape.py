"""The settings of a Matérn correlation, any of which may be estimated: ν, lengths and an angle."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.model.kernel import Kernel, Offsets, matern, matern_stretch
from pde_m3c.model.parameter import Parameter, Value, Values, parameters_among, positive_setting
from pde_m3c.model.roles import ANGLE, Kind, Role, length_role

_AXES = "xyz"
# Beyond it the kernel is Gaussian.
_LARGEST_NU = 50.0
_SMOOTHNESS = Role(Kind.SHAPE, automatic=(1.0, 0.1, 10.0), floor=0.05, ceiling=_LARGEST_NU)
_NU_STEP = 1e-4


class MaternShape:
    """Checks the settings, and turns their values into a kernel and its derivatives.

    Args:
        part: "prior" or "noise", for messages.
        length: One number or `Parameter`, or a vector of them with an entry for each axis. Or a
            list with one for each axis, in which axes may share a `Parameter`. The settings are
            then named by their axes, as `length_xy` and `length_z`; a dictionary with the keys
            "xy" and "z" says the same.

    Attributes:
        settings: "nu", the lengths, and "angle" if there is one.
    """

    def __init__(self, part: str, dimension: int, nu: Any, length: Any, angle: Any = None) -> None:
        nu = positive_setting(nu, f"{part}.nu")
        given = [nu.start, *(nu.bounds or ())] if isinstance(nu, Parameter) else [nu]
        if any(x is not None and _LARGEST_NU < x < np.inf for x in given):
            raise InputError(f"{part}.nu is at most 50, where the kernel is Gaussian, not {nu}")
        self.settings: dict[str, Parameter | Value] = {"nu": nu}
        # For each setting, a row for each entry with the axes that it is the length of.
        self._axes: dict[str, Array] = {}
        for axes, setting in _by_axes(length, dimension, part).items():
            name, sizes = (f"length_{axes}", ()) if axes else ("length", (dimension,))
            self.settings[name] = setting = positive_setting(setting, f"{part}.{name}", sizes)
            row = [[not axes or axis in axes for axis in _AXES[:dimension]]]
            per_axis = getattr(setting, "shape", ())
            self._axes[name] = np.eye(dimension) if per_axis else np.array(row, dtype=float)
        if angle is not None:
            self.settings["angle"] = self._checked_angle(angle, dimension, part)

    def _checked_angle(self, angle: Any, dimension: int, part: str) -> Parameter | Value:
        if dimension != 2:
            raise InputError(f"{part}.angle is for two dimensions, not {dimension}")
        if sum(map(len, self._axes.values())) < 2:
            raise InputError(f"{part}.angle needs two lengths: along the angle, and across it")
        angle = angle if isinstance(angle, Parameter) else real_array(angle, f"{part}.angle")
        if angle.shape:
            raise InputError(f"{part}.angle must be one number, in radians")
        return angle if isinstance(angle, Parameter) else float(angle)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The settings to estimate."""
        return parameters_among(self.settings)

    @property
    def turns(self) -> bool:
        """Whether the axes of the lengths may be other than x and y."""
        return "angle" in self.settings

    def roles(self, spacing: Array, extent: Array) -> dict[str, Role]:
        """What each setting is, among points with this `spacing` and `extent` along each axis."""
        roles = {"nu": _SMOOTHNESS, "angle": ANGLE}
        for name, rows in self._axes.items():
            among = (rows > 0) | self.turns
            least, most = np.where(among, spacing, np.inf).min(1), np.where(among, extent, 0).max(1)
            shape = getattr(self.settings[name], "shape", ())
            # Equal lengths would leave an angle no slope to follow.
            across = 1 + rows[:, -1] * ("angle" in self.parameters)
            roles[name] = length_role(least.reshape(shape), most.reshape(shape)).finer(
                across.reshape(shape)
            )
        return roles

    def kernel(self, values: Values) -> Kernel:
        """The kernel for `values`, which may leave out the settings that are fixed."""
        at: dict[str, Any] = {**self.settings, **values}
        lengths = np.sum([np.atleast_1d(at[name]) @ rows for name, rows in self._axes.items()], 0)
        return Kernel(float(at["nu"]), tuple(lengths.tolist()), float(at.get("angle", 0)))

    def slopes(self, values: Values, offsets: Offsets) -> dict[str, Array]:
        """The kernel's derivatives, shape (size, …), for each setting that is estimated."""
        kernel, wanted, slopes = self.kernel(values), self.parameters, {}
        along = kernel.in_lengths(offsets)
        squared = np.asarray(sum(x**2 for x in along))
        distance = np.sqrt(squared)
        if "nu" in wanted:
            above, below = (matern(kernel.nu * (1 + h), distance) for h in (_NU_STEP, -_NU_STEP))
            slopes["nu"] = (above - below)[None] / (2 * _NU_STEP * kernel.nu)
        if not wanted.keys() - {"nu"}:
            return slopes
        # Minus twice the derivative in the squared distance.
        fall = matern_stretch(kernel.nu, distance) / np.maximum(squared, 1e-300)
        for name in [name for name in self._axes if name in wanted]:
            slopes[name] = np.array(
                [
                    fall * sum(along[axis] ** 2 for axis in axes) / kernel.lengths[axes[0]]
                    for axes in map(np.flatnonzero, self._axes[name])
                ]
            )
        if "angle" in wanted:
            ratio = kernel.lengths[0] / kernel.lengths[1]
            slopes["angle"] = (fall * along[0] * along[1] * (ratio - 1 / ratio))[None]
        return slopes


def _by_axes(length: Any, dimension: int, part: str) -> Mapping[str, Any]:
    """The lengths by the letters of their axes; a single setting has the key ""."""
    letters = _AXES[:dimension]
    if isinstance(length, list | tuple) and any(isinstance(item, Parameter) for item in length):
        if len(length) != dimension:
            raise InputError(f"{part}.length must have {dimension} entries, not {len(length)}")
        shared: dict[Any, str] = {}
        for letter, item in zip(letters, length, strict=True):
            key = item if isinstance(item, Parameter) else letter
            shared[key] = shared.get(key, "") + letter
        length = {axes: length[letters.index(axes[0])] for axes in shared.values()}
    if not isinstance(length, Mapping):
        return {"": length}
    if sorted("".join(map(str, length))) != list(letters) or "" in length:
        raise InputError(
            f"{part}.length must name each of the axes {letters} once, but has {list(length)}"
        )
    return length
