"""Components, offsets, and the parts of an SCA solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..constraints import Spline
from ..constraints.basis import as_numbers
from ..data.checks import is_sequence
from ..data.labels import Labels
from ..data.levels import as_times, find_levels, read_levels
from ..decomposition import Fit, SCAFit, TensorFit, TuckerFit
from ..selection import Bootstrap
from .drawing import (
    AS_TYPED,
    add_legend,
    axis_of,
    check_kind,
    draw_curves,
    draw_levels,
    draw_matrix,
    marked,
    name_ticks,
    new_figure,
)


def _band(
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


def _matched(fit: Any, intervals: Bootstrap | None) -> None:
    """Refuse intervals that belong to another solution, or another rotation of it."""
    if intervals is None:
        return
    check_kind(intervals, Bootstrap, "intervals from tlx.selection.bootstrap")
    own, theirs = (
        np.concatenate(
            [
                to_host(m).ravel()
                for m in getattr(each, "factors", None) or [each.loadings]
            ]
        )
        for each in (fit, intervals.fit)
    )
    if own.shape != theirs.shape or np.linalg.norm(
        own - theirs
    ) > 0.01 * np.linalg.norm(own):
        raise ValueError(
            "intervals are for another solution than fit. Plot intervals.fit."
        )


@marked
def components(fit: Fit, *, intervals: Bootstrap | None = None) -> Any:
    """Plot each mode's components: curves over time for splines, else by level.

    For SCA it shows the loadings and, where they are estimated, the set weights.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit
    intervals : Bootstrap, optional
        Drawn as bands or whiskers.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> len(tlx.plot.components(tlx.simulate.cp((8, 7, 6), 2).truth).axes)
    3
    """
    check_kind(fit, TensorFit | SCAFit, "a fit")
    _matched(fit, intervals)
    if isinstance(fit, SCAFit):
        shown = [(1, "loadings"), (2, "set_weights")][
            : 1 if fit.model in ("p", "ecp") else 2
        ]
        figure, panels = new_figure(len(shown), 1, (9, 3))
        for axes, (mode, name) in zip(panels, shown, strict=True):
            _draw_sca(axes, fit, mode, name, intervals)
        return figure
    assert isinstance(fit, TensorFit)
    ranks = fit.rank if isinstance(fit, TuckerFit) else fit.shape
    modes = [mode for mode, rank in enumerate(ranks) if rank is not None]
    figure, panels = new_figure(len(modes), 1, (8.5, 2.4))
    for axes, mode in zip(panels, modes, strict=True):
        values, band = to_host(fit.factors[mode]), _band(intervals, "factors", mode)
        if isinstance(spline := fit.constraints.get(mode), Spline):
            _draw_spline(axes, spline, values, band)
            name, times = axis_of(fit.labels, mode)
            own = times is not None and np.array_equal(times, spline.times)
            axes.set_xlabel(name if own else fit.labels.name(mode), **AS_TYPED)
        else:
            draw_levels(axes, fit.labels, mode, values, band)
        axes.set_ylabel("loading")
        add_legend(axes)
    return figure


def _draw_spline(
    axes: Any, spline: Spline, values: Array, band: list[Array] | None
) -> None:
    own = as_numbers(spline.times)
    times = np.union1d(np.linspace(own.min(), own.max(), 300), own)
    curves = [spline.evaluate(each, times) for each in (values, *(band or ()))]
    if spline.times.dtype.kind == "M":
        times = np.datetime64("1970-01-01") + (times * 864e8).astype("timedelta64[us]")
    axes.axhline(0, color="0.6", linewidth=0.7, zorder=0)
    draw_curves(axes, times, curves[0], curves[1:] or None)


def _sca_labels(fit: SCAFit) -> Labels:
    return replace(fit.labels, names=("row", fit.labels.names[1] or "variable", "set"))


def _draw_sca(
    axes: Any, fit: SCAFit, mode: int, name: str, intervals: Bootstrap | None
) -> None:
    draw_levels(
        axes,
        _sca_labels(fit),
        mode,
        to_host(getattr(fit, name)),
        _band(intervals, name),
        7.5,
    )
    axes.set_ylabel(name.replace("_", " ").removesuffix("s"))
    add_legend(axes)


@marked
def loadings(fit: SCAFit, *, intervals: Bootstrap | None = None) -> Any:
    """Plot SCA loadings as bars, with a panel per component.

    Parameters
    ----------
    fit : SCAFit
    intervals : Bootstrap, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> len(tlx.plot.loadings(tlx.simulate.sca((9, 9), 5, (2, 2, 1)).truth).axes)
    2
    """
    check_kind(fit, SCAFit, "an SCA fit")
    _matched(fit, intervals)
    values, band = to_host(fit.loadings), _band(intervals, "loadings")
    size, rank = values.shape
    height = min(9, 1 + 0.22 * size)
    figure, panels = new_figure(
        rank, 5, (2.2 + 1.2 / rank, height), sharex=True, sharey=True
    )
    for column, axes in enumerate(panels):
        axes.barh(range(size), values[:, column], color=f"C{column}")
        if band is not None:
            axes.hlines(
                range(size),
                band[0][:, column],
                band[1][:, column],
                "0.15",
                linewidth=0.9,
            )
        axes.axvline(0, color="0.6", linewidth=0.7)
        axes.set(title=f"component {column}", xlabel="loading", ylim=(size - 0.5, -0.5))
        name_ticks(axes.yaxis, fit.labels.texts(1, range(size)), height - 0.6)
    return figure


@marked
def set_weights(fit: SCAFit, *, intervals: Bootstrap | None = None) -> Any:
    """Plot the weights of the sets, and below them how well each set is fitted.

    Parameters
    ----------
    fit : SCAFit
    intervals : Bootstrap, optional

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
    _matched(fit, intervals)
    figure, (top, bottom) = new_figure(2, 1, (9, 2.6))
    _draw_sca(top, fit, 2, "set_weights", intervals)
    draw_levels(
        bottom, _sca_labels(fit), 2, to_host(fit.fit_per_set)[:, None], inches=7.5
    )
    bottom.set(ylabel="fit (%)", xlim=top.get_xlim())
    return figure


