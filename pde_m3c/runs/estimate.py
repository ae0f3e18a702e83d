"""`estimate`: a method joined to its checkpoints, its progress and its output."""

from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from pde_m3c.errors import InputError
from pde_m3c.linalg.faults import together
from pde_m3c.linalg.launch import join
from pde_m3c.linalg.stages import Progress, stage
from pde_m3c.methods.nonlinear.rounds import Rounds
from pde_m3c.methods.posterior.conclusion import conclude
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.search.automatic import Driver, first_method
from pde_m3c.methods.search.basins import explore
from pde_m3c.methods.search.driver import make_search, require_room
from pde_m3c.methods.search.scan import better_start
from pde_m3c.methods.search.state import State
from pde_m3c.methods.settings import Settings
from pde_m3c.model.first_tangent import first_operators
from pde_m3c.model.problem import Problem
from pde_m3c.runs.journal import Journal
from pde_m3c.runs.output import write_folder
from pde_m3c.runs.progress import iteration_line, watched
from pde_m3c.storage.checkpoints import Checkpoint
from pde_m3c.storage.folder import claimed


def estimate(
    problem: Problem,
    method: str = "auto",
    *,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Estimate θ by marginal MAP, and reconstruct x. Under MPI, call it on every rank.

    A run that does not converge still returns, and says why in `status`. Bad input raises
    `InputError`, and a solve that fails at the start `SolveError`.

    Args:
        method: "auto", "m3c", "m3c-plain", "saa" or "exact".
        out: A folder for the checkpoint and the result.
        resume: Go on from the checkpoint in `out`, if there is one.
        overwrite: Replace what an earlier run left in `out`.
        progress: Called on one rank with a line for each iteration and then the summary, as
            `print` would be; and with the stage, after ten silent seconds. On a terminal a bar
            takes the place of the latter.
        options: `seed`, `probes`, `gradient`, `max_iterations` and the others in docs/api.md.
    """
    join()
    settings = Settings.from_options(options | {"method": method})
    if out is None and resume:
        raise InputError("resume needs the folder of the earlier run as `out`")
    folder = None if out is None else Path(out)
    claim = nullcontext() if folder is None else claimed(folder, resume=resume, overwrite=overwrite)
    with together(), claim as earlier, watched(progress) as say:
        journal, result = run(problem, settings, folder, earlier, say)
        if folder is not None:
            write_folder(journal, result, overwrite, say, None)
        result.posterior._is_watched = progress is not None
        return result


def run(
    problem: Problem,
    settings: Settings,
    folder: Path | None,
    earlier: Checkpoint | None,
    say: Progress,
) -> tuple[Journal, Result]:
    """The search to its end, from the `earlier` checkpoint if there is one, and its result."""
    automatic, reason = settings.method == "auto", ""
    if automatic:
        method, reason = first_method(problem, earlier.settings["method"] if earlier else None)
        settings = replace(settings, method=method)
    require_room(problem, settings)
    with stage("testing and keeping the operators"):
        journal = Journal(first_operators(problem), settings, folder, earlier)
    journal.marginal.report = say
    if earlier is not None:
        say(f"resuming after iteration {len(earlier.state.history)}")
    for text in (*journal.notes, reason):
        say(text)

    def report(state: State) -> None:
        say(iteration_line(state.history[-1], journal.seconds))

    def after_iteration(state: State) -> None:
        journal.save(state)
        report(state)

    marginal, state = journal.marginal, journal.checkpoint.state
    journal.save(state)
    driver = Driver(marginal, automatic)
    if problem.forward._is_linear:
        search = make_search(marginal)
        lowest = explore(*driver(search, better_start(search, state), after_iteration))
    else:
        saved = journal.checkpoint.tangency, journal.checkpoint.course
        lowest = Rounds(marginal, driver, saved, journal.save_round, report).run(state)
    journal.marginal.report = None  # The result would keep it, and could then not be pickled.
    journal.save(lowest.state)
    with stage("the posterior mean and its tests"):
        result = conclude(lowest, problem.notes + journal.notes, lambda: journal.seconds)
    say(str(result))
    return journal, result
