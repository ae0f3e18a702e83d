"""Which preconditioner a problem gets: the first that applies, and when that is slow, the cheapest.

The kinds then race on one probe. Whichever has cost least so far takes the next step, so one that
is dear to build is built only once the others have proved dearer.
"""

from functools import cached_property

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.lanczos import Recurrence, lanczos
from pde_m3c.linalg.pcg import OutOfSteps
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.linalg.stages import stage
from pde_m3c.linalg.whitening import Product, Whitener
from pde_m3c.methods.evaluation.coarse import Coarse
from pde_m3c.methods.evaluation.detailed import Detailed
from pde_m3c.methods.evaluation.local import AtNodes, Neighbours, Sampled
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import (
    FEW_DATA,
    Preconditioner,
    Recipe,
    Sketched,
    Sparse,
    Supplied,
    product_work,
)
from pde_m3c.model.psi import Psi

_AT_FIRST = (Supplied, Sparse, Neighbours, Coarse, Sketched)
_RIVALS = (Neighbours, AtNodes, Coarse, Detailed, Sampled)
_KINDS = {kind.name: kind for kind in (*_AT_FIRST, *_RIVALS)}
# The residual at which a race ends, and how much slower its winner may become before the next.
_FINISH, _SLOWER = 0.03, 1.6
# What a choice is made for: so many evaluations, each of so many solves. That is half as many again
# as there are, since the steps mostly go on growing.
_EVALUATIONS, _SOLVES = 12, 30
# A product with Ψ may be far dearer than it looks, and the package's own algebra may not.
_PRODUCT_WEIGHT = 2


def steps_for(pace: float, rtol: float) -> float:
    """The steps to a relative residual `rtol`, by the usual bound for conjugate gradients."""
    return pace * float(np.log(2 / rtol))


class Choice:
    """The preconditioners of one run. The last one that was asked for is kept.

    Attributes:
        winner: That of the last race, if there has been one.
    """

    def __init__(self, marginal: Marginal) -> None:
        self._marginal = marginal
        self._kept: tuple[object, Preconditioner] | None = None
        self.winner: Recipe | None = None

    def __reduce__(self) -> tuple[type, tuple[Marginal]]:
        return Choice, (self._marginal,)

    def __getitem__(self, recipe: Recipe) -> Preconditioner:
        known = self._kept is not None and self._kept[0] == recipe.make
        if not self._marginal.operators.team.all(known) or self._kept is None:
            self._kept = recipe.make, self._make(recipe)
        return self._kept[1]

    def _make(self, recipe: Recipe) -> Preconditioner:
        marginal = self._marginal
        if recipe.kind:
            return _KINDS[recipe.kind](marginal, recipe.size, np.array(recipe.theta))
        psi = marginal.psi(marginal.box.start)
        candidates = (kind(marginal, 0, psi.theta) for kind in _AT_FIRST)
        return next(candidate for candidate in candidates if candidate.applies(psi))

    @cached_property
    def _rivals(self) -> list[type[Preconditioner]]:
        marginal = self._marginal
        psi = marginal.psi(marginal.box.start)
        if psi.size <= FEW_DATA or (first := self._make(Recipe())).work(first.size) is None:
            return []
        return [kind for kind in _RIVALS if kind(marginal, 0, psi.theta).applies(psi)]

    def most_steps(self, recipe: Recipe, rtol: float) -> int | None:
        """The steps after which a solve should make way for a `better` recipe, if any may be."""
        steps = int(np.ceil(steps_for(recipe.pace, rtol)))
        return steps if self._rivals and steps < self._marginal.settings.max_solver_steps else None

    @stage("choosing a preconditioner")
    def better(self, recipe: Recipe, psi: Psi) -> Recipe:
        """The cheapest at this θ, which may be `recipe` itself with more patience. Collective."""
        marginal, theta = self._marginal, tuple(psi.theta.tolist())
        held = _Runner(marginal, psi, recipe, self[recipe], paid=True)
        stale = held.kind.is_out_of_date(psi)
        fresh = [kind for kind in self._rivals if stale or kind is not type(held.kind)]
        runners = [held, *(self._runner(psi, Recipe(kind.name, 0, theta)) for kind in fresh)]
        with marginal.operators.team.building():
            while not (runner := min(runners, key=_Runner.least_cost)).has_won:
                if runner.pace is None:
                    runner.step()
                else:
                    runners.append(
                        self._runner(psi, Recipe(runner.kind.name, runner.grow(), theta))
                    )
        assert runner.pace is not None
        self._kept = runner.recipe.make, runner.kind
        pace = max(
            _SLOWER * runner.pace, recipe.pace * _SLOWER if runner is held else Recipe().pace
        )
        self.winner = runner.recipe._replace(pace=pace)
        return self.winner

    def suited(self, recipe: Recipe, psi: Psi, columns: int) -> Whitener:
        """P for that many solves: that of `recipe`, unless one probe shows it to be slow here."""
        whitener = self[recipe].at(psi, columns)
        if limit := self.most_steps(recipe, _FINISH):
            try:
                probe = rademacher(whitener.white_size, 0, Stream.CHECK, range(1))
                psi.share(
                    lambda _: (
                        lanczos(whitener.whitened(psi), probe, rtol=_FINISH, max_steps=limit).steps
                    ),
                    1,
                )
            except OutOfSteps:
                return self[self.better(recipe, psi)].at(psi, columns)
        return whitener

    def _runner(self, psi: Psi, recipe: Recipe) -> "_Runner":
        return _Runner(self._marginal, psi, recipe, self._make(recipe), paid=False)


