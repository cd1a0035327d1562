"""Choose the model after which more complexity brings little more fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf, prod
from typing import Any

import numpy as np

from ..backend import Array
from ..data.checks import check_integer, is_sequence, read_finite, read_flags, some_of
from ..exceptions import warn

_NO_GAIN = 1e-8  # percent of fit that rounding can cause


@dataclass(frozen=True)
class CHull:
    """The result of `chull`.

    Attributes
    ----------
    best : int
        The index of the chosen model.
    hull : tuple of int
        The indices of the models on the hull, from simple to complex.
    scree_ratios : tuple of float
        For each of those, the slope before it over the slope after it. The two ends
        have none and get 0, unless more complex models were tried and fit no better.
    """

    best: int
    hull: tuple[int, ...]
    scree_ratios: tuple[float, ...]


@dataclass(frozen=True)
class Diffit:
    """The result of `diffit`.

    Attributes
    ----------
    best : int
        The index of the chosen model.
    best_rank : tuple of int
    candidates : tuple of int
        The indices of the models that gained more than all larger ones.
    saliences : tuple of float
        For each of those, its gain over that of the next, or 0 if it is ruled out.
    """

    best: int
    best_rank: tuple[int, ...]
    candidates: tuple[int, ...]
    saliences: tuple[float, ...]


def _best_per_size(
    sizes: Array, fit_percents: Any, name: str
) -> tuple[Array, list[int]]:
    fits = read_finite(fit_percents, "fit_percents")
    if fits.ndim != 1 or fits.shape != sizes.shape or not len(fits):
        raise ValueError(f"{name} and fit_percents must have one entry for each model.")
    order = np.lexsort((-fits, sizes))
    return fits, order[np.unique(sizes[order], return_index=True)[1]].tolist()


def _negligible(fits: Array, at: int) -> float:
    """Return the gain over one of some rising fits below which it tells nothing."""
    return float(max(0, min(0.01 * (fits[-1] - fits[0]), 0.05 * (100 - fits[at]))))


def chull(complexities: Any, fit_percents: Any, *, excluded: Any = None) -> CHull:
    """Choose the model at the sharpest bend of the upper convex hull of fit.

    A step is negligible if it gains under 1% of what the whole hull gains, and under
    5% of the misfit. No model is chosen for such a step to it. The slope after a model
    is taken over as many steps as gain that much, and the last count as if they did.

    Parameters
    ----------
    complexities : array of shape (n,)
        For example each model's ``n_parameters``.
    fit_percents : array of shape (n,)
    excluded : boolean array of shape (n,), optional
        Models that show where the fit levels off, but are not to be chosen.

    Returns
    -------
    CHull

    References
    ----------
    Ceulemans, E. and Kiers, H. A. L. (2006). Selecting among three-mode principal
    component models of different types and complexities. *British Journal of
    Mathematical and Statistical Psychology*, 59, 133-150.

    Examples
    --------
    >>> import tlextras as tlx
    >>> tlx.selection.chull([10, 20, 25, 30, 40], [40, 70, 71, 90, 91])
    CHull(best=3, hull=(0, 1, 3, 4), scree_ratios=(0.0, 1.5, 20.0, 0.0))
    """
    sizes = read_finite(complexities, "complexities")
    fits, models = _best_per_size(sizes, fit_percents, "complexities")

    def slope(low: int, high: int) -> float:
        return float((fits[high] - fits[low]) / (sizes[high] - sizes[low]))

    hull = models[:1]
    for model in models[1:]:
        if fits[model] > fits[hull[-1]] + _NO_GAIN:
            while len(hull) > 1 and slope(hull[-2], hull[-1]) <= slope(hull[-1], model):
                hull.pop()
            hull.append(model)
    ratios = [0.0] * len(hull)
    level_end = hull[-1] != models[-1] and fits[models[-1]] >= fits[hull[-1]] - _NO_GAIN
    for at, model in enumerate(hull):
        if not (later := hull[at + 1 :] + models[-1:] * bool(level_end)):
            break
        if not at:
            ratios[at] = 0.0 if hull[1:] else inf
        elif fits[model] - fits[hull[at - 1]] >= _negligible(fits[hull], at - 1):
            least = _negligible(fits[hull], at)
            end = next((m for m in later if fits[m] - fits[model] >= least), later[-1])
            gain = max(fits[end] - fits[model], least)
            after = float(gain / (sizes[end] - sizes[model]))
            ratios[at] = slope(hull[at - 1], model) / after if gain > _NO_GAIN else inf
    best = _sharpest(hull, ratios, fits, excluded, "CHull")
    return CHull(best, tuple(hull), tuple(ratios))


def diffit(
    ranks: Sequence[Sequence[int]],
    fit_percents: Any,
    *,
    shape: Sequence[int],
    excluded: Any = None,
) -> Diffit:
    """Choose Tucker ranks by the gain in fit per added component (DIFFIT).

    Of the best models for each total number of components, those count that gained
    more than all larger ones, and more than the average component could. The one
    whose gain exceeds the next by the largest ratio is chosen. A next gain that is
    negligible, as for `chull`, counts as the least that is not.

    Parameters
    ----------
    ranks : sequence of n tuples
    fit_percents : array of shape (n,)
        With offsets, each model's ``net_fit_percent``.
    shape : sequence of int
        The shape of the data.
    excluded : boolean array of shape (n,), optional
        As for `chull`.

    Returns
    -------
    Diffit

    References
    ----------
    Timmerman, M. E. and Kiers, H. A. L. (2000). Three-mode principal components
    analysis: choosing the numbers of components and sensitivity to local optima.
    *British Journal of Mathematical and Statistical Psychology*, 53, 1-16.

    Examples
    --------
    >>> import tlextras as tlx
    >>> ranks = [(1, 1, 1), (2, 2, 1), (2, 2, 2), (3, 2, 2)]
    >>> tlx.selection.diffit(ranks, [45, 70, 90, 91], shape=(20, 20, 20)).best_rank
    (2, 2, 2)
    """
    sizes = [check_integer(size, "A size in shape", 1) for size in shape]
    if not all(is_sequence(rank) and len(rank) == len(sizes) for rank in ranks):
        raise ValueError(
            f"Each entry of ranks must have {len(sizes)} numbers, as shape has."
        )
    what = "A rank in ranks"
    listed = [tuple(check_integer(r, what, 1) for r in rank) for rank in ranks]
    fits, models = _best_per_size(
        np.array([sum(rank) for rank in listed]), fit_percents, "ranks"
    )
    gains = np.diff(rising := np.maximum.accumulate(fits[models]), prepend=0)
    kept = [at for at, gain in enumerate(gains) if (gain > gains[at + 1 :]).all()]
    most = sum(min(size, prod(sizes) // size) for size in sizes)
    average = 100 / max(1, most - len(sizes))
    saliences = [0.0] * len(kept)
    for at, (own, following) in enumerate(pairwise(kept)):
        if gains[own] > average:
            least = max(_negligible(rising, own), _NO_GAIN)
            saliences[at] = float(gains[own] / max(gains[following], least))
    candidates = [models[at] for at in kept]
    # If no gain is above the average, the simplest model is as good as any.
    ratios = saliences if gains.max() > average else [*range(len(kept), 0, -1)]
    best = _sharpest(candidates, ratios, fits, excluded, "DIFFIT")
    return Diffit(best, listed[best], tuple(candidates), tuple(saliences))


def _sharpest(
    models: list[int], ratios: Sequence[float], fits: Array, excluded: Any, method: str
) -> int:
    """Return the model with the highest ratio that may be chosen."""
    out = np.zeros(len(fits), bool)
    if (
        excluded is not None
        and (out := read_flags(excluded, fits.shape, "excluded")).all()
    ):
        raise ValueError("excluded leaves no model to choose.")
    allowed = np.where(out[models], 0, ratios)
    if allowed.max() > 0:
        return models[allowed.argmax()]
    advice = "Add simpler and more complex ones."
    if out.any():
        advice = (
            f"It has left out the models at positions {some_of(np.flatnonzero(out))}, "
            "which are excluded, as degenerate fits are. See their warnings."
        )
    warn(
        f"{method} finds no bend among these models, and returns the best-fitting "
        f"candidate. {advice}"
    )
    left = [model for model in models if not out[model]]
    return left[-1] if left else int(np.where(out, -inf, fits).argmax())
