"""The lines that a run prints as it goes."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from pde_m3c.linalg.stages import Progress, shown
from pde_m3c.linalg.team import is_root


def print_now(text: str) -> None:
    """`print`, for a log that someone is following."""
    print(text, flush=True)


def watched(progress: Progress | None) -> AbstractContextManager[Progress]:
    """The root shows its stages, and passes on the lines that are not empty."""
    progress = print_now if progress is print else progress
    wanted = progress is not None and is_root()
    return shown(progress, wanted=wanted, from_any_thread=progress is print_now)


def iteration_line(line: dict[str, Any], seconds: float) -> str:
    """One line of the history, in brief."""
    values = "  ".join(f"{name} {_brief(value)}" for name, value in line["theta"].items())
    measure = f"relative step {line.get('relative_step', 0):.1e}"
    if "objective" in line:
        error = f" ± {line['objective_error']:.2f}" if line.get("objective_error") else ""
        measure = f"F {line['objective']:.2f}{error}, can fall by {line['predicted_decrease']:.2g}"
    return f"{line['iteration']:3d} {seconds:6.1f} s  {measure}  |  {values}"


def _brief(value: Any) -> str:
    if not np.ndim(value):
        return f"{value:.5g}"
    return "[" + ", ".join([f"{entry:.4g}" for entry in value[:3]] + ["…"] * (len(value) > 3)) + "]"
