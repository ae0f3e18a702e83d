"""A posterior as plain arrays: what `load` gives, what a picture needs, and what a pickle holds."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, Indices
from pde_m3c.linalg.team import ranks_in_all
from pde_m3c.methods.posterior.quantiles import Quantiles
from pde_m3c.model.problem import Problem
from pde_m3c.model.space import Layout

# Of points, and of rays.
_MOST_DRAWN = {1: 3000, 2: 200}


@dataclass(frozen=True)
class Scene:
    """What a picture shows beside the fields.

    Attributes:
        data, groups: Each datum, or NaN; and the number of its noise's label, or −1.
        places: Some of the sensors and rays, as a forward model has them.
        rows: Where each entry of the fields is in the `layout`, if they are in another order.
    """

    layout: Layout
    data: Array | None = None
    labels: Sequence[str] = ()
    groups: Indices | None = None
    places: Sequence[Array] = ()
    rows: Indices | None = None

    def ordered(self, values: Array) -> Array:
        """A field in the order of the layout."""
        return values if self.rows is None else values[np.argsort(self.rows)]


@dataclass(frozen=True)
class Fields(Quantiles):
    """With no operators behind it. Whatever had not been computed by then is None."""

    mean: Array
    _std: Array | None
    coordinates: Array
    residuals: Array
    std_cost: dict[str, Any] | None
    parts: dict[str, Array]
    _left_out: Array | None
    times: Array | None
    components: int
    logarithmic: bool
    _scene: Scene | None

    @property
    def std(self) -> Array:
        """The pointwise standard deviation."""
        if self._std is None:
            raise InputError("under MPI, ask for the std on all ranks before pickling a result")
        return self._std

    def leave_one_out(self) -> tuple[Array, Array]:
        """The mean and the std, with noise, that the other data predict for each datum."""
        if self._left_out is None:
            raise InputError(
                "this result has no leave-one-out values: an earlier release stored it, or it was "
                "pickled under MPI before they were asked for"
            )
        return self._left_out[0], self._left_out[1]


def _scene(problem: Problem) -> Scene:
    groups, noise = np.full(len(problem.kept), -1), problem.noise
    groups[problem.kept] = noise.for_rows(np.arange(max(len(noise.labels), 1.0)))
    generator, places = np.random.default_rng(0), []
    for some in problem.forward._places:
        places.append(some[np.sort(generator.permutation(len(some))[: _MOST_DRAWN[some.shape[1]]])])
    labels, data = [*map(str, noise.labels)], problem.as_given(problem.data)
    return Scene(problem.space.layout(), data, labels, groups if labels else None, places)


def whole_fields(posterior: Any, problem: Problem) -> Fields:
    """For all unknowns, in the order of the files. Collective."""
    whole, _ = problem.space.gather, (posterior.std, posterior.leave_one_out())
    own, scene = _as_it_is(posterior), _scene(problem)
    return replace(
        own,
        mean=whole(own.mean),
        _std=whole(own.std),
        coordinates=scene.layout.coordinates,
        parts={name: whole(values) for name, values in own.parts.items()},
        _scene=scene,
    )


def own_fields(posterior: Any, problem: Problem) -> Fields:
    """For this rank's unknowns, with no call that another rank would have to join."""
    if ranks_in_all() == 1:
        _ = posterior.std, posterior.leave_one_out()
    if problem.space.comm is not None and problem.space.comm.size > 1:
        return _as_it_is(posterior)
    return replace(
        _as_it_is(posterior), _scene=replace(_scene(problem), rows=problem.space.numbers)
    )


def _as_it_is(posterior: Any) -> Fields:
    lazy = {"_std": vars(posterior).get("std"), "_left_out": vars(posterior).get("_left_out")}
    plain = {x.name: getattr(posterior, x.name) for x in fields(Fields) if x.name[0] != "_"}
    return Fields(**plain, **lazy, _scene=None)
