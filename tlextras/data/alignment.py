"""The one place where two labelled things meet: data, masks, fits, starts, new data.

Modes are matched by name, and levels by the values of their labels. What has no name
or no labels on either side is matched by position.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array
from ..exceptions import warn
from .checks import some_of
from .labels import (
    LabelledArray,
    Labels,
    are_equal,
    find_levels,
    is_labelled,
    level_texts,
    taken,
)


@dataclass(frozen=True)
class Match:
    """Where the modes and the levels of ``labels`` stand in something else.

    ``axes`` has its axis for each mode. ``keys`` has for each mode the labels of both
    sides, or None where the levels go by position.
    """

    labels: Labels
    axes: tuple[int, ...]
    keys: tuple[tuple[Array, Array] | None, ...]

    @classmethod
    def of(cls, labels: Labels, other: Labels) -> "Match":
        """Match two sets of labels with equally many modes."""
        named = [
            other.names.index(name) if name and other.names.count(name) == 1 else None
            for name in labels.names
        ]
        if len(set(named) - {None}) + named.count(None) < len(named):
            named = [None] * len(named)  # a name that stands twice tells nothing
        rest = iter(axis for axis in range(len(named)) if axis not in named)
        axes = tuple(next(rest) if axis is None else axis for axis in named)
        keys = (_keys(labels, m, other, axis) for m, axis in enumerate(axes))
        return cls(labels, axes, tuple(keys))

    def places(self, mode: int) -> Array | None:
        """Return each level's position there, or -1. None if none has moved."""
        return None if (keys := self.keys[mode]) is None else find_levels(*keys)

    def shares(self, mode: int) -> bool:
        """Tell whether the labels of a mode are the same, in whatever order."""
        if (keys := self.keys[mode]) is None:
            return True
        return np.array_equal(np.sort(find_levels(*keys)), np.arange(len(keys[1])))

    def lookup(self, mode: int, any_subset: bool) -> Array | None:
        """Return the `places` of shared levels, or with ``any_subset`` if all exist."""
        places = self.places(mode) if any_subset or self.shares(mode) else None
        return None if places is None or places.min() < 0 else places

    def order(self, mode: int, name: str, strict: bool = True) -> Array | None:
        """Return the `places` of shared levels.

        Others are refused, or unless ``strict`` taken as they stand.
        """
        if (keys := self.keys[mode]) is None or self.shares(mode):
            return self.places(mode)
        absent = [own[find_levels(own, other) < 0] for own, other in (keys, keys[::-1])]
        odd = dict.fromkeys(text for each in absent for text in level_texts(each))
        fault = "has other" if len(absent[1]) or not odd else "lacks some"
        cause = f"{name} {fault} levels in {self.labels.title(mode)}: {some_of(odd)}."
        if strict:
            raise ValueError(f"{cause} Give the same levels, each once.")
        if len(keys[0]) == len(keys[1]) > len(absent[0]):
            warn(f"{cause} All are matched by position. Give the same levels.")
        return None


def _keys(
    labels: Labels, mode: int, other: Labels, axis: int
) -> tuple[Array, Array] | None:
    own, theirs = labels.levels[mode], other.levels[axis]
    if own is None or theirs is None:  # a further coordinate may tell the levels apart
        first, second = labels.described(mode), other.described(axis)
        pairs = ((first[name], second[name]) for name in first if name in second)
        distinct = (p for p in pairs if all(len(np.unique(a)) == len(a) for a in p))
        own, theirs = next(distinct, (None, None))
    if own is None or theirs is None or are_equal(own, theirs):
        return None
    return own, theirs


def arranged_like(
    value: Any,
    labels: Labels,
    name: str,
    free: Collection[int] = (),
    loose: Collection[int] = (),
) -> Any:
    """Put the modes and the levels of a container in the order of some labels.

    The levels of ``free`` modes stay as they are. Those of ``loose`` modes do if they
    have other labels, which elsewhere is an error.
    """
    own = Labels.of(value, len(labels.names))
    if len(own.names) != len(labels.names):
        return value
    match = Match.of(labels, own)
    if isinstance(value, LabelledArray):
        value = value.transposed(match.axes)
    elif match.axes != tuple(sorted(match.axes)):
        dims = [value.dims[axis] for axis in match.axes] if is_labelled(value) else []
        value = value.transpose(*dims)
    for mode in range(len(own.names)):
        order = None if mode in free else match.order(mode, name, mode not in loose)
        value = value if order is None else taken(value, mode, order)
    return value


def in_order_of(items: Sequence[Any], own: Array | None, wanted: Array | None) -> list:
    """Return the named items that are wanted, as far as there are any."""
    if own is None or wanted is None or are_equal(own, wanted):
        return list(items)
    return [items[at] for at in find_levels(wanted, own) if at >= 0]


def rows_for(rows: Array, own: Labels, labels: Labels, mode: int, name: str) -> Array:
    """Order an option with a row for each level, if it has the labels of a mode."""
    if len(own.names) != rows.ndim:
        return rows
    wanted = labels.picked([mode, *[None] * (rows.ndim - 1)])
    match = Match.of(wanted, own)
    rows, order = rows.transpose(match.axes), match.order(0, name, strict=False)
    return rows if order is None else rows[order]
