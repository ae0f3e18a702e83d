"""Tests at the estimate of what the search took for granted about the operators."""

from collections.abc import Iterator

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.methods.evaluation.evaluator import Evaluation
from pde_m3c.methods.posterior.conditional import Conditional
from pde_m3c.model.operator_tests import WrongOperator, require_adjoint
from pde_m3c.model.parameter import neighbours
from pde_m3c.model.psi import Psi

# Interpolation that misses less than this share of the noise variance does not matter.
_NEGLIGIBLE_REMAINDER = 0.25
# As a share of the data's variance, what rounding of the positions leaves between the nodes.
_ON_A_NODE = 1e-7


def forward_faults(last: Evaluation) -> tuple[str | None, list[str]]:
    """A status, if the forward model has misled the search, and warnings."""
    psi, notes = last.fit.psi, []
    if psi.forward_values:
        try:
            require_adjoint(psi.operators, psi.forward_values, "at the estimate")
        except WrongOperator as error:
            return f"wrong operator: {error}", []
    for name, parameter in psi.problem.forward.parameters.items():
        first = psi.problem.rows("forward", name).start
        for entry in np.flatnonzero(last.trace_gradient[first:][: parameter.size] == 0).tolist():
            label = psi.problem.labels[first + entry]
            if _responds(psi, name, entry, psi.operators.difference_step(1e-7)):
                continue
            if any(_responds(psi, name, entry, step) for step in (0.03, 0.9)):
                return (
                    f"stalled: the data change with {label} only in jumps, so F has no slope to "
                    "follow; make the model smooth in it"
                ), []
            notes.append(f"The data do not depend on {label} here, so they did not estimate it.")
    return None, notes


def _responds(psi: Psi, name: str, entry: int, step: float) -> bool:
    """Whether the data of a random field change with a relative `step` in one entry."""
    operators, values = psi.operators, psi.forward_values
    x = psi.problem.space.white_noise(generators(0, Stream.CHECK, range(1)))
    moved = neighbours(psi.problem.forward.parameters[name], values[name], entry, step)

    def data(value: Array) -> Array:
        there = {**values, name: value}
        return np.hstack([operators.forward(x, there), operators.offset(there)])

    try:
        return psi.share(lambda _: not np.array_equal(data(moved[0]), data(moved[1])), 1)[0]
    except SolveError:
        return True


def model_warnings(conditional: Conditional) -> Iterator[str]:
    """Where rounding or interpolation is as large as the noise."""
    psi = conditional.psi
    problem, precision = psi.problem, psi.operators.precision
    if psi.operators.imprecise and precision * conditional.signal_to_noise > 0.01:
        yield (
            f"The forward model and its adjoint are accurate to only {precision:.0e}, which is "
            "coarse beside so little noise: θ and the std may be off. Use double precision, or "
            "a tighter tolerance in its solver."
        )
    if problem.between_nodes is None and problem.remainder is not None:
        missed = psi.remainder.variances()
        noise = psi.noise.diagonal + _ON_A_NODE * np.var(problem.data)
        if np.mean(missed / (missed + noise)) > 1 - 1 / (1 + _NEGLIGIBLE_REMAINDER):
            yield (
                f"Between its nodes, a field with this prior has a variance of {missed.mean():.2g} "
                "that interpolation misses, and that biases θ. If the data are values of a real "
                "field, give Problem between_nodes=True; False silences this."
            )
