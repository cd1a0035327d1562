"""The names of modes and the labels of their levels, as users' containers give them."""

import re
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ..backend import Array
from .checks import check_integer, is_integer, is_sequence, some_of

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_NUMERAL, _INTERVAL = re.compile(_NUMBER), re.compile(rf"[(\[]{_NUMBER},{_NUMBER}[)\]]")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")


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


def read_levels(values: Any) -> Array:
    """Return labels as a read-only vector of numbers, dates, durations or text."""
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = getattr(values, "dt", values).tz_convert(None)
    listed = isinstance(values, list | tuple)
    levels = np.fromiter(values, object) if listed else np.array(values)
    if levels.dtype.kind not in "biufMmU":
        levels = _from_objects(levels.tolist())
    levels.flags.writeable = False
    return levels


def _from_objects(items: list[Any]) -> Array:
    for kind in (np.datetime64, np.timedelta64):
        if items and all(isinstance(item, kind) for item in items):
            return np.array(items)
    if items and all(hasattr(item, "toordinal") for item in items):
        return np.array([_naive(item) for item in items], "datetime64[us]")
    if items and all(isinstance(item, timedelta) for item in items):
        return np.array(items, "timedelta64[us]")
    if all(isinstance(item, Real | Decimal | np.bool_) for item in items):
        numbers = np.array(items)
        numbers = numbers.astype(float) if numbers.dtype == object else numbers
        distinct = len(np.unique(numbers)) == len(set(map(str, items)))
        if distinct or all(numbers == items):
            return numbers  # else they have more digits than a float
    return np.array([str(item) for item in items])


def _naive(date: Any) -> Any:
    shift = date.utcoffset() if hasattr(date, "utcoffset") else None
    return date if shift is None else date.replace(tzinfo=None) - shift


def level_texts(levels: Array) -> list[str]:
    """Write labels as they are shown in messages and figures."""
    if levels.dtype.kind == "M":
        return np.datetime_as_string(levels, unit="auto").tolist()
    if levels.dtype.kind == "f":
        digits = np.finfo(levels.dtype).precision
        return [f"{level:.{digits}g}" for level in levels]
    return [str(level) for level in levels]


def as_times(levels: Array | None) -> Array | None:
    """Return the places of levels on an axis, if their labels give any.

    Text does if it spells numbers, as headers do, ISO dates, or intervals, which stand
    at their middles.
    """
    if levels is None or levels.dtype.kind == "b":
        return None
    if levels.dtype.kind != "U":
        return levels
    for pattern in (_NUMERAL, _INTERVAL):
        if (numbers := _spelled(levels, pattern)) is not None:
            return numbers
    if all(map(_ISO_DATE.fullmatch, levels.tolist())):
        with suppress(ValueError):
            return levels.astype("datetime64[us]")
    return None


def _spelled(texts: Array, pattern: re.Pattern[str]) -> Array | None:
    rows = []
    for text in texts.tolist():
        if not (found := pattern.fullmatch(text)):
            return None
        rows.append(found.groups())
    numbers = np.array(rows, float).reshape(len(texts), pattern.groups).mean(1)
    # "1.1" and "1.10" are names, not numbers.
    return numbers if len(np.unique(numbers)) == len(np.unique(texts)) else None


def _of_one_kind(first: Array, second: Array) -> tuple[Array, Array]:
    def numbers(levels: Array) -> Array | None:
        if levels.dtype.kind == "U":
            return _spelled(levels, _NUMERAL)
        return levels if levels.dtype.kind in "biuf" else None

    if first.dtype.kind == second.dtype.kind:
        return first, second
    if (a := numbers(first)) is not None and (b := numbers(second)) is not None:
        return a, b
    return np.array(level_texts(first)), np.array(level_texts(second))


