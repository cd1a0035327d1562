"""The reductions of a mostly missing array, which cost what its observed cells cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import prod
from typing import Any, ClassVar, Self

import numpy as np
import tensorly as tl

from ...backend import (
    HOST,
    Array,
    Placement,
    Tensor,
    compiled,
    fetch,
    map_arrays,
    padded_size,
    to_host,
    with_batch,
)
from ...backend.indexing import any_along, count_flags, flagged, take_last
from ...tenalg.linalg import kronecker_rows
from .. import reductions
from ..dense import Dense
from ..limits import check_whole
from ..offsets import (
    MeanCurves,
    Term,
    TermRegression,
    Terms,
    model_means,
    regress_on_terms,
)
from .cell_list import CellList
from .fibre_list import FibreList
from .products import Bases, LargeArray

_CELLS_PER_FIBRE = 8  # that cost as much as finding the fibre's levels does


def cheapest_layout(flags: Tensor) -> tuple[int | None, float]:
    """Return the mode along which to keep the flagged cells, and the cost of that.

    The cost is in single cells that are looked up.
    """
    costs: dict[int | None, float] = {
        None: count_flags(flags) * (1 + 1 / _CELLS_PER_FIBRE)
    }
    for mode, size in enumerate(flags.shape):
        costs[mode] = count_flags(any_along(flags, mode)) * (
            1 + size / _CELLS_PER_FIBRE
        )
    return min(costs.items(), key=lambda pair: pair[1])


@dataclass(frozen=True, eq=False)
class ObservedCells(LargeArray):
    """The ``values`` and ``weights`` (J, n) of the fibres in a list, on any device.

    ``mask`` flags the observed cells among all, unless those are too many. With
    ``curves``, the offsets are splines.
    """

    fibre_list: FibreList = field(kw_only=True)
    mask: Tensor | None = field(default=None, kw_only=True)
    curves: MeanCurves | None = field(default=None, kw_only=True)

    storage: ClassVar = "observed"
    gains_by_compression: ClassVar = False
    has_dominant_slabs: ClassVar = True
    is_listed: ClassVar = True

    @classmethod
    def of_array(
        cls, array: Tensor, flags: Tensor, along: int | None, placement: Placement
    ) -> Self:
        """Gather the flagged cells where they lie."""
        index: list[Any] = flagged(flags if along is None else any_along(flags, along))
        places = tuple(map(Placement.of(flags).put, index))

        def gathered(each: Tensor) -> Tensor:
            with Placement.of(flags).active():
                each = each[None] if along is None else tl.moveaxis(each, along, 0)
                return each[:, *places]

        if along is not None:
            index.insert(along, None)
        found = cls._of(
            tuple(flags.shape), index, gathered(array), gathered(flags), placement
        )
        return replace(found, mask=flags)

    @classmethod
    def of_list(cls, cells: CellList, placement: Placement) -> Self:
        """Copy a list of cells, or of flags."""
        seen = cells.values if cells.dtype == bool else ~np.isnan(cells.values)
        return cls._of(cells.shape, cells.index, cells.values, seen, placement)

    @classmethod
    def _of(
        cls,
        shape: tuple,
        index: Sequence[Any],
        values: Tensor,
        seen: Tensor,
        placement: Placement,
    ) -> Self:
        site, count = placement.for_work(prod(values.shape)), values.shape[1]
        with site.active():  # copies of the first fibre, without weight, fill up
            order = np.pad(np.arange(count), (0, padded_size(count) - count))
        listed = FibreList(
            shape, tuple(at if at is None else at[order] for at in index)
        )
        arrays = site.put(values, as_float=True), site.put(seen, as_float=True)
        values, weights = site.run(
            _padded, *arrays, order, np.arange(len(order)) < count
        )
        return cls(values, weights, site, fibre_list=map_arrays(site.put, listed))

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes."""
        return self.fibre_list.shape

    def site_for(self, placement: Placement) -> Placement:
        """Return where the result lies."""
        return placement

    def _run(self, function: Callable, *arguments: Any) -> Any:
        return self.placement.run(function, self.fibre_list, *arguments)

    @cached_property
    def total(self) -> float:
        """The sum of squares."""
        with np.errstate(all="ignore"):
            return float(self.level_squares(self.fibre_list.along or 0).sum())

    def sums(self, term: Term) -> Tensor:
        """Sum over the modes outside a term."""
        sizes, remedy = [self.shape[m] for m in term], "Use terms over fewer modes."
        check_whole(sizes, f"A table over the modes {term}", remedy)
        return self._run(_sums, self.values, term)

    def observed(self) -> Self:
        """Return the weights as an array, with zeros in the missing cells."""
        return replace(self.as_complete(), values=self.weights)

    def as_complete(self) -> Self:
        """Take the missing cells for zeros."""
        return replace(self, weights=None, is_weighted=False, _counts={})

    def n_observed(self) -> int:
        """Count the observed cells."""
        return int((self.weights > 0).sum())

    def kept_mask(self, placement: Placement) -> Any:
        """Return which cells are observed, as a `CellList` if all would be too many."""
        if self.mask is None:
            return self._as_list(to_host(self.weights > 0))
        if self.n_observed() == self.size:
            return None
        return placement.keep(self.mask, copy=False)

    def seen(self) -> Tensor:
        """Return which cells are observed."""
        return np.asarray(self.kept_mask(HOST)) if self.mask is None else self.mask

    def to(self, placement: Placement) -> Dense:
        """Return all cells, unless they are too many."""
        check_whole(self.shape, "The array", "Take a part of it.")
        everything = [None] * len(self.shape)
        values = placement.put(self.contracted(everything))
        if self.is_complete:
            return Dense(values, None, placement)
        weights = placement.put(self.observed().contracted(everything))
        return Dense(values, weights, placement, is_weighted=self.is_weighted)

    def fibres(self, mode: int) -> Dense:
        """Return all fibres along a mode as columns."""
        return self.to(self.placement).fibres(mode)

    def with_nan(self) -> CellList:
        """Return the cells, with NaN in the missing ones."""
        return self._as_list(
            fetch(self.placement.run(reductions.with_nan, self.values, self.weights))
        )

    def _as_list(self, values: Array) -> CellList:
        kept = to_host(self.weights.sum(0) > 0)
        index = (
            at if at is None else to_host(at)[kept] for at in self.fibre_list.index
        )
        return CellList(self.shape, tuple(index), values[:, kept])

    def offset_sums(self, terms: Terms) -> Callable[[Any], list[Tensor]]:
        """Return what multiplies offsets by the matrix of their normal equations."""
        given = self.weights, self.curves, terms
        return lambda offsets: self._run(_offset_sums, offsets, *given)

    def term_regressions(self, terms: Terms) -> list[TermRegression]:
        """Return the regression on each term by itself, for any ``curves``."""
        known = vars(self).setdefault("_regressions", {})
        for term in {*terms} - known.keys():
            known[term] = TermRegression(self.counts(term), term, self.curves)
        return [known[term] for term in terms]

    def best_offsets(self, model: Any, terms: Terms) -> list[Tensor]:
        """Return the offsets of a model's residuals, for data free of offsets."""
        if not terms:
            return []
        sums = (self if model is None else self.minus(model)).all_sums(terms)
        if self.curves and self.curves.is_penalised:
            sums = self.placement.run(_less_roughness, sums, self.curves, model, terms)
        return regress_on_terms(self, terms, sums)

    def _regressed(self, terms: Terms) -> tuple[list[Tensor], Self]:
        offsets = self.best_offsets(None, terms)
        curves = self.curves and self.curves.after(
            with_batch(fetch((*offsets,))), terms
        )
        return offsets, replace(self.minus(offsets=offsets), curves=curves)

    def level_squares(self, mode: int) -> Array:
        """Return the sum of squares of each slab of a mode."""
        weights = self.weights if self.is_weighted else None
        return fetch(self._run(_level_squares, self.values, weights, mode)).ravel()

    def level_largest(self, mode: int) -> Array:
        """Return the largest absolute value in each slab of a mode."""
        return replace(self, values=abs(self.values)).level_highest(mode).clip(0)

    def level_highest(self, mode: int) -> Array:
        """Return the highest observed value in each slab of a mode, or -inf."""
        fibres = Dense(self.values, self.weights, self.placement)
        if mode == self.fibre_list.along:
            return fibres.level_highest(0)
        found = np.full(self.shape[mode], -np.inf)
        np.maximum.at(
            found, to_host(self.fibre_list.index[mode]), fibres.level_highest(1)
        )
        return found

    def largest_cell(self) -> tuple[int, ...]:
        """Return the index of a cell with the largest absolute value."""
        along, fibre = Dense(self.values, None, self.placement).largest_cell()
        return tuple(
            along if at is None else int(at[fibre]) for at in self.fibre_list.index
        )

    def times(self, multipliers: Any) -> Self:
        """Multiply by a number, or by an array with all axes."""
        if not np.ndim(multipliers):
            multipliers = np.full([1] * len(self.shape), multipliers)
        return replace(self, values=self._run(_times, self.values, multipliers))

    def minus(self, model: Any = None, offsets: Sequence[Tensor] = ()) -> Self:
        """Subtract a model and offsets in the observed cells."""
        values = self._run(_minus, self.values, self.weights, model, tuple(offsets))
        return replace(self, values=values)

    def weighted(self, weights: Tensor) -> Self:
        """Weigh the observed cells, by an array of all axes with entries up to one."""
        values = self._run(_times, self.values, weights)
        own = self._run(_times, self.weights, weights)
        mask = self.mask
        mask = mask if mask is None else mask & Placement.of(mask).put(weights > 0)
        return replace(
            self, values=values, weights=own, mask=mask, is_weighted=True, _counts={}
        )

    def contracted(self, rows: Bases) -> Array:
        """Contract several modes at once."""
        return fetch(self._run(_contracted, self.values, tuple(rows)))

    def right_hand_side(self, model: Any, mode: int) -> Array:
        """Return X_(n) Z' for a model F_n Z, (R, I_mode)."""
        return fetch(self._run(_right_hand_side, self.values, tuple(model), mode))

    def row_products(self, rows: Array) -> Array:
        """Multiply the slabs of mode 0 by (m, the other modes...): (I, m)."""
        products = (self.times(each[None]).sums((0,)) for each in rows)
        return np.stack([fetch(each).ravel() for each in products], axis=1)

    def compressed_residuals(
        self, model: Any, offsets: Sequence[Tensor]
    ) -> tuple[Dense, list[Array | None]]:
        """Return the residuals as they are, with their gaps."""
        return self.minus(model, offsets), [None] * len(self.shape)


