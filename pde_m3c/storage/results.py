"""A result on disk: result.json, fields.npz, XDMF for meshes, and the picture."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.methods.posterior.quantiles import Quantiles
from pde_m3c.methods.posterior.result import Result
from pde_m3c.model.space import Layout
from pde_m3c.readers.text import reading
from pde_m3c.storage import records
from pde_m3c.storage.atomic import staged
from pde_m3c.storage.xdmf import write_xdmf

RESULT, FIELDS, PICTURE = "result.json", "fields.npz", "summary.png"
_BY_NAME: tuple[str, ...] = ("theta", "theta_std", "theta_interval", "theta_monte_carlo_error")
_BY_NAME += ("coefficients", "coefficient_std", "scores", "fingerprints")
_PART = "part."


@dataclass(frozen=True)
class Fields(Quantiles):
    """A stored posterior, for all unknowns in the user's own order."""

    mean: Array
    std: Array
    coordinates: Array
    residuals: Array
    std_cost: dict[str, Any]
    parts: dict[str, Array]
    _left_out: Array | None
    times: Array | None = None
    components: int = 1
    logarithmic: bool = False

    def leave_one_out(self) -> tuple[Array, Array]:
        """The mean and the std, with noise, that the other data predict for each datum."""
        if self._left_out is None:
            raise InputError("an earlier release stored this result, without leave-one-out values")
        return self._left_out[0], self._left_out[1]


def write_result(
    folder: Path, run: str, result: Result, layout: Layout, draw: Callable[[Path], None]
) -> None:
    """Write every file, or none. The posterior of `result` is a `Fields`."""
    arrays = dict(vars(result.posterior))
    if arrays["times"] is None:
        del arrays["times"]
    parts = {_PART + name: values for name, values in arrays.pop("parts").items()}
    if result.posterior.logarithmic:
        lower, upper = result.posterior.interval()
        parts |= {"median": result.posterior.median, "lower": lower, "upper": upper}
    arrays |= parts | {"left_out": arrays.pop("_left_out")}
    record = {key: value for key, value in vars(result).items() if key != "posterior"}
    record |= {"seed": result.settings["seed"], "std_cost": arrays.pop("std_cost"), "run": run}
    if result.relative_error is None:
        del record["relative_error"]
    with staged(folder, last=RESULT) as stage:
        np.savez(stage / FIELDS, format=records.RESULT_FORMAT, run=run, **arrays)
        if layout.cells is not None:
            write_xdmf(
                stage / "fields.xdmf", layout, mean=arrays["mean"], std=arrays["std"], **parts
            )
        draw(stage / PICTURE)
        text = records.to_json(record, records.RESULT_FORMAT)
        (stage / RESULT).write_text(text + "\n", encoding="utf-8")
    if layout.cells is None:
        for name in ("fields.xdmf", "fields.h5"):  # Of the result that this one replaced.
            (folder / name).unlink(missing_ok=True)


def read_record(folder: Path) -> dict[str, Any]:
    """The contents of result.json."""
    with reading(path := folder / RESULT):
        return records.from_json(path.read_text(encoding="utf-8"), path, records.RESULT_FORMAT)


def load(folder: str | PathLike[str]) -> Result:
    """Read back the result that a run wrote to `folder`.

    Its `posterior` has `mean`, `std`, `coordinates`, `residuals`, `std_cost`, `parts`, `times`,
    `components`, `median`, `interval` and `leave_one_out`.
    """
    folder = Path(folder)
    record = read_record(folder)
    with reading(folder / FIELDS):
        arrays = records.read_archive(folder / FIELDS)
        stored = [arrays[name] for name in ("mean", "std", "coordinates", "residuals")]
        parts = {k.removeprefix(_PART): x for k, x in arrays.items() if k.startswith(_PART)}
        run, logarithmic = str(arrays["run"]), bool(arrays.get("logarithmic"))
        shape = arrays.get("times"), int(arrays.get("components", 1)), logarithmic
    with reading(folder / RESULT):
        if run != record["run"]:
            raise InputError(f"{folder} has files of two runs, one of them cut short; resume it")
        size = len(record["labels"])
        record |= {name: records.numbers(record.get(name, {})) for name in _BY_NAME} | {
            "correlation": np.array(record["correlation"], dtype=float).reshape(size, size),
            "history": records.history(record["history"]),
            "relative_error": record.get("relative_error"),
            "posterior": Fields(*stored, record["std_cost"], parts, arrays.get("left_out"), *shape),  # type: ignore[call-arg]
            "skipped": record.get("skipped", 0),
        }
        record |= records.numbers(
            {
                k: record.get(k)
                for k in ("log_evidence", "log_evidence_error", "linearization_error")
            }
        )
        return Result(**{field.name: record[field.name] for field in fields(Result)})
