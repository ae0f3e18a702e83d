"""Tests of a problem's operators: linearity, adjoint, symmetry and derivatives."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.faults import together
from pde_m3c.linalg.probes import Stream, gaussian, generators
from pde_m3c.methods.posterior.linearity import jacobian_error
from pde_m3c.model import tangents
from pde_m3c.model.box import Box, make_box
from pde_m3c.model.first_tangent import first_operators
from pde_m3c.model.operator_tests import (
    ADJOINT_MARGIN,
    SAMPLE_TOLERANCE,
    has_own_prior,
    prior_errors,
    product_errors,
    sample_error,
)
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import Psi

_PRODUCT_TOLERANCE = 1e-6
_SINGLE_PRECISION = 1e-5
_DERIVATIVE_TOLERANCE = 1e-4
# Solvers often approximate their Jacobians, which only changes the error bars by as much.
_JACOBIAN_TOLERANCE = 0.01
_SHARES_OF_A_DRAW = (0.5, 0.1, 0.02)


@dataclass(frozen=True)
class Finding:
    """One test: its relative `error` against its `tolerance`."""

    part: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether the error is a number within the tolerance."""
        return bool(self.error <= self.tolerance)

    def __str__(self) -> str:
        return (
            f"{'ok    ' if self.passed else 'FAILED'} {self.part}: relative error {self.error:.1e}"
        )


def check(problem: Problem, seed: int = 0) -> list[Finding]:
    """Test the operators at the start, on random vectors.

    Returns the findings if all pass, and otherwise raises an `InputError` that names the parts
    that are wrong.
    """
    with together():
        operators = first_operators(problem)
        box = make_box(operators)
        psi = Psi(operators, box.theta(box.start))
        psi.prepare()
        findings = list(_products(psi, seed))
        # A wrong adjoint would make every derivative look wrong too.
        if all(finding.passed for finding in findings) and not problem.forward._is_linear:
            findings.append(_jacobian(psi, seed))
            psi = Psi(operators, psi.theta)
        if all(finding.passed for finding in findings):
            findings += _derivatives(psi, box, seed)
        if wrong := [finding.part for finding in findings if not finding.passed]:
            raise InputError("\n".join([f"check failed: {'; '.join(wrong)}", *map(str, findings)]))
    return findings


def _mismatch(left: Array, right: Array, floor: float = 0.0) -> float:
    size = max(np.abs(left).max(), np.abs(right).max(), floor)
    return float(np.abs(left - right).max() / size) if size != 0 else 0.0


def _products(psi: Psi, seed: int) -> Iterator[Finding]:
    operators = psi.operators
    linearity, adjoint = product_errors(operators, psi.forward_values, seed, columns=4)
    # Single precision shows in both, and is no fault.
    rounding = linearity if linearity < _SINGLE_PRECISION else 0.0
    operators.model_precision = max(operators.model_precision, rounding)
    yield Finding("linearity of the forward model", linearity, _SINGLE_PRECISION)
    allowed = max(_PRODUCT_TOLERANCE, ADJOINT_MARGIN * rounding)
    yield Finding("adjoint of the forward model", adjoint, allowed)
    skew, negative = prior_errors(operators, psi.prior_values, seed)
    yield Finding("symmetry of the prior covariance", skew, _PRODUCT_TOLERANCE)
    yield Finding("positivity of the prior covariance", negative, 0.0)
    if has_own_prior(psi.problem) and not negative:
        error = sample_error(operators, psi.prior_values, seed)
        yield Finding("samples of the prior", error, SAMPLE_TOLERANCE)


def _jacobian(psi: Psi, seed: int) -> Finding:
    """Away from the prior's mean, where a missing factor such as exp(x) would be one."""
    operators = psi.operators
    draws = generators(seed, Stream.CHECK, range(1, 2))
    away = operators.fields(
        lambda _: operators.prior_sample(draws, psi.prior_values), 1, psi.prepare
    )
    for share in _SHARES_OF_A_DRAW:
        with suppress(SolveError):
            tangents.move(operators, (psi.mean + share * away)[:, 0], psi.forward_values)
            break
    x = tangents.place(operators, psi.forward_values)
    error = jacobian_error(Psi(operators, psi.theta), x, _JACOBIAN_TOLERANCE, seed)
    return Finding("Jacobian of the forward model", error, _JACOBIAN_TOLERANCE)


def _derivatives(psi: Psi, box: Box, seed: int) -> Iterator[Finding]:
    left, right = (gaussian(psi.size, seed, Stream.CHECK, range(k, k + 3)) for k in (0, 3))
    slope = box.slope(box.start)
    of_mean = psi.contract(left, 0 * left, with_mean=True)[:, -1] / 2
    claimed = slope[:, None] * np.c_[psi.contract(left, right), of_mean]

    def terms(point: Array, noise: bool) -> Array:
        # The two parts of Ψ are differenced apart, since either may be lost in the other.
        there = Psi(psi.operators, box.theta(point))
        image = there.noise(right) if noise else there.signal(right)
        return np.append(column_dots(left, image), -left[:, -1] @ there.misfit)

    longer = psi.operators.difference_step(1e-5, order=2) / 1e-5
    tolerance = max(_DERIVATIVE_TOLERANCE, 10 * np.sqrt(psi.operators.precision))
    for entry, label in enumerate(psi.problem.labels):
        noise, error = psi.problem.of_part("noise")[entry], np.inf
        for size in np.minimum(longer * np.array([1e-4, 1e-3, 1e-5]), 0.2):
            near, step = box.neighbour(box.start, entry, size)
            middle, values = (box.start + near) / 2, [terms(box.start, noise)]
            values += [terms(middle, noise), terms(near, noise)]
            # One-sided and of second order, so that a start on a bound can be tested.
            measured = (4 * values[1] - 3 * values[0] - values[2]) / step
            errors = [
                _mismatch(
                    measured[part], claimed[entry, part], 1e-4 * np.abs(values[0][part]).max()
                )
                for part in (slice(-1), slice(-1, None))
            ]
            if (error := min(error, max(errors))) <= tolerance:
                break
        yield Finding(f"derivative in {label}", error, tolerance)
