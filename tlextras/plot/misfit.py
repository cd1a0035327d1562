"""Where a model fits badly: by its own values, by time and by level."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import metrics
from ..backend import Array, to_host
from ..data.checks import some_of
from ..data.labels import Labels, as_times
from ..data.large.cell_list import CellList
from ..decomposition import Fit, TensorFit
from .drawing import AS_TYPED, is_net, marked, new_figure
from .levels import Levels, axis_of, spline_on
from .naming import Names

NET = "fit beyond the offsets (%)"
_LOWEST = -10  # percent, at which levels that fit worse still are drawn
_WIDEST = 10  # times the size that nine in ten residuals stay below


@marked
def residuals(data: Any, fit: Fit, *, ax: Any = None) -> Any:
    """Plot the residuals against the fitted values and time, and every level's fit.

    Time is a mode with a spline, or else one with ordered labels, or the labels of the
    rows of sets. Wild values are drawn at the edge of their panel, which says so.

    Parameters
    ----------
    data : the array or the sets that were fitted
    fit : Fit
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure. With one too few,
        the last panel, of time, is left out.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> made = tlx.simulate.cp((8, 7, 6), 2, noise=0.1)
    >>> len(tlx.plot.residuals(made.data, made.truth).axes)
    4
    """
    pairs, net = metrics.residuals(data, fit), is_net(fit)
    labels, modes = fit.labels, range(len(fit.labels.names))
    are_sets = not isinstance(fit, TensorFit)
    if are_sets:
        labels, modes = replace(labels, names=("row", "variable", "set")), range(1, 3)
    fits = [
        _fit_of_levels(data, fit, labels, mode, mode == 2 * are_sets) for mode in modes
    ]
    values, rest = (
        np.concatenate([_cells(each) for each in arrays], axis=None)
        for arrays in zip(*pairs, strict=True)
    )
    time = _time_of_rows(fit) if are_sets else _time_of_cells(fit, fits, pairs[0][1])
    if ax is not None and np.size(ax) == 1 + len(fits):
        time = None
    count = 1 + len(fits) + (time is not None)
    figure, (first, *panels) = new_figure(count, 2, (5.8, 3.2), ax)
    _draw_cloud(first, "fitted value", values - rest, rest)
    if time is not None:
        _draw_cloud(panels.pop(), *time, rest)
    names, overall = Names(), fit.net_fit_percent if net else fit.fit_percent
    for axes, levels in zip(panels, fits, strict=True):
        shown = replace(levels, values=levels.values.clip(_LOWEST))
        shown.draw([axes], NET if net else "fit (%)", names)
        axes.axhline(overall, color="0.3", linewidth=0.7, linestyle="--")
        wild = np.flatnonzero(levels.values < _LOWEST)
        if len(wild):
            listed = some_of(labels.texts(levels.mode, wild), 3)
            title = f"down to {levels.values.min():,.0f}%: {listed}"
            axes.set_title(title, fontsize=9, **AS_TYPED)
    return names.place(figure)


def _fit_of_levels(
    data: Any, fit: Fit, labels: Labels, mode: int, are_cases: bool
) -> Levels:
    percents = to_host(metrics.fit_per_level(data, fit, mode, net=is_net(fit)))
    return Levels(labels, mode, percents[:, None], cases=are_cases)


def _cells(array: Any) -> Any:
    return array.values if isinstance(array, CellList) else array


def _time_of_cells(fit: Any, fits: list[Levels], rest: Any) -> tuple[str, Array] | None:
    """Return the name of a time mode, and the time of each of the `_cells`."""
    for levels in sorted(fits, key=lambda each: spline_on(fit, each.mode) is None):
        mode, spline = levels.mode, spline_on(fit, levels.mode)
        name, times = axis_of(fit.labels, mode)
        if spline is not None and times is None:
            times = spline.times
        if times is not None and (spline is not None or levels.form == "lines"):
            along = times.reshape(-1, *[1] * (len(fits) - 1 - mode))
            own = rest.cells_of(along) if isinstance(rest, CellList) else along
            return name, np.broadcast_to(own, _cells(rest).shape).ravel()
    return None


def _time_of_rows(fit: Any) -> tuple[str, Array] | None:
    """Return the same for sets, if all their rows are labelled with times."""
    times = [*map(as_times, fit.row_labels)]
    kinds = {None if each is None else each.dtype.kind == "M" for each in times}
    if len(kinds) > 1 or None in kinds:
        return None
    joined = np.concatenate([each for each in times if each is not None])
    return fit.labels.names[0] or "row", np.repeat(joined, len(fit.scales))


def _draw_cloud(axes: Any, name: str, across: Array, rest: Array) -> None:
    seen = ~np.isnan(rest)
    across, rest = across[seen], rest[seen]
    if across.dtype.kind == "M":
        axes.xaxis.update_units(across)
        across = axes.xaxis.convert_units(across)
    elif across.dtype.kind == "m":
        across = across / np.timedelta64(1, "D")
    limit = _WIDEST * np.quantile(np.abs(rest), 0.9) or np.inf
    points = across, rest.clip(-limit, limit)
    if len(rest) > 3000:
        colours = {"bins": "log", "cmap": "viridis"}
        bins = axes.hexbin(*points, gridsize=60, mincnt=1, linewidths=0, **colours)
        axes.figure.colorbar(bins, ax=axes, label="cells")
    else:
        axes.plot(*points, ".", markersize=3, alpha=0.5)
    count = (np.abs(rest) > limit).sum()
    if count:
        title = f"{count} at the edge, of sizes up to {np.abs(rest).max():.3g}"
        axes.set_title(title, fontsize=9)
    axes.axhline(0, color="0.3", linewidth=0.7)
    axes.set_xlabel(name, **AS_TYPED)
    axes.set_ylabel("residual")
