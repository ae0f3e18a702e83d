"""The tables of a problem file: known keys, typed values, and numbers that may be estimated."""

import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.model.hyperpriors import Exponential, Gamma, Gaussian, Hyperprior, LogNormal
from pde_m3c.model.parameter import Parameter
from pde_m3c.readers.tables import Table, read_table
from pde_m3c.readers.text import read_text

ESTIMATE = "estimate"
TABLE_KEYS = ("file", "decimal", "sheet")
FILE_KEYS = (*TABLE_KEYS, "column", "variable")
_REQUIRED = object()
_HYPERPRIORS: dict[str, Any] = {
    "gaussian": Gaussian,
    "exponential": Exponential,
    "gamma": Gamma,
    "log-normal": LogNormal,
}


def _nearest(word: str, known: Iterable[str]) -> str:
    return get_close_matches(word.lower(), list(known), n=1, cutoff=0)[0]


class Section:
    """One table. `name` is its dotted path, and is empty for the file itself."""

    def __init__(self, file: Path, name: str, items: dict[str, Any]) -> None:
        self.file, self._name, self._items = file, name, items
        self._taken: tuple[str, ...] = ()

    @classmethod
    def read(cls, file: Path) -> "Section":
        """The top of a problem file."""
        try:
            return cls(file, "", tomllib.loads(read_text(file)))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{file} is not valid TOML: {error}") from None

    def __contains__(self, key: str) -> bool:
        return key in self._items

    def keys(self) -> list[str]:
        """The keys that are present."""
        return list(self._items)

    def _dotted(self, key: str) -> str:
        return ".".join(filter(None, (self._name, key)))

    def error(self, key: str, message: str) -> InputError:
        """An error about `key`, or about the whole table if that is empty."""
        return InputError(f"{self.file}: {self._dotted(key)} {message}")

    @contextmanager
    def blaming(self, key: str = "") -> Iterator[None]:
        """Put the file and the key in front of an error from inside."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(str(self.file)):
                raise
            raise InputError(f"{self.file}, {self._dotted(key)}: {error}") from None

    def also(self, key: str) -> None:
        """Allow a `key` beside whichever others will be."""
        self._taken += (key,)

    def allow(self, *known: str) -> "Section":
        """Refuse every other key."""
        known += self._taken
        for key in self._items:
            if key not in known:
                raise self.error(
                    key, f"is not a known key; the nearest is {_nearest(key, known)!r}"
                )
        return self

    def get(self, key: str, kinds: Any, expected: str, default: Any = _REQUIRED) -> Any:
        """The value, which has to be of one of the `kinds`."""
        if key not in self._items:
            if default is _REQUIRED:
                raise self.error(key, f"is missing; it is {expected}")
            return default
        value = self._items[key]
        if isinstance(value, bool) != (kinds is bool) or not isinstance(value, kinds):
            raise self.error(key, f"must be {expected}, not {value!r}")
        return value

    def holds(self, key: str, kinds: Any) -> bool:
        """Whether the key is there with a value of one of the `kinds`."""
        return isinstance(self._items.get(key), kinds)

    def section(self, key: str) -> "Section":
        """A table inside this one."""
        return Section(self.file, self._dotted(key), self.get(key, dict, "a table"))

    def source(self, key: str) -> "Section":
        """A table that names a file, for which the file's name alone may stand."""
        value = self.get(key, str | dict, "the name of a file, or a table with one")
        return Section(
            self.file, self._dotted(key), {"file": value} if isinstance(value, str) else value
        )

    def names(self, key: str) -> list[str]:
        """The name of a column, or a list of them."""
        value = self.get(key, str | list, expected := "a column of the data's file, or a list")
        names = [value] if isinstance(value, str) else value
        if not names or not all(isinstance(name, str) for name in names):
            raise self.error(key, f"must be {expected}, not {value!r}")
        return names

    def lengths(self, key: str, default: Any = _REQUIRED) -> Any:
        """A `setting`, or a table of them by their axes, such as { xy = "estimate", z = 2 }.

        A list that is not all numbers, nor all "estimate", is such a table.
        """
        value = self._items.get(key)
        if isinstance(value, list) and len(value) in (2, 3):
            estimated = any(isinstance(item, str | dict) for item in value)
            if estimated and not all(isinstance(item, str) for item in value):
                value = dict(zip("xyz", value, strict=False))
        if isinstance(value, dict) and value and set("".join(value)) <= set("xyz"):
            table = Section(self.file, self._dotted(key), value)
            return {axes: table.setting(axes) for axes in value}
        return self.setting(key, default)

    def choice(self, key: str, choices: Iterable[str], default: Any = _REQUIRED) -> Any:
        """One of a few words."""
        names = ", ".join(f'"{name}"' for name in choices)
        value = self.get(key, str, f"one of {names}", default)
        if key in self and value not in choices:
            raise self.error(
                key,
                f"is {value!r}, not one of {names}; the nearest is {_nearest(value, choices)!r}",
            )
        return value

    def path(self, key: str = "file") -> Path:
        """A file, relative to the problem file."""
        return self.file.parent / self.get(key, str, "the name of a file")

    def numbers(
        self, key: str, default: Any = _REQUIRED, expected: str = "a number or a list of them"
    ) -> Any:
        """A number, or nested lists of numbers, as they are written."""
        value = self.get(key, int | float | list, expected, default)
        if key in self and any(
            type(v) not in (int, float) for v in np.array(value, dtype=object).flat
        ):
            raise self.error(key, f"must be {expected}, not {value!r}")
        return value

    def says_estimate(self, key: str) -> bool:
        """Whether the value is the word "estimate"."""
        return self._items.get(key) == ESTIMATE

    def setting(self, key: str, default: Any = _REQUIRED) -> Any:
        """Fixed numbers, or a `Parameter` for "estimate" or a table with a start."""
        value = self._items.get(key)
        if value == ESTIMATE:
            return Parameter()
        if isinstance(value, list) and value and all(item == ESTIMATE for item in value):
            return Parameter(size=len(value))
        if not isinstance(value, dict):
            expected = 'numbers, "estimate" for every entry, or a table such as { start = 1.0 }'
            return self.numbers(key, default, expected)
        table = self.section(key).allow("start", "bounds", "prior")
        bounds = table.get("bounds", list, "[lower, upper]", None)
        prior = table.section("prior").hyperprior() if "prior" in table else None
        with self.blaming(key):
            return Parameter(table.numbers("start", None), bounds, prior)

    def hyperprior(self) -> Hyperprior | None:
        """This table as a hyperprior."""
        kind = self.choice("kind", ["flat", *_HYPERPRIORS])
        names = [] if kind == "flat" else list(signature(_HYPERPRIORS[kind]).parameters)
        self.allow("kind", *names)
        with self.blaming():
            values = (self.get(name, int | float, "a number") for name in names)
            return _HYPERPRIORS[kind](*values) if names else None

    def table(self) -> Table:
        """This section's file."""
        choice = self.selection()
        return read_table(self.path(), decimal=choice["decimal"], sheet=choice["sheet"])

    def selection(self) -> dict[str, Any]:
        """Which part of this section's file to read, and how."""
        return {
            "variable": self.get("variable", str, "a name", None),
            "column": self.get("column", str | int, "a name, or a position from 1", None),
            "decimal": self.choice("decimal", (".", ","), None),
            "sheet": self.get("sheet", str | int, "a name, or a position from 1", None),
        }

    def inheriting(self, other: "Section") -> "Section":
        """With the file of the `other` if it has none, and how to read it if that is its file."""
        if "file" in self and (not other.holds("file", str) or self.path() != other.path()):
            return self
        return Section(
            self.file,
            self._name,
            {k: other._items[k] for k in TABLE_KEYS if k in other} | self._items,
        )
