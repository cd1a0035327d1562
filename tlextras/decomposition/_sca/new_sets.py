"""Scores of sets that a model was not fitted to."""

from dataclasses import replace

import numpy as np

from ...backend import HOST, Array, Placement, Tensor, fetch, map_tuples
from ...backend.linalg import symmetric_root
from ...data.dense import Dense
from ...data.sets import Sets
from ...solver import N_ITER_MAX, Options, Run, run_als
from .._multiway.scores import score_rows
from .identification import Parts, with_set_signs
from .reweighting import best_weights
from .scores import orthonormal_bases, scores_of
from .stack import Stack
from .structure import check_rows
from .sweep import Pooled, Solution, Structured


def score_new_sets(
    sets: Sets, model: str, parts: Parts, covariance: Array, placement: Placement
) -> list[Tensor]:
    """Return each set's A_k, whose covariance matrix is the given one."""
    loadings, stack = parts.loadings / sets.unit, Stack.of(sets.rows, sets.centred)
    options = Options(1, 1, 0, np.random.default_rng(0), False, stack.placement)
    if model == "p":
        run = Run(Solution(None, np.linalg.qr(loadings)[0].T, None, stack.zero_fill()))
        if stack.ones is not None:
            run_als(Pooled(stack, True), [run], options.limited(N_ITER_MAX, 1e-13))
        rows = stack.recentred(sets, run.parameters.fill)[0].rows
        flat = map_tuples(
            lambda a: a.reshape(-1, len(loadings)), (rows.values, rows.weights)
        )
        data = Dense(flat[0], flat[1], rows.placement)
        return rows.unpacked(score_rows(data, loadings.T, (), False), placement)
    check_rows(sets, len(covariance))
    root, sizes = HOST.run(symmetric_root, covariance), np.sqrt(sets.n_obs)
    core = np.einsum("ap,pqr->raq", root, parts.core)
    weights = np.outer(parts.weights[0] + 1e-3 * np.abs(parts.weights).max(), sizes)
    if model == "ecp":
        core, weights = core.sum(0, keepdims=True), sizes[None]
    ranks = (core.shape[1], core.shape[2], len(core))
    sweep = Structured(stack, ranks, fixed_weights=model == "ecp", weights_only=True)
    run = Run(Solution(core, loadings.T, weights, stack.zero_fill()))
    if model != "ecp":
        run = Run(best_weights(sweep, [run.parameters], 32, options.limited(60))[0])
    run_als(sweep, [run], options.limited(N_ITER_MAX, 1e-13))
    sets, fill = stack.recentred(sets, run.parameters.fill)
    weights, rows = fetch(run.parameters.weights), sets.rows
    bases, _ = orthonormal_bases(rows, fill, loadings, np.tensordot(weights.T, core, 1))
    found = replace(parts, weights=weights.T, turns=sizes[:, None, None] * root)
    turns = with_set_signs(found, model).turns
    return rows.unpacked(scores_of(rows, bases, turns)[0], placement)
