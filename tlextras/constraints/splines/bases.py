"""Times, B-splines, I-splines and roughness (Timmerman 2001, section 4.2)."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import brentq

from ...backend import Array, library_of, to_host
from ...data.checks import is_sequence
from ...data.labels import read_levels


def read_times(times: Any, name: str) -> Array:
    """Return a read-only vector of finite numbers, dates or durations."""
    if not is_sequence(times):
        raise TypeError(f"{name} must list numbers or dates, but is {times!r}.")
    if library_of(times):
        times = to_host(times)
    elif not hasattr(times, "dtype"):
        times = list(times)
    levels = read_levels(times)
    if levels.dtype.kind not in "iufMm" or levels.ndim != 1 or not levels.size:
        raise ValueError(
            f"{name} must be a vector of numbers or dates, but has shape "
            f"{levels.shape} and type {levels.dtype.name}. Convert it first."
        )
    if not np.isfinite(as_numbers(levels)).all():
        raise ValueError(f"{name} holds a missing or infinite value. Give every time.")
    return levels


def read_times_per_set(times: Any) -> tuple[Array, ...] | dict[Any, Array] | None:
    """Return a vector of times for each set, or None if ``times`` are not nested."""
    if isinstance(times, Mapping):
        return {k: read_times(each, f"times[{k!r}]") for k, each in times.items()}
    if isinstance(times, list | tuple) and times and all(map(is_sequence, times)):
        return tuple(read_times(each, f"times[{k}]") for k, each in enumerate(times))
    return None


def as_numbers(times: Array) -> Array:
    """Return times as floats. Dates and durations are counted in days."""
    if times.dtype.kind == "M":
        times = times - np.datetime64("1970-01-01")
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "D")
    return times.astype(np.float64)


def on_scale_of(times: Array, others: Array, name: str) -> Array:
    """Return ``others`` as floats, after checking that they are times of one kind."""
    kinds = {"M": "dates", "m": "durations"}
    own, theirs = (kinds.get(each.dtype.kind, "numbers") for each in (times, others))
    if own != theirs:
        raise TypeError(f"{name} holds {theirs}, but the times are {own}. Give {own}.")
    return as_numbers(others)


def read_period(period: Any) -> Any:
    """Return a positive number, or a ``timedelta64``."""
    value = period[()] if isinstance(period, np.ndarray) else period
    read = read_levels([value])
    if read.dtype.kind not in "iufm" or read.ndim != 1:
        raise TypeError(f"period must be a number or a duration, but is {period!r}.")
    if read.dtype.kind == "m" and np.datetime_data(read.dtype)[0] in ("Y", "M"):
        raise ValueError("period is in months or years, whose lengths vary. Give days.")
    if not 0 < as_numbers(read)[0] < np.inf:
        raise ValueError(f"period must be above zero and finite, but is {period!r}.")
    return read[0] if read.dtype.kind == "m" else read[0].item()


def length_of(period: Any, times: Array) -> float:
    """Return a period on the scale of `as_numbers`, if it suits some times."""
    are_dates = times.dtype.kind in "Mm"
    if are_dates != isinstance(period, np.timedelta64):
        wanted = (
            "a duration, such as np.timedelta64(7, 'D')" if are_dates else "a number"
        )
        raise TypeError(f"For these times, period must be {wanted}, but is {period!r}.")
    return float(as_numbers(np.array([period]))[0])


def b_splines(
    times: Array, knots: Array, degree: int, periodic: bool = False, derivative: int = 0
) -> Array:
    """Return (I, n_knots + degree - 1) values. Outside the knots the ends are held.

    The end knots are repeated, where figure 4.1 has more knots outside. The splines
    span the same space, but non-negative coefficients reach more of its curves. If the
    knots span a period, they are continued on both sides, and splines one period apart
    are added up. That leaves n_knots - 1 of them.
    """
    n_spans = len(knots) - 1
    padded = np.pad(knots, degree, mode="edge")
    coefficients = np.eye(n_spans + degree)
    if periodic:
        periods, places = np.divmod(np.arange(-degree, n_spans + degree + 1), n_spans)
        padded = knots[places] + periods * (knots[-1] - knots[0])
        coefficients = np.eye(n_spans)[np.arange(n_spans + degree) % n_spans]
    inside = np.clip(times, knots[0], knots[-1])
    return BSpline(padded, coefficients, degree)(inside, derivative)


def i_splines(times: Array, knots: Array, degree: int, increasing: bool) -> Array:
    """Return the constant, then curves that rise from 0 to 1, or fall from 1 to 0.

    The integral of an M-spline is the sum of the later B-splines of the next degree.
    """
    values = b_splines(times, knots, degree)
    if not increasing:
        values = values[:, ::-1]
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def empty_spans(times: Array, knots: Array) -> list[tuple[float, float]]:
    """Return the intervals between adjacent knots that hold no time."""
    ordered = np.sort(times)
    counts = np.searchsorted(ordered, knots[1:], "right")
    counts = counts - np.searchsorted(ordered, knots[:-1], "left")
    return [(knots[at], knots[at + 1]) for at in np.flatnonzero(counts == 0)]


def is_determined(basis: Array) -> bool:
    """Tell whether values at the basis's times fix all of its coefficients."""
    if basis.shape[0] < basis.shape[1]:
        return False
    values = np.linalg.svd(basis, compute_uv=False)
    return bool(values[-1] > 1e-7 * values[0])


