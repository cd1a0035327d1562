"""Centring and scaling that keep a multilinear structure intact."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import tensorly as tl

from ..backend import Tensor
from ..backend.control import precisely
from ..backend.primitives import highest, sum_axes
from .cells import power_of_two, read_cells, returned_like
from .labels import Labels
from .offsets import other_axes
from .traced import Traced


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


def scale(tensor: Any, within: int | str, *, to: str = "rms") -> Tensor:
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

    Returns
    -------
    tensor of shape (I_0, ..., I_N-1)
        Labelled if the input is. For a large array in blocks, a Dask array.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> scaled = tlx.scale(np.arange(24.0).reshape(2, 3, 4), within=1)
    >>> (scaled**2).mean(axis=(0, 2))
    array([1., 1., 1.])
    >>> tlx.scale([[[2, 4, 10]], [[0, 1, 2]]], within=0, to="range")[:, 0]
    array([[0.  , 0.25, 1.  ],
           [0.  , 0.5 , 1.  ]])
    """
    if to not in ("rms", "range"):
        raise ValueError(f'to must be "rms" or "range", but is {to!r}.')
    if traced := Traced.read(tensor, "tensor"):
        return _scale_traced(traced, _read_within(within, traced.labels), to)
    cells = read_cells(tensor).dense("Multiply its stored values instead.")
    mode, data = _read_within(within, cells.labels), cells.read()
    shape = [-1 if at == mode else 1 for at in range(len(cells.shape))]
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
    data = data.times(1 / np.where(sizes > 0, sizes, 1).reshape(shape))
    return returned_like(tensor, data.with_nan(), cells.placement)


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
