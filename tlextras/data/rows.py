"""The reductions that read sets of rows. They run where the sets lie.

The sets are cut into chunks of one height, which form one array. A reduction is then a
batched product over the chunks and a sum within each set, whatever the sets' sizes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import tensorly as tl

from ..backend import (
    HOST,
    Array,
    Node,
    Placement,
    Tensor,
    compiled,
    consuming,
    fetch,
    is_lazy,
    map_tuples,
    padded_size,
    to_host,
)
from ..backend.indexing import (
    assemble,
    group_sums,
    positions,
    tiles_of,
    unstacked,
    window,
)
from ..tenalg.linalg import any_root
from .dense import Dense


class Chunks(Node):
    """Which set each chunk belongs to, and which of its rows hold data."""

    def __init__(self, owner: Tensor, count: int, present: Tensor) -> None:
        self.owner, self.count = owner, count  # (C,) and K
        self.present = present  # (C, H, 1)

    def per_set(self, values: Tensor) -> Tensor:
        """Add up (C, ...) to (K, ...)."""
        if len(values) == self.count:
            return values
        return group_sums(values, self.owner, self.count)

    def products(self, first: Tensor, second: Tensor) -> Tensor:
        """Return each set's cross-products of (C, H, m) and (C, H, n)."""
        return self.per_set(first.mT @ second)

    def times(self, rows: Tensor, matrices: Tensor) -> Tensor:
        """Multiply (C, H, m) by each set's own matrix, (K, m, n)."""
        return rows @ matrices[self.owner]


