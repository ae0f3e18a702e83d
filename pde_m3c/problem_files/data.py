"""The [data] and [covariates] tables, and whatever else has one value for each datum."""

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.problem_files.sections import FILE_KEYS, Section
from pde_m3c.readers.arrays import read_vector
from pde_m3c.readers.tables import read_table


class Data:
    """The `values`, with NaN for those that are `missing`, and the other columns of their file."""

    def __init__(self, section: Section, values: Array | None = None) -> None:
        self._section = section
        self.policy = section.choice("missing", ("refuse", "skip"), "refuse")
        self.values = self._read() if values is None else values
        self.missing = np.isnan(self.values)

    def _read(self) -> Array:
        path, selection = self._section.path(), self._section.selection()
        values = read_vector(path, **selection, gaps=True)
        if self.policy == "refuse" and np.isnan(values).any():
            try:
                read_vector(path, **selection)
            except InputError as error:
                raise InputError(f'{error}; to leave such data out, set missing = "skip"') from None
        return values

    def filled[T: np.ndarray](self, rows: T) -> T:
        """`rows`, in which those of missing data are copies of another until they are dropped."""
        if len(rows) == len(self.missing) and self.missing.any():
            rows[self.missing] = rows[np.argmin(self.missing)]
        return rows

    def labels(self, section: Section, key: str) -> np.ndarray:
        """The labels in the column that `key` names; those of several columns are joined."""
        table = read_table(self._section.path(), decimal=self._section.decimal())
        columns = [table.labels(name, self.missing) for name in section.names(key)]
        return self.filled(np.array([" ".join(row) for row in zip(*columns, strict=True)]))

    def named(self, name: str) -> Array:
        """A column or a variable of the data's own file."""
        path = self._section.path()
        key = "variable" if path.suffix.lower() in (".mat", ".npz") else "column"
        selection = {key: name, "decimal": self._section.decimal()}
        return self.filled(read_vector(path, **selection, gaps=self.missing))

    def column(self, section: Section, key: str) -> Array:
        """What `key` gives: numbers, a name in the data's file, or a part of another file."""
        if section.holds(key, dict):
            source = section.section(key).allow(*FILE_KEYS)
            return self.filled(read_vector(source.path(), **source.selection(), gaps=self.missing))
        if section.holds(key, str):
            return self.named(section.get(key, str, "a name"))
        return np.atleast_1d(section.numbers(key, expected="a number, a name or a file"))

    def place(self, section: Section, key: str, row: int) -> str:
        """Where a row of that `column` stands, for a message."""
        source = section.section(key) if section.holds(key, dict) else self._section
        path, name = source.path(), section.get(key, str | dict, "a name")
        name = source.selection()["column"] if isinstance(name, dict) else name
        if name is None or path.suffix.lower() in (".mat", ".npz"):
            return f"{path}, entry {row + 1}"
        return (
            f"{path}, row {read_table(path, decimal=source.decimal()).lines[row]}, column {name!r}"
        )


def read_covariates(section: Section, data: Data) -> dict[str, Array]:
    """A column for each key; for `{ groups = … }`, one that marks each label, as `key[label]`."""
    covariates = {}
    for key in section.keys():  # noqa: SIM118 - a Section is not a dict
        if not (section.holds(key, dict) and "groups" in section.section(key)):
            covariates[key] = data.column(section, key)
            continue
        table = section.section(key).allow("groups", "reference")
        labels = data.labels(table, "groups")
        known = np.unique(labels).tolist()
        reference = str(table.get("reference", str | int, "a label", ""))
        if reference and reference not in known:
            raise table.error("reference", f"is {reference!r}, but the labels are {known[:20]}")
        covariates |= {f"{key}[{x}]": (labels == x) * 1.0 for x in known if x != reference}
    return covariates
