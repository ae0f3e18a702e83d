"""The posterior of θ, as its estimate, its 95% intervals and its correlations describe it.

Each entry is a Gaussian with one width below the estimate and another above it, in log scale if its
interval is above zero. So a curve has the skew that the interval has.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.search.intervals import Z_95

_MOST_CURVES, _MOST_PAIRED = 8, 6
_Z = np.linspace(-3, 3, 121)


class Entry(NamedTuple):
    """One number of θ."""

    name: str
    value: float
    std: float
    lower: float
    upper: float

    @property
    def is_logarithmic(self) -> bool:
        return self.lower > 0

    def scaled(self, z: Array) -> Array:
        """The value, or its logarithm, that is `z` stds from the estimate."""
        ends = np.array([self.lower, self.value, self.upper])
        lower, value, upper = np.log10(ends) if self.is_logarithmic else ends
        return value + z / Z_95 * np.where(z < 0, value - lower, upper - value)


def entries(result: Result) -> list[Entry]:
    """A noise's variances go by the labels of their groups."""
    found, labels = [], result.posterior._scene.labels
    for name, value in result.theta.items():
        ends = np.reshape(result.theta_interval[name], (2, -1))
        rows = zip(np.ravel(value), np.ravel(result.theta_std[name]), *ends, strict=True)
        for k, numbers in enumerate(rows):
            label = labels[k] if name == "noise.variance" and len(labels) == np.size(value) else k
            found.append(Entry(name + f"[{label}]" * np.ndim(value), *numbers))
    return found


def draw_marginals(axes: Any, result: Result) -> None:
    """A curve for each entry, each on a scale of its own; or for many, their intervals."""
    every = entries(result)
    axes.set(title="Posterior of θ, with 95% intervals")
    if len(every) > _MOST_CURVES:
        _, values, _, *ends = map(np.array, zip(*every, strict=True))
        axes.errorbar(range(len(every)), values, np.abs(ends - values), fmt=".")
        axes.set(xlabel="entry of θ", ylabel="value")
        return
    for row, entry in enumerate(every):
        axes.text(0, 0.45 - row, entry.name, fontsize=8)
        if not entry.upper > entry.lower:
            axes.text(0.6, 0.1 - row, f"{entry.value:.3g}", fontsize=7)
            continue
        x = entry.scaled(_Z)
        x, density, inside = (
            0.25 + 0.75 * (x - x[0]) / np.ptp(x),
            0.62 * np.exp(-(_Z**2) / 2) - row,
            np.abs(_Z) <= Z_95,
        )
        axes.plot(x, density, color="C0", linewidth=1)
        axes.fill_between(x[inside], -row, density[inside], color="C0", alpha=0.3, linewidth=0)
        digits = 2 + int(
            np.clip(np.log10(abs(entry.value) / (entry.upper - entry.lower) + 1e-9) + 1, 1, 7)
        )
        low, middle, high = np.interp([-Z_95, 0, Z_95], _Z, x)
        axes.text(low, -0.03 - row, f"{entry.lower:.{digits}g}", fontsize=7, ha="center", va="top")
        axes.text(high, -0.03 - row, f"{entry.upper:.{digits}g}", fontsize=7, ha="center", va="top")
        axes.text(middle, 0.12 - row, f"{entry.value:.{digits}g}", fontsize=7, ha="center")
    axes.set(xlim=(-0.02, 1.02), ylim=(0.6 - len(every), 0.8), xticks=[], yticks=[])


def draw_pairs(figure: Any, result: Result) -> None:
    """The first few entries: each by itself, and the 68% and 95% regions of each pair."""
    every = entries(result)[:_MOST_PAIRED]
    figure.set_size_inches(2 * [1.2 + 1.9 * len(every)])
    figure.set_layout_engine("constrained")
    grid = figure.subplots(len(every), len(every), sharex="col", squeeze=False)
    turn = np.linspace(0, 2 * np.pi, 200)
    for (i, down), (j, across) in product(enumerate(every), repeat=2):
        if j > i:
            grid[i, j].remove()
        elif j == i:
            grid[i, j].plot(across.scaled(_Z), np.exp(-(_Z**2) / 2))
            grid[i, j].set(yticks=[])
        for share in (0.68, 0.95) * (j < i):
            radius, phase = (
                np.sqrt(-2 * np.log1p(-share)),
                np.arccos(np.clip(result.correlation[i, j], -1, 1)),
            )
            outline = (
                across.scaled(radius * np.cos(turn)),
                down.scaled(radius * np.cos(turn + phase)),
            )
            grid[i, j].fill(*outline, color="C0", alpha=0.3)
    for k, entry in enumerate(every):
        grid[-1, k].set_xlabel(label := "log₁₀ " * int(entry.is_logarithmic) + entry.name)
        grid[k, 0].set_ylabel(label * (k > 0))
