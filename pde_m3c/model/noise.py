"""Gaussian noise and its covariance R(θ)."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices, real_vector
from pde_m3c.model.correlations import AlongPositions, Correlation, Known
from pde_m3c.model.indexes import index_of
from pde_m3c.model.noise_covariance import NoiseCovariance
from pde_m3c.model.parameter import Parameter, Values, parameters_among, positive_setting
from pde_m3c.model.roles import VARIANCE, Role
from pde_m3c.model.shape import MaternShape
from pde_m3c.model.space import positions as as_positions

# Its square, times a variance, is still a number.
_LARGEST_STD = 1e100
# Rows are switched off if their std is this many times the next, and far above their own size.
_GAP = 30


class Noise:
    """R = S C S, with S² = diag(variance[group of i] · std[i]²) and C the identity unless given.

    Args:
        variance: A number or a `Parameter`. With `std` it is the factor on the stated
            variances, and defaults to 1. With `groups` it has one entry for each group, in
            sorted order of the labels; a single `Parameter` is repeated for each.
        std: The known std of the noise: one number, or one for each datum. A datum that is
            switched off by a huge std keeps it, and says nothing about `variance`.
        groups: A label for each datum.
        correlation: A known C, dense or sparse. It may be a whole covariance.
        positions, length, nu: For a Matérn C: each datum's time, or a row of coordinates; and
            the length and the smoothness, which may be estimated.
        series: A label for each datum. The Matérn C is zero between different labels.
    """

    def __init__(
        self,
        variance: Any = None,
        *,
        std: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        correlation: Any = None,
        positions: ArrayLike | None = None,
        length: Any = None,
        nu: Any = 0.5,
        series: ArrayLike | None = None,
    ) -> None:
        if variance is None and std is None and correlation is None:
            raise InputError("the noise needs a variance or a std")
        if isinstance(std, Parameter):
            raise InputError("noise.std holds known values; estimate noise.variance instead")
        rows = {
            "std": std,
            "groups": groups,
            "correlation": correlation,
            "positions": positions,
            "series": series,
        }
        self._indexes = {f"noise.{name}": index_of(values) for name, values in rows.items()}
        self._std = np.ones(1) if std is None else real_vector(std, "noise.std")
        if np.any(self._std <= 0):
            first = int(np.argmax(self._std <= 0))
            raise InputError(
                f"noise.std must be positive, but is {self._std[first]:g} at index {first}"
            )
        self._std = np.minimum(self._std, _LARGEST_STD)
        self.labels: list[Any] = []
        self._group = np.zeros(1, dtype=int)
        self.switched_off = np.zeros(1, dtype=bool)
        if groups is not None:
            self.labels, self._group = _grouped(groups, "noise.groups")
            if isinstance(variance, Parameter) and not variance.shape:
                variance = Parameter(
                    variance.start, variance.bounds, variance.prior, size=len(self.labels)
                )
        sizes = (len(self.labels),) if self.labels else ()
        variance = positive_setting(1.0 if variance is None else variance, "noise.variance", sizes)
        self._correlation = _correlation(correlation, positions, length, nu, series)
        self.settings = {"variance": variance} | (
            self._correlation.settings if self._correlation else {}
        )

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters to estimate, by name."""
        return parameters_among(self.settings)

    def roles(self) -> dict[str, Role]:
        """What each setting is."""
        if self._correlation is None:
            return {"variance": VARIANCE}
        # Between groups, R has the roots of their variances.
        coupled = len(self.labels) > 1 and self._correlation.couples(self._group)
        return {"variance": replace(VARIANCE, power=int(not coupled))} | self._correlation.roles()

    def of(self, data: Array, kept: np.ndarray) -> "Noise":
        """This noise for the `data` that are `kept`, with its switched-off rows found."""
        size, noise = len(kept), copy(self)
        if len(self._std) not in (1, size):
            raise InputError(f"noise.std has shape {self._std.shape}, but the data ({size},)")
        if self.labels and len(self._group) != size:
            raise InputError(f"noise.groups has shape {self._group.shape}, but the data ({size},)")
        if (correlation := self._correlation) is not None:
            if correlation.size != size:
                raise InputError(
                    f"the noise's correlation is among {correlation.size} data, not {size}"
                )
            noise._correlation = (
                correlation if kept.all() else correlation.among(np.flatnonzero(kept))
            )
            noise._correlation.require_usable()
        noise._std, noise._group = (
            np.broadcast_to(x, size)[kept] for x in (self._std, self._group)
        )
        noise.switched_off = np.zeros(len(data), dtype=bool)
        for group in range(max(len(self.labels), 1)):
            if not (rows := noise._group == group).any():
                raise InputError(
                    f"all data of the noise's group {self.labels[group]!r} are missing"
                )
            noise.switched_off[rows] = _switched_off(data[rows], np.sqrt(noise.stated[rows]))
        return noise

    @property
    def stated(self) -> Array:
        """The variances that `variance` multiplies."""
        return self._std**2 * (self._correlation.diagonal if self._correlation else 1)

    def at(self, values: Values, louder: float = 1.0) -> NoiseCovariance:
        """R for these values of the settings, times `louder`."""
        count = max(len(self.labels), 1)
        levels, members = np.broadcast_to(values["variance"], count)[self._group], None
        if "variance" in self.parameters:
            levels, rows = (
                np.where(self.switched_off, 1, levels),
                np.flatnonzero(~self.switched_off),
            )
            entries = 1 / levels[rows], (self._group[rows], rows)
            members = sparse.csr_array(entries, shape=(count, len(levels)))
        return NoiseCovariance(louder * levels * self._std**2, members, self._correlation, values)

    def by_group(self, statistic: Callable[[Array], Any], values: Array) -> Array:
        """A `statistic` of each group's `values`, without the rows that are switched off."""
        groups = np.where(self.switched_off, -1, self._group)
        return np.array([statistic(values[groups == g]) for g in range(max(len(self.labels), 1))])

    def for_rows(self, values: Array) -> Array:
        """Each row's entry of `values`, which has one for each group."""
        return values[self._group]

    def warnings(self, numbers: Indices) -> list[str]:
        """What the user should know, with the data called by these `numbers`."""
        if not ("variance" in self.parameters and self.switched_off.any()):
            return []
        return [
            f"{self.switched_off.sum()} data (the first is number "
            f"{numbers[self.switched_off.argmax()]}) have a std so large that they count as "
            "switched off: noise.variance does not scale it, and is estimated from the others."
        ]


