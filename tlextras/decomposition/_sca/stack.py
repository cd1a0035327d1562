"""All sets as one batch of small matrices.

The loss depends on complete rows X only through X'X, so any square root of that
stands in for them. Rows with missing cells are kept as they are.
"""

from typing import Self

import numpy as np
import tensorly as tl

from ...backend import Array, Node, Placement, Tensor, compiled, fetch
from ...backend.linalg import any_root, inner, sum_of_squares
from ...data.rows import Rows
from .._signs import largest_entry_signs


def principal_axes(roots: Tensor, count: int) -> tuple[Array, Array]:
    """Return the pooled sums of squares, descending, and ``count`` axes as rows."""
    squares, axes = fetch(Placement.of(roots).run(_axes, roots, count))
    # The starts are drawn on these axes, so rounding must not decide their signs.
    axes = axes * largest_entry_signs(axes)[:, None]
    if len(axes) < count:
        filler = np.random.default_rng(0).normal(
            size=(count - len(axes), axes.shape[1])
        )
        axes = np.linalg.qr(np.vstack([axes, filler]).T)[0].T
    return np.maximum(squares, 0), axes


@compiled
def _axes(roots: Tensor, count: int) -> tuple[Tensor, Tensor]:
    pooled = roots.reshape(-1, roots.shape[-1])
    if len(pooled) < pooled.shape[1]:
        _, values, axes = tl.svd(pooled, full_matrices=False)
        return values**2, axes[:count]
    values, vectors = tl.eigh(pooled.mT @ pooled)
    return tl.flip(values, axis=0), tl.flip(vectors.mT, axis=0)[:count]


@compiled
def cross_products(sets: Tensor, axes: Tensor) -> Tensor:
    """Return those of sets (K, M, J) on some axes (Q, J), as (K, Q, Q)."""
    scores = sets @ axes.mT
    return scores.mT @ scores


class Stack(Node):
    """``roots`` (K, M, J), and the incomplete ``rows`` (K, L, J) if there are any.

    A *fill* is (S, K, L, J): estimates in the missing cells, and zero elsewhere.
    """

    def __init__(
        self, roots: Tensor, rows: Tensor | None = None, missing: Tensor | None = None
    ) -> None:
        self.roots, self.rows, self.missing = roots, rows, missing

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Compress sets where they lie."""
        roots = rows.roots()
        if not (
            found := rows.incomplete(rows.values, rows.weights, rows.chunks.present)
        ):
            return cls(roots)
        values, weights, used = map(Placement.of(roots).put, found)
        return cls(roots, values, used - weights)

    @property
    def placement(self) -> Placement:
        """Where the sets lie."""
        return Placement.of(self.roots)

    def total(self) -> float:
        """Return the sum of squares of the observed cells."""
        parts = [each for each in (self.roots, self.rows) if each is not None]
        return sum(float(self.placement.run(sum_of_squares, each)) for each in parts)

    def shape(self) -> tuple[int, int, int]:
        """Return (K, M + L, J)."""
        n_sets, height, width = self.roots.shape
        return n_sets, height + (0 if self.rows is None else self.rows.shape[1]), width

    def zero_fill(self) -> Tensor | None:
        """Return the fill of one start that knows nothing yet."""
        return None if self.rows is None else 0 * self.rows

    def completed(self, fill: Tensor | None) -> Tensor:
        """Return the sets with one start's fill, (K, M + L, J)."""
        if fill is None:
            return self.roots
        return self.placement.run(lambda s, f: s.filled(f[None])[0], self, fill)

    @classmethod
    def projected(cls, sets: Tensor, axes: Array) -> Self:
        """Return complete sets (K, M, J) on fewer axes."""
        run = Placement.of(sets).run
        if sets.shape[1] <= len(axes):
            return cls(run(tl.matmul, sets, axes.T))
        return cls(run(any_root, run(cross_products, sets, axes)))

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
