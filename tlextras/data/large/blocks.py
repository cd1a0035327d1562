"""The reductions of an array, or of sets of rows, that Dask reads in blocks.

Nothing of its size is ever formed. Subtracting or scaling adds a step, through which
each block goes when it is read.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import prod
from typing import Any, ClassVar, Self

import numpy as np

from ...backend import (
    HOST,
    Array,
    Placement,
    Tensor,
    fetch,
    is_lazy,
    on_host,
    with_batch,
)
from ...exceptions import optional
from ...tenalg.products import mode_product, right_hand_side, unfold
from .. import limits
from ..dense import Dense, model_values
from ..limits import check_whole, is_small
from ..offsets import Term, Terms, other_axes, regress_on_terms, shared_terms
from ..rows import Rows, chunk_height, gathered
from .dask_tasks import BlockStep, as_bits, as_blocks, computed, mapped, reduced
from .products import Bases, LargeArray, equivalent_fibres, orthonormal_basis

_BLOCK = 2**21  # cells


@dataclass(frozen=True, eq=False)
class BlockArray(LargeArray):
    """The Dask array ``values`` after some ``steps``. Gaps make ``weights`` True."""

    steps: tuple[BlockStep, ...] = field(default=(), kw_only=True)

    storage: ClassVar = "blocks"
    can_be_swept: ClassVar = False

    def _then(
        self, function: Any, model: Any = None, beside: Any = (), **new: Any
    ) -> Self:
        step = BlockStep(function, fetch(model), tuple(fetch(beside)))
        return replace(self, steps=(*self.steps, step), **new)

    def _read(
        self, step: BlockStep, kept: Sequence[Term], join: Any = np.add
    ) -> list[Array]:
        return reduced(self.values, (*self.steps, step), kept, join)

    def _lazy(self, function: Callable[[Dense], Array], dtype: Any = float) -> Any:
        step = BlockStep(lambda cells, *_: function(cells))
        return mapped(self.values, (*self.steps, step), dtype)

    def part(self, index: Any) -> Dense:
        """Read some cells into memory. ``index`` maps a Dask array to those."""
        wanted = [_own_values] if self.is_complete else [_own_values, own_weights]
        lazy = [index(self._lazy(function)) for function in wanted]
        values, *weights = computed(self.values, *lazy)
        own = weights[0] if weights else None
        return Dense(values, own, HOST, is_weighted=self.is_weighted)

    def to(self, placement: Placement) -> Dense:
        """Read all cells into memory, unless they are too many."""
        limits.check_whole(self.shape, "The array")
        return self.part(lambda array: array).to(placement)

    @cached_property
    def total(self) -> float:
        """The sum of squares."""
        step = BlockStep(lambda cells, *_: [np.array([cells.total])])
        with np.errstate(all="ignore"):
            return float(self._read(step, [()])[0][0])

    def sums(self, term: Term) -> Tensor:
        """Sum over the modes outside a term."""
        return self.all_sums((term,))[0]

    def all_sums(self, terms: Terms) -> list[Tensor]:
        """Take the sums of all terms in one reduction."""
        for term in terms:
            sizes = [self.shape[mode] for mode in term]
            remedy = "Use offset terms that vary over fewer modes."
            limits.check_whole(sizes, f"A table over the modes {term}", remedy)
        step = BlockStep(lambda cells, *_: [np.array(x) for x in cells.all_sums(terms)])
        return self._read(step, terms)

    def all_counts(self, terms: Terms) -> list[Tensor]:
        """Count for all terms, and for each mode, in one reduction."""
        if not self.is_complete and not self._counts.keys() >= {*terms}:
            wanted = {*terms, *((mode,) for mode in range(len(self.shape)))}
            new = tuple(sorted(wanted - self._counts.keys()))
            self._counts.update(zip(new, self.observed().all_sums(new), strict=True))
        return super().all_counts(terms)

    def offset_sums(self, terms: Terms) -> Callable[[Any], list[Tensor]]:
        """Read the data for each call, if the counts that spare it are too many."""
        sizes = (prod(self.shape[m] for m in term) for term in shared_terms(terms))
        if limits.is_small(max(sizes)):
            return super().offset_sums(terms)
        zeros = self.times(0)
        return lambda each: zeros.minus(offsets=[-x for x in each]).all_sums(terms)

    def observed(self) -> "BlockArray":
        """Return the weights as an array, with zeros in the missing cells."""
        seen = self._then(lambda cells, *_: Dense(own_weights(cells), None, HOST))
        return replace(seen, weights=None, is_weighted=False, _counts={})

    def seen(self) -> Tensor:
        """Return which cells are observed: if they are many, as a Dask array."""
        flags = self._lazy(lambda cells: own_weights(cells) > 0, bool)
        if limits.fits_whole(self.size):
            return computed(self.values, flags)[0]
        return as_bits(flags, self.values)

    def _per_level(self, method: Any, mode: int, join: Any) -> Array:
        shape = [-1 if at == mode else 1 for at in range(len(self.shape))]
        step = BlockStep(lambda cells, *_: [method(cells, mode).reshape(shape)])
        return self._read(step, [(mode,)], join)[0].ravel()

    def level_largest(self, mode: int) -> Array:
        """Return the largest absolute value in each slab of a mode."""
        return self._per_level(Dense.level_largest, mode, np.maximum)

    def level_highest(self, mode: int) -> Array:
        """Return the highest observed value in each slab of a mode, or -inf."""
        return self._per_level(Dense.level_highest, mode, np.maximum)

    def level_squares(self, mode: int) -> Array:
        """Return the sum of squares of each slab of a mode."""
        return self._per_level(Dense.level_squares, mode, np.add)

    def largest_cell(self) -> tuple[int, ...]:
        """Return the index of a cell with the largest absolute value."""
        [flat] = computed(self.values, abs(self._lazy(_own_values)).argmax())
        return tuple(map(int, np.unravel_index(flat, self.shape)))

    def times(self, multipliers: Any) -> Self:
        """Multiply by a number, or by an array with all axes."""
        beside = [np.asarray(multipliers, float)]
        return self._then(lambda cells, _, by: cells.times(*by), beside=beside)

    def minus(self, model: Any = None, offsets: Sequence[Tensor] = ()) -> Self:
        """Subtract a model and offsets in the observed cells."""
        return self._then(Dense.minus, model, offsets)

    def imputed_from(self, offsets: Sequence[Tensor]) -> Dense:
        """Impute the missing cells."""
        step = self._then(lambda cells, _, by: cells.imputed_from(by), beside=offsets)
        return step.as_complete()

    def as_complete(self) -> Dense:
        """Take the missing cells for zeros."""
        new: dict[str, Any] = {"weights": None, "is_weighted": False, "_counts": {}}
        return self._then(lambda cells, *_: cells.as_complete(), **new)

    def without_missing(self, mask: Tensor | None) -> Self:
        """Mark as missing what is NaN, or False in a mask."""
        values = self.values
        if mask is not None:
            flags = np.broadcast_to(as_blocks(mask), self.shape)
            flags = as_blocks(flags, values.chunks)
            values = np.where(flags, values, np.nan)
        found = self._then(_with_gaps, values=values, weights=True, _counts={})
        if found.counts((0,)).sum() == self.size:
            return self
        return found

    def weighted(self, weights: Tensor) -> Dense:
        """Weigh the observed cells."""
        new = {"weights": True, "is_weighted": True, "_counts": {}}
        return self._then(lambda c, _, by: c.weighted(*by), None, [weights], **new)

    def with_nan(self) -> Tensor:
        """Return the cells as a Dask array, with NaN in the missing ones."""
        return self._lazy(Dense.with_nan)

    def best_offsets(self, model: Any, terms: Terms) -> list[Tensor]:
        """Return the offsets of a model's residuals, for data free of offsets."""
        if self.is_complete or not terms:
            return self.own_offsets(model, terms)
        return regress_on_terms(self, terms, self.minus(model).all_sums(terms))

    def _partials(self, rows: Bases) -> list[Array]:
        """Contract, for each mode, all the others with orthonormal rows.

        This one reduction gives the compressed array, and the gradients of every model
        within it. So the last result is kept for `right_hand_side`.
        """
        open_modes = [mode for mode, each in enumerate(rows) if each is None]
        kept = [tuple(sorted({mode, *open_modes})) for mode in range(len(rows))]
        found = self._read(BlockStep(_partials, (None, tuple(rows))), kept)
        vars(self)["_last"] = rows, found
        return found

    def contracted(self, rows: Bases) -> Array:
        """Contract several modes at once."""
        bases = [*map(orthonormal_basis, rows)]
        found = self._partials(bases)[0][None]
        with on_host():
            for mode, (own, basis) in enumerate(zip(rows, bases, strict=True)):
                if own is not None and basis is not None:
                    inside = own @ basis.T if mode else own
                    found = mode_product(found, inside[None], mode)
        return found[0]

    def right_hand_side(self, model: Any, mode: int) -> Array:
        """Return X_(n) Z' for a model F_n Z: if possible, from the last reduction."""
        core, factors = fetch(model)
        bases, found = vars(self).get("_last", (None, None))
        others = other_axes(len(factors), (mode,))
        if bases is None or not all(_spans(bases[m], factors[m]) for m in others):
            found = self._partials(bases := [*map(orthonormal_basis, factors)])
        both = enumerate(zip(factors, bases, strict=True))
        low = tuple(f if f is None or m == mode else f @ q.T for m, (f, q) in both)
        with on_host():
            batch = with_batch((found[mode], core, low))
            return right_hand_side(batch[0], batch[1], batch[2], mode)[0]

    def level_equations(self, model: Any, mode: int) -> tuple[Array, Array]:
        """Return the `right_hand_side` (R, I), and each level's Gram (I, R, R)."""
        step = BlockStep(partial(_level_equations, mode), fetch(model))
        found = np.moveaxis(self._read(step, [(mode,)])[0], mode, 0)
        found = found.reshape(len(found), *found.shape[-2:])
        return found[:, 0].T, found[:, 1:]

    def row_products(self, rows: Array) -> Array:
        """Multiply the slabs of mode 0 by (m, the other modes...)."""
        model = rows, (np.zeros((len(rows), self.shape[0])), *[None] * (rows.ndim - 1))
        return self._read(BlockStep(_row_products, model), [(0,)])[0]

    def slabs(self, levels: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the values and the weights of some slabs of mode 0."""
        count = max(1, limits.SMALL_CELLS * self.shape[0] // self.size)
        for at in range(0, len(levels), count):
            part = self.part(lambda array, some=levels[at : at + count]: array[some])
            yield from zip(part.values, part.weights, strict=True)

    def _gram(self, mode: int) -> Array:
        """Return the cross-products of the slabs of a mode."""
        array, others = self._lazy(_own_values), other_axes(len(self.shape), (mode,))
        return computed(self.values, np.tensordot(array, array, (others, others)))[0]

    def _residual_gram(self, model: Any, offsets: Sequence[Tensor], mode: int) -> Array:
        return self.minus(model, offsets)._gram(mode)

    def _residual_product(
        self, model: Any, offsets: Sequence[Tensor], rows: Array, mode: int
    ) -> Dense:
        only = tuple(rows if at == mode else None for at in range(len(self.shape)))
        step = BlockStep(partial(_product, mode), (None, only))
        kept = other_axes(len(self.shape), (mode,))
        return Dense(self.minus(model, offsets)._read(step, [kept])[0], None, HOST)

    def fibres(self, mode: int) -> Dense:
        """Return fibres with the same knot scores, or with gaps an even sample."""
        size, others = self.shape[mode], other_axes(len(self.shape), (mode,))
        if self.is_complete:
            limits.check_whole((size, size), "Choosing knots", "Give n_knots.")
            return equivalent_fibres(self._gram(mode), self.size // size)
        counts: list[float] = list(self.shape)
        while prod(counts) > max(limits.SMALL_CELLS, 100 * size):
            counts[max(others, key=counts.__getitem__)] *= 0.9
        both = zip(self.shape, counts, strict=True)
        index = [slice(0, size, round(size / count)) for size, count in both]
        return self.part(lambda array: array[*index]).fibres(mode)


def _own_values(cells: Dense) -> Array:
    return cells.values


def own_weights(cells: Dense) -> Array:
    """Return the weights of cells in memory, which are ones if none is missing."""
    return np.ones(cells.shape) if cells.is_complete else cells.weights


def _with_gaps(cells: Dense, *_: Any) -> Dense:
    return cells if np.isfinite(cells.total) else cells.without_missing(None)


def _spans(basis: Array | None, rows: Array | None) -> bool:
    if basis is None or rows is None:
        return basis is rows
    outside = rows - rows @ basis.T @ basis
    return bool(np.abs(outside).max() <= 1e-12 * np.abs(rows).max())


def _partials(cells: Dense, model: Any, _: Any) -> list[Array]:
    rows = model[1]
    modes = [mode for mode, each in enumerate(rows) if each is not None]
    modes.sort(key=lambda mode: len(rows[mode]) / cells.shape[mode])
    found, done = {}, cells.values[None]
    for at, mode in enumerate(modes):  # all but the first share the largest product
        found[mode] = done
        for other in modes[at + 1 :]:
            found[mode] = mode_product(found[mode], rows[other][None], other)
        done = mode_product(done, rows[mode][None], mode)
    return [np.array(found.get(mode, done)[0]) for mode in range(len(rows))]


def _level_equations(mode: int, cells: Dense, model: Any, _: Any) -> list[Array]:
    core, factors = model
    unit = np.eye(len(factors[mode]))
    with_unit = (*factors[:mode], unit, *factors[mode + 1 :])
    design = model_values((core, with_unit), (), HOST)
    arrays = design, cells.values, own_weights(cells)
    design, values, weights = (unfold(each[None], mode)[0] for each in arrays)
    grams = [weights @ (design * row).T for row in design]
    found = np.stack([values @ design.T, *grams], 1)
    shape = [-1 if at == mode else 1 for at in range(len(cells.shape))]
    return [found.reshape(*shape, *found.shape[1:])]


def _product(mode: int, cells: Dense, model: Any, _: Any) -> list[Array]:
    return [cells.contract(model[1][mode], mode).values]


def _row_products(cells: Dense, model: Any, _: Any) -> list[Array]:
    return [cells.row_products(model[0])]


def are_in_blocks(sets: Sequence[Any]) -> bool:
    """Tell whether some matrices are Dask's, and too large to be simply read."""
    cells = sum(len(each) for each in sets) * sets[0].shape[1]
    return any(map(is_lazy, sets)) and not is_small(cells)


def rows_of(sets: Sequence[Tensor], placement: Placement) -> Rows:
    """Return matrices as rows: in memory, unless they `are_in_blocks`."""
    if not are_in_blocks(sets):
        return Rows.of(sets, placement)
    da, width = optional("dask.array", "dask"), sets[0].shape[1]
    lengths = np.array([len(each) for each in sets])
    # Each chunk has cross-products of its own, which must be far smaller than it.
    height = min(chunk_height(lengths, width), max(1024, 100 * width))
    parts, step = [], height * max(1, _BLOCK // (height * width))
    for each in sets:
        array = as_blocks(each)
        zeros = da.zeros((-len(array) % height, width), dtype=array.dtype)
        array = da.concatenate([array, zeros]).rechunk((step, -1))
        chunks = tuple(n // height for n in array.chunks[0]), height, width
        layout = {"chunks": chunks, "new_axis": 1, "dtype": array.dtype}
        parts.append(array.map_blocks(np.reshape, (-1, height, width), **layout))
    empty = BlockRows.laid_out(lengths, height, HOST)
    return empty.holding(da.concatenate(parts))


@dataclass(frozen=True, eq=False)
class BlockRows(Rows, BlockArray):
    """`Rows` of which only what has a few columns is held in memory."""

    def tiles(
        self, function: Any, model: Any = None, beside: Any = (), rest: Any = None
    ) -> Iterator[tuple[int, Tensor]]:
        """Call a function for every block, and yield all results as one."""

        def call(cells: Dense, _: Any, beside: Any) -> list[Array]:
            return [function(cells.values, cells.weights, beside, rest)]

        step = BlockStep(call, None, fetch(tuple(beside)), axis=0)
        yield 0, self._read(step, [(0,)])[0]

    def column_sums(self, values: Tensor | None) -> Tensor:
        """Return (K, J) sums, by a reduction for this array's own values or weights."""
        if values is not self.values and values is not True:
            return super().column_sums(values)
        sums = self.counts((0, 2)) if values is True else self.sums((0, 2))
        return HOST.run(self.chunks.per_set, sums[:, 0])

    def shifted(self, means: Tensor) -> Self:
        """Subtract (K, J) from the observed cells."""
        offset = fetch(means)[self.chunks.owner][:, None]
        return self.minus(offsets=[offset]).times(self.chunks.present)

    def scaled(self, multipliers: Array) -> Self:
        """Multiply by (J,), or each set by (K, 1)."""
        return self.times(self._for_chunks(multipliers))

    def with_gaps(self) -> Tensor:
        """Return the chunks with NaN in all missing cells, and in empty rows."""
        return np.where(self._seen_cells(), self.with_nan(), np.nan)

    def flat(self) -> Dense:
        """Return the rows as one matrix."""
        array = BlockArray(self.with_nan().reshape(-1, self.shape[2]), None, HOST)
        return array if self.is_complete else array.without_missing(None)

    def _times(self, matrix: Array) -> Tensor:
        return next(self.tiles(lambda values, *_: values @ matrix))[1]

    def _seen_cells(self) -> Tensor:
        return self._then(_present, beside=[self.chunks.present]).seen()

    def gathered(self, flags: Tensor, *arrays: Tensor) -> list[Tensor]:
        """Read the flagged rows, and only those."""
        chosen, width = np.flatnonzero(flags), self.shape[2]
        what, remedy = "Holding the rows with missing cells", "Leave some of them out."
        check_whole((len(chosen), width), what, remedy)
        part = self.part(lambda array: array.reshape(-1, width)[chosen])

        def own(array: Any) -> Array:
            if array is self.values or array is True:
                return part.weights if array is True else part.values
            return array.reshape(flags.size, -1)[chosen]

        rows = [own(each)[None] for each in arrays]
        return gathered(HOST, self._count(flags), np.ones(len(chosen)), rows)


def _present(cells: Dense, _: Any, beside: Any) -> Dense:
    return Dense(cells.values, own_weights(cells) * beside[0], HOST)
