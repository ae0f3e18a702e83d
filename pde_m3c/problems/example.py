"""What a built-in problem hands to the command line."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, gaussian
from pde_m3c.methods.posterior.result import Result
from pde_m3c.model.problem import Problem
from pde_m3c.plots.summary import Extras


@dataclass(frozen=True)
class Example:
    """A problem with the paper's `options` for `estimate`, its true θ, and its picture."""

    problem: Problem
    options: dict[str, Any]
    true_theta: dict[str, Any]
    extras: Callable[[Result], Extras] | None = None


def with_noise(clean: Array, level: float, seed: int) -> tuple[Array, float]:
    """Data with white noise of `level` times their norm, and the variance of that noise."""
    noise = gaussian(len(clean), seed, Stream.SYNTHETIC, range(1))[:, 0]
    noise *= level * np.linalg.norm(clean) / np.linalg.norm(noise)
    return clean + noise, float(np.mean(noise**2))
