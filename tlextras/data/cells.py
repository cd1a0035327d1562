"""Read an input array once: its values, gaps and cell weights, and where it lives."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import filterfalse
from math import inf, isfinite, prod
from typing import Any

import numpy as np
import tensorly as tl
from scipy.sparse import issparse

from ..backend import (
    HOST,
    Array,
    Placement,
    Tensor,
    check_usable,
    dtype_of,
    is_lazy,
    library_of,
    to_host,
)
from ..backend.indexing import count_flags
from .alignment import Match, arranged_like
from .checks import check_flags, read_numbers, some_of, working_type
from .dense import Dense, model_values
from .labels import LabelledArray, Labels, is_labelled, is_table
from .large.blocks import BlockArray
from .large.cell_list import CellList
from .large.dask_tasks import as_blocks
from .large.observed import ObservedCells, cheapest_layout
from .large.sparse import SparseArray
from .limits import MAX_CELLS, MAX_ORDER, check_whole, fits_whole, is_small
from .reductions import seen


@dataclass(frozen=True)
class Cells:
    """An input whose type and shape are checked, but whose values are not yet read.

    ``values`` may be the user's own array, and is never written to. ``placement`` is
    where results belong.
    """

    values: Tensor
    mask: Tensor | None
    placement: Placement
    labels: Labels
    name: str
    may_be_empty: bool = False  # whether no cell need be observed

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes."""
        return tuple(self.values.shape)

    def read(self, site: Placement | None = None) -> Dense:
        """Check the values and find the missing cells, beside the input if large."""
        site = site or self.placement.for_work(prod(self.shape))
        if issparse(self.values):
            return self._read_sparse()
        if isinstance(self.values, CellList):
            return self._checked(self._read_list())
        mask, data = self.mask, self._stored(site)
        if is_lazy(mask) and data.storage == "memory":
            mask = np.asarray(mask)
        if self.mask is None and isfinite(data.total):
            return data
        return self._checked(data.without_missing(mask))

    def read_observed(
        self, most_cells: float = inf, most_cost: float = inf, counted: Tensor = None
    ) -> Dense:
        """Read only the observed cells, unless they exceed a limit.

        The cost is that of `cheapest_layout`. Large data in blocks, and sparse data,
        are only read in this way if there is no limit. Cells are left out of a list
        where ``counted``, which has all axes, is False.
        """
        is_stored = is_lazy(self.values) or issparse(self.values)
        is_optional, is_list = most_cells < inf, isinstance(self.values, CellList)
        if is_list or not most_cells or (is_stored and is_optional):
            return self.read()
        cells, site = self.in_memory(), self.placement.for_work(prod(self.shape))
        data = Dense(site.put(cells.values, as_float=True), None, site)
        is_whole = cells.mask is None and isfinite(data.total)
        if is_whole and is_optional and counted is None:
            return data
        mask = np.asarray(cells.mask) if is_lazy(cells.mask) else cells.mask
        flags = site.run(seen, data.values, None, (mask,))
        kept = flags if counted is None else flags & site.put(counted)
        if 0 < count_flags(kept) <= most_cells:
            along, cost = cheapest_layout(kept)
            if cost <= most_cost:
                listed = ObservedCells.of_array(
                    data.values, kept, along, self.placement
                )
                return self._checked(listed)
        return data if is_whole else self._checked(data.without_missing(flags))

    def _read_list(self) -> Dense:
        cells = self.values if self.mask is None else self.values.within(self.mask)
        return ObservedCells.of_list(cells, self.placement)

    def _checked(self, data: Dense) -> Dense:
        if not (self.may_be_empty or data.observed_share(0).any()):
            raise ValueError(
                f"{self.name} has no observed cell. Check its NaNs and the mask."
            )
        if not (isfinite(data.total) or isfinite(data.level_largest(0).max())):
            raise ValueError(
                f"{self.name} is infinite in cell {data.largest_cell()}. Correct it, "
                "or mark it as missing with NaN."
            )
        return data

    def _stored(self, site: Placement) -> Dense:
        if not is_lazy(self.values):
            return Dense(site.put(self.values, as_float=True), None, site)
        data = BlockArray(self.values, None, HOST)
        return data.to(site) if is_small(data.size) else data

    def _read_sparse(self) -> Dense:
        data = SparseArray.of(self.values)
        if self.mask is not None or not np.isfinite(data.values.stored).all():
            raise ValueError(
                f"{self.name} is sparse, so its absent cells are zeros and none can be "
                "missing. Pass no mask, and store no NaN or infinity."
            )
        return data

    def dense(self, remedy: str = "Take a part of it.") -> "Cells":
        """Return these cells with the zeros of a sparse array written out."""
        if not issparse(self.values):
            return self
        check_whole(self.shape, self.name, remedy)
        return replace(self, values=self.values.astype(self.placement.dtype).toarray())

    def in_memory(self) -> "Cells":
        """Return these cells as a dense array in memory, unless they are too many."""
        is_large = is_lazy(self.values) or issparse(self.values)
        is_large |= isinstance(self.values, CellList)
        return replace(self, values=self.on_host()) if is_large else self

    def beside(self, model: Tensor) -> tuple[Any, Any]:
        """Return these cells and a model's: on the host, or in blocks if that is."""
        if is_lazy(model):
            return self.in_blocks(), model
        return self.on_host(), to_host(model)

    def with_residuals(self, model: Any, offsets: Any) -> tuple[Any, Any]:
        """Return these cells and what a CP or Tucker model leaves, with NaN in gaps."""
        is_listed = isinstance(self.values, CellList)
        if is_listed or (is_lazy(self.values) and not fits_whole(self.values.size)):
            data = self.read()
            return data.with_nan(), data.minus(model, offsets).with_nan()
        values = self.on_host()
        return values, values - model_values(model, offsets, HOST)

    def within(self, mask: Tensor | None) -> "Cells":
        """Return these cells, of which only those in a fit's mask count."""
        if mask is None:
            return self
        if isinstance(mask, CellList) != isinstance(self.values, CellList):
            return replace(self.in_memory(), mask=to_host(mask))
        return replace(self, mask=mask)

    def on_host(self) -> Array:
        """Return a checked float64 copy, with NaN in missing cells."""
        if is_lazy(self.values):
            check_whole(self.shape, self.name)
        if isinstance(self.values, CellList):
            return np.asarray(self.read().with_nan(), float)
        return np.array(self.dense().read(HOST).to(HOST).with_nan())

    def listed(self) -> CellList:
        """Return a copy of the observed cells on the host."""
        data = self.read_observed()
        if data.is_listed:
            return data.with_nan()
        return CellList(self.shape, np.nonzero(np.zeros(self.shape)), np.zeros((1, 0)))

    def in_blocks(self) -> Any:
        """Return the values unread as a Dask array, with NaN in missing cells."""
        values = as_blocks(self.values)
        # A block may be a masked array, which only shows once it is read.
        empty = read_numbers(np.zeros((0,) * values.ndim, values.dtype), self.name)
        values = values.map_blocks(read_numbers, "A block", meta=empty)
        if self.mask is None:
            return values
        return np.where(as_blocks(self.mask), values, np.nan)