@compiled
def _padded(
    values: Tensor, seen: Tensor, order: Tensor, real: Tensor
) -> tuple[Tensor, Tensor]:
    weights = take_last(seen, order) * real
    return tl.where(weights > 0, take_last(values, order), 0.0), weights


@compiled
def _sums(fibres: FibreList, cells: Tensor, term: Term) -> Tensor:
    return fibres.sums(cells[None], term)[0]


@compiled
def _level_squares(
    fibres: FibreList, values: Tensor, weights: Tensor, mode: int
) -> Tensor:
    plain = values if weights is None else reductions.unweighted(values, weights)
    return _sums(fibres, values * plain, (mode,))


@compiled
def _offset_sums(
    fibres: FibreList,
    offsets: Any,
    weights: Tensor,
    curves: MeanCurves | None,
    terms: Terms,
) -> list:
    batch = [each[None] for each in offsets]
    cells = weights * sum(fibres.at(each)[0] for each in batch)
    sums = [_sums(fibres, cells, term) for term in terms]
    if curves is None or not curves.is_penalised:
        return sums
    return [a + curves.hessian(batch, t)[0] for a, t in zip(sums, terms, strict=True)]


@compiled
def _less_roughness(
    sums: list[Tensor], curves: MeanCurves, model: Any, terms: Terms
) -> list[Tensor]:
    """Subtract the gradient of the roughness of a model's means."""
    means = [0 * each[None] for each in sums]
    if model is not None:
        means = model_means(with_batch(model), terms)
    return [a - curves.gradient(means, t)[0] for a, t in zip(sums, terms, strict=True)]


