"""A result on disk: result.json, fields.npz, XDMF or NetCDF, and the picture."""

from collections.abc import Callable
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.posterior.stored import Fields, Scene
from pde_m3c.model.space import Layout
from pde_m3c.readers.text import reading
from pde_m3c.storage import records
from pde_m3c.storage.atomic import staged
from pde_m3c.storage.netcdf import write_netcdf
from pde_m3c.storage.xdmf import write_xdmf

RESULT, FIELDS, PICTURE = "result.json", "fields.npz", "summary.png"
_BY_NAME: tuple[str, ...] = ("theta", "theta_std", "theta_interval", "theta_monte_carlo_error")
_BY_NAME += ("coefficients", "coefficient_std", "scores", "fingerprints")
_PART = "part."
_PLAIN = ("coordinates", "residuals", "times", "components", "logarithmic")
_OF_LAYOUT = ("shape", "order", "cells", "cell_type", "image", "corners", "crs")


def write_result(folder: Path, run: str, result: Result, draw: Callable[[Path], None]) -> None:
    """Write every file, or none. The posterior of `result` is a `Fields` with its scene."""
    posterior, scene = result.posterior, result.posterior._scene
    maps = {"mean": posterior.mean, "std": posterior.std}
    maps |= {_PART + name: values for name, values in posterior.parts.items()}
    if posterior.logarithmic:
        maps |= dict(
            zip(
                ("median", "lower", "upper"), [posterior.median, *posterior.interval()], strict=True
            )
        )
    arrays = maps | {name: getattr(posterior, name) for name in _PLAIN} | _scene_arrays(scene)
    arrays |= {"left_out": posterior._left_out, "format": records.RESULT_FORMAT, "run": run}
    record = {key: value for key, value in vars(result).items() if key != "posterior"}
    record |= {"seed": result.settings["seed"], "std_cost": posterior.std_cost, "run": run}
    if result.relative_error is None:
        del record["relative_error"]
    with staged(folder, last=RESULT) as stage:
        np.savez(stage / FIELDS, **{name: x for name, x in arrays.items() if x is not None})
        if scene.layout.cells is not None:
            write_xdmf(stage / "fields.xdmf", scene.layout, **maps)
        elif scene.layout.shape is not None:
            write_netcdf(stage / "fields.nc", scene.layout, result, maps)
        draw(stage / PICTURE)
        text = records.to_json(record, records.RESULT_FORMAT)
        (stage / RESULT).write_text(text + "\n", encoding="utf-8")
        stale = {"fields.xdmf", "fields.h5", "fields.nc"} - {path.name for path in stage.iterdir()}
    for name in stale:  # Of the result that this one replaced.
        (folder / name).unlink(missing_ok=True)


def _scene_arrays(scene: Scene) -> dict[str, Any]:
    arrays = {f"layout.{name}": getattr(scene.layout, name) for name in _OF_LAYOUT}
    arrays |= {f"places.{number}": places for number, places in enumerate(scene.places)}
    return arrays | {
        "data": scene.data,
        "groups": scene.groups,
        "labels": np.array(scene.labels, str),
    }


def _fields(arrays: dict[str, Any], std_cost: dict[str, Any]) -> Fields:
    """Those of an earlier release lack some arrays, and are then scattered scalars."""

    def named(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

    coordinates, times, components = (
        arrays["coordinates"],
        arrays.get("times"),
        int(arrays.get("components", 1)),
    )
    geometry = {name: x if x.ndim else x.item() for name, x in named("layout.").items()}
    geometry |= {"shape": tuple(geometry["shape"].tolist())} if "shape" in geometry else {}
    layout = Layout(coordinates, times=times, components=components, **geometry)
    labels, places = np.array(arrays.get("labels", [])).tolist(), [*named("places.").values()]
    scene = Scene(layout, arrays.get("data"), labels, arrays.get("groups"), places)
    given = arrays["residuals"], std_cost, named(_PART), arrays.get("left_out"), times, components
    return Fields(
        arrays["mean"], arrays["std"], coordinates, *given, bool(arrays.get("logarithmic")), scene
    )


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
        run, posterior = str(arrays["run"]), _fields(arrays, record.get("std_cost", {}))
    with reading(folder / RESULT):
        if run != record["run"]:
            raise InputError(f"{folder} has files of two runs, one of them cut short; resume it")
        size = len(record["labels"])
        record |= {name: records.numbers(record.get(name, {})) for name in _BY_NAME} | {
            "correlation": np.array(record["correlation"], dtype=float).reshape(size, size),
            "history": records.history(record["history"]),
            "relative_error": record.get("relative_error"),
            "posterior": posterior,
            "skipped": record.get("skipped", 0),
        }
        record |= records.numbers(
            {
                k: record.get(k)
                for k in ("log_evidence", "log_evidence_error", "linearization_error")
            }
        )
        return Result(**{field.name: record[field.name] for field in fields(Result)})
