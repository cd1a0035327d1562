"""The components of every mode, and the offsets."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..data.labels import Labels
from ..decomposition import Fit, MixedFit, SCAFit, TensorFit
from ..exceptions import warn
from ..selection import Bootstrap
from ..updates.sca.sca_t3 import VARIANTS
from .drawing import (
    AS_TYPED,
    band_of,
    check_kind,
    check_matched,
    draw_matrix,
    marked,
    name_ticks,
    new_figure,
)
from .levels import Grouping, Levels, axis_of, draw_rows, spline_on
from .naming import MOST_COLOURS, ComponentNames, Names, with_one_legend
from .sets import sca_labels

_SCA = ("loadings", "set_weights")


@marked
def components(
    fit: Fit,
    *,
    intervals: Bootstrap | None = None,
    color_by: Any = None,
    ordered: Any = None,
    names: Any = None,
    ax: Any = None,
) -> Any:
    """Plot each mode's components.

    An ordered numeric mode gets lines, and a spline its curves. Up to 30 other levels
    get bars, if those are under 90. Else each component has a sorted panel.
    For SCA it shows the loadings and, where they are estimated, the set weights.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit
    intervals : Bootstrap, optional
        Drawn as bands or whiskers.
    color_by : str, dict or pandas.Series, or a list of those, optional
        A coordinate of the data, as from ``to_tensor(coords=...)``, or a group for each
        level of a mode. Up to ten groups stand side by side; more numbers get a scale.
        A list, or ``{mode: coordinate}``, colours several modes.
    ordered : list of modes, optional
        Exactly these get lines. By default numeric labels count as ordered, unless they
        seem to number the cases.
    names : list of str, or a dict of them, optional
        The names of the components. A list serves every mode with so many, and for
        SCA-T3 the loadings. ``{mode: list}`` names those of each mode.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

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
    assert isinstance(fit, TensorFit | SCAFit)
    check_matched(fit, intervals)
    shown: dict[int, tuple[Any, ...]] = {}
    if isinstance(fit, SCAFit):
        labels, cases = sca_labels(fit), 2
        for mode, name in enumerate(_SCA[: 1 + VARIANTS[fit.model].has_weights], 1):
            shown[mode] = getattr(fit, name), band_of(intervals, name), name
    else:
        labels, cases = fit.labels, fit._modes[0] if isinstance(fit, MixedFit) else 0
        for mode in filter(fit._is_reduced, range(len(fit.shape))):
            shown[mode] = fit.factors[mode], band_of(intervals, "factors", mode), mode
    lengths = {mode: len(each[0]) for mode, each in shown.items()}
    groups = Grouping.all_of(color_by, labels, lengths)
    components = ComponentNames.of(names, fit)
    lines = None if ordered is None else labels.modes(ordered, "ordered")
    rows = []
    for mode, (values, band, key) in shown.items():
        levels = Levels(
            labels,
            mode,
            to_host(values),
            band,
            groups.get(mode),
            cases=mode == cases,
            ordered=None if lines is None else mode in lines,
            spline=spline_on(fit, key),
            components=components,
        )
        title = "score" if key == cases and levels.form != "lines" else "loading"
        rows.append((levels, "set weight" if key == "set_weights" else title))
    return draw_rows(rows, ax)


