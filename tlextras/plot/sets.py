"""The parts of an SCA solution: loadings, set weights and time courses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..data.checks import check_flag, is_sequence
from ..data.labels import Labels, as_times, find_levels, read_levels
from ..decomposition import ClusterwiseFit, SCAFit
from ..exceptions import optional
from ..selection import Bootstrap
from .drawing import (
    AS_TYPED,
    add_heading,
    band_of,
    check_kind,
    check_matched,
    draw_curves,
    marked,
    name_ticks,
    new_figure,
)
from .levels import MOST_BARS, Grouping, Levels, draw_rows, spline_on
from .naming import (
    MOST_COLOURS,
    ComponentNames,
    Names,
    add_component_legend,
    add_legend,
)

Curves = list[tuple[Array, Array]]  # each set's times, and its (N_k, Q) values
_COLUMNS = 5


def sca_labels(fit: SCAFit) -> Labels:
    """Return the labels of a fit, with a name for each of its three modes."""
    return replace(fit.labels, names=("row", fit.labels.names[1] or "variable", "set"))


@marked
def loadings(
    fit: SCAFit | ClusterwiseFit,
    *,
    intervals: Bootstrap | None = None,
    names: Any = None,
    ax: Any = None,
) -> Any:
    """Plot SCA loadings with a panel per component.

    Variables get bars. A spectrum, or any other long run of ordered ones, gets lines.

    Parameters
    ----------
    fit : SCAFit
        A clusterwise fit is drawn by `clusters`.
    intervals : Bootstrap, optional
    names : list of str, or a dict of them, optional
        As for `components`.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> len(tlx.plot.loadings(tlx.simulate.sca((9, 9), 5, (2, 2, 1)).truth).axes)
    2
    """
    if isinstance(fit, ClusterwiseFit) and intervals is None:
        return clusters.__wrapped__(fit, names=names, ax=ax)  # type: ignore[attr-defined]
    check_kind(fit, SCAFit, "an SCA fit")
    assert isinstance(fit, SCAFit)
    check_matched(fit, intervals)
    values, band = to_host(fit.loadings), band_of(intervals, "loadings")
    (size, rank), components = values.shape, ComponentNames.of(names, fit)
    levels = Levels(sca_labels(fit), 1, values, band, spline=spline_on(fit, "loadings"))
    if levels.is_a_curve:
        return _loadings_as_lines(levels, components, ax)
    height = min(9, 1 + 0.22 * size)
    figure, panels = new_figure(
        rank, 5, (2.2 + 1.2 / rank, height), ax, sharex=True, sharey=True
    )
    for column, axes in enumerate(panels):
        axes.barh(range(size), values[:, column], color=f"C{column}")
        if band is not None:
            low, high = (end[:, column] for end in band)
            axes.hlines(range(size), low, high, "0.15", linewidth=0.9)
        axes.axvline(0, color="0.6", linewidth=0.7)
        axes.set(xlabel="loading", ylim=(size - 0.5, -0.5))
        axes.set_title(components.title(1, column), **AS_TYPED)
        name_ticks(axes.yaxis, fit.labels.texts(1, range(size)), height - 0.6)
        axes.tick_params(labelleft=ax is not None or column % 5 == 0)
    return figure


def _loadings_as_lines(levels: Levels, components: ComponentNames, ax: Any) -> Any:
    rank = levels.values.shape[1]
    figure, panels = new_figure(rank, 3, (3.6, 2.6), ax, sharex=True, sharey=True)
    for column, axes in enumerate(panels):
        band = levels.band and [end[:, [column]] for end in levels.band]
        one = replace(
            levels, values=levels.values[:, [column]], band=band, ordered=True
        )
        one.draw([axes], "" if column % 3 else "loading", Names())
        for artist in (*axes.lines[1:], *axes.collections):
            artist.set_color(f"C{column}")
        axes.set_title(components.title(1, column), **AS_TYPED)
    return figure


@marked
def set_weights(
    fit: SCAFit,
    *,
    intervals: Bootstrap | None = None,
    color_by: Any = None,
    names: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the weights of the sets, and below them how well each set is fitted.

    Parameters
    ----------
    fit : SCAFit
    intervals : Bootstrap, optional
    color_by : str, dict or pandas.Series, optional
        As for `components`.
    names : list of str, or a dict of them, optional
        As for `components`, but a list names the components of the set weights.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> len(tlx.plot.set_weights(tlx.simulate.sca((9, 9), 5, (2, 2, 1)).truth).axes)
    2
    """
    check_kind(fit, SCAFit, "an SCA fit")
    check_matched(fit, intervals)
    labels, band = sca_labels(fit), band_of(intervals, "set_weights")
    groups = Grouping.all_of(color_by, labels, {2: len(fit.n_obs)}).get(2)
    weights = Levels(labels, 2, to_host(fit.set_weights), band, groups, cases=True)
    weights = replace(weights, components=ComponentNames.of(names, fit, 2))
    ordered, percents = weights.form == "lines", to_host(fit.fit_per_set)[:, None]
    fits = Levels(labels, 2, percents, None, groups, ordered=ordered)
    return draw_rows([(weights, "set weight"), (fits, "fit (%)")], ax)


