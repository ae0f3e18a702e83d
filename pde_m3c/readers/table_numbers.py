"""Numbers as they are typed in a table, with a point or a comma for the decimal mark."""

import re
from collections.abc import Iterable

OTHER_MARK = {".": ",", ",": "."}
SET_DECIMAL = 'set decimal = "," or decimal = "." in this file\'s section of the problem file'
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")

_SPACERS = " \u00a0\u202f\u2009'’"
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(\d+|[1-9]\d{{0,2}}([{other}{_SPACERS}]\d{{3}})+|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eEdD][-+−]?\d+)?"
    )
    for mark, other in OTHER_MARK.items()
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}−dD", ".-ee", other + _SPACERS)
    for mark, other in OTHER_MARK.items()
}
_NOT_FINITE = re.compile(r"[-+−]?(nan|inf|infinity|∞)", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|n\.a\.|null|none|missing|[-–—?*.]+|#{3,}", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?[-+\d. e]*\d\s*\*?(i|j|im)\)?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[-+−–(<>~'=.,$€ ]*\d")


def parse(field: str, mark: str) -> float | None:
    """The value of `field` if `mark` is the decimal mark; None if it is no number then."""
    return float(field.translate(_TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(field) else None


def is_number(field: str) -> bool:
    """Whether `field` is a number with either mark."""
    return any(pattern.fullmatch(field) for pattern in _NUMBER.values())


def is_placeholder(field: str) -> bool:
    """Whether `field` is what programs and people write for a number that they lack."""
    return any(pattern.fullmatch(field) for pattern in (_NOT_FINITE, _MISSING, SPREADSHEET_ERROR))


def is_gap(field: str) -> bool:
    """Whether `field` stands for no value. Infinity is a wrong one."""
    return not field or (is_placeholder(field) and not re.search("inf|∞", field, re.IGNORECASE))


def is_value(field: str) -> bool:
    """Whether `field` was meant as a number, even if it is a faulty one."""
    return bool(_STARTS_AS_NUMBER.match(field)) or is_placeholder(field)


def proven_marks(fields: Iterable[str]) -> list[str]:
    """The decimal mark of each field that allows only one: "1,5" does, "1,500" does not."""
    allowed = ([mark for mark in ".," if _NUMBER[mark].fullmatch(field)] for field in fields)
    return [marks[0] for marks in allowed if len(marks) == 1]


def fault(field: str, mark: str) -> str:
    """Why `field` is not a finite number with the decimal mark `mark`."""
    shown = repr(field[:40])
    if not field:
        return "the value is missing"
    if _NOT_FINITE.fullmatch(field) or parse(field, mark) is not None:
        return f"{shown} is not a finite number"
    if is_placeholder(field):
        return f"the value is missing ({shown})"
    if _COMPLEX.fullmatch(field):
        return f"{shown} is complex; only real values are supported"
    if is_number(field):
        return f'{shown} is not a number when the decimal mark is "{mark}"'
    return f"{shown} is not a number"
