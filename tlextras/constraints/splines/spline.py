"""What `Smooth` and `Monotone` share: times, knots, and the curves on them."""

from dataclasses import KW_ONLY, dataclass, fields, replace
from math import ceil
from typing import Any, Self

import numpy as np

from ...backend import Array
from ...data.alignment import rows_for
from ...data.checks import check_flag, check_integer, check_number, is_sequence, some_of
from ...data.labels import Labels
from ...data.limits import MAX_SYSTEM
from ...exceptions import warn
from ...tenalg.curves import CurveBasis
from ..interface import Constraint, ModeData
from . import bases
from .bases import as_numbers, length_of, on_scale_of, read_times, read_times_per_set

RICH = 100  # knots that a penalised spline takes, if it has so many times
SPLINES_PER_DF = 2  # beyond which the penalty outweighs the data over tenfold
_MOST_LEADING = 60  # splines whose coefficients are solved for together, with gaps
_STIFFEST = 1e6  # penalty on a unit curve, above which float32 would see only rounding
WILD = 100  # variance of a curve at some time, over that of an observed value


@dataclass(frozen=True, eq=False, repr=False)
class Spline(Constraint):
    """What `Smooth` and `Monotone` share: components that are curves over time."""

    times: Any = None
    _: KW_ONLY
    n_knots: Any = "auto"
    df: Any = None
    degree: int = 3
    knots: Any = "uniform"
    bounds: Any = None
    non_negative: bool = False
    offsets: bool = False
    # The multiple of the roughness that gives ``df``, for the data of a fit. It is for
    # times from 0 to 1, and cell weights of at most one.
    _strength: float = 0.0
    _on_logs: bool = False  # whether the splines are the logarithms of a fit's curves
    period = None  # which only `Smooth` can have

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["degree"] = check_integer(self.degree, "degree", 0, 10)
        checked["non_negative"] = check_flag(self.non_negative, "non_negative")
        checked["offsets"] = check_flag(self.offsets, "offsets")
        checked["level"] = "non_negative" if self.non_negative else "free"
        if (each_own := read_times_per_set(self.times)) is not None:
            checked["times"] = each_own
        elif self.times is not None:
            if (labels := Labels.stated(self.times, 0)).names:
                checked["_labels"] = labels
            checked["times"] = read_times(self.times, "times")
        if self.bounds is not None:
            checked["bounds"] = read_times(self.bounds, "bounds")
            if len(self.bounds) != 2 or self.bounds[0] >= self.bounds[1]:
                raise ValueError(
                    f"bounds must be a lower and a higher time, but is {self.bounds}."
                )
        if self.n_knots is not None and not _is_word(self.n_knots, "auto", "cv"):
            name = 'n_knots, unless "auto" or "cv",'
            checked["n_knots"] = check_integer(self.n_knots, name, 2, MAX_SYSTEM)
        if self.df is not None:
            fewest = bases.n_unpenalised(self.degree, self.period is not None)
            checked["df"] = check_number(self.df, "df", fewest)
            if not self.has_basis or self.n_knots == "cv":
                raise ValueError(
                    f"df is for a penalised spline, which n_knots={self.n_knots!r} is "
                    'not. Give n_knots="auto", or omit df.'
                )
        if not isinstance(self.knots, str):
            checked["knots"] = read_times(self.knots, "knots")
            if (np.diff(as_numbers(self.knots)) <= 0).any():
                raise ValueError("knots must increase. Sort them, and give each once.")
        elif self.knots not in ("uniform", "quantile"):
            raise ValueError(
                f'knots must be "uniform", "quantile" or positions, but is '
                f"{self.knots!r}."
            )

    @property
    def has_basis(self) -> bool:
        """Whether the curves are splines, and not only ordered values."""
        return self.n_knots is not None or not isinstance(self.knots, str)

    @property
    def is_penalised(self) -> bool:
        """Whether a penalty makes the curves smooth, and not a lack of knots."""
        is_auto = self.n_knots == "auto" and isinstance(self.knots, str)
        return is_auto or self.df is not None

    @property
    def is_chosen(self) -> bool:
        """Whether it takes a look at the data to settle how smooth the curves are."""
        is_open = self.n_knots in ("auto", "cv") and isinstance(self.knots, str)
        return is_open and self.df is None

    def positions(self, times: Array | None = None) -> Array:
        """Return numeric times, or the own ones, and with a period within the first."""
        times = as_numbers(self.times) if times is None else times
        if self.period is None:
            return times
        first, last = self.interval()
        return first + (times - first) % (last - first)

    def interval(self) -> Array:
        """Return the first and the last time of the curves, or of one period."""
        times = as_numbers(self.times)
        if self.period is not None:
            if not isinstance(self.knots, str):
                times = on_scale_of(self.times, self.knots, "knots")
            return times.min() + np.array([0, length_of(self.period, self.times)])
        if self.bounds is not None:
            return on_scale_of(self.times, self.bounds, "bounds")
        if not isinstance(self.knots, str):
            times = np.append(times, on_scale_of(self.times, self.knots, "knots"))
        return np.array([times.min(), times.max()])

    def _ends(self) -> Array:
        """Return the outer knots. Those of a penalised spline ignore ``bounds``."""
        if self.is_penalised and self.bounds is not None:
            return replace(self, bounds=None).interval()
        return self.interval()

    def scaled(self, times: Array | None = None) -> Array:
        """Return `positions` on a scale from 0 at the first knot to 1 at the last."""
        first, last = self._ends()
        return (self.positions(times) - first) / (last - first)

    def knot_positions(self) -> Array:
        """Return the knots of a resolved constraint, both ends included."""
        first, last = ends = self._ends()
        if not isinstance(self.knots, str):
            knots = on_scale_of(self.times, self.knots, "knots")
            if knots[0] >= first and knots[-1] <= last:
                return np.union1d(knots, ends)
            if self.period is not None:
                raise ValueError(
                    "knots must lie within one period. Leave out the others."
                )
            raise ValueError("knots must lie within bounds. Widen bounds, or omit it.")
        if self.knots == "uniform":
            return np.linspace(first, last, self.n_knots)
        times, shares = np.unique(self.positions()), np.linspace(0, 1, self.n_knots)
        if self.is_penalised:
            times = first + (last - first) * self._distinct_times()
        if self.is_penalised and not self._is_natural() and self.period is None:
            # With as many splines as times, these knots interpolate stably.
            places = np.arange(self.n_knots) + (self.degree - 1) / 2
            shares = places / max(1, self.n_knots + self.n_extra() - 1)
        return np.concatenate([[first], np.quantile(times, shares[1:-1]), [last]])

    def _distinct_times(self) -> Array:
        """Return the `scaled` times, with the end of any period."""
        return bases.distinct(np.append(self.scaled(), 1))

    def _is_natural(self) -> bool:
        """Tell whether there may be a knot at each time, as in a natural spline."""
        return self.linear and self.degree > 0

    def basis(self, times: Array | None = None) -> Array:
        """Return the B-splines of a resolved constraint at numeric times, or its own.

        Penalised curves go on as straight lines up to ``bounds``, unless they could
        then break their floor.
        """
        times, knots = self.positions(times), self.knot_positions()
        values = bases.b_splines(times, knots, self.degree, self.period is not None)
        beyond = np.clip(times, *self.interval()) - np.clip(times, knots[0], knots[-1])
        if beyond.any() and self.degree > 1 and not self.non_negative:
            slopes = bases.b_splines(times, knots, self.degree, derivative=1)
            values = values + beyond[:, None] * slopes
        return values

    def demmler_reinsch(self, weights: Array | None = None) -> bases.DemmlerReinsch:
        """Return the basis in which the penalty is diagonal, for weighted times."""
        first, last = self._ends()
        knots = (self.knot_positions() - first) / (last - first)
        times, periodic = self.scaled(), self.period is not None
        if weights is None:
            weights = np.ones(len(times))
        return bases.demmler_reinsch(times, weights, knots, self.degree, periodic)

    def curve_basis(self) -> CurveBasis:
        """Return orthonormal curves of a resolved constraint, with any penalty."""
        if not self.is_penalised:
            rows = np.linalg.qr(self.basis())[0].T
            return CurveBasis(rows, None, rows)
        rows, roughness, _ = self.demmler_reinsch()
        count = min(ceil(SPLINES_PER_DF * self.df), _MOST_LEADING)
        roughness = np.minimum(self._strength * roughness, _STIFFEST)
        return CurveBasis(rows, roughness, rows[:count])

    def variances(self, weights: Array, times: Array, stiffening: float) -> Array:
        """Return those of a curve at numeric times, over that of an observed value.

        The curve is fitted to values with ``weights`` at the own times. A penalty is
        a prior (Wahba 1983), with its strength times ``stiffening``. Further knots let
        the curve bend in gaps and beyond the data, as far as that prior allows.
        """
        first, last = self._ends()
        knots = (self.knot_positions() - first) / (last - first)
        about = self.degree, self.period is not None
        prior = np.zeros((0, self.n_knots + self.n_extra()))
        if self.is_penalised:
            ends = (self.interval() - first) / (last - first)
            grid, step = np.linspace(ends[0], ends[1], 41, retstep=True)
            is_free = np.abs(grid[:, None] - knots).min(1) > step / 2
            knots = bases.distinct(np.concatenate([knots, grid[is_free], ends]))
            prior = bases.roughness_root(knots, *about)
            prior *= np.sqrt(self._strength * stiffening)
        own = np.sqrt(weights)[:, None] * bases.b_splines(self.scaled(), knots, *about)
        triangle = np.linalg.qr(np.vstack([own, prior]))[1]
        wanted = bases.b_splines(self.scaled(times), knots, *about)
        return (np.linalg.solve(triangle.T, wanted.T) ** 2).sum(0)

    def neighbours(self) -> Array:
        """Return B-splines that show from which other levels each one borrows."""
        if not self.is_penalised:
            return self.basis()
        count = max(2, self.n_coefficients() - self.n_extra())
        return replace(self, df=None, n_knots=count, knots="quantile").basis()

    def n_coefficients(self) -> int:
        """Return the number of free values in one curve, or its rounded ``df``."""
        if self.is_penalised:
            return round(self.df)
        if self.has_basis:
            return self.n_knots + self.n_extra()
        return len(np.unique(self.times))

    def n_extra(self) -> int:
        """Return by how many the splines exceed the knots."""
        return self.degree - 1 if self.period is None else -1

    def read_like_own(self, times: Any, name: str) -> Array:
        """Read one time or several. If the own times are dates, so is ISO text."""
        if not (is_sequence(times) or times is None):
            times = [times]
        is_text = times is not None and all(isinstance(each, str) for each in times)
        if is_text and self.times.dtype.kind == "M":
            times = np.array(times, "datetime64")
        return read_times(times, name)

    def read_new_times(self, times: Any, name: str, strict: bool = False) -> Array:
        """Return times at which to evaluate as numbers.

        Those outside the interval get a warning, or if ``strict`` an error.
        """
        times = self.read_like_own(times, name)
        numbers = on_scale_of(self.times, times, name)
        if (outside := self.are_outside(numbers)).any() and strict:
            ends = self.times[[self.times.argmin(), self.times.argmax()]]
            first, last = ends if self.bounds is None else self.bounds
            raise ValueError(
                f"{name} has the time "
                f"{some_of(times[outside])}, outside the "
                f"curves' interval from {first} to {last}. Leave it out, or fit with "
                "wider bounds."
            )
        if outside.any():
            warn(
                f"{name} reaches outside the curves' interval, where they keep their "
                "end values. Stay within it, or set bounds."
            )
        return numbers

    def warn_if_wild(self, weights: Array, times: Array) -> None:
        """Warn of numeric times at which nothing holds the curves of a fit."""
        is_free = self.has_basis and not self.is_penalised
        if is_free and self.variances(weights, times, 1).max() > WILD:
            warn(
                "The curves are evaluated far from their data, where a spline without "
                'a penalty may be wild. Fit with n_knots="auto".'
            )

    def are_outside(self, times: Array) -> Array:
        """Flag the numeric times at which the curves are not defined."""
        (first, last), times = self.interval(), self.positions(times)
        slack = 1e-6 * (last - first)
        return (times < first - slack) | (times > last + slack)

    def evaluate(self, values: Array, times: Array) -> Array:
        """Carry allowed values (I, n) at the own times over to other numeric times."""
        if self._on_logs:
            logs = np.log(values + 1e-300)
            return np.exp(replace(self, _on_logs=False).evaluate(logs, times))
        if self.is_penalised:
            rows, _, coefficients = self.demmler_reinsch()
            return self.basis(times) @ (coefficients @ (rows @ values))
        if self.has_basis:
            return self.basis(times) @ np.linalg.lstsq(self.basis(), values)[0]
        own, first = np.unique(as_numbers(self.times), return_index=True)
        return np.stack([np.interp(times, own, curve) for curve in values[first].T], 1)

    def with_times(self, data: ModeData) -> Self:
        """Return this constraint with a checked time for every level."""
        if isinstance(self.times, tuple | dict):
            raise ValueError(
                f"times has a vector for each set, which only the scores of SCA can "
                f"have. Give {data.title} one vector."
            )
        times = _times_of(data) if self.times is None else self.times
        if labels := vars(self).get("_labels"):
            times = rows_for(times, labels, data.labels, data.mode, "times")
        if len(times) != data.size:
            raise ValueError(
                f"times has {len(times)} values, but {data.title} has {data.size} "
                "levels. Give one time per level."
            )
        timed_self = replace(self, times=times, _on_logs=False)
        numbers, ends = timed_self.positions(), timed_self.interval()
        if numbers.min() < ends[0] or numbers.max() > ends[1]:
            raise ValueError(
                f"bounds must hold all times of {data.title}, from {times.min()} to "
                f"{times.max()}. Widen it, or omit it."
            )
        if self.has_basis and numbers.min() == numbers.max():
            raise ValueError(f"A spline on {data.title} needs two different times.")
        return timed_self

    def resolve(self, data: ModeData) -> Self:
        """Settle the times, the knots and ``df``."""
        raise NotImplementedError

    def with_counted_knots(self, count: int) -> Self:
        """Set ``n_knots`` to the number that ``knots`` gives, unless it differs."""
        if self.n_knots not in ("auto", "cv", None, count):
            raise ValueError(
                f"n_knots is {self.n_knots}, but knots gives {count} with both ends. "
                "Omit n_knots."
            )
        return replace(self, n_knots=count)

    def with_df(self, df: float, fewest: int = 1) -> Self:
        """Set ``df``, and unless they are given enough knots for it.

        Bounded coefficients are costly to solve for, so they get no more than that.
        """
        if self.n_knots != "auto":
            return replace(self, df=df)
        n_times = len(self._distinct_times())
        count = max(ceil(SPLINES_PER_DF * df), self.degree + 3)
        count = max(count, RICH) if self.linear else min(count, max(RICH, ceil(df)))
        count = min(max(count, fewest), n_times)
        if not self._is_natural() and self.period is None:
            count -= self.n_extra()
        return replace(self, df=df, n_knots=max(2, count), knots="quantile")

    def __repr__(self) -> str:
        shown = []
        for each in fields(self)[1:]:
            value = getattr(self, each.name)
            if each.name.startswith("_"):
                continue
            if isinstance(value, np.ndarray):
                shown.append(f"{each.name}=[{some_of(value)}]")
            elif each.name == "n_knots" or (
                value is not None and value != each.default
            ):
                shown.append(f"{each.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def _times_of(data: ModeData) -> Array:
    """Return the times that the labels of a mode give."""
    found = data.labels.times(data.mode)
    if len(found) > 1:
        raise ValueError(
            f"The times of {data.title} could be any of its coordinates "
            f"{some_of(map(repr, found), len(found))}. Give one of them as times."
        )
    if not found and (levels := data.labels.levels[data.mode]) is not None:
        warn(
            f"The labels of {data.title} are not numbers or dates, so its levels are "
            f"taken as evenly spaced, in the order {some_of(levels)}. Convert them, or "
            "give times."
        )
    return next(iter(found.values()), np.arange(data.size))


def _is_word(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value in words
