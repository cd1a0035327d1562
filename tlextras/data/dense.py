"""The passes that read an array. They run where it lies, and return little.

Models, starts and results know the data only through `Dense`, so another kind of
storage is another class with its methods. A model is passed as a core and factors
(R, I): a core with one axis holds the weights of CP, and None is the identity.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import tensorly as tl

from ..backend import Array, Placement, Tensor, compiled, fetch, map_tuples
from ..backend.indexing import assemble, blocks_of
from ..backend.linalg import sum_of_squares
from ..backend.products import contract_all_but, expand, mode_product, sum_axes, unfold
from .offsets import Term, Terms, centred_in_turn, other_axes, regress_on_terms

_SKETCH = 1000  # sums of fibres from which singular vectors are estimated


@dataclass(frozen=True, eq=False)
class Dense:
    """An array in the memory of one device. Nothing here writes to it.

    ``weights`` is one in observed cells and zero in the others, as ``values`` is
    there. It is None when no cell is missing.
    """

    values: Tensor
    weights: Tensor | None
    placement: Placement
    _counts: dict[Term, Tensor] = field(default_factory=dict)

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

    def to(self, placement: Placement) -> "Dense":
        """Return this array somewhere else."""
        if placement == self.placement:
            return self
        arrays = map_tuples(placement.put, (self.values, self.weights))
        return Dense(arrays[0], arrays[1], placement)

    @cached_property
    def total(self) -> float:
        """The sum of squares."""
        with np.errstate(all="ignore"):
            return float(self.placement.run(_total, self.values))

    def sums(self, term: Term) -> Tensor:
        """Sum over the modes outside a term. The sums keep all axes, and stay here."""
        axes = other_axes(len(self.shape), term)
        return self.placement.run(_sums, self.values, axes)

    def counts(self, term: Term) -> Tensor:
        """Count the observed cells in each of those sums."""
        if term not in self._counts:
            shape = [n if mode in term else 1 for mode, n in enumerate(self.shape)]
            self._counts[term] = (
                self.placement.put(np.full(shape, self.size / prod(shape)))
                if self.is_complete
                else replace(self, values=self.weights).sums(term)
            )
        return self._counts[term]

    def observed_share(self, mode: int) -> Array:
        """Return the share of observed cells in each slab of a mode."""
        return fetch(self.counts((mode,))).ravel() * (self.shape[mode] / self.size)

    def level_largest(self, mode: int) -> Array:
        """Return the largest absolute value in each slab of a mode."""
        parts = [fetch(each) for _, each in self.blocks(_level_largest, rest=mode)]
        return np.max(parts, 0) if mode else np.concatenate(parts)

    def level_squares(self, mode: int) -> Array:
        """Return the sum of squares of each slab of a mode."""
        axes = other_axes(len(self.shape), (mode,))
        parts = [fetch(each).ravel() for _, each in self.blocks(_squares, rest=axes)]
        return np.sum(parts, 0) if mode else np.concatenate(parts)

    def times(self, multipliers: Any) -> Self:
        """Multiply by a number, or by an array with all axes."""
        return self._mapped(_times, beside=(np.asarray(multipliers),))

    def minus(self, model: Any = None, offsets: Sequence[Tensor] = ()) -> Self:
        """Subtract a model and offsets in the observed cells."""
        return self._mapped(_minus, model, tuple(offsets))

    def filled(self, offsets: Sequence[Tensor]) -> "Dense":
        """Return a complete array: this one plus offsets in every cell."""
        whole = Dense(self.values, None, self.placement)
        return whole.minus(offsets=[-each for each in offsets])

    def without_missing(self, mask: Tensor | None) -> "Dense":
        """Mark as missing what is NaN, or False in a mask."""
        weights = self._mapped(_seen, beside=(mask,)).values
        values = self._mapped(_zeroed, beside=(mask,)).values
        return Dense(values, None if weights.min() > 0 else weights, self.placement)

    def with_nan(self) -> Tensor:
        """Return the values with NaN in missing cells."""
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
        if terms and not self.is_complete:
            offsets, rest = self.minus(model).without_offsets(terms)
            return offsets, rest.total
        offsets = self.own_offsets(model, terms)
        parts = [each for _, each in self.blocks(_misfit, model, tuple(offsets))]
        return offsets, sum(map(float, parts))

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

    def leading_rows(self, mode: int, count: int) -> Array:
        """Return about the leading singular vectors of a mode, at most ``count``.

        They are those of a sketch, in which every fibre is added with a random sign.
        """
        rng, size = np.random.default_rng(0), self.shape[mode]
        signs = rng.choice([-1.0, 1.0], max(1, self.size // size // _SKETCH))
        sketch = self.placement.run(_sketch, self.values, signs, mode)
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
        return Dense(values, weights, wide)

    def blocks(
        self, function: Any, model: Any = None, beside: Any = (), rest: Any = None
    ) -> Iterator[tuple[int, Tensor]]:
        """Call a function for blocks of mode 0. ``beside`` are cut like the data."""
        model, beside = map_tuples(self.placement.put, (model, beside))
        for rows in blocks_of(self.shape, self.placement):

            def cut(array: Tensor, rows: slice = rows) -> Tensor:
                whole = rows.stop is None or not array.ndim or len(array) == 1
                return array if whole else array[rows]

            part = model
            if model is not None and rows.stop is not None:
                core, (first, *others) = model
                core, first = (cut(core), None) if first is None else (core, first)
                part = core, (None if first is None else first[:, rows], *others)
            arrays = map_tuples(cut, (self.values, self.weights, beside))
            with self.placement.active():
                found = function(*arrays, part if rest is None else rest)
            yield rows.start or 0, found

    def _mapped(self, function: Any, model: Any = None, beside: Any = ()) -> Self:
        parts = self.blocks(function, model, beside)
        if len(blocks_of(self.shape, self.placement)) == 1:
            return replace(
                self, values=self.placement.put(next(parts)[1], as_float=True)
            )
        return replace(self, values=assemble(parts, self.shape, self.placement))


def model_values(model: Any, offsets: Sequence[Tensor], placement: Placement) -> Tensor:
    """Return the values of a model and its offsets, formed where they are wanted."""
    return placement.run(_model_values, model, tuple(offsets))


def _batch(model: Any) -> Any:
    return map_tuples(lambda array: array[None], tuple(model))


@compiled
def _model_values(model: Any, offsets: tuple[Tensor, ...]) -> Tensor:
    return sum(offsets, expand(*_batch(model))[0])


_total, _sums = compiled(sum_of_squares), compiled(sum_axes)


@compiled
def _level_largest(values: Tensor, _: Any, __: Any, mode: int) -> Tensor:
    return tl.max(abs(unfold(values[None], mode)[0]), axis=1)


@compiled
def _squares(values: Tensor, _: Any, __: Any, axes: tuple[int, ...]) -> Tensor:
    return sum_axes(values * values, axes)


@compiled
def _times(values: Tensor, _: Any, multipliers: tuple[Tensor], __: Any) -> Tensor:
    return values * multipliers[0]


@compiled
def _seen(values: Tensor, _: Any, masks: tuple[Tensor], __: Any = None) -> Tensor:
    return values == values if masks[0] is None else (values == values) & masks[0]


@compiled
def _zeroed(values: Tensor, *rest: Any) -> Tensor:
    return tl.where(_seen(values, *rest), values, 0.0)


@compiled
def _with_nan(values: Tensor, weights: Tensor, *_: Any) -> Tensor:
    return tl.where(weights > 0, values, np.nan)


@compiled
def _minus(values: Tensor, weights: Tensor, offsets: Any, model: Any) -> Tensor:
    if model is not None:
        values = values - expand(*_batch(model))[0]
    for offset in offsets:
        values = values - offset
    return values if weights is None else values * weights


@compiled
def _misfit(*arguments: Any) -> Tensor:
    return sum_of_squares(_minus(*arguments))


@compiled
def _own_offsets(model: Any, terms: Terms) -> list[Tensor]:
    def means(term: Term) -> Tensor:
        core, factors = _batch(model)
        for mode in other_axes(len(factors), term):
            own, axis = (
                (core, mode + 1) if factors[mode] is None else (factors[mode], 2)
            )
            own = sum_axes(own, (axis,)) / own.shape[axis]
            if factors[mode] is None:
                core = own
            else:
                factors = (*factors[:mode], own, *factors[mode + 1 :])
        return -expand(core, factors)[0]

    return centred_in_turn([means(term) for term in terms], terms)


@compiled
def _contract(values: Tensor, rows: Tensor, mode: int) -> Tensor:
    return mode_product(values[None], rows[None], mode)[0]


@compiled
def _cross(values: Tensor, model: Any, mode: int) -> Tensor:
    return contract_all_but(values[None], *_batch(model), mode)[0]


@compiled
def _sketch(values: Tensor, signs: Tensor, mode: int) -> Tensor:
    matrix, count = unfold(values[None], mode)[0], len(signs)
    if count == 1:
        return matrix
    width = matrix.shape[1] // count
    if mode == values.ndim - 1:  # the fibres are rows in memory
        sums = signs @ matrix.mT[: count * width].reshape(count, -1)
        sums = sums.reshape(width, -1).mT
    else:
        sums = signs @ matrix[:, : count * width].reshape(-1, count, width)
    return tl.concatenate([sums, matrix[:, count * width :]], axis=1)


@compiled
def _gram(matrix: Tensor) -> Tensor:
    return matrix @ matrix.mT


@compiled
def _iterate(matrix: Tensor, rows: Tensor) -> Tensor:
    return rows @ matrix @ matrix.mT


@compiled
def _fibres(arrays: tuple[Tensor, ...], mode: int) -> tuple[Tensor, ...]:
    return map_tuples(lambda array: unfold(array[None], mode)[0], arrays)