def read_cells(
    tensor: Any,
    mask: Any = None,
    name: str = "tensor",
    like: Labels | None = None,
    free: Collection[int] = (),
) -> Cells:
    """Check the type and the shape of an array of any order, and of its mask.

    With ``like``, it is put in the order of those labels, but for ``free`` modes.
    """
    tensor = _stacked(tensor, name) if isinstance(tensor, list | tuple) else tensor
    tensor = tensor if like is None else arranged_like(tensor, like, name, free)
    labels = tensor.labels if isinstance(tensor, LabelledArray) else None
    tensor = tensor.values if isinstance(tensor, LabelledArray) else tensor
    on_device = library_of(tensor) not in (None, "numpy")
    values = tensor if on_device else _left_in_place(tensor, name)
    dtype = working_type(dtype_of(values), tensor, name)
    placement, shape = Placement.for_input(tensor, dtype, name), tuple(values.shape)
    if not shape or not prod(shape):
        raise ValueError(
            f"{name} has shape {shape}. Pass an array with at least one level in each "
            "mode."
        )
    labels = labels or Labels.of(tensor, len(shape))
    if mask is not None and isinstance(values, CellList):
        raise ValueError(
            f"{name} holds only its observed cells, and takes no mask. Leave the other "
            "rows out of its table, or put NaN in them."
        )
    if mask is not None:
        label = "mask" if name == "tensor" else f"The mask of {name}"
        mask = _stacked(mask, label) if isinstance(mask, list | tuple) else mask
        mask = arranged_like(mask, labels, label)
        mask = mask.values if isinstance(mask, LabelledArray) else _unwrapped(mask)
        mask = check_flags(mask, shape, label)
    return Cells(values, mask, placement, labels, name)


