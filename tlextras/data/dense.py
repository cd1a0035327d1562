"""The reductions that read an array. They run where it lies, and return little.

Models, starts and results know the data only through `Dense`, so another kind of
storage is a subclass, as in `large`. A model is passed as a core and factors (R, I):
a core with one axis holds the weights of CP, and None is the identity.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from operator import add
from typing import Any, ClassVar, Self

import numpy as np
import tensorly as tl

from ..backend import Array, Placement, Tensor, fetch, map_tuples
from ..backend.indexing import assemble, tiles_of
from . import reductions
from .offsets import (
    Term,
    TermRegression,
    Terms,
    other_axes,
    regress_on_terms,
    shared_terms,
    sums_from_counts,
    term_shape,
)

# Fibres, and as many sums of them, that show singular vectors: at least, and for each.
_SAMPLE, _SAMPLE_EACH = 500, 32
_FEW_CELLS = 2000  # of residuals that are not worth compressing


@dataclass(frozen=True, eq=False)
class Dense:
    """An array in the memory of one device. Nothing here writes to it.

    ``weights`` is one in observed cells and zero in the others, as ``values`` is
    there. It is None when no cell is missing. If ``is_weighted``, it is anything from
    zero to one, and ``values`` are the cells times their weights. So are all sums and
    products.
    """

    values: Tensor
    weights: Tensor
    placement: Placement
    is_weighted: bool = field(default=False, kw_only=True)
    _counts: dict[Term, Tensor] = field(default_factory=dict, kw_only=True)

    # What a kind of storage tells the search. Only a fit's `storage` takes its name.
    storage: ClassVar = "memory"
    can_be_swept: ClassVar = True  # if not, only its compressed tensors are
    gains_by_compression: ClassVar = True  # if not, a sweep costs less than that
    has_dominant_slabs: ClassVar = False  # which capture SVD starts and signed starts
    is_listed: ClassVar = False  # whether only the observed cells are held
    has_windows: ClassVar = True  # whether `window` can cut it

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes."""
        return tuple(self.values.shape)

    @property
    def size(self) -> int:
        """The number of cells."""
        return prod(self.shape)

    @property
    def is_complete(self) -> bool:
        """Whether every cell is observed."""
        return self.weights is None

    def site_for(self, placement: Placement) -> Placement:
        """Return where a fit of these data can sweep, given where its result lies."""
        return placement

    def held(self) -> "Dense":
        """Return this array in memory, if that costs little."""
        return self

    def to(self, placement: Placement) -> "Dense":
        """Return this array somewhere else."""
        if placement == self.placement:
            return self
        arrays = map_tuples(placement.put, (self.values, self.weights))
        return Dense(arrays[0], arrays[1], placement, is_weighted=self.is_weighted)

    @cached_property
    def total(self) -> float:
        """The sum of squares."""
        with np.errstate(all="ignore"):
            if self.is_weighted:
                return float(self.level_squares(0).sum())
            return float(self.placement.run(reductions.total, self.values))

    def sums(self, term: Term) -> Tensor:
        """Sum over the modes outside a term. The sums keep all axes, and stay here."""
        axes = other_axes(len(self.shape), term)
        return self.placement.run(reductions.sums, self.values, axes)

    def all_sums(self, terms: Terms) -> list[Tensor]:
        """Return the `sums` of several terms."""
        return [*map(self.sums, terms)]

    def counts(self, term: Term) -> Tensor:
        """Count the observed cells in each of those sums."""
        return self.all_counts((term,))[0]

    def all_counts(self, terms: Terms) -> list[Tensor]:
        """Return the `counts` of several terms."""
        for term in {*terms} - self._counts.keys():
            shape = term_shape(self.shape, term)
            self._counts[term] = (
                self.placement.put(np.full(shape, self.size / prod(shape)))
                if self.is_complete
                else self.observed().sums(term)
            )
        return [self._counts[term] for term in terms]

    def offset_sums(self, terms: Terms) -> Callable[[Any], list[Tensor]]:
        """Return what maps offsets to their `sums` over the observed cells."""
        shared = self.all_counts(shared_terms(terms))
        return lambda each: self.placement.run(sums_from_counts, each, shared, terms)

    def term_regressions(self, terms: Terms) -> list[TermRegression]:
        """Return the regression of the observed cells on each term by itself."""
        return [*map(TermRegression, self.all_counts(terms))]

    def observed(self) -> "Dense":
        """Return the weights as an array, with zeros in the missing cells."""
        return Dense(self.weights, None, self.placement)

    def n_observed(self) -> int:
        """Count the observed cells, whatever their weights."""
        return self.size if self.is_complete else int(self.seen().sum())

    def kept_mask(self, placement: Placement) -> Tensor | None:
        """Return which cells are observed, for a result, or None if all are."""
        seen = None if self.is_complete else self.seen()
        return None if seen is None or seen.all() else placement.keep(seen)

    def seen(self) -> Tensor:
        """Return which cells are observed, if some are not."""
        return self.weights > 0

    def observed_share(self, mode: int) -> Array:
        """Return the share of observed cells in each slab of a mode."""
        return fetch(self.counts((mode,))).ravel() * (self.shape[mode] / self.size)

    def level_largest(self, mode: int) -> Array:
        """Return the largest absolute value in each slab of a mode."""
        return self._by_level(reductions.level_largest, tl.maximum, mode)

    def level_highest(self, mode: int) -> Array:
        """Return the highest observed value in each slab of a mode, or -inf."""
        return self._by_level(reductions.level_highest, tl.maximum, mode)

    def level_squares(self, mode: int) -> Array:
        """Return the sum of squares of each slab of a mode."""
        weighted = self.is_weighted
        squares = reductions.weighted_squares if weighted else reductions.squares
        return self._by_level(squares, add, mode)

    def _by_level(self, function: Any, join: Any, mode: int) -> Array:
        if mode:
            return fetch(self._folded(function, join, rest=mode)).ravel()
        parts = [fetch(each).ravel() for _, each in self.tiles(function, rest=mode)]
        return np.concatenate(parts)

    def largest_cell(self) -> tuple[int, ...]:
        """Return the index of a cell with the largest absolute value."""
        flat = int(self.placement.run(reductions.first_largest, self.values))
        return tuple(map(int, np.unravel_index(flat, self.shape)))

    def times(self, multipliers: Any) -> Self:
        """Multiply by a number, or by an array with all axes."""
        return self._mapped(reductions.times, beside=(np.asarray(multipliers),))

    def minus(self, model: Any = None, offsets: Sequence[Tensor] = ()) -> Self:
        """Subtract a model and offsets in the observed cells."""
        return self._mapped(reductions.minus, model, tuple(offsets))

    def imputed_from(self, offsets: Sequence[Tensor]) -> "Dense":
        """Impute the missing cells, or those of slight weight, from offsets."""
        if self.is_complete:
            return self
        return self._mapped(reductions.imputed, beside=tuple(offsets)).as_complete()

    def as_complete(self) -> "Dense":
        """Take the missing cells for zeros, and all cells times their weights."""
        return Dense(self.values, None, self.placement)

    def without_missing(self, mask: Tensor | None) -> "Dense":
        """Mark as missing what is NaN, or False in a mask."""
        weights = self._mapped(reductions.seen, beside=(mask,)).values
        values = self._mapped(reductions.zeroed, beside=(mask,)).values
        return Dense(values, None if weights.min() > 0 else weights, self.placement)

    def weighted(self, weights: Tensor) -> "Dense":
        """Weigh the observed cells, by an array of all axes with entries up to one."""
        beside = (weights,)
        kernels = reductions.times, reductions.weighted
        arrays = (self._mapped(f, beside=beside).values for f in kernels)
        return Dense(next(arrays), next(arrays), self.placement, is_weighted=True)

    def unweighted(self) -> Tensor:
        """Return the cells themselves, with zeros in the missing ones."""
        if not self.is_weighted:
            return self.values
        return self._mapped(reductions.unweighted).values

    def with_nan(self) -> Tensor:
        """Return the cells with NaN in the missing ones."""
        return (self if self.is_complete else self._mapped(reductions.with_nan)).values

    def without_offsets(self, terms: Terms) -> tuple[list[Tensor], Self]:
        """Regress the observed cells on offset terms.

        Returns the offsets, each with all axes kept and centred against the earlier
        ones, and the residuals.
        """
        if not terms:
            return [], self
        offsets, rest = self._regressed(terms)
        if rest.total < 1e-4 * self.total:  # win back the digits lost to large offsets
            more, rest = rest._regressed(terms)
            offsets = [a + b for a, b in zip(offsets, more, strict=True)]
        return offsets, rest

    def _regressed(self, terms: Terms) -> tuple[list[Tensor], Self]:
        offsets = regress_on_terms(self, terms)
        return offsets, self.minus(offsets=offsets)

    def misfit(self, model: Any, terms: Terms) -> tuple[list[Tensor], float]:
        """Return a model's best offsets and its loss, for data free of offsets."""
        offsets = self.best_offsets(model, terms)
        squares = reductions.weighted_misfit if self.is_weighted else reductions.misfit
        return offsets, float(self._folded(squares, add, model, tuple(offsets)))

    def best_offsets(self, model: Any, terms: Terms) -> list[Tensor]:
        """Return the offsets of a model's residuals, for data free of offsets."""
        if self.is_complete or not terms:
            return self.own_offsets(model, terms)
        tiles = self.tiles(reductions.rest_sums, model, rest=terms)
        parts = zip(*(sums for _, sums in tiles), strict=True)
        return regress_on_terms(
            self, terms, self.placement.run(reductions.joined_sums, [*parts], terms)
        )

    def own_offsets(self, model: Any, terms: Terms) -> list[Tensor]:
        """Return the offsets that cancel a model's means over all cells."""
        return self.placement.run(reductions.own_offsets, model, terms) if terms else []

    def contract(self, rows: Array, mode: int) -> "Dense":
        """Contract a mode with (m, I) rows. Missing cells count as zeros."""
        values = self.placement.run(reductions.contract, self.values, rows, mode)
        return Dense(values, None, self.placement)

    def right_hand_side(self, model: Any, mode: int) -> Array:
        """Return X_(n) Z' for a model F_n Z, (R, I_mode): for CP a weighted MTTKRP."""
        run = self.placement.run
        return fetch(run(reductions.contract_others, self.values, model, mode))

    def window(self, index: tuple[slice, ...]) -> "Dense":
        """Return some of the cells of an array in memory."""
        values, weights = map_tuples(lambda a: a[index], (self.values, self.weights))
        return Dense(values, weights, self.placement, is_weighted=self.is_weighted)

    def row_products(self, rows: Array) -> Array:
        """Multiply the slabs of mode 0 by (m, the other modes...): (I, m)."""
        flat = Dense(self.values.reshape(self.shape[0], -1), None, self.placement)
        return fetch(flat.contract(rows.reshape(len(rows), -1), 1).values)

    def slabs(self, levels: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the values and the weights of some slabs of mode 0, on the host."""
        index = self.placement.put(levels)
        return zip(*fetch((self.values[index], self.weights[index])), strict=True)

    def leading_rows(self, mode: int, count: int) -> Array:
        """Return about the leading singular vectors of a mode, at most ``count``.

        They are those of a sample of the fibres, and of random sums over all fibres,
        which hold what the sample has missed.
        """
        rng, shape = np.random.default_rng(0), self.shape
        size, n_fibres = shape[mode], self.size // shape[mode]
        picks = gaussian = None
        end = max({0, len(shape) - 1} - {mode}, key=shape.__getitem__)
        if n_fibres > 4 * (sample := max(_SAMPLE, _SAMPLE_EACH * count)):
            picks = np.sort(rng.choice(n_fibres, sample, replace=False))
            n_sums = -(-sample * shape[end] // n_fibres)
            gaussian = rng.standard_normal((n_sums, shape[end]))
            gaussian *= (sample / (n_sums * n_fibres)) ** 0.5
        arguments = self.values, picks, gaussian, mode, end
        sketch = self.placement.run(reductions.sketch, *arguments)
        if size <= 4 * count + 10:
            gram = fetch(self.placement.run(reductions.gram, sketch))
            return np.linalg.eigh(gram)[1].T[::-1][:count]
        rows = rng.standard_normal((count + 3, size))
        for _ in range(3):  # subspace iteration
            image = fetch(self.placement.run(reductions.iterate, sketch, rows))
            rows = np.linalg.svd(image.T, full_matrices=False)[0].T
        return rows[:count]

    def compressed_residuals(
        self, model: Any, offsets: Sequence[Tensor]
    ) -> tuple["Dense", list[Array | None]]:
        """Return residuals that keep their largest component, and the rows for that.

        One mode is compressed on its leading singular vectors. Unlike those of
        `leading_rows`, they come from all fibres. Missing cells count as zeros.
        """
        bases: list[Array | None] = [None] * len(self.shape)
        if self.size <= _FEW_CELLS:
            return self.minus(model, offsets).as_complete(), bases
        # A longer mode has a dearer Gram matrix, and a shorter one leaves more cells.
        # Mode 0 needs all residuals at once, so it is the last resort.
        costs = [(n + 1000 / n) * (1 if m else 10) for m, n in enumerate(self.shape)]
        mode = int(np.argmin(costs))
        gram = self._residual_gram(model, offsets, mode)
        rows = np.linalg.eigh(gram)[1].T[-min(4, len(gram) // 8 or 1) :].copy()
        bases[mode] = rows
        return self._residual_product(model, offsets, rows, mode), bases

    def _residual_gram(self, model: Any, offsets: Sequence[Tensor], mode: int) -> Array:
        if mode:
            gram = self._folded(reductions.rest_gram, add, model, tuple(offsets), mode)
            return fetch(gram)
        values = self.minus(model, offsets).values.reshape(self.shape[0], -1)
        return fetch(self.placement.run(reductions.gram, values))

    def _residual_product(
        self, model: Any, offsets: Sequence[Tensor], rows: Array, mode: int
    ) -> "Dense":
        if not mode:
            return self.minus(model, offsets).contract(rows, mode)
        last = self.placement.put(rows), mode
        parts = self.tiles(reductions.rest_product, model, tuple(offsets), last)
        shape = (*self.shape[:mode], len(rows), *self.shape[mode + 1 :])
        return Dense(assemble(parts, shape, self.placement), None, self.placement)

    def fibres(self, mode: int) -> "Dense":
        """Return the fibres along a mode as columns, in the highest precision."""
        wide = self.placement.widest()
        values, weights = wide.run(reductions.fibres, (self.values, self.weights), mode)
        return Dense(values, weights, wide, is_weighted=self.is_weighted)

    def few_fibres(self, mode: int) -> "Dense":
        """Return at most I columns with the cross-products of complete `fibres`."""
        size, wide = self.shape[mode], self.placement.widest()
        if self.size <= size * size:
            return self.fibres(mode)
        root = self.placement.run(reductions.fibre_root, self.values, mode, wide)
        return Dense(root, None, wide)

    def tiles(
        self, function: Any, model: Any = None, beside: Any = (), rest: Any = None
    ) -> Iterator[tuple[int, Tensor]]:
        """Call a function for tiles of mode 0. ``beside`` are cut like the data."""
        model, beside = map_tuples(self.placement.put, (model, beside))
        arrays = self.values, self.weights, beside
        for start, length in tiles_of(self.shape):
            with self.placement.active():
                found = reductions.on_tile(
                    function, np.array(start), length, arrays, model, rest
                )
            yield start, found

    def _folded(
        self,
        function: Any,
        join: Any,
        model: Any = None,
        beside: Any = (),
        rest: Any = None,
    ) -> Tensor:
        arrays = self.values, self.weights, beside
        run = self.placement.run
        return run(reductions.folded, function, join, arrays, model, rest)

    def _mapped(self, function: Any, model: Any = None, beside: Any = ()) -> Self:
        if self.placement.compiles or len(tiles_of(self.shape)) == 1:
            values = self.placement.run(
                reductions.on_all, function, self.values, self.weights, beside, model
            )
            return replace(self, values=self.placement.put(values, as_float=True))
        parts = self.tiles(function, model, beside)
        return replace(self, values=assemble(parts, self.shape, self.placement))


def model_values(model: Any, offsets: Sequence[Tensor], placement: Placement) -> Tensor:
    """Return the values of a model and its offsets, formed where they are wanted."""
    return placement.run(reductions.model_cells, model, tuple(offsets))
