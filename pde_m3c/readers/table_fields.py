"""Find what separates the fields of a text table, and split its lines."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

from pde_m3c.errors import InputError
from pde_m3c.readers.table_numbers import SET_DECIMAL, SPREADSHEET_ERROR, is_number, is_value

SPACES = " "

_WORD = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_END_COMMENT = re.compile(r'[ \t][#%][ \t][^"]*$')
_HASHES_FOR_A_NUMBER = re.compile(r"#{3,}[,;\t]")


class Row(NamedTuple):
    """The fields that begin on one line of the file, counted from 1."""

    line: int
    fields: list[str]


def is_comment(line: str) -> bool:
    line = line.lstrip(" ")
    return line.startswith(("#", "%", "//", "```")) and not (
        SPREADSHEET_ERROR.match(line) or _HASHES_FOR_A_NUMBER.match(line)
    )


def split(line: str, separator: str) -> list[str]:
    """The fields of one line, without quotes and padding."""
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(_END_COMMENT.sub("", line))]
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [field.strip() for field in fields]


def split_rows(path: Path, lines: list[str], separator: str) -> list[Row]:
    """The rows that are neither comments nor empty."""
    lines = ["" if is_comment(line) else line for line in lines]
    if separator == SPACES:
        rows = [Row(number, split(line, SPACES)) for number, line in enumerate(lines, start=1)]
        # A lone "" is how a missing value is written in a single column.
        return [row for row in rows if row.fields == [""] or any(map(str.strip, row.fields))]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, done = [], 0
    for fields in reader:
        spanned = list(filter(None, lines[done : reader.line_num]))
        if len(spanned) > 1 and all(line.count(separator) + 1 >= len(fields) for line in spanned):
            raise InputError(f'{path}, row {done + 1}: a quote (") is not closed')
        if any(fields := [field.strip() for field in fields]):
            rows.append(Row(done + 1, fields))
        done = reader.line_num
    return rows


def find_separator(path: Path, lines: list[str], decimal: str | None) -> str:
    """Tab, semicolon, bar, comma or `SPACES`."""
    content = [line for line in lines if line.strip(" \t,;|") and not is_comment(line)]
    # Titles come first, so the later lines are the ones to judge by.
    sample = [line for line in content if re.search(r"\d", line)] or content
    sample = sample[len(sample) // 2 :][-50:]

    def splits(separator: str, numeric: bool) -> bool:
        rows = (split(line, separator) for line in sample)
        votes = sum(len(row) > 1 and (not numeric or any(map(is_number, row))) for row in rows)
        return 2 * votes >= len(sample) > 0

    # The comma is last because it may be a decimal mark between the others.
    found = [separator for separator in "\t;|," if splits(separator, numeric=True)]
    if not found and not any(is_number(word) for line in sample for word in split(line, SPACES)):
        found = [separator for separator in "\t;|," if splits(separator, numeric=False)]
    if found[:1] == ["\t"] and _tabs_are_padding(content):
        found = [separator for separator in found[1:] if separator != "," or _padded(sample)]
    if found[:1] == [","] and _commas_are_decimal(path, content, decimal):
        return SPACES
    return found[0] if found else SPACES


def _padded(lines: list[str]) -> bool:
    return all(re.search(r"[,;] *\t", line) for line in lines)


def _tabs_are_padding(lines: list[str]) -> bool:
    """Whether tabs only line the columns up, so that two in a row are no empty field."""
    lines = [line for line in lines if "\t" in line]
    uneven = len({line.count("\t") for line in lines}) > 1
    return _padded(lines[1:] or lines) or (
        uneven and len({len(line.split()) for line in lines}) == 1
    )


def _commas_are_decimal(path: Path, lines: list[str], decimal: str | None) -> bool:
    """Whether a line such as "1,5" is one number and not two."""
    numeric = (
        at
        for at, line in enumerate(lines)
        if "," in line and (any(map(is_number, split(line, ","))) or is_number(line.split()[-1]))
    )
    start = next(numeric, None)
    if start is None or decimal == ".":
        return False
    words = (word for line in lines[start:] for word in line.split() if "," in word)
    if not all(re.fullmatch(r"[-+−]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?", w) for w in words):
        return False
    header = next((line for line in reversed(lines[:start]) if not is_value(line)), "")
    # A comma with a space after it may belong to one name, as in "time, ns".
    if re.search(r",\S", header):
        return False
    several = len(lines[start].split()) > 1
    if decimal == "," or ("," not in header and (several or len(header.split()) == 1)):
        return True
    raise InputError(
        f"{path}: in {lines[start].strip()[:40]!r} the comma may separate columns or be a "
        f"decimal mark; {SET_DECIMAL}"
    )
