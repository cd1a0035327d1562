"""Sets of rows that are SciPy's sparse matrices. Absent cells are zeros.

The matrices are neither copied nor changed. Centring and scaling act within each
product with a thin matrix, as in (X - 1m')V = XV - 1(m'V). So time and memory follow
the number of stored cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from joblib import Parallel, delayed
from scipy.sparse import csr_array

from ...backend import HOST, Array, Tensor, fetch, to_host
from ..rows import Rows, chunk_height

_THIN = 64  # about the columns of what is held as chunks


@dataclass(frozen=True, eq=False)
class SparseRows(Rows):
    """Set k is ``(values[k] - means[k]) * multipliers[k]``. Those two are (K, J)."""

    means: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)
    multipliers: Array = field(default_factory=lambda: np.ones(0), kw_only=True)

    storage: ClassVar = "sparse"
    has_roots: ClassVar = False

    @classmethod
    def of_matrices(cls, sets: Sequence[Any]) -> Self:
        """Hold matrices by rows. Entries of one cell add up."""
        matrices = [csr_array(each) for each in sets]
        for at, each in enumerate(matrices):
            if not each.has_canonical_format:
                matrices[at] = each.astype(float, copy=True)
                matrices[at].sum_duplicates()
        lengths = np.array([each.shape[0] for each in matrices])
        empty = cls.laid_out(lengths, chunk_height(lengths, _THIN), HOST)
        zeros = np.zeros((len(matrices), matrices[0].shape[1]))
        return replace(empty, values=matrices, means=zeros, multipliers=1 + zeros)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the chunks, if they were formed."""
        return *self.chunks.present.shape[:2], self.means.shape[1]

    def _per_set(self, function: Callable, *arguments: Any) -> list[Any]:
        """Call a function for each matrix and its means. SciPy frees the GIL."""
        sets = zip(self.values, self.means, *arguments, strict=True)
        calls = (delayed(function)(*each) for each in sets)
        return Parallel(-1, require="sharedmem")(calls)

    @cached_property
    def _squares(self) -> Array:
        with np.errstate(all="ignore"):
            return np.array(self._per_set(_column_squares, self.multipliers))

    @cached_property
    def total(self) -> float:
        """The sum of squares."""
        return float(self._squares.sum())

    def level_squares(self, mode: int) -> Array:
        """Return the sum of squares of each variable."""
        return self._squares.sum(0)

    def level_largest(self, mode: int) -> Array:
        """Return a bound on each variable's absolute values, exact unless centred."""
        largest = np.array(self._per_set(_column_largest))
        return (largest * np.abs(self.multipliers)).max(0)

    def column_sums(self, values: Tensor | None) -> Tensor:
        """Return (K, J) sums, by a product for this array's own values."""
        if values is self.values:
            return self.products(self.chunks.present)[:, 0]
        return super().column_sums(values)

    def shifted(self, means: Tensor) -> Self:
        """Subtract (K, J) from all cells."""
        divisors = np.where(self.multipliers == 0, np.inf, self.multipliers)
        return replace(self, means=self.means + fetch(means) / divisors)

    def scaled(self, multipliers: Array) -> Self:
        """Multiply the columns, by (J,) or for each set by (K, 1)."""
        return replace(self, multipliers=self.multipliers * multipliers)

    def _times(self, matrix: Array) -> Tensor:
        def product(cells: csr_array, means: Array, multipliers: Array) -> Array:
            scaled = np.multiply(multipliers[:, None], matrix, order="C")
            return cells @ scaled - means @ scaled

        matrix = to_host(matrix)
        return self.packed(self._per_set(product, self.multipliers))

    def products(self, columns: Tensor) -> Tensor:
        """Return each set's cross-products of (C, H, m) with its rows, (K, m, J)."""

        def product(cells: csr_array, means: Array, own: Array) -> Array:
            return (cells.T @ own).T - np.outer(own.sum(0), means)

        found = np.array(self._per_set(product, self.unpacked(columns, HOST)))
        found *= self.multipliers[:, None]
        return found

    def losses(self, scores: Tensor | None = None, patterns: Any = None) -> Array:
        """Return each set's sum of squares, less scores (C, H, P) times (K, P, J)."""
        if scores is None:
            return self._squares.sum(1)
        scores, patterns = fetch((scores, patterns))
        rest = self.chunks.products(scores, scores) @ patterns
        rest -= 2 * self.products(scores)
        return (self.losses() + np.einsum("kpj,kpj->k", rest, patterns)).clip(0)


def _column_squares(cells: csr_array, means: Array, multipliers: Array) -> Array:
    """Sum the squares of the stored cells and of the zeros, so that nothing cancels."""
    columns, width = cells.indices.astype(np.intp), len(means)
    stored = (cells.data - means[columns]) * multipliers[columns]
    zeros = cells.shape[0] - np.bincount(columns, minlength=width)
    return np.bincount(columns, stored**2, width) + zeros * (means * multipliers) ** 2


def _column_largest(cells: csr_array, means: Array) -> Array:
    largest = np.zeros(len(means))
    np.maximum.at(largest, cells.indices, np.abs(cells.data, dtype=float))
    return largest + np.abs(means)
