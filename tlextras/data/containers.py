"""The labelled containers that users bring, known without importing their packages."""

from typing import Any

from ..backend import Array


def _has(value: Any, *names: str) -> bool:
    return all(hasattr(type(value), name) for name in names)


def is_labelled(value: Any) -> bool:
    """Tell whether ``value`` is an ``xarray.DataArray``."""
    return _has(value, "dims", "coords", "variable")


def is_pandas(value: Any) -> bool:
    """Tell whether ``value`` is a ``DataFrame`` or a ``Series`` of pandas."""
    return _has(value, "index", "iloc")


def is_table(value: Any) -> bool:
    """Tell whether ``value`` is a ``pandas.DataFrame``."""
    return is_pandas(value) and _has(value, "columns")


def is_columnar(value: Any) -> bool:
    """Tell whether ``value`` is a table of Polars or Arrow, without row labels."""
    return _has(value, "columns", "select", "shape", "to_pandas")


def column_names(table: Any) -> list[str]:
    """Return the headers of a table that `is_columnar`."""
    return list(getattr(table, "column_names", None) or table.columns)


def taken(value: Any, mode: int, positions: Array) -> Any:
    """Return some levels of one mode of any container, with their labels."""
    if is_columnar(value):
        names = column_names(value)
        return value.select([names[at] for at in positions])
    return getattr(value, "iloc", value)[(*[slice(None)] * mode, positions)]
