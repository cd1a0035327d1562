"""The sets and the parameters of an SCA model, as its sweeps hold them.

The loss depends on complete rows X_k only through X_k' X_k, so any square root of that
can replace them (Stegeman 2017, section 3.2). Rows with missing cells are kept as they
are. Where there are any, the means of the observed cells are not those of the model. So
the root is that of [1 X_k], whose first column lets each sweep centre the sets anew.

Smooth scores are A_k = Q_k U_k, for an orthonormal basis Q_k of set k's splines, and

    ||X_k - Q_k U_k M_k B'||^2 = ||Q_k' X_k - U_k M_k B'||^2 + ||X_k - Q_k Q_k' X_k||^2.

Since A_k' A_k = U_k' U_k, each of the five models is simply fitted to the Q_k' X_k.
This is equation 4.5 of Timmerman (2001), set by set. The basis of a centred set is
orthogonal to the constant, so its means do not enter the projection.
"""

from math import inf
from typing import NamedTuple, Self

import tensorly as tl

from ...backend import Node, Placement, Tensor, compiled
from ...backend.primitives import sum_of_squares
from ...data.rows import Rows
from ...data.sets import Sets
from ...tenalg.linalg import any_root, inner


class Solution(NamedTuple):
    """The solutions of S starts. The scores A_k follow from one, and are not kept.

    The loadings are B', and the weights are C' with a tilde, for scores with
    A_k' A_k = I. `results.sca.rescaling` takes the tildes off after convergence.
    """

    core: Tensor  # (S, R, P, Q)
    loadings: Tensor  # (S, Q, J)
    weights: Tensor  # (S, R, K)
    imputed: Tensor | None = None  # (S, K, L, J), for the rows with missing cells

    def core_slices(self) -> Tensor:
        """Return each set's M_k = sum_r c_kr G_r, as (S, P, Q, K)."""
        slices = flattened(self.core).mT @ self.weights
        return slices.reshape(len(slices), *self.core.shape[2:], -1)


def flattened(matrices: Tensor) -> Tensor:
    """Write each matrix of (S, K, N, n) as one row."""
    return matrices.reshape(*matrices.shape[:2], -1)


def stacked_sets(matrices: Tensor) -> Tensor:
    """Put the matrices of (S, K, N, n) below one another."""
    return matrices.reshape(matrices.shape[0], -1, matrices.shape[-1])


@compiled
def cross_products(sets: Tensor, axes: Tensor) -> Tensor:
    """Return those of sets (K, N, J) on some axes (Q, J), as (K, Q, Q)."""
    scores = sets @ axes.mT
    return scores.mT @ scores


