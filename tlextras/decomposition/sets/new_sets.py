"""Scores of sets that a model was not fitted to, on the host."""

from dataclasses import replace

import numpy as np

from ...backend import Array
from ...data.sets import Sets
from ...solver import N_ITER_MAX, Options, Run, run_als
from ..tensor.scoring import score_rows
from .explorer import best_weights
from .models import check_rows
from .scaling import Parts, with_set_signs
from .scores import orthonormal_bases
from .stack import Stack, symmetric_root
from .sweeps import Solution, Structured


def score_new_sets(
    sets: Sets, model: str, parts: Parts, covariance: Array
) -> list[Array]:
    """Return each set's A_k, whose covariance matrix is the given one."""
    loadings = parts.loadings / sets.unit
    if model == "p":
        pairs = zip(sets.values, sets.observed, strict=True)
        return [score_rows(x, seen, loadings.T, (), False) for x, seen in pairs]
    check_rows(sets, len(covariance))
    root, sizes = symmetric_root(covariance), np.sqrt(sets.n_obs)
    core = np.einsum("ap,pqr->raq", root, parts.core)
    weights = np.outer(parts.weights[0] + 1e-3 * np.abs(parts.weights).max(), sizes)
    if model == "ecp":
        core, weights = core.sum(0, keepdims=True), sizes[None]
    stack = Stack.of(sets.values, sets.observed)
    ranks = (core.shape[1], core.shape[2], len(core))
    sweep = Structured(stack, ranks, fixed_weights=model == "ecp", weights_only=True)
    options = Options(1, 1, 0, np.random.default_rng(0), False, sets.placement)
    run = Run(Solution(core, loadings.T, weights, stack.zero_fill()))
    if model != "ecp":
        run = Run(best_weights(sweep, [run.parameters], 32, options.for_starts(60))[0])
    run_als(sweep, [run], options.for_starts(N_ITER_MAX, 1e-13))
    core, _, weights, fill = run.parameters
    bases, _ = orthonormal_bases(sets, fill, loadings, np.tensordot(weights.T, core, 1))
    found = replace(parts, weights=weights.T, turns=sizes[:, None, None] * root)
    turns = with_set_signs(found, model).turns
    return [basis @ turn for basis, turn in zip(bases, turns, strict=True)]
