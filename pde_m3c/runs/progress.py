"""The lines that a run prints as it goes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pde_m3c.linalg.team import is_root

type Progress = Callable[[str], None]


def on_one_rank(progress: Progress | None) -> Progress:
    """`progress` for the root, without empty lines; for the other ranks, nothing."""

    def say(text: str) -> None:
        if progress is not None and text and is_root():
            progress(text)

    return say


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