def _unwrapped(value: Any) -> Any:
    return value.data if is_labelled(value) else value


def _left_in_place(tensor: Any, name: str) -> Any:
    """Return an array in blocks or a sparse one unread, and any other as numbers."""
    array = _unwrapped(tensor)
    if isinstance(array, np.memmap) and array.size and find_spec("dask"):
        return as_blocks(array)
    if is_lazy(array) and np.isnan(array.shape).any():
        raise ValueError(
            f"{name} has blocks of unknown size. Call its compute_chunk_sizes() first."
        )
    is_large = is_lazy(array) or issparse(array) or isinstance(array, CellList)
    return array if is_large else read_numbers(tensor, name)


def _stacked(slabs: Any, name: str) -> Any:
    """Stack a list where its slabs lie. Labelled ones are matched to the first."""
    if not slabs:
        return slabs
    if all(map(is_lazy, slabs)) and len({each.shape for each in slabs}) == 1:
        return np.stack(slabs)
    if {library_of(each) for each in slabs} == {tl.get_backend()} != {"numpy"}:
        regular = len({each.shape for each in slabs}) == 1
        return tl.stack(list(slabs)) if regular else slabs
    labels = replace(Labels.stated(slabs[0], 0), coords=())
    if not (modes := range(len(labels.names))):
        return slabs
    slabs = [
        arranged_like(each, labels, f"Slab {at} of {name}", loose=modes)
        for at, each in enumerate(slabs)
    ]
    values = read_numbers(slabs, name)
    for each in slabs:
        match = Match.of(labels, Labels.of(each, len(modes)))
        for mode in filterfalse(match.shares, modes):
            labels = labels.with_levels(mode, None)
    return LabelledArray(values, labels.picked([None, *modes]))


def returned_like(source: Any, values: Tensor, placement: Placement) -> Tensor:
    """Return new values for ``source``, labelled if it is, and lazy if it is."""
    if isinstance(values, CellList):
        values = values.astype(placement.dtype)
        return source.copy(data=values) if is_labelled(source) else values
    if is_lazy(values):
        values = values.astype(placement.dtype)
        if is_lazy(_unwrapped(source)) or not fits_whole(values.size):
            return source.copy(data=values) if is_labelled(source) else values
    if is_labelled(source):
        return source.copy(data=to_host(values).astype(placement.dtype))
    if isinstance(source, LabelledArray):
        return replace(source, values=to_host(values))
    if is_table(source):
        return type(source)(to_host(values), index=source.index, columns=source.columns)
    return placement.put(values)


def power_of_two(largest: Any, dtype: Any) -> Array:
    """Return units in which squares neither overflow nor vanish: if possible, one."""
    most = np.finfo(dtype).maxexp - 4
    exponents = np.clip(np.frexp(largest)[1], -most, most)
    return 2.0 ** np.where(np.abs(exponents) > 20, exponents, 0)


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