class _Runner:
    """A preconditioner in the race. Its `pace` is known once it has finished."""

    def __init__(
        self, marginal: Marginal, psi: Psi, recipe: Recipe, kind: Preconditioner, *, paid: bool
    ) -> None:
        self._marginal, self._psi, self.recipe, self.kind = marginal, psi, recipe, kind
        self._product_work, self._paid = _PRODUCT_WEIGHT * product_work(marginal)[1], paid
        self._sizes = [size for size in kind.sizes if size >= kind.size] or [kind.size]
        self._work = {size: kind.work(size) for size in self._sizes}
        self._steps = 0
        self.pace: float | None = None

    @cached_property
    def _solve(self) -> tuple[Recurrence, Product]:
        whitener = self.kind.at(self._psi, _SOLVES)
        probe = rademacher(whitener.white_size, 0, Stream.CHECK, range(1))
        return Recurrence(probe[:, 0]), whitener.whitened(self._psi)

    def step(self) -> None:
        """One that cannot be built or solved with has lost, as if it had run out of steps."""
        team, limit = self._marginal.operators.team, self._marginal.settings.max_solver_steps
        try:
            recurrence, product = self._solve
            recurrence.extend(product(recurrence.latest[:, None])[:, 0])
            self._steps, finished = self._steps + 1, team.agree(recurrence.residual) <= _FINISH
        except SolveError:
            if self._paid:
                raise
            self._steps, finished = 1000 * limit, True
        if finished or self._steps >= limit:
            self.pace = self._steps / steps_for(1, _FINISH)
            vars(self).pop("_solve", None)

    def _cost(self, size: int) -> float:
        """Of an evaluation, if the steps fall with the size as they usually do."""
        work = self._work[size]
        assert work is not None
        pace = max(self._steps / steps_for(1, _FINISH), self.kind.best_pace)
        steps = (
            steps_for(pace, 0.3 / np.sqrt(self._psi.size))
            * (self.kind.size / size) ** self.kind.gain
        )
        once = 0 if self._paid and size == self.kind.size else work.once / _EVALUATIONS
        return (
            once + work.each_theta + _SOLVES * (1 + steps) * (self._product_work + work.each_step)
        )

    def least_cost(self) -> float:
        return min(map(self._cost, self._sizes))

    @property
    def has_won(self) -> bool:
        """Asked of the cheapest: whether its cost is measured, and not hoped for."""
        return self.pace is not None and min(self._sizes, key=self._cost) == self.kind.size

    def grow(self) -> int:
        """The size that promises most. This runner goes on with its own."""
        best, self._sizes = min(self._sizes, key=self._cost), [self.kind.size]
        return best