@compiled
def _split_off_ones(roots: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    return 1 * roots[..., 1:], tl.concatenate([roots[..., :1], used], axis=1)


class Stack(Node):
    """``roots`` (K, N, J), and the incomplete ``rows`` (K, L, J) if there are any.

    ``imputed`` is (S, K, L, J): estimates in the missing cells, and zero elsewhere.
    ``ones`` (K, N + L, 1) is there if the means are estimated.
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

    @classmethod
    def padded(cls, rows: Rows, centred: bool) -> tuple[Self, Tensor]:
        """Keep all rows, and pad the sets to one height. Also flags the true rows."""
        arrays = [rows.values, rows.chunks.present, rows.weights][
            : 3 - rows.is_complete
        ]
        values, present, *weights = map(rows.placement.put, rows.padded(*arrays))
        if not weights:
            return cls(values), present
        ones = present if centred else None
        return cls(values[:, :0], values, present - weights[0], ones), present

    @property
    def placement(self) -> Placement:
        """Where the sets lie."""
        return Placement.of(self.roots)

    def total(self) -> float:
        """Return the sum of squares of the observed cells."""
        parts = [each for each in (self.roots, self.rows) if each is not None]
        return sum(float(self.placement.run(sum_of_squares, each)) for each in parts)

    def squares(self, imputed: Tensor) -> Tensor:
        """Return the sum of squares of each completed set, (S, K)."""
        sets = self.completed_batch(imputed)
        return flattened(sets * sets).sum(-1)

    def left_out(self, imputed: Tensor | None) -> float:
        """Return the loss that no model can avoid, and that `completed` lacks."""
        return 0.0

    def shape(self) -> tuple[int, int, int]:
        """Return (K, N + L, J)."""
        n_sets, height, width = self.roots.shape
        return n_sets, height + (0 if self.rows is None else self.rows.shape[1]), width

    def zero_imputation(self) -> Tensor | None:
        """Return zeros as the imputed values of one start."""
        return None if self.rows is None else 0 * self.rows

    def completed(self, imputed: Tensor | None) -> Tensor:
        """Return the sets with one start's imputed values, (K, N + L, J)."""
        if imputed is None:
            return self.roots
        run = self.placement.run
        return run(lambda stack, a: stack.completed_batch(a[None])[0], self, imputed)

    @classmethod
    def projected(cls, sets: Tensor, axes: Tensor) -> Self:
        """Return complete sets (K, N, J) on fewer axes."""
        run = Placement.of(sets).run
        if sets.shape[1] <= len(axes):
            return cls(run(tl.matmul, sets, axes.T))
        return cls(run(any_root, run(cross_products, sets, axes)))

    def completed_batch(self, imputed: Tensor | None) -> Tensor:
        """Return the sets as (1 or S, K, N + L, J)."""
        if imputed is None:
            return self.roots if self.roots.ndim == 4 else self.roots[None]
        roots = self.roots + 0 * imputed[:, :, :1]  # once for each start
        sets = tl.concatenate([roots, self.rows + imputed], 2)
        return sets if self.ones is None else sets - self.ones * self.means(imputed)

    def means(self, imputed: Tensor) -> Tensor:
        """Return those of the completed sets, (S, K, 1, J). Observed cells sum to 0."""
        assert self.ones is not None
        used = self.ones[:, -imputed.shape[-2] :].mT
        return used @ imputed / (self.ones.mT @ self.ones)

    def with_means(self, imputed: Tensor) -> Tensor:
        """Add the best means to the imputed values (K, L, J) of a centred model."""
        if self.ones is None:
            return imputed
        used = self.ones[:, -imputed.shape[-2] :].mT
        counts = self.ones.mT @ self.ones - used @ self.missing
        means = used @ imputed / tl.where(counts > 0.5, counts, inf)
        return imputed + means * self.missing

    def impute(
        self, imputed: Tensor | None, scores: Tensor, loadings: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Impute from the model. Also returns what that changes in the loss."""
        if imputed is None:
            return None, 0.0
        new, removed = self.at_incomplete_rows(scores) @ loadings[:, None], 0.0
        if self.ones is not None:
            means = self.means_at_incomplete_rows(imputed)
            new, removed = new + means, inner(means, imputed)
        new = new * self.missing
        return new, inner(new, 2 * imputed - new) - removed

    def means_at_incomplete_rows(self, imputed: Tensor) -> Tensor:
        """Return the `means` in a shape that can be added to ``imputed``."""
        return self.means(imputed)

    def at_incomplete_rows(self, scores: Tensor) -> Tensor:
        """Return the scores (S, K, L, Q) of ``rows``, from those of the whole stack."""
        return scores[:, :, self.roots.shape[1] :]


class SmoothStack(Stack):
    """``roots`` (K, m, J) are the Q_k' X_k, with zeros in the missing cells of X_k.

    ``bases`` (K, L, m) are the Q_k at the incomplete ``rows``, and ``totals`` (K,) the
    sums of squares of the observed cells.
    """

    bases: Tensor | None
    totals: Tensor

    @classmethod
    def on_splines(cls, rows: Rows, centred: bool, bases: Tensor) -> Self:
        """Project sets where they lie, on ``bases`` that are laid out as chunks."""
        stack, place = cls(rows.products(bases)), rows.placement
        stack.bases, stack.totals = None, place.put(rows.losses())
        present = rows.chunks.present
        if found := rows.incomplete(rows.values, rows.weights, present, bases):
            stack.rows, weights, used, stack.bases = map(place.put, found)
            stack.missing = used - weights
            if centred:
                stack.ones = place.run(_ones, rows.column_sums(None), used)
        return stack

    def total(self) -> float:
        """Return the sum of squares of the observed cells."""
        return float(self.totals.sum())

    def squares(self, imputed: Tensor) -> Tensor:
        """Return the sum of squares of each completed set, (S, K)."""
        squares = self.totals + flattened(imputed * imputed).sum(-1)
        if self.ones is None:
            return squares
        means = self.means(imputed)
        return squares - flattened(self.ones.mT @ self.ones * means * means).sum(-1)

    def left_out(self, imputed: Tensor | None) -> float:
        """Return the sum of squares of the completed sets outside their splines."""
        run, total = self.placement.run, self.total()
        if imputed is not None:
            total = float(run(SmoothStack.squares, self, imputed[None]).sum())
        return max(0.0, total - float(run(sum_of_squares, self.completed(imputed))))

    def shape(self) -> tuple[int, int, int]:
        """Return (K, m, J), or (K, L, J) if that is more."""
        n_sets, height, width = self.roots.shape
        return (
            n_sets,
            max(height, 0 if self.rows is None else self.rows.shape[1]),
            width,
        )

    def completed_batch(self, imputed: Tensor | None) -> Tensor:
        """Return the projections of the completed sets, (1 or S, K, m, J)."""
        if imputed is None or self.bases is None:
            return self.roots[None]
        return self.roots + self.bases.mT @ imputed

    def at_incomplete_rows(self, scores: Tensor) -> Tensor:
        """Return the scores (S, K, L, Q) of ``rows``, from their coefficients."""
        return self.bases @ scores


def stack_of(sets: Sets) -> Stack:
    """Return some sets in the form that the ALS sweeps read."""
    if sets.spans is None:
        return Stack.of(sets.rows, sets.centred)
    return SmoothStack.on_splines(sets.rows, sets.centred, sets.spans.bases)


@compiled
def _ones(sizes: Tensor, used: Tensor) -> Tensor:
    """Return the column of ones, with those of all complete rows as one entry."""
    return tl.concatenate([tl.sqrt(sizes - used.sum(1))[:, None], used], axis=1)