def check_order(cells: Cells) -> Cells:
    """Return cells that have enough modes for CP and Tucker, and not too many."""
    if len(cells.shape) < 3:
        raise ValueError(
            f"tensor must have 3 or more modes, but has shape {cells.shape}. For a "
            "matrix, add a mode of size 1 or use an SVD."
        )
    if len(cells.shape) > MAX_ORDER:
        raise ValueError(
            f"tensor has {len(cells.shape)} modes, and at most {MAX_ORDER} are "
            "accepted. Merge some of them."
        )
    return cells


def in_safe_unit(data: Dense, dtype: Any) -> tuple[Dense, float]:
    """Bring data into the safe range of a precision, and return their new unit."""
    low, high = (1e-4, 1e8) if dtype == np.float32 else (1e-12, 1e16)
    if low < data.total < high * data.size:
        return data, 1.0
    unit = safe_unit(float(data.level_largest(0).max()), "tensor")
    # In two steps where one over the unit is not a float32.
    root = 2.0 ** (round(np.log2(unit)) // 2 * (not 1e-30 < unit < 1e30))
    for divisor in (root, unit / root):
        data = data if divisor == 1 else data.times(1 / divisor)
    return data, unit


def read_cell_weights(given: Any, cells: Cells, name: str = "cell_weights") -> Tensor:
    """Check weights, and give them all axes of the data, some perhaps of length one.

    Named dimensions are matched by name. Other arrays are broadcast as NumPy does.
    """
    check_usable(given, name)
    labels, order = cells.labels, len(cells.shape)
    names, modes = Labels.of(given, 0).names, None
    if names and all(names) and any(labels.names):
        modes = labels.modes(names, name)
        given = arranged_like(given, labels.picked(modes), name)
    elif len(names) == order:
        given = arranged_like(given, labels, name)
    if is_lazy(getattr(given, "data", None)) or is_lazy(given):
        check_whole(given.shape, name, "Give weights that vary over fewer modes.")
    if isinstance(_unwrapped(given), CellList) and prod(given.shape) > MAX_CELLS:
        raise ValueError(
            f"{name} for each cell of so large a table cannot be held. Give weights "
            "that vary over fewer modes, such as one for each subject and measure, or "
            "transform the values so that their noise is alike, as by a logarithm."
        )
    on_device = library_of(given) == cells.placement.backend != "numpy"
    weights = given if on_device else read_numbers(given, name)
    modes = modes or tuple(range(order - weights.ndim, order))
    sizes = dict(zip(modes, weights.shape, strict=True))
    shape = tuple(sizes.get(mode, 1) for mode in range(order))
    pairs = zip(shape, cells.shape, strict=True)
    if weights.ndim > order or any(own not in (1, size) for own, size in pairs):
        raise ValueError(
            f"{name} has shape {tuple(weights.shape)}, which does not broadcast to the "
            f"data's ({some_of(cells.shape, order)}). Give it length one in the modes "
            "over which it does not vary."
        )
    site = cells.placement.for_work(prod(cells.shape))
    return site.put(weights.reshape(shape), as_float=True)


def weighed(data: Dense, weights: Tensor | None) -> tuple[Dense, Tensor, float]:
    """Return data with weights up to one, the weights as given, and their unit.

    The weight of a missing cell does not matter, and may be NaN.
    """
    if weights is None:
        return data, None, 1.0
    if data.storage == "sparse":
        raise ValueError(
            "cell_weights cannot be used with a sparse array, whose zeros would each "
            "have a weight. Scale its stored values instead."
        )
    place = data.placement
    weights = place.put(weights, as_float=True)
    if tuple(weights.shape) == data.shape and not data.is_complete:
        weights = place.run(tl.where, place.put(data.seen()), weights, 0.0)
    largest = float(weights.max())
    if not isfinite(largest) or not float(weights.min()) >= 0:
        raise ValueError(
            "cell_weights must be finite and not negative in the observed cells. Give "
            "0 to a cell that should not count."
        )
    found = data.weighted(weights / (largest or 1))
    if data.observed_share(0).any() and not found.observed_share(0).any():
        raise ValueError("cell_weights is zero in every observed cell.")
    return found, weights, largest
