"""A whole run: the search, its checkpoints, the uncertainty and the output folder."""

import platform
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.faults import together
from pde_m3c.linalg.launch import join
from pde_m3c.linalg.memory import require_memory
from pde_m3c.linalg.team import from_root, is_root, on_root
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.posterior.conclusion import conclude
from pde_m3c.methods.posterior.field import Posterior
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.search.basins import explore
from pde_m3c.methods.search.driver import choose_method, drive, make_search
from pde_m3c.methods.search.state import CONVERGED, State
from pde_m3c.methods.settings import Settings
from pde_m3c.model.adjoint_test import require_adjoint
from pde_m3c.model.box import make_box
from pde_m3c.model.operators import Operators
from pde_m3c.model.problem import Problem
from pde_m3c.model.psi import require_dense
from pde_m3c.model.starts import forward_starts
from pde_m3c.plots.summary import Extras, Panel, draw_summary
from pde_m3c.storage import signatures
from pde_m3c.storage.checkpoints import Checkpoint
from pde_m3c.storage.folder import claimed
from pde_m3c.storage.records import CHECKPOINT_FORMAT
from pde_m3c.storage.results import RESULT, Fields, read_record, write_result
from pde_m3c.version import __version__

type Progress = Callable[[str], None]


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
            `print` would be.
        options: `seed`, `probes`, `gradient`, `max_iterations` and the others in docs/api.md.
    """
    join()
    settings = Settings.from_options(options | {"method": method})
    if out is None and resume:
        raise InputError("resume needs the folder of the earlier run as `out`")
    folder = None if out is None else Path(out)
    claim = nullcontext() if folder is None else claimed(folder, resume=resume, overwrite=overwrite)
    with together(), claim as earlier:
        run = Run(problem, settings, folder, earlier, progress)
        result = run.search()
        run.write(result, overwrite)
        return result


class Run:
    """One estimate, with its clock, its counts and its checkpoints in `folder`, if any."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        folder: Path | None,
        earlier: Checkpoint | None,
        progress: Progress | None,
    ) -> None:
        self._started = time.perf_counter()
        self._folder, self._progress = folder, progress if is_root() else None
        settings, self._reason = choose_method(problem, settings)
        if settings.method == "exact":
            require_dense(len(problem.data))
        else:
            require_memory(
                80.0 * len(problem.data) * settings.probes, f"{settings.probes:,} probes"
            )
        operators = Operators(problem)
        declared, record = signatures.declared(problem), settings.record()
        if earlier is not None:
            changes = signatures.differences(earlier.declared, declared)
            self._refuse(earlier.changed_settings(record) + changes)
        require_adjoint(operators, forward_starts(problem), "at the start")
        operators.tabulate()
        box = make_box(operators) if earlier is None else earlier.box
        self._marginal = Marginal(operators, box, settings)
        self._method = make_search(self._marginal)
        measured = {} if folder is None else signatures.measured(self._marginal.psi(box.start))
        self._finished_before = earlier is not None and earlier.state.status == CONVERGED
        self._notes = list(problem.notes)
        if earlier is None:
            run, state = from_root(uuid.uuid4().hex), self._method.first_state(box.start)
            self._checkpoint = Checkpoint(run, box, state, record, declared, measured, {}, 0.0)
            return
        changes = signatures.differences(earlier.measured, measured)
        corrected = signatures.revised(problem) if earlier.format == 1 else []
        self._refuse([name for name in changes if name not in corrected])
        self._checkpoint = replace(earlier, settings=record, format=CHECKPOINT_FORMAT)
        self._started -= earlier.seconds
        operators.resume_counts(earlier.counts)
        # With higher limits, a run that gave up may get further.
        if not self._finished_before and earlier.settings != record:
            earlier.state.status, earlier.state.rejections = None, 0
        self._say(f"resuming after iteration {len(earlier.state.history)}")
        if earlier.format == 1:
            self._migrate(changes)

    def _migrate(self, changes: list[str]) -> None:
        """Start again from the θ of a first-release checkpoint, if its problem was corrected."""
        marginal, old, state = self._marginal, self._checkpoint.box, self._checkpoint.state
        box, theta = make_box(marginal.operators), old.theta(state.estimate)
        held = (state.estimate <= old.lower) & (box.limits[0] < theta / 2)
        held |= (state.estimate >= old.upper) & (box.limits[1] > theta * 2)
        if not (changes := changes + ["the bounds"] * bool(np.any(held & box.logarithmic))):
            marginal.box = replace(old, power=box.power)
            return
        marginal.box = box
        state = replace(self._method.first_state(box.point(theta)), history=state.history)
        measured = signatures.measured(marginal.psi(box.start))
        self._checkpoint = replace(self._checkpoint, state=state, measured=measured)
        self._notes.append(
            f"The checkpoint is from an earlier release, since which {' and '.join(changes)} "
            "has been corrected. The search resumed from its θ, with the corrected model."
        )
        self._say(self._notes[-1])

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            raise InputError(
                f"cannot resume the run in {self._folder}, since these differ: {', '.join(changes)}"
            )

    def _say(self, text: str) -> None:
        if self._progress is not None and text:
            self._progress(text)

    def _save(self, state: State) -> None:
        self._checkpoint.state = state
        if (folder := self._folder) is not None and not self._finished_before:
            counts, seconds = self._marginal.operators.counts(), time.perf_counter() - self._started
            self._checkpoint = replace(
                self._checkpoint, box=self._marginal.box, counts=counts, seconds=seconds
            )
            on_root(lambda: self._checkpoint.write(folder))

    def _after_iteration(self, state: State) -> None:
        self._save(state)
        self._say(_progress_line(state.history[-1], time.perf_counter() - self._started))

    def search(self) -> Result:
        """Run the method to its end, and solve for the posterior mean."""
        marginal, problem = self._marginal, self._marginal.problem
        self._say(self._reason)
        self._save(self._checkpoint.state)
        state = drive(self._method, self._checkpoint.state, self._after_iteration)
        lowest = explore(self._method, state)
        self._save(state := lowest.state)
        laplace, posterior, notes = conclude(lowest)
        theta = marginal.box.theta(state.estimate)
        lower, upper = (problem.named(end) for end in laplace.interval)
        assert state.status is not None
        result = Result(
            status=state.status,
            method=marginal.settings.method,
            theta=problem.named(theta),
            theta_std=problem.named(laplace.std),
            theta_interval={name: np.array([lower[name], upper[name]]) for name in lower},
            theta_monte_carlo_error=problem.named(laplace.monte_carlo_error),
            labels=problem.labels,
            correlation=laplace.correlation,
            warnings=notes + self._notes,
            counts=marginal.operators.counts(),
            seconds=time.perf_counter() - self._started,
            history=state.history,
            relative_error=_relative_error(marginal.operators, posterior),
            settings=marginal.settings.record(),
            versions=_versions(),
            posterior=posterior,
        )
        self._say(str(result))
        return result

    def write(
        self, result: Result, overwrite: bool, extras: Callable[[Result], Extras] | None = None
    ) -> None:
        """Compute the pointwise std and write the folder, unless it holds this result already."""
        folder, run, posterior = self._folder, self._checkpoint.run, result.posterior
        if folder is None:
            return
        if self._finished_before and not overwrite and on_root(lambda: _holds(folder, run)):
            self._say(f"{folder} holds this run's result already; only --overwrite replaces it")
            return
        if self._finished_before:  # The search may have gone on, under a corrected model.
            self._finished_before = False
            self._save(self._checkpoint.state)
        self._say("computing the pointwise std")
        mean, std, layout = (
            posterior.whole(posterior.mean),
            posterior.whole(posterior.std),
            posterior.layout(),
        )
        fields = Fields(mean, std, layout.coordinates, posterior.residuals, posterior.std_cost)
        stored, truth = replace(result, posterior=fields), self._marginal.problem.truth
        added = Extras()
        if extras is not None and np.isfinite(mean).all():
            with suppress(SolveError):  # A picture is no reason to lose the result.
                added = extras(result)
        if truth is not None and not added.panels:
            panels = [Panel("Truth", posterior.whole(truth)), Panel("Posterior mean", mean)]
            added = replace(added, panels=panels)

        def draw(path: Path) -> None:
            draw_summary(path, stored, layout, added)

        on_root(lambda: write_result(folder, run, stored, layout, draw))


