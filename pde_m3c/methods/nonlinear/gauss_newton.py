"""The MAP point of x at one θ: the minimum of Φ = ½ ‖b − f(x)‖² + ½ ‖x − μ‖², in R⁻¹ and Q⁻¹."""

from collections.abc import Callable, Iterator

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.stages import reached, stage
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import Recipe
from pde_m3c.methods.nonlinear.line_search import LineSearch
from pde_m3c.methods.nonlinear.linearized import Iterate, Linearized
from pde_m3c.model import tangents

_TRIES, _MIXED_TRIES = 30, 2
# The steps that Anderson's mixing remembers.
_MEMORY = 6
# Within this many steps, either Φ or the estimate of its distance has to fall.
_PATIENCE = 10
# From afar, the noise's variance is raised to this share of the misfit's, so that a step does not
# chase digits which the tangent cannot give. It also comes down by that, once x has settled to it.
_TEMPERING = 0.01


class GaussNewton:
    """Moves the tangent of a run, which is about `x`. All methods are collective.

    Attributes:
        x: Where the tangent is.
        linear: The linear problem there.
        steps: How many it has taken.
        fall: By how much Φ may still fall.
    """

    def __init__(self, marginal: Marginal, theta: Array, recipe: Recipe, x: Array) -> None:
        self._marginal, self._line = marginal, LineSearch()
        self.linear = Linearized(marginal, theta, recipe)
        self.x, self.steps, self.fall, self._share = x, 0, np.inf, 1.0
        self._past: list[tuple[Array, Array]] = []

    @property
    def distance(self) -> str:
        """That fall, in words."""
        return f"x is about {(2 * max(self.fall, 0)) ** 0.5:.2g} std from its best"

    @stage("Gauss–Newton steps in x")
    def settle(
        self, tolerance: float, after_step: Callable[[], None], *, from_afar: bool
    ) -> str | None:
        """Until Φ can fall by only the `tolerance`. If it cannot get there, a status."""
        psi, falls, values = self.linear.psi, list[float](), list[float]()
        data = self.linear.data(self.x)
        if from_afar:
            self._renew(_TEMPERING * 2 * self.linear.misfit(data) / psi.size)
        current, farthest = self._first(data), tolerance
        while True:
            linear = self.linear
            step = linear.fit(linear.psi.misfit) - current.pair
            self.fall = linear.square(step) / 2
            if linear.psi.louder > 1 and self.fall <= 1:
                self._renew(_TEMPERING * linear.psi.louder)
                falls, values = [], []
                continue
            farthest = max(farthest, self.fall * linear.psi.louder)
            reached(
                1
                - np.log1p(self.fall * linear.psi.louder / tolerance)
                / np.log1p(farthest / tolerance)
            )
            after_step()
            if self.fall <= tolerance and linear.psi.louder == 1:
                return None
            if self.steps >= self._marginal.settings.max_iterations:
                return (
                    f"iteration limit: after {self.steps} Gauss–Newton steps, {self.distance}; "
                    "raise max_iterations and resume"
                )
            falls, values = [*falls, self.fall], [*values, linear.value(current)]
            stuck = len(falls) - int(np.argmin(falls)) > _PATIENCE
            stuck = stuck and linear.psi.louder == 1 and values[-_PATIENCE] - values[-1] < tolerance
            found = (
                None if stuck else next(filter(self._adopt, self._candidates(current, step)), None)
            )
            if found is None:
                failure = self._line.failure
                cause = (
                    f"nearby, {failure}" if failure else "the Jacobian may be wrong (try `check`)"
                )
                return (
                    f"stalled: {self.distance}, but no Gauss–Newton step brings it nearer; {cause}"
                )
            current = found
            if linear.psi.louder > 1:
                falls, values = [], []

    def _renew(self, louder: float) -> None:
        """The linear problem for the tangent that is now in use."""
        old, louder = self.linear, max(louder, 1.0)
        self._past = self._past if louder == old.psi.louder else []
        self.linear = Linearized(self._marginal, old.psi.theta, old.recipe, louder)

    def _adopt(self, found: Iterate) -> bool:
        """Linearize there, if that can be done."""
        psi = self.linear.psi
        x, misfit = psi.mean[:, 0] + found.pair[:, 0], 2 * self.linear.misfit(found.data) / psi.size
        try:
            tangents.use(psi.operators, found.tangent, x, psi.forward_values)
        except SolveError as error:
            self._line.failure = str(error)
            return False
        self._renew(psi.louder * min(1, _TEMPERING * misfit))
        self.x, self.steps = x, self.steps + 1
        return True

    def _first(self, data: Array) -> Iterate:
        """A pair near x, which has these `data`. It was found under another prior, and has none."""
        linear, psi = self.linear, self.linear.psi
        moved = np.tile(self.x[:, None] - psi.mean, 2)
        if not linear.inner(moved, moved):
            return Iterate(moved, data, psi.problem.forward)

        def choices() -> Iterator[Iterate | None]:
            full = self._line.visit(linear, target := linear.fit(psi.misfit))
            promised = linear.misfit(data + linear.image(target - moved))
            if full and linear.misfit(full.data) <= max(linear.misfit(data), 2 * promised + 1):
                yield full
            # What has the same data as x; and failing that, less and less of it.
            same = linear.fit(linear.image(moved))
            yield from sorted([self._line.visit(linear, same), full], key=linear.value)
            yield from (self._line.visit(linear, share * same) for share in (0.8, 0.4, 0))

        for found in filter(self._adopt, filter(None, choices())):
            return found
        raise SolveError(f"for x at a new θ, {self._line.failure}")

    def _candidates(self, current: Iterate, step: Array) -> Iterator[Iterate]:
        linear, line, mixed = self.linear, self._line, self._mixed(current.pair, step)
        line.failure = ""
        if mixed is not None:
            slope = linear.posterior_inner(step, mixed)
            for found, _ in line.candidates(
                linear, current, mixed, slope, 1, _MIXED_TRIES * (slope > 0)
            ):
                yield found
            self._past = self._past[-1:]
        first = min(2 * self._share, 1)
        for found, share in line.candidates(linear, current, step, 2 * self.fall, first, _TRIES):
            self._share = share
            yield found

    def _mixed(self, pair: Array, step: Array) -> Array | None:
        """Anderson's step, which learns the curvature that Gauss–Newton leaves out."""
        earlier, self._past = self._past, [*self._past[1 - _MEMORY :], (pair, step)]
        if not earlier:
            return None
        changes, inner = [step - old for _, old in earlier], self.linear.inner
        gram = np.array([[inner(one, other) for other in [*changes, step]] for one in changes])
        sizes = np.sqrt(np.abs(np.diag(gram))) + 1e-300
        scaled = gram[:, :-1] / sizes / sizes[:, None]
        weights = np.linalg.lstsq(scaled, gram[:, -1] / sizes, rcond=1e-6)[0] / sizes
        moves = [pair + step - there - old for there, old in earlier]
        return step - np.tensordot(self._marginal.operators.team.agree(weights), moves, axes=1)
