"""The predicted curves of single subjects, and of groups."""

from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..data.checks import is_integer, is_sequence, some_of
from ..data.labels import find_levels, read_levels
from ..results.mixed_fit import MixedFit
from ..results.prediction import Prediction
from .drawing import AS_TYPED, check_kind, new_figure

_MOST_PANELS = 60


def prediction(prediction: Prediction, levels: Any, *, ax: Any = None) -> Any:
    """Draw the curves of some subjects with their bands, over their own points.

    There is a row of panels for each subject, and a column for each measure. The
    horizontal axis is the mode with curves, or without one the last mode.

    Parameters
    ----------
    prediction : Prediction
        From ``fit.predict``.
    levels : a label or a list of them
        The subjects, among the levels that were predicted. Positions serve where those
        have no labels, or have text.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> curves = {2: tlx.simulate.growth_curves(12, 2)}
    >>> X = tlx.simulate.cp((20, 3, 12), 2, factors=curves, noise=0.02).data
    >>> fit = tlx.tucker(X, 2, constraints={2: tlx.Smooth()})
    >>> len(tlx.plot.prediction(fit.predict(X), [0, 5]).axes)
    6
    """
    check_kind(prediction, Prediction, "the result of predict")
    labels, mode, shape = prediction.labels, prediction.mode, prediction.values.shape
    others = [each for each in range(len(shape)) if each != mode]
    time = max(prediction.times or others)
    measures = [each for each in others if each != time]
    chosen = _positions(prediction, levels)
    columns = [*np.ndindex(*(shape[each] for each in measures))]
    if (count := len(chosen) * len(columns)) > _MOST_PANELS:
        raise ValueError(
            f"This would take {count} panels, {len(columns)} for each level, and at "
            f"most {_MOST_PANELS} are drawn. Give fewer levels, or plot a part of "
            "to_xarray()."
        )
    figure, panels = new_figure(count, len(columns), (2.6, 1.9), ax, sharex=True)
    times, given_times = prediction.times.get(time), prediction._given_at[time]
    if times is None:
        times = next(iter(labels.times(time).values()), np.arange(shape[time]))
        given_times = times[given_times]
    order, axes = np.argsort(times, kind="stable"), iter(panels)
    for row, level in enumerate(chosen):
        slabs = [
            np.moveaxis(
                to_host(each[(slice(None),) * mode + (level,)]), others.index(time), -1
            )
            for each in (prediction.values, prediction.lower, prediction.upper)
        ]
        points = prediction._given[(slice(None),) * mode + (level,)]
        points = np.moveaxis(np.asarray(points), others.index(time), -1)
        for column, index in enumerate(columns):
            panel, (values, lower, upper) = next(axes), (a[index][order] for a in slabs)
            panel.fill_between(times[order], lower, upper, alpha=0.2, linewidth=0)
            panel.plot(times[order], values)
            own = _points_of(prediction, points, measures, index)
            seen = ~np.isnan(own)
            panel.plot(given_times[seen], own[seen], "o", color="0.15", markersize=3)
            if row and ax is None:
                panel.sharey(panels[column])
            if not row:
                names = (
                    _name(prediction, m, at)
                    for m, at in zip(measures, index, strict=True)
                )
                panel.set_title(", ".join(names), fontsize=10, **AS_TYPED)
            if not column:
                name = f"{labels.name(mode)}: {labels.texts(mode, [level])[0]}"
                panel.set_ylabel(name, **AS_TYPED)
            if row == len(chosen) - 1:
                panel.set_xlabel(labels.name(time), **AS_TYPED)
            if times.dtype.kind == "M":
                panel.tick_params("x", labelrotation=40)
    return figure


def effects(fit: MixedFit, covariate: str | None = None, *, ax: Any = None) -> Any:
    """Draw how the curves of a mixed fit differ with the subjects' covariates.

    There is a row of panels for each covariate, and a column for each measure. Each
    category has a curve; a number has one at its 10th and one at its 90th percentile.
    The other covariates are at their means. The bands hold 95% of the uncertainty of a
    curve's distance from the average subject's.

    Parameters
    ----------
    fit : MixedFit
        With covariates.
    covariate : str, optional
        By default all.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((20, 6, 3), 1, noise=0.3, random_state=0).data
    >>> fit = tlx.mixed_parafac(X, 1, covariates={"arm": ["drug", "placebo"] * 10})
    >>> len(tlx.plot.effects(fit).axes)
    3
    """
    check_kind(fit, MixedFit, "the result of mixed_parafac")
    tests, (_, time, measure) = fit.p_values, fit._modes
    names = [*tests] if covariate is None else [covariate]
    if not names or not {*names} <= {*tests}:
        raise ValueError(
            f"This plot needs a covariate of the fit, which has {[*tests] or 'none'}."
        )
    titles = fit.labels.texts(measure, range(fit.shape[measure]))
    columns = len(titles) if len(titles) <= 8 else 6
    figure, panels = new_figure(
        len(names) * len(titles), columns, (3, 2.4), ax, sharex=True
    )
    times = np.sort(fit._spline.times)
    for row, name in enumerate(names):
        own = panels[row * len(titles) : (row + 1) * len(titles)]
        for group, (values, errors) in fit._group_curves(name, times).items():
            for panel, curve, half in zip(own, values.T, 1.96 * errors.T, strict=True):
                panel.plot(times, curve, label=group)
                panel.fill_between(times, curve - half, curve + half, alpha=0.2, lw=0)
        legend = own[0].legend(title=f"{name}, p = {tests[name]:.2g}", fontsize=8)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(**AS_TYPED)
        for panel, title in zip(own, titles, strict=True):
            panel.set_title(title, fontsize=10, **AS_TYPED)
            panel.set_xlabel(fit.labels.name(time), **AS_TYPED)
            if times.dtype.kind == "M":
                panel.tick_params("x", labelrotation=40)
    return figure


def _name(prediction: Prediction, mode: int, level: int) -> str:
    labels = prediction.labels
    [text] = labels.texts(mode, [level])
    is_word = (own := labels.levels[mode]) is not None and own.dtype.kind == "U"
    return text if is_word else f"{labels.name(mode)}: {text}"


def _points_of(
    prediction: Prediction, points: Array, measures: list[int], index: tuple[int, ...]
) -> Array:
    """Return the given cells of one measure, which are NaN if the data lacked it."""
    for mode, level in zip(measures, index, strict=True):
        wanted = prediction.times[mode][level] if mode in prediction.times else level
        places = np.flatnonzero(prediction._given_at[mode] == wanted)
        if not len(places):
            return np.full(points.shape[-1], np.nan)
        points = points[places[0]]
    return points


def _positions(prediction: Prediction, levels: Any) -> Array:
    """Find the levels that are asked for."""
    wanted = list(levels) if is_sequence(levels) else [levels]
    known, size = prediction.labels.levels[prediction.mode], len(prediction.scores)
    places = np.full(len(wanted), -1)
    if wanted and known is not None:
        places = find_levels(read_levels(wanted), known)
    if (places < 0).any() and (known is None or known.dtype.kind == "U"):
        places = np.array([at if is_integer(at) and at < size else -1 for at in wanted])
    if not wanted or places.min() < 0:
        raise ValueError(
            f"levels must name some of the predicted levels of "
            f"{prediction.labels.title(prediction.mode)}, "
            f"{some_of(prediction.labels.texts(prediction.mode, range(size)))}, but is "
            f"{levels!r}."
        )
    return places