def _correlation(
    matrix: Any, positions: Any, length: Any, nu: Any, series: Any
) -> Correlation | None:
    if positions is None and length is None and series is None:
        return None if matrix is None else Known(matrix)
    if matrix is not None:
        raise InputError("the noise takes a known correlation, or positions and a length, not both")
    if positions is None or length is None:
        raise InputError("noise that is correlated by position needs both positions and a length")
    points = as_positions(positions, "noise.positions")
    labels = np.zeros(len(points), int) if series is None else _grouped(series, "noise.series")[1]
    if len(labels) != len(points):
        raise InputError(f"noise.series has {len(labels)} labels for {len(points)} positions")
    return AlongPositions(points, labels, MaternShape("noise", points.shape[1], nu, length))


def _grouped(groups: Any, name: str) -> tuple[list[Any], Indices]:
    """The sorted labels, and the number of each datum's."""
    hidden = np.ma.getmaskarray(groups).ravel() if np.ma.isMaskedArray(groups) else ()
    for index, label in enumerate(np.asarray(groups, dtype=object).ravel()):
        if _is_missing(label) or (len(hidden) and hidden[index]):
            raise InputError(f"{name} has no label at index {index}; every datum needs one")
    try:
        labels, numbers = np.unique(np.ravel(groups), return_inverse=True)
    except (TypeError, ValueError):
        raise InputError(f"the labels of {name} must be all numbers or all text") from None
    if not len(labels):
        raise InputError(f"{name} is empty")
    return labels.tolist(), numbers


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except (TypeError, ValueError):
        return True  # pandas' NA, which is neither equal to itself nor not.


def _switched_off(data: Array, std: Array) -> np.ndarray:
    """The rows above a gap in the stated std whose values are nowhere near that large.

    Were their std scaled with the rest, their tiny misfits would drag the factor to zero. Rows
    in other units have a gap too, but their values grow with their std.
    """
    levels = np.unique(std)
    for level in levels[:-1][levels[1:] >= _GAP * levels[:-1]]:
        above, sizes = std > level, []
        for values in (data, data - np.median(data[std <= level])):
            sizes.append([np.sqrt(np.mean((values / std)[rows] ** 2)) for rows in (above, ~above)])
        high, low = np.min(sizes, axis=0)
        if high < 0.3 and high < low / _GAP:
            return above
    return np.zeros(len(std), dtype=bool)
