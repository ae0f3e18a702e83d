"""The checkpoint file."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.methods.nonlinear.course import Course
from pde_m3c.methods.nonlinear.tangency import Tangency
from pde_m3c.methods.search.state import State
from pde_m3c.model.box import Box
from pde_m3c.readers.text import reading
from pde_m3c.storage import records
from pde_m3c.storage.atomic import staged
from pde_m3c.storage.signatures import Signature

CHECKPOINT = "checkpoint.npz"
# They limit a run or shape its output, and do not change the path that it takes.
_MAY_CHANGE = {"max_iterations", "max_solver_steps", "max_probes", "starts", "scan"}
_MAY_CHANGE |= {"samples", "widen"}
_GROUPS = ("box", "state", "declared", "measured", "tangency", "course")
_NONLINEAR: dict[str, Any] = {"tangency": Tangency, "course": Course}


@dataclass
class Checkpoint:
    """A run after an outer iteration.

    `run` ties it to the result that the run writes. The `box` is kept, so that a release which
    chooses other starts and bounds still reads the `state` in the right coordinates. Only a
    nonlinear model has a `tangency` and a `course`.
    """

    run: str
    box: Box
    state: State
    settings: dict[str, Any]
    declared: Signature
    measured: Signature
    counts: dict[str, int]
    seconds: float
    format: int = records.CHECKPOINT_FORMAT
    tangency: Tangency | None = None
    course: Course | None = None

    def write(self, folder: Path) -> None:
        """Replace the folder's checkpoint. Arrays go into the archive, and the rest into JSON."""
        record = vars(self) | {"box": vars(self.box), "state": vars(self.state)}
        record |= {name: vars(record[name]) if record[name] else {} for name in _NONLINEAR}
        arrays: dict[str, Any] = {}
        for group in _GROUPS:
            items = record[group].items()
            arrays |= {f"{group}.{k}": v for k, v in items if isinstance(v, np.ndarray)}
            record[group] = {k: v for k, v in items if not isinstance(v, np.ndarray)}
        with staged(folder) as stage:
            np.savez(stage / CHECKPOINT, record=records.to_json(record, self.format), **arrays)

    @classmethod
    def read(cls, folder: Path) -> "Checkpoint | None":
        """The folder's checkpoint, if it has one."""
        path = folder / CHECKPOINT
        if not path.exists():
            return None
        with reading(path):
            arrays = records.read_archive(path)
            record = records.from_json(str(arrays.pop("record")), path, records.CHECKPOINT_FORMAT)
            for key, value in arrays.items():
                group, name = key.split(".", 1)
                record[group][name] = value
            record["state"]["history"] = records.history(record["state"]["history"])
            if record["format"] == 1:  # It had no knees.
                record["box"] |= dict.fromkeys(("power", "knee"), 0 * record["box"]["scale"])
            record |= {"box": Box(**record["box"]), "state": State(**record["state"])}
            for name, kind in _NONLINEAR.items():
                record[name] = kind(**record[name]) if record.get(name) else None
            return cls(**{field.name: record[field.name] for field in fields(cls)})

    def changed_settings(self, settings: dict[str, Any]) -> list[str]:
        """Those `settings` that would lead the run down another path."""
        return [
            f"{name} (it was {value!r}, and is now {settings.get(name)!r})"
            for name, value in self.settings.items()
            if name not in _MAY_CHANGE and settings.get(name) != value
        ]
