"""Figures, their panels, and what all plots draw into them."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from math import ceil
from textwrap import wrap
from typing import Any, ParamSpec
from weakref import WeakSet

import numpy as np

from ..backend import Array, to_host
from ..constraints import Spline
from ..constraints.splines.bases import as_numbers
from ..exceptions import optional
from ..results.fit import Fit, caution, check_fit
from ..selection import Bootstrap

AS_TYPED: dict[str, Any] = {"parse_math": False}  # a label such as $x_1 is no formula
_OURS: WeakSet[Any] = WeakSet()  # the figures that may be resized
Arguments = ParamSpec("Arguments")


def marked(plot: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Let a plot of a ``fit`` say so, above its panels, if that is degenerate."""

    @wraps(plot)
    def draw(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Any:
        figure = plot(*arguments, **keywords)
        given = inspect.signature(plot).bind(*arguments, **keywords).arguments
        if (fit := given["fit"]).degenerate:
            text = ("DIVERGING. " if fit.diverging else "") + caution(fit)
            add_heading(figure, given.get("ax"), text, color="C3")
        return figure

    return draw


def add_heading(figure: Any, ax: Any, text: str, **style: Any) -> None:
    """Write above a figure, or above the first of the user's axes."""
    first = None if ax is None else np.ravel(ax)[0]
    inches = figure.get_figwidth() if first is None else inches_of(first)
    earlier = figure.get_suptitle() if first is None else first.get_title()
    wrapped = wrap(text, max(10, int(13 * inches)))
    lines = "\n".join([*wrapped, *filter(None, [earlier])])
    (figure.suptitle if first is None else first.set_title)(lines, fontsize=10, **style)


def inches_of(axes: Any) -> float:
    """Return about the width of a panel, before the layout has settled."""
    return float(axes.get_window_extent().width / axes.figure.dpi)


def check_kind(value: Any, kind: Any, wanted: str) -> None:
    """Refuse what a plot cannot show."""
    if not isinstance(value, kind):
        if isinstance(value, Fit):
            check_fit(value)
        raise TypeError(f"This plot needs {wanted}, but got a {type(value).__name__}.")


def is_ours(figure: Any) -> bool:
    """Tell whether a figure was made here, and not given by its axes."""
    return figure in _OURS


def is_net(fit: Any) -> bool:
    """Tell whether percentages are shown beyond the offsets of a fit."""
    return getattr(fit, "offsets_loss", None) is not None


def new_figure(
    count: int, columns: int, size: tuple[float, float], ax: Any, **shared: bool
) -> tuple[Any, list[Any]]:
    """Return a figure with ``count`` panels of ``size`` inches, or those in ``ax``."""
    columns = min(columns, count)
    rows = [min(columns, count - at) for at in range(0, count, columns)]
    layout = [(count, columns) for count in rows]
    figure, panels = in_rows(layout, (size[0] * columns, size[1]), ax)
    for axes in panels[1:] if ax is None else ():
        for name in shared:
            getattr(axes, name)(panels[0])
    return figure, panels


def in_rows(
    rows: Sequence[tuple[int, int]], size: tuple[float, float], ax: Any
) -> tuple[Any, list[Any]]:
    """Return a figure with rows of ``size`` inches, or the user's axes in its place.

    A row is given as its number of panels, and the number that it has room for.
    """
    pyplot, count = optional("matplotlib.pyplot", "plot"), sum(n for n, _ in rows)
    if ax is not None:
        panels = list(np.ravel(ax))
        if not all(isinstance(each, pyplot.Axes) for each in panels):
            raise TypeError(
                f"ax must be matplotlib's Axes, or a list of them, but is {ax!r}."
            )
        if len(panels) != count:
            raise ValueError(f"This plot has {count} panels, but ax has {len(panels)}.")
        return panels[0].figure.figure, panels
    inches = size[0], size[1] * len(rows) + 0.3
    figure, panels = pyplot.figure(figsize=inches, layout="constrained"), []
    _OURS.add(figure)
    even = len({room for _, room in rows}) == 1
    grid = figure.add_gridspec(
        len(rows), rows[0][1] if even else 1, height_ratios=[size[1]] * len(rows)
    )
    for row, (used, room) in enumerate(rows):
        own, at = (grid, row) if even else (grid[row].subgridspec(1, room), 0)
        panels += [figure.add_subplot(own[at, column]) for column in range(used)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def name_ticks(
    axis: Any, texts: Sequence[str], inches: float, grow: bool = True
) -> None:
    """Label positions 0, 1, ... with as many of the texts as fit the length."""
    texts = [text if len(text) <= 28 else text[:27] + "…" for text in texts]
    if (figure := axis.get_figure()) not in _OURS:
        box = axis.axes.get_window_extent()
        inches = (box.height if axis.axis_name == "y" else box.width) / figure.dpi
    width, options = 0.075 * max(map(len, texts)) + 0.1, dict(AS_TYPED)
    if axis.axis_name == "y":
        width = 0.15
    elif width * len(texts) > inches and width > 0.3:
        steep = len(texts) * 0.24 > inches
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        options |= {"rotation": 90} if steep else slanted
        # Slanted labels would otherwise take their room from the panel.
        if grow and figure in _OURS:
            _make_room(axis.axes, width * (0.9 if steep else 0.5))
        width = 0.15
    step = ceil(width * len(texts) / inches)
    axis.set_ticks(range(0, len(texts), step), texts[::step], fontsize=9, **options)


def _make_room(axes: Any, inches: float) -> None:
    """Let a figure grow for what stands below a panel."""
    axes.figure.set_figheight(axes.figure.get_figheight() + inches)
    row = axes.get_subplotspec().get_topmost_subplotspec()
    if row is not axes.get_subplotspec():  # a row of its own pays for its margins
        heights = list(row.get_gridspec().get_height_ratios())
        heights[row.rowspan.start] += inches
        row.get_gridspec().set_height_ratios(heights)


def draw_curves(
    axes: Any, times: Array, values: Array, band: Sequence[Array] | None
) -> None:
    """Draw a line for each column, with a band if there is one."""
    order = np.argsort(times, kind="stable")
    for column in range(values.shape[1]):
        colour = f"C{column}"
        axes.plot(times[order], values[order, column], color=colour, label=str(column))
        if band is not None:
            ends = (end[order, column] for end in band)
            axes.fill_between(times[order], *ends, color=colour, alpha=0.2, linewidth=0)


def draw_spline(
    axes: Any, spline: Spline, values: Array, band: Sequence[Array] | None
) -> None:
    """Draw each column as the curve through its values, also between the times."""
    own = as_numbers(spline.times)
    times = np.union1d(np.linspace(own.min(), own.max(), 300), own)
    curves = [spline.evaluate(each, times) for each in (values, *(band or ()))]
    if spline.times.dtype.kind == "M":
        times = np.datetime64("1970-01-01") + (times * 864e8).astype("timedelta64[us]")
    draw_curves(axes, times, curves[0], curves[1:] or None)


def draw_matrix(
    axes: Any,
    values: Array,
    limit: float,
    down: Array | None = None,
    across: Array | None = None,
) -> Any:
    """Draw signed values as colours, with the rows and the columns at any times."""
    limit = limit or 1
    colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if down is None and across is None:
        return axes.imshow(values, aspect="auto", interpolation="nearest", **colours)
    pairs = zip((down, across), values.shape, strict=True)
    y, x = (np.arange(size) if times is None else times for times, size in pairs)
    ordered = values[np.ix_(np.argsort(y), np.argsort(x))]
    axes.invert_yaxis()
    return axes.pcolormesh(
        np.sort(x), np.sort(y), ordered, shading="nearest", **colours
    )


def band_of(
    intervals: Bootstrap | None, name: str, key: Any = None
) -> list[Array] | None:
    """Return the lower and upper ends for one array, if the intervals have them."""
    if intervals is None:
        return None
    check_kind(intervals, Bootstrap, "intervals from tlx.selection.bootstrap")
    ends = [getattr(each, name) for each in (intervals.lower, intervals.upper)]
    if key is not None:
        ends = [end.get(key) if name == "offsets" else end[key] for end in ends]
    return None if ends[0] is None else [to_host(end) for end in ends]


def check_matched(fit: Any, intervals: Bootstrap | None) -> None:
    """Refuse intervals that belong to another solution, or another rotation of it."""
    if intervals is None:
        return
    check_kind(intervals, Bootstrap, "intervals from tlx.selection.bootstrap")
    both = [getattr(f, "factors", None) or [f.loadings] for f in (fit, intervals.fit)]
    own, theirs = (np.concatenate([*map(to_host, each)], axis=None) for each in both)
    limit = 0.01 * np.linalg.norm(own)
    if own.shape != theirs.shape or np.linalg.norm(own - theirs) > limit:
        raise ValueError(
            "intervals are for another solution than fit. Plot intervals.fit."
        )