@dataclass(frozen=True, eq=False)
class Rows(Dense):
    """Sets as an array (C, H, J) of their own. Rows that only pad it are zeros."""

    chunks: Chunks
    starts: list[int]  # each set's first row
    lengths: list[int]

    has_roots: ClassVar = (
        True  # if not, the sets can only be multiplied by thin matrices
    )

    @classmethod
    def of(cls, sets: Sequence[Tensor], placement: Placement) -> "Rows":
        """Copy matrices into chunks. NaN marks a missing cell."""
        lengths, width = np.array([len(each) for each in sets]), sets[0].shape[1]
        rows = cls.laid_out(lengths, chunk_height(lengths, width), placement)
        return rows.holding(rows.packed(sets))

    @classmethod
    def of_array(cls, array: Tensor, placement: Placement) -> "Rows":
        """Copy (K, N, J), whose sets are chunks as they stand."""
        count, height, _ = shape = tuple(array.shape)
        rows = cls.laid_out(np.full(count, height), height, placement)
        parts = ((at, window(array, at, length)) for at, length in tiles_of(shape))
        return rows.holding(assemble(parts, shape, placement))

    @classmethod
    def laid_out(cls, lengths: Array, height: int, placement: Placement) -> Self:
        """Return chunks for sets of some lengths, as yet without values."""
        needed = -(-lengths // height)
        starts, total = height * (np.cumsum(needed) - needed), int(needed.sum())
        with placement.active():
            needed[-1] += 0 if total == len(lengths) else padded_size(total) - total
        owner = np.repeat(np.arange(len(lengths)), needed)
        row = np.arange(len(owner) * height).reshape(-1, height, 1)
        present = 1.0 * (row < (starts + lengths)[owner, None, None])
        chunks = Chunks(placement.put(owner), len(lengths), placement.put(present))
        return cls(None, None, placement, chunks, starts.tolist(), lengths.tolist())

    def holding(self, values: Tensor) -> "Rows":
        """Return these chunks with values, in which NaN marks a missing cell."""
        rows, chunks = replace(self, values=values), self.chunks
        if np.isfinite(rows.total):
            return rows
        data = rows.without_missing(chunks.present > 0)
        counts = None if data.is_complete else data.counts((0, 1))
        run, width = self.placement.run, rows.shape[2]
        chunks.present, whole = run(_present, counts, chunks.present, width)
        rows = replace(data if isinstance(data, Rows) else rows, values=data.values)
        return replace(rows, weights=None if whole else data.weights, _counts={})

    def packed(self, matrices: Sequence[Tensor]) -> Tensor:
        """Copy a matrix for each set into chunks like these."""
        (count, height), place = self.chunks.present.shape[:2], self.placement
        if not place.compiles:
            parts = zip(self.starts, matrices, strict=True)
            flat = assemble(parts, (count * height, matrices[0].shape[1]), place)
            return flat.reshape(count, height, -1)
        # One program joins them all, as one for each length takes long to compile.
        index, total = None, sum(self.lengths)
        if total < count * height:
            shifts = np.array(self.starts) + self.lengths - np.cumsum(self.lengths)
            index, rows = np.full(count * height, total), np.arange(total)
            index[rows + np.repeat(shifts, self.lengths)] = rows
        with place.active():
            return _joined([*map(place.put, matrices)], index, height, place)

    def unpacked(self, chunks: Tensor, placement: Placement) -> list[Tensor]:
        """Undo `packed`, and put the matrices where a result lies."""
        chunks = chunks if is_lazy(chunks) else placement.put(chunks)
        if chunks.ndim == 3 and self.lengths == [chunks.shape[1]] * len(chunks):
            return unstacked(chunks)
        flat = chunks.reshape(-1, chunks.shape[-1])
        pairs = zip(self.starts, self.lengths, strict=True)
        return [window(flat, start, length) for start, length in pairs]

    def column_sums(self, values: Tensor | None) -> Tensor:
        """Return (K, J) sums of an array like this one, or without one (K, 1) sizes."""
        values = self.chunks.present if values is None else values
        return self.placement.run(_column_sums, values, self.chunks)

    def shifted(self, means: Tensor) -> Self:
        """Subtract (K, J) from the observed cells. This array is used up."""
        seen = self.chunks.present if self.is_complete else self.weights
        values = self.placement.run(_shifted, self.values, seen, means, self.chunks)
        return replace(self, values=values)

    def scaled(self, multipliers: Array) -> Self:
        """Multiply by (J,), or each set by (K, 1). This array is used up."""
        if (multipliers == 1).all():
            return self
        multipliers = self._for_chunks(multipliers)
        values = self.placement.run(_scaled, self.values, multipliers)
        return replace(self, values=values)

    def _for_chunks(self, multipliers: Array) -> Array:
        if multipliers.ndim == 1:
            return multipliers[None, None]
        return multipliers[to_host(self.chunks.owner), None]

    def roots(self, constant: bool = False) -> Tensor:
        """Return (K, at most J, J) with the cross-products of the complete rows.

        With ``constant``, these get a first column of ones.
        """
        wide, width = self.placement.widest(), self.shape[2] + constant
        flags = self._flags(True)
        ones = (flags,) * constant
        if self._count(flags).max() <= width:
            return wide.run(_side_by_side, self.gathered(flags, *ones, self.values))
        kept = None if self.is_complete else flags
        parts = self.tiles(_grams, beside=(kept, *ones), rest=wide)
        grams = assemble(parts, (self.shape[0], width, width), wide)
        return wide.run(lambda g, c: any_root(c.per_set(g)), grams, self.chunks)

    def masks(self, placement: Placement) -> list[Tensor] | None:
        """Return which cells of each set are observed, unless all are."""
        lengths = self.lengths
        if self.is_complete and (self._count(self.chunks.present) == lengths).all():
            return None
        return self.unpacked(self._seen_cells(), placement)

    def with_gaps(self) -> Tensor:
        """Return the chunks with NaN in all missing cells, and in empty rows."""
        return self.placement.run(tl.where, self._seen_cells(), self.values, np.nan)

    def flat(self) -> Dense:
        """Return the rows as one matrix."""
        arrays = self.values, self.weights
        values, weights = map_tuples(lambda a: a.reshape(-1, a.shape[2]), arrays)
        return Dense(values, weights, self.placement)

    def incomplete(self, *arrays: Tensor) -> list[Tensor]:
        """Return (K, L, ...) of each array: its rows that are partly missing."""
        flags = self._flags(False)
        if self.is_complete or not self._count(flags).any():
            return []
        return self.gathered(flags, *arrays)

    def projected(self, loadings: Array, imputed: Tensor | None) -> Tensor:
        """Return the rows times (J, Q), with (K, L, J) added to the `incomplete`."""
        rows = self._times(loadings)
        if imputed is None:
            return rows
        product = self.placement.run(_product, imputed, loadings)
        return self._added(rows, product, self._flags(False))

    def padded(self, *arrays: Tensor) -> list[Tensor]:
        """Return (K, N, ...) of each array: its rows with data, and then zeros."""
        return self.gathered(self.chunks.present, *arrays)

    def from_padded(self, padded: Tensor) -> Tensor:
        """Return (K, N, n), whose rows are those of `padded`, as chunks."""
        return self.scattered(self.chunks.present, padded)

    def scattered(self, flags: Tensor, rows: Tensor) -> Tensor:
        """Undo `gathered` for (K, L, n), with zeros in the rows without a flag."""
        zeros = self.placement.put(np.zeros((1, 1, rows.shape[2])))
        return self._added(zeros, rows, flags)

    def bridged(self, scores: Tensor) -> Tensor:
        """Interpolate chunks linearly in the empty rows, and hold them at the ends."""
        places = np.zeros(scores.shape[0] * scores.shape[1])
        for start, seen in zip(self.starts, self.has_data(), strict=True):
            own = start + np.arange(len(seen))
            places[own] = own.clip(own[seen][0], own[seen][-1])
        known = np.flatnonzero(fetch(self.chunks.present))
        after = known[np.searchsorted(known, places).clip(max=len(known) - 1)]
        before = known[np.searchsorted(known, places, side="right") - 1]
        shares = (places - before) / np.maximum(after - before, 1)
        return self.placement.run(_between, scores, before, after, shares[:, None])

    def _added(self, rows: Tensor, extra: Tensor, flags: Tensor) -> Tensor:
        """Add (K, L, n) to the flagged rows of some chunks."""
        counts = self._count(flags)
        firsts = np.cumsum(counts) - counts
        shifts = np.arange(len(counts)) * extra.shape[1] - firsts
        return self.placement.run(_spread, rows, extra, flags, shifts, self.chunks)

    def products(self, columns: Tensor) -> Tensor:
        """Return each set's cross-products of (C, H, m) with its rows, (K, m, J)."""
        parts = self.tiles(_chunk_products, beside=(columns,))
        shape = self.shape[0], columns.shape[2], self.shape[2]
        products = assemble(parts, shape, self.placement)
        return self.placement.run(Chunks.per_set, self.chunks, products)

    def has_data(self) -> list[Array]:
        """Flag the rows of each set that are not empty."""
        return [each[:, 0] > 0 for each in self.unpacked(self.chunks.present, HOST)]

    def losses(self, scores: Tensor | None = None, patterns: Any = None) -> Array:
        """Return each set's sum of squares, less scores (C, H, P) times (K, P, J)."""
        owner = self.chunks.owner
        own = None if scores is None else self.placement.put(patterns)[owner]
        parts = self.tiles(_chunk_losses, beside=(scores, own))
        losses = assemble(parts, (self.shape[0], 1), self.placement)
        return fetch(self.placement.run(Chunks.per_set, self.chunks, losses))[:, 0]

    def _times(self, matrix: Array) -> Tensor:
        return self.placement.run(_product, self.values, matrix)

    def _seen_cells(self) -> Tensor:
        if self.is_complete:
            return self.chunks.present + 0 * self.values > 0
        return self.seen()

    def _flags(self, complete: bool) -> Tensor:
        """Flag the rows that are complete, or else those that are partly missing."""
        counts = None if self.is_complete else self.counts((0, 1))
        return self.placement.run(_flags, counts, self.chunks, self.shape[2], complete)

    def _count(self, flags: Tensor) -> Array:
        return fetch(self.column_sums(flags))[:, 0].astype(int)

    def gathered(self, flags: Tensor, *arrays: Tensor) -> list[Tensor]:
        """Collect each set's flagged rows, and pad them with zeros to one height."""
        return gathered(self.placement, self._count(flags), flags, arrays)


def chunk_height(lengths: Array, width: int) -> int:
    """Return a height of chunks that wastes few rows on sets of some lengths."""
    height = int(lengths.max())
    if height > max(width, 1.25 * lengths.mean()):
        return max(width, 2 ** int(np.log2(1 + lengths.mean() / 4)))
    return height


def gathered(
    placement: Placement, counts: Array, flags: Tensor, arrays: Sequence[Tensor]
) -> list[Tensor]:
    """Return the flagged rows of some arrays as (K, L, ...), given each set's count."""
    with placement.active():
        places = np.arange(padded_size(int(counts.max())))
    used = places < counts[:, None]
    ranks = used * ((np.cumsum(counts) - counts)[:, None] + places)
    return placement.run(_gather, arrays, flags, ranks, used[..., None])


@compiled
def _joined(sets: list[Tensor], index: Tensor, height: int, place: Placement) -> Tensor:
    flat = tl.concatenate([*map(place.cast, sets)])
    if index is not None:
        flat = tl.concatenate([flat, tl.zeros_like(flat[:1])])[index]
    return flat.reshape(-1, height, flat.shape[1])


@compiled
def _present(counts: Tensor | None, real: Tensor, width: int) -> tuple[Tensor, Any]:
    if counts is None:
        return real, True
    return real * (counts > 0), (counts == real * width).all()


@compiled
def _flags(counts: Tensor | None, chunks: Chunks, width: int, complete: bool) -> Tensor:
    if counts is None:
        return chunks.present * complete
    return chunks.present * (counts == width if complete else counts < width)


@compiled
def _column_sums(values: Tensor, chunks: Chunks) -> Tensor:
    return chunks.per_set((chunks.present.mT @ values)[:, 0])


@consuming
def _shifted(values: Tensor, seen: Tensor, means: Tensor, chunks: Chunks) -> Tensor:
    values -= means[chunks.owner][:, None]
    values *= seen
    return values


@consuming
def _scaled(values: Tensor, multipliers: Tensor) -> Tensor:
    values *= multipliers
    return values


@compiled
def _side_by_side(arrays: Sequence[Tensor]) -> Tensor:
    return tl.concatenate(arrays, axis=2) if len(arrays) > 1 else arrays[0]


def _grams(values: Tensor, _: Any, beside: Any, wide: Placement) -> Tensor:
    flags, *ones = beside
    values = values if flags is None else values * flags
    values = wide.cast(_side_by_side([*ones, values]))
    return values.mT @ values


@compiled
def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:2], -1)


