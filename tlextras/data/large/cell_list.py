"""An array that keeps only its observed cells, for xarray to wrap."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import csr_array

from ...backend import Array
from ..limits import MAX_CELLS, is_small


@dataclass(frozen=True, eq=False, repr=False)
class CellList(NDArrayOperatorsMixin):
    """A mostly missing array, as n fibres along one mode, or else as n single cells.

    It can be indexed and transposed, and takes arithmetic cell by cell. A part of up to
    four million cells is a NumPy array. Absent cells are NaN, or in a mask False.

    Attributes
    ----------
    shape : tuple of int
    index : tuple
        For each mode the level of every fibre, (n,), and None for the mode along them.
    values : array of shape (length of a fibre or 1, n)
    """

    shape: tuple[int, ...]
    index: tuple[Array | None, ...]
    values: Array

    def __post_init__(self) -> None:
        length = prod(
            n for n, at in zip(self.shape, self.index, strict=True) if at is None
        )
        for size, at in zip(self.shape, self.index, strict=True):
            inside = at is None or ((at >= 0) & (at < size)).all()
            if not inside or (
                at is not None and (length, len(at)) != self.values.shape
            ):
                raise ValueError("The cells do not suit the shape.")

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values."""
        return self.values.dtype

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of cells, observed or not."""
        return prod(self.shape)

    @property
    def nbytes(self) -> int:
        """The memory that is used."""
        return sum(a.nbytes for a in (self.values, *self.index) if a is not None)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        seen = self.values if self.dtype == bool else ~np.isnan(self.values)
        return f"<{seen.sum():,} observed cells of {self.size:,}>"

    def astype(self, dtype: Any, **_: Any) -> "CellList":
        """Return the values in another type."""
        return replace(self, values=self.values.astype(dtype))

    def round(self, decimals: int = 0, out: None = None) -> "CellList":
        """Round the values."""
        return replace(self, values=self.values.round(decimals))

    def transpose(self, axes: Any) -> "CellList":
        """Return the modes in another order."""
        shape, index = (tuple(a[m] for m in axes) for a in (self.shape, self.index))
        return CellList(shape, index, self.values)

    def swapaxes(self, first: int, second: int) -> "CellList":
        """Exchange two modes."""
        axes = [*range(self.ndim)]
        axes[first], axes[second] = second, first
        return self.transpose(axes)

    def __getitem__(self, key: Any) -> Any:
        """Index each mode by itself, with a number, a slice or a vector."""
        key = [*key] if isinstance(key, tuple) else [key]
        rest = next((at for at, each in enumerate(key) if each is ...), len(key))
        given = key[:rest] + key[rest + 1 :]
        given[rest:rest] = [slice(None)] * (self.ndim - len(given))
        found = self
        for mode in reversed(range(self.ndim)):
            if not (isinstance(given[mode], slice) and given[mode] == slice(None)):
                found = found._taken(mode, np.arange(self.shape[mode])[given[mode]])
        single = tuple(
            0 if isinstance(k, int | np.integer) else slice(None) for k in given
        )
        if is_small(found.size):
            return np.asarray(found)[single]
        kept = [mode for mode, each in enumerate(single) if each != 0]
        return found.transpose(kept)

    def _taken(self, mode: int, levels: Array) -> "CellList":
        levels, index = levels.ravel(), list(self.index)
        shape = (*self.shape[:mode], len(levels), *self.shape[mode + 1 :])
        if (own := index[mode]) is None:
            return CellList(shape, self.index, self.values[levels])
        places = own, np.arange(len(own))
        table = csr_array(
            (np.ones(len(own), bool), places), (self.shape[mode], len(own))
        )
        new, fibres = table[levels].nonzero()
        index = [at if at is None else at[fibres] for at in index]
        index[mode] = new.astype(np.intp)
        return CellList(shape, tuple(index), self.values[:, fibres])

    def _places(self, shape: tuple[int, ...]) -> tuple[Any, ...]:
        """Return an index that takes the `values` from an array that broadcasts."""
        along = np.arange(len(self.values))[:, None]
        pairs = zip(self.index, shape, strict=True)
        return tuple(0 if n == 1 else along if at is None else at for at, n in pairs)

    def within(self, mask: "CellList") -> "CellList":
        """Return the cells that a mask of the same layout has too."""
        return replace(self, values=np.where(self.cells_of(mask), self.values, np.nan))

    def cells_of(self, array: Any) -> Any:
        """Return an array that broadcasts, or another list, in this one's cells."""
        if array is self or not np.ndim(array):
            return self.values if array is self else array
        if not isinstance(array, CellList):
            array = np.asarray(array)[(None,) * (self.ndim - np.ndim(array))]
            if np.broadcast_shapes(array.shape, self.shape) != self.shape:
                raise ValueError(f"An array of shape {array.shape} would add cells.")
            return array[self._places(array.shape)]
        if array.shape != self.shape or array._listed() != self._listed():
            raise ValueError(
                "Two arrays that hold only their observed cells must have one shape, "
                "and come from tables with the same columns."
            )
        own, theirs = self._keys(), array._keys()
        order = np.argsort(theirs)
        at = order[np.searchsorted(theirs, own, sorter=order).clip(max=len(order) - 1)]
        return np.where(theirs[at] == own, array.values[:, at], array._absent())

    def _absent(self) -> Any:
        return False if self.dtype == bool else np.nan

    def _listed(self) -> list[int]:
        return [mode for mode, at in enumerate(self.index) if at is not None]

    def _keys(self) -> Array:
        listed = self._listed()
        index: Any = [self.index[mode] for mode in listed]
        return np.ravel_multi_index(index, [self.shape[mode] for mode in listed])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self.size > MAX_CELLS:
            raise ValueError(
                f"An array of shape {self.shape} would take {8e-9 * self.size:.3g} GB, "
                "so only its observed cells are held. This needs it whole: take a "
                "part."
            )
        whole = np.full(self.shape, self._absent(), self.dtype)
        if self.values.size:
            places = np.broadcast_arrays(*self._places(self.shape), self.values)
            whole[*places[:-1]] = self.values
        return whole.astype(dtype or self.dtype, copy=False)

    def __array_ufunc__(
        self, ufunc: Any, method: str, *inputs: Any, **options: Any
    ) -> Any:
        if method != "__call__" or options:
            raise _refusal(f"{ufunc.__name__}.{method}")
        return self._cell_by_cell(ufunc, inputs)

    def __array_function__(
        self, function: Any, _: Any, inputs: Any, options: Any
    ) -> Any:
        if function in (np.ndim, np.shape, np.size):
            return getattr(inputs[0], function.__name__)
        if function is np.result_type:
            return function(*(getattr(each, "dtype", each) for each in inputs))
        if function not in (np.where, np.clip, np.round):
            raise _refusal(function.__name__)
        options = {name: each for name, each in options.items() if each is not None}
        return self._cell_by_cell(function, inputs, **options)

    def _cell_by_cell(self, function: Any, inputs: Any, **options: Any) -> "CellList":
        """Apply a function that leaves a cell absent if any list lacks it."""
        lists = [each for each in inputs if isinstance(each, CellList)]
        own = next((each for each in lists if each.dtype != bool), self)
        given = (
            each._absent() if isinstance(each, CellList) else each for each in inputs
        )
        with np.errstate(all="ignore"):
            rest = function(*(np.ravel(a)[:1] if np.ndim(a) else a for a in given))
        keeps = ~rest if rest.dtype == bool else np.isnan(rest)
        if not keeps.all():
            raise _refusal(function.__name__)
        options = {name: own.cells_of(each) for name, each in options.items()}
        return replace(own, values=function(*map(own.cells_of, inputs), **options))


def _refusal(name: str) -> TypeError:
    return TypeError(
        f"This array holds only its observed cells, so {name} cannot be applied to it "
        "in this way. It takes arithmetic, comparisons, where, clip and round, as far "
        "as those leave the missing cells missing, and tlx.center and tlx.scale. Do "
        "anything else to its table, or to a part of it."
    )