@marked
def time_courses(
    fit: SCAFit,
    sets: Sequence[Any] | None = None,
    *,
    overlay: bool = False,
    names: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the scores of some sets on the variables' components, row by row.

    These are the ``A_k (sum_r c_kr G_r)``. Empty rows leave gaps.

    Parameters
    ----------
    fit : SCAFit
    sets : list, optional
        Names of sets, or positions if they have no names. By default the first 12,
        or with ``overlay`` all.
    overlay : bool, default False
        Give each component a panel with a line for every set, which shows how peaks
        shift. By default each set has a panel.
    names : list of str, or a dict of them, optional
        As for `components`.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> fit = tlx.simulate.sca((9, 9), 5, (2, 2, 1)).truth
    >>> len(tlx.plot.time_courses(fit, [1]).axes)
    1
    """
    check_kind(fit, SCAFit, "an SCA fit")
    if fit.scores is None:
        raise ValueError("A fit to covariances has no scores to plot.")
    overlay, components = check_flag(overlay, "overlay"), ComponentNames.of(names, fit)
    wanted = _positions(fit, sets)[: 12 if sets is None and not overlay else None]
    texts = fit.labels.texts(2, wanted)
    courses, given = fit._time_courses(), fit._spline_times()
    curves = [
        (_times(fit, k) if given is None else given[k], courses[k]) for k in wanted
    ]
    if overlay:
        figure, panels = _by_component(curves, texts, components, ax)
    else:
        figure, panels = _by_set(curves, texts, components, ax)
    for axes in panels:
        axes.set_xlabel(fit.labels.names[0] or "row", **AS_TYPED)
    for axes in panels[::3]:
        axes.set_ylabel("score")
    if len(wanted) < len(courses) and sets is None:
        add_heading(figure, ax, f"{len(wanted)} of {len(courses)} sets")
    return figure


def _positions(fit: SCAFit, sets: Any) -> Array:
    """Find the sets that are asked for."""
    every, known = np.arange(len(fit.n_obs)), fit.labels.levels[2]
    if sets is None:
        return every
    asked = read_levels(list(sets) if is_sequence(sets) else [sets])
    wanted = find_levels(asked, every if known is None else known)
    if not len(wanted) or wanted.min() < 0:
        raise ValueError(
            f"sets must list some of the fit's sets, such as "
            f"{fit.labels.texts(2, [0])[0]}, but is {sets!r}."
        )
    return wanted


def _times(fit: SCAFit, position: int) -> Array:
    """Return a set's row labels if they are times, and else the rows' numbers."""
    rows = as_times(fit.row_labels[position])
    # An index without a name only numbers the rows of the whole table.
    if rows is not None and rows.dtype.kind in "iufM" and fit.labels.names[0]:
        return rows
    return np.arange(fit._shapes()[position][0])


def _by_set(
    curves: Curves, texts: list[str], components: ComponentNames, ax: Any
) -> tuple[Any, list[Any]]:
    figure, panels = new_figure(len(curves), 3, (3.7, 2), ax, sharey=True)
    for axes, (times, values), text in zip(panels, curves, texts, strict=True):
        draw_curves(axes, times, values, None)
        for line in axes.lines:
            line.set(linewidth=0.9, marker=".", markersize=2)
        axes.set_title(f"set {text}", fontsize=10, **AS_TYPED)
    add_component_legend(panels[:3][-1], components.short(1, values.shape[1]))
    return figure, panels


def _by_component(
    curves: Curves, texts: list[str], components: ComponentNames, ax: Any
) -> tuple[Any, list[Any]]:
    rank, count = curves[0][1].shape[1], len(curves)
    figure, panels = new_figure(rank, 3, (3.9, 2.9), ax, sharex=True)
    colours = [f"C{at}" for at in range(count)]
    if count > MOST_COLOURS:
        scale = optional("matplotlib.pyplot", "plot").cm.ScalarMappable(cmap="viridis")
        colours = scale.to_rgba(np.arange(count))
        ticks = np.unique(np.linspace(0, count - 1, 6).round().astype(int))
        bar = figure.colorbar(scale, ax=panels, label="set")
        bar.set_ticks(ticks, labels=[texts[at] for at in ticks], **AS_TYPED)
    for column, axes in enumerate(panels):
        for (times, values), colour in zip(curves, colours, strict=True):
            order = np.argsort(times, kind="stable")
            axes.plot(times[order], values[order, column], color=colour, linewidth=1)
        axes.set_title(components.title(1, column), fontsize=10, **AS_TYPED)
    if count <= MOST_COLOURS:
        add_legend(panels[:3][-1], panels[0].lines, texts, "set")
    return figure, panels


@marked
def clusters(fit: ClusterwiseFit, *, names: Any = None, ax: Any = None) -> Any:
    """Plot the clusters' loadings side by side, with a panel for each cluster.

    Rotate the fit first. That also gives all clusters one order of the components.

    Parameters
    ----------
    fit : ClusterwiseFit
    names : list of str, or a dict of them, optional
        As for `components`.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> sets = tlx.simulate.sca([9] * 4, 5, 2, model="p", noise=0.2).data
    >>> len(tlx.plot.clusters(tlx.clusterwise_sca(sets, 2, 3)).axes)
    3
    """
    check_kind(fit, ClusterwiseFit, "a clusterwise fit")
    loadings = [to_host(each.loadings) for each in fit.fits]
    size, rank = loadings[0].shape
    texts = ComponentNames.of(names, fit.fits[0]).short(1, rank)
    as_lines = Levels(fit.labels, 1, loadings[0]).is_a_curve
    height = 3.0 if as_lines else min(10, 1.2 + size * max(0.22, 0.09 * rank))
    shape = 3.2 + 1.2 / fit.n_clusters, height
    figure, panels = new_figure(
        fit.n_clusters, _COLUMNS, shape, ax, sharex=True, sharey=True
    )
    for at, (axes, values) in enumerate(zip(panels, loadings, strict=True)):
        count = len(fit.fits[at].n_obs)
        axes.set_title(f"cluster {at}: {count} set{'s' * (count > 1)}", fontsize=10)
        if as_lines:
            Levels(fit.labels, 1, values).draw([axes], "loading", Names())
            if legend := axes.get_legend():
                legend.remove()
            continue
        for column, widths in enumerate(values.T):
            places = np.arange(size) + 0.8 / rank * (column - (rank - 1) / 2)
            style = {"color": f"C{column}", "label": str(column)}
            if size * rank <= MOST_BARS:
                axes.barh(places, widths, 0.8 / rank, **style)
            else:
                axes.plot(widths, range(size), "o", markersize=4, **style)
                axes.grid(True, axis="y", color="0.92")
        axes.axvline(0, color="0.6", linewidth=0.7)
        axes.set(xlabel="loading", ylim=(size - 0.5, -0.5))
        name_ticks(axes.yaxis, fit.labels.texts(1, range(size)), height - 0.6)
        axes.tick_params(labelleft=ax is not None or at % _COLUMNS == 0)
    add_component_legend(panels[:_COLUMNS][-1], texts)
    return figure
