"""How the components of different modes are linked."""

from math import floor, log10
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..data.labels import Labels
from ..decomposition import SCAFit, TensorFit, TuckerFit
from ..tables.views import has_core, joint_coordinates, mode_labels
from .drawing import (
    AS_TYPED,
    add_heading,
    check_kind,
    draw_matrix,
    is_net,
    marked,
    name_ticks,
    new_figure,
)
from .levels import Levels
from .naming import ComponentNames, Names

_MOST_SLICES, _MOST_NAMES = 24, 60


@marked
def core(fit: TensorFit | SCAFit, *, names: Any = None, ax: Any = None) -> Any:
    """Plot the core, with the percentage of the sum of squares in each term.

    A model without a free core gets a bar for each component. Of a core with more
    than 24 slices, the strongest are shown. With offsets, the percentages are those
    of ``net_fit_per_term``.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit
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
    >>> figure = tlx.plot.core(tlx.simulate.tucker((8, 7, 6), (3, 2, 2)).truth)
    >>> figure.axes[1].get_title()
    'mode 2 component 1'
    """
    check_kind(fit, TensorFit | SCAFit, "a fit")
    net, components = is_net(fit), ComponentNames.of(names, fit)
    percents = to_host(getattr(fit, "net_fit_per_term" if net else "fit_per_term"))
    base = "beyond the offsets" if net else "of the data's"
    if not has_core(fit):
        figure, panels = new_figure(1, 1, (5, 3), ax)
        labels = Labels(("component",), (np.array(components.short(1, len(percents))),))
        levels = Levels(labels, 0, percents[:, None], ordered=False)
        levels.draw(panels, f"sum of squares (% {base})", extremes := Names())
        return extremes.place(figure)
    assert isinstance(fit, TuckerFit | SCAFit)
    values, labels = to_host(fit.core), mode_labels(fit)
    reduced = [rank is not None for rank in fit.rank]
    titles = [labels.name(m) + " component" * each for m, each in enumerate(reduced)]
    numbered = labels.picked([None if reduced[m] else m for m in range(values.ndim)])
    texts = [numbered.texts(m, range(size)) for m, size in enumerate(values.shape)]
    texts = [list(components.given.get(m, own)) for m, own in enumerate(texts)]
    values, decimals, unit = _in_one_format(values)
    slices = list(np.ndindex(values.shape[2:]))
    ranked = sorted(slices, key=lambda at: -percents[:, :, *at].sum())
    strongest = sorted(ranked[:_MOST_SLICES])
    size = tuple(np.clip(1.2 + 0.7 * np.array(values.shape[1::-1]), 2.6, 6))
    figure, panels = new_figure(len(strongest), max(2, int(12 // size[0])), size, ax)
    limit = np.abs(values).max()
    for axes, at in zip(panels, strongest, strict=True):
        image = draw_matrix(axes, values[:, :, *at], limit)
        named = (f"{titles[m]} {texts[m][level]}" for m, level in enumerate(at, 2))
        axes.set_title("\n".join(named), fontsize=10, **AS_TYPED)
        for mode, axis in ((0, axes.yaxis), (1, axes.xaxis)):
            name_ticks(axis, texts[mode], size[1 - mode] - 1)
            axis.set_label_text(titles[mode], **AS_TYPED)
        for cell in np.ndindex(values.shape[:2]) if max(values.shape[:2]) <= 8 else ():
            value = values[*cell, *at]
            colour = "white" if abs(value) > 0.6 * limit else "black"
            text = f"{value:z.{decimals}f}\n{percents[*cell, *at]:.1f}%"
            style = {"ha": "center", "va": "center", "color": colour}
            axes.text(*cell[::-1], text, fontsize=9, **style)
    label = f"core entry{unit}" + f", and % {base}" * net
    figure.colorbar(image, ax=panels, label=label, shrink=0.8)
    if len(strongest) < len(slices):
        heading = f"the strongest {len(strongest)} of {len(slices)} slices"
        add_heading(figure, ax, heading)
    return figure


def _in_one_format(values: Array) -> tuple[Array, int, str]:
    """Return entries, the decimals that give the largest three digits, and any unit."""
    exponent = floor(log10(np.abs(values).max() or 1))
    if -2 <= exponent <= 4:
        return values, max(0, 2 - exponent), ""
    return values / 10.0**exponent, 2, f" / 1e{exponent}"


@marked
def joint(
    fit: TensorFit | SCAFit,
    *,
    modes: Any = (1, 2),
    component: int = 0,
    names: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the levels of two modes together, as points and as arrows.

    The inner product of a point and an arrow is their part in the model, as far as
    two axes hold it. For Tucker and SCA-T3 that is for one component of the other
    modes; for the other models it is summed over the components, each with the
    sign that it has where it is largest in the other modes.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit
    modes : pair of modes, default (1, 2)
        For SCA it must be (1, 2): the variables and the sets.
    component : int, default 0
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
    >>> fit = tlx.simulate.tucker((8, 7, 6), (3, 2, 2)).truth
    >>> tlx.plot.joint(fit, component=2).axes[0].get_title()
    'mode 1 and mode 2, for component 2 of mode 0'
    """
    check_kind(fit, TensorFit | SCAFit, "a fit")
    labels = mode_labels(fit)
    pair, clouds, shares, title = joint_coordinates(fit, modes, component)
    given = ComponentNames.of(names, fit).given
    if has_core(fit) and (own := [given[m][component] for m in given if m not in pair]):
        title = title.replace(f"for component {component} of", f"for {own[0]} of")
    figure, (axes,) = new_figure(1, 1, (8, 7), ax)
    arrows = int(len(clouds[1]) <= len(clouds[0]))  # the mode with fewer levels
    for at, cloud in enumerate(clouds):
        if at == arrows and len(cloud) <= _MOST_NAMES:
            for point in cloud:
                ray = np.outer(point, [0, 1])
                axes.plot(*ray, color="C3", linewidth=0.7, alpha=0.5)
        axes.plot(*cloud.T, ".", color="C3" if at == arrows else "C0")
    axes.set(xlabel=f"axis 1 ({shares[0]:.0f}%)", ylabel=f"axis 2 ({shares[1]:.0f}%)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.22, 0.08)
    axes.set_title(title, **AS_TYPED)
    # The arrows are named first, and in each mode the outermost levels.
    starts, texts = (0, len(clouds[0])), dict[int, str]()
    for at in (arrows, 1 - arrows):
        levels = np.argsort(-np.hypot(*clouds[at].T))[:_MOST_NAMES]
        own = labels.texts(pair[at], levels)
        texts |= dict(zip(levels + starts[at], own, strict=True))
    across, up = np.vstack(clouds).T
    (points := Names()).add(axes, across, up, texts)
    return points.place(figure)
