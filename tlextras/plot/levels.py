"""Values by level, in the form that suits a mode: lines, bars or sorted dots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np

from ..backend import Array
from ..constraints import Spline
from ..data.checks import some_of
from ..data.labels import Labels, find_levels, is_pandas, level_texts, read_levels
from .drawing import AS_TYPED, draw_curves, draw_spline, in_rows, inches_of, name_ticks
from .naming import (
    ComponentNames,
    Names,
    add_component_legend,
    add_legend,
    with_one_legend,
)

_MOST_LEVELS, MOST_BARS = 30, 89  # that a panel names, and that it draws
_MOST_IN_ONE_PANEL = 120  # values, of which those beyond the bars become points
_MOST_GROUPS, _EXTREMES, _MARKERS = 10, 3, "os^D"
# These differ from the colours of the first components.
_GROUP_COLOURS = ["#009E73", "#CC79A7", "#E6B000", "#56B4E9", "#000000"]
_GROUP_COLOURS += ["#D55E00", "#0072B2", "#999933", "#888888", "#5D3A9B"]


@dataclass(frozen=True)
class Grouping:
    """What colours the levels of one mode."""

    mode: int
    name: str
    values: Array

    @classmethod
    def all_of(
        cls, color_by: Any, labels: Labels, sizes: Mapping[int, int]
    ) -> dict[int, "Grouping"]:
        """Read ``color_by``, for a plot that shows modes of some ``sizes``."""
        listed = color_by if isinstance(color_by, list | tuple) else [color_by]
        if isinstance(color_by, Mapping) and _names_coordinates(color_by, labels):
            listed = [*color_by.values()]
        found: dict[int, Grouping] = {}
        for each in (
            cls.of(each, labels, sizes) for each in listed if each is not None
        ):
            if each.mode in found:
                raise ValueError(
                    f"color_by has two groupings of {labels.title(each.mode)}: "
                    f"{found[each.mode].name!r} and {each.name!r}. Keep one."
                )
            found[each.mode] = each
        return found

    @classmethod
    def of(cls, color_by: Any, labels: Labels, sizes: Mapping[int, int]) -> "Grouping":
        """Read the name of one coordinate, or a group for each level of one mode."""
        coords = [cls(*each) for each in labels.coords if each[0] in sizes]
        if isinstance(color_by, Mapping) or is_pandas(color_by):
            keys, values = map(read_levels, zip(*color_by.items(), strict=True))
            for mode, size in sizes.items():
                named = labels.levels[mode] is not None
                own = labels.levels[mode] if named else np.arange(size)
                places = find_levels(np.asarray(own), keys)
                if places.min() >= 0 and (named or len(keys) == size):
                    name = str(getattr(color_by, "name", None) or "group")
                    return cls(mode, name, values[places])
            raise ValueError(
                "color_by must have a group for every level of a mode that is shown."
            )
        for each in coords:
            if isinstance(color_by, str) and each.name == color_by:
                return each
        known = some_of(repr(each.name) for each in coords) or "there is none"
        raise ValueError(
            f"color_by must name a coordinate of a mode that is shown ({known}), or "
            f"map levels to groups, but is {color_by!r}. See coords of to_tensor."
        )


def _names_coordinates(color_by: Mapping[Any, Any], labels: Labels) -> bool:
    """Tell whether a mapping is ``{mode: its coordinate}``, and not of levels."""
    known = [
        (key, name) for m, name, _ in labels.coords for key in (m, labels.names[m])
    ]
    return all(isinstance(c, str) and (key, c) in known for key, c in color_by.items())


def axis_of(labels: Labels, mode: int) -> tuple[str, Array | None]:
    """Return the name and the values of the one thing that spaces a mode's levels."""
    found = labels.times(mode)
    name, times = found.popitem() if len(found) == 1 else (labels.name(mode), None)
    if times is not None and name != labels.name(mode):
        steps = times[1:] > times[:-1]
        if steps.any() and not steps.all():  # it describes the levels, and orders none
            return labels.name(mode), None
    if times is not None and times.dtype.kind == "m":
        return f"{name} (days)", times / np.timedelta64(1, "D")
    return name, times


