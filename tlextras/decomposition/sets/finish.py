"""Turn an SCA solution into the fields of a result, on the host and in float64."""

from typing import Any

import numpy as np

from ...backend import Array, on_host
from ...data.cells import sum_of_squares
from ...data.sets import Sets
from ...solver import with_batch, without_batch
from .models import Structure
from .scaling import Parts, by_component, principal, signed
from .scores import filled_sets, orthonormal_bases, set_losses
from .sweeps import Solution, Structured


def pooled_parts(sets: Sets, solution: Solution) -> tuple[list[Array], Parts]:
    """Return the scores and the parts of SCA-P, on its principal axes."""
    loadings = np.linalg.qr(solution.loadings.T)[0]
    projected = [values @ loadings for values in filled_sets(sets, solution.fill)]
    left, values, right = np.linalg.svd(np.vstack(projected), full_matrices=False)
    count, rank = sets.n_obs.sum(), loadings.shape[1]
    bases = np.split(
        left * np.sqrt(count), np.cumsum([len(each) for each in projected[:-1]])
    )
    turns = np.tile(np.eye(rank), (len(bases), 1, 1))
    loadings = loadings @ right.T * values / np.sqrt(count)
    return bases, by_component(
        loadings, np.ones((len(bases), rank)), turns, sets.n_obs, "p"
    )


def structured_parts(
    sets: Sets, structure: Structure, sweep: Structured, solution: Solution
) -> tuple[list[Array], Parts]:
    """Return orthonormal bases of the scores, and the parts of any other model."""
    with on_host():
        batch = with_batch(solution)
        bases, targets = orthonormal_bases(
            sets, solution.fill, solution.loadings.T, batch.mixes()[0]
        )
        # With the weights last, lemmas 3.1 and 3.2 hold short of convergence too.
        solution = without_batch(
            sweep.normalised(sweep.with_best_mixes(batch, targets[None]))
        )
    sizes = np.sqrt(sets.n_obs)
    turns = sizes[:, None, None] * np.eye(structure.ranks[0])
    core, loadings = np.moveaxis(solution.core, 0, 2), solution.loadings.T
    parts = Parts(core, loadings, solution.weights.T / sizes[:, None], turns)
    if structure.model in ("pf2", "ind"):
        columns = np.einsum("prr->pr", core)
        lengths = np.linalg.norm(columns, axis=0)
        turns = turns @ np.where(
            lengths > 0, columns / np.maximum(lengths, 1e-300), np.eye(len(core))
        )
        return bases, by_component(
            loadings, parts.weights * lengths, turns, sets.n_obs, structure.model
        )
    if structure.model == "ecp":
        left, values, right = np.linalg.svd(parts.mixes()[0])
        ones = np.ones((len(bases), len(values)))
        return bases, by_component(
            loadings @ right.T * values, ones, turns @ left, sets.n_obs, "ecp"
        )
    parts = principal(parts) if structure.core_mask is None else parts
    return bases, signed(parts.as_in_paper(sets.n_obs, np.eye(len(core))))


def finish(
    sets: Sets, structure: Structure, bases: list[Array], parts: Parts
) -> dict[str, Any]:
    """Return the fields of an `SCAFit`, but for those of the run."""
    scores = [basis @ turn for basis, turn in zip(bases, parts.turns, strict=True)]
    losses = set_losses(sets, scores, parts.mixes(), parts.loadings)
    totals = np.array([sum_of_squares(values) for values in sets.values])
    covariances = (
        np.array([each.T @ each for each in scores]) / sets.n_obs[:, None, None]
    )
    keep = sets.placement.keep
    return {
        "model": structure.model,
        "rank": structure.ranks if structure.model == "t3" else structure.ranks[0],
        "loadings": keep(parts.loadings * sets.unit),
        "set_weights": keep(parts.weights),
        "core": keep(parts.core),
        "scores": tuple(map(keep, scores)) if sets.are_scores else None,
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
        "row_labels": sets.rows,
        "labels": sets.labels,
        "loss": float(losses.sum()) * sets.unit**2,
        "sum_of_squares": float(totals.sum()) * sets.unit**2,
    }
