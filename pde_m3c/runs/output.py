"""Writing a run's folder."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.team import on_root
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.search.state import CONVERGED
from pde_m3c.plots.fields import Panel
from pde_m3c.plots.summary import Extras, draw_summary, estimate_panel
from pde_m3c.runs.journal import Journal
from pde_m3c.runs.progress import Progress
from pde_m3c.storage.results import RESULT, Fields, read_record, write_result

type MakeExtras = Callable[[Result], Extras]


def write_folder(
    journal: Journal, result: Result, overwrite: bool, say: Progress, extras: MakeExtras | None
) -> None:
    """Compute the pointwise std and write the folder, unless it holds this run's result already."""
    folder, run, posterior = journal.folder, journal.checkpoint.run, result.posterior
    assert folder is not None
    if journal.finished_before:
        if not overwrite and on_root(lambda: _holds(folder, run)):
            return say(f"{folder} holds this run's result already; only --overwrite replaces it")
        journal.finished_before = False  # The search may have gone on, under a corrected model.
        journal.save(journal.checkpoint.state)
    say("computing the pointwise std")
    mean, std = posterior.whole(posterior.mean), posterior.whole(posterior.std)
    layout = posterior.layout()
    parts = {name: posterior.whole(values) for name, values in posterior.parts.items()}
    left_out = np.array(posterior.leave_one_out())
    fields = Fields(
        mean,
        std,
        layout.coordinates,
        posterior.residuals,
        posterior.std_cost,
        parts,
        left_out,
        layout.times,
        layout.components,
        posterior.logarithmic,
    )
    problem = journal.marginal.problem
    stored, truth, added = (
        replace(result, posterior=fields),
        problem.truth,
        Extras(),
    )
    if extras is not None and np.isfinite(mean).all():
        with suppress(SolveError):  # A picture is no reason to lose the result.
            added = extras(result)
    if truth is not None and not added.panels:
        panels = [Panel("Truth", fields.in_units(posterior.whole(truth))), estimate_panel(fields)]
        added = replace(added, panels=panels)

    def draw(path: Path) -> None:
        draw_summary(path, stored, problem.as_given(problem.data), layout, added)

    return on_root(lambda: write_result(folder, run, stored, layout, draw))


def _holds(folder: Path, run: str) -> bool:
    if not (folder / RESULT).exists():
        return False
    record = read_record(folder)
    return record.get("run") == run and record.get("status") == CONVERGED
