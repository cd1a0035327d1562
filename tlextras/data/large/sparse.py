"""The reductions of a sparse array in COO format, whose absent cells are zeros.

Offsets are kept beside the stored cells. Time and memory follow the number of those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from math import prod
from operator import imul
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from ...backend import HOST, Array, Tensor, fetch, on_host, with_batch
from ...backend.primitives import sum_axes
from ...tenalg.products import (
    Implicit,
    diagonal_core,
    host_unfold,
    model_gram,
    multi_mode_product,
    right_hand_side,
)
from ..dense import Dense, model_values
from ..limits import check_whole, is_small
from ..offsets import Term, Terms, centred_parts, other_axes, term_shape
from .products import Bases, LargeArray, equivalent_fibres

_CHUNK = 2**17  # entries of the rows that are gathered at once, to stay in the cache


@dataclass(frozen=True, eq=False)
class COOTensor(Implicit):
    """The ``stored`` values at ``index``, less ``offsets`` with all axes kept."""

    index: tuple[Array, ...]
    stored: Array
    shape: tuple[int, ...]
    offsets: tuple[Array, ...] = ()
    factors: tuple[Array | None, ...] = ()

    def with_factors(self, factors: Sequence[Array | None]) -> Self:
        """Note further factors."""
        pairs = zip(self.factors or factors, factors, strict=True)
        return replace(self, factors=tuple(a if b is None else b for a, b in pairs))

    def mttkrp(self, mode: int) -> Array:
        """Return the MTTKRP for one mode."""
        factors: Any = self.factors
        lead, others = factors[mode].shape[:2], other_axes(len(factors), (mode,))
        columns = {m: factors[m].reshape(prod(lead), -1).T.copy() for m in others}
        found = self._summed((mode,), columns, prod(lead), imul).T.reshape(*lead, -1)
        for offset in self.offsets:
            own = self._for(offset)
            found -= right_hand_side(offset[None], np.ones(lead), own, mode)
        return found

    def evaluated(self) -> Array:
        """Contract the modes that have a factor."""
        given = {m: f for m, f in enumerate(self.factors) if f is not None}
        if len(given) == len(self.shape):  # the widest goes last, on a small array
            last = max(given, key=lambda mode: given[mode].shape[1])
            only = [given.pop(m) if m == last else None for m in range(len(self.shape))]
            rest = replace(self, factors=tuple(map(given.get, range(len(only)))))
            return multi_mode_product(rest.evaluated(), only)
        kept = other_axes(len(self.shape), tuple(given))
        sizes = [self.shape[m] for m in kept] + [f.shape[1] for f in given.values()]
        what = "A product of the sparse array"
        check_whole(sizes, what, "Give every mode a rank.", 8)
        found = []
        for start in range(max(map(len, given.values()), default=1)):
            columns = {mode: f[start].T.copy() for mode, f in given.items()}
            sums = self._summed(kept, columns, prod(sizes[len(kept) :]), _outer)
            found.append(sums.reshape(sizes).transpose(np.argsort([*kept, *given])))
        means = (multi_mode_product(a[None], self._for(a)) for a in self.offsets)
        return reduce(np.subtract, means, np.array(found))

    def _for(self, offset: Array) -> list[Any]:
        """Return the factors for an offset: summed where it is constant."""
        pairs = zip(self.factors, offset.shape, strict=True)
        return [f if f is None or n > 1 else f.sum(-1, keepdims=True) for f, n in pairs]

    def _summed(
        self, kept: Term, columns: dict[int, Array], width: int, product: Callable
    ) -> Array:
        """Add up, by the levels of some modes, the cells times their rows of (I, R)."""
        sizes = [self.shape[mode] for mode in kept]
        found = np.zeros((prod(sizes), width))
        length = max(_CHUNK // width, 4 * len(found))
        steps = np.arange(min(length, len(self.stored)) + 1)
        for at in range(0, len(self.stored), length):
            index = [each[at : at + length] for each in self.index]
            rows = [each.take(index[mode], 0) for mode, each in columns.items()]
            places = [index[mode] for mode in kept]
            flat = places[0] if len(kept) == 1 else np.ravel_multi_index(places, sizes)
            parts = self.stored[at : at + length], flat, steps[: len(flat) + 1]
            matrix = sparse.csc_array(parts, (len(found), len(flat)))
            found += matrix @ reduce(product, rows or [np.ones((len(flat), 1))])
        return found


def _outer(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


@dataclass(frozen=True, eq=False)
class SparseArray(LargeArray):
    """The `COOTensor` in ``values``. It may be less a ``model``, as residuals are."""

    model: Any = field(default=None, kw_only=True)

    storage: ClassVar = "sparse"
    gains_by_compression: ClassVar = False
    has_dominant_slabs: ClassVar = True

    @classmethod
    def of(cls, array: Any) -> Self:
        """Copy one of SciPy's sparse arrays. Entries of one cell are added up."""
        own, shape = sparse.coo_array(array), tuple(map(int, array.shape))
        index = tuple(each.astype(np.intp) for each in own.coords)
        stored = own.data.astype(float)
        keys = _keys(index, shape)
        if (keys[1:] <= keys[:-1]).any():
            _, first, places = np.unique(keys, return_index=True, return_inverse=True)
            index = tuple(each[first] for each in index)
            stored = np.bincount(places, stored)
        return cls(COOTensor(index, stored, shape), None, HOST)

    @cached_property
    def total(self) -> float:
        """The sum of squares."""
        factors = self.model[1] if self.model else [0]
        mode = next(at for at, each in enumerate(factors) if each is not None)
        with np.errstate(all="ignore"):
            return float(self.level_squares(mode).sum())

    def contracted(self, rows: Bases) -> Array:
        """Contract several modes at once."""
        with on_host():
            batch = with_batch(tuple(rows))
            found = self.values.with_factors(batch).evaluated()[0]
        if self.model is None:
            return found
        core, factors = self.model
        inside = tuple(
            f if q is None else q.T if f is None else f @ q.T
            for f, q in zip(factors, rows, strict=True)
        )
        return found - model_values((core, inside), (), HOST)

    def sums(self, term: Term) -> Tensor:
        """Sum over the modes outside a term."""
        sizes = enumerate(self.shape)
        ones = [None if m in term else np.ones((1, n)) for m, n in sizes]
        return self.contracted(ones)

    def right_hand_side(self, model: Any, mode: int) -> Array:
        """Return X_(n) Z' for a model F_n Z, (R, I_mode)."""
        core, factors = fetch(model)
        if core.ndim == 1 and self.model is None:
            with on_host():
                values = self.values.with_factors(with_batch(tuple(factors)))
                return core[:, None] * values.mttkrp(mode)[0]
        core = core if core.ndim > 1 else diagonal_core(core, len(factors))
        rest = self.contracted([*factors[:mode], None, *factors[mode + 1 :]])
        return host_unfold(core, mode) @ host_unfold(rest, mode).T

    def compressed_residuals(
        self, model: Any, offsets: Sequence[Tensor]
    ) -> tuple[Dense, list[Array | None]]:
        """Return the residuals as they are, unless all cells are few."""
        if is_small(self.size) and self.size <= 100 * len(self.values.stored):
            return self.to(HOST).compressed_residuals(model, offsets)
        return self.minus(model, offsets), [None] * len(self.shape)

    def level_largest(self, mode: int) -> Array:
        """Return the largest absolute stored value in each slab of a mode."""
        found = np.zeros(self.shape[mode])
        np.maximum.at(found, self.values.index[mode], np.abs(self.values.stored))
        return found

    def level_squares(self, mode: int) -> Array:
        """Return the sum of squares of each slab, from the products of all parts."""
        index = self.values.index
        stored = self.values.stored
        offsets = self.values.offsets
        shifts = sum(np.broadcast_to(each, self.shape)[index] for each in offsets)
        changes = stored * (stored - 2 * shifts)
        found = np.bincount(index[mode], changes, self.shape[mode])
        products = (self._products(a, b, mode) for a in offsets for b in offsets)
        found = found + sum(products)
        if self.model is not None:
            core, factors = self.model
            factor, gram = factors[mode], model_gram(core, factors, mode)
            right = replace(self, model=None).right_hand_side(self.model, mode)
            found += (factor * (gram @ factor - 2 * right)).sum(0)
        return found.clip(0)

    def _products(self, first: Array, second: Array, mode: int) -> Array:
        """Sum the product of two offsets within each slab of a mode."""
        others = other_axes(first.ndim, (mode,))
        own = tuple(at for at in others if 1 in (first.shape[at], second.shape[at]))
        both = first.mean(own, keepdims=True) * second.mean(own, keepdims=True)
        repeats = float(prod(self.shape[at] for at in own))
        return sum_axes(both, others).ravel() * repeats

    def times(self, multipliers: Any) -> Self:
        """Multiply by a number."""
        arrays = self.values.stored, *self.values.offsets
        stored, *offsets = (each * float(multipliers) for each in arrays)
        entries = replace(self.values, stored=stored, offsets=tuple(offsets))
        return replace(self, values=entries)

    def minus(self, model: Any = None, offsets: Sequence[Tensor] = ()) -> Self:
        """Subtract a model and offsets, without making a cell."""
        assert self.model is None
        joined: dict[tuple[int, ...], Array] = {}
        for each in (*self.values.offsets, *fetch(offsets)):
            joined[each.shape] = joined.get(each.shape, 0) + each
        entries = replace(self.values, offsets=tuple(joined.values()))
        return replace(self, values=entries, model=fetch(model))

    def without_offsets(self, terms: Terms) -> tuple[list[Tensor], Self]:
        """Regress on offset terms. Slabs without an absent cell are centred in place.

        Only there can offsets dwarf the residuals, whose sum of squares would then be
        lost as the difference of two large ones.
        """
        index, stored, means = self.values.index, self.values.stored, []
        for term in terms:
            shape = term_shape(self.shape, term)
            count = self.size // prod(shape)
            means.append(np.zeros(shape))
            if count <= len(stored):
                slabs = np.ravel_multi_index(index, shape, mode="clip")
                is_full = np.bincount(slabs, minlength=prod(shape)) == count
                own = np.bincount(slabs, stored, prod(shape)) / count * is_full
                stored, means[-1] = stored - own[slabs], own.reshape(shape)
        centred = replace(self, values=replace(self.values, stored=stored))
        offsets, rest = Dense.without_offsets(centred if terms else self, terms)
        parts = [a + b for a, b in zip(offsets, means, strict=True)]
        return HOST.run(centred_parts, parts, terms), rest

    def fibres(self, mode: int) -> Dense:
        """Return a few fibres with the same knot scores."""
        size, index, shape = self.shape[mode], list(self.values.index), list(self.shape)
        check_whole((size, size), "Choosing knots", "Give n_knots.")
        levels, _ = index.pop(mode), shape.pop(mode)
        fibres, columns = np.unique(_keys(index, shape), return_inverse=True)
        parts = self.values.stored, (levels, columns)
        matrix = sparse.csc_array(parts, (size, len(fibres)))
        gram = (matrix @ matrix.T).toarray()
        for offset in self.values.offsets:  # each is orthogonal to all that is left
            if offset.shape[mode] > 1:
                rows = np.moveaxis(offset, mode, 0).reshape(size, -1)
                gram -= rows @ rows.T * (self.size / offset.size)
        if self.values.offsets:  # the others are constants, which centring removes
            gram -= gram.mean(0)
            gram -= gram.mean(1, keepdims=True)
        return equivalent_fibres(gram, self.size // size)


def _keys(index: Sequence[Array], shape: Sequence[int]) -> Array:
    """Return numbers in the order of some cells, even of more than 2^63 in all."""
    keys, count = np.zeros(len(index[0]), np.int64), 1
    for levels, size in zip(index, shape, strict=True):
        if count * size >= 2**63:
            keys, count = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, count = keys * size + levels, count * size
    return keys
