"""The fields of an SCA result, from a rescaled solution and the rows of the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import (
    Array,
    Tensor,
    compiled,
    fetch,
)
from ...constraints import Unimodal
from ...data.rows import interpolated
from ...data.sets import Sets
from ...updates.sca.sca_t3 import Structure
from ...updates.sca.sets import Stack
from ...updates.sca.step2_tucker2 import Updaters
from ..diagnostics.marks import warn_if_vanished
from ..diagnostics.unobserved import wild_rows
from ..fit import FrozenDict, explained_percents
from .identification import Parts
from .rescaling import scores_of


def recentred(
    stack: Stack, sets: Sets, imputed: Tensor | None
) -> tuple[Sets, Tensor | None]:
    """Centre sets and imputed values by their joint means. This uses the sets up."""
    if stack.ones is None:
        return sets, imputed
    step, imputed = stack.placement.run(_centred_imputation, stack, imputed)
    means = fetch(sets.means) + fetch(step) * sets.unit * sets.scales / sets.multipliers
    return replace(sets, rows=sets.rows.shifted(step), means=means), imputed


def uncentred(moved: Sets, sets: Sets) -> Sets:
    """Undo `recentred`, which has made the one of the other. This uses it up."""
    if moved is sets:
        return sets
    step = (fetch(sets.means) - fetch(moved.means)) / (sets.unit * sets.scales)
    return replace(sets, rows=moved.rows.shifted(step * sets.multipliers))


@compiled
def _centred_imputation(stack: Stack, imputed: Tensor) -> tuple[Tensor, Tensor]:
    means = stack.means(imputed[None])[0]
    return means[:, 0], imputed - means * stack.missing


def fields_of(
    sets: Sets, structure: Structure, bases: Tensor, parts: Parts, totals: Array
) -> tuple[dict[str, Any], str | None]:
    """Return the fields of an `SCAFit` but for those of the run, and its `wild_rows`.

    ``totals`` is each set's loss without components.
    """
    rows, wide = sets.rows, sets.rows.placement.widest()
    scores, products = scores_of(rows, bases, parts.turns)
    patterns = parts.core_slices() @ parts.loadings.T
    losses = rows.losses(scores, patterns)
    masks = rows.masks(sets.placement)
    covariances = products / wide.put(1.0 * sets.sizes[:, None, None])
    keep = sets.placement.keep
    own = scores
    if sets.balanced:
        own = scores_of(rows, bases, parts.turns / sets.multipliers[..., None])[0]
    listed = listed_scores(sets, own, structure.constraints)
    terms = parts.core**2 * (parts.loadings**2).sum(0)[:, None]
    terms = terms * (sets.sizes @ parts.weights**2)
    if any(
        name != "scores" or not constraint.linear
        for name, constraint in structure.constraints.items()
    ):
        floor = float(np.finfo(sets.placement.dtype).eps) ** 1.5 * totals.sum()
        for sums in (terms.sum((0, 2)), terms.sum((0, 1))):
            if warn_if_vanished(sums <= floor):
                break
    roughness = _roughness(structure.updaters, parts, fetch(products), sets.sizes)
    fields = {
        "constraints": FrozenDict(structure.constraints),
        "ridge": structure.ridge,
        "penalty": (structure.ridge * float(terms.sum()) + roughness) * sets.unit**2,
        "roughness": roughness * sets.unit**2,
        "model": structure.model,
        "rank": structure.ranks if structure.variant.has_core else structure.ranks[0],
        "loadings": keep(parts.loadings * sets.unit),
        "set_weights": keep(parts.weights),
        "core": keep(parts.core),
        "scores": tuple(map(keep, listed)) if sets.are_scores else None,
        "score_covariances": keep(covariances),
        "fit_per_set": keep(explained_percents(losses, totals)),
        "sum_of_squares_per_set": tuple((totals * sets.unit**2).tolist()),
        "n_obs": tuple(sets.n_obs.tolist()),
        "means": keep(sets.means),
        "scales": keep(sets.scales),
        "centred": sets.centred,
        "balanced": sets.balanced,
        "core_mask": structure.core_mask,
        "row_labels": sets.row_labels,
        "labels": sets.labels,
        "mask": masks and tuple(map(keep, masks)),
        "storage": rows.storage,
        "loss": float(losses.sum()) * sets.unit**2,
        "sum_of_squares": float(totals.sum()) * sets.unit**2,
    }
    return fields, wild_rows(sets, scores, patterns)


def listed_scores(sets: Sets, scores: Tensor, constraints: Any) -> list[Tensor]:
    """Return each set's scores. Smooth and unimodal ones go on in the empty rows."""
    rows = sets.rows
    has_empty_rows = (sets.n_obs < rows.lengths).any()
    if has_empty_rows and isinstance(constraints.get("scores"), Unimodal):
        scores = rows.bridged(scores)
    return rows.unpacked(interpolated(sets.spans, scores), sets.placement)


def _roughness(
    updaters: Updaters | None, parts: Parts, products: Array, n_obs: Array
) -> float:
    """Return that of the loadings and of the weights, from the scores' ``products``."""
    value, core, slices = 0.0, parts.core, parts.core_slices()
    if updaters and updaters.loadings.curves:
        rough = updaters.loadings.roughness(parts.loadings.T)
        value += ((slices.mT @ products @ slices) * rough).sum()
    if updaters and updaters.weights.curves:
        grams = (
            (products / n_obs[:, None, None]).mean(0),
            updaters.loadings.grams(parts.loadings.T)[0],
            updaters.weights.roughness(parts.weights.T * np.sqrt(n_obs)),
        )
        value += np.einsum("pqr,pa,qb,rc,abc", core, *grams, core, optimize=True)
    return float(value)
