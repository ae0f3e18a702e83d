"""Writing a run's folder."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pde_m3c.errors import SolveError
from pde_m3c.linalg.stages import Progress, stage
from pde_m3c.linalg.team import on_root
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.search.state import CONVERGED
from pde_m3c.plots.fields import Panel
from pde_m3c.plots.summary import Extras, estimate_panel, save_summary
from pde_m3c.runs.journal import Journal
from pde_m3c.storage.results import RESULT, read_record, write_result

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
    fields, truth, added = posterior._stored(), journal.marginal.problem.truth, Extras()
    stored = replace(result, posterior=fields)
    with stage("the picture and the files"):
        if extras is not None and np.isfinite(fields.mean).all():
            with suppress(SolveError):  # A picture is no reason to lose the result.
                added = extras(result)
        if truth is not None and not added.panels:
            true = Panel("Truth", fields.in_units(posterior.whole(truth)))
            added = replace(added, panels=[true, estimate_panel(fields)])
        draw = partial(save_summary, result=stored, extras=added)
        return on_root(lambda: write_result(folder, run, stored, draw))


def _holds(folder: Path, run: str) -> bool:
    if not (folder / RESULT).exists():
        return False
    record = read_record(folder)
    return record.get("run") == run and record.get("status") == CONVERGED
