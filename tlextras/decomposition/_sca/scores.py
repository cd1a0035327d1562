"""Go back from the compressed sets to the rows of the data, where those lie."""

import numpy as np
import tensorly as tl

from ...backend import Array, Tensor, compiled, fetch
from ...backend.linalg import diagonal, eps, inverse_root, polar, tiny
from ...backend.products import sum_axes
from ...data.rows import Chunks, Rows


def orthonormal_bases(
    rows: Rows, fill: Tensor | None, loadings: Array, mixes: Array
) -> tuple[Tensor, Array]:
    """Return each set's best orthonormal A_k as chunks, and the A_k' X_k B.

    ``loadings`` is (J, Q) and ``mixes`` is (K, P, Q). With one mix, all sets together
    get one basis. Empty rows get zeros. What the data leave open is centred, if there
    is room.
    """
    chunks, run = rows.chunks, rows.placement.widest().run
    if len(mixes) == 1:
        chunks = Chunks(0 * chunks.owner, 1, chunks.present)
    projected = rows.projected(loadings, fill)
    columns, found = run(_principal_columns, projected, mixes, chunks)
    if not found.all():
        filler = np.random.default_rng(0).normal(size=columns.shape)
        columns = run(_completed, columns, found, filler, chunks)
    bases, targets = run(_nearest, columns, projected, mixes, chunks)
    return bases, fetch(targets)


@compiled
def _principal_columns(
    projected: Tensor, mixes: Tensor, chunks: Chunks
) -> tuple[Tensor, Tensor]:
    """Return about the left singular vectors of X_k B M_k', and which are not noise.

    Cross-products alone would lose the weak ones, so their lengths are taken anew.
    """
    gram = mixes @ chunks.products(projected, projected) @ mixes.mT
    columns = chunks.times(projected, mixes.mT @ tl.eigh(gram)[1])
    lengths = diagonal(chunks.products(columns, columns))[:, None] ** 0.5
    found = lengths > eps(gram) ** 0.7 * lengths[..., -1:] + tiny(gram)
    return columns / tl.where(found, lengths, 1.0)[chunks.owner], found


@compiled
def _completed(
    columns: Tensor, found: Tensor, filler: Tensor, chunks: Chunks
) -> Tensor:
    filler, sizes = (
        filler * chunks.present,
        chunks.per_set(sum_axes(chunks.present, (1,))),
    )
    means = chunks.per_set(sum_axes(filler, (1,))) / sizes * (sizes > columns.shape[-1])
    filler = (filler - means[chunks.owner]) / sizes[chunks.owner] ** 0.5
    return tl.where(found[chunks.owner], columns, filler * chunks.present)


@compiled
def _nearest(
    columns: Tensor, projected: Tensor, mixes: Tensor, chunks: Chunks
) -> tuple[Tensor, Tensor]:
    """Return the polar factor within the span of the columns, and its products."""
    columns = chunks.times(columns, inverse_root(chunks.products(columns, columns)))
    whitening = inverse_root(chunks.products(columns, columns))  # what rounding left
    targets = whitening @ chunks.products(columns, projected)
    turn = polar(targets @ mixes.mT)
    return chunks.times(columns, whitening @ turn), turn.mT @ targets


def scores_of(rows: Rows, bases: Tensor, turns: Array) -> tuple[Tensor, Tensor]:
    """Turn each set's basis. Also returns the cross-products of these scores."""
    return rows.placement.widest().run(_turned, bases, turns, rows.chunks)


@compiled
def _turned(bases: Tensor, turns: Tensor, chunks: Chunks) -> tuple[Tensor, Tensor]:
    scores = chunks.times(bases, turns)
    return scores, chunks.products(scores, scores)