def _holds(folder: Path, run: str) -> bool:
    if not (folder / RESULT).exists():
        return False
    record = read_record(folder)
    return record.get("run") == run and record.get("status") == CONVERGED


def _relative_error(operators: Operators, posterior: Posterior) -> float | None:
    if (truth := operators.problem.truth) is None:
        return None
    block = np.c_[posterior.mean - truth, truth]
    error, size = operators.dots(block, block)
    return float(np.sqrt(error / size)) if size else None


def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "mpi4py", "petsc4py", "dolfinx")
    loaded = {name: sys.modules[name].__version__ for name in libraries if name in sys.modules}
    return {"pde_m3c": __version__, "python": platform.python_version()} | loaded


def _progress_line(line: dict[str, Any], seconds: float) -> str:
    values = [
        f"{name} {value:.5g}"
        if np.size(value) == 1 and not np.ndim(value)
        else f"{name} {_brief(value)}"
        for name, value in line["theta"].items()
    ]
    measure = f"relative step {line.get('relative_step', 0):.1e}"
    if "objective" in line:
        measure = f"F {line['objective']:.2f}, can fall by {line['predicted_decrease']:.2g}"
    return f"{line['iteration']:3d} {seconds:6.1f} s  {measure}  |  {'  '.join(values)}"


def _brief(vector: Any) -> str:
    return (
        "["
        + ", ".join(f"{entry:.4g}" for entry in vector[:3])
        + (", …]" if len(vector) > 3 else "]")
    )