@compiled
def _times(fibres: FibreList, cells: Tensor, table: Tensor) -> Tensor:
    return cells * fibres.at(table[None])[0]


@compiled
def _minus(
    fibres: FibreList, values: Tensor, weights: Tensor, model: Any, offsets: Any
) -> Tensor:
    parts = [fibres.at(each[None]) for each in offsets]
    parts += [] if model is None else [fibres.values(*with_batch(tuple(model)))]
    return values - weights * sum(each[0] for each in parts)


@compiled
def _right_hand_side(fibres: FibreList, cells: Tensor, model: Any, mode: int) -> Tensor:
    core, factors = with_batch(model)
    right = fibres.level_equations(cells[None], None, core, factors, mode)[0][0]
    return core[0, :, None] * right if core.ndim == 2 else right


@compiled
def _contracted(fibres: FibreList, cells: Tensor, rows: tuple[Tensor, ...]) -> Tensor:
    """Contract modes. The components of listed ones take the axis of the starts."""
    if fibres.along is not None and rows[fibres.along] is not None:
        cells = rows[fibres.along] @ cells
    given = [mode for mode in fibres.listed if rows[mode] is not None]
    looked_up = [take_last(rows[mode], fibres.index[mode])[None] for mode in given]
    products = reduce(kronecker_rows, looked_up, 1 + 0 * cells[None, :1])[0]
    kept = tuple(mode for mode in range(len(rows)) if mode not in given)
    found = fibres.sums(products[:, None] * cells, kept)
    found = found.reshape(
        *(len(rows[m]) for m in given), *(found.shape[m + 1] for m in kept)
    )
    return tl.transpose(found, tuple(np.argsort([*given, *kept]).tolist()))
