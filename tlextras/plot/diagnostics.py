"""Whether a fit can be trusted."""

from typing import Any

import numpy as np

from ..decomposition import Fit, PoissonFit
from ..selection import Outliers
from .drawing import check_kind, is_net, marked, new_figure
from .naming import Names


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
