"""Read an input array once: its values, its missing cells and where it lives."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, Placement, Tensor
from .checks import read_flags, read_numbers
from .labels import Labels, is_labelled, is_table
from .limits import MAX_ORDER

_BLOCK = 2**18  # cells that a pass in float64 handles at a time


@dataclass(frozen=True)
class Cells:
    """A checked array on the host.

    ``values`` may share memory with the user's input, and is never written to.
    It is zero in missing cells. ``observed`` is None when no cell is missing.
    """

    values: Array
    observed: Array | None
    placement: Placement
    labels: Labels
    unit: float = 1.0  # the input is values * unit

    def with_nan(self) -> Array:
        """Return a float64 copy of the input, with NaN in missing cells."""
        values = self.values.astype(np.float64) * self.unit
        if self.observed is not None:
            values[~self.observed] = np.nan
        return values

    def observed_per_level(self, mode: int) -> Array:
        """Return the share of observed cells in each slab of a mode."""
        if self.observed is None:
            return np.ones(self.values.shape[mode])
        return self.observed.mean(other_axes(self.values.ndim, (mode,)))


def other_axes(order: int, modes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes that are not in ``modes``."""
    return tuple(axis for axis in range(order) if axis not in modes)


def sum_of_squares(values: Array) -> float:
    """Sum the squares in float64, without a copy of the array."""
    flat = values.reshape(-1)
    if flat.dtype == np.float64:
        return float(flat @ flat)
    blocks = (flat[at : at + _BLOCK] for at in range(0, flat.size, _BLOCK))
    return sum(sum_of_squares(block.astype(np.float64)) for block in blocks)


def read_cells(tensor: Any, mask: Any = None, name: str = "tensor") -> Cells:
    """Check an array of any order, and find its missing cells."""
    values = read_numbers(tensor, name)
    placement = Placement.for_input(tensor, values.dtype, name)
    if not values.ndim or not values.size:
        raise ValueError(
            f"{name} has shape {values.shape}. Pass an array with at least one level "
            "in each mode."
        )
    values, labels = np.ascontiguousarray(values), Labels.of(tensor, values.ndim)
    with np.errstate(all="ignore"):
        flat = values.reshape(-1)
        if mask is None and np.isfinite(flat @ flat):
            return Cells(values, None, placement, labels)
    observed = ~np.isnan(values)
    if mask is not None:
        label = "mask" if name == "tensor" else f"The mask of {name}"
        observed &= read_flags(arranged_like(mask, labels, label), values.shape, label)
    if not observed.any():
        raise ValueError(f"{name} has no observed cell. Check its NaNs and the mask.")
    values = np.where(observed, values, 0)
    if np.isinf(values).any():
        cell = tuple(np.argwhere(np.isinf(values))[0].tolist())
        raise ValueError(
            f"{name} is infinite in cell {cell}. Correct it, or mark it as missing "
            "with NaN."
        )
    return Cells(values, None if observed.all() else observed, placement, labels)


def arranged_like(value: Any, labels: Labels, name: str, first: int = 0) -> Any:
    """Order a labelled input's modes, and its levels from mode ``first`` on."""
    if not (is_labelled(value) or is_table(value)) or value.ndim != len(labels.names):
        return value
    if is_labelled(value) and set(value.dims) == set(labels.names):
        value = value.transpose(*labels.names)
    own = Labels.of(value, value.ndim)
    for mode in range(first, value.ndim):
        if (positions := labels.positions(mode, own, name)) is not None:
            index = (*[slice(None)] * mode, positions)
            value = value.iloc[index] if is_table(value) else value[index]
    return value


def returned_like(source: Any, values: Array, placement: Placement) -> Tensor:
    """Return new values for ``source``, labelled if it is."""
    if is_labelled(source):
        return source.copy(data=values.astype(placement.dtype, copy=False))
    if is_table(source):
        return type(source)(values, index=source.index, columns=source.columns)
    return placement.put(values)


def safe_unit(largest: float, name: str) -> float:
    """Return the power of two that keeps products of the data within range."""
    if largest == 0:
        raise ValueError(f"{name} is all zeros, so there is nothing to fit.")
    if not 1e-140 < largest < 1e140:
        raise ValueError(
            f"{name} has values of size {largest:.1e}, whose sum of squares does not "
            "fit in a float. Change their unit."
        )
    return 1.0 if 1e-2 < largest < 1e4 else 2.0 ** round(float(np.log2(largest)))


def read_tensor(tensor: Any, mask: Any = None) -> Cells:
    """Check the array of a CP or Tucker fit, and bring it into a safe range."""
    cells = read_cells(tensor, mask)
    values = cells.values
    if values.ndim < 3:
        raise ValueError(
            f"tensor must have 3 or more modes, but has shape {values.shape}. For a "
            "matrix, add a mode of size 1 or use an SVD."
        )
    if values.ndim > MAX_ORDER:
        raise ValueError(
            f"tensor has {values.ndim} modes, and at most {MAX_ORDER} are accepted. "
            "Merge some of them."
        )
    unit = safe_unit(float(max(values.max(), -values.min())), "tensor")
    if unit == 1:
        return cells
    scaled = np.divide(values, np.float64(unit), out=np.empty_like(values))
    return replace(cells, values=scaled, unit=unit)
