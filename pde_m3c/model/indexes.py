"""Objects of pandas and xarray count by position. This finds where their labels say otherwise."""

from collections.abc import Iterator, Mapping
from typing import Any


def index_of(values: Any) -> Any:
    """The labels of its rows as a pandas index, or None."""
    if type(values).__module__.partition(".")[0] == "xarray":
        return values.indexes.get(values.dims[0]) if getattr(values, "ndim", 0) else None
    return values.index if hasattr(values, "iloc") else None


def order_warnings(data: Any, indexes: Mapping[str, Any]) -> Iterator[str]:
    """For each of the `indexes` that has the labels of the `data` in another order."""
    own = index_of(data)
    for name, other in indexes.items():
        if own is None or other is None or len(own) != len(other) or own.equals(other):
            continue
        if own.isin(other).all() and other.isin(own).all():
            yield (
                f"The rows of {name} have the labels of the data in another order. They were taken "
                "by position; reindex them if the labels are what counts."
            )
