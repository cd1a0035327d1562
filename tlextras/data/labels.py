"""Names of modes and of their levels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array
from .checks import check_integer, is_integer, is_sequence, some_of


def is_labelled(value: Any) -> bool:
    """Tell whether ``value`` is an ``xarray.DataArray``, without importing xarray."""
    return all(hasattr(type(value), name) for name in ("dims", "coords", "variable"))


def is_table(value: Any) -> bool:
    """Tell whether ``value`` is a ``pandas.DataFrame``, without importing pandas."""
    return all(hasattr(type(value), name) for name in ("columns", "index", "iloc"))


def read_levels(values: Any) -> Array:
    """Return labels as a read-only vector of numbers, dates or text."""
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = getattr(values, "dt", values).tz_convert(None)
    listed = isinstance(values, list | tuple)
    levels = np.fromiter(values, object) if listed else np.array(values)
    if levels.dtype.kind not in "biufMmU":
        items = levels.tolist()
        kinds = {np.asarray(item).dtype.kind for item in items}
        numbers = kinds <= set("biuf") and all(np.ndim(item) == 0 for item in items)
        if items and all(hasattr(item, "toordinal") for item in items):
            levels = np.array([_naive(item) for item in items], "datetime64[us]")
        else:
            levels = np.array(items if numbers else [str(item) for item in items])
    levels.flags.writeable = False
    return levels


def _naive(date: Any) -> Any:
    shift = date.utcoffset() if hasattr(date, "utcoffset") else None
    return date if shift is None else date.replace(tzinfo=None) - shift


def level_texts(levels: Array) -> list[str]:
    """Write labels as they are shown in messages and figures."""
    if levels.dtype.kind == "M":
        return np.datetime_as_string(levels, unit="auto").tolist()
    if levels.dtype.kind == "f":
        return [f"{level:.10g}" for level in levels]
    return [str(level) for level in levels]


@dataclass(frozen=True, eq=False)
class Labels:
    """The name of each mode, and the labels of its levels. None where there is none."""

    names: tuple[str | None, ...]
    levels: tuple[Array | None, ...]

    @classmethod
    def of(cls, value: Any, order: int) -> "Labels":
        """Read the labels of an input with ``order`` modes."""
        if is_table(value):
            axes = (value.index, value.columns)
            names = tuple(None if a.name is None else str(a.name) for a in axes)
            return cls(names, tuple(read_levels(axis) for axis in axes))
        if not is_labelled(value):
            return cls((None,) * order, (None,) * order)
        levels = tuple(
            read_levels(value.indexes[dim]) if dim in value.indexes else None
            for dim in value.dims
        )
        return cls(tuple(str(dim) for dim in value.dims), levels)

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

    def positions(self, mode: int, other: "Labels", argument: str) -> Array | None:
        """Return where these levels stand in ``other``, or None if none must move."""
        own, theirs = self.levels[mode], other.levels[mode]
        if own is None or theirs is None:
            return None
        wanted, found = level_texts(own), level_texts(theirs)
        if wanted == found:
            return None
        if sorted(wanted) != sorted(found) or len(set(found)) < len(found):
            odd = sorted(set(wanted) ^ set(found)) or "repeated labels"
            raise ValueError(
                f"{argument} has other levels in {self.title(mode)}: "
                f"{odd if isinstance(odd, str) else some_of(odd)}. Give the same "
                "levels, each once."
            )
        position = {text: at for at, text in enumerate(found)}
        return np.array([position[text] for text in wanted])
