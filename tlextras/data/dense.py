"""The passes that read an array. They run where it lies, and return little.

Models, starts and results know the data only through `Dense`, so another kind of
storage is a subclass: `blocked.Blocked`, `scattered.Scattered`.
A model is passed as a core and factors
(R, I): a core with one axis holds the weights of CP, and None is the identity.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import tensorly as tl

from ..backend import (
    Array,
    Placement,
    Tensor,
    compiled,
    consuming,
    fetch,
    map_tuples,
)
from ..backend.indexing import assemble, blocks_of, window
from ..backend.linalg import highest, sum_of_squares
from ..backend.products import contract_all_but, expand, mode_product, sum_axes, unfold
from .offsets import (
    Term,
    Terms,
    model_means,
    other_axes,
    regress_on_terms,
    shared_terms,
    sums_from_counts,
)

_SLIGHT = 2**-7  # a weight below which a cell counts as partly missing for a start
# Fibres, and as many sums of them, that show singular vectors: at least, and for each.
_SAMPLE, _SAMPLE_EACH = 500, 32


@dataclass(frozen=True, eq=False)
class Dense:
    """An array in the memory of one device. Nothing here writes to it.

    ``weights`` is one in observed cells and zero in the others, as ``values`` is
    there. It is None when no cell is missing. If ``graded``, it is anything from zero
    to one, and ``values`` are the cells times their weights. So are all sums and
    products.
    """

    values: Tensor
    weights: Tensor
    placement: Placement
    graded: bool = field(default=False, kw_only=True)
    _counts: dict[Term, Tensor] = field(default_factory=dict, kw_only=True)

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

    @property
    def storage(self) -> str:
        """How the cells are held: "memory", "blocks" or "sparse"."""
        return "memory"

    def held(self) -> "Dense":
        """Return this array in memory, if that costs little."""
        return self

    def to(self, placement: Placement) -> "Dense":
        """Return this array somewhere else."""
        if placement == self.placement:
            return self
        arrays = map_tuples(placement.put, (self.values, self.weights))
        return Dense(arrays[0], arrays[1], placement, graded=self.graded)

    @cached_property
    def total(self) -> float:
        """The sum of squares."""
        with np.errstate(all="ignore"):
            if self.graded:
                return float(self.level_squares(0).sum())
            return float(self.placement.run(_total, self.values))

    def sums(self, term: Term) -> Tensor:
        """Sum over the modes outside a term. The sums keep all axes, and stay here."""
        axes = other_axes(len(self.shape), term)
        return self.placement.run(_sums, self.values, axes)

    def all_sums(self, terms: Terms) -> list[Tensor]:
        """Return the `sums` of several terms."""
        return [*map(self.sums, terms)]

    def counts(self, term: Term) -> Tensor:
        """Count the observed cells in each of those sums."""
        return self.all_counts((term,))[0]

    def all_counts(self, terms: Terms) -> list[Tensor]:
        """Return the `counts` of several terms."""
        for term in {*terms} - self._counts.keys():
            shape = [n if mode in term else 1 for mode, n in enumerate(self.shape)]
            self._counts[term] = (
                self.placement.put(np.full(shape, self.size / prod(shape)))
                if self.is_complete
                else Dense(self.weights, None, self.placement).sums(term)
            )
        return [self._counts[term] for term in terms]

    def offset_sums(self, terms: Terms) -> Callable[[Any], list[Tensor]]:
        """Return what maps offsets to their `sums` over the observed cells."""
        shared = self.all_counts(shared_terms(terms))
        return lambda each: self.placement.run(sums_from_counts, each, shared, terms)

    def seen(self) -> Tensor:
        """Return which cells are observed, if some are not."""
        return self.weights > 0

    def observed_share(self, mode: int) -> Array:
        """Return the share of observed cells in each slab of a mode."""
        return fetch(self.counts((mode,))).ravel() * (self.shape[mode] / self.size)

    def level_largest(self, mode: int) -> Array:
        """Return the largest absolute value in each slab of a mode."""
        parts = [fetch(each) for _, each in self.blocks(_level_largest, rest=mode)]
        return np.max(parts, 0) if mode else np.concatenate(parts)

    def level_highest(self, mode: int) -> Array:
        """Return the highest observed value in each slab of a mode, or -inf."""
        parts = [fetch(each) for _, each in self.blocks(_level_highest, rest=mode)]
        return np.max(parts, 0) if mode else np.concatenate(parts)

    def level_squares(self, mode: int) -> Array:
        """Return the sum of squares of each slab of a mode."""
        axes = other_axes(len(self.shape), (mode,))
        found = self.blocks(_graded_squares if self.graded else _squares, rest=axes)
        parts = [fetch(each).ravel() for _, each in found]
        return np.sum(parts, 0) if mode else np.concatenate(parts)

    def largest_cell(self) -> tuple[int, ...]:
        """Return the index of a cell with the largest absolute value."""
        flat = int(self.placement.run(_first_largest, self.values))
        return tuple(map(int, np.unravel_index(flat, self.shape)))

    def times(self, multipliers: Any) -> Self:
        """Multiply by a number, or by an array with all axes."""
        return self._mapped(_times, beside=(np.asarray(multipliers),))

    def minus(
        self, model: Any = None, offsets: Sequence[Tensor] = (), spent: Tensor = None
    ) -> Self:
        """Subtract a model and offsets in the observed cells.

        The result may take over the memory of a ``spent`` array like this one.
        """
        return self._mapped(_minus, model, tuple(offsets), spent)

    def filled_from(self, offsets: Sequence[Tensor]) -> "Dense":
        """Fill the missing cells, or those of slight weight, from offsets."""
        if self.is_complete:
            return self
        return self._mapped(_filled, beside=tuple(offsets)).as_complete()

    def as_complete(self) -> "Dense":
        """Take the missing cells for zeros, and all cells times their weights."""
        return Dense(self.values, None, self.placement)

    def without_missing(self, mask: Tensor | None) -> "Dense":
        """Mark as missing what is NaN, or False in a mask."""
        weights = self._mapped(_seen, beside=(mask,)).values
        values = self._mapped(_zeroed, beside=(mask,)).values
        return Dense(values, None if weights.min() > 0 else weights, self.placement)

    def weighted(self, weights: Tensor) -> "Dense":
        """Weigh the observed cells, by an array of all axes with entries up to one."""
        beside = (weights,)
        arrays = (self._mapped(f, beside=beside).values for f in (_times, _weights))
        return Dense(next(arrays), next(arrays), self.placement, graded=True)

    def unweighted(self) -> Tensor:
        """Return the cells themselves, with zeros in the missing ones."""
        return self._mapped(_unweighted).values if self.graded else self.values

    def with_nan(self) -> Tensor:
        """Return the cells with NaN in the missing ones."""
        return self.values if self.is_complete else self._mapped(_with_nan).values

    def without_offsets(self, terms: Terms) -> tuple[list[Tensor], Self]:
        """Regress the observed cells on offset terms.

        Returns the offsets, each with all axes kept and centred against the earlier
        ones, and the residuals.
        """
        if not terms:
            return [], self
        offsets = regress_on_terms(self, terms)
        rest = self.minus(offsets=offsets)
        if rest.total < 1e-4 * self.total:  # win back the digits lost to large offsets
            more = regress_on_terms(rest, terms)
            offsets = [a + b for a, b in zip(offsets, more, strict=True)]
            rest = rest.minus(offsets=more)
        return offsets, rest

    def misfit(self, model: Any, terms: Terms) -> tuple[list[Tensor], float]:
        """Return a model's best offsets and its loss, for data free of offsets."""
        offsets = self.best_offsets(model, terms)
        squares = _graded_misfit if self.graded else _misfit
        parts = [each for _, each in self.blocks(squares, model, tuple(offsets))]
        return offsets, sum(map(float, parts))

    def best_offsets(self, model: Any, terms: Terms) -> list[Tensor]:
        """Return the offsets of a model's residuals, for data free of offsets."""
        if self.is_complete or not terms:
            return self.own_offsets(model, terms)
        parts = zip(
            *(p for _, p in self.blocks(_rest_sums, model, rest=terms)), strict=True
        )
        return regress_on_terms(
            self, terms, self.placement.run(_joined, [*parts], terms)
        )

    def own_offsets(self, model: Any, terms: Terms) -> list[Tensor]:
        """Return the offsets that cancel a model's means over all cells."""
        return self.placement.run(_own_offsets, model, terms) if terms else []

    def contract(self, rows: Array, mode: int) -> "Dense":
        """Contract a mode with (m, I) rows. Missing cells count as zeros."""
        values = self.placement.run(_contract, self.values, rows, mode)
        return Dense(values, None, self.placement)

    def cross(self, model: Any, mode: int) -> Array:
        """Contract all other modes with a model, which leaves (R, I_mode)."""
        return fetch(self.placement.run(_cross, self.values, model, mode))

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
        picks = mixes = None
        end = max({0, len(shape) - 1} - {mode}, key=shape.__getitem__)
        if n_fibres > 4 * (sample := max(_SAMPLE, _SAMPLE_EACH * count)):
            picks = np.sort(rng.choice(n_fibres, sample, replace=False))
            count_mixes = -(-sample * shape[end] // n_fibres)
            mixes = rng.standard_normal((count_mixes, shape[end]))
            mixes *= (sample / (count_mixes * n_fibres)) ** 0.5
        sketch = self.placement.run(_sketch, self.values, picks, mixes, mode, end)
        if size <= 4 * count + 10:
            gram = fetch(self.placement.run(_gram, sketch))
            return np.linalg.eigh(gram)[1].T[::-1][:count]
        rows = rng.standard_normal((count + 3, size))
        for _ in range(3):  # subspace iteration
            image = fetch(self.placement.run(_iterate, sketch, rows))
            rows = np.linalg.svd(image.T, full_matrices=False)[0].T
        return rows[:count]

    def fibres(self, mode: int) -> "Dense":
        """Return the fibres along a mode as columns, in the highest precision."""
        wide = self.placement.widest()
        values, weights = wide.run(_fibres, (self.values, self.weights), mode)
        return Dense(values, weights, wide, graded=self.graded)

    def blocks(
        self, function: Any, model: Any = None, beside: Any = (), rest: Any = None
    ) -> Iterator[tuple[int, Tensor]]:
        """Call a function for blocks of mode 0. ``beside`` are cut like the data."""
        model, beside = map_tuples(self.placement.put, (model, beside))
        arrays = self.values, self.weights, beside
        for start, length in blocks_of(self.shape):
            with self.placement.active():
                found = _block(function, np.array(start), length, arrays, model, rest)
            yield start, found

    def _mapped(
        self, function: Any, model: Any = None, beside: Any = (), spent: Tensor = None
    ) -> Self:
        if self.placement.compiles or len(blocks_of(self.shape)) == 1:
            values = self.placement.run(
                _whole if spent is None else _over,
                spent,
                function,
                self.values,
                self.weights,
                beside,
                model,
            )
            return replace(self, values=self.placement.put(values, as_float=True))
        parts = self.blocks(function, model, beside)
        return replace(self, values=assemble(parts, self.shape, self.placement))


def model_values(model: Any, offsets: Sequence[Tensor], placement: Placement) -> Tensor:
    """Return the values of a model and its offsets, formed where they are wanted."""
    return placement.run(_model_values, model, tuple(offsets))


@compiled
def _block(
    function: Any, start: Any, length: int, arrays: Any, model: Any, rest: Any
) -> Any:
    def cut(array: Tensor) -> Tensor:
        shared = not array.ndim or len(array) == 1
        return array if shared else window(array, start, length)

    if model is not None:
        core, (first, *others) = model
        if first is None:
            core = window(core, start, length)
        else:
            first = window(first, start, length, axis=1)
        model = core, (first, *others)
    last = (model,) if rest is None else (rest,) if model is None else (model, rest)
    return function(*map_tuples(cut, arrays), *last)


def _applied(_: Tensor, function: Any, *arguments: Any) -> Tensor:
    return function(*arguments)


_whole, _over = compiled(_applied), consuming(_applied)


def _batch(model: Any) -> Any:
    return map_tuples(lambda array: array[None], tuple(model))


@compiled
def _model_values(model: Any, offsets: tuple[Tensor, ...]) -> Tensor:
    return sum(offsets, expand(*_batch(model))[0])


_total, _sums = compiled(sum_of_squares), compiled(sum_axes)


@compiled
def _first_largest(values: Tensor) -> Tensor:
    return tl.argmax(abs(values).reshape(-1))


def _level_largest(values: Tensor, _: Any, __: Any, mode: int) -> Tensor:
    return _level_highest(abs(values), None, None, mode)


def _level_highest(values: Tensor, weights: Tensor, _: Any, mode: int) -> Tensor:
    values = values if weights is None else tl.where(weights > 0, values, -np.inf)
    values = values.reshape(prod(values.shape[:mode]), values.shape[mode], -1)
    return highest(highest(values, 0), 2)[0, :, 0]


def _squares(values: Tensor, _: Any, __: Any, axes: tuple[int, ...]) -> Tensor:
    return sum_axes(values * values, axes)


def _unweighted(values: Tensor, weights: Tensor, *_: Any) -> Tensor:
    return values / tl.where(weights > 0, weights, 1.0)


def _graded_squares(values: Tensor, weights: Tensor, _: Any, axes: Any) -> Tensor:
    return sum_axes(values * _unweighted(values, weights), axes)


def _weights(values: Tensor, weights: Tensor, more: tuple[Tensor], _: Any) -> Tensor:
    return more[0] * (1 + 0 * values if weights is None else weights)


def _times(values: Tensor, _: Any, multipliers: tuple[Tensor], __: Any) -> Tensor:
    return values * multipliers[0]


def _seen(values: Tensor, _: Any, masks: tuple[Tensor], __: Any = None) -> Tensor:
    return values == values if masks[0] is None else (values == values) & masks[0]


def _zeroed(values: Tensor, *rest: Any) -> Tensor:
    return tl.where(_seen(values, *rest), values, 0.0)


def _filled(values: Tensor, weights: Tensor, offsets: Any, _: Any) -> Tensor:
    trusted = tl.where(weights > _SLIGHT, weights, _SLIGHT)
    return (values + (trusted - weights) * sum(offsets)) / trusted


def _with_nan(values: Tensor, weights: Tensor, *_: Any) -> Tensor:
    return tl.where(weights > 0, _unweighted(values, weights), np.nan)


def _minus(values: Tensor, weights: Tensor, offsets: Any, model: Any) -> Tensor:
    # Steps in place save temporaries, so the first one makes an array of our own.
    if model is None and weights is None:
        rest, offsets = values - offsets[0] if offsets else values * 1, offsets[1:]
    else:
        rest = 0 * values if model is None else _negative(model)
    for offset in offsets:
        rest -= offset
    if weights is not None:
        rest *= weights
    if model is not None or weights is not None:
        rest += values
    return rest


def _negative(model: Any) -> Tensor:
    return expand(*_batch((-model[0], model[1])))[0]


def _graded_misfit(values: Tensor, weights: Tensor, *model: Any) -> Tensor:
    rest = _minus(values, weights, *model)
    return (rest * _unweighted(rest, weights)).sum()


def _misfit(*arguments: Any) -> Tensor:
    return sum_of_squares(_minus(*arguments))


def _rest_sums(*arguments: Any) -> list[Tensor]:
    *given, terms = arguments
    rest = _minus(*given)
    return [sum_axes(rest, other_axes(rest.ndim, term)) for term in terms]


@compiled
def _joined(parts: list[tuple[Tensor, ...]], terms: Terms) -> list[Tensor]:
    pairs = zip(parts, terms, strict=True)
    return [tl.concatenate(each) if 0 in term else sum(each) for each, term in pairs]


@compiled
def _own_offsets(model: Any, terms: Terms) -> list[Tensor]:
    return [-each[0] for each in model_means(_batch(model), terms)]


@compiled
def _contract(values: Tensor, rows: Tensor, mode: int) -> Tensor:
    return mode_product(values[None], rows[None], mode)[0]


@compiled
def _cross(values: Tensor, model: Any, mode: int) -> Tensor:
    core, factors = _batch(model)
    return contract_all_but(values[None], core, factors, mode)[0]


@compiled
def _sketch(
    values: Tensor, picks: Tensor, mixes: Tensor, mode: int, end: int
) -> Tensor:
    matrix = unfold(values[None], mode)[0]
    if picks is None:
        return matrix
    sums = unfold(mode_product(values[None], mixes[None], end), mode)[0]
    return tl.concatenate([matrix[:, picks], sums], axis=1)


@compiled
def _gram(matrix: Tensor) -> Tensor:
    return matrix @ matrix.mT


@compiled
def _iterate(matrix: Tensor, rows: Tensor) -> Tensor:
    return rows @ matrix @ matrix.mT


@compiled
def _fibres(arrays: tuple[Tensor, ...], mode: int) -> tuple[Tensor, ...]:
    return map_tuples(lambda array: unfold(array[None], mode)[0], arrays)
