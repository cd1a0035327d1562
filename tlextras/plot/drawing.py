"""Panels that stay readable for few levels and for many."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from math import ceil
from textwrap import wrap
from typing import Any, ParamSpec

import numpy as np

from ..backend import Array
from ..data.labels import Labels
from ..decomposition._result import caution
from ..exceptions import optional

AS_TYPED: dict[str, Any] = {"parse_math": False}  # a label such as $x_1 is no formula
_MOST_BARS = 90  # in one panel
Arguments = ParamSpec("Arguments")


def marked(plot: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Let a plot of a ``fit`` say so, above its panels, if that is degenerate."""

    @wraps(plot)
    def draw(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Any:
        figure = plot(*arguments, **keywords)
        fit = inspect.signature(plot).bind(*arguments, **keywords).arguments["fit"]
        if fit.degenerate:
            heading = ("DIVERGING. " if fit.diverging else "") + caution(fit)
            lines = [*wrap(heading, int(13 * figure.get_figwidth()))]
            lines += filter(None, [figure.get_suptitle()])
            figure.suptitle("\n".join(lines), color="C3", fontsize=10)
        return figure

    return draw


def check_kind(value: Any, kind: Any, wanted: str) -> None:
    """Refuse what a plot cannot show."""
    if not isinstance(value, kind):
        raise TypeError(f"This plot needs {wanted}, but got a {type(value).__name__}.")


def is_net(fit: Any) -> bool:
    """Tell whether percentages are shown beyond the offsets of a fit."""
    return getattr(fit, "offsets_loss", None) is not None


def new_figure(
    count: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, list[Any]]:
    """Return a figure with ``count`` panels, each of ``size`` inches."""
    columns = min(columns, count)
    rows = ceil(count / columns)
    figure, grid = optional("matplotlib.pyplot", "plot").subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows + 0.3),
        layout="constrained",
        squeeze=False,
        **options,
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def name_ticks(axis: Any, texts: Sequence[str], inches: float) -> None:
    """Label positions 0, 1, ... with as many of the texts as fit the length."""
    texts = [text if len(text) <= 28 else text[:27] + "…" for text in texts]
    width, options = 0.075 * max(map(len, texts)) + 0.1, dict(AS_TYPED)
    if axis.axis_name == "y":
        width = 0.15
    elif width * len(texts) > inches and width > 0.35:
        steep = len(texts) * 0.24 > inches
        options |= (
            {"rotation": 90}
            if steep
            else {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        )
        # Slanted labels would otherwise take their room from the panel.
        figure = axis.get_figure()
        figure.set_figheight(figure.get_figheight() + width * (0.9 if steep else 0.5))
        width = 0.15
    step = ceil(width * len(texts) / inches)
    axis.set_ticks(range(0, len(texts), step), texts[::step], fontsize=9, **options)


def draw_curves(
    axes: Any, times: Array, values: Array, band: Sequence[Array] | None
) -> None:
    """Draw a line for each column, with a band if there is one."""
    order = np.argsort(times, kind="stable")
    for column in range(values.shape[1]):
        axes.plot(
            times[order], values[order, column], color=f"C{column}", label=str(column)
        )
        if band is not None:
            ends = (end[order, column] for end in band)
            axes.fill_between(
                times[order], *ends, color=f"C{column}", alpha=0.2, linewidth=0
            )


def axis_of(labels: Labels, mode: int) -> tuple[str, Array | None]:
    """Return the name and the values of the one thing that spaces a mode's levels."""
    found = labels.times(mode)
    name, times = found.popitem() if len(found) == 1 else (labels.name(mode), None)
    if times is not None and name != labels.name(mode):
        steps = times[1:] > times[:-1]
        if steps.any() and not steps.all():  # it describes the levels, and orders none
            return labels.name(mode), None
    return name, None if times is None or times.dtype.kind == "m" else times


def draw_levels(
    axes: Any,
    labels: Labels,
    mode: int,
    values: Array,
    band: Sequence[Array] | None = None,
    inches: float = 7,
) -> None:
    """Draw (I, R) values: as bars if they are few, else as lines or as dots."""
    size, rank = values.shape
    positions = np.arange(size)
    axes.axhline(0, color="0.6", linewidth=0.7, zorder=0)
    axes.set_xlabel(labels.name(mode), **AS_TYPED)
    centred = values - values.mean(0)
    gradual = (centred[1:] * centred[:-1]).sum() > 0.7 * (centred**2).sum()
    name, times = axis_of(labels, mode)
    times = positions if times is None and labels.levels[mode] is None else times
    if size > 25 and gradual and times is not None:
        draw_curves(axes, times, values, band)
        axes.set_xlabel(name, **AS_TYPED)
        return
    width = 0.8 / rank
    for column, heights in enumerate(values.T):
        style = {"color": f"C{column}", "label": str(column)}
        places = positions + width * (column - (rank - 1) / 2)
        if size * rank <= _MOST_BARS:
            axes.bar(places, heights, width, **style)
        else:
            axes.plot(
                places,
                heights,
                "-" if gradual else ".",
                markersize=5 if size < 200 else 3,
                **style,
            )
        if band is not None:
            colour = "0.15" if size * rank <= _MOST_BARS else style["color"]
            axes.vlines(
                places, band[0][:, column], band[1][:, column], colour, linewidth=0.9
            )
    name_ticks(axes.xaxis, labels.texts(mode, positions), inches)


def add_legend(axes: Any, title: str = "component") -> None:
    """Put the legend beside the panel, where it hides nothing."""
    count = len(axes.get_legend_handles_labels()[1])
    if 1 < count <= 10:  # beyond that the colours repeat
        axes.legend(
            title=title,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            ncols=ceil(count / 5),
        )


def draw_matrix(axes: Any, values: Array, limit: float) -> Any:
    """Draw signed values as colours, and return the image."""
    limit = limit or 1
    return axes.imshow(
        values,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        interpolation="nearest",
    )
