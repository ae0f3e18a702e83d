"""The options of a run."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import positive_number, whole_number

METHODS = ("auto", "m3c", "m3c-plain", "saa", "exact")
GRADIENTS = ("analytic", "fd-operator", "fd-objective")
SOLVERS = ("pcg", "ksp")


@dataclass(frozen=True)
class Settings:
    """What `estimate` documents as its options."""

    method: str = "auto"
    gradient: str = "analytic"
    solver: str = "pcg"
    seed: int = 0
    probes: int = 16
    max_probes: int = 1024
    probe_schedule: Callable[[int], int] | None = None
    rank: int = 30
    max_rank: int = 1500
    max_iterations: int = 200
    inner_iterations: int = 5
    max_solver_steps: int = 1000
    tolerance: float = 0.01
    step_tolerance: float = 1e-4
    monte_carlo_error: float = 0.2
    samples: int = 500
    widen: bool = False
    starts: int = 1
    scan: int = 32

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("gradient", GRADIENTS), ("solver", SOLVERS)):
            if (choice := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {choice!r}")
        least = {"seed": 0, "probes": 2, "max_probes": 2, "max_iterations": 0, "samples": 2}
        least |= {"inner_iterations": 1, "max_solver_steps": 1, "rank": 1, "max_rank": 1}
        least |= {"starts": 1, "scan": 0}
        for name, bound in least.items():
            object.__setattr__(self, name, whole_number(getattr(self, name), name, bound))
        for name in ("tolerance", "step_tolerance", "monte_carlo_error"):
            object.__setattr__(self, name, positive_number(getattr(self, name), name))

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Settings":
        """Settings from keyword arguments, naming the nearest option for an unknown one."""
        known = [field.name for field in fields(cls)]
        for name in options.keys() - known:
            nearest = get_close_matches(name, known, n=1, cutoff=0)[0]
            raise InputError(f"unknown option {name!r}; the nearest is {nearest!r}")
        return cls(**options)

    def scheduled_probes(self, iteration: int) -> int:
        """The least number of probes that the schedule, if any, asks for."""
        if self.probe_schedule is None:
            return 0
        return min(int(self.probe_schedule(iteration)), self.max_probes)

    def record(self) -> dict[str, Any]:
        """The settings as JSON holds them: a schedule by its first values."""
        record = dict(vars(self))
        if self.probe_schedule is not None:
            record["probe_schedule"] = [self.scheduled_probes(t) for t in range(20)]
        return record