def are_equal(first: Array, second: Array) -> bool:
    """Tell whether two vectors have the same labels in the same order."""
    if len(first) != len(second):
        return False
    first, second = _of_one_kind(first, second)
    return bool(_agree(first, second, _slack(first, second)).all())


def find_levels(wanted: Array, found: Array) -> Array:
    """Return where each label stands in ``found``: -1 if nowhere, or more than once."""
    wanted, found = _of_one_kind(wanted, found)
    known, first, counts = np.unique(found, return_index=True, return_counts=True)
    places, slack = np.full(len(wanted), -1), _slack(wanted, found)
    above = np.searchsorted(known, wanted)
    for near in (above - 1, above) if len(known) else ():
        at = near.clip(0, len(known) - 1)
        hit = _agree(wanted, known[at], slack) & (counts[at] == 1)
        places[hit] = first[at][hit]
    return places


def _slack(*vectors: Array) -> float:
    """Return how far rounding may have moved a float: far less than to a neighbour."""
    types = [np.finfo(each.dtype) for each in vectors if each.dtype.kind == "f"]
    values = [np.unique(v[np.isfinite(v)]).astype(float) for v in vectors if types]
    if not types or not all(map(len, values)):
        return 0.0
    rounding = max(1e-12, *(float(each.eps) for each in types))
    gap = min(np.diff(each).min(initial=np.inf) for each in values)
    slack = rounding * np.abs(values[0]).max()
    return float(min(slack, gap / 1000 if gap < np.inf else slack / 1000))


def _agree(first: Array, second: Array, slack: float) -> Array:
    same = (first == second) | ((first != first) & (second != second))
    return same | np.isclose(first, second, 0, slack) if slack else same


