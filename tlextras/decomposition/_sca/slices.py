"""The slices A_k' X_k, to which the core, the weights and the loadings are fitted.

The best A_k is the polar factor of X_k B M_k'. A few sets get it from an SVD, and
many from Jacobi rotations. Mixes and targets are (S, P, Q, K).
"""

from typing import Self

from ...backend import Tensor, jacobi
from ...backend.fused import permuted
from ...backend.jacobi import times, turned
from ...backend.linalg import partial_polar
from ...backend.products import dot_rows


def stacked_sets(matrices: Tensor) -> Tensor:
    """Put the matrices of (S, K, M, n) below one another."""
    return matrices.reshape(matrices.shape[0], -1, matrices.shape[-1])


def project(sets: Tensor, loadings: Tensor) -> Tensor:
    """Return the X_k B, (S, K, M, Q), by one product."""
    product = dot_rows(loadings, stacked_sets(sets)).mT
    return product.reshape(-1, *sets.shape[1:3], loadings.shape[1])


def by_entry(matrices: Tensor) -> Tensor:
    """Turn (S, a, b, K) into (a, b, SK)."""
    return permuted(matrices, 1, 2, 0, 3).reshape(*matrices.shape[1:3], -1)


def by_start(entries: Tensor, n_starts: int) -> Tensor:
    """Undo `by_entry`."""
    return permuted(entries.reshape(*entries.shape[:2], n_starts, -1), 2, 0, 1, 3)


class Exact:
    """The slices of sets (1 or S, K, M, J), with the A_k formed."""

    axes = None

    def __init__(self, sets: Tensor, loadings: Tensor, mixes: Tensor) -> None:
        self.bases = partial_polar(project(sets, loadings) @ mixes.swapaxes(1, 3))
        self.slices = self.bases.mT @ sets

    def targets(self, loadings: Tensor) -> Tensor:
        """Return the A_k' X_k B."""
        return permuted(project(self.slices, loadings), 0, 2, 3, 1)

    def cross(self, mixes: Tensor) -> Tensor:
        """Return the sum of the M_k' A_k' X_k, (S, Q, J)."""
        rows = permuted(mixes, 0, 2, 3, 1).reshape(len(mixes), mixes.shape[2], -1)
        return rows @ stacked_sets(self.slices)

    def scores(self, mixes: Tensor) -> Tensor:
        """Return the A_k M_k, (S, K, M, Q)."""
        return self.bases @ mixes.swapaxes(1, 3).mT


class Rotated:
    """The same through small matrices alone: A_k is X_k B Z_k', and is never formed.

    ``products`` (J, KJ) are the X_k' X_k side by side, if they are at hand. Axes are
    (S, n, n, K), with n the lesser of P and Q: the warm start of the rotations.
    """

    def __init__(
        self, sets: Tensor, loadings: Tensor, mixes: Tensor, products: Tensor | None
    ) -> None:
        self.sets, self.loadings = sets, loadings
        n_starts, rank, width = loadings.shape
        if products is None:  # the B' X_k' X_k, as (S, QK, J)
            images = (project(sets, loadings).mT @ sets).swapaxes(1, 2)
        else:
            images = loadings.reshape(-1, width) @ products
        self.images = images.reshape(n_starts, -1, width)
        metric = (loadings @ self.images.mT).reshape(n_starts, rank, rank, -1)
        self.metric, self.rows = by_entry(metric), by_entry(mixes)
        self.tall = None  # Z_k is `tall` times `mix`
        if len(self.rows) > rank:  # a root of M_k' M_k stands in for M_k
            self.tall = rows = self.rows
            self.whitening, self.rows = jacobi.whitening(times(turned(rows), rows))

    def first_axes(self, n_cycles: int) -> Tensor:
        """Return axes for a first sweep."""
        axes = jacobi.first_axes(self.rows, self.metric, n_cycles)
        return by_start(axes, len(self.loadings))

    def solved(self, axes: Tensor) -> Self:
        """Find the Z_k, and better ``axes``, by one more cycle of rotations."""
        *found, axes = jacobi.near_polar(self.rows, self.metric, by_entry(axes))
        self.mix, self.image = (
            each if self.tall is None else times(turned(self.whitening), each)
            for each in found
        )
        self.axes = by_start(axes, len(self.loadings))
        return self

    def _outer(self, mixes: Tensor) -> Tensor:
        """Return the M_k' Z_k, (S, Q, Q, K)."""
        columns = turned(by_entry(mixes))
        columns = columns if self.tall is None else times(columns, self.tall)
        return by_start(times(columns, self.mix), len(mixes))

    def targets(self, loadings: Tensor) -> Tensor:
        """Return the A_k' X_k B, for the ``loadings`` that gave the A_k."""
        found = self.image if self.tall is None else times(self.tall, self.image)
        return by_start(found, len(loadings))

    def cross(self, mixes: Tensor) -> Tensor:
        """Return the sum of the M_k' A_k' X_k, (S, Q, J)."""
        return self._outer(mixes).reshape(*self.loadings.shape[:2], -1) @ self.images

    def scores(self, mixes: Tensor) -> Tensor:
        """Return the A_k M_k, (S, K, M, Q)."""
        return project(self.sets, self.loadings) @ self._outer(mixes).swapaxes(1, 3)
