"""All that a run needs to go on from an outer iteration. A checkpoint stores exactly this."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.evaluation.evaluator import Request
from pde_m3c.methods.evaluation.preconditioners import Recipe

CONVERGED = "converged"


@dataclass
class State:
    """The search, in the box's coordinates.

    Attributes:
        point, probes, anchor, guess, slack, recipe: The request for the current evaluation.
        radius: The bound on the next step in each entry.
        rejections: Proposals rejected since the last good one.
        secants: Recent steps and their changes of gradient, shape (count, 2, p).
        hessian, hessian_point: The measured Hessian, and where it was measured.
        probe_solutions: Algorithm 1's warm start for Ψ⁻¹w.
        estimate: The answer so far. At the end it is `point` plus a last Newton step.
        curvature, scatter: The curvature of F, and the Monte Carlo covariance of `estimate`.
        status: None while the search goes on.
    """

    point: Array
    probes: int
    anchor: Array
    estimate: Array
    guess: Array | None = None
    slack: float = 0.0
    recipe: Sequence[Any] = field(default_factory=Recipe)
    radius: float = 2.0
    rejections: int = 0
    secants: Array = field(default_factory=lambda: np.empty(0))
    hessian: Array | None = None
    hessian_point: Array | None = None
    probe_solutions: Array | None = None
    curvature: Array | None = None
    scatter: Array | None = None
    status: str | None = None
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def request(self) -> Request:
        """The request for the current evaluation."""
        recipe = Recipe(*self.recipe)  # A checkpoint has it as lists.
        recipe = recipe._replace(theta=tuple(recipe.theta))
        return Request(self.point, self.probes, self.anchor, self.guess, self.slack, recipe)

    def forget_curvature(self) -> None:
        """Drop the Hessian and the secants, so that the Fisher information takes over."""
        self.hessian = self.hessian_point = None
        self.secants = np.empty(0)

    def move(self, request: Request) -> None:
        """Make `request` the current one."""
        self.point = self.estimate = request.point
        self.probes, self.anchor, self.guess = request.probes, request.anchor, request.guess
        self.slack, self.recipe = request.slack, request.recipe