@compiled
def _gather(arrays: Any, flags: Tensor, ranks: Tensor, used: Tensor) -> list[Tensor]:
    flags = flags.reshape(-1)
    order = tl.argsort(positions(len(flags), flags) + len(flags) * (flags == 0), axis=0)
    return [each.reshape(len(flags), -1)[order[ranks]] * used for each in arrays]


@compiled
def _spread(
    rows: Tensor, extra: Tensor, flags: Tensor, shifts: Tensor, chunks: Chunks
) -> Tensor:
    """Add (K, L, Q) to the rows from which `_gather` takes them."""
    flagged = flags[..., 0] > 0
    ranks = tl.cumsum(1 * flagged.reshape(-1), axis=0).reshape(flagged.shape) - 1
    index = (ranks + shifts[chunks.owner][:, None]) * flagged
    return rows + extra.reshape(-1, extra.shape[-1])[index] * flags


@compiled
def _between(chunks: Tensor, before: Tensor, after: Tensor, shares: Tensor) -> Tensor:
    flat = chunks.reshape(-1, chunks.shape[-1])
    return (flat[before] + shares * (flat[after] - flat[before])).reshape(chunks.shape)


def _chunk_products(values: Tensor, _: Any, beside: Any, __: Any) -> Tensor:
    return beside[0].mT @ values


