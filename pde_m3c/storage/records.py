"""Strict JSON and versioned archives: what results and checkpoints have in common."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError

RESULT_FORMAT, CHECKPOINT_FORMAT = 1, 2


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def to_json(record: dict[str, Any], version: int) -> str:
    """`record` with its format; arrays become lists, and what is not a number null."""
    return json.dumps(_plain({"format": version} | record), indent=1, allow_nan=False)


def from_json(text: str, path: Path, newest: int) -> dict[str, Any]:
    """A record, if this release can read its format."""
    record = json.loads(text)
    if record["format"] not in range(1, newest + 1):
        raise InputError(
            f"{path} has format {record['format']!r}, but this release reads up to format "
            f"{newest}; upgrade pde-m3c"
        )
    return record


def numbers(named: dict[str, Any]) -> dict[str, Any]:
    """Values by name as they were before JSON: floats and arrays, with NaN for null."""
    arrays = {name: np.array(value, dtype=float) for name, value in named.items()}
    return {name: array if array.ndim else float(array) for name, array in arrays.items()}


def history(lines: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The history as it was before JSON."""
    return [line | {"theta": numbers(line["theta"])} for line in lines]


def read_archive(path: Path) -> dict[str, Any]:
    """Every array of an .npz file. Nothing is unpickled."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)
