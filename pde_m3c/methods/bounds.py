"""The paper's sample-size bounds. They are sufficient, and very far from necessary."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from math import ceil, log, sqrt

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import positive_number


def _accuracy(epsilon: float, delta: float = 0.5) -> None:
    positive_number(epsilon, "epsilon")
    if not 0 < delta < 1:
        raise InputError(f"delta must lie between 0 and 1, not {delta}")


def lanczos_steps(epsilon: float, size: int, condition: float) -> int:
    """Steps that keep SLQ within ε/2 of Hutchinson's estimate for one m × m matrix."""
    _accuracy(epsilon)
    if not condition >= 1:
        raise InputError(f"a condition number is at least 1, not {condition}")
    root = sqrt(condition + 1)
    return max(1, ceil(root / 4 * log(4 / epsilon * size * (root + 1) * log(2 * condition))))


def slq_probes(epsilon: float, delta: float, frobenius: float, spectral: float) -> int:
    """Probes that put SLQ within ε of one log-determinant with probability 1 − δ.

    `frobenius` and `spectral` are the norms of the off-diagonal part of the matrix's logarithm.
    """
    _accuracy(epsilon, delta)
    return max(
        1, ceil(32 * (frobenius**2 / epsilon**2 + spectral / (2 * epsilon)) * log(2 / delta))
    )


@dataclass(frozen=True)
class Regularity:
    """The constants of the paper's assumptions on Ψ(θ) over the box.

    Attributes:
        size, parameters: m and p.
        radius: r, of a ball that holds the box.
        lipschitz: L_Ψ, in the spectral norm.
        smallest, largest: α and β, the bounds on the eigenvalues.
    """

    size: int
    parameters: int
    radius: float
    lipschitz: float
    smallest: float
    largest: float

    def __post_init__(self) -> None:
        for field in fields(self):
            positive_number(getattr(self, field.name), field.name)
        if self.smallest > self.largest:
            raise InputError("the smallest eigenvalue exceeds the largest")

    def _log_cover(self, factor: float, epsilon: float) -> float:
        """log γ, since γ itself overflows for tens of parameters."""
        ratio = factor * self.radius * self.size * self.lipschitz / (self.smallest * epsilon)
        return max(self.parameters * log(ratio), 0.0)

    def uniform_slq(
        self, epsilon: float, delta: float, frobenius: float, spectral: float
    ) -> tuple[int, int]:
        """Lanczos steps and probes for an error of ε over the whole box, with probability 1 − δ.

        The norms are those of `slq_probes`, at their largest over the box.
        """
        _accuracy(epsilon, delta)
        steps = lanczos_steps(epsilon / 2.5, self.size, self.largest / self.smallest)
        spread = 25 / 4 * frobenius**2 / epsilon**2 + 5 / 2 * spectral / epsilon
        return steps, max(1, ceil(32 * spread * (log(2 / delta) + self._log_cover(15, epsilon))))

    def m3c_probes(self, epsilon: float, delta: float, frobenius: float | None = None) -> int:
        """Nₜ for one iteration's εₜ and δₜ. `frobenius` bounds ‖Ψ‖_F; the default is √m β."""
        _accuracy(epsilon, delta)
        total = (frobenius or sqrt(self.size) * self.largest) / self.smallest
        spread = 16 * (2 * total**2 + epsilon * self.largest / self.smallest) / epsilon**2
        return ceil(spread * (log(2 / delta) + self._log_cover(12, epsilon)))

    def schedule(
        self, epsilon: float, delta: float, rho: float, first: int | None = None
    ) -> Callable[[int], int]:
        """t ↦ Nₜ for εₜ = ε ρᵗ and δₜ = δ (1 − ρ) ρᵗ, to give to `estimate` as `probe_schedule`.

        With `first`, the schedule keeps the theorem's rate of growth but starts from that many
        probes, and the guarantee no longer holds.
        """
        _accuracy(epsilon, delta)
        if not 0 < rho < 1:
            raise InputError(f"rho must lie between 0 and 1, not {rho}")

        def bound(iteration: int) -> int:
            decay = max(rho**iteration, 1e-30)
            return self.m3c_probes(epsilon * decay, delta * (1 - rho) * decay)

        return bound if first is None else lambda t: -(-first * bound(t) // bound(0))
