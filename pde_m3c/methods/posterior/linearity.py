"""Whether the tangent stands for a nonlinear model: in its slope, and across the posterior."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.linalg.projection import projected
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.model.forward import shaped
from pde_m3c.model.operator_tests import data_weights
from pde_m3c.model.psi import Psi

# In units of the noise, the error of the tangent from which the Gaussian is in doubt.
_TRUSTED = 1.0
# The draws come in batches, until they are a factor `_CLEAR` from that or these are used up.
_BATCHES, _CLEAR = (range(4), range(4, 8), range(8, 16)), 2.5
# Relative errors of the Jacobian: one that changes the std, and one that makes it another model's.
_ROUGH, _WRONG = 0.03, 0.45
# As shares of a draw from the prior. The first will do unless the model is noisy or very curved.
_STEPS = (1e-3, 3e-2, 3e-5)


def _true_data(psi: Psi, x: Array) -> Array:
    """f(x) as a column, in this group alone."""
    tally, values = psi.operators.tally, psi.forward_values
    data = psi.problem.forward._about(x, tally)._response(x, tally, **values)
    return shaped(data, (psi.size, 1), "the model's simulate")


def jacobian_error(psi: Psi, x: Array, enough: float, seed: int = 0) -> float:
    """Its relative difference from central differences of f, for the tangent that is about `x`."""

    def work(_: slice) -> float:
        direction = psi.operators.prior_sample(
            generators(seed, Stream.CHECK, range(1)), psi.prior_values
        )
        claimed, least = psi.forward(direction), np.inf
        for step in _STEPS:
            with suppress(SolveError):
                above, below = (_true_data(psi, x + h * direction[:, 0]) for h in (step, -step))
                both = np.hstack([(above - below) / (2 * step), claimed])
                both *= data_weights(psi.problem.noise, both)
                error = np.linalg.norm(np.diff(both)) / max(np.linalg.norm(both[:, 0]), 1e-300)
                if (least := min(least, float(error))) <= enough:
                    break
        return least

    return psi.share(work, 1)[0]


def jacobian_faults(psi: Psi, x: Array) -> tuple[str | None, list[str]]:
    """A status, if the Jacobian has misled the run, and warnings."""
    error = jacobian_error(psi, x, _ROUGH)
    found = f"the Jacobian differs from differences of `simulate` by {error:.0%}"
    if _WRONG < error < np.inf:
        return f"wrong operator: at the estimate, {found}", []
    return None, [f"At the estimate, {found}, and the error bars may be off by as much."] * (
        _ROUGH < error <= _WRONG
    )


def tangent_errors(conditional: Conditional, mean: Array, noise: Array, seed: int) -> Array:
    """For each of some posterior draws, the rms of f less its tangent, in units of the noise.

    `noise` is a θ with one that can be divided by. A draw that cannot be solved for has infinity.
    """
    psi = conditional.psi
    whitener = projected(Psi(psi.operators, noise).noise.whitener, psi.problem.trend)
    conditional.prepare()
    offset, errors = psi.problem.data[:, None] - psi.misfit, list[float]()

    def work(columns: range) -> list[float]:
        draws = mean[:, None] + conditional.deviations(seed, columns)
        predicted, found = offset + psi.forward(draws - psi.mean), [np.inf] * len(columns)
        for k, x in enumerate(draws.T):
            with suppress(SolveError), np.errstate(over="ignore"):
                missed = whitener.whiten(_true_data(psi, x) - predicted[:, k : k + 1])
                found[k] = float(np.sqrt(np.mean(missed**2)))
        return found

    for batch in _BATCHES:
        errors += [x for some in psi.share(lambda p, b=batch: work(b[p]), len(batch)) for x in some]  # type: ignore[misc]
        if np.median(errors) > _CLEAR * _TRUSTED or max(errors) < _TRUSTED / _CLEAR:
            break
    return np.array(errors)


def typical(errors: Array) -> float:
    """The root mean square over the draws that could be solved for."""
    solved = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(solved**2))) if len(solved) else np.inf


def gaussian_warnings(errors: Array) -> Iterator[str]:
    """What those errors say."""
    advice = "The mean is the MAP point, but the std, the intervals and the evidence may be off."
    if failed := int(np.sum(~np.isfinite(errors))):
        yield (
            f"The Gaussian posterior is not to be trusted: the model cannot be solved for {failed} "
            f"of {len(errors)} draws from it. {advice}"
        )
    elif typical(errors) > _TRUSTED:
        yield (
            "The Gaussian posterior is not to be trusted: for draws from it, the model differs "
            f"from its linearization by {typical(errors):.2g} times the noise. {advice}"
        )
