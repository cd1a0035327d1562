"""Step 1 of SCA-T3: the scores, by orthogonal Procrustes (Stegeman 2017, section 3.1).

Over A_k with A_k' A_k = I, ||X_k - A_k M_k B'||^2 is least at A_k = P_k Q_k', where
P_k D_k Q_k' is the SVD of X_k B M_k' (printed without the transpose, which P != Q
needs). That is its polar factor. A few sets get it from the SVD. Many get it roughly,
from one cycle of Jacobi rotations in each sweep, which is not in the paper.

Both classes give step 2 the products of the slices A_k' X_k that it needs. The
``core_slices`` M_k are (S, P, Q, K), for S starts, and each set has N rows.
"""

from typing import Self

import tensorly as tl

from ...backend import Tensor, compiled
from ...backend.primitives import matmul_entrywise
from ...tenalg import jacobi
from ...tenalg.jacobi import transposed
from ...tenalg.linalg import partial_polar
from ...tenalg.products import dot_rows
from .sets import stacked_sets


def times_loadings(sets: Tensor, loadings: Tensor) -> Tensor:
    """Return the X_k B, (S, K, N, Q), by one product."""
    product = dot_rows(loadings, stacked_sets(sets)).mT
    return product.reshape(-1, *sets.shape[1:3], loadings.shape[1])


def by_entry(matrices: Tensor) -> Tensor:
    """Rearrange (S, a, b, K) into (a, b, SK)."""
    return tl.transpose(matrices, (1, 2, 0, 3)).reshape(*matrices.shape[1:3], -1)


def by_start(entries: Tensor, n_starts: int) -> Tensor:
    """Undo `by_entry`."""
    return tl.transpose(entries.reshape(*entries.shape[:2], n_starts, -1), (2, 0, 1, 3))


class SVDScores:
    """Step 1 by the SVD, for sets (1 or S, K, N, J)."""

    vectors = None

    def __init__(self, sets: Tensor, loadings: Tensor, core_slices: Tensor) -> None:
        targets = times_loadings(sets, loadings) @ core_slices.swapaxes(1, 3)
        self.scores = partial_polar(targets)
        self.slices, self.loadings = self.scores.mT @ sets, loadings

    def projected(self) -> Tensor:
        """Return the A_k' X_k B."""
        return tl.transpose(times_loadings(self.slices, self.loadings), (0, 2, 3, 1))

    def loadings_right_side(self, core_slices: Tensor) -> Tensor:
        """Return the sum of the M_k' A_k' X_k, (S, Q, J)."""
        rows = tl.transpose(core_slices, (0, 2, 3, 1)).reshape(
            len(core_slices), core_slices.shape[2], -1
        )
        return rows @ stacked_sets(self.slices)

    def components(self, core_slices: Tensor) -> Tensor:
        """Return the A_k M_k, (S, K, N, Q)."""
        return self.scores @ core_slices.swapaxes(1, 3).mT


class JacobiScores:
    """Step 1 on Q x Q matrices alone: A_k is X_k B Z_k', and is never formed.

    ``products`` (J, KJ) are the X_k' X_k side by side, if they are at hand. Vectors are
    (S, n, n, K), with n the lesser of P and Q: the warm start of the rotations.
    """

    def __init__(
        self,
        sets: Tensor,
        loadings: Tensor,
        core_slices: Tensor,
        products: Tensor | None,
    ) -> None:
        self.sets, self.loadings = sets, loadings
        n_starts, rank, width = loadings.shape
        if products is None:  # the B' X_k' X_k, as (S, QK, J)
            images = (times_loadings(sets, loadings).mT @ sets).swapaxes(1, 2)
        else:
            images = loadings.reshape(-1, width) @ products
        self.images = images.reshape(n_starts, -1, width)
        metric = (loadings @ self.images.mT).reshape(n_starts, rank, rank, -1)
        # The inner products of the columns of X_k B, and the rows to orthonormalise.
        self.metric, self.rows = by_entry(metric), by_entry(core_slices)
        self.tall = None  # with P > Q, Z_k is `tall` times `z`
        if len(self.rows) > rank:  # a root of M_k' M_k replaces M_k
            self.tall = rows = self.rows
            self.whitening, self.rows = jacobi.whitening(
                matmul_entrywise(transposed(rows), rows)
            )

    def first_vectors(self, n_cycles: int) -> Tensor:
        """Return vectors for a first sweep."""
        vectors = jacobi.first_vectors(self.rows, self.metric, n_cycles)
        return by_start(vectors, len(self.loadings))

    def solved(self, vectors: Tensor) -> Self:
        """Find the Z_k, and better ``vectors``, by one more cycle of rotations."""
        *found, vectors = jacobi.near_polar(self.rows, self.metric, by_entry(vectors))
        if self.tall is not None:
            found = [matmul_entrywise(transposed(self.whitening), a) for a in found]
        self.z, self.z_metric = found
        self.vectors = by_start(vectors, len(self.loadings))
        return self

    def _outer(self, core_slices: Tensor) -> Tensor:
        """Return the M_k' Z_k, (S, Q, Q, K)."""
        columns = transposed(by_entry(core_slices))
        columns = columns if self.tall is None else matmul_entrywise(columns, self.tall)
        return by_start(matmul_entrywise(columns, self.z), len(core_slices))

    def projected(self) -> Tensor:
        """Return the A_k' X_k B."""
        found = self.z_metric
        found = found if self.tall is None else matmul_entrywise(self.tall, found)
        return by_start(found, len(self.loadings))

    def loadings_right_side(self, core_slices: Tensor) -> Tensor:
        """Return the sum of the M_k' A_k' X_k, (S, Q, J)."""
        outer = self._outer(core_slices)
        return outer.reshape(*self.loadings.shape[:2], -1) @ self.images

    def components(self, core_slices: Tensor) -> Tensor:
        """Return the A_k M_k, (S, K, N, Q)."""
        outer = self._outer(core_slices)
        return times_loadings(self.sets, self.loadings) @ outer.swapaxes(1, 3)


@compiled
def reorthogonalised_vectors(vectors: Tensor) -> Tensor:
    """Undo the rounding errors that a warm start has gathered."""
    return by_start(jacobi.reorthogonalised(by_entry(vectors)), len(vectors))
