"""A CP or Tucker fit at other levels: at some of its own, or at new times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend import Array, fetch
from ..constraints import Spline
from ..constraints.splines.bases import on_scale_of
from ..data.alignment import Match
from ..data.cells import Cells, read_cells
from ..data.checks import some_of
from ..data.labels import (
    Labels,
    are_equal,
    find_levels,
    is_labelled,
    level_texts,
    taken,
)
from .factors import as_stored, with_identities
from .fit import FrozenDict


def spline_of(fit: Any, mode: int) -> Spline:
    """Return the constraint of a mode that has curves."""
    if not isinstance(spline := fit.constraints.get(mode), Spline):
        raise ValueError(
            f"The {fit.labels.title(mode)} has no curves. Fit it with "
            "tlx.Smooth or tlx.Monotone in constraints."
        )
    return spline


def _along(fit: Any, mode: int, levels: Array | None, change: Any) -> Any:
    """Apply ``change(array, axis, kind)`` to all of a fit that varies over a mode."""
    keep, factors, fields = fit.placement.keep, [*as_stored(fit.factors)], {}
    if fit._is_reduced(mode):
        factors[mode] = keep(change(fetch(factors[mode]), 0, "factor"))
    else:
        fields["core"] = keep(change(fetch(fit.core), mode, "core"))
        factors[mode] = int(fields["core"].shape[mode])
    offsets = {
        term: keep(change(fetch(each), term.index(mode), "offset"))
        if mode in term
        else each
        for term, each in fit.offsets.items()
    }
    if (weights := fit.cell_weights) is not None and weights.shape[mode] > 1:
        fields["cell_weights"] = keep(change(fetch(weights), mode, "weights"))
    coords = tuple(each for each in fit.labels.coords if each[0] != mode)
    stacked = tuple(each for each in fit.labels.stacked if each[0] != mode)
    labels = replace(
        fit.labels.with_levels(mode, levels), coords=coords, stacked=stacked
    )
    fields |= {"factors": with_identities(factors), "offsets": FrozenDict(offsets)}
    return replace(fit, labels=labels, mask=None, **fields)


def at_positions(fit: Any, mode: int, positions: Array) -> Any:
    """Return a fit with some of the levels of a mode."""
    levels = None if (own := fit.labels.levels[mode]) is None else own[positions]
    return _along(fit, mode, levels, lambda array, axis, _: array.take(positions, axis))


def at_times(fit: Any, mode: int, times: Any, name: str) -> Any:
    """Return a fit with the factor and the offsets of a spline mode at other times."""
    spline = spline_of(fit, mode)
    times = spline.read_like_own(times, name)
    numbers = spline.read_new_times(times, name, strict=True)
    known = on_scale_of(spline.times, spline.times, name)
    order = np.argsort(known)
    nearest = order[
        np.searchsorted((known[order][1:] + known[order][:-1]) / 2, numbers)
    ]
    is_new = ~np.isclose(known[nearest], numbers, 1e-12, 1e-9 * np.ptp(known))

    def change(array: Array, axis: int, kind: str) -> Array:
        if kind == "weights" or (kind == "offset" and not spline.offsets):
            if kind == "offset" and is_new.any():
                raise ValueError(
                    f"The offsets over {fit.labels.title(mode)} are known only at its "
                    f"own times, and {name} has {some_of(level_texts(times[is_new]))}. "
                    "Fit with offsets=True in the spline, which makes them curves too."
                )
            return array.take(nearest, axis)
        moved = np.moveaxis(array, axis, 0)
        curves = spline.evaluate(moved.reshape(len(moved), -1), numbers)
        return np.moveaxis(curves.reshape(-1, *moved.shape[1:]), 0, axis)

    return _along(fit, mode, times, change)


def at_given_times(fit: Any, at: Any, mode: int) -> Any:
    """Check an argument ``{mode: times}``, and return the fit at those."""
    if not isinstance(at, Mapping | None):
        raise TypeError(
            f'at must map modes to times, such as {{"day": [0, 7]}}, but is {at!r}.'
        )
    for key, times in (at or {}).items():
        if (own := fit.labels.mode(key, "at")) == mode:
            raise ValueError(
                f"at names {fit.labels.title(mode)}, whose levels are scored."
            )
        fit = at_times(fit, own, times, f"at[{key!r}]")
    return fit


class NewCells(NamedTuple):
    """New levels of a mode, and a fit at their levels of the other modes."""

    fit: Any
    cells: Cells
    places: tuple[Array, ...]  # of those: times in a spline mode, and else positions


def read_new(fit: Any, new: Any, mode: int, may_lack: bool) -> NewCells:
    """Read new levels of a mode.

    Labelled data may have times of their own in a spline mode. Elsewhere they need the
    levels of the fit, or with ``may_lack`` some of them.
    """
    if is_labelled(new) and new.ndim < len(fit.shape):  # one level of some modes
        lacking = [name for name in fit.labels.names if name and name not in new.dims]
        given = {*new.coords, fit.labels.names[mode]}
        new = new.expand_dims([name for name in lacking if name in given])
    own, found, free = Labels.of(new, len(fit.shape)), fit, [mode]
    times = {m: c.times for m, c in fit.constraints.items() if isinstance(c, Spline)}
    places = [times.get(m, np.arange(size)) for m, size in enumerate(fit.shape)]
    match = Match.of(fit.labels, own) if len(own.names) == len(places) else None
    for other, axis in enumerate(match.axes if match else ()):
        if other == mode or match is None or match.shares(other):
            continue
        known, levels = cast(tuple[Array, Array], match.keys[other])
        positions = find_levels(levels, known)
        if positions.min() >= 0 and (may_lack or other in times):
            found = at_positions(found, other, positions)
            places[other] = places[other][positions]
        elif other in times:
            spline, theirs = fit.constraints[other], _own_times(fit, own, other, axis)
            new, places[other] = _without_idle_times(new, axis, theirs, spline)
            found = at_times(found, other, places[other], "new")
        elif may_lack:
            unknown = level_texts(levels[positions < 0])
            raise ValueError(
                f"new has levels in {fit.labels.title(other)} that the fit has not: "
                f"{some_of(unknown)}. Leave them out."
            )
        else:
            continue  # which `read_cells` refuses
        free.append(other)
    cells = read_cells(new, name="new", like=fit.labels, free=free).dense()
    check_new_shape(cells.shape, found.shape, mode)
    return NewCells(found, replace(cells, may_be_empty=may_lack), tuple(places))


def check_new_shape(shape: tuple[int, ...], fitted: tuple[int, ...], mode: int) -> None:
    """Refuse new data whose other modes differ from a fit's."""
    wanted = [*fitted[:mode], "n", *fitted[mode + 1 :]]
    if len(shape) != len(fitted) or [*shape[:mode], "n", *shape[mode + 1 :]] != wanted:
        raise ValueError(
            f"new must have shape ({some_of(wanted, 99)}), but has {shape}."
        )


def _own_times(fit: Any, own: Labels, mode: int, axis: int) -> Array:
    """Return the times of new data, from the labels that gave the fit its times."""
    spline, theirs = fit.constraints[mode], [*own.times(axis).items()]
    for name, times in fit.labels.times(mode).items():
        if are_equal(times, spline.times) and theirs:
            return dict(theirs).get(name, theirs[0][1])
    raise ValueError(
        f"new has other levels in {fit.labels.title(mode)}, whose times are not known. "
        "Label that mode with its times, both in the fit and in new."
    )


def _without_idle_times(
    new: Any, axis: int, times: Array, spline: Spline
) -> tuple[Any, Array]:
    """Leave out the times outside the interval at which nothing was observed."""
    outside = spline.are_outside(on_scale_of(spline.times, times, "new"))
    if outside.any():
        kept = np.flatnonzero(
            ~outside | (read_cells(new).read().observed_share(axis) > 0)
        )
        return taken(new, axis, kept), times[kept]
    return new, times
