"""Tell the titles, the header and the data rows of a text table apart."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from pde_m3c.errors import InputError
from pde_m3c.readers.table_fields import (
    SPACES,
    Row,
    find_separator,
    is_comment,
    split,
    split_rows,
)
from pde_m3c.readers.table_numbers import is_number, is_value
from pde_m3c.readers.unpacking import plain_suffix

_ONE_UNIT = r"([nµμumckMG]?(m|s|g|Pa|Hz|V|K|W|J|N|L|l|mol)|sec|min|h|ft|deg|rad|°C?|%|ppm|dB)"
_UNIT = re.compile(rf"\[.*\]|\(.*\)|(1/)?{_ONE_UNIT}(\^?[23²³])?(/{_ONE_UNIT}(\^?[23²³])?)*")
_DASHES = re.compile(r"[-=–—_+:]+")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Data rows that all have the same number of fields, and what stands above them.

    `rival` is a row of text right above the header. It may be the true header, and the
    row taken for the header a faulty data row. `guessed` says that a table holds no
    numbers, so that nothing sets its first row apart as a header.
    """

    separator: str
    rows: list[Row]
    header: Row | None = None
    rival: Row | None = None
    guessed: bool = False


def find_layout(path: Path, text: str, decimal: str | None, separator: str = "") -> Layout:
    lines = text.split("\n")
    if plain_suffix(path) in (".eas", ".gslib") and not separator:
        return _geo_eas(path, lines)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    lines = _without_rules(lines)
    separator = separator or find_separator(path, lines, decimal)
    rows = split_rows(path, lines, separator)
    if not rows:
        raise InputError(f"{path} has no data rows")
    sample = [row.fields for row in rows[len(rows) // 2 :][-50:]]
    late, overall = Counter(map(len, sample)), Counter(len(row.fields) for row in rows)
    width = max(late, key=lambda count: (late[count], overall[count]))
    votes = Counter(at for fields in sample for at, field in enumerate(fields) if is_value(field))
    numeric = [at for at in range(width) if 2 * votes[at] >= len(sample)]

    header, rival, rows = _find_header(rows, separator, width, numeric)
    _refuse_hidden_rows(path, lines, separator, header, rows)
    if not rows:
        raise InputError(f"{path} has no data rows")
    header = header or _commented_header(lines[: rows[0].line - 1], separator, width, numeric)
    _refuse_summary(path, rows)
    rows = _same_width(path, rows, header, width, None if separator == SPACES else numeric)
    return Layout(separator, rows, header, rival, guessed=not numeric)


def _without_rules(lines: list[str]) -> list[str]:
    """Above the first number, a row of dashes underlines the header, or says there are no units.

    A single dash by itself is a missing value.
    """
    kept = list(lines)
    for at, line in enumerate(lines):
        words = [word for word in re.split(r'[,;|\s"]+', line) if word]
        if words and not is_comment(line) and 2 * sum(map(is_number, words)) >= len(words):
            break
        if all(map(_DASHES.fullmatch, words)) and len("".join(words)) > 1:
            kept[at] = ""
    return kept


def _find_header(
    rows: list[Row], separator: str, width: int, numeric: list[int]
) -> tuple[Row | None, Row | None, list[Row]]:
    """The header, its rival and the data rows."""

    def is_data(row: Row) -> bool:
        values = sum(at < len(row.fields) and is_value(row.fields[at]) for at in numeric)
        return values == len(numeric) or (len(row.fields) == width and 2 * values > width)

    def names(row: Row) -> Row | None:
        fields = _as_names(row.fields, separator, width, numeric)
        return Row(row.line, fields) if fields else None

    if not numeric:
        at = next((at for at, row in enumerate(rows) if names(row)), len(rows))
        return names(rows[at]) if at < len(rows) else None, None, rows[at + 1 :]
    first = next((at for at, row in enumerate(rows) if is_data(row)), len(rows) - 1)
    candidates = [at for at in range(first) if names(rows[at])]
    if not candidates:
        start = next((at for at in range(first) if _may_be_data(rows[at], separator, width)), first)
        return None, None, rows[start:]
    if len(candidates) > 1 and _is_units(rows[candidates[-1]]):
        candidates.pop()
    at = candidates[-1]
    adjacent = at - 1 in candidates and rows[at - 1].line == rows[at].line - 1
    data = rows[at + 2 :] if _is_units(rows[at + 1]) else rows[at + 1 :]
    return names(rows[at]), names(rows[at - 1]) if adjacent else None, data


def _as_names(fields: list[str], separator: str, width: int, numeric: list[int]) -> list[str]:
    """The column names in a row, or nothing if it cannot be a header."""
    if separator == SPACES:
        # "about 1.5" is a faulty value, whereas "sensor 1" is a name.
        if any(
            is_number(word) and (at == 0 or not word.isdigit()) for at, word in enumerate(fields)
        ):
            return []
        if len(fields) != width:
            line = " ".join(fields)
            fields = [line] if width == 1 else re.split(r" (?![(\[])", line)
        if len(fields) != width:
            return []
    above = [fields[at] for at in numeric if at < len(fields) and fields[at]]
    if any(map(is_number, above)) or (numeric and all(map(is_value, above))):
        return []
    while fields and not fields[-1]:
        fields = fields[:-1]
    return fields if len(fields) >= min(width, 2) or numeric == [0] else []


def _may_be_data(row: Row, separator: str, width: int) -> bool:
    """Only a sentence, or a row with nothing like a number in it, is safe to skip as a title."""
    values = sum(map(is_value, row.fields))
    if separator == SPACES and len(row.fields) > max(width, 2 * values):
        return is_value(row.fields[0])
    return values > 0 or row.fields == [""]


def _is_units(row: Row) -> bool:
    fields = [field for field in row.fields if field not in ("", "-")]
    return bool(fields) and all(
        _UNIT.fullmatch(field) and not (is_value(field) and field[:2] != "1/") for field in fields
    )


def _commented_header(
    lines: list[str], separator: str, width: int, numeric: list[int]
) -> Row | None:
    """Names in a comment above the data, as `numpy.savetxt` writes them."""
    for number, line in reversed(list(enumerate(lines, start=1))):
        if is_comment(line) and (bare := line.lstrip("#%/` ")):
            for guess in (separator, SPACES, ","):
                names = _as_names(split(bare, guess), guess, width, numeric)
                if len(names) == width and not _is_units(Row(number, names)):
                    return Row(number, names)
    return None


def _refuse_hidden_rows(
    path: Path, lines: list[str], separator: str, header: Row | None, rows: list[Row]
) -> None:
    """Where rows begin with a label, "#3,0.5" may be a comment or the data of sensor #3."""
    if rows and is_number(rows[-1].fields[0]):
        return
    start = header.line if header else 0
    for number, line in enumerate(lines[start:], start=start + 1):
        if is_comment(line) and re.match(r" *[#%]\w", line):
            fields = split(line, separator)
            fits = not rows or len(fields) == len(rows[-1].fields)
            if fits and (len(fields) == 1 or any(map(is_number, fields))):
                raise InputError(
                    f"{path}, row {number}: {fields[0]!r} may be a label or begin a comment; "
                    f"put a label in quotes, or a space after the {fields[0][0]} of a comment"
                )


def _refuse_summary(path: Path, rows: list[Row]) -> None:
    for line, fields in rows[-3:]:
        for at, field in enumerate(fields):
            if _SUMMARY.fullmatch(field) and not any(field in row.fields for row in rows[:-3]):
                raise InputError(
                    f"{path}, row {line}, column {at + 1}: {field!r} marks a summary, not data; "
                    "delete the row, or rename the label"
                )


def _same_width(
    path: Path, rows: list[Row], header: Row | None, width: int, required: list[int] | None
) -> list[Row]:
    """Pad or trim the rows, refusing any whose values may have slipped into other columns.

    A row must reach the columns in `required`, or all of them if that is None.
    """
    least = width if required is None else max(required, default=0) + 1
    if header:
        width = len(header.fields)
    for line, fields in rows:
        if len(fields) < least or any(fields[width:]):
            count = len(fields)
            cause = (
                f"{count} field(s) where {f'row {header.line} has' if header else 'others have'}"
            )
            if count < width:
                column = repr(header.fields[count]) if header else count + 1
                raise InputError(
                    f"{path}, row {line}, column {column}: a value is missing ({cause} {width})"
                )
            raise InputError(
                f"{path}, row {line} has {cause} {width}; name every column, put fields that "
                "hold the separator in quotes, and begin notes with #"
            )
    while not header and width > 1 and not any(any(row.fields[width - 1 :]) for row in rows):
        width -= 1
    return [
        row if len(row.fields) == width else Row(row.line, (row.fields + [""] * width)[:width])
        for row in rows
    ]


def _geo_eas(path: Path, lines: list[str]) -> Layout:
    """A title, the number of columns, a line for each name, and then the rows."""
    count = re.match(r"\s*([1-9]\d*)(\s|$)", lines[1]) if len(lines) > 1 else None
    if not count:
        raise InputError(f"{path} is not a GeoEAS file: line 2 must give the number of columns")
    width = int(count[1])
    header = Row(2, [line.strip() for line in lines[2 : 2 + width]])
    rows = [row for row in split_rows(path, lines, SPACES) if row.line > 2 + width]
    if not rows:
        raise InputError(f"{path} has no data rows")
    return Layout(SPACES, _same_width(path, rows, header, width, None), header)
