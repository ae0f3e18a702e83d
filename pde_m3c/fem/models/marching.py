"""A chain of linear steps in time, forward and backward, for any scheme that tables describe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pde_m3c.fem.models.timeline import Timeline
from pde_m3c.linalg.arrays import Array

# What a scheme carries from step to step. The first block is the state.
type Carried = list[Array]
# For each stage of a step: its inputs, and its solution.
type Record = list[tuple[list[Array], Array]]

GAMMA = 1 - np.sqrt(0.5)
_REACH = (1 - GAMMA) / GAMMA


@dataclass(frozen=True)
class Stage:
    """One solve, at this share of the way through a step.

    Attributes:
        weight: Its share in an integral over the step.
        ends: The shares at which its Dirichlet values are taken, and averaged.
        inputs: For each of the step's inputs but a source, weights on what is carried.
        outputs: For each block that is carried on, weights on those and then on the solution.
    """

    time: float
    weight: float
    ends: tuple[float, ...]
    inputs: Sequence[Sequence[float]]
    outputs: Sequence[Sequence[float]]


# The two-stage SDIRK method of second order. It is L-stable, so a rough initial state does not
# ring as it does under Crank–Nicolson, and both stages share one matrix.
SDIRK = (
    Stage(GAMMA, 1 - GAMMA, (GAMMA,), [[1]], [[1 - _REACH, _REACH]]),
    Stage(1, GAMMA, (1,), [[1]], [[0, 1]]),
)
# The midpoint rule for u and w = (step / 2) ∂u/∂t, which is Newmark's average acceleration. It
# keeps the energy. The solution is u at the middle, and the inputs go to the mass and the damping.
MIDPOINT = (Stage(0.5, 1, (0, 1), [[1, 1], [1, 0]], [[-1, 0, 2], [-2, -1, 2]]),)


def combine(weights: Sequence[float], blocks: Sequence[Array]) -> Array:
    """Their weighted sum, which may be one of them itself."""
    (weight, total), *others = [pair for pair in zip(weights, blocks, strict=False) if pair[0]]
    total = total if weight == 1 and not others else weight * total
    for weight, block in others:
        total += block if weight == 1 else weight * block
    return total


class March:
    """`count` steps of this `length`.

    Args:
        source: If the steps' last input is one: the times of its frames, between which it is
            linear and outside which it is zero, and a factor on it. One frame holds at all times.
    """

    def __init__(
        self,
        timeline: Timeline,
        stages: Sequence[Stage],
        count: int,
        length: float,
        source: tuple[Array, float] | None,
    ) -> None:
        self._timeline, self._stages, self.count, self.length = timeline, stages, count, length
        self._source, self._inputs = source, len(timeline.first.inputs) - (source is not None)
        self.width = len(stages[0].outputs)

    def _when(self, level: int, stage: Stage) -> tuple[float, tuple[float, ...]]:
        time, *ends = ((level + share) * self.length for share in (stage.time, *stage.ends))
        return time, tuple(ends)

    def frames(self, time: float) -> tuple[slice, Array]:
        """The source's frames that count at a `time`, and their weights."""
        assert self._source is not None
        times, factor = self._source
        if len(times) == 1:
            return slice(1), np.array([factor])
        first = int(np.clip(np.searchsorted(times, time) - 1, 0, len(times) - 2))
        share = (time - times[first]) / (times[first + 1] - times[first])
        inside = abs(share - 0.5) < 0.5 + 1e-9
        return slice(first, first + 2), factor * inside * np.array([1 - share, share])

    def quadrature(self) -> Iterator[tuple[float, tuple[float, ...], float]]:
        """When each stage is, and its weight on what `frames` gives in an integral over time."""
        assert self._source is not None
        for level in range(self.count):
            for stage in self._stages:
                yield *self._when(level, stage), stage.weight * self.length / self._source[1]

    def step(
        self, level: int, carried: Carried, source: Array | None, loaded: bool
    ) -> tuple[Carried, Record]:
        """From this `level` to the next. The `source` is by frame, row and column."""
        record = []
        for stage in self._stages:
            time, ends = self._when(level, stage)
            inputs = [combine(weights, carried) for weights in stage.inputs[: self._inputs]]
            if source is not None:
                frames, weights = self.frames(time)
                inputs.append(np.tensordot(weights, source[frames], axes=1))
            solution = self._timeline.at(time, ends).solve(inputs, loaded)
            carried = [combine(weights, [*carried, solution]) for weights in stage.outputs]
            record.append((inputs, solution))
        return carried, record

    def step_back(
        self,
        level: int,
        pulled: Carried,
        source: Array | None,
        gradients: tuple[dict[str, Array], Record, bool] | None = None,
    ) -> Carried:
        """The transpose of that, which adds to the `source`.

        With totals, the step's record and whether it was loaded, it adds the `gradients` too.
        """
        for number, stage in reversed(list(enumerate(self._stages))):
            time, ends = self._when(level, stage)
            step = self._timeline.at(time, ends, derivatives=gradients is not None)
            *direct, through = zip(*stage.outputs, strict=True)
            images, multiplier = step.solve_adjoint(combine(through, pulled))
            if gradients is not None:
                totals, record, loaded = gradients
                step.add_gradients(totals, multiplier, *record[number], loaded)
            if source is not None:
                frames, weights = self.frames(time)
                source[frames] += weights[:, None, None] * images[-1]
            blocks = [*pulled, *images]
            used = zip(direct, zip(*stage.inputs[: self._inputs], strict=True), strict=True)
            pulled = [combine([*one, *other], blocks) for one, other in used]
        return pulled

    def path(
        self, carried: Carried, source: Array | None, loaded: bool, levels: range
    ) -> Iterator[tuple[Carried, Record]]:
        """What each of the steps from these `levels` gives."""
        for level in levels:
            carried, record = self.step(level, carried, source, loaded)
            yield carried, record

    @property
    def blocks_per_step(self) -> int:
        """In what `path` gives."""
        return self.width + len(self._stages) * (1 + self._inputs + (self._source is not None))

    def path_backward(
        self, carried: Carried, source: Array | None, loaded: bool, levels: range, room: int
    ) -> Iterator[tuple[Carried, Record]]:
        """The same from the last to the first, holding about `room` steps at a time.

        If that is too few, it keeps only where some stretches begin, and marches each again.
        """
        if len(levels) <= max(room, 1):
            path = list(self.path(carried, source, loaded, levels))
            while path:
                yield path.pop()
            return
        starts_per_step = self.blocks_per_step // self.width
        stretches = int(
            np.clip(-(-2 * len(levels) // max(room, 1)), 2, max(room * starts_per_step // 2, 2))
        )
        edges = np.linspace(levels.start, levels.stop, min(stretches, len(levels)) + 1).astype(int)
        ranges, starts = [range(*pair) for pair in pairwise(edges)], [carried]
        for some in ranges[:-1]:
            for level in some:
                carried = self.step(level, carried, source, loaded)[0]
            starts.append(carried)
        room -= -(-len(starts) // starts_per_step)
        for some in reversed(ranges):
            yield from self.path_backward(starts.pop(), source, loaded, some, room)
