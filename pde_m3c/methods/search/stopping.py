"""When the search has arrived, and what it then reports."""

import numpy as np

from pde_m3c.methods.quadratic import Newton
from pde_m3c.methods.search.local import LocalModel
from pde_m3c.methods.search.state import CONVERGED, State

# A new preconditioner redraws the noise, so two gradients differ by twice the excess.
_EXCESSES = 3
# A Newton step up to this long, in the box's coordinates, is taken without a look at F.
_SHORT_STEP = 0.25
# A curvature in log scale below this is a plateau: a std of more than a factor of 20.
_FLAT = 0.1
# The score test lets F fall by half this, and the gradient be three errors from zero.
_SCORE, _SQUARED_ERRORS = 0.1, 9


class StoppingRule:
    """Stops only on a Hessian that has been measured.

    Args:
        tolerance: The predicted fall in F below which the search may stop.
        error: The Monte Carlo error of θ, in stds, above which that is not "converged".
        remedy: The option that would lower it.
    """

    def __init__(self, model: LocalModel, tolerance: float, error: float, remedy: str) -> None:
        self._model, self.tolerance, self._error, self._remedy = model, tolerance, error, remedy

    def is_near(self, newton: Newton) -> bool:
        """Whether F can fall by no more than the tolerance and the noise."""
        return newton.decrease <= self.tolerance + _EXCESSES * newton.excess

    def has_arrived(self, state: State, newton: Newton) -> bool:
        """Whether to stop here. On a plateau, the Hessian that hid its slope is dropped."""
        short = newton.decrease <= self.tolerance or np.abs(newton.step).max() <= _SHORT_STEP
        if not (self._model.hessian_holds(state) and self.is_near(newton) and short):
            return False
        if self._drops(state, newton) and not state.rejections:
            return False
        if on_plateau := self._on_plateau(state):
            state.forget_curvature()
            self._model.newton(state)
        return not on_plateau

    def _on_plateau(self, state: State) -> bool:
        """In log scale F is flat near zero even if it would fall further up.

        The score test, which does not depend on the scale, tells that from a minimum.
        """
        assert state.hessian is not None
        box, current = self._model.box, self._model.current(state)
        rising = box.logarithmic & (current.gradient < 0) & (state.point < box.upper)
        rising &= ~self._model.inert(current, state.hessian)
        if not np.any(rising & (np.diag(state.hessian) < _FLAT)):
            return False
        allowed = _SCORE * self._model.fisher(state) + _SQUARED_ERRORS * current.gradient_noise
        return bool(np.any(rising & (current.gradient**2 > np.diag(allowed))))

    def _drops(self, state: State, newton: Newton) -> bool:
        """Whether the step halves a variance near zero, where F may be far from quadratic."""
        box = self._model.box
        before, after = box.theta(state.point), box.theta(state.point + newton.step)
        return bool(np.any((box.knee > 0) & (after < before / 2)))

    def finish(self, state: State, newton: Newton) -> None:
        """Give the state its estimate and its status."""
        if np.abs(newton.step).max(initial=0) <= _SHORT_STEP and not self._drops(state, newton):
            state.estimate = self._model.box.clip(state.point + newton.step)
        state.status = CONVERGED
        if newton.error > self._error:
            state.status = (
                f"too few probes: with {state.probes}, the Monte Carlo error of θ is "
                f"{newton.error:.2g} of its std; raise {self._remedy}"
            )
