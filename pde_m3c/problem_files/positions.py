"""Positions from a table or from arrays, under any names."""

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.problem_files.column_names import are_degrees, matching
from pde_m3c.problem_files.data import Data
from pde_m3c.problem_files.sections import TABLE_KEYS, Section
from pde_m3c.readers.arrays import has_variables, is_table, read_array, variables

KEYS = (*TABLE_KEYS, "variable", "columns")

type _Column = str | int
# By the owner and the axis; with no axis, an array of whole positions.
type _Chosen = dict[tuple[str, str], _Column]


class Positions:
    """For each of the `owners`: "" alone, or "source" and "receiver".

    Args:
        data: Those that the positions belong to. A missing one's position may be missing too.
        dimension: That of the domain, if there is one yet.

    Attributes:
        axes: Which of x, y and z the file has.
        are_degrees: Whether the names say that x and y are longitude and latitude.
    """

    def __init__(
        self, section: Section, owners: tuple[str, ...], data: Data | None, dimension: int = 0
    ) -> None:
        self._section, self._data, self._path = section, data, section.path()
        self._owners, self._matrix, self._table = owners, None, None
        self._gaps = False if data is None else data.missing
        self._names: list[str] = []
        if is_table(self._path):
            self._table = section.table()
            self._names = self._table.names
        elif has_variables(self._path) and "variable" not in section:
            self._names = list(variables(self._path))
        else:
            self._matrix = read_array(self._path, **section.selection(), gaps=True)
        self._chosen = self._given() if "columns" in section else self._guessed(dimension)
        self._columns = {key: self._read(key, column) for key, column in self._chosen.items()}
        for owner in (owner for owner in owners if (owner, "") in self._columns):
            whole = self._columns.pop((owner, ""))
            self._columns |= {(owner, axis): x for axis, x in zip("xyz", whole.T, strict=False)}
        self.axes = [axis for axis in "xyz" if (owners[0], axis) in self._columns]
        self._require_complete()
        self.are_degrees = are_degrees(owners[0], *(self._name(axis) for axis in "xy"))

    def _name(self, axis: str) -> str:
        """That of the first owner's column, as the file has it."""
        column = self._chosen.get((self._owners[0], axis), "")
        return self._names[column - 1] if isinstance(column, int) and self._names else str(column)

    def _given(self) -> _Chosen:
        keys = {
            _key(owner, axis): (owner, axis)
            for owner in self._owners
            for axis in ("x", "y", "z", "")
        }
        table = self._section.section("columns").allow(*keys)
        expected = "a name, or a position from 1"
        return {keys[key]: table.get(key, str | int, expected) for key in keys if key in table}

    def _guessed(self, dimension: int) -> _Chosen:
        own = {(owner, axis): _key(owner, axis) for owner in self._owners for axis in "xyz"}
        own = {pair: key for pair, key in own.items() if self._table and self._table.has(key)}
        if all((owner, axis) in own for owner in self._owners for axis in "xyz"[: dimension or 2]):
            # Where our own names are enough, no other column is taken for a coordinate.
            own = {
                pair: key
                for pair, key in own.items()
                if all((x, pair[1]) in own for x in self._owners)
            }
            return self._without_the_data(dict(own), dimension)
        if self._matrix is not None and self._owners == ("",):
            return {("", axis): k + 1 for k, axis in enumerate("xyz"[: self._matrix.shape[-1]])}
        chosen: _Chosen = {}
        for owner in self._owners:
            for axis in ("x", "y", "z", ""):
                whole = not axis and (self._table is not None or (owner, "x") in chosen)
                if len(found := [] if whole else matching(self._names, owner, axis)) > 1:
                    raise self._ask(f"{found} may each be the same coordinate")
                chosen.update(zip([(owner, axis)], found, strict=False))
        return self._without_the_data(chosen, dimension)

    def _without_the_data(self, chosen: _Chosen, dimension: int) -> _Chosen:
        """Data may be heights, called z. Under any other coordinate, the names are in doubt."""
        data, table = self._data, self._table
        if data is None or table is None or data.section.path() != self._path:
            return chosen
        column, last = data.section.selection()["column"], max((x for _, x in chosen), default="x")
        for (owner, axis), name in list(chosen.items()):
            if column is None or table.find(name) != table.find(column):
                continue
            if owner or axis != last or len(chosen) == 1:
                raise self._ask(f"column {name!r} holds the data, so the names may be wrong")
            if len(chosen) > dimension:
                del chosen[owner, axis]
        return chosen

    def _ask(self, cause: str) -> InputError:
        keys = [_key(owner, axis) for owner in self._owners for axis in "xy"]
        example = ", ".join(f"{key} = {k + 1}" for k, key in enumerate(keys))
        has = (
            f"it has {', '.join(map(repr, self._names[:30]))}" if self._names else "it has no names"
        )
        return InputError(
            f"{self._path}: {cause}; {has}. Say which are the positions, by name or by number, "
            f"as in columns = {{ {example} }}"
        )

    def _require_complete(self) -> None:
        for owner in self._owners:
            for axis in {*self.axes, "x", *(axis for _, axis in self._columns)}:
                if (owner, axis) not in self._columns:
                    raise self._ask(f"there is no column {_key(owner, axis)!r}")
        if len({len(values) for values in self._columns.values()}) > 1:
            raise self._ask("the coordinates have different lengths")

    def _read(self, key: tuple[str, str], column: _Column) -> Array:
        data, values = self._data, None
        if self._table is not None and key[1]:
            values = self._table.numbers(column, self._gaps)
        elif isinstance(column, str) and self._matrix is None and self._table is None:
            if key[1] and data is not None:
                return data.variable(self._path, column)
            values = np.squeeze(read_array(self._path, variable=column, gaps=True))
            values = (
                _by_rows(values, f"{self._path}, variable {column!r}") if not key[1] else values
            )
        elif self._matrix is not None and key[1] and column in range(1, self._matrix.shape[-1] + 1):
            values = self._matrix.reshape(-1, self._matrix.shape[-1])[:, int(column) - 1].copy()
        if values is None:
            raise self._ask(f"{column!r} cannot be found as {_key(*key)}")
        if data is not None:
            data.require_order()
        return values if data is None else data.filled(values)

    def along(self, axes: list[str]) -> list[Array]:
        """For each owner, these coordinates side by side."""
        return [np.column_stack([self._columns[owner, x] for x in axes]) for owner in self._owners]

    def varying(self) -> list[str]:
        """The axes along which the positions differ."""
        return [axis for axis in self.axes if np.ptp(self.along([axis])) > 0]

    def for_domain(self, dimension: int) -> list[str]:
        """The axes that one of this `dimension` means: the first, or those that vary."""
        axes, varying = self.axes[:dimension], self.varying()
        if len(axes) < dimension:
            absent = next(axis for axis in "xyz" if axis not in axes)
            raise self._ask(f"there is no column {_key(self._owners[0], absent)!r}")
        if len(varying) == dimension:
            return varying
        for axis in (axis for axis in varying if axis not in axes):
            name = self._name(axis) or axis
            raise InputError(
                f"{self._path}: column {name!r} varies, but the domain has {dimension} axes"
            )
        return axes


def _by_rows(values: Array, name: str) -> Array:
    values = values.reshape(len(np.atleast_1d(values)), -1)
    values = values.T if values.shape[1] > 3 else values
    if values.shape[1] > 3:
        raise InputError(f"{name} must have one to three columns, but has shape {values.T.shape}")
    return values


def _key(owner: str, axis: str) -> str:
    return "_".join(filter(None, (owner, axis))) or "position"
