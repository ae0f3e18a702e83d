"""A number to be estimated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, real_array
from pde_m3c.model.hyperpriors import Gaussian, Hyperprior

type Value = float | Array
type Values = Mapping[str, Value]


class Parameter:
    """Stands in for a number, or a vector of numbers, that is to be estimated.

    Args:
        start: Where the search begins. For the noise variance and the prior's mean, std and
            length it may be left out: start and bounds then come from the scale of the data
            and of the domain.
        bounds: (lower, upper), each a number or one per entry. A parameter that is above
            zero, by its role, its lower bound or its hyperprior, is searched in log scale.
        prior: The hyperprior π. The default is flat within the bounds.
        size: The number of entries of a vector that has no start.
    """

    def __init__(
        self,
        start: ArrayLike | None = None,
        bounds: tuple[ArrayLike, ArrayLike] | None = None,
        prior: Hyperprior | None = None,
        *,
        size: int | None = None,
    ) -> None:
        self.start = None if start is None else real_array(start, "a parameter's start")
        self.shape: tuple[int, ...] = () if size is None else (size,)
        if self.start is not None:
            if self.start.ndim > 1 or not self.start.size:
                raise InputError(f"a start is a number or a vector, not shape {self.start.shape}")
            if size is not None and self.start.shape not in ((), (size,)):
                raise InputError(f"the start has {self.start.size} entries, but size is {size}")
            self.shape = self.shape or self.start.shape
            self.start = np.broadcast_to(self.start, self.shape).copy()
        if prior is not None and not isinstance(prior, Hyperprior):
            raise InputError(f"prior must be a hyperprior such as Gaussian(0, 1), not {prior!r}")
        self.prior = prior
        self.bounds = None if bounds is None else self._checked(bounds)

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.shape[0] if self.shape else 1

    @property
    def positive(self) -> bool:
        """Whether the bounds or the hyperprior keep it above zero."""
        by_bounds = self.bounds is not None and bool(np.all(self.bounds[0] > 0))
        return by_bounds or (self.prior is not None and self.prior.positive)

    def limits(self) -> Array:
        """The lower and the upper bound of each entry, shape (2, size); infinite if not given."""
        return np.reshape(self.bounds or np.outer([-np.inf, np.inf], np.ones(self.size)), (2, -1))

    def scale(self) -> Array:
        """A typical change of each entry, for steps that are not in log scale."""
        start = np.zeros(self.size) if self.start is None else np.abs(self.start.ravel())
        scale = np.full(self.size, start.max() or 1.0)
        if isinstance(self.prior, Gaussian):
            scale[:] = self.prior.std
        if self.bounds is not None:
            tenth = np.ravel(self.bounds[1] - self.bounds[0]) / 10
            guessed = not start.any() and self.prior is None
            scale = np.where(guessed & np.isfinite(tenth), tenth, np.minimum(scale, tenth))
        return scale

    def _checked(self, bounds: Any) -> tuple[Array, Array]:
        try:
            lower, upper = (np.broadcast_to(np.array(b, float), self.shape) for b in bounds)
        except (TypeError, ValueError):
            raise InputError(
                f"bounds must be (lower, upper), each a number or {self.size} numbers, "
                f"not {bounds!r}"
            ) from None
        if not np.all(lower < upper):
            raise InputError(f"the lower bound {lower} must be below the upper bound {upper}")
        if self.start is not None and np.any((self.start < lower) | (self.start > upper)):
            raise InputError(f"the start {self.start} is outside its bounds [{lower}, {upper}]")
        return lower, upper

    def __repr__(self) -> str:
        start = None if self.start is None else self.start.tolist()
        bounds = None if self.bounds is None else tuple(b.tolist() for b in self.bounds)
        return f"Parameter({start}, bounds={bounds}, prior={self.prior})"


def positive_setting(setting: Any, name: str, sizes: tuple[int, ...] = ()) -> Parameter | Value:
    """Check a positive number or `Parameter`, which may be a vector of one of the `sizes`."""
    if isinstance(setting, Parameter):
        shape, numbers = setting.shape, setting.start
        if setting.bounds is not None and np.any(setting.bounds[0] < 0):
            raise InputError(f"{name} must be positive, but its lower bound is negative")
    else:
        numbers = real_array(setting, name)
        shape, setting = numbers.shape, numbers if numbers.ndim else float(numbers)
    if shape and shape not in [(size,) for size in sizes]:
        allowed = " or ".join(["one number", *(f"{size} numbers" for size in sizes)])
        raise InputError(f"{name} must be {allowed}, but has shape {shape}")
    if numbers is not None and np.any(numbers <= 0):
        raise InputError(f"{name} must be positive, not {np.min(numbers):g}")
    return setting


def parameters_among(settings: Mapping[str, Any]) -> dict[str, Parameter]:
    """Those of the `settings` that are to be estimated."""
    return {name: item for name, item in settings.items() if isinstance(item, Parameter)}


def with_starts(parameters: Mapping[str, Parameter], values: Values) -> dict[str, Any]:
    """`values`, with the starts of the `parameters` that it does not name."""
    return {name: item.start for name, item in parameters.items()} | dict(values)


def same_values(left: Values | None, right: Values) -> bool:
    """Whether something built for `left` still holds for `right`."""
    return left is not None and all(np.array_equal(left[name], right[name]) for name in right)


def neighbours(
    parameter: Parameter, value: Value, entry: int, step: float, *, relative: bool = False
) -> tuple[Any, Any]:
    """`value` with one entry moved down and up, within the bounds.

    `step` is a share of the entry if that is positive or `relative`, and else of its scale.
    """
    low, high = np.array(value, dtype=float), np.array(value, dtype=float)
    centre = low.flat[entry]
    step *= centre if relative or parameter.positive else parameter.scale()[entry]
    lower, upper = parameter.limits()[:, entry]
    low.flat[entry] = centre - step if centre - step >= lower else centre
    high.flat[entry] = centre + step if centre + step <= upper or centre - step < lower else centre
    return low[()], high[()]
