"""The log-determinant and its gradient from probes, by preconditioned Lanczos.

With GᵀG = P⁻¹ and M = G Ψ Gᵀ, logdet Ψ = logdet P + E[wᵀ log(M) w]. The same bases give
ζ = Gᵀ M^(−1/2) w, whose covariance is Ψ⁻¹ however poor P is. So ζᵀ Ψ(θ) ζ estimates the trace
in the majorant, and the variance of its gradient is at most the Fisher information.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.lanczos import Quadrature, lanczos
from pde_m3c.linalg.pcg import OutOfSteps
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.linalg.whitening import Product, Whitener
from pde_m3c.methods.evaluation.choice import steps_for
from pde_m3c.methods.evaluation.evaluator import Evaluation, Evaluator, Probes, Request
from pde_m3c.methods.evaluation.majorant import Majorant
from pde_m3c.methods.evaluation.marginal import Fit, Marginal
from pde_m3c.methods.evaluation.preconditioners import Recipe
from pde_m3c.model.keeping import keep_for_probes
from pde_m3c.model.psi import Psi

EXACT_PROBES = 12
SPARE_PROBES = 8
_PROBES_PER_SOLVE, _FEWEST_PROBES = 2, 6
# The solve for the data is more exact than those of the probes, and may take more steps.
_LONGER_FOR_DATA = 5
# The largest relative residual of a solve. So far from the optimum, a preconditioner that was
# chosen would soon be the wrong one, and a slow one is put up with for longer.
LOOSEST, _PATIENCE_AFAR = 0.05, 4
_TWO_DECIMALS, _HESSIAN_RESIDUAL = 0.02, 0.04


class Probing(Evaluator):
    """Monte Carlo evaluations of F.

    Args:
        majorize: For M³C. The leading eigenvectors of a sketched P are exact probes, P may be
            kept from the request's anchor, and Option (b) differences the majorant. Without it
            the value is SAA's, a function of θ alone, and Option (b) differences that.
    """

    def __init__(self, marginal: Marginal, *, majorize: bool) -> None:
        super().__init__(marginal)
        self._majorize = majorize
        self._differences_objective = marginal.settings.gradient == "fd-objective" and not majorize

    def whitener(self, request: Request) -> Whitener:
        kind = self.choice[request.recipe]
        anchor = request.anchor if self._majorize and not kind.follows else request.point
        columns = self.marginal.settings.probes + EXACT_PROBES + len(anchor)
        return self.kept(anchor, lambda psi: kind.at(psi, columns), request.recipe.make)

    def __call__(self, request: Request) -> Evaluation:
        keep_for_probes(self.marginal.psi(request.point))
        return self._patiently(request, self.whitener)

    def _patiently(self, request: Request, whitener: Callable[[Request], Whitener]) -> Evaluation:
        """The evaluation, with a better preconditioner if the solves show that it needs one."""
        while limit := self.choice.most_steps(request.recipe, self._tolerance(request)):
            # With more probes there is more to lose, and less of the search is left.
            limit += limit // 2 * (request.probes > _FEWEST_PROBES)
            if self._tolerance(request) > 0.99 * LOOSEST:
                limit *= _PATIENCE_AFAR
            with suppress(OutOfSteps):
                return self.evaluate(request, whitener(request), limit=limit)
            recipe = self.choice.better(request.recipe, self.marginal.psi(request.point))
            if recipe[:2] != request.recipe[:2]:
                self.marginal.say(f"the preconditioner is now {self.choice[recipe]}")
            request, whitener = replace(request, anchor=request.point, recipe=recipe), self.whitener
        return self.evaluate(request, whitener(request))

    def _tolerance(self, request: Request) -> float:
        """A probe has norm √m, and a residual of 0.3 is well below its own noise."""
        norm = np.sqrt(len(self.marginal.problem.data))
        return max(min(0.01, 0.3 / norm), request.slack / norm)

    def _slack_for_data(self, request: Request) -> float:
        """Only the Hessian needs more than two decimals. Long solves leave them to it."""
        slow = request.recipe.pace > Recipe().pace
        return max(
            request.slack,
            _TWO_DECIMALS * (slow and self.marginal.settings.gradient != "fd-objective"),
        )

    def evaluate(
        self,
        request: Request,
        whitener: Whitener,
        steps: np.ndarray | None = None,
        limit: int | None = None,
    ) -> Evaluation:
        """The evaluation with this preconditioner, and these Lanczos `steps` or at most `limit`."""
        marginal, point = self.marginal, request.point
        psi = marginal.psi(point)
        probes, exact = self._probes(psi, whitener, request.probes)
        fit, quadrature = self._sweep(request, psi, whitener, probes, steps, limit)
        random = probes.shape[1] - exact
        weights = np.append(np.ones(exact), np.ones(random) / max(random, 1))
        logarithms = quadrature.logarithm / 2
        control: Array | float = 0.0
        if self._differences_objective:
            fit_gradient, traces = self._differences(request, fit, probes, quadrature, weights)
        else:
            fit_gradient, traces = marginal.gradients(fit, quadrature.inverse_root)
            if random and request.recipe.controls:
                control = self.choice[request.recipe].control(psi, whitener, probes)
        plain, traces = traces, traces - marginal.box.slope(point)[:, None] * control / 2
        noise, plain_noise = (
            _noise(np.vstack([rows, logarithms])[:, exact:]) for rows in (traces, plain)
        )
        return Evaluation(
            request,
            fit,
            fit_gradient,
            half_logdet=whitener.logdet / 2 + float(logarithms @ weights),
            trace_gradient=traces @ weights,
            value_error=float(np.sqrt(noise[-1, -1])),
            gradient_noise=noise[:-1, :-1],
            steps=quadrature.steps,
            spare_probes=_spare_probes(quadrature.inverse_root, exact, marginal.settings.seed),
            majorant=Majorant(marginal, fit, weights, quadrature.inverse_root),
            probes=Probes(probes, quadrature.inverse_root, exact),
            uncontrolled_noise=plain_noise[:-1, :-1],
        )

    def _probes(self, psi: Psi, whitener: Whitener, count: int) -> tuple[Array, int]:
        """The probes, and how many at the front are exact: orthonormal, and each of weight one."""
        leading = whitener.leading[:, : min(EXACT_PROBES, max(4, count // 2)) * self._majorize]
        if count + leading.shape[1] >= whitener.white_size:
            return np.eye(whitener.white_size), whitener.white_size
        random = rademacher(
            whitener.white_size, self.marginal.settings.seed, Stream.PROBES, range(count)
        )
        return np.hstack([leading, random - leading @ (leading.T @ random)]), leading.shape[1]

    def _sweep(
        self,
        request: Request,
        psi: Psi,
        whitener: Whitener,
        probes: Array,
        steps: np.ndarray | None,
        limit: int | None = None,
    ) -> tuple[Fit, Quadrature]:
        """The fit, and the quadrature of M with the probes ζ as its `inverse_root`.

        The data's solve takes the place of a few more probes, so that no group waits for it.
        """
        marginal, count = self.marginal, probes.shape[1]
        most_steps = marginal.settings.max_solver_steps
        _ = psi.misfit  # Made by all groups together, before one of them needs it.

        def quadrature(part: slice, product: Product) -> Quadrature:
            found = lanczos(
                whitener.whitened(product),
                probes[:, part],
                rtol=self._tolerance(request),
                max_steps=min(limit or most_steps, most_steps),
                steps=None if steps is None else steps[part],
            )
            return replace(found, inverse_root=whitener.whiten_transpose(found.inverse_root))

        def work(part: slice) -> list[Any]:
            if part.stop < count + _PROBES_PER_SOLVE:
                return [quadrature(part, psi)] if part.start < count else []
            most = limit and _LONGER_FOR_DATA * limit
            slack = request.slack if steps is not None else self._slack_for_data(request)
            solve = marginal.begin_fit(psi, whitener, request.guess, slack, most)
            return [
                *([quadrature(part, solve.along)] if part.start < count else []),
                solve.finish(),
            ]

        self.evaluations += 1
        *parts, solved = chain.from_iterable(psi.share(work, count + _PROBES_PER_SOLVE))
        joined = map(np.hstack, zip(*(vars(part).values() for part in parts), strict=True))
        return marginal.end_fit(request.point, psi, whitener, solved), Quadrature(*joined)

    def _differences(
        self, near: Request, fit: Fit, probes: Array, quadrature: Quadrature, weights: Array
    ) -> tuple[Array, Array]:
        """Option (b) for SAA: differences of the whole objective, probe by probe."""

        def terms(here: Fit, found: Quadrature) -> Array:
            logarithms = found.logarithm + here.whitener.logdet / weights.sum()
            return np.append(logarithms / 2, here.value)

        def moved_terms(point: Array) -> Array:
            psi, request = self.marginal.psi(point), Request(point, 0, point, fit.solution)
            whitener = self.choice[near.recipe].at(psi, 0, fit.whitener)
            return terms(*self._sweep(request, psi, whitener, probes, quadrature.steps))

        rows = self.marginal.differences(fit.point, moved_terms, terms(fit, quadrature))
        return rows[:, -1], rows[:, :-1]

    def _beside(
        self, near: Evaluation, point: Array, probes: int, steps: np.ndarray | None = None
    ) -> Evaluation:
        """With the preconditioner of `near`, which follows θ if it is a function of it.

        Unless it has fixed `steps`, for a difference, it needs F to only two decimals.
        """
        whitener, recipe = near.fit.whitener, near.request.recipe
        if not self.marginal.problem.forward.parameters:
            keep_for_probes(self.marginal.psi(point))
        follows = self.choice[recipe].follows or self._differences_objective
        if follows and point is not near.fit.point:
            whitener = self.choice[recipe].at(self.marginal.psi(point), 0, whitener)
        slack = _TWO_DECIMALS if steps is None else 0
        request = Request(point, probes, point, near.fit.solution, slack, recipe)
        return self.evaluate(request, whitener, steps)

    def rougher(self, near: Evaluation, share: float) -> Evaluation:
        count = max(int(np.ceil(share * near.request.probes)), _FEWEST_PROBES)
        return (
            self._beside(near, near.fit.point, count) if 2 * count < near.request.probes else near
        )

    def around(self, near: Evaluation) -> Callable[[Array], Evaluation]:
        return lambda point: self._beside(near, point, near.request.probes)

    def smooth_gradient(self, near: Evaluation) -> tuple[Callable[[Array], Array], Array]:
        # The Hessian takes p evaluations, and needs far less accuracy than the gradient.
        count = _FEWEST_PROBES if near.is_dear else max(_FEWEST_PROBES, 64 // len(near.fit.point))
        count = min(near.request.probes, count)
        columns = self._probes(near.fit.psi, near.fit.whitener, count)[0].shape[1]
        # One step is enough where P = Ψ, but would miss how M leaves the identity.
        repeats = count == near.request.probes and near.majorant and near.steps.min() >= 2
        repeats = repeats and not (near.is_dear or self._slack_for_data(near.request))
        most = max(2, int(near.steps.max()))
        if near.is_dear:
            share = steps_for(1, _HESSIAN_RESIDUAL) / steps_for(1, self._tolerance(near.request))
            most = int(np.ceil(share * most))
        steps = near.steps if repeats else np.full(columns, most)

        def gradient(point: Array) -> Array:
            return self._beside(near, point, count, steps).gradient

        return gradient, near.gradient if repeats else gradient(near.fit.point)


def _noise(samples: Array) -> Array:
    """The covariance of the mean of these columns."""
    rows, count = samples.shape
    return np.zeros((rows, rows)) + (np.cov(samples) / count if count else 0)


def _spare_probes(probes: Array, exact: int, seed: int) -> Array:
    """Random probes made whole again: each with a random mix of the exact ones in front."""
    random = probes[:, exact : exact + SPARE_PROBES]
    count = random.shape[1] or SPARE_PROBES
    mix = probes[:, :exact] @ rademacher(exact, seed, Stream.PROBES, range(count))
    return mix + random if random.size else mix
