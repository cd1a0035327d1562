"""Whether a fit can be trusted, and which one to choose."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import metrics
from ..backend import to_host
from ..decomposition import Fit, SCAFit, TensorFit
from ..exceptions import collecting
from ..selection import Comparison, Outliers, chull
from ..selection.comparison import fit_column
from .drawing import check_kind, draw_levels, is_net, marked, new_figure
from .naming import name_points

_NET = "fit beyond the offsets (%)"


@marked
def convergence(fit: Fit) -> Any:
    """Plot how far above the best loss every start was, sweep by sweep.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((8, 7, 6), 2, noise=0.1, random_state=0).data
    >>> figure = tlx.plot.convergence(tlx.parafac(X, 2, random_state=0))
    >>> len(figure.axes[0].lines)  # ten starts, and the winner on top
    11
    """
    check_kind(fit, Fit, "a fit")
    figure, (axes,) = new_figure(1, 1, (6.5, 4))
    base = fit._base() if is_net(fit) else fit.sum_of_squares
    styles = [{"color": "0.65", "linewidth": 0.8}] * len(fit.start_histories)
    styles.append({"color": "C0", "linewidth": 1.8, "label": "best start"})
    for losses, style in zip([*fit.start_histories, fit.losses], styles, strict=True):
        excess = np.maximum((np.array(losses) - fit.loss - fit.penalty) / base, 1e-12)
        axes.semilogy(
            np.arange(len(losses)) + 1,
            excess,
            marker="o",
            markersize=4,
            markevery=[-1],
            **style,
        )
    axes.set(
        xlabel="sweep",
        ylabel="(loss - best loss) / sum of squares",
        title=f"{fit.n_best_starts} of {len(fit.start_histories)} starts reached the "
        "best loss",
    )
    axes.legend(frameon=False)
    return figure


@marked
def residuals(data: Any, fit: TensorFit | SCAFit) -> Any:
    """Plot the residuals against the fitted values, and the fit of every level.

    Parameters
    ----------
    data : the array or the sets that were fitted
    fit : CPFit, TuckerFit or SCAFit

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
    pairs = metrics.residuals(data, fit)
    values, rest = (
        np.concatenate([pair[at].ravel() for pair in pairs]) for at in (0, 1)
    )
    seen, labels, modes = ~np.isnan(rest), fit.labels, range(len(fit.labels.names))
    if isinstance(fit, SCAFit):
        labels, modes = replace(labels, names=("row", "variable", "set")), range(1, 3)
    figure, (cloud, *panels) = new_figure(1 + len(modes), 2, (5.8, 3.2))
    net = is_net(fit)
    overall = fit.net_fit_percent if net else fit.fit_percent
    points = (values - rest)[seen], rest[seen]
    if seen.sum() > 3000:
        cloud.hexbin(
            *points, gridsize=60, bins="log", mincnt=1, cmap="viridis", linewidths=0
        )
    else:
        cloud.plot(*points, ".", markersize=3, alpha=0.5)
    cloud.axhline(0, color="0.3", linewidth=0.7)
    cloud.set(xlabel="fitted value", ylabel="residual")
    for axes, mode in zip(panels, modes, strict=True):
        draw_levels(
            axes,
            labels,
            mode,
            to_host(metrics.fit_per_level(data, fit, mode, net=net))[:, None],
            inches=4.8,
        )
        axes.axhline(overall, color="0.3", linewidth=0.7, linestyle="--")
        axes.set_ylabel(_NET if net else "fit (%)")
    return figure


def outliers(result: Outliers) -> Any:
    """Plot each level's residual distance against its score distance.

    Levels above the horizontal limit do not follow the model, and are named. Those to
    the right of the vertical one have extreme scores. Spoiled levels that are both pull
    hardest on a fit.

    Parameters
    ----------
    result : Outliers
        From `tlextras.selection.outliers`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import functools, tlextras as tlx
    >>> X = tlx.simulate.cp((12, 7, 6), 1, noise=0.1, random_state=0).data
    >>> found = tlx.selection.outliers(functools.partial(tlx.parafac, rank=1), X)
    >>> tlx.plot.outliers(found).axes[0].get_ylabel()
    'residual distance'
    """
    check_kind(result, Outliers, "the result of tlx.selection.outliers")
    figure, (axes,) = new_figure(1, 1, (6.5, 4.4))
    across, up = result.score_distances, result.residual_distances
    beyond = up > result.residual_limit
    axes.plot(across[~beyond], up[~beyond], "o", color="C0", markersize=4)
    axes.plot(across[beyond], up[beyond], "o", color="C3", markersize=5)
    limits = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}
    axes.axhline(result.residual_limit, **limits)
    axes.axvline(result.score_limit, **limits)
    axes.margins(0.1)
    axes.set(xlabel="score distance", ylabel="residual distance")
    axes.set(xlim=(0, None), ylim=(0, None))
    named = np.argsort(-np.nan_to_num(up))[: beyond.sum()]
    name_points(axes, across, up, {at: result.names[at] for at in named})
    return figure


def selection(comparison: Comparison) -> Any:
    """Plot fit against complexity, with the convex hull and the chosen model.

    Parameters
    ----------
    comparison : Comparison
        From `tlextras.selection.compare`. If it has PRESS, a second panel shows it.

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
    columns = {
        name: np.array(each)
        for name, each in comparison.columns.items()
        if name != "rank"
    }
    percents = columns[fit_column(comparison.columns)]
    net = not np.array_equal(percents, columns["fit_percent"])
    shown = [(percents, _NET if net else "fit (%)")]
    shown += [(columns["press"], "PRESS")] if "press" in columns else []
    diverging = columns.get("diverging", np.zeros(len(percents), bool))
    sizes, best = columns["n_parameters"], comparison.ranks.index(comparison.best_rank)
    with collecting():  # whether the hull has a bend does not matter here
        hull = list(chull(sizes, percents).hull)
    figure, panels = new_figure(len(shown), 2, (6.5, 4.4))
    for axes, (values, title) in zip(panels, shown, strict=True):
        axes.plot(sizes, values, ".", color="0.6")
        axes.plot(
            sizes[hull],
            values[hull],
            "o-" if values is percents else "o",
            label="on the hull",
        )
        axes.plot(
            sizes[best],
            values[best],
            "o",
            color="C3",
            markersize=13,
            fillstyle="none",
            label="chosen",
        )
        if diverging.any():
            axes.plot(sizes[diverging], values[diverging], "kx", label="diverging")
        axes.set(xlabel="free parameters", ylabel=title)
        axes.margins(0.12)
    panels[0].legend(frameon=False, loc="lower right")
    texts = {at: str(comparison.ranks[at]).replace(" ", "") for at in [best, *hull]}
    for axes, (values, _) in zip(panels, shown, strict=True):
        name_points(axes, sizes, values, texts)
    return figure