@marked
def offsets(
    fit: TensorFit,
    *,
    intervals: Bootstrap | None = None,
    ordered: Any = None,
    ax: Any = None,
) -> Any:
    """Plot each offset term, with its intervals.

    A term over one mode is drawn by level. One over time and other modes gets a curve
    for each of their levels. Other terms get colours, or with intervals bars or lines.

    Parameters
    ----------
    fit : CPFit or TuckerFit
    intervals : Bootstrap, optional
    ordered : list of modes, optional
        As for `components`.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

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
    check_matched(fit, intervals)
    lines = None if ordered is None else fit.labels.modes(ordered, "ordered")
    tall = any(len(term) > 1 for term in fit.offsets)
    figure, panels = new_figure(len(fit.offsets), 1, (8.5, 3.8 if tall else 2.6), ax)
    names = Names()
    for axes, term in zip(panels, fit.offsets, strict=True):
        band = band_of(intervals, "offsets", term)
        if (levels := _best_view(fit, term, band, lines)) is None:
            _draw_colours(axes, fit, term, has_band=band is not None)
            continue
        levels.draw([axes], "offset", names)
        if legend := axes.get_legend():
            others = (mode for mode in term if mode != levels.mode)
            legend.set_title(", ".join(map(fit.labels.name, others)))
    if not fit.offsets_identified:
        note = (
            "Offsets and component means trade off; the means are the least possible."
        )
        style = {"ha": "center", "va": "top", "fontsize": 8, "color": "0.4"}
        below = panels[-1].xaxis.label
        panels[-1].annotate(note, (0.5, 0), (0, -6), below, "offset points", **style)
    return names.place(with_one_legend(figure, panels))


def _best_view(
    fit: TensorFit, term: tuple[int, ...], band: Any, lines: tuple[int, ...] | None
) -> Levels | None:
    """Return a term as values by the levels of one mode, if one panel can show that."""
    if not term:
        labels = Labels(("constant",), (np.array(["grand"]),))
        ends = band and [end.reshape(1, 1) for end in band]
        return Levels(labels, 0, to_host(fit.offsets[term]).reshape(1, 1), ends)
    views = [_along(fit, term, mode, band, lines) for mode in term]
    if len(term) == 1:
        return views[0]
    views = [each for each in views if each.values.shape[1] <= MOST_COLOURS]
    views.sort(key=lambda each: (each.mode not in fit.constraints, -len(each.values)))
    forms = ("lines", "bars") if band else ("lines",)
    found = [each for form in forms for each in views if each.form == form]
    if band and views:  # too many for bars, but colours could not show the intervals
        found.append(replace(views[0], ordered=True))
    return found[0] if found else None


def _along(
    fit: TensorFit, term: tuple[int, ...], mode: int, band: Any, lines: Any
) -> Levels:
    """Unfold a term along a mode, with a named column for each level of its others."""

    def unfolded(array: Any) -> Array:
        return np.moveaxis(to_host(array), term.index(mode), 0).reshape(
            fit.shape[mode], -1
        )

    ends, spline = band and [*map(unfolded, band)], spline_on(fit, mode)
    levels = Levels(
        fit.labels, mode, unfolded(fit.offsets[term]), ends, cases=mode == 0
    )
    if spline is not None and spline.offsets:
        levels = replace(levels, spline=spline)
    elif spline is not None or lines is not None:
        levels = replace(levels, ordered=mode in lines if lines is not None else True)
    if others := [each for each in term if each != mode]:
        texts = _level_texts(fit, others)
        levels = replace(levels, components=ComponentNames({mode: texts}))
    return levels


def _level_texts(fit: TensorFit, modes: list[int]) -> list[str]:
    """Name each combination of the levels of some modes."""
    indices = np.indices([fit.shape[mode] for mode in modes]).reshape(len(modes), -1)
    return [*map(", ".join, zip(*map(fit.labels.texts, modes, indices), strict=True))]


def _spacing(fit: TensorFit, modes: list[int]) -> Array | None:
    """Return the times of an axis that has one mode, if they are unevenly spaced."""
    times = axis_of(fit.labels, modes[0])[1]
    if modes[1:] or times is None or len(np.unique(times)) < max(3, len(times)):
        return None
    if modes[0] == 0 and spline_on(fit, 0) is None and times.dtype.kind in "iu":
        return None  # they number the cases
    steps = np.diff(np.sort(times))
    return times if steps.max() > 1.1 * steps.min() else None


def _draw_colours(
    axes: Any, fit: TensorFit, term: tuple[int, ...], has_band: bool
) -> None:
    values, (*rows, column) = to_host(fit.offsets[term]), term
    values = values.reshape(-1, values.shape[-1])
    down, across = _spacing(fit, rows), _spacing(fit, [column])
    image = draw_matrix(axes, values, np.abs(values).max(), down, across)
    axes.figure.colorbar(image, ax=axes, label="offset")
    for axis, modes, times, inches in (
        (axes.yaxis, rows, down, 3.2),
        (axes.xaxis, [column], across, 6),
    ):
        name = ", ".join(map(fit.labels.name, modes))
        if times is None:
            name_ticks(axis, _level_texts(fit, modes), inches)
        else:
            name = axis_of(fit.labels, modes[0])[0]
        axis.set_label_text(name, **AS_TYPED)
    if has_band:
        warn(
            f"The term {term} has too many levels to be drawn with its intervals. They "
            "are in intervals.to_xarray()."
        )
