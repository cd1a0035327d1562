"""All sets as one batch of small matrices.

The loss depends on complete rows X only through X'X, so any square root of that
stands in for them. Rows with missing cells are kept as they are.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
import tensorly as tl

from ...backend import Array, Node, Tensor
from ...backend.linalg import inner
from ...data.cells import sum_of_squares
from ..signs import largest_entry_signs


def _padded(matrices: Sequence[Array]) -> Array:
    shape = (len(matrices), max(map(len, matrices)), matrices[0].shape[1])
    stack = np.zeros(shape, matrices[0].dtype)
    for slab, matrix in zip(stack, matrices, strict=True):
        slab[: len(matrix)] = matrix
    return stack


def symmetric_root(grams: Array) -> Array:
    """Return the symmetric matrices whose squares are ``grams``."""
    values, vectors = np.linalg.eigh(grams)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def square_roots(matrices: Sequence[Array] | Array) -> Array:
    """Return (K, at most J, J) matrices with the cross-products of the given ones."""
    if max(map(len, matrices)) <= matrices[0].shape[1]:
        return _padded(list(matrices)).astype(np.float64)
    wide = (matrix.astype(np.float64, copy=False) for matrix in matrices)
    grams = np.array([matrix.T @ matrix for matrix in wide])
    try:
        return np.ascontiguousarray(np.linalg.cholesky(grams).mT)
    except np.linalg.LinAlgError:
        return symmetric_root(grams)


def principal_axes(roots: Array) -> tuple[Array, Array]:
    """Return the pooled sums of squares, descending, and their axes as rows."""
    pooled = roots.reshape(-1, roots.shape[-1])
    if len(pooled) < pooled.shape[1]:
        _, values, axes = np.linalg.svd(pooled, full_matrices=False)
        squares = values**2
    else:
        values, vectors = np.linalg.eigh(pooled.T @ pooled)
        squares, axes = np.maximum(values[::-1], 0), vectors.T[::-1]
    # The starts are drawn on these axes, so rounding must not decide their signs.
    return squares, axes * largest_entry_signs(axes)[:, None]


def leading_axes(roots: Array, count: int) -> Array:
    """Return ``count`` orthonormal rows that start with the principal axes."""
    return completed_axes(principal_axes(roots)[1], count)


def completed_axes(axes: Array, count: int) -> Array:
    """Return the first ``count`` orthonormal rows, and add some if there are fewer."""
    if len(axes) >= count:
        return axes[:count]
    filler = np.random.default_rng(0).normal(size=(count - len(axes), axes.shape[1]))
    return np.linalg.qr(np.vstack([axes, filler]).T)[0].T


def incomplete_rows(observed: Array | None) -> Array:
    """Return the positions of the rows that have both observed and missing cells."""
    if observed is None:
        return np.zeros(0, int)
    return np.flatnonzero(observed.any(1) & ~observed.all(1))


class Stack(Node):
    """``roots`` (K, M, J), and the incomplete ``rows`` (K, L, J) if there are any.

    A *fill* is (S, K, L, J): estimates in the missing cells, and zero elsewhere.
    """

    def __init__(
        self, roots: Array, rows: Array | None = None, missing: Array | None = None
    ) -> None:
        self.roots, self.rows, self.missing = roots, rows, missing

    @classmethod
    def of(cls, values: Sequence[Array], observed: Sequence[Array | None]) -> Self:
        """Compress sets that are zero in their missing cells."""
        pairs = list(zip(values, observed, strict=True))
        roots = square_roots(
            [x if seen is None else x[seen.all(1)] for x, seen in pairs]
        )
        partial = [incomplete_rows(seen) for seen in observed]
        if not any(map(len, partial)):
            return cls(roots)
        rows = [x[at].astype(np.float64) for x, at in zip(values, partial, strict=True)]
        gaps = [
            0 * x if seen is None else 1.0 * ~seen[at]
            for x, seen, at in zip(rows, observed, partial, strict=True)
        ]
        return cls(roots, _padded(rows), _padded(gaps))

    def total(self) -> float:
        """Return the sum of squares of the observed cells."""
        return sum(sum_of_squares(x) for x in (self.roots, self.rows) if x is not None)

    def shape(self) -> tuple[int, int, int]:
        """Return (K, M + L, J)."""
        n_sets, height, width = self.roots.shape
        return n_sets, height + (0 if self.rows is None else self.rows.shape[1]), width

    def zero_fill(self) -> Array | None:
        """Return the fill of one start that knows nothing yet."""
        return None if self.rows is None else np.zeros(self.rows.shape)

    def filled(self, fill: Tensor | None) -> Tensor:
        """Return the sets as (1 or S, K, M + L, J)."""
        if fill is None:
            return self.roots[None]
        return tl.concatenate(
            [self.roots + 0 * fill[:, :, :1], self.rows + fill], axis=2
        )

    def refill(
        self, fill: Tensor | None, scores: Tensor, loadings: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the model's fill, and what the old one added to the loss."""
        if fill is None:
            return None, 0.0
        new = scores[:, :, self.roots.shape[1] :] @ loadings[:, None] * self.missing
        return new, inner(new, 2 * fill - new)
