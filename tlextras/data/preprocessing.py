"""Centring and scaling that keep a multilinear structure intact."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Tensor
from .cells import power_of_two, read_cells, returned_like
from .offsets import other_axes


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
    cells = read_cells(tensor).dense("Pass offsets to the fit, which keeps it sparse.")
    order = len(cells.shape)
    modes = cells.labels.modes(across, "across")
    if not modes:
        raise ValueError("across is empty. Name at least one mode to centre across.")
    terms = tuple(other_axes(order, (mode,)) for mode in modes)
    data, unit = cells.read(), 1.0
    if not data.is_complete:  # the regression squares the values
        unit = float(power_of_two(data.level_largest(0).max(), data.placement.dtype))
    centred = (data if unit == 1 else data.times(1 / unit)).without_offsets(terms)[1]
    centred = centred if unit == 1 else centred.times(unit)
    return returned_like(tensor, centred.with_nan(), cells.placement)


def scale(tensor: Any, within: int | str) -> Tensor:
    """Scale every slab of a mode to a root mean square of one.

    Parameters
    ----------
    tensor : array of shape (I_0, ..., I_N-1)
        NaN marks a missing cell. Such cells do not count, and stay NaN.
    within : int or str
        The mode whose levels get equal weight. A slab of zeros stays as it is.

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
    """
    cells = read_cells(tensor).dense("Multiply its stored values instead.")
    modes = cells.labels.modes(within, "within")
    if len(modes) != 1:
        raise ValueError(
            f"within must be one mode, but is {within!r}. Scaling within a second "
            "mode undoes the first; call scale twice if that is what you want."
        )
    data, mode = cells.read(), modes[0]
    shape = [-1 if at == mode else 1 for at in range(len(cells.shape))]
    if (
        (units := power_of_two(data.level_largest(mode), data.placement.dtype)) != 1
    ).any():
        data = data.times(1 / units.reshape(shape))
    squares = data.level_squares(mode)
    counts = data.observed_share(mode) * data.size / data.shape[mode]
    data = data.times(
        np.sqrt(counts / np.where(squares > 0, squares, 1)).reshape(shape)
    )
    return returned_like(tensor, data.with_nan(), cells.placement)
