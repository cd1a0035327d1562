"""Turn an SCA solution into the fields of a result."""

from typing import Any

import numpy as np

from ...backend import Array, Tensor, fetch, on_host
from ...data.sets import Sets
from ...solver import with_batch, without_batch
from .._result import FrozenDict, warn_if_vanished
from .identification import Parts, by_component, principal, signed
from .rules import Rules
from .scores import orthonormal_bases, scores_of
from .stack import Stack, principal_axes
from .structure import Structure
from .sweep import Pooled, Solution, Structured


def pooled_parts(
    sets: Sets, sweep: Pooled, solution: Solution, fill: Tensor | None
) -> tuple[Tensor, Parts]:
    """Return an orthonormal basis of all scores of SCA-P, and its parts."""
    rows, rules = fetch(solution.loadings), sweep.rules
    rank, count, size = len(rows), len(sets.n_obs), np.sqrt(sets.n_obs.sum())
    if rules.loadings.mixes:
        axes = np.linalg.qr(rows.T)[0].T
        small = Stack.projected(sweep.stack.completed(solution.fill), axes)
        rows = principal_axes(small.roots, rank)[1] @ axes
    with on_host():
        dual = sweep.dual(rows)
    bases, [mix] = orthonormal_bases(sets.rows, fill, dual.T, np.eye(rank)[None])
    turns = np.tile(size * np.eye(rank), (count, 1, 1))
    ones = np.ones((count, rank))
    if rules.loadings.mixes:
        loadings = rows.T @ mix.T / size
        return bases, by_component(loadings, ones, turns, sets.n_obs, "p", rules=rules)
    return bases, _correlated(mix, rows.T / size, ones, turns, sets.n_obs, "p", rules)


def _correlated(
    columns: Array,
    loadings: Array,
    weights: Array,
    turns: Array,
    n_obs: Array,
    model: str,
    rules: Rules,
) -> Parts:
    """Report a model whose scores are the orthonormal ones times some ``columns``."""
    lengths = np.linalg.norm(columns, axis=0)
    unit = np.where(
        lengths > 0, columns / np.maximum(lengths, 1e-300), np.eye(len(lengths))
    )
    return by_component(
        loadings * lengths, weights, turns @ unit, n_obs, model, rules=rules
    )


def structured_parts(
    sets: Sets, structure: Structure, sweep: Structured, solution: Solution
) -> tuple[Tensor, Parts]:
    """Return orthonormal bases of the scores, and the parts of any other model."""
    batch = with_batch(fetch(solution._replace(fill=None)))
    bases, targets = orthonormal_bases(
        sets.rows,
        solution.fill,
        batch.loadings[0].T,
        np.moveaxis(batch.mixes()[0], 2, 0),
    )
    with on_host():
        # With the weights last, lemmas 3.1 and 3.2 hold short of convergence too.
        solution = without_batch(
            sweep.normalised(
                sweep.with_best_mixes(batch, np.moveaxis(targets, 0, 2)[None])
            )
        )
    sizes = np.sqrt(sets.n_obs)
    turns = sizes[:, None, None] * np.eye(structure.ranks[0])
    core, loadings = np.moveaxis(solution.core, 0, 2), solution.loadings.T
    parts = Parts(core, loadings, solution.weights.T / sizes[:, None], turns)
    rules, rest = sweep.rules, (sets.n_obs, structure.model)
    if structure.model in ("pf2", "ind"):
        columns = np.einsum("prr->pr", core)
        return bases, _correlated(columns, loadings, parts.weights, turns, *rest, rules)
    if structure.model == "ecp":
        mix, ones = parts.mixes()[0], np.ones((len(sizes), len(core)))
        if not rules.loadings.mixes:
            return bases, _correlated(mix, loadings, ones, turns, *rest, rules)
        left, values, right = np.linalg.svd(mix)
        return bases, by_component(
            loadings @ right.T * values, ones, turns @ left, *rest
        )
    parts = principal(parts, rules) if structure.core_mask is None else parts
    return bases, signed(parts.as_in_paper(sets.n_obs, np.eye(len(core))), rules)


def fields_of(
    sets: Sets, structure: Structure, bases: Tensor, parts: Parts, totals: Array
) -> dict[str, Any]:
    """Return the fields of an `SCAFit`, but for those of the run.

    ``totals`` is each set's loss without components.
    """
    rows, wide = sets.rows, sets.rows.placement.widest()
    scores, products = scores_of(rows, bases, parts.turns)
    losses = rows.losses(scores, parts.mixes() @ parts.loadings.T)
    masks = rows.masks(sets.placement)
    covariances = products / wide.put(1.0 * sets.n_obs[:, None, None])
    keep, listed = sets.placement.keep, rows.unpacked(scores, sets.placement)
    terms = parts.core**2 * (parts.loadings**2).sum(0)[:, None]
    terms = terms * (sets.n_obs @ parts.weights**2)
    if structure.constraints:
        floor = float(np.finfo(sets.placement.dtype).eps) ** 1.5 * totals.sum()
        for sums in (terms.sum((0, 2)), terms.sum((0, 1))):
            if warn_if_vanished(sums <= floor):
                break
    return {
        "constraints": FrozenDict(structure.constraints),
        "ridge": structure.ridge,
        "penalty": structure.ridge * float(terms.sum()) * sets.unit**2,
        "model": structure.model,
        "rank": structure.ranks if structure.model == "t3" else structure.ranks[0],
        "loadings": keep(parts.loadings * sets.unit),
        "set_weights": keep(parts.weights),
        "core": keep(parts.core),
        "scores": tuple(map(keep, listed)) if sets.are_scores else None,
        "score_covariances": keep(covariances),
        # A set of zeros has nothing to explain.
        "fit_per_set": keep(
            100 * (totals > 0) * (1 - losses / np.where(totals > 0, totals, 1))
        ),
        "n_obs": tuple(sets.n_obs.tolist()),
        "means": keep(sets.means),
        "scales": keep(sets.scales),
        "centred": sets.centred,
        "core_mask": structure.core_mask,
        "row_labels": sets.row_labels,
        "labels": sets.labels,
        "mask": masks and tuple(map(keep, masks)),
        "storage": rows.storage,
        "loss": float(losses.sum()) * sets.unit**2,
        "sum_of_squares": float(totals.sum()) * sets.unit**2,
    }