def roughness_root(knots: Array, degree: int, periodic: bool) -> Array:
    """Return D, for which |Du|^2 is the integrated squared second derivative.

    Lines take the first derivative, and steps their differences.
    """
    middles, widths = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
    if degree == 0:
        steps = np.roll(np.eye(len(widths)), -1, 0) - np.eye(len(widths))
        root = steps / np.sqrt((widths + np.roll(widths, -1)) / 2)[:, None]
        return root if periodic else root[:-1]
    order = min(2, degree)
    nodes, weights = np.polynomial.legendre.leggauss(degree - order + 1)
    points = middles[:, None] + np.outer(widths / 2, nodes)
    values = b_splines(points.ravel(), knots, degree, periodic, order)
    return values * np.sqrt(np.outer(widths / 2, weights)).reshape(-1, 1)


def n_unpenalised(degree: int, periodic: bool) -> int:
    """Return the number of curves without roughness: the constant, and any line."""
    return 1 if periodic or degree < 2 else 2


class DemmlerReinsch(NamedTuple):
    """Splines that are orthonormal over weighted times, and orthogonal in roughness."""

    rows: Array  # (m, I) their values, times the roots of the weights
    roughness: Array  # (m,) rising
    coefficients: Array  # (the B-splines, m)

    def df(self, strength: float) -> float:
        """Return the effective degrees of freedom: the trace of the smoother."""
        return float((1 / (1 + strength * self.roughness)).sum())

    def log_strengths(self) -> tuple[float, float]:
        """Return the logs of a strength that does nothing, and of the stiffest."""
        rough = self.roughness[self.roughness > 0]
        if not len(rough):
            return 0.0, 0.0
        return np.log(1e-8 / rough.max()), np.log(1e8 / rough.min())

    def strength(self, df: float) -> float:
        """Return the strength of the penalty that leaves so many degrees of freedom."""
        weakest, strongest = self.log_strengths()
        if df >= self.df(np.exp(weakest)):
            return float(np.exp(weakest))
        if df <= self.df(np.exp(strongest)):
            return float(np.exp(strongest))
        root = brentq(lambda log: self.df(np.exp(log)) - df, weakest, strongest)
        return float(np.exp(root))


def demmler_reinsch(
    times: Array, weights: Array, knots: Array, degree: int, periodic: bool
) -> DemmlerReinsch:
    """Return the basis for times that are scaled to about the range from 0 to 1.

    Of splines that have the same values at the times it holds the smoothest. With a
    knot at each time, those are the natural splines.
    """
    keys = times.tobytes(), weights.astype(float).tobytes(), knots.tobytes()
    return _demmler_reinsch(keys, degree, periodic)


@lru_cache(maxsize=4)
def _demmler_reinsch(keys: tuple, degree: int, periodic: bool) -> DemmlerReinsch:
    """Take a generalised SVD, as the roughness can span twenty orders of magnitude."""
    times, weights, knots = map(np.frombuffer, keys)
    values = np.sqrt(weights)[:, None] * b_splines(times, knots, degree, periodic)
    scale = np.sqrt(weights.sum() / 500)  # gives the slowest bend a roughness near one
    root = scale * roughness_root(knots, degree, periodic)
    both, triangle = np.linalg.qr(np.vstack([values, root]))
    left, cosines, right = np.linalg.svd(both[: len(times)], full_matrices=False)
    count = min((cosines > 1e-13).sum(), count_distinct(times[weights > 0]))
    inside = right[:count].T / cosines[:count]
    roughness = ((both[len(times) :] @ inside) ** 2).sum(0) / scale**2
    roughness[: n_unpenalised(degree, periodic)] = 0
    coefficients = np.linalg.lstsq(triangle, inside, rcond=1e-15)[0]
    return DemmlerReinsch(left[:, :count].T.copy(), roughness, coefficients)


def distinct(times: Array) -> Array:
    """Return the distinct ones of times from 0 to 1. Those that nearly tie are one."""
    return np.unique(times.round(6))


def count_distinct(times: Array) -> int:
    """Count the `distinct` times."""
    return len(distinct(times))
