"""Tables in CSV, TSV, whitespace-separated and GeoEAS text, and in workbooks."""

import difflib
import math
import re
import unicodedata
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.readers.sheets import is_workbook, sheet_text
from pde_m3c.readers.table_layout import Layout, find_layout
from pde_m3c.readers.table_numbers import (
    OTHER_MARK,
    SET_DECIMAL,
    fault,
    is_gap,
    parse,
    proven_marks,
)
from pde_m3c.readers.text import is_unicode, read_text, reading

# Which rows may lack a value: all, none, or those that are marked.
type Gaps = bool | np.ndarray

_PLAIN = re.compile(r"[-+.eE0-9]*")
# Western languages have no such runs, so Windows-1252 would be the wrong code page.
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f]{3}")
# Each field becomes a Python string, many times the size of its text.
_MEMORY_PER_BYTE = 12


class Table:
    """Columns of text, converted when they are asked for.

    A column is given by its name, in any letter case and spacing, or by its position from 1.

    Attributes:
        names: The header as written; empty if the file has none.
        lines: The line of the file on which each data row begins, from 1.
        width: The number of columns.
    """

    def __init__(self, path: Path, layout: Layout, decimal: str | None) -> None:
        self.path = path
        self.names = layout.header.fields if layout.header else []
        self.lines = [row.line for row in layout.rows]
        self.width = len(layout.rows[0].fields)
        self._layout = layout
        self._decimal = decimal

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        rival = self._layout.rival
        return bool(_matches(name, self.names + (rival.fields if rival else [])))

    def _optional(self, gaps: Gaps) -> np.ndarray:
        return np.broadcast_to(gaps if np.size(gaps) in (1, len(self)) else False, len(self))

    def labels(self, name: str | int, gaps: Gaps = False) -> list[str]:
        """A column as text, none of it empty but where `gaps` allows."""
        column = self.find(name)
        fields = self._fields(column)
        for empty in np.flatnonzero(np.equal(fields, "") & ~self._optional(gaps)).tolist():
            raise self._error(empty, column, "the label is missing")
        row = next((row for row, field in enumerate(fields) if _OTHER_SCRIPT.search(field)), None)
        if row is not None and not (is_workbook(self.path) or is_unicode(self.path)):
            raise self._error(row, column, "the code page is unknown; save the file as UTF-8")
        return [unicodedata.normalize("NFC", field) for field in fields]

    def numbers(self, name: str | int, gaps: Gaps = False) -> Array:
        """A column as finite numbers, shape (rows,); or NaN for no value, where `gaps` allows."""
        column = self.find(name)
        fields = self._fields(column)
        if self._decimal != "," and _PLAIN.fullmatch("".join(fields)):
            with suppress(ValueError):
                values = np.array(fields, dtype=np.float64)
                # Most columns end here, without a look at each field.
                if np.isfinite(values).all() and (self._decimal or self._points_are_decimal):
                    return values
        mark = self._decimal or self._find_mark(column)
        values, optional = np.empty(len(fields)), self._optional(gaps)
        for row, field in enumerate(fields):
            value = parse(field, mark)
            if value is None and optional[row] and is_gap(field):
                value = np.nan
            elif value is None or not math.isfinite(value):
                raise self._error(row, column, fault(field, mark))
            values[row] = value
        return values

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that some field of the table proves."""
        return set(proven_marks(field for row in self._layout.rows for field in row.fields))

    @cached_property
    def _points_are_decimal(self) -> bool:
        """Whether nothing hints at a locale that writes 1234 as 1.234."""
        if self._layout.separator == ";":
            return False
        fields = (field for row in self._layout.rows for field in row.fields if "," in field)
        return "," not in proven_marks(fields)

    def _find_mark(self, column: int) -> str:
        """The decimal mark of a column, which must leave no doubt about a value like 1,234."""
        fields = self._fields(column)
        marks = proven_marks(fields) or (list(self._marks) if len(self._marks) == 1 else [])
        mark = max(".,", key=marks.count)
        other = OTHER_MARK[mark]
        known = bool(marks) or self._points_are_decimal
        grouped = any(other in field and proven_marks([field]) == [mark] for field in fields)
        for row, field in enumerate(fields):
            if (other in field and not grouped) or (mark in field and not known):
                point, comma = parse(field, "."), parse(field, ",")
                if point is not None and comma is not None:
                    cause = f"{field!r} may mean {point:g} or {comma:g}; {SET_DECIMAL}"
                    raise self._error(row, column, cause)
        return mark

    def _fields(self, column: int) -> list[str]:
        return [row.fields[column] for row in self._layout.rows]

    def find(self, name: str | int) -> int:
        """The place of a column, from 0."""
        if not isinstance(name, str):
            return self._find_position(name)
        header, rival = self._layout.header, self._layout.rival
        if header is None:
            raise InputError(
                f"{self.path} has no column {name!r}: no header with {self.width} name(s) "
                f"stands above row {self.lines[0]}, where the data begin"
            )
        found = _matches(name, self.names)
        if len(found) == 1:
            return found[0]
        if found:
            positions = " and ".join(str(column + 1) for column in found)
            raise InputError(f"{self.path}: columns {positions} are each named {name!r}")
        if rival and (found := _matches(name, rival.fields)):
            field = "".join(self.names[found[0] : found[0] + 1])
            raise InputError(
                f"{self.path}, row {header.line}, column {name!r}: {fault(field, '.')}; "
                "if the row holds units or notes, begin it with #"
            )
        by_key = {_key(known): known for known in self.names}
        nearest = difflib.get_close_matches(_key(name), by_key, n=1, cutoff=0.5)
        raise InputError(
            f"{self.path} has no column {name!r}; its columns (row {header.line}) are "
            + ", ".join(map(repr, self.names))
            + "".join(f". Did you mean {by_key[key]!r}?" for key in nearest)
        )

    def _find_position(self, position: int) -> int:
        if isinstance(position, bool) or position not in range(1, self.width + 1):
            raise InputError(
                f"{self.path} has no column {position}; its columns are 1 to {self.width}"
            )
        header = self._layout.header
        if header and (self._layout.rival or self._layout.guessed):
            raise InputError(
                f"{self.path}, row {header.line}, column {position}: "
                f"{self.names[int(position) - 1]!r} is not a number, and may be a name or data; "
                "choose the column by its name in a header, and begin titles with #"
            )
        return int(position) - 1

    def _error(self, row: int, column: int, cause: str) -> InputError:
        name = repr(self.names[column]) if self.names and self.names[column] else column + 1
        return InputError(f"{self.path}, row {self.lines[row]}, column {name}: {cause}")


def read_table(path: Path, *, decimal: str | None = None, sheet: str | int | None = None) -> Table:
    """Read a table, finding its separator and header. `decimal` is "." or "," if known."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or "," for {path}, not {decimal!r}')
    with reading(path, "a table"):
        if is_workbook(path):
            layout = find_layout(path, sheet_text(path, sheet, decimal), decimal, "\t")
        elif sheet is not None:
            raise InputError(f"{path} is not a workbook, so it has no `sheet`")
        else:
            layout = find_layout(path, read_text(path, _MEMORY_PER_BYTE), decimal)
        return Table(path, layout, decimal)


def _key(name: str) -> str:
    return re.sub(r"[\s\u200b\ufeff]", "", unicodedata.normalize("NFKC", name)).casefold()


def _matches(name: str, names: list[str]) -> list[int]:
    """The columns called `name`. The exact spelling wins, as between t and T."""
    exact = [column for column, known in enumerate(names) if known == name]
    return exact or [column for column, known in enumerate(names) if _key(known) == _key(name)]
