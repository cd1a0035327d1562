"""Turn a long pandas table into a labelled array, or into sets."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from math import prod
from typing import Any
from unicodedata import normalize

import numpy as np

from .backend import Array
from .data.checks import is_sequence, read_numbers, some_of
from .data.labels import is_table, read_levels
from .data.limits import MAX_CELLS
from .exceptions import optional, warn

__all__ = ["to_sets", "to_tensor"]


def to_tensor(
    frame: Any,
    *,
    index: Sequence[Hashable],
    values: Any = None,
    name: str | None = None,
) -> Any:
    """Arrange a table with a row per combination of keys as a labelled array.

    Levels are sorted: numbers and dates by value, text with its digits as numbers,
    and an ordered categorical in its own order. Absent combinations become NaN.

    Parameters
    ----------
    frame : pandas.DataFrame
    index : list of column names
        The keys. Each becomes a mode. Levels of the frame's index serve too.
    values : list of column names, optional
        They become the last mode. By default all other columns. One name that is
        not in a list gives no such mode.
    name : str, optional
        The name of that mode. By default that of the frame's columns, or "variable".

    Returns
    -------
    xarray.DataArray of shape (levels of each key..., len(values))

    Examples
    --------
    >>> import pandas as pd, tlextras as tlx
    >>> rows = {"pupil": ["b", "a", "a"], "week": [1, 1, 2], "read": [3, 4, 6]}
    >>> X = tlx.tables.to_tensor(pd.DataFrame(rows), index=["pupil", "week"])
    >>> X.dims, X.values[..., 0].tolist()
    (('pupil', 'week', 'variable'), [[4.0, 6.0], [3.0, nan]])
    """
    xarray = optional("xarray", "tables")
    keys, codes, levels = _read_keys(frame, index, "index")
    columns = _value_columns(frame, values, keys)
    shape = (*map(len, levels), len(columns))
    if prod(shape) > MAX_CELLS:
        raise ValueError(
            f"The keys {keys} cross to an array of shape {shape}, and at most "
            f"{MAX_CELLS:,} cells are accepted. Round a key to fewer levels, or use "
            "to_sets."
        )
    cells = np.ravel_multi_index(codes, shape[:-1])
    _, group, counts = np.unique(cells, return_inverse=True, return_counts=True)
    if len(repeated := np.flatnonzero(counts[group] > 1)):
        first = repeated[0]
        key = ", ".join(
            f"{k}={each[c[first]]}"
            for k, each, c in zip(keys, levels, codes, strict=True)
        )
        raise ValueError(
            f"The rows {some_of(frame.index[group == group[first]])} of frame have the "
            f"same keys ({key}); in all, {len(repeated)} rows share theirs. Drop or "
            "average them, or add the column that tells them apart to index."
        )
    numbers = _read_values(frame, columns)
    array = np.full((prod(shape[:-1]), len(columns)), np.nan, numbers.dtype)
    array[cells] = numbers
    dims = [*map(str, keys), name or str(frame.columns.name or "variable")]
    if len(set(dims)) < len(dims) and (values is None or is_sequence(values)):
        raise ValueError(
            f"The mode of the values is called {dims[-1]!r}, as a key is. Set name."
        )
    coordinates = dict(zip(dims, [*levels, read_levels(columns)], strict=True))
    if values is not None and not is_sequence(values):
        return xarray.DataArray(
            array.reshape(shape[:-1]), [*zip(dims, levels, strict=False)]
        )
    return xarray.DataArray(array.reshape(shape), coordinates, dims)


def to_sets(frame: Any, *, by: Any, values: Any = None) -> dict[Any, Any]:
    """Split a table into sets for `sca`, sorted by name, with their rows in order.

    Parameters
    ----------
    frame : pandas.DataFrame
    by : column name, or a list of them
        Which set a row belongs to.
    values : list of column names, optional
        The variables. By default all other columns, so leave out a time column here,
        or make it the frame's index, where it labels the rows.

    Returns
    -------
    dict
        ``{name: DataFrame of shape (N_k, len(values))}``.

    Examples
    --------
    >>> import pandas as pd, tlextras as tlx
    >>> frame = pd.DataFrame({"id": [2, 1, 2], "calm": [3, 4, 5], "tired": [1, 2, 2]})
    >>> {name: each.shape for name, each in tlx.tables.to_sets(frame, by="id").items()}
    {1: (1, 2), 2: (2, 2)}
    """
    keys, codes, levels = _read_keys(frame, by, "by")
    columns = _value_columns(frame, values, keys)
    table = type(frame)(
        _read_values(frame, columns), index=frame.index, columns=columns
    )
    if shared := [key for key in keys if key not in frame.columns]:
        whole = len(shared) == table.index.nlevels
        table = table.reset_index(drop=True) if whole else table.droplevel(shared)
    names = [
        list(each) if each.dtype.kind in "Mm" else each.tolist() for each in levels
    ]
    sets = {}
    for _, rows in sorted(table.groupby(codes).indices.items()):
        name = tuple(
            each[code[rows[0]]] for each, code in zip(names, codes, strict=True)
        )
        sets[name if len(name) > 1 else name[0]] = table.iloc[rows]
    return sets


def _listed(names: Any) -> list[Any]:
    return list(names) if is_sequence(names) else [names]


def _check_names(frame: Any, names: list[Any], known: list[Any], argument: str) -> None:
    if absent := [name for name in names if name not in known]:
        raise ValueError(
            f"{argument} names {some_of(map(repr, absent))}, which frame lacks. Its "
            f"columns are {some_of(map(repr, frame.columns), 12)}."
        )
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{argument} must name at least one column, and each once.")


def _read_keys(
    frame: Any, keys: Any, argument: str
) -> tuple[list[Any], list[Array], list[Array]]:
    """Return the keys, each row's level of each, and their sorted levels."""
    if not is_table(frame):
        raise TypeError(
            f"frame must be a pandas DataFrame, but is a {type(frame).__name__}."
        )
    if not len(frame) or frame.columns.has_duplicates:
        raise ValueError(
            "frame must have at least one row, and no two columns of one name."
        )
    keys, codes, levels = _listed(keys), [], []
    _check_names(
        frame, keys, [*frame.columns, *filter(None, frame.index.names)], argument
    )
    for key in keys:
        column = (
            frame[key] if key in frame.columns else frame.index.get_level_values(key)
        )
        code, found = column.factorize()
        code = np.where(column.isin([np.inf, -np.inf]), -1, code)
        if (code < 0).any():
            raise ValueError(
                f"The key {key!r} is missing in row {some_of(frame.index[code < 0])} "
                "of frame. Fill it in, or drop such rows."
            )
        labels = read_levels(found)
        if getattr(column.dtype, "ordered", False):
            order = np.argsort(found.codes)
        else:
            order = (
                _text_order(labels, key)
                if labels.dtype.kind == "U"
                else np.argsort(labels)
            )
        codes.append(np.argsort(order)[code])
        levels.append(labels[order])
    return keys, codes, levels


