"""A run's checkpoint: begun, or taken over from an earlier run, and saved as the run goes."""

import time
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.team import from_root, on_root
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.nonlinear.course import Course
from pde_m3c.methods.nonlinear.tangency import Tangency
from pde_m3c.methods.search.driver import make_search
from pde_m3c.methods.search.state import CONVERGED, State
from pde_m3c.methods.settings import Settings
from pde_m3c.model.box import make_box
from pde_m3c.model.keeping import SEARCH_PRODUCTS, Keeper
from pde_m3c.model.operator_tests import has_own_prior, require_adjoint, require_prior
from pde_m3c.model.operators import Operators
from pde_m3c.model.starts import forward_starts
from pde_m3c.storage import signatures
from pde_m3c.storage.checkpoints import Checkpoint
from pde_m3c.storage.records import CHECKPOINT_FORMAT


class Journal:
    """The clock, the counts and the state of one run, kept in `folder` if there is one.

    Attributes:
        finished_before: Whether the `earlier` run had converged. Its files are then left alone.
        notes: Warnings about the resumption.
    """

    def __init__(
        self,
        operators: Operators,
        settings: Settings,
        folder: Path | None,
        earlier: Checkpoint | None,
    ) -> None:
        self._started, self.folder, problem = time.perf_counter(), folder, operators.problem
        self.finished_before = earlier is not None and earlier.state.status == CONVERGED
        self.notes: list[str] = []
        declared, record = signatures.declared(problem), settings.record()
        if earlier is not None:
            changes = signatures.differences(earlier.declared, declared)
            self._refuse(earlier.changed_settings(record) + changes)
        require_adjoint(operators, forward_starts(problem), "at the start")
        if not problem.forward.parameters:
            # A tangent's table lasts for one step, unless only its scale changes.
            lasts = problem.forward._is_linear or problem.forward._log_scale is not None
            Keeper(operators).keep({}, SEARCH_PRODUCTS // (1 if problem.size else 2) * lasts)
        box = make_box(operators) if earlier is None else earlier.box
        self.marginal = Marginal(operators, box, settings)
        if has_own_prior(problem):
            require_prior(operators, problem.values("prior", box.theta(box.start)))
        measured = {} if folder is None else signatures.measured(self.marginal.psi(box.start))
        if earlier is None:
            run, state = (
                from_root(uuid.uuid4().hex),
                make_search(self.marginal).first_state(box.start),
            )
            self.checkpoint = Checkpoint(run, box, state, record, declared, measured, {}, 0.0)
        else:
            self._resume(earlier, signatures.differences(earlier.measured, measured))

    @property
    def seconds(self) -> float:
        """The time so far, with that of earlier runs."""
        return time.perf_counter() - self._started

    def _refuse(self, changes: list[str]) -> None:
        if changes:
            raise InputError(
                f"cannot resume the run in {self.folder}, since these differ: {', '.join(changes)}"
            )

    def _resume(self, earlier: Checkpoint, changes: list[str]) -> None:
        corrected = signatures.revised(self.marginal.problem) if earlier.format == 1 else []
        self._refuse([name for name in changes if name not in corrected])
        record = self.marginal.settings.record()
        self.checkpoint = replace(earlier, settings=record, format=CHECKPOINT_FORMAT)
        self._started -= earlier.seconds
        self.marginal.operators.resume_counts(earlier.counts)
        # With higher limits, a run that gave up may get further.
        if not self.finished_before and earlier.settings != record:
            earlier.state.status, earlier.state.rejections = None, 0
        if earlier.format == 1:
            self._migrate(changes)

    def _migrate(self, changes: list[str]) -> None:
        """Start again from the θ of a first-release checkpoint, if its problem was corrected."""
        marginal, old, state = self.marginal, self.checkpoint.box, self.checkpoint.state
        box, theta = make_box(marginal.operators), old.theta(state.estimate)
        held = (state.estimate <= old.lower) & (box.limits[0] < theta / 2)
        held |= (state.estimate >= old.upper) & (box.limits[1] > theta * 2)
        if not (changes := changes + ["the bounds"] * bool(np.any(held & box.logarithmic))):
            marginal.box = replace(old, power=box.power)
            return
        marginal.box = box
        state = replace(make_search(marginal).first_state(box.point(theta)), history=state.history)
        measured = signatures.measured(marginal.psi(box.start))
        self.checkpoint = replace(self.checkpoint, state=state, measured=measured)
        self.notes.append(
            f"The checkpoint is from an earlier release, since which {' and '.join(changes)} "
            "has been corrected. The search resumed from its θ, with the corrected model."
        )

    def save_round(self, state: State, tangency: Tangency, course: Course) -> None:
        """As `save`, for a nonlinear model."""
        self.checkpoint.tangency, self.checkpoint.course = tangency, course
        self.save(state)

    def save(self, state: State) -> None:
        """Make `state` the checkpoint's. Collective."""
        self.checkpoint.state = state
        if (folder := self.folder) is not None and not self.finished_before:
            box, counts = self.marginal.box, self.marginal.operators.counts()
            record, seconds = self.marginal.settings.record(), self.seconds
            self.checkpoint = replace(
                self.checkpoint, box=box, counts=counts, settings=record, seconds=seconds
            )
            on_root(lambda: self.checkpoint.write(folder))
