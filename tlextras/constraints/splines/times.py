"""Read the times of a spline: numbers, dates or durations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...backend import Array, library_of, to_host
from ...data.checks import is_sequence
from ...data.levels import read_levels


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
