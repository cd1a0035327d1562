"""`Smooth` on the scores of SCA: each set's times, its basis, and the size of that.

All sets have the same number of knots. Each spreads them over its own times, unless
``bounds`` or the positions are given. A set with too few rows for its splines gets a
basis of all its rows, and so is not smoothed.

The models fix the cross-products of the scores, which shrinking their rough parts would
change. So here the penalty only orders the curves: a set keeps the ``df`` smoothest
of its Demmler-Reinsch basis as they are, and drops the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import Array
from ...data.checks import some_of
from ...data.labels import as_times, find_levels, read_levels
from ...data.rows import Spans
from ...data.sets import Sets
from ...exceptions import warn
from .bases import n_unpenalised
from .choice import default_candidates
from .smooth_monotone import Smooth

_SINGULAR = 1e-7  # of a basis's largest singular value, below which one counts as zero
_WILD = 25  # variance of a curve at an empty row, over that of a value, at most
_MOST_SETS = 64  # on which the knots are chosen
_MOST_CURVES = 800  # among which the choice is made

Series = list[
    tuple[Smooth, Array, Array]
]  # of each set: its rows with data, its scores


def in_order_of_sets(spline: Smooth, sets: Sets) -> Smooth:
    """Return a spline with any dict of times as a tuple, in the order of the sets."""
    if not isinstance(spline.times, dict):
        return spline
    names, given = sets.labels.levels[2], [*spline.times.values()]
    names = np.arange(len(sets.n_obs)) if names is None else names
    places = find_levels(names, read_levels([*spline.times]))
    if len(absent := np.flatnonzero(places < 0)):
        raise ValueError(
            f"times has none for set {some_of(sets.labels.texts(2, absent))}. Give a "
            "vector for each set, under its name."
        )
    return replace(spline, times=tuple(given[at] for at in places))


def for_new_sets(spline: Smooth, fit: Any, sets: Sets) -> Smooth:
    """Return a fit's spline with the times that it was given, if they suit new sets."""
    if (times := spline.times) is None:
        return spline
    names, known = sets.labels.levels[2], fit.labels.levels[2]
    if isinstance(times, tuple) and names is not None and known is not None:
        times = tuple(times[at] for at in find_levels(names, known) if at >= 0)
    lengths = sets.rows.lengths
    if [*map(len, times_of_rows(times, (), lengths))] == lengths:
        return replace(spline, times=times)
    if any(as_times(each) is None for each in sets.row_labels):
        raise ValueError(
            "The times that the fit was given do not suit the new sets. Pass each as a "
            "table with its times as the index."
        )
    return replace(spline, times=None)


def times_of_rows(
    given: Any, row_labels: Sequence[Array | None], lengths: Sequence[int]
) -> list[Array]:
    """Return each set's times: those given, or its row labels, or else positions."""
    if given is not None:
        return list(given) if isinstance(given, tuple) else [given] * len(lengths)
    pairs = zip(map(as_times, row_labels), lengths, strict=True)
    return [np.arange(length) if own is None else own for own, length in pairs]


def timed(spline: Smooth, sets: Sets) -> list[Smooth]:
    """Return the spline with the checked times of each set in turn."""
    lengths = sets.rows.lengths
    times = times_of_rows(spline.times, sets.row_labels, lengths)
    if len(times) != len(lengths):
        raise ValueError(
            f"times has {len(times)} vectors, but there are {len(lengths)} sets."
        )
    texts = (rows is not None and as_times(rows) is None for rows in sets.row_labels)
    if spline.times is None and any(texts):
        warn(
            "The row labels of some sets are not numbers or dates, so their rows are "
            "taken as evenly spaced. Convert them, or give times."
        )
    splines = [replace(spline, times=each) for each in times]
    for at, (own, length) in enumerate(zip(splines, lengths, strict=True)):
        if len(own.times) != length:
            raise ValueError(
                f"{sets.title(at)} has {length} rows, but times has {len(own.times)} "
                "values for it. Give a list or a dict with a vector for each set."
            )
        if own.times.min() == own.times.max():
            raise ValueError(
                f"{sets.title(at)} needs two different times for a spline."
            )
        if own.are_outside(own.positions()).any():
            raise ValueError(
                f"{sets.title(at)} has times outside bounds. Widen it, or omit it."
            )
    return splines


