"""Choose how smooth curves are: their degrees of freedom, or their number of knots.

Timmerman (2001, equation 4.2) scores each fibre's own spline, and so does `smooth`. A
model pools the fibres, so its few curves bear far more detail than one noisy fibre. A
fit therefore scores those shared curves, as they are before any smoothing. The scores
need a linear smoother, so they ignore any bounds on the coefficients.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import TypeVar

import numpy as np
import tensorly as tl

from ...backend import HOST, Array, Tensor, fetch, to_host
from ...backend.primitives import eps, highest
from ...data.checks import some_of
from ...data.dense import Dense
from ...data.limits import MAX_SYSTEM
from ...exceptions import warn
from ...tenalg.curves import CurveBasis
from ..interface import ModeData
from .bases import count_distinct, empty_spans, is_determined
from .fibres import complete_fibres, fit_fibres, for_each_fibre
from .spline import RICH, SPLINES_PER_DF, Spline

AnySpline = TypeVar("AnySpline", bound=Spline)
Group = tuple[Array, Array, int]  # the weights of some curves, their values and number
_MOST_KNOTS = 1000  # among whose curves a choice is made
_MOST_CURVES = 8  # of a fit, beyond which the weaker ones count as noise
_ROBUST_MARGIN = 10  # by which the median scatter of curves may fall short of the mean
_STEP = 0.3  # of the log of the strength, so that resamples often share a choice
_MOST_FIBRES = 64  # with gaps, on which the degrees of freedom are chosen


def settled(spline: AnySpline, data: ModeData) -> AnySpline:
    """Settle the knots and ``df`` of a spline with times, if the data can bear them."""
    if not spline.has_basis:
        return spline
    shares = data.cells.observed_share(data.mode)
    if not isinstance(spline.knots, str):
        spline = spline.with_counted_knots(len(spline.knot_positions()))
    if spline.is_penalised:
        return _with_strength(spline, data, shares)
    if spline.n_knots == "cv":
        spline = replace(spline, n_knots=_best_n_knots(spline, data, shares > 0))
    _check_basis(spline, data, shares > 0)
    return spline


def _with_strength(spline: AnySpline, data: ModeData, shares: Array) -> AnySpline:
    """Choose any open ``df``, and find the strength of the penalty that gives it."""
    n_times = count_distinct(spline.scaled()[shares > 0])
    fewest = data.rank if data.independent else 1
    if n_times < max(2, fewest):
        raise ValueError(
            f"The {data.title} has data at only {n_times} times, too few for a spline "
            f"with {data.rank} components. Lower the rank, or omit the spline."
        )
    given = spline.df
    spline = spline.with_df(given or _best_df(spline, data, shares), fewest)
    basis = spline.demmler_reinsch(shares)
    # The spline of an earlier fit may meet a resample that lacks some of its times.
    if given and given > len(basis.rows) and not spline._strength:
        raise ValueError(
            f"df is {given:g}, but {data.title} has data at {n_times} times, on which "
            f"its splines give {len(basis.rows)} curves. Lower df, or omit it."
        )
    if not spline.linear or len(basis.rows) < fewest:
        _check_count(spline, data, len(np.unique(spline.positions())))
    df = min(spline.df, len(basis.rows))
    return replace(spline, df=df, _strength=basis.strength(df))


def _check_count(spline: Spline, data: ModeData, n_times: int) -> None:
    width = spline.n_knots + spline.n_extra()
    asked = f"n_knots={spline.n_knots} and degree={spline.degree}"
    counted = f"{asked} give {width} splines"
    if width > n_times:
        most = n_times - spline.n_extra()
        remedy = f"Use at most {most} knots, or a lower degree."
        if most < 2:
            remedy = f"Use a lower degree: {n_times - 1} at most, with n_knots=2."
        raise ValueError(
            f"{counted}, but {data.title} has data at only {n_times} times. {remedy}"
        )
    if data.independent and width < data.rank:
        raise ValueError(
            f"{counted}, too few for the {data.rank} components of {data.title}. "
            "Use more knots, or a lower rank."
        )
    if width * data.rank > MAX_SYSTEM:
        raise ValueError(
            f"{counted} for each of {data.rank} components, and at most "
            f"{MAX_SYSTEM} coefficients are accepted. Use fewer knots."
        )


def _check_basis(spline: Spline, data: ModeData, seen: Array) -> None:
    times = spline.positions()[seen]
    _check_count(spline, data, len(np.unique(times)))
    remedy = 'Use fewer knots, a lower degree, knots="quantile" or n_knots="auto".'
    spans = empty_spans(times, spline.knot_positions())
    gaps = some_of(f"{low:.6g} to {high:.6g}" for low, high in spans)
    if not is_determined(spline.basis()[seen]):
        empty = f"has no data in the knot span {gaps}"
        cause = empty if gaps else "has sparse times"
        raise ValueError(
            f"The {data.title} {cause}, which leaves its splines undetermined. {remedy}"
        )
    if spans:
        warn(
            f"The {data.title} has no data in the knot span {gaps}, so "
            f"the curves there are unreliable. {remedy}"
        )


def _curves_to_score(data: ModeData) -> tuple[Dense, float]:
    """Return, as columns, the curves on which the smoothness of a mode is chosen.

    For a fit to complete data, they are the leading singular vectors of the mode, times
    their singular values. Also returns the variance of the cells around them, which for
    single fibres is infinite.
    """
    if data.curves is not None:
        return data.curves
    if data.per_fibre or not data.cells.is_complete:
        return data.cells.fibres(data.mode), inf
    fibres = data.cells.few_fibres(data.mode)
    fibres = fibres.to(fibres.placement.for_work(fibres.size))
    if data.has_offsets:  # removing those can add a constant to the curves
        fibres = fibres.without_offsets(((1,),))[1]
    rows = fibres.leading_rows(0, min(data.rank + data.n_means, _MOST_CURVES))
    scores = np.linalg.qr(fetch(fibres.contract(rows, 0).values).T)[0]
    curves = Dense(fibres.row_products(scores.T), None, HOST)
    if fibres.shape[1] <= len(rows):
        return curves, inf
    return curves, max(0, fibres.total - curves.total) / data.cells.size


def _rounding(mean_square: float, data: ModeData) -> float:
    """Return the variance that rounding alone gives values of some size."""
    return mean_square * (1e3 * float(np.finfo(data.precision).eps) ** 2 + 1e-14)


def _first_of_lowest(scores: Sequence[float] | Array, rounding: float) -> int:
    return int(np.argmax(np.array(scores) <= min(scores) + rounding))


def _best_df(spline: Spline, data: ModeData, shares: Array) -> float:
    """Cross-validate, with more knots as long as the choice comes near their number."""
    curves, noise = _curves_to_score(data)
    groups = _by_weights(curves)
    least, most = 0.0, inf
    if noise < inf:
        scatter = _scatter(spline.scaled(), *groups[0][:2])
        least, most = noise, _ROBUST_MARGIN * max(noise, scatter)
    count = RICH
    while True:
        tried = spline.with_df(2, count)
        df = _cross_validated_df(tried, groups, (least, most), data, shares)
        richer = spline.with_df(2, 2 * count)
        is_enough = count > SPLINES_PER_DF * df or richer.n_knots == tried.n_knots
        if is_enough or richer.n_knots > _MOST_KNOTS:
            return df
        count *= 2


def _cross_validated_df(
    spline: Spline,
    groups: list[Group],
    noises: tuple[float, float],
    data: ModeData,
    shares: Array,
) -> float:
    """Return the degrees of freedom with the lowest generalised cross-validation score.

    That is N RSS / (N - df)^2 (Craven & Wahba 1979), pooled over the curves. It is
    Mallows' Cp with the noise estimated by the fit itself. So it can take a peak of one
    time for noise, or noise for signal. If its estimate lies outside the least and the
    most ``noises`` that there can be, Cp for the nearer of those decides.
    """
    typical = spline.demmler_reinsch(shares)
    weakest, strongest = typical.log_strengths()
    strengths = np.exp(np.arange(strongest, weakest - _STEP, -_STEP))
    squares, left, total, n_values = 0 * strengths, 0 * strengths, 0.0, 0
    for weights, values, count in groups:
        basis = spline.demmler_reinsch(weights)
        values = values / np.sqrt(np.where(weights > 0, weights, 1))[:, None]
        inside = basis.rows @ values
        penalties = np.outer(strengths, basis.roughness)
        removed = penalties / (1 + penalties)
        squares += ((values - basis.rows.T @ inside) ** 2).sum()
        squares += removed**2 @ (inside**2).sum(1)
        n_times = int(np.count_nonzero(weights))
        left += count * (n_times - len(inside) + removed.sum(1))
        total, n_values = total + (values**2).sum(), n_values + count * n_times
    scores = n_values * squares / np.maximum(left, 1e-100) ** 2
    rounding = _rounding(total / n_values, data)
    best = _first_of_lowest(scores, rounding)
    found = squares[best] / max(left[best], 1e-100)
    noise = np.clip(found, *noises)
    if abs(noise - found) > rounding:
        best = int(np.argmin(squares - 2 * noise * left))
    return round(typical.df(strengths[best]), 2)


def _scatter(times: Array, weights: Array, values: Array) -> float:
    """Estimate the variance of curves around a smooth course, in spite of any peaks.

    It is the median of the pseudo-residuals of Gasser, Sroka & Jennen-Steinmetz (1986),
    by which each value misses the line through its neighbours.
    """
    seen = np.flatnonzero(weights)
    times, first = np.unique(times[seen], return_index=True)
    if len(times) < 3:
        return inf
    variances = 1 / weights[seen[first], None]
    values = values[seen[first]] * variances
    left = (np.diff(times)[1:] / (times[2:] - times[:-2]))[:, None]
    misses = left * values[:-2] + (1 - left) * values[2:] - values[1:-1]
    spreads = (
        left**2 * variances[:-2] + (1 - left) ** 2 * variances[2:] + variances[1:-1]
    )
    return float(np.median((misses**2 / spreads).mean(1)))


def _by_weights(curves: Dense) -> list[Group]:
    """Bring curves to the host, or a sample of them, and group those weighted alike."""
    size, count = curves.shape
    if curves.is_complete:
        return [(np.ones(size), fetch(_centred_root(curves).values), count)]
    seen = np.flatnonzero(curves.observed_share(1))
    sample = curves.placement.put(seen[:: -(-len(seen) // _MOST_FIBRES)])
    values, weights = fetch((curves.values[:, sample], curves.weights[:, sample]))
    groups: dict[bytes, list[int]] = {}
    for at, column in enumerate(weights.T):
        groups.setdefault(column.tobytes(), []).append(at)
    return [(weights[:, g[0]], values[:, g], len(g)) for g in groups.values()]


def _centred_root(complete: Dense) -> Dense:
    """Return at most I columns with the cross-products of centred complete fibres."""
    return complete.without_offsets(((1,),))[1].few_fibres(0)


def default_candidates(n_times: int, degree: int) -> list[int]:
    """Return every number of knots up to 20, then steps of a fifth up to 100."""
    candidates = [*range(2, 21), 24, 29, 35, 42, 50, 60, 72, 86, 100]
    return [n for n in candidates if n + degree - 1 < n_times] or [2]


def _best_n_knots(spline: Spline, data: ModeData, seen: Array) -> int:
    """Return the number of knots with the lowest leave-one-out error.

    Candidates with an empty knot span, or too few splines for the rank, are left out.
    """
    times = spline.positions()[seen]
    fewest = max(2, data.rank - spline.n_extra()) if data.independent else 2
    counts = default_candidates(len(np.unique(times)), spline.degree)
    candidates = [replace(spline, n_knots=n) for n in counts if n >= fewest]
    usable = [c for c in candidates if not empty_spans(times, c.knot_positions())]
    curves, _ = _curves_to_score(data)
    scores = leave_one_out(curves, usable)
    if not np.isfinite(scores).any():
        if is_determined(replace(spline, n_knots=fewest).basis()[seen]):
            warn(
                f"The fibres along {data.title} have too few points to choose the "
                f"knots by cross-validation, so n_knots={fewest} is used. Set "
                'n_knots yourself, or to "auto".'
            )
        return fewest
    if 2 * len(usable) < len(candidates):
        warn(
            f"Gaps in the times of {data.title} rule out all but {len(usable)} of the "
            f"{len(candidates)} numbers of knots, so the curves may be too stiff. "
            'Use n_knots="auto", which suits any times.'
        )
    rounding = _rounding(curves.total / curves.size, data)
    return usable[_first_of_lowest(scores, rounding)].n_knots


def leave_one_out(fibres: Dense, splines: Sequence[Spline]) -> list[float]:
    """Return the mean squared leave-one-out error of some columns, for each spline.

    A fibre y with the smooth S y has the errors (y - S y)_k / (1 - S_kk). The first
    spline selects the fibres: those too short for it do not count. The score is
    infinite for a spline that some selected fibre is too short for.
    """
    size, place = fibres.shape[0], fibres.placement
    is_complete = complete_fibres(fibres)
    root, gappy = None, np.flatnonzero(~is_complete)
    if is_complete.any():
        values = fibres.values[:, place.put(np.flatnonzero(is_complete))]
        root = _centred_root(Dense(values, None, place))
    if len(gappy) and splines:
        usable = ~to_host(_errors(fibres, gappy, splines[0]) == inf)
        counts = fetch((fibres.weights > 0).sum(0))[gappy[usable]]
        gappy = gappy[usable]
    n_cells = size * is_complete.sum() + (counts.sum() if len(gappy) else 0)
    scores: list[float] = []
    n_barred = 0  # splines that only a short fibre rules out
    for spline in splines:
        shared = own = 0.0
        if root is not None:
            shared = float(_errors(root, np.arange(root.shape[1]), spline).sum())
        if len(gappy) and spline.n_coefficients() >= counts.min():
            own = inf
        elif len(gappy):
            own = float(_errors(fibres, gappy, spline).sum())
        scores.append(float((shared + own) / n_cells) if n_cells else inf)
        n_barred += own == inf and shared < inf
    if 2 * n_barred > len(scores) and min(scores) < inf:
        warn(
            f"Fibres with few points rule out {n_barred} of the {len(scores)} numbers "
            "of knots, so the choice may be too low. Leave those fibres out, or use "
            'n_knots="auto".'
        )
    return scores


def _errors(fibres: Dense, chosen: Array, spline: Spline) -> Tensor:
    """Return some fibres' sums of squared errors: infinite if one needs every cell."""
    return for_each_fibre(_left_out, fibres, chosen, spline.curve_basis())[0]


def _left_out(values: Tensor, weights: Tensor, basis: CurveBasis) -> tuple[Tensor, ...]:
    fits = fit_fibres(values, weights, basis)
    complements = 1 - fits.variances(basis.rows) * weights
    # The values hold their weights, and a squared error gets its weight once.
    residuals = values - weights * (fits.coefficients @ basis.rows)
    errors = residuals / (abs(complements) + eps(values))
    squares = errors * errors / tl.where(weights > 0, weights, inf)
    least = -highest(-complements)[:, 0]
    is_short = fits.is_short() | (least < eps(values) ** 0.5 + 10 * fits.rounding)
    return tl.where(is_short, inf, squares.sum(1)), is_short