def _text_order(labels: Array, key: Any) -> Array:
    """Sort text with "2" before "10", and let no slip of typing pass as a new level."""
    seen: dict[str, str] = {}
    for label in labels.tolist():
        if (plain := " ".join(normalize("NFKC", label).split())) in seen:
            raise ValueError(
                f"The key {key!r} has the labels {seen[plain]!r} and {label!r}, which "
                "look alike. Make them the same, or clearly different."
            )
        seen[plain] = label
    folded = Counter(plain.casefold() for plain in seen)
    odd = [plain for plain in seen if not re.fullmatch(r"[-+]?[\d.]+", plain)]
    if 2 * len(odd) >= len(seen):  # among words, only a difference of case is odd
        odd = [plain for plain in seen if folded[plain.casefold()] > 1]
    if odd:
        warn(
            f"The key {key!r} has {some_of(map(repr, odd))} among its labels. If that "
            "is a slip, correct it: each label is a level of its own."
        )
    pieces = [re.split(r"(\d+)", plain) for plain in seen]
    natural = [
        [int(p) if at % 2 else p for at, p in enumerate(each)] for each in pieces
    ]
    return np.array(
        sorted(range(len(labels)), key=lambda at: (natural[at], labels[at]))
    )


def _value_columns(frame: Any, values: Any, keys: list[Any]) -> list[Any]:
    columns = (
        [c for c in frame.columns if c not in keys]
        if values is None
        else _listed(values)
    )
    _check_names(frame, columns, [c for c in frame.columns if c not in keys], "values")
    if values is None and (
        odd := [c for c in columns if str(c).startswith("Unnamed: ")]
    ):
        raise ValueError(
            f"The column {odd[0]!r} of frame had no header, so it may hold row numbers "
            "or nothing. Drop it, or list the columns to use in values."
        )
    return columns


def _read_values(frame: Any, columns: list[Any]) -> Array:
    read = []
    for name in columns:
        try:
            read.append(read_numbers(frame[name], f"The column {name!r} of frame"))
        except TypeError as error:
            numbers = optional("pandas", "tables").to_numeric(
                frame[name].astype(str), errors="coerce"
            )
            odd = frame[name][numbers.isna() & frame[name].notna()]
            example = (
                f", such as {odd.iloc[0]!r} in row {odd.index[0]}" if len(odd) else ""
            )
            raise ValueError(
                f"The column {name!r} of frame holds text or dates{example}. Convert "
                "it to numbers (see decimal and na_values of pandas.read_csv), or "
                "leave it out of values."
            ) from error
    return np.stack(read, axis=1)
