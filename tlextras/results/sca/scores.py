"""Go back from the compressed sets to the rows of the data, where those lie."""

import numpy as np
import tensorly as tl

from ...backend import Array, Tensor, compiled, fetch
from ...backend.primitives import eigh, eps, tiny
from ...backend.products import sum_axes
from ...data.rows import Chunks, Rows
from ...data.sets import Sets
from ...data.spans import projected_on
from ...tenalg.linalg import diagonal, inverse_root
from ...tenalg.orthonormal import polar


def orthonormal_bases(
    sets: Sets, imputed: Tensor | None, loadings: Array, core_slices: Array
) -> tuple[Tensor, Array]:
    """Return each set's best orthonormal A_k as chunks, and the A_k' X_k B.

    ``loadings`` is (J, Q) and ``core_slices`` is (K, P, Q). With one M_k, all sets
    together get one basis. Empty rows get zeros. Columns that the data do not determine
    are drawn at random, and centred if the set has enough rows. All lie within any
    ``spans`` of the sets.
    """
    rows, chunks, run = sets.rows, sets.rows.chunks, sets.rows.placement.widest().run

    def allowed(columns: Tensor) -> Tensor:
        return columns if sets.spans is None else run(projected_on, sets.spans, columns)

    if len(core_slices) == 1:
        chunks = Chunks(0 * chunks.owner, 1, chunks.present)
    projected = allowed(rows.projected(loadings, imputed))
    columns, found = run(_principal_columns, projected, core_slices, chunks)
    if not found.all():
        filler = allowed(np.random.default_rng(0).normal(size=columns.shape))
        columns = run(_completed, columns, found, filler, chunks)
    bases, products = run(_nearest, columns, projected, core_slices, chunks)
    return bases, fetch(products)


@compiled
def _principal_columns(
    projected: Tensor, core_slices: Tensor, chunks: Chunks
) -> tuple[Tensor, Tensor]:
    """Return about the left singular vectors of X_k B M_k', and which are not noise.

    Cross-products alone would lose the weak ones, so their lengths are taken anew.
    """
    gram = core_slices @ chunks.products(projected, projected) @ core_slices.mT
    columns = chunks.times(projected, core_slices.mT @ eigh(gram)[1])
    lengths = diagonal(chunks.products(columns, columns))[:, None] ** 0.5
    found = lengths > eps(gram) ** 0.7 * lengths[..., -1:] + tiny(gram)
    return columns / tl.where(found, lengths, 1.0)[chunks.owner], found


@compiled
def _completed(
    columns: Tensor, found: Tensor, filler: Tensor, chunks: Chunks
) -> Tensor:
    filler = filler * chunks.present
    sizes = chunks.per_set(sum_axes(chunks.present, (1,)))
    means = chunks.per_set(sum_axes(filler, (1,))) / sizes * (sizes > columns.shape[-1])
    filler = (filler - means[chunks.owner]) / sizes[chunks.owner] ** 0.5
    return tl.where(found[chunks.owner], columns, filler * chunks.present)


@compiled
def _nearest(
    columns: Tensor, projected: Tensor, core_slices: Tensor, chunks: Chunks
) -> tuple[Tensor, Tensor]:
    """Return the polar factor within the span of the columns, and its products."""
    columns = chunks.times(columns, inverse_root(chunks.products(columns, columns)))
    whitening = inverse_root(chunks.products(columns, columns))  # what rounding left
    products = whitening @ chunks.products(columns, projected)
    rotation = polar(products @ core_slices.mT)
    return chunks.times(columns, whitening @ rotation), rotation.mT @ products


def scores_of(rows: Rows, bases: Tensor, rotations: Array) -> tuple[Tensor, Tensor]:
    """Rotate each set's basis. Also returns the cross-products of these scores."""
    return rows.placement.widest().run(_rotated, bases, rotations, rows.chunks)


@compiled
def _rotated(bases: Tensor, rotations: Tensor, chunks: Chunks) -> tuple[Tensor, Tensor]:
    scores = chunks.times(bases, rotations)
    return scores, chunks.products(scores, scores)