@marked
def time_courses(fit: SCAFit, sets: Sequence[Any] | None = None) -> Any:
    """Plot the scores of some sets on the variables' components, row by row.

    These are the ``A_k (sum_r c_kr G_r)``. Empty rows leave gaps.

    Parameters
    ----------
    fit : SCAFit
    sets : list, optional
        Names of sets, or positions if they have no names. By default the first 12.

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
    names = fit.labels.texts(2, range(len(fit.scores)))
    wanted = np.arange(len(names))[:12]
    if sets is not None:
        known = fit.labels.levels[2]
        asked = read_levels(list(sets) if is_sequence(sets) else [sets])
        wanted = find_levels(asked, np.arange(len(names)) if known is None else known)
    if not len(wanted) or wanted.min() < 0:
        raise ValueError(
            f"sets must list some of the fit's sets, such as {names[0]}, but is "
            f"{sets!r}."
        )
    figure, panels = new_figure(len(wanted), 3, (3.7, 2), sharey=True)
    mixes = fit.parts().mixes()
    for axes, k in zip(panels, wanted, strict=True):
        scores, rows = to_host(fit.scores[k]), as_times(fit.row_labels[k])
        values = np.where(scores.any(1, keepdims=True), scores @ mixes[k], np.nan)
        # An index without a name only numbers the rows of the whole table.
        timed = rows is not None and rows.dtype.kind in "iufM" and fit.labels.names[0]
        draw_curves(
            axes,
            rows if timed and rows is not None else np.arange(len(values)),
            values,
            None,
        )
        for line in axes.lines:
            line.set(linewidth=0.9, marker=".", markersize=2)
        axes.set_title(f"set {names[k]}", fontsize=10, **AS_TYPED)
    figure.supxlabel(fit.labels.names[0] or "row", fontsize=10, **AS_TYPED)
    figure.supylabel("score", fontsize=10)
    add_legend(panels[min(2, len(panels) - 1)])
    if len(wanted) < len(names):
        figure.suptitle(f"{len(wanted)} of {len(names)} sets", fontsize=10)
    return figure


@marked
def offsets(fit: TensorFit, *, intervals: Bootstrap | None = None) -> Any:
    """Plot each offset term: by level for one mode, and as colours for more.

    Parameters
    ----------
    fit : CPFit or TuckerFit
    intervals : Bootstrap, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> len(tlx.plot.offsets(tlx.simulate.cp((8, 7, 6), 2, offsets=[1, 2]).truth).axes)
    2
    """
    check_kind(fit, TensorFit, "a CP or Tucker fit")
    if not fit.offsets:
        raise ValueError("fit has no offsets to plot. Fit it with offsets=[...].")
    _matched(fit, intervals)
    tall = any(len(term) > 1 for term in fit.offsets)
    figure, panels = new_figure(len(fit.offsets), 1, (8.5, 3.8 if tall else 2.6))
    for axes, (term, offset) in zip(panels, fit.offsets.items(), strict=True):
        values, band = to_host(offset), _band(intervals, "offsets", term)
        if len(term) < 2:
            labels = (
                fit.labels if term else Labels(("constant",), (np.array(["grand"]),))
            )
            ends = band and [end.reshape(-1, 1) for end in band]
            draw_levels(
                axes, labels, term[0] if term else 0, values.reshape(-1, 1), ends
            )
            axes.set_ylabel("offset")
            continue
        image = draw_matrix(
            axes, values.reshape(-1, values.shape[-1]), np.abs(values).max()
        )
        figure.colorbar(image, ax=axes, label="offset")
        indices = np.indices(values.shape[:-1]).reshape(len(term) - 1, -1)
        rows = zip(*map(fit.labels.texts, term, indices), strict=True)
        name_ticks(axes.yaxis, [", ".join(row) for row in rows], 3.2)
        name_ticks(axes.xaxis, fit.labels.texts(term[-1], range(values.shape[-1])), 6)
        axes.set_xlabel(fit.labels.name(term[-1]), **AS_TYPED)
        axes.set_ylabel(", ".join(map(fit.labels.name, term[:-1])), **AS_TYPED)
    if not fit.offsets_identified:
        figure.suptitle(
            "not identified: shown for the smallest component means", fontsize=10
        )
    return figure
