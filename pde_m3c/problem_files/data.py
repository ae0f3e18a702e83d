"""The [data] and [covariates] tables, and whatever else has one value for each datum."""

from functools import cached_property
from pathlib import Path

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array
from pde_m3c.problem_files.sections import FILE_KEYS, Section
from pde_m3c.readers.arrays import (
    axis_names,
    has_variables,
    is_table,
    read_array,
    read_vector,
)
from pde_m3c.readers.tables import Table

KEYS = (*FILE_KEYS, "missing", "order", "transform")


class Data:
    """The `values`, with NaN for those that are `missing`, and the other columns of their file.

    Attributes:
        shape: That of the array that they were flattened from, without axes of length one.
        given: The values before any transform.
    """

    def __init__(self, section: Section, values: Array | None = None) -> None:
        self.section = section
        self.policy = section.choice("missing", ("refuse", "skip"), "refuse")
        self.order = section.choice("order", ("C", "F"), "C")
        array = self._read() if values is None else values
        self.shape, self._stored_shape = np.squeeze(array).shape, array.shape
        self.values = self.given = array.ravel(self.order)
        self.missing = np.isnan(self.values)
        self.is_logarithm = section.choice("transform", ("none", "log"), "none") == "log"
        if self.is_logarithm:
            for first in np.flatnonzero(self.given <= 0)[:1].tolist():
                raise InputError(
                    f"{self._place(section, section.selection()['column'], first)}: "
                    f"{self.given[first]:g} has no logarithm; leave it out, or use `positive` in "
                    "[forward] in the place of the transform"
                )
            self.values = np.log(self.given)

    def _read(self) -> Array:
        path, selection = self.section.path(), self.section.selection() | {"vectors_first": True}
        values = read_array(path, **selection, gaps=True)
        if self.policy == "refuse" and np.isnan(values).any():
            try:
                read_array(path, **selection)
            except InputError as error:
                raise InputError(f'{error}; to leave such data out, set missing = "skip"') from None
        return values

    def require_order(self) -> None:
        """Refuse an array of several axes, if nothing says how another file runs over it."""
        if len(self.shape) > 1 and "order" not in self.section:
            remedy = "choose one with `column`, counted from 1, or " * is_table(self.section.path())
            raise InputError(
                f"the data in {self.section.path()} must be a vector, but have shape {self.shape}; "
                f'{remedy}set order = "C" to take them row by row, or "F" as MATLAB does'
            )

    @cached_property
    def table(self) -> Table:
        """Their file, if it is one."""
        return self.section.table()

    def filled[T: np.ndarray](self, rows: T) -> T:
        """`rows`, in which those of missing data are copies of another until they are dropped."""
        if len(rows) == len(self.missing) and self.missing.any():
            rows[self.missing] = rows[np.argmin(self.missing)]
        return rows

    def labels(self, section: Section, key: str) -> np.ndarray:
        """The labels in the column that `key` names; those of several columns are joined."""
        columns = [self.table.labels(name, self.missing) for name in section.names(key)]
        return self.filled(np.array([" ".join(row) for row in zip(*columns, strict=True)]))

    def named(self, name: str) -> Array:
        """A column or a variable of the data's own file."""
        if has_variables(path := self.section.path()):
            return self.variable(path, name)
        return self.filled(self.table.numbers(name, self.missing))

    def variable(self, path: Path, name: str) -> Array:
        """One value for each datum, from an array of their shape or from some of its axes."""
        values, axes = read_array(path, variable=name, gaps=True), axis_names(path)
        own = (
            axes.get(self.section.selection()["variable"]) if path == self.section.path() else None
        )
        if own is not None and set(axes[name]) <= set(own):
            values = np.einsum(
                values, [*map(own.index, axes[name])], sorted(map(own.index, axes[name]))
            )
            values = np.expand_dims(
                values, tuple(k for k, axis in enumerate(own) if axis not in axes[name])
            )
            values = np.broadcast_to(values, self._stored_shape)
        elif len(self.shape) > 1 and (values := np.squeeze(values)).shape != self.shape:
            values = self._spread(values, f"{path}, variable {name!r}")
        elif len(self.shape) <= 1 and np.squeeze(values).ndim > 1:
            raise InputError(
                f"{path}, variable {name!r} must be a vector, but has shape {values.shape}"
            )
        values = self.filled(values.flatten(self.order))
        for first in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(f"{path}, variable {name!r} has NaN for datum {first + 1}")
        return values

    def _spread(self, values: Array, name: str) -> Array:
        """Along the one axis of the data that has its length."""
        if values.shape == self.values.shape:
            self.require_order()
            return values
        if values.ndim != 1 or self.shape.count(len(values)) != 1:
            raise InputError(
                f"{name} has shape {values.shape}, which is neither that of the data, "
                f"{self.shape}, nor that of just one of their axes; store it with their shape"
            )
        lengths = [length if length == len(values) else 1 for length in self.shape]
        return np.broadcast_to(values.reshape(lengths), self.shape)

    def column(self, section: Section, key: str) -> Array:
        """What `key` gives: numbers, a name in the data's file, or a part of another file."""
        if section.holds(key, dict):
            source = section.section(key).allow(*FILE_KEYS)
            order = self.order if len(self.shape) > 1 else None
            gaps = self.missing if order is None else bool(self.missing.any())
            return self.filled(
                read_vector(source.path(), **source.selection(), gaps=gaps, order=order)
            )
        if section.holds(key, str):
            return self.named(section.get(key, str, "a name"))
        return np.atleast_1d(section.numbers(key, expected="a number, a name or a file"))

    def place(self, section: Section, key: str, row: int) -> str:
        """Where a row of that `column` stands, for a message."""
        if not section.holds(key, dict):
            return self._place(self.section, section.get(key, str, "a name"), row)
        return self._place(source := section.section(key), source.selection()["column"], row)

    @staticmethod
    def _place(source: Section, column: str | int | None, row: int) -> str:
        if column is None or not is_table(source.path()):
            return f"{source.path()}, entry {row + 1}"
        return f"{source.path()}, row {source.table().lines[row]}, column {column!r}"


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
