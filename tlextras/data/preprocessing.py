"""Centring and scaling that keep a multilinear structure intact."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import tensorly as tl

from ..backend import Array, Tensor
from ..backend.control import precisely, untraced
from ..backend.primitives import highest, sum_axes
from .cells import Cells, power_of_two, read_cells, returned_like
from .checks import check_flag
from .dense import Dense
from .labels import Labels, find_levels
from .offsets import other_axes
from .traced import Traced

_NOT_SPARSE = "Multiply its stored values instead."


def center(tensor: Any, across: int | str | Sequence[int | str]) -> Tensor:
    """Subtract the mean of every fibre along one mode or several.

    Parameters
    ----------
    tensor : array of shape (I_0, ..., I_N-1)
        NaN marks a missing cell. Means skip such cells, and they stay NaN.
    across : int, str or a sequence of them
        The modes to centre across. With several, the fibres of each of them have
        mean zero in the result, with missing cells too.

    Returns
    -------
    tensor of shape (I_0, ..., I_N-1)
        Labelled if the input is. For a large array in blocks, a Dask array.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> tlx.center(np.arange(8.0).reshape(2, 2, 2), across=0)[:, 0, 0]
    array([-2.,  2.])
    """
    if traced := Traced.read(tensor, "tensor"):
        modes = _read_across(across, traced.labels)
        if len(modes) == 1 or not traced.shows_gaps():
            return _center_traced(traced, modes)
        traced.give_up("Centring across several modes with missing cells")
    cells = read_cells(tensor).dense("Pass offsets to the fit, which keeps it sparse.")
    modes = _read_across(across, cells.labels)
    terms = tuple(other_axes(len(cells.shape), (mode,)) for mode in modes)
    data, unit = cells.read(), 1.0
    if not data.is_complete:  # the regression squares the values
        unit = float(power_of_two(data.level_largest(0).max(), data.placement.dtype))
    centred = (data if unit == 1 else data.times(1 / unit)).without_offsets(terms)[1]
    centred = centred if unit == 1 else centred.times(unit)
    return returned_like(tensor, centred.with_nan(), cells.placement)


def _read_across(across: Any, labels: Labels) -> tuple[int, ...]:
    if not (modes := labels.modes(across, "across")):
        raise ValueError("across is empty. Name at least one mode to centre across.")
    return modes


def _center_traced(traced: Traced, modes: tuple[int, ...]) -> Tensor:
    if len(modes) == 1:
        values, seen = traced.observed()
        return traced.values - _mean(values, seen, modes)
    values = traced.values
    for mode in modes:  # a NaN spreads, since this is right only for complete data
        values = values - values.mean(axis=mode, keepdims=True)
    return values


def _mean(values: Tensor, seen: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Average over the observed cells, given zeros in the others."""
    with precisely(values):  # since a sum may be taken as a product
        return sum_axes(values, axes) / sum_axes(seen + 0 * values, axes).clip(1)


def scale(
    tensor: Any,
    within: int | str,
    *,
    to: str = "rms",
    like: Any = None,
    inverse: bool = False,
) -> Tensor:
    """Scale every slab of a mode to a root mean square of one, or to a range.

    Parameters
    ----------
    tensor : array of shape (I_0, ..., I_N-1)
        NaN marks a missing cell. Such cells do not count, and stay NaN.
    within : int or str
        The mode whose levels get equal weight. A slab of zeros stays as it is.
    to : {"rms", "range"}, default "rms"
        "range" takes each slab's lowest value to 0 and its highest to 1, and a constant
        slab to 0. Unless the lowest is a true zero, fit with ``offsets=[within]``.
    like : array with the levels of ``within``, optional
        Apply the scaling that this array would get. New data for a fit need that of
        the data that were fitted, as they were before scaling.
    inverse : bool, default False
        Undo the scaling of ``like``, as for the predictions of such a fit.

    Returns
    -------
    tensor of shape (I_0, ..., I_N-1)
        Labelled if the input is. For a large array in blocks, a Dask array.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.arange(24.0).reshape(2, 3, 4)
    >>> (tlx.scale(X, within=1) ** 2).mean(axis=(0, 2))
    array([1., 1., 1.])
    >>> new = tlx.scale(X[:1], within=1, like=X)
    >>> tlx.scale(new, within=1, like=X, inverse=True)[0, 2]
    array([ 8.,  9., 10., 11.])
    >>> tlx.scale([[[2, 4, 10]], [[0, 1, 2]]], within=0, to="range")[:, 0]
    array([[0.  , 0.25, 1.  ],
           [0.  , 0.5 , 1.  ]])
    """
    if to not in ("rms", "range"):
        raise ValueError(f'to must be "rms" or "range", but is {to!r}.')
    if check_flag(inverse, "inverse") and like is None:
        raise ValueError("inverse=True needs the data before scaling, as like.")
    if traced := Traced.read(tensor, "tensor"):
        mode = _read_within(within, traced.labels)
        if like is None:
            return _scale_traced(traced, mode, to)
        with untraced():
            found = _scaling_like(like, within, to, traced, mode)
        units, lowest, sizes = map(traced.constant, found)
        if inverse:
            return (traced.values * sizes + lowest) * units
        return (traced.values / units - lowest) / sizes
    cells = read_cells(tensor).dense(_NOT_SPARSE)
    mode, data = _read_within(within, cells.labels), cells.read()
    if like is None:
        data, (*_, sizes) = _from_origin(data, mode, to)
        return returned_like(tensor, data.times(1 / sizes).with_nan(), cells.placement)
    units, lowest, sizes = _scaling_like(like, within, to, cells, mode)
    if inverse:
        data = data.times(sizes).minus(offsets=[-lowest]).times(units)
    else:
        data = data.times(1 / units).minus(offsets=[lowest]).times(1 / sizes)
    return returned_like(tensor, data.with_nan(), cells.placement)


