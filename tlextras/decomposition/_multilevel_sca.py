"""`multilevel_sca`: one model between the sets, and one within them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorly as tl

from ..backend import fetch, to_host
from ..data.checks import Seed, check_integer, is_sequence
from ..data.sets import read_sets
from ..results.sca.composite import MultilevelFit, grand_mean, marks_of, row_weights
from ..results.sca.sca_fit import SCAFit
from ._sca import sca


def multilevel_sca(
    sets: Any,
    between_rank: int,
    within_rank: int | Sequence[int],
    *,
    random_state: Seed = None,
    **options: Any,
) -> MultilevelFit:
    r"""Fit components to the differences between the sets' means, and within the sets.

    The model is :math:`X_k \approx 1 m' + 1 f_k' B_b' + F_k B_w'`. Its loss splits in
    two: a principal component analysis of the means, weighted by the sizes of the sets,
    and an `sca` of the centred sets. With missing cells, the means are those that the
    latter estimates.

    Parameters
    ----------
    sets : list or dict of arrays of shape (N_k, J)
    between_rank : int
        The number of components of the means, below the number of sets.
    within_rank : int or (P, Q, R)
        The ``rank`` of `sca`.
    random_state, **options
        For `sca`. ``model`` is by default "p" for one rank, and "t3" for three.
        ``scale=True`` divides both parts by the standard deviations within the sets.
        A ``callback`` follows the part within them.

    Returns
    -------
    MultilevelFit

    See Also
    --------
    sca : The part within the sets alone.

    References
    ----------
    Timmerman, M. E. (2006). Multilevel component analysis. *British Journal of
    Mathematical and Statistical Psychology*.

    Examples
    --------
    >>> import tlextras as tlx
    >>> sets = tlx.simulate.sca((30, 40, 50), 6, 2, model="p", random_state=0).data
    >>> fit = tlx.multilevel_sca([x + k for k, x in enumerate(sets)], 1, 2)
    >>> round(fit.between_fit_percent, 4), fit.between_scores.round(2).ravel()
    (100.0, array([-1.46, -0.21,  1.04]))
    """
    if not options.get("center", True):
        raise ValueError(
            "center cannot be False: the part within the sets lies around their means."
        )
    between_rank = check_integer(between_rank, "between_rank", 1)
    options.setdefault("model", "t3" if is_sequence(within_rank) else "p")
    if isinstance(options.get("init"), MultilevelFit):
        options["init"] = options["init"].within
    within = sca(sets, within_rank, random_state=random_state, **options)
    between = _between(within, between_rank)
    total, rest = _squares_of_means(within, between)
    if within.mask is not None:  # the residuals within need not add up to zero
        rest = _loss(sets, options.get("mask"), within, between) - within.loss
    histories = tuple(tuple(a + rest for a in run) for run in within.start_histories)
    return MultilevelFit(
        within=within,
        between=between,
        loss=within.loss + rest,
        sum_of_squares=within.sum_of_squares + total,
        ridge=within.ridge,
        penalty=within.penalty,
        roughness=within.roughness,
        losses=tuple(each + rest for each in within.losses),
        start_histories=histories,
        labels=within.labels,
        mask=within.mask,
        storage=within.storage,
        **marks_of({"Within the sets": within}),
    )


def _squares_of_means(within: SCAFit, between: SCAFit) -> tuple[float, float]:
    """Return what the means add to the sum of squares and to the loss, cell by cell."""
    counts = np.array(within.n_obs)[:, None]
    if within.mask is not None:
        counts = np.array([to_host(each.sum(0)) for each in within.mask])
    counts = counts * within._row_weights()[:, None]
    means = (fetch(within.means) - grand_mean(within)) / fetch(within.scales)
    misses = means - fetch(between.to_slices()[0]) / row_weights(within)
    return float((counts * means**2).sum()), float((counts * misses**2).sum())


def _loss(sets: Any, mask: Any, within: SCAFit, between: SCAFit) -> float:
    """Return the sum of the squared residuals of both parts together."""
    scales = fetch(within.scales)
    read = read_sets(sets, mask, True, scales)
    means = fetch(between.to_slices()[0]) / row_weights(within)
    means = means + (grand_mean(within) - fetch(read.means)) / scales
    patterns = np.hstack([within._patterns() / scales, means[:, None]]) / read.unit
    rows, present = read.rows, read.rows.chunks.present
    columns = [rows.packed(within.scores or ()) * present, present]
    losses = rows.losses(rows.placement.run(tl.concatenate, columns, 2), patterns)
    return float(losses @ within._row_weights()) * read.unit**2


def _between(within: SCAFit, rank: int) -> SCAFit:
    """Return the principal components of the means, weighted by the sets' sizes."""
    means, scales = fetch((within.means, within.scales))
    if len(means) == 1:
        raise ValueError(
            "sets has only one set, so nothing lies between them. Use sca."
        )
    name = f"For {len(means)} sets and {len(scales)} variables, between_rank"
    check_integer(rank, name, 1, min(len(means) - 1, len(scales)))
    rows = (means - grand_mean(within)) / scales * row_weights(within)
    rounding = (100 * np.finfo(within.placement.dtype).eps) ** 2
    if (rows**2).sum() * np.mean(within.n_obs) <= rounding * within.sum_of_squares:
        raise ValueError(
            "All sets have the same means, so nothing lies between them. Pass them as "
            "they were before any centring, or use sca."
        )
    fit = sca([within.placement.put(rows)], rank, model="p", center=False)
    labels = within.labels.picked([None, 1, None])
    labels = replace(labels, names=(within.labels.names[2], *labels.names[1:]))
    return replace(fit, labels=labels, row_labels=(within.labels.levels[2],))