def _chunk_losses(values: Tensor, weights: Tensor, model: Any, _: Any) -> Tensor:
    if model[0] is not None:
        rest = model[0] @ model[1]
        rest -= values
        values = rest if weights is None else rest * weights
    flat = values.reshape(len(values), 1, -1)
    return (flat @ flat.mT)[:, 0]


class Spans(NamedTuple):
    """Both arrays are chunks (C, H, m), with zeros in the columns that a set lacks."""

    bases: Tensor  # orthonormal over the rows with data, and zero in the others
    extended: Tensor  # the same, but with values in the empty rows that they determine
    chunks: Chunks


@compiled
def projected_on(spans: Spans, columns: Tensor) -> Tensor:
    """Return the part of some columns (C, H, n) that lies in the spans."""
    return spans.chunks.times(spans.bases, spans.chunks.products(spans.bases, columns))


@compiled
def _extended(spans: Spans, scores: Tensor) -> Tensor:
    coefficients = spans.chunks.products(spans.bases, scores)
    return spans.chunks.times(spans.extended, coefficients)


def interpolated(spans: Spans | None, scores: Tensor) -> Tensor:
    """Return scores that lie in any spans, with values in the empty rows too."""
    return (
        scores if spans is None else Placement.of(scores).run(_extended, spans, scores)
    )
