"""Random numbers that depend on the seed and the column, never on the rank."""

from enum import IntEnum

import numpy as np

from pde_m3c.linalg.arrays import Array


class Stream(IntEnum):
    """The uses of one seed. Stored runs rely on these numbers."""

    PROBES = 0
    SKETCH = 1
    PRIOR = 2
    NOISE = 3
    THETA = 4
    SYNTHETIC = 5
    CHECK = 6
    REMAINDER = 7
    MEAN = 8
    STARTS = 9
    LEFT_OUT = 10


def generators(seed: int, stream: Stream, columns: range) -> list[np.random.Generator]:
    """One independent generator for each column."""
    return [np.random.default_rng([seed, stream, column]) for column in columns]


def rademacher(rows: int, seed: int, stream: Stream, columns: range) -> Array:
    """A block of ±1."""
    return np.where(gaussian(rows, seed, stream, columns) < 0, -1.0, 1.0)


def gaussian(rows: int, seed: int, stream: Stream, columns: range) -> Array:
    """A block of standard normal numbers."""
    block = np.empty((rows, len(columns)), order="F")
    for column, generator in zip(block.T, generators(seed, stream, columns), strict=True):
        generator.standard_normal(out=column)
    return block