@dataclass(frozen=True)
class Levels:
    """Values (I, R) for the levels of a mode, and the ends of their intervals.

    The levels of ``cases`` are likely to be numbered for no reason.
    """

    labels: Labels
    mode: int
    values: Array
    band: Sequence[Array] | None = None
    groups: Grouping | None = None
    cases: bool = False
    ordered: bool | None = None
    compact: bool = False  # whether to save panels, as the user has given few
    spline: Spline | None = None
    components: ComponentNames = field(default_factory=lambda: ComponentNames({}))

    @property
    def form(self) -> str:
        """How they are drawn: as "lines", "bars" or "dots"."""
        size, rank = self.values.shape
        if self.groups is None and self._is_ordered():
            return "lines"
        most = _MOST_IN_ONE_PANEL if self.compact else MOST_BARS
        few = size <= _MOST_LEVELS and size * rank <= most
        return "bars" if few and self.groups is None else "dots"

    @property
    def is_a_curve(self) -> bool:
        """Whether the levels are ordered, and too many to be named one by one."""
        return self.form == "lines" and len(self.values) > _MOST_LEVELS

    @property
    def n_panels(self) -> int:
        """One, or for dots one for each component."""
        return self.values.shape[1] if self.form == "dots" else 1

    def _is_ordered(self) -> bool:
        if self.spline is not None or self.ordered is not None:
            return bool(self.spline or self.ordered)
        times, size = axis_of(self.labels, self.mode)[1], len(self.values)
        values = self.values if times is None else self.values[np.argsort(times)]
        centred = values - values.mean(0)
        lagged = (centred[1:] * centred[:-1]).sum()
        gradual = size > 25 and lagged > 0.7 * (centred**2).sum()
        if times is None or size < 3:
            return bool(gradual and self.labels.levels[self.mode] is None)
        if times.dtype.kind == "M" or (times % 1).any() or gradual:
            return True
        steps = np.diff(np.sort(times))
        spaced = steps.min() > 1 and steps.max() <= 1.5 * steps.min()
        return bool(
            spaced or (not self.cases and (size <= _MOST_LEVELS or steps.min() > 1))
        )

    def draw(self, panels: Sequence[Any], title: str, names: Names) -> None:
        """Fill `n_panels` panels. The extremes of dots are added to ``names``."""
        for axes in panels:
            axes.axhline(0, color="0.6", linewidth=0.7, zorder=0)
            axes.set_xlabel(self.labels.name(self.mode), **AS_TYPED)
        panels[0].set_ylabel(title)
        if self.form != "dots":
            (self._lines if self.form == "lines" else self._bars)(panels[0])
            texts = self.components.short(self.mode, self.values.shape[1])
            add_component_legend(panels[0], texts)
            return
        for column, axes in enumerate(panels):
            self._dots(axes, column, names)
        if self.groups and _are_classes(self.groups.values):
            kinds = np.unique(self.groups.values)
            handles = panels[0].lines[1 : 1 + len(kinds)]
            add_legend(panels[-1], handles, level_texts(kinds), self.groups.name)
        elif self.groups:
            bar = panels[-1].figure.colorbar(panels[-1].collections[-1], ax=panels[-1])
            bar.set_label(self.groups.name, **AS_TYPED)

    def _lines(self, axes: Any) -> None:
        name, times = axis_of(self.labels, self.mode)
        if self.spline is not None:
            draw_spline(axes, self.spline, self.values, self.band)
            if times is not None and np.array_equal(times, self.spline.times):
                axes.set_xlabel(name, **AS_TYPED)
            return
        if named := times is None and self.labels.levels[self.mode] is not None:
            name_ticks(axes.xaxis, self._texts(), inches_of(axes))
        times = np.arange(len(self.values)) if times is None else times
        draw_curves(axes, times, self.values, self.band)
        for line in axes.lines[1:] if len(times) <= _MOST_LEVELS else ():
            line.set(marker="o", markersize=3)
        axes.set_xlabel(name, **AS_TYPED)
        if named or times.dtype.kind == "M":
            return
        if times.min() > 0 and times.max() > 30 * np.median(times):  # as doses are
            axes.set_xscale("log")
        elif len(times) <= 12 and np.diff(np.sort(times)).min() > np.ptp(times) / 20:
            axes.set_xticks(times, [f"{each:g}" for each in times])

    def _texts(self) -> list[str]:
        return self.labels.texts(self.mode, range(len(self.values)))

    def _bars(self, axes: Any) -> None:
        size, rank = self.values.shape
        for column, heights in enumerate(self.values.T):
            places = np.arange(size) + 0.8 / rank * (column - (rank - 1) / 2)
            style = {"color": f"C{column}", "label": str(column)}
            if size * rank <= MOST_BARS:
                axes.bar(places, heights, 0.8 / rank, **style)
            else:
                axes.plot(places, heights, "o", markersize=3, **style)
            if self.band is not None:
                ends = (end[:, column] for end in self.band)
                axes.vlines(places, *ends, "0.15", linewidth=0.9)
        name_ticks(axes.xaxis, self._texts(), inches_of(axes))

    def _dots(self, axes: Any, column: int, names: Names) -> None:
        """Sort the levels by value, within any groups, and name the extremes."""
        values, groups = self.values[:, column], self.groups
        size, classes = len(values), groups is not None and _are_classes(groups.values)
        codes = np.zeros(size, int)
        if groups is not None and classes:
            codes = np.unique(groups.values, return_inverse=True)[1]
        order, all_named = np.lexsort((values, codes)), 0.16 * size < inches_of(axes)
        places = order.argsort() + codes * (0 if all_named else 1 + size // 25)
        style = {"markersize": 5 if size <= 60 else 3 if size <= 500 else 1.5}
        if self.band is not None:
            low, high = (end[:, column] for end in self.band)
            axes.vlines(places, low, high, "0.7", linewidth=0.7)
        if groups is not None and not classes:
            area = style["markersize"] ** 2
            axes.scatter(places, values, area, groups.values, zorder=3)
        for code in range(codes.max() + 1) if classes or groups is None else ():
            own = np.flatnonzero(codes == code)[places[codes == code].argsort()]
            colour = _GROUP_COLOURS[code] if classes else f"C{column}"
            # The groups of all modes share the colours, so each mode has a marker.
            marker = _MARKERS[self.mode % len(_MARKERS)] if classes else "o"
            axes.plot(places[own], values[own], marker, color=colour, **style)
        axes.set_xticks([])
        axes.set_xlabel(f"{self.labels.name(self.mode)}, sorted", **AS_TYPED)
        axes.margins(0.06, 0.15)
        if self.values.shape[1] > 1 or self.mode in self.components.given:
            title = self.components.title(self.mode, column)
            axes.set_title(title, fontsize=10, color=f"C{column}", **AS_TYPED)
        texts = self._texts()
        if all_named:
            ticks = [texts[at] for at in order]
            name_ticks(axes.xaxis, ticks, inches_of(axes), not column)
            return
        order = np.argsort(values, kind="stable")
        ends = np.column_stack([order[::-1], order])[:_EXTREMES].ravel()
        extremes = {at: texts[at] for at in ends.tolist()}
        names.add(axes, places, values, extremes, lines=True)


def draw_rows(rows: Sequence[tuple[Levels, str]], ax: Any) -> Any:
    """Draw values by level below one another, each with the title of its axis."""
    if ax is not None and np.size(ax) < sum(levels.n_panels for levels, _ in rows):
        compact = [(replace(levels, compact=True), title) for levels, title in rows]
        if np.size(ax) == sum(levels.n_panels for levels, _ in compact):
            rows = compact
    counts, layout, names = [levels.n_panels for levels, _ in rows], [], Names()
    for count in counts:
        room = ceil(count / ceil(count / 4))
        layout += [(min(room, count - at), room) for at in range(0, count, room)]
    widest = max(room for _, room in layout)
    figure, panels = in_rows(layout, (max(8.5, 3.2 * widest + 1), 2.8), ax)
    for (levels, title), end, count in zip(
        rows, np.cumsum(counts), counts, strict=True
    ):
        levels.draw(panels[end - count : end], title, names)
    return names.place(with_one_legend(figure, panels))


def spline_on(fit: Any, key: Any) -> Spline | None:
    """Return a fit's constraint on a mode, if that gives curves."""
    constraint = fit.constraints.get(key)
    return constraint if isinstance(constraint, Spline) else None


def _are_classes(values: Array) -> bool:
    """Tell whether values name a few groups, or else measure something."""
    if len(np.unique(values)) <= _MOST_GROUPS:
        return True
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"color_by has {len(np.unique(values))} groups, and at most {_MOST_GROUPS} "
            "colours can be told apart. Merge some, or give numbers."
        )
    return False
