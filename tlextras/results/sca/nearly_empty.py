"""Regression scores for the rows that an SCA has set aside (Thomson 1939).

A row's observed cells are x = a W + e. Its scores a have the covariances S of the other
rows of its set, and the noise has the variance v of their residuals. The best linear
predictor of a is x W' (W W' + v S^-1)^-1. It is near the least-squares score in the
directions that the cells show, and near zero in the others.
"""

from dataclasses import replace
from operator import add
from typing import Any

import numpy as np

from ...backend import HOST, Array, Tensor, compiled, fetch
from ...backend.primitives import eye
from ...data.nearly_empty import NearlyEmpty
from ...data.sets import Sets
from ...tenalg.linalg import row_pairs, solve_gram, symmetric_root
from ..diagnostics.unobserved import too_few_cells
from ..fit import explained_percents

_LEAST_NOISE = 1e-12  # of the mean square, which keeps an exact fit's system regular


def regression_scores(
    fit: Any, sets: Sets, aside: NearlyEmpty, patterns: Array, covariances: Array
) -> tuple[Tensor, Array, Array]:
    """Return the scores as chunks, and each set's loss and sum of squares in them.

    ``patterns`` (K, P, J) multiply the scores, and are in the unit of the ``sets``.
    """
    n_rows, rank = sum(fit.n_obs), fit.loadings.shape[1]
    n_cells = n_rows * len(fit.loadings)
    if fit.mask is not None:
        n_cells = float(sum(each.sum() for each in fit.mask))
    left = max(n_cells - rank * n_rows, 0.05 * n_cells)
    noise = max(fit.loss, _LEAST_NOISE * fit.sum_of_squares) / left / sets.unit**2
    shifts = (fetch(sets.means) - aside.means) / (sets.unit * sets.scales)
    roots, wide = HOST.run(symmetric_root, covariances), sets.rows.placement.widest()
    given = aside.values, aside.seen, shifts, roots, patterns, np.array(noise)
    scores, *squares = wide.run(_regressed, *given)
    losses, totals = (each * sets.unit**2 for each in fetch(tuple(squares)))
    return aside.scattered(scores), losses, totals


@compiled
def _regressed(
    values: Tensor,
    seen: Tensor,
    shifts: Tensor,
    roots: Tensor,
    patterns: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    values, design = values - seen * shifts[:, None], roots @ patterns
    count = design.shape[1]
    grams = (seen @ row_pairs(design).mT).reshape(-1, count, count)
    right = (values @ design.mT).reshape(-1, count, 1)
    found = solve_gram(grams + noise * eye(count, grams), right)
    scores = found.reshape(len(values), -1, count) @ roots
    rest = values - seen * (scores @ patterns)
    return scores, (rest * rest).sum(2).sum(1), (values * values).sum(2).sum(1)


def with_nearly_empty(fit: Any, sets: Sets, aside: NearlyEmpty) -> Any:
    """Add those rows to the scores, the mask and the sums of squares of a fit."""
    rows, place, parts = sets.rows, sets.placement, fit.parts()
    patterns = parts.core_slices() @ parts.loadings.T / sets.unit
    found = regression_scores(fit, sets, aside, patterns, fetch(fit.score_covariances))
    losses, totals = (each * fit._row_weights() for each in found[1:])
    extra, own = float(losses.sum()), np.array(fit.sum_of_squares_per_set)
    losses, totals = losses + own * (1 - fetch(fit.fit_per_set) / 100), totals + own

    def added(chunks: Tensor, sets_of_rows: Any) -> tuple[Tensor, ...]:
        pairs = zip(rows.unpacked(chunks, place), sets_of_rows, strict=True)
        return tuple(place.keep(place.run(add, *pair)) for pair in pairs)

    def raised(history: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(each + extra for each in history)

    return replace(
        fit,
        scores=added(found[0], fit.scores),
        mask=added(aside.scattered(aside.seen) > 0, fit.mask),
        loss=fit.loss + extra,
        losses=raised(fit.losses),
        start_histories=tuple(map(raised, fit.start_histories)),
        sum_of_squares=float(totals.sum()),
        sum_of_squares_per_set=tuple(totals.tolist()),
        fit_per_set=place.keep(explained_percents(losses, totals)),
        cautions=(*fit.cautions, _caution(sets, aside)),
    )


def _caution(sets: Sets, aside: NearlyEmpty) -> str:
    flags = sets.rows.unpacked(aside.flags, HOST)
    places = {k: np.flatnonzero(each) for k, each in enumerate(flags)}
    return (
        f"{too_few_cells(sets, places)} "
        "Such rows do not shape the model, and their scores are shrunk towards zero."
    )
