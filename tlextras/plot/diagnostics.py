"""Whether a fit can be trusted."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import metrics
from ..backend import to_host
from ..decomposition import Fit, PoissonFit, TensorFit
from ..selection import Outliers
from .drawing import check_kind, is_net, marked, new_figure
from .levels import Levels
from .naming import Names

NET = "fit beyond the offsets (%)"


@marked
def convergence(fit: Fit, *, ax: Any = None) -> Any:
    """Plot how far above the best loss every start was, sweep by sweep.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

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
    figure, (axes,) = new_figure(1, 1, (6.5, 4), ax)
    base = fit._base() if is_net(fit) else fit.sum_of_squares
    styles = [{"color": "0.65", "linewidth": 0.8}] * len(fit.start_histories)
    styles.append({"color": "C0", "linewidth": 1.8, "label": "best start"})
    for losses, style in zip([*fit.start_histories, fit.losses], styles, strict=True):
        excess = np.maximum((np.array(losses) - fit.loss - fit.penalty) / base, 1e-12)
        sweeps = np.arange(len(losses)) + 1
        axes.semilogy(sweeps, excess, marker="o", markersize=4, markevery=[-1], **style)
    unit = "null deviance" if isinstance(fit, PoissonFit) else "sum of squares"
    axes.set(xlabel="sweep", ylabel=f"(loss - best loss) / {unit}")
    share = f"{fit.n_best_starts} of {len(fit.start_histories)}"
    note = ",\ncounting those on one compression once" * bool(fit.compressed_starts)
    axes.set_title(f"{share} starts reached the best loss{note}")
    axes.legend(frameon=False)
    return figure


@marked
def residuals(data: Any, fit: Fit, *, ax: Any = None) -> Any:
    """Plot the residuals against the fitted values, and the fit of every level.

    Parameters
    ----------
    data : the array or the sets that were fitted
    fit : Fit
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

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
    values, rest = (np.concatenate(a, axis=None) for a in zip(*pairs, strict=True))
    seen, labels, modes = ~np.isnan(rest), fit.labels, range(len(fit.labels.names))
    are_sets = not isinstance(fit, TensorFit)
    if are_sets:
        labels, modes = replace(labels, names=("row", "variable", "set")), range(1, 3)
    figure, (cloud, *panels) = new_figure(1 + len(modes), 2, (5.8, 3.2), ax)
    names = Names()
    net = is_net(fit)
    overall = fit.net_fit_percent if net else fit.fit_percent
    points = (values - rest)[seen], rest[seen]
    if seen.sum() > 3000:
        colours = {"bins": "log", "cmap": "viridis"}
        bins = cloud.hexbin(*points, gridsize=60, mincnt=1, linewidths=0, **colours)
        figure.colorbar(bins, ax=cloud, label="cells")
    else:
        cloud.plot(*points, ".", markersize=3, alpha=0.5)
    cloud.axhline(0, color="0.3", linewidth=0.7)
    cloud.set(xlabel="fitted value", ylabel="residual")
    for axes, mode in zip(panels, modes, strict=True):
        percents = to_host(metrics.fit_per_level(data, fit, mode, net=net))[:, None]
        cases = mode == 2 * are_sets
        levels = Levels(labels, mode, percents, cases=cases)
        levels.draw([axes], NET if net else "fit (%)", names)
        axes.axhline(overall, color="0.3", linewidth=0.7, linestyle="--")
    return names.place(figure)


def outliers(result: Outliers, *, ax: Any = None) -> Any:
    """Plot each level's residual distance against its score distance.

    Levels above the horizontal limit do not follow the model, and are named. Those to
    the right of the vertical one have extreme scores. Spoiled levels that are both pull
    hardest on a fit.

    Parameters
    ----------
    result : Outliers
        From `tlextras.selection.outliers`.
    ax : Axes, or a list of them, optional
        Draw into these, one for each panel, instead of a new figure.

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
    figure, (axes,) = new_figure(1, 1, (6.5, 4.4), ax)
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
    (names := Names()).add(axes, across, up, {at: result.names[at] for at in named})
    return names.place(figure)