def with_knots(
    spline: Smooth, sets: Sets, least: int, pilot_scores: Callable[[], list[Array]]
) -> Smooth:
    """Settle ``df`` or the number of knots. A choice gives ``least`` curves or more.

    It takes the lowest generalised cross-validation score (Craven & Wahba 1979) of the
    ``pilot_scores``, pooled over the sets. Unlike leaving one row out, that also works
    if some sets are too short to be smoothed.
    """
    splines = timed(spline, sets)
    seen = sets.rows.has_data()
    if not isinstance(spline.knots, str):
        count = max(len(each.knot_positions()) for each in splines)
        spline = spline.with_counted_knots(count)
    longest = max(rows.sum() for rows in seen)
    if spline.df is not None and spline.df > longest:
        raise ValueError(
            f"df is {spline.df:g}, but no set has more than {longest} rows with data. "
            "Lower df, or omit it."
        )
    if spline.is_chosen:
        series = [*zip(splines, seen, pilot_scores(), strict=True)]
        series = series[:: -(-len(series) // _MOST_SETS)]
    if spline.is_chosen and spline.is_penalised:
        fewest = max(least, n_unpenalised(spline.degree, spline.period is not None))
        spline = replace(spline, df=_best_df(series, fewest))
    elif spline.is_chosen:
        fewest = max(2, least - spline.n_extra())
        counts = [n for n in default_candidates(longest, spline.degree) if n >= fewest]
        counts = counts or [fewest]
        rests = [[_rest(n, *each) for n in counts] for each in series]
        spline = replace(spline, n_knots=counts[_lowest(np.array(rests), series)])
    if spline.n_knots != "auto":
        return spline
    count = max(each.with_df(spline.df).n_knots for each in splines)
    return replace(spline, n_knots=count, knots="quantile")


def _lowest(rests: Array, series: Series) -> int:
    """Return the first lowest score, from each set's and candidate's two `_rest`."""
    squares, left = rests.sum(0).T
    n_rows = sum(seen.sum() for _, seen, _ in series)
    scores = n_rows * squares / np.where(left > 0, left, np.nan) ** 2
    scores = np.nan_to_num(scores, nan=np.inf)
    rounding = 1e-12 * sum((values[seen] ** 2).mean() for _, seen, values in series)
    return int(np.argmax(scores <= scores.min() + rounding))


def _rest(n_knots: int, spline: Smooth, seen: Array, values: Array) -> list[float]:
    """Return the residual sum of squares of some scores, and its degrees of freedom."""
    splines = replace(spline, n_knots=n_knots).basis()[seen]
    squares, axes = np.linalg.eigh(splines.T @ splines)
    kept = squares > 1e-10 * squares[-1]
    basis = splines @ (axes[:, kept] / np.sqrt(squares[kept]))
    rest = values[seen] - basis @ (basis.T @ values[seen])
    return [(rest**2).sum(), seen.sum() - kept.sum()]


def _best_df(series: Series, fewest: int, most: int = 50) -> int:
    """Score every number of smoothest curves, and more of them if the last ones win."""
    counts, rests = np.arange(fewest, max(fewest, 2 * most) + 1), []
    for spline, seen, values in series:
        rows = spline.with_df(most).demmler_reinsch(seen).rows
        values = values * seen[:, None]
        inside, kept = rows @ values, np.minimum(counts, len(rows))
        tails = np.append((inside**2).sum(1)[::-1].cumsum()[::-1], 0)
        outside = ((values - rows.T @ inside) ** 2).sum()
        rests.append(np.c_[outside + tails[kept], seen.sum() - kept])
    df = int(counts[_lowest(np.array(rests), series)])
    longest = max(seen.sum() for _, seen, _ in series)
    if df > most and 2 * most < min(longest, _MOST_CURVES):
        return _best_df(series, fewest, 2 * most)
    return df


def spans_of(spline: Smooth, sets: Sets, n_components: int) -> Spans:
    """Return the bases of the sets, for a spline whose knots are settled."""
    if not isinstance(spline.knots, str) or (spline.knots == "quantile" and spline.df):
        spline = replace(spline, n_knots="auto")  # each set has a number of its own
    found: dict[tuple[bytes, bytes], Array] = {}
    bases = []
    pairs = zip(timed(spline, sets), sets.rows.has_data(), strict=True)
    for at, (own, seen) in enumerate(pairs):
        key = own.positions().tobytes(), seen.tobytes()
        if key not in found:
            found[key] = _orthonormal(_curves(own, seen), seen, sets.centred)
        bases.append(found[key])
        width = found[key].shape[1]
        if width < n_components:
            raise ValueError(
                f"{sets.title(at)} has {seen.sum()} rows with data, on which its "
                f"splines give {width} curves{' beside the mean' * sets.centred}. That "
                f"is too few for the {n_components} components of its scores. Use more "
                "knots, a higher df or a lower rank, or leave that set out."
            )
    rows, width = sets.rows, max(each.shape[1] for each in bases)
    extended = rows.packed(
        [np.pad(a, ((0, 0), (0, width - a.shape[1]))) for a in bases]
    )
    return Spans(extended * rows.chunks.present, extended, rows.chunks)


def _curves(spline: Smooth, seen: Array) -> Array:
    """Return the curves (N, m) that a set's scores may combine."""
    if not spline.is_penalised:
        return spline.basis()
    if isinstance(spline.knots, str):
        spline = spline.with_df(spline.df)
    coefficients = spline.demmler_reinsch(seen).coefficients
    return spline.basis() @ coefficients[:, : spline.n_coefficients()]


def _orthonormal(splines: Array, seen: Array, centred: bool) -> Array:
    """Return a basis that is orthonormal over the rows ``seen``.

    It is zero in those other rows at which the curves are hardly determined.
    """
    splines = splines - centred * splines[seen].mean(0)
    _, values, axes = np.linalg.svd(splines[seen], full_matrices=False)
    kept = values > _SINGULAR * max(values[0], 1)
    inside = splines @ axes[kept].T
    basis = inside / values[kept]
    outside = np.abs(splines - inside @ axes[kept]).max(1) > 1e-6
    is_wild = outside | ((basis**2).sum(1) > _WILD)
    return basis * (seen | ~is_wild)[:, None]
