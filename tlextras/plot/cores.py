"""How the components of different modes are linked."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..data.checks import check_integer, is_sequence
from ..data.labels import Labels
from ..decomposition import CPFit, SCAFit, TensorFit, TuckerFit
from ..decomposition._signs import largest_entry_signs
from ..exceptions import optional
from .drawing import (
    AS_TYPED,
    check_kind,
    draw_levels,
    draw_matrix,
    is_net,
    marked,
    name_ticks,
    new_figure,
)

_MOST_SLICES, _MOST_NAMES = 24, 60


def _mode_labels(fit: Any) -> Labels:
    if isinstance(fit, SCAFit):
        return replace(fit.labels, names=("score", "variable", "set"))
    return fit.labels


def _has_core(fit: Any) -> bool:
    return isinstance(fit, TuckerFit) or getattr(fit, "model", None) == "t3"


@marked
def core(fit: TensorFit | SCAFit) -> Any:
    """Plot the core, with the percentage of the sum of squares in each term.

    A model without a free core gets a bar for each component. Of a core with more
    than 24 slices, the strongest are shown. With offsets, the percentages are those
    of ``net_fit_per_term``.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit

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
    net = is_net(fit)
    percents = to_host(getattr(fit, "net_fit_per_term" if net else "fit_per_term"))
    base = "beyond the offsets" if net else "of the data's"
    if not _has_core(fit):
        figure, (axes,) = new_figure(1, 1, (5, 3))
        draw_levels(
            axes, Labels(("component",), (None,)), 0, percents[:, None], inches=4
        )
        axes.set_ylabel(f"sum of squares (% {base})")
        return figure
    assert isinstance(fit, TuckerFit | SCAFit)
    values, labels = to_host(fit.core), _mode_labels(fit)
    reduced = [rank is not None for rank in fit.rank]
    titles = [labels.name(m) + " component" * each for m, each in enumerate(reduced)]
    texts = [
        [str(at) for at in range(size)]
        if reduced[mode]
        else labels.texts(mode, range(size))
        for mode, size in enumerate(values.shape)
    ]
    slices = list(np.ndindex(values.shape[2:]))
    strongest = sorted(
        sorted(slices, key=lambda at: -percents[:, :, *at].sum())[:_MOST_SLICES]
    )
    size = tuple(np.clip(1.2 + 0.7 * np.array(values.shape[1::-1]), 2.6, 6))
    figure, panels = new_figure(len(strongest), max(2, int(12 // size[0])), size)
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
            shown = f"{value:.3g}" if abs(value) >= limit / 200 else "0"
            colour = "white" if abs(value) > 0.6 * limit else "black"
            text = f"{shown}\n{percents[*cell, *at]:.1f}%"
            axes.text(
                *cell[::-1], text, ha="center", va="center", color=colour, fontsize=9
            )
    figure.colorbar(
        image,
        ax=panels,
        label=f"core entry, and % {base}" if net else "core entry",
        shrink=0.8,
    )
    if len(strongest) < len(slices):
        figure.suptitle(
            f"the strongest {len(strongest)} of {len(slices)} slices", fontsize=10
        )
    return figure


@marked
def joint(fit: TensorFit | SCAFit, *, modes: Any = (1, 2), component: int = 0) -> Any:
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
    labels = _mode_labels(fit)
    pair = labels.modes(modes, "modes")
    if (
        not is_sequence(modes)
        or len(pair) != 2
        or (isinstance(fit, SCAFit) and 0 in pair)
    ):
        raise ValueError(
            f"modes must be two modes, and for SCA (1, 2), but is {modes!r}."
        )
    if isinstance(fit, SCAFit):
        parts = fit.parts()
        links, factors = parts.core, [parts.core, parts.loadings, parts.weights]
    else:
        links, factors = fit.arrays()
    title = " and ".join(map(labels.name, pair))
    if _has_core(fit):
        others = [mode for mode in range(links.ndim) if mode not in pair]
        component = check_integer(
            component, "component", 0, min(links.shape[m] for m in others) - 1
        )
        links = links[
            tuple(slice(None) if m in pair else component for m in range(links.ndim))
        ]
        title += (
            f", for component {component} of {' and '.join(map(labels.name, others))}"
        )
    elif isinstance(fit, CPFit):
        rest = (factor for mode, factor in enumerate(factors) if mode not in pair)
        links = np.diag(links * np.prod([largest_entry_signs(f.T) for f in rest], 0))
    else:
        links = links.sum(0)
    (first, upper), (second, lower) = (np.linalg.qr(factors[mode]) for mode in pair)
    left, values, right = np.linalg.svd(upper @ links @ lower.T, full_matrices=False)
    balance = (len(first) / len(second)) ** 0.25
    clouds = [
        first @ left * np.sqrt(values) * balance,
        second @ right.T * np.sqrt(values) / balance,
    ]
    clouds = [np.pad(cloud, ((0, 0), (0, 1)))[:, :2] for cloud in clouds]
    shares = 100 * np.append(values, 0) ** 2 / ((values**2).sum() or 1)
    figure, (axes,) = new_figure(1, 1, (8, 7))
    arrows = int(len(second) <= len(first))  # the mode with fewer levels
    for at, cloud in enumerate(clouds):
        if at == arrows and len(cloud) <= _MOST_NAMES:
            for point in cloud:
                axes.plot(
                    *np.outer(point, [0, 1]), color="C3", linewidth=0.7, alpha=0.5
                )
        axes.plot(*cloud.T, ".", color="C3" if at == arrows else "C0")
    axes.set(xlabel=f"axis 1 ({shares[0]:.0f}%)", ylabel=f"axis 2 ({shares[1]:.0f}%)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.22, 0.08)
    axes.set_title(title, **AS_TYPED)
    named = [
        (clouds[at], labels.texts(pair[at], range(len(clouds[at]))), colour)
        for at, colour in ((arrows, "C3"), (1 - arrows, "C0"))
    ]
    _name_points(axes, named)
    return figure


def _name_points(axes: Any, groups: list[tuple[Array, list[str], str]]) -> None:
    """Name the outermost points first, each wherever it covers no point or name."""
    axes.figure.draw_without_rendering()
    bounds = optional("matplotlib.transforms", "plot").Bbox.from_bounds
    dots = axes.transData.transform(np.vstack([points for points, _, _ in groups]))
    taken = [bounds(x - 1, y - 1, 2, 2) for x, y in dots]
    for points, texts, colour in groups:
        for at in np.argsort(-np.hypot(*points.T))[:_MOST_NAMES]:
            outward = 1 if points[at, 0] >= 0 else -1
            for across, up in (
                (1, 0),
                (1, 7),
                (1, -7),
                (-1, 0),
                (-1, 7),
                (-1, -7),
                (1, 14),
                (1, -14),
                (-1, 14),
                (-1, -14),
            ):
                note = axes.annotate(
                    texts[at],
                    points[at],
                    (4 * across * outward, up),
                    textcoords="offset points",
                    ha="left" if across * outward > 0 else "right",
                    va="center",
                    color=colour,
                    fontsize=8,
                    in_layout=False,
                    **AS_TYPED,
                )
                box = note.get_window_extent()
                if not box.count_overlaps(taken):
                    taken.append(box)
                    break
                note.remove()