@dataclass(frozen=True, eq=False)
class Labels:
    """The name of each mode, and the labels of its levels. None where there is none.

    ``coords`` describe levels further, each as (mode, name, a value per level).
    ``stacked`` has a mode and the names of the coordinates of its ``MultiIndex``.
    """

    names: tuple[str | None, ...]
    levels: tuple[Array | None, ...]
    coords: tuple[tuple[int, str, Array], ...] = ()
    stacked: tuple[tuple[int, tuple[str, ...]], ...] = ()

    @classmethod
    def of(cls, value: Any, order: int) -> "Labels":
        """Read the labels of an input. One that has none has ``order`` modes."""
        if isinstance(value, LabelledArray):
            return value.labels
        if is_pandas(value):
            names = tuple(None if a.name is None else str(a.name) for a in value.axes)
            stacked = _stacked(value.axes)
            coords = tuple(
                (mode, name, read_levels(value.axes[mode].get_level_values(at)))
                for mode, parts in stacked
                for at, name in enumerate(parts)
            )
            return cls(names, tuple(map(read_levels, value.axes)), coords, stacked)
        if is_columnar(value):
            return cls((None, None), (None, read_levels(column_names(value))))
        if not is_labelled(value):
            return cls((None,) * order, (None,) * order)
        indexes = [*map(value.indexes.get, value.dims)]
        levels = tuple(None if i is None else read_levels(i) for i in indexes)
        coords = tuple(
            (value.dims.index(each.dims[0]), str(name), read_levels(each.values))
            for name, each in value.coords.items()
            if each.ndim == 1 and name not in value.dims
        )
        return cls(
            tuple(str(dim) for dim in value.dims), levels, coords, _stacked(indexes)
        )

    @classmethod
    def stated(cls, value: Any, order: int) -> "Labels":
        """Read labels, but not the numbers that pandas gives to rows by itself."""
        labels = cls.of(value, order)
        counted = is_pandas(value) and value.index.dtype.kind == "i"
        unnamed = counted and not labels.names[0]
        return labels.with_levels(0, None) if unnamed else labels

    def picked(self, modes: Sequence[int | None]) -> "Labels":
        """Return the labels of some modes. None stands for a mode without any."""
        return Labels(
            tuple(None if mode is None else self.names[mode] for mode in modes),
            tuple(None if mode is None else self.levels[mode] for mode in modes),
            tuple((modes.index(m), n, v) for m, n, v in self.coords if m in modes),
            tuple((modes.index(m), names) for m, names in self.stacked if m in modes),
        )

    def described(self, mode: int) -> dict[str, Array]:
        """Return the further coordinates of a mode."""
        return {name: values for at, name, values in self.coords if at == mode}

    def times(self, mode: int) -> dict[str, Array]:
        """Return what could space the levels: their labels, or else coordinates."""
        if (own := as_times(self.levels[mode])) is not None:
            return {self.name(mode): own}
        found = {name: as_times(each) for name, each in self.described(mode).items()}
        return {name: each for name, each in found.items() if each is not None}

    def mode(self, mode: Any, argument: str) -> int:
        """Return the index of a mode, given by name or counted from either end."""
        order = len(self.names)
        if isinstance(mode, str):
            if mode in self.names:
                return self.names.index(mode)
            known = some_of((repr(name) for name in self.names if name), order)
            raise ValueError(
                f"{argument} names {mode!r}, which is not a mode of the data. Use "
                f"{known + ' or ' if known else ''}a number from 0 to {order - 1}."
            )
        if is_integer(mode) and -order <= mode < 0:
            return int(mode) + order
        return check_integer(mode, f"A mode in {argument}", 0, order - 1)

    def modes(self, modes: Any, argument: str) -> tuple[int, ...]:
        """Return one mode or several as a sorted tuple of indices."""
        listed = list(modes) if is_sequence(modes) else [modes]
        checked = sorted(self.mode(mode, argument) for mode in listed)
        if len(set(checked)) < len(checked):
            raise ValueError(f"{argument} repeats a mode in {modes!r}. Name each once.")
        return tuple(checked)

    def name(self, mode: int) -> str:
        """Return a mode's name, or ``mode 2`` if it has none."""
        return self.names[mode] or f"mode {mode}"

    def title(self, mode: int) -> str:
        """Return a mode as a message refers to it."""
        name = self.names[mode]
        return f"mode {mode}" + (f" ({name})" if name else "")

    def texts(self, mode: int, positions: Any) -> list[str]:
        """Return the labels of some levels of a mode, or else their positions."""
        levels, positions = self.levels[mode], np.asarray(positions, dtype=int)
        return level_texts(positions if levels is None else levels[positions])

    def with_levels(self, mode: int, levels: Array | None) -> "Labels":
        """Return these labels with other levels in one mode."""
        before, after = self.levels[:mode], self.levels[mode + 1 :]
        return replace(self, levels=(*before, levels, *after))


def _stacked(indexes: Sequence[Any]) -> tuple[tuple[int, tuple[str, ...]], ...]:
    """Return the modes that have a ``MultiIndex``, if all its parts have names."""
    parts = (getattr(index, "names", ()) for index in indexes)
    return tuple(
        (mode, tuple(map(str, names)))
        for mode, names in enumerate(parts)
        if len(names) > 1 and None not in names
    )


def unused(name: str, taken: Container[Any]) -> str:
    """Return a name of ours, with underscores after it if a user has taken it."""
    return unused(f"{name}_", taken) if name in taken else name


@dataclass(frozen=True)
class LabelledArray:
    """A host array with labels, which can be ordered as a user's container can."""

    values: Array
    labels: Labels

    def transposed(self, axes: Sequence[int]) -> "LabelledArray":
        """Return this array with its modes in another order."""
        return LabelledArray(self.values.transpose(axes), self.labels.picked(axes))

    def __getitem__(self, index: tuple[Any, ...]) -> "LabelledArray":
        mode, levels = len(index) - 1, self.labels.levels[len(index) - 1]
        levels = None if levels is None else levels[index[-1]]
        return LabelledArray(self.values[index], self.labels.with_levels(mode, levels))
