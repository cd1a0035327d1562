"""Centring and scaling that keep a multilinear structure intact."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backend import Tensor
from .cells import other_axes, read_cells, returned_like
from .offsets import remove_offsets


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
        Labelled if the input is.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> tlx.center(np.arange(8.0).reshape(2, 2, 2), across=0)[:, 0, 0]
    array([-2.,  2.])
    """
    cells = read_cells(tensor)
    order = cells.values.ndim
    modes = cells.labels.modes(across, "across")
    if not modes:
        raise ValueError("across is empty. Name at least one mode to centre across.")
    terms = tuple(other_axes(order, (mode,)) for mode in modes)
    _, centred = remove_offsets(cells.values, cells.observed, terms)
    if cells.observed is not None:
        centred = np.where(cells.observed, centred, np.nan)
    return returned_like(tensor, centred, cells.placement)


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
        Labelled if the input is.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> scaled = tlx.scale(np.arange(24.0).reshape(2, 3, 4), within=1)
    >>> (scaled**2).mean(axis=(0, 2))
    array([1., 1., 1.])
    """
    cells = read_cells(tensor)
    modes = cells.labels.modes(within, "within")
    if len(modes) != 1:
        raise ValueError(
            f"within must be one mode, but is {within!r}. Scaling within a second "
            "mode undoes the first; call scale twice if that is what you want."
        )
    axes = other_axes(cells.values.ndim, modes)
    values = cells.with_nan()
    largest = np.abs(cells.values).max(axes, keepdims=True)
    values /= np.where(largest > 0, largest, 1)  # so that the squares cannot overflow
    squares = np.nansum(values**2, axes, keepdims=True)
    counts = (~np.isnan(values)).sum(axes, keepdims=True)
    values *= np.sqrt(counts / np.maximum(squares, 1))
    return returned_like(tensor, values, cells.placement)
