"""All sets as one batch of small matrices.

The loss depends on complete rows X only through X'X, so any square root of that
stands in for them. Rows with missing cells are kept as they are. Where there are
any, the means of the observed cells are not those of the model, so a column of ones is
compressed along, by which every sweep centres the filled sets anew.
"""

from dataclasses import replace
from math import inf
from typing import Self

import numpy as np
import tensorly as tl

from ...backend import Array, Node, Placement, Tensor, compiled, fetch
from ...backend.linalg import any_root, inner, sum_of_squares
from ...data.rows import Rows
from ...data.sets import Sets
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


@compiled
def _split_off_ones(roots: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    return 1 * roots[..., 1:], tl.concatenate([roots[..., :1], used], axis=1)


class Stack(Node):
    """``roots`` (K, M, J), and the incomplete ``rows`` (K, L, J) if there are any.

    A *fill* is (S, K, L, J): estimates in the missing cells, and zero elsewhere.
    ``ones`` (K, M + L, 1) is there if the means are estimated.
    """

    def __init__(
        self,
        roots: Tensor,
        rows: Tensor | None = None,
        missing: Tensor | None = None,
        ones: Tensor | None = None,
    ) -> None:
        self.roots, self.rows, self.missing, self.ones = roots, rows, missing, ones

    @classmethod
    def of(cls, rows: Rows, centred: bool) -> Self:
        """Compress sets where they lie. ``centred`` is about their observed cells."""
        found = rows.incomplete(rows.values, rows.weights, rows.chunks.present)
        roots = rows.roots(constant=centred and bool(found))
        if not found:
            return cls(roots)
        place = Placement.of(roots)
        values, weights, used = map(place.put, found)
        if not centred:
            return cls(roots, values, used - weights)
        roots, ones = place.run(_split_off_ones, roots, used)
        return cls(roots, values, used - weights, ones)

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
            return self.roots if self.roots.ndim == 4 else self.roots[None]
        sets = tl.concatenate([self.roots + 0 * fill[:, :, :1], self.rows + fill], 2)
        return sets if self.ones is None else sets - self.ones * self.means(fill)

    def means(self, fill: Tensor) -> Tensor:
        """Return those of the filled sets, (S, K, 1, J). Observed cells add nothing."""
        assert self.ones is not None
        return (
            self.ones[:, self.roots.shape[1] :].mT @ fill / (self.ones.mT @ self.ones)
        )

    def with_means(self, fill: Tensor) -> Tensor:
        """Add to the fill (K, L, J) of a centred model the means that suit it best."""
        if self.ones is None:
            return fill
        used = self.ones[:, self.roots.shape[1] :].mT
        counts = self.ones.mT @ self.ones - used @ self.missing
        return fill + used @ fill / tl.where(counts > 0.5, counts, inf) * self.missing

    def refill(
        self, fill: Tensor | None, scores: Tensor, loadings: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the model's fill, and what the old one added to the loss."""
        if fill is None:
            return None, 0.0
        new, removed = scores[:, :, self.roots.shape[1] :] @ loadings[:, None], 0.0
        if self.ones is not None:
            means = self.means(fill)
            new, removed = new + means, inner(means, self.ones.mT @ self.ones * means)
        new = new * self.missing
        return new, inner(new, 2 * fill - new) - removed

    def recentred(self, sets: Sets, fill: Tensor | None) -> tuple[Sets, Tensor | None]:
        """Centre sets and one start's fill by their joint means. This uses them up."""
        if self.ones is None:
            return sets, fill
        step, fill = self.placement.run(_centred_fill, self, fill)
        means = fetch(sets.means) + fetch(step) * sets.unit * sets.scales
        return replace(sets, rows=sets.rows.shifted(step), means=means), fill


@compiled
def _centred_fill(stack: Stack, fill: Tensor) -> tuple[Tensor, Tensor]:
    means = stack.means(fill[None])[0]
    return means[:, 0], fill - means * stack.missing
