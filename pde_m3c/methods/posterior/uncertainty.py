"""The Laplace approximation for θ, and what it shows that the user should be told."""

from itertools import combinations

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, gaussian
from pde_m3c.methods.quadratic import inverse_root
from pde_m3c.methods.search.intervals import Z_95
from pde_m3c.methods.search.state import State
from pde_m3c.model.box import Box

_MOST_AXES = 8
# Laplace's Gaussian says little about F more than a factor of 20 away.
_LONGEST_REACH = 3.0


class Laplace:
    """A Gaussian in the box's coordinates, so in log scale for positive parameters."""

    def __init__(self, box: Box, state: State) -> None:
        self._box, self._point = box, state.estimate
        size = len(self._point)
        known = state.curvature is not None and state.scatter is not None
        root = inverse_root(state.curvature) if state.curvature is not None else np.eye(size)
        self._covariance = root @ root.T if known else np.full((size, size), np.nan)
        self._spread = np.sqrt(np.diag(self._covariance))
        self._error = (
            self._spread if state.scatter is None else np.sqrt(abs(np.diag(state.scatter)))
        )
        self._on_bound = (self._point <= box.lower) | (self._point >= box.upper)
        self.std = box.change(self._point, self._spread)
        self.monte_carlo_error = box.change(self._point, self._error)
        self.correlation = self._covariance / self._spread / self._spread[:, None]
        reach = Z_95 * self._spread
        self.interval = [box.theta(box.clip(self._point + sign * reach)) for sign in (-1, 1)]
        # On a bound F may be flat in log scale and still rise in θ itself.
        theta = box.theta(self._point)
        for end, sign in zip(self.interval, (-1, 1), strict=True):
            end[self._on_bound] = np.clip(theta + sign * Z_95 * self.std, *box.limits)[
                self._on_bound
            ]

    def sigma_points(self, seed: int) -> list[Array]:
        """Equally weighted points with the Gaussian's mean and covariance, within the box.

        They lie on its principal axes or, if there are many, in random directions.
        """
        free = ~self._on_bound & np.isfinite(self._spread)
        if not free.any():
            return [self._point]
        values, vectors = np.linalg.eigh(self._covariance[np.ix_(free, free)])
        directions = np.sqrt(len(values)) * np.eye(len(values))
        if len(values) > _MOST_AXES:
            directions = gaussian(len(values), seed, Stream.THETA, range(_MOST_AXES))
        steps = np.zeros((len(free), directions.shape[1]))
        steps[free] = vectors * np.sqrt(values.clip(0)) @ directions
        steps /= np.abs(steps[self._box.logarithmic] / _LONGEST_REACH).max(axis=0, initial=1)
        return [self._box.clip(self._point + sign * step) for step in steps.T for sign in (1, -1)]

    def warnings(self, labels: list[str]) -> list[str]:
        """Bounds reached, ridges, flat directions and a large Monte Carlo error, in words."""
        theta, logarithmic = self._box.theta(self._point), self._box.logarithmic
        sides = np.where(self._point <= self._box.lower, "lower", "upper")
        notes = [
            f"{labels[j]} ended on its {sides[j]}"
            f" bound, {theta[j]:.4g}: the data would take it further, and its std means little. "
            "If that is unexpected, another start may find a lower F."
            for j in np.flatnonzero(self._on_bound)
        ]
        loose = ~self._on_bound & (~logarithmic | (self._spread > 0.2))
        flat = ~self._on_bound & logarithmic & (self.std > 1.5 * theta)
        for i, j in combinations(np.flatnonzero(loose).tolist(), 2):
            if abs(self.correlation[i, j]) > 0.95:
                notes.append(self._ridge(i, j, labels))
                flat[[i, j]] = False
        notes += [
            f"The data hardly determine {labels[j]}: F is nearly flat in it here, and another "
            "start may find a lower F."
            for j in np.flatnonzero(flat)
        ]
        if np.any(noisy := self._error > 0.5 * self._spread):
            names = ", ".join(np.array(labels)[noisy][:5])
            notes.append(f"The Monte Carlo error exceeds half the std of {names}; use more probes.")
        return notes

    def _ridge(self, i: int, j: int, labels: list[str]) -> str:
        start = f"The data fix only a combination of {labels[i]} and {labels[j]}"
        covariance = self._covariance[np.ix_([i, j], [i, j])]
        powers = np.linalg.eigh(covariance)[1][:, 0]
        if (
            not (self._box.logarithmic & (self._box.knee == 0))[[i, j]].all()
            or np.abs(powers).min() < 0.1
        ):
            return f"{start}: their correlation is {self.correlation[i, j]:.3f}."
        powers = np.round(powers * np.sign(powers[0]) / np.abs(powers).min(), 1)
        first, second = (
            labels[k] + (f"^{abs(power):g}" if abs(power) != 1 else "")
            for k, power in zip((i, j), powers, strict=True)
        )
        return (
            f"{start}: {first} {'/' if powers[1] < 0 else '·'} {second} is known to "
            f"{np.sqrt(powers @ covariance @ powers):.0%}, but each alone is much less certain."
        )
