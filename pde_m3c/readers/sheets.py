"""One sheet of an Excel or OpenDocument workbook, as tab-separated text."""

import csv
import io
import re
import zipfile
from pathlib import Path
from typing import Any

from pde_m3c.errors import InputError
from pde_m3c.linalg.memory import require_memory
from pde_m3c.readers.text import first_bytes

_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>/]*>')
_BYTES_PER_CELL = 100


def is_workbook(path: Path) -> bool:
    """By its content, since exports often give text the name of one."""
    if not (start := first_bytes(path)).startswith(b"PK\x03\x04"):
        return start.startswith(b"\xd0\xcf\x11\xe0")
    with zipfile.ZipFile(path) as archive:
        return any(re.fullmatch(r"xl/workbook\..*|content\.xml", x) for x in archive.namelist())


def sheet_text(path: Path, sheet: str | int | None, decimal: str | None) -> str:
    """A line for each row, so that messages have the sheet's own row numbers."""
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        _require_room(path)
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if sheet is None:
        filled = [name for name in names if book.get_sheet_by_name(name).height]
        if len(filled) != 1:
            raise InputError(
                f"{path} has the sheets {filled}; choose one with `sheet`"
                if filled
                else f"{path} is empty"
            )
        sheet = filled[0]
    elif isinstance(sheet, int) and 1 <= sheet <= len(names):
        sheet = names[sheet - 1]
    if sheet not in names:
        raise InputError(f"{path} has no sheet {sheet!r}; its sheets are {names}")
    rows = book.get_sheet_by_name(str(sheet)).to_python(skip_empty_area=False)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([_field(cell, decimal) for cell in row] for row in rows)
    return text.getvalue()


def _field(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal or ".")
    return " ".join(str(cell).split())


def _require_room(path: Path) -> None:
    """The library holds a sheet's whole rectangle, and ends the process if that does not fit."""
    with zipfile.ZipFile(path) as archive:
        require_memory(10 * sum(item.file_size for item in archive.infolist()), f"reading {path}")
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            cells = _CELL.findall(archive.read(name)) or [(b"A", b"1")]
            letters = max((letters for letters, _ in cells), key=lambda word: (len(word), word))
            columns = sum((letter - 64) * 26**k for k, letter in enumerate(letters[::-1][:9]))
            rows = max(int(row) for _, row in cells)
            remedy = "delete the stray cells far from the table"
            require_memory(
                _BYTES_PER_CELL * rows * columns, f"{rows:,} × {columns:,} cells in {path}", remedy
            )
