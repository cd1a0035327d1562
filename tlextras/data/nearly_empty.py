"""Set aside the rows of some sets that have too few cells for scores of their own.

For Q components and m observed cells, least squares predicts a row's other cells with
about Q / (m - Q - 1) times the variance of the noise, and with far more if the cells
are alike, as the first items of a questionnaire are. A few such rows can outweigh a
component. So a row is kept out of the fit if m is at most 4 Q, and under half of what
the median row of its set has.
"""

from dataclasses import replace
from operator import add, truediv
from typing import NamedTuple

import numpy as np

from ..backend import HOST, Array, Tensor, fetch
from .rows import Rows
from .sets import Sets, column_means


class NearlyEmpty(NamedTuple):
    """Rows that were set aside, at most L of each set."""

    values: Tensor  # (K, L, J), less ``means`` and divided by the scales and the unit
    seen: Tensor  # (K, L, J), one in the observed cells
    means: Array  # (K, J)
    flags: Tensor  # (C, H, 1), which marks them among the chunks
    layout: Rows  # those chunks, without values

    def scattered(self, rows: Tensor) -> Tensor:
        """Return (K, L, n) as chunks, with zeros in all other rows."""
        return self.layout.scattered(self.flags, rows)


def without_nearly_empty(sets: Sets, rank: int) -> tuple[Sets, NearlyEmpty | None]:
    """Return sets in which such rows are empty, centred anew, and those rows."""
    rows, place = sets.rows, sets.rows.placement
    if rows.is_complete:
        return sets, None
    flags = _flags(rows, rank)
    if not flags.any():
        return sets, None
    gaps = place.run(add, rows.with_gaps(), np.where(flags, np.nan, 0))
    layout = np.array(rows.lengths), rows.shape[1], place
    rest = rows.laid_out(*layout).holding(gaps)
    n_obs = fetch(rest.column_sums(None))[:, 0].astype(int)
    counts = rest.column_sums(rest.weights)
    if n_obs.min() <= rank or not fetch(counts.sum(0)).min() > 0:
        return sets, None  # a set or a variable cannot do without them
    flags, means = place.put(1.0 * flags), fetch(sets.means)
    values, seen = rows.gathered(flags, rows.values, rows.weights)
    values = place.run(truediv, values, sets.multipliers[..., None])
    aside = NearlyEmpty(values, seen, means, flags, Rows.laid_out(*layout))
    if sets.centred:
        step = place.run(column_means, rest.column_sums(rest.values), counts)
        rest = rest.shifted(step)
        means = means + fetch(step) * sets.unit * sets.scales / sets.multipliers
    kept = replace(sets, n_obs=n_obs, means=means)
    return replace(kept, rows=rest.scaled(kept.multipliers / sets.multipliers)), aside


def _flags(rows: Rows, rank: int) -> Array:
    counts = fetch(rows.counts((0, 1)))
    medians = [np.median(each[each > 0]) for each in rows.unpacked(counts, HOST)]
    halves = np.array(medians)[HOST.put(rows.chunks.owner), None, None] / 2
    return (counts > 0) & (counts <= 4 * rank) & (counts < halves)
