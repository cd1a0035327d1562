"""The table of `tlextras.selection.compare` as a figure."""

from typing import Any, NamedTuple

import numpy as np

from ..backend import Array
from ..decomposition import PoissonFit
from ..exceptions import collecting
from ..selection import Comparison, chull
from ..selection.comparison import fit_column, text_of
from .drawing import AS_TYPED, check_kind, new_figure
from .misfit import NET
from .naming import Names

_CHOSEN: dict[str, Any] = {"color": "C3", "markersize": 13, "fillstyle": "none"}
_LIMIT: dict[str, Any] = {"color": "0.3", "linewidth": 0.9, "linestyle": "--"}
_STARTS: dict[str, Any] = {"color": "0.4", "alpha": 0.3, "marker": ".", "ls": ""}
_TITLES = {
    "press": "PRESS",
    "stability": "split-half stability (0 is best)",
    "congruence": "split-half congruence",
    "core_consistency": "core consistency (%)",
    "similarity": "similarity of random starts",
}
_DIGITS = {"fit": ".2f", "core_consistency": ".2f", "press": ".5g"}


class _Panel(NamedTuple):
    """A column of the table, and any limit that a criterion put on it."""

    name: str
    title: str
    values: Array
    limit: float | None = None


def selection(comparison: Comparison, *, ax: Any = None) -> Any:
    """Plot fit against complexity, with the convex hull and the chosen model.

    Models that were given by keywords may hardly differ in complexity. Up to 40 of
    those get a row each instead, from the simplest down. Dashed lines are the limits
    that a criterion applied. The axis of PRESS is stretched near its lowest value.

    Parameters
    ----------
    comparison : Comparison
        From `tlextras.selection.compare`. PRESS, split-half stability, core consistency
        and similarity get further panels, if it has them. The last has a dot for each
        random start, behind their median.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.tucker((8, 7, 6), (2, 2, 2), noise=0.1, random_state=0).data
    >>> comparison = tlx.selection.compare(tlx.tucker, X, [1, 2, 3], random_state=0)
    >>> tlx.plot.selection(comparison).axes[0].get_ylabel()
    'fit (%)'
    """
    check_kind(comparison, Comparison, "the result of tlx.selection.compare")
    shown, columns, best = (
        _panels(comparison),
        comparison.columns,
        comparison.best_index,
    )
    sizes = np.array(columns["n_parameters"])
    diverging = np.array(columns.get("diverging", [False] * len(sizes)))
    if len(sizes) <= 40 and any(isinstance(each, dict) for each in comparison.ranks):
        return _model_rows(comparison, shown, diverging, ax)
    with collecting():  # whether the hull has a bend does not matter here
        hull = list(chull(sizes, shown[0].values).hull)
    figure, panels = new_figure(
        len(shown), 2 + (len(shown) == 3), (6.5 if len(shown) < 3 else 5, 4.4), ax
    )
    names = Names()
    for axes, panel in zip(panels, shown, strict=True):
        values, is_fit = panel.values, panel is shown[0]
        if panel.name == "similarity":
            axes.plot(sizes, np.array(columns["similarities"]), **_STARTS)
        axes.plot(sizes, values, ".", color="0.6")
        axes.plot(
            sizes[hull], values[hull], "o-" if is_fit else "o", label="on the hull"
        )
        axes.plot(sizes[best], values[best], "o", label="chosen", **_CHOSEN)
        if diverging.any():
            axes.plot(sizes[diverging], values[diverging], "kx", label="diverging")
        if panel.limit is not None:
            axes.axhline(panel.limit, label="limit", **_LIMIT)
        axes.set(xlabel="free parameters", ylabel=panel.title)
        axes.margins(0.12)
        _stretch(axes, "y", panel)
        named = [best, *hull, *(range(len(sizes)) if len(sizes) <= 15 else ())]
        texts = {at: text_of(comparison.ranks[at]) for at in named}
        if is_fit:
            texts = {at: text + _ratio(comparison, at) for at, text in texts.items()}
        names.add(axes, sizes, values, texts)
    panels[0].legend(*_entries(panels), frameon=False, loc="lower right")
    return names.place(figure)


def _panels(comparison: Comparison) -> list[_Panel]:
    """Return the fit, and then the columns by which other criteria have chosen."""
    columns, limits = comparison.columns, comparison.limits
    percents = np.array(columns[fit_column(columns)])
    is_net = not np.array_equal(percents, columns["fit_percent"])
    by_congruence = "congruence" in limits and "stability" not in limits
    names = [
        "press",
        "congruence" if by_congruence else "stability",
        "core_consistency",
        "similarity",
    ]
    title = NET if is_net else "fit (%)"
    title = "log-likelihood" if "log_likelihood" in columns else title
    titles = _TITLES
    if isinstance(comparison.fits[0], PoissonFit):
        title = "deviance explained (%)"
        titles = _TITLES | {"press": "held-out deviance"}
    return [_Panel("fit", title, percents)] + [
        _Panel(name, titles[name], np.array(columns[name]), limits.get(name))
        for name in names
        if name in columns
    ]


