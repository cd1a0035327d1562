"""Take a converged SCA solution back to the rows of the data, and rescale it.

Section 3.1 of Stegeman (2017) ends by multiplying the orthonormal scores of set k by
the root of N_k, and dividing its weights by the same.
"""

import numpy as np
import tensorly as tl

from ...backend import (
    Array,
    Tensor,
    compiled,
    fetch,
    on_host,
    with_batch,
    without_batch,
)
from ...backend.primitives import eigh, eps, sum_axes, tiny
from ...data.rows import Chunks, Rows, projected_on
from ...data.sets import Sets
from ...search.sca.starts import principal_axes
from ...tenalg.linalg import diagonal, inverse_root, polar
from ...updates.sca.parafac2_admm import ConstrainedSolution, gap_of
from ...updates.sca.sca_p import SCAPSweep
from ...updates.sca.sca_t3 import SCAT3Sweep, Structure
from ...updates.sca.sets import Solution, Stack
from ...updates.sca.step2_tucker2 import Updaters
from .identification import Parts, by_component, principal, signed


def sca_t3_parts(
    sets: Sets, structure: Structure, sweep: SCAT3Sweep, solution: Solution
) -> tuple[Tensor, Parts]:
    """Return orthonormal bases of the scores, and the parts of any model but SCA-P."""
    batch = with_batch(fetch(solution._replace(imputed=None)))
    model = batch.loadings[0].T, np.moveaxis(batch.core_slices()[0], 2, 0)
    bases, targets = orthonormal_bases(sets, solution.imputed, *model)
    with on_host():
        # With the weights last, lemmas 3.1 and 3.2 hold short of convergence too.
        batch = sweep.with_core_and_weights(batch, np.moveaxis(targets, 0, 2)[None])
        solution = without_batch(sweep.normalised(batch))
    # The rescaling. `Parts` holds that of A_k as a matrix for each set.
    root_n = np.sqrt(sets.sizes)
    rotations = root_n[:, None, None] * np.eye(structure.ranks[0])
    weights = solution.weights.T / root_n[:, None]
    core, loadings = np.moveaxis(solution.core, 0, 2), solution.loadings.T
    parts = Parts(core, loadings, weights, rotations)
    # The rest chooses among the solutions that fit equally well (section 3.3).
    updaters, rest = sweep.updaters, (sets.sizes, structure.model)
    if structure.variant.is_unique:
        columns = np.einsum("prr->pr", core)
        matrices = columns, loadings, weights, rotations
        return bases, _correlated(*matrices, *rest, updaters)
    if structure.variant.has_equal_covariances:
        core_slice, ones = parts.core_slices()[0], np.ones((len(weights), len(core)))
        if not updaters.loadings.is_rotatable:
            matrices = core_slice, loadings, ones, rotations
            return bases, _correlated(*matrices, *rest, updaters)
        left, values, right = np.linalg.svd(core_slice)
        loadings = loadings @ right.T * values
        return bases, by_component(loadings, ones, rotations @ left, *rest)
    parts = principal(parts, updaters) if structure.core_mask is None else parts
    return bases, signed(parts.as_in_paper(sets.sizes, np.eye(len(core))), updaters)


def sca_p_parts(
    sets: Sets, sweep: SCAPSweep, solution: Solution, imputed: Tensor | None
) -> tuple[Tensor, Parts]:
    """Return an orthonormal basis of all scores of SCA-P, and its parts."""
    rows, updaters = fetch(solution.loadings), sweep.updaters
    rank, count, size = len(rows), len(sets.sizes), np.sqrt(sets.sizes.sum())
    if updaters.loadings.is_rotatable:
        axes = np.linalg.qr(rows.T)[0].T
        small = Stack.projected(sweep.stack.completed(solution.imputed), axes)
        rows = principal_axes(small.roots, rank)[1] @ axes
    with on_host():
        score_weights = sweep.score_weights(rows)
    bases, [core_slice] = orthonormal_bases(
        sets, imputed, score_weights.T, np.eye(rank)[None]
    )
    rotations = np.tile(size * np.eye(rank), (count, 1, 1))
    rest = np.ones((count, rank)), rotations, sets.sizes, "p"
    if updaters.loadings.is_rotatable:
        loadings = rows.T @ core_slice.T / size
        if updaters.loadings.curves:  # then the penalty has turned the principal axes
            axes = np.linalg.svd(loadings, full_matrices=False)[2].T
            loadings, rest = loadings @ axes, (rest[0], rotations @ axes, *rest[2:])
        return bases, by_component(loadings, *rest, updaters=updaters)
    return bases, _correlated(core_slice, rows.T / size, *rest, updaters)


def parafac2_parts(
    sets: Sets, solution: ConstrainedSolution, updaters: Updaters
) -> tuple[Tensor, Parts, float]:
    """Return constrained scores as chunks, their parts, and their feasibility gap."""
    scores, place = solution.scores, sets.rows.placement.widest()
    bases = sets.rows.from_padded(place.put(scores.constrained).mT)
    root_n, rank = np.sqrt(sets.sizes), len(solution.loadings)
    loadings, weights = fetch((solution.loadings, solution.weights))
    matrices = loadings.T, weights.T / root_n[:, None]
    rotations = root_n[:, None, None] * np.eye(rank)
    parts = by_component(
        *matrices, rotations, sets.sizes, "pf2", updaters=updaters, keep_signs=True
    )
    return bases, parts, float(place.run(gap_of, with_batch(scores))[0])


def _correlated(
    columns: Array,
    loadings: Array,
    weights: Array,
    rotations: Array,
    n_obs: Array,
    model: str,
    updaters: Updaters,
) -> Parts:
    """Report a model whose scores are the orthonormal ones times some ``columns``."""
    lengths = np.linalg.norm(columns, axis=0)
    unit = columns / np.maximum(lengths, 1e-300)
    unit = np.where(lengths > 0, unit, np.eye(len(lengths)))
    return by_component(
        loadings * lengths, weights, rotations @ unit, n_obs, model, updaters=updaters
    )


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
