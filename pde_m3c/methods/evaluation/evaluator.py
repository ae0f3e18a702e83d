"""F and its gradient at one point, with the errors of both."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.choice import Choice
from pde_m3c.methods.evaluation.majorant import Majorant
from pde_m3c.methods.evaluation.marginal import Fit, Marginal
from pde_m3c.methods.evaluation.preconditioners import Recipe
from pde_m3c.model.psi import Psi

_LONG_SOLVE = 10


@dataclass(frozen=True)
class Request:
    """All that an evaluation depends on, so that a resumed run can repeat it.

    Attributes:
        point: Where to evaluate.
        probes: The number of random probes.
        anchor: Where the preconditioner is built.
        guess: The warm start for Ψ⁻¹(b − Aμ).
        slack: The error, in stds of θ, that the solves may leave beyond their usual one.
        recipe: The preconditioner. An evaluation that finds it slow has a request with another.
    """

    point: Array
    probes: int
    anchor: Array
    guess: Array | None = None
    slack: float = 0.0
    recipe: Recipe = field(default_factory=Recipe)


@dataclass(frozen=True)
class Probes:
    """The `white` probes w, and ζ = Gᵀ M^(−1/2) w `solved` from them. The first are `exact`."""

    white: Array
    solved: Array
    exact: int


@dataclass(frozen=True)
class Evaluation:
    """F = `fit.value` + `half_logdet`, and its gradient, in the box's coordinates.

    `value_error` is a standard error, and `gradient_noise` the covariance of the gradient;
    `uncontrolled_noise` is what that would be without the control variate.
    `steps` are the Lanczos steps of each probe, and `spare_probes` a few random columns
    whose covariance is Ψ⁻¹.
    """

    request: Request
    fit: Fit
    fit_gradient: Array
    half_logdet: float
    trace_gradient: Array
    value_error: float
    gradient_noise: Array
    steps: np.ndarray
    spare_probes: Array
    majorant: Majorant | None = None
    probes: Probes | None = None
    uncontrolled_noise: Array | None = None

    @property
    def value(self) -> float:
        """F."""
        return self.fit.value + self.half_logdet

    @property
    def gradient(self) -> Array:
        """∇F."""
        return self.fit_gradient + self.trace_gradient

    @property
    def is_dear(self) -> bool:
        """Whether its solves are so long that the curvature should make do with less."""
        return int(self.steps.max()) > _LONG_SOLVE

    def change_to(self, other: "Evaluation") -> float:
        """F at `other` less F here.

        Over a short step the noise of the log-determinants would hide it, and the trapezoid rule
        on their gradients is used. How that rule does on the fit, which has no noise, shows
        whether it can be trusted.
        """
        direct, noise = other.value - self.value, np.hypot(self.value_error, other.value_error)
        step, fit = other.fit.point - self.fit.point, other.fit.value - self.fit.value
        missed = abs(fit - (self.fit_gradient + other.fit_gradient) @ step / 2)
        if abs(direct) >= 4 * noise or missed >= noise:
            return direct
        return fit + float((self.trace_gradient + other.trace_gradient) @ step / 2)


class Evaluator(ABC):
    """A way to get at the log-determinant. `evaluations` counts the values of F it has made."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal, self.choice = marginal, Choice(marginal)
        self.evaluations = 0
        self._kept: tuple[object, Whitener] | None = None

    def kept(
        self, point: Array, build: Callable[[Psi], Whitener], label: object = None
    ) -> Whitener:
        """What `build`, which the `label` stands for, gives at `point`. The last is kept."""
        key = np.append(point, self.marginal.box.knee).tolist(), label
        known = self._kept is not None and self._kept[0] == key
        if not self.marginal.operators.team.all(known) or self._kept is None:
            self._kept = None  # So that its memory is free for the next.
            self._kept = key, build(self.marginal.psi(point))
        return self._kept[1]

    @abstractmethod
    def __call__(self, request: Request) -> Evaluation:
        """F and its gradient."""

    @abstractmethod
    def whitener(self, request: Request) -> Whitener:
        """The preconditioner that `request` uses."""

    def rougher(self, near: Evaluation, share: float) -> Evaluation:
        """The same point with about that `share` of its probes, if that saves much."""
        return near

    @abstractmethod
    def around(self, near: Evaluation) -> Callable[[Array], Evaluation]:
        """Evaluations at other points, whose errors are nearly those of `near`."""

    @abstractmethod
    def smooth_gradient(self, near: Evaluation) -> tuple[Callable[[Array], Array], Array]:
        """∇F as a function that is smooth around `near`, and its value there."""