def _ratio(comparison: Comparison, at: int) -> str:
    """Write the ratio by which CHull or DIFFIT has judged a model, if there is one."""
    for name in ("scree_ratio", "salience"):
        if name in comparison.columns and (ratio := comparison.columns[name][at]):
            return f", ratio {ratio:.3g}"
    return ""


def _stretch(axes: Any, axis: str, panel: _Panel) -> None:
    """Choose a scale on which poor models do not hide how the good ones differ."""
    set_scale, own = getattr(axes, f"set_{axis}scale"), getattr(axes, f"{axis}axis")
    set_limits = getattr(axes, f"set_{axis}lim")
    values = np.append(panel.values, [] if panel.limit is None else panel.limit)
    if not len(values := values[np.isfinite(values)]):
        return
    low, high = values.min(), values.max()
    if panel.name == "core_consistency" and low < -100:
        set_scale("symlog", linthresh=100)
    elif panel.name == "stability" and 0 < 10 * low < high:
        set_scale("log")
    elif panel.name == "press" and 0 < 1.05 * low < high:
        unit = 0.01 * low  # linear up to about here, and then logarithmic

        def forward(press: Array) -> Array:
            return np.arcsinh((press - low) / unit)

        def back(place: Array) -> Array:
            return low + unit * np.sinh(place)

        set_scale("function", functions=(forward, back))
        set_limits(back(forward(high) * np.array([-0.1, 1.12])))
        ticks = back(np.linspace(0, forward(high), 4))
        own.set_ticks(ticks, [f"{each:.5g}" for each in ticks])


def _entries(panels: list[Any]) -> tuple[list[Any], list[str]]:
    """Return the handles and the texts of all panels, each once."""
    found: dict[str, Any] = {}
    for axes in panels:
        handles, texts = axes.get_legend_handles_labels()
        found |= dict(zip(texts, handles, strict=True))
    return [*found.values()], [*found]


def _model_rows(
    comparison: Comparison, shown: list[_Panel], diverging: Array, ax: Any
) -> Any:
    """Draw a row for each model, with its value written beside each point."""
    order = np.argsort(comparison.columns["n_parameters"], kind="stable")
    texts, rows = [text_of(comparison.ranks[at]) for at in order], order.argsort()
    width = 3.4 + 0.08 * min(60, max(map(len, texts))) / len(shown)
    height, best = 1.2 + 0.25 * len(rows), comparison.best_index
    figure, panels = new_figure(len(shown), 4, (width + 1.5 / len(shown), height), ax)
    for axes, panel in zip(panels, shown, strict=True):
        values = panel.values
        if panel.name == "similarity":
            axes.plot(np.array(comparison.columns["similarities"]), rows, **_STARTS)
        axes.plot(values[~diverging], rows[~diverging], "o", markersize=5)
        axes.plot(values[best], rows[best], "o", label="chosen", **_CHOSEN)
        if diverging.any():
            axes.plot(values[diverging], rows[diverging], "kx", label="diverging")
        if panel.limit is not None:
            axes.axvline(panel.limit, label="limit", **_LIMIT)
        axes.locator_params(axis="x", nbins=4)
        axes.set(xlabel=panel.title, ylim=(len(rows) - 0.5, -0.5))
        axes.margins(x=0.1)
        _stretch(axes, "x", panel)
        axes.grid(axis="y", color="0.9")
        axes.set_yticks(range(len(rows)), texts, fontsize=9, **AS_TYPED)
        axes.tick_params(labelleft=ax is not None or axes is panels[0])
        digits = _DIGITS.get(panel.name, ".3f")
        for at, value in enumerate(values):
            text = f"{value:{digits}}" + _ratio(comparison, at) * (panel is shown[0])
            _write_beside(axes, value, rows[at], text)
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    panels[-1].legend(*_entries(panels), frameon=False, **place)
    return figure


def _write_beside(axes: Any, value: float, row: int, text: str) -> None:
    """Write on the side of a point that has more room."""
    if np.isfinite(value):
        axes.get_xlim()  # which settles the limits
        share = (axes.transScale + axes.transLimits).transform((value, row))[0]
        shift, side = (9, "left") if share < 0.5 else (-9, "right")
        style = {"ha": side, "va": "center", "fontsize": 8, "color": "0.25"}
        axes.annotate(
            text, (value, row), (shift, 0), textcoords="offset points", **style
        )
