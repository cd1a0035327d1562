"""Check a table and order its keys, or name the cause if its file was read wrongly."""

import re
from collections import Counter
from contextlib import suppress
from typing import Any
from unicodedata import normalize

import numpy as np

from ..backend import Array
from ..data.checks import is_sequence, read_numbers, some_of
from ..data.labels import as_times, is_columnar, is_table, read_levels
from ..exceptions import optional, warn

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
_TOP = 30  # rows among which a header is looked for
_PLAIN_MARKS = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
# Day and month before the year, whose order only the user knows.
_DATE = re.compile(
    r"(\d\d?[-/. ]+(\d\d?|[^\W\d]{3,9})|[^\W\d]{3,9}\.? \d\d?)[-/., ]+(\d\d){1,2}( .*)?"
)


def read_frame(frame: Any, keys: Any, argument: str) -> tuple[Any, list[Any]]:
    """Return a table of pandas without its empty margins, and its keys as a list."""
    frame = frame.to_pandas() if is_columnar(frame) else frame
    if not is_table(frame):
        raise TypeError(
            "frame must be a DataFrame of pandas or Polars, but is a "
            f"{type(frame).__name__}."
        )
    keys = _listed(keys)
    known = [*frame.columns, *filter(None, frame.index.names)]
    if len(frame.columns) == 1 or any(key not in known for key in keys):
        _check_reading(frame, keys, known)
    if not frame.columns.has_duplicates:
        frame = _without_margins(frame, keys)
    if not len(frame) or frame.columns.has_duplicates:
        raise ValueError(
            "frame must have at least one row, and no two columns of one name."
        )
    _check_names(frame, keys, known, argument)
    return frame, keys


def _check_reading(frame: Any, keys: list[Any], known: list[Any]) -> None:
    """Refuse a table that was split at the wrong mark, or has the wrong header."""
    top = frame.head(_TOP)
    # A title with fewer fields than the rows makes pandas take them for an index.
    index = [each if isinstance(each, tuple) else (each,) for each in top.index]
    pairs = zip(index, top.to_numpy(object), strict=True)
    rows = [[str(cell).strip() for cell in (*a, *b)] for a, b in pairs]
    header, names = [str(name) for name in known], [*map(str, keys)]
    for mark, word in _SEPARATORS.items():
        lines = [each for row in [header, *rows] for each in row if mark in each]
        fields = {field.strip(' "') for line in lines for field in line.split(mark)}
        alone = len(frame.columns) == 1 and mark in header[0]
        whole = alone and rows and all(mark in "".join(row) for row in rows[:2])
        if whole or fields.issuperset(names):
            raise ValueError(
                f"frame seems to be from a file with {word} between its columns, which "
                f"were not split. Read it with pandas.read_csv(path, sep={mark!r})"
                + ', and decimal="," if its numbers have commas.' * (mark == ";")
                + "." * (mark != ";")
            )
    for at, row in enumerate(rows if not set(header) >= set(names) else ()):
        if set(row) >= set(names):
            raise ValueError(
                f"Row {at} of frame looks like its header, as it holds "
                f"{some_of(map(repr, names))}. Skip the lines above it, with "
                f"pandas.read_csv(path, header={at + 1})."
            )


def _is_unnamed(column: Any) -> bool:
    text = str(column)  # as pandas and Polars call such columns
    return text.startswith(("Unnamed: ", "_duplicated_")) or not text.strip()


def _without_margins(frame: Any, keys: list[Any]) -> Any:
    """Drop the empty rows and nameless empty columns that spreadsheets leave."""
    empty = frame.isna()
    for name in frame.columns[frame.dtypes.map(lambda each: each.kind in "OU")]:
        empty[name] |= frame[name].astype(str).str.strip().eq("").fillna(False)
    spare = [name for name in frame.columns if _is_unnamed(name) and empty[name].all()]
    rows = np.array(empty.all(axis=1), bool)
    for key in (key for key in keys if key in frame.index.names and key not in frame):
        rows &= np.asarray(frame.index.get_level_values(key).isna())
    if not spare and not rows.any():
        return frame
    frame = frame.drop(columns=spare)[~rows]
    # An empty row has made floats of whole numbers.
    present = [key for key in keys if rows.any() and key in frame]
    floats = [key for key in present if frame[key].dtype.kind == "f"]
    small = [key for key in floats if (frame[key].abs() < 2**53).all()]
    whole = [key for key in small if (frame[key] % 1 == 0).all()]
    return frame.astype(dict.fromkeys(whole, "int64"))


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


def other_columns(frame: Any, names: Any, keys: list[Any], argument: str) -> list[Any]:
    """Check that an argument names columns which are no keys."""
    columns = _listed(names)
    _check_names(frame, columns, [c for c in frame.columns if c not in keys], argument)
    return columns


