"""The checkpoint file, and the test that it belongs to the run at hand."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.io import records
from pde_m3c.io.atomic import staged
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.probes import Stream, generators
from pde_m3c.methods.marginal import Marginal
from pde_m3c.methods.state import State

CHECKPOINT = "checkpoint.npz"
# They limit a run or shape its output, and do not change the path that it takes.
_MAY_CHANGE = ("max_iterations", "max_solver_steps", "max_probes", "samples", "widen")


@dataclass
class Checkpoint:
    """A run after an outer iteration. `run` ties it to the result that the run writes."""

    run: str
    state: State
    settings: dict[str, Any]
    signature: dict[str, Array]
    counts: dict[str, int]
    seconds: float

    def write(self, folder: Path) -> None:
        """Replace the folder's checkpoint."""
        state = vars(self.state)
        arrays = {f"state.{k}": v for k, v in state.items() if isinstance(v, np.ndarray)}
        arrays |= {f"signature.{name}": value for name, value in self.signature.items()}
        record = {key: value for key, value in vars(self).items() if key != "signature"}
        record["state"] = {k: v for k, v in state.items() if not isinstance(v, np.ndarray)}
        with staged(folder) as stage:
            np.savez(stage / CHECKPOINT, record=records.to_json(record), **arrays)  # type: ignore[arg-type]

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint | None":
        """The folder's checkpoint, if it has one."""
        path = folder / CHECKPOINT
        if not path.exists():
            return None
        with records.reading(path):
            arrays = records.read_archive(path)
            record = records.from_json(str(arrays.pop("record")), path)
            record["signature"] = {}
            for key, value in arrays.items():
                group, name = key.split(".", 1)
                record[group][name] = value
            record["state"]["history"] = records.history(record["state"]["history"])
            record["state"] = State(**record["state"])
            return cls(**{field.name: record[field.name] for field in fields(cls)})

    def require_same_run(self, other: "Checkpoint", folder: Path) -> None:
        """Refuse to go on as `other` if its data, model or settings differ from these."""
        changes = [
            f"{name} (it was {value!r}, and is now {other.settings.get(name)!r})"
            for name, value in self.settings.items()
            if name not in _MAY_CHANGE and other.settings.get(name) != value
        ]
        for name in sorted(self.signature.keys() | other.signature.keys()):
            before, now = self.signature.get(name), other.signature.get(name)
            # Not by hash: on another rank count the same numbers differ by rounding.
            if (
                before is None
                or now is None
                or before.shape != now.shape
                or np.abs(before - now).max() > 1e-7 * np.abs(before).max()
            ):
                changes.append(name)
        if changes:
            raise InputError(
                f"cannot resume the run in {folder}, since these differ: {', '.join(changes)}"
            )


def signature(marginal: Marginal) -> dict[str, Array]:
    """Numbers that tell this problem from another, by the name of the part that they test."""
    problem, operators, box = marginal.problem, marginal.operators, marginal.box
    psi = marginal.psi(box.start)

    def work(_: slice) -> dict[str, Array]:
        x = problem.space.white_noise(generators(0, Stream.CHECK, range(1)))
        spread = operators.covariance(x, psi.prior_values)
        return {
            "the forward model": psi.forward(x) + operators.offset(psi.forward_values),
            "the prior covariance": operators.dots(x, spread),
            "the prior mean": operators.dots(x, psi.mean),
        }

    parts = {"the data": problem.data, "the noise": psi.noise} | psi.share(work, 1)[0]
    slopes = box.slope(box.start) * problem.penalty(psi.theta)[1]
    curvatures = box.slope(box.start) ** 2 * problem.penalty(psi.theta)[2]
    for name, part in problem.slices.items():
        parts[f"the start of {name}"] = psi.theta[part]
        parts[f"the bounds of {name}"] = np.arcsinh(
            np.r_[box.lower[part], box.upper[part]].clip(-1e30, 1e30)
        )
        parts[f"the hyperprior of {name}"] = np.r_[slopes[part], curvatures[part]]
    return parts