def _from_origin(data: Dense, mode: int, to: str) -> tuple[Dense, list[Array]]:
    """Return ``data / units - lowest``; and those two, and the sizes of its slabs."""
    shape = [-1 if at == mode else 1 for at in range(len(data.shape))]
    units = power_of_two(data.level_largest(mode), data.placement.dtype)
    if (units != 1).any():
        data = data.times(1 / units.reshape(shape))
    if to == "range":
        lowest = np.nan_to_num(-data.times(-1.0).level_highest(mode), posinf=0)
        data = data.minus(offsets=[lowest.reshape(shape)])
        sizes = data.level_highest(mode)
    else:
        counts = data.observed_share(mode) * data.size / data.shape[mode]
        sizes = np.sqrt(data.level_squares(mode) / np.maximum(counts, 1))
        lowest = np.zeros(len(sizes))
    sizes = np.where(sizes > 0, sizes, 1)
    return data, [each.reshape(shape) for each in (units, lowest, sizes)]


def _scaling_like(
    like: Any, within: Any, to: str, tensor: Cells | Traced, mode: int
) -> list[Array]:
    """Return what `_from_origin` finds for ``like``, at the levels of a tensor."""
    first = read_cells(like, name="like").dense(_NOT_SPARSE)
    name = tensor.labels.names[mode] if any(first.labels.names) else None
    own = _read_within(
        name or (within if isinstance(within, str) else mode), first.labels
    )
    known, levels = first.labels.levels[own], tensor.labels.levels[mode]
    places = np.arange(first.shape[own])
    if known is not None and levels is not None:
        places = find_levels(levels, known)
    if len(places) != tensor.shape[mode] or places.min() < 0:
        raise ValueError(
            f"like must have the levels that tensor has in {tensor.labels.title(mode)}."
        )
    shape = [-1 if at == mode else 1 for at in range(len(tensor.shape))]
    found = _from_origin(first.read(), own, to)[1]
    return [each.ravel()[places].reshape(shape) for each in found]


def _read_within(within: Any, labels: Labels) -> int:
    if len(modes := labels.modes(within, "within")) != 1:
        raise ValueError(
            f"within must be one mode, but is {within!r}. Scaling within a second "
            "mode undoes the first; call scale twice if that is what you want."
        )
    return modes[0]


def _scale_traced(traced: Traced, mode: int, to: str) -> Tensor:
    (values, seen), axes = traced.observed(), other_axes(len(traced.shape), (mode,))

    def slab_highest(array: Tensor) -> Tensor:
        return reduce(highest, axes, tl.where(seen, array, -np.inf))

    def positive(sizes: Tensor) -> Tensor:
        return tl.where(sizes > 0, sizes, 1.0)

    if to == "range":
        values = tl.where(seen, values + slab_highest(-values), 0.0)
    values = values / positive(slab_highest(abs(values)))  # so no square overflows
    if to == "rms":
        values = values / positive(_mean(values * values, seen, axes)) ** 0.5
    return tl.where(seen, values, np.nan)