def value_columns(
    frame: Any, values: Any, keys: list[Any], described: Any = ()
) -> list[Any]:
    """Return the columns that ``values`` names, by default all that are left."""
    left = [c for c in frame.columns if c not in keys and c not in described]
    columns = other_columns(frame, left if values is None else values, keys, "values")
    if values is None and (odd := [c for c in columns if _is_unnamed(c)]):
        raise ValueError(
            f"The column {odd[0]!r} of frame had no header, so it may hold row "
            "numbers. Drop it, or list the columns to use in values."
        )
    return columns


def read_values(frame: Any, columns: list[Any]) -> Array:
    """Return some columns as a matrix of numbers."""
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


def read_keys(frame: Any, keys: list[Any]) -> tuple[list[Array], list[Array]]:
    """Return each row's level of each key, and their sorted levels."""
    codes, levels = [], []
    for key in keys:
        own = key in frame.columns
        column = frame[key] if own else frame.index.get_level_values(key)
        code, found = column.factorize()
        labels = read_levels(found)
        blank = [at for at, each in enumerate(found) if _is_blank(each)]
        if (absent := (code < 0) | np.isin(code, blank)).any():
            raise ValueError(
                f"The key {key!r} is missing in row {some_of(frame.index[absent])} "
                "of frame. Fill it in, or drop such rows."
            )
        order = _order(found, labels, key)
        codes.append(np.argsort(order)[code])
        levels.append(labels[order])
    return codes, levels


def read_coords(
    frame: Any, names: Any, keys: list[Any], codes: list[Array]
) -> dict[Any, tuple[str, Array]]:
    """Return for each named column the key that it describes, and a value per level.

    A value need stand in only one row of its level.
    """
    if names is None or (is_sequence(names) and not (names := list(names))):
        return {}
    found = {}
    for name in other_columns(frame, names, keys, "coords"):
        groups = [frame[name].groupby(code) for code in codes]
        counts = [each.nunique() for each in groups]
        at = int(np.argmin([(each > 1).mean() for each in counts]))
        if (odd := counts[at].to_numpy()[codes[at]] > 1).any():
            rows = codes[at] == codes[at][odd.argmax()]
            seen = some_of(map(repr, frame[name][rows].dropna().unique().tolist()))
            raise ValueError(
                f"The column {name!r} in coords describes no single key. For one level "
                f"of {keys[at]!r} it has {seen}, in rows {some_of(frame.index[rows])}. "
                "Correct it, or leave it out."
            )
        values = groups[at].first()
        if (levels := read_levels(values)).dtype.kind == "U":
            distinct = read_levels(values.dropna().unique())
            _checked_texts(distinct, f"The column {name!r}")
            levels = np.where(values.isna(), "unknown", levels)
        found[name] = str(keys[at]), levels
    return found


def _is_blank(label: Any) -> bool:
    return isinstance(label, float | np.floating) and not np.isfinite(label)


def _order(found: Any, labels: Array, key: Any) -> Array:
    if getattr(found.dtype, "ordered", False):
        return np.argsort(found.codes)
    if labels.dtype.kind != "U":
        return np.argsort(labels)
    items = list(found)
    if not any(isinstance(item, str) for item in items):
        with suppress(TypeError):  # intervals, periods and the like know their order
            return np.array(sorted(range(len(items)), key=items.__getitem__))
    return _text_order(labels, key)


def _folded(text: str) -> str:
    return text.casefold().translate(_PLAIN_MARKS)


def _checked_texts(labels: Array, owner: str) -> list[str]:
    """Return text in a plain form, and let no slip of typing pass as a new level."""
    seen: dict[str, str] = {}
    for label in labels.tolist():
        if (plain := " ".join(normalize("NFKC", label).split())) in seen:
            raise ValueError(
                f"{owner} has the labels {seen[plain]!r} and {label!r}, which "
                "look alike. Make them the same, or clearly different."
            )
        seen[plain] = label
    folded = Counter(map(_folded, seen))
    odd = [s for s in seen if not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", s)]
    if 2 * len(odd) >= len(seen):  # among words, only one of case or quotes is odd
        odd = [plain for plain in seen if folded[_folded(plain)] > 1]
    if odd:
        warn(
            f"{owner} has {some_of(map(repr, odd))} among its labels. If that "
            "is a slip, correct it: each label is a level of its own."
        )
    return list(seen)


def _text_order(labels: Array, key: Any) -> Array:
    """Sort text with "2" before "10"."""
    seen = _checked_texts(labels, f"The key {key!r}")
    if (numbers := as_times(labels)) is not None:
        return np.argsort(numbers)
    if len(seen) > 1 and all(map(_DATE.fullmatch, seen)):
        warn(
            f"The key {key!r} has dates as text, such as {str(labels[0])!r}, which are "
            "sorted as text. Convert them with pandas.to_datetime and their format."
        )
    pieces = [re.split(r"(\d+)", plain) for plain in seen]
    natural = [[int(p) if at % 2 else p for at, p in enumerate(e)] for e in pieces]
    order = sorted(range(len(labels)), key=lambda at: (natural[at], labels[at]))
    return np.array(order)
