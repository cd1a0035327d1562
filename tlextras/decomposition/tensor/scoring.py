"""Regressions on a fitted model with one mode left open, on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ...backend import Array, on_host
from ...backend.products import expand_core, khatri_rao
from ...data.offsets import Terms, remove_offsets


def design_of(core: Array, factors: Sequence[Array], mode: int, reduced: bool) -> Array:
    """Return what multiplies one level's scores: (n_scores, the other modes...).

    The scores of a level of an unreduced mode are its slab of the core.
    """
    rows = [factor.T[None] for at, factor in enumerate(factors) if at != mode]
    shape = [row.shape[-1] for row in rows]
    if core.ndim == 1:
        return (core[:, None] * khatri_rao(rows)[0]).reshape(-1, *shape)
    slabs = np.moveaxis(core, mode, 0)
    if not reduced:
        slabs = np.eye(slabs[0].size).reshape(-1, *slabs.shape[1:])
    with on_host():
        return expand_core(slabs[None], [None, *rows])[0]


def without_terms(arrays: Array, observed: Array | None, terms: Terms) -> Array:
    """Remove offsets from a stack of arrays, and return their cells as rows."""
    if observed is None:
        stacked = tuple((0, *(mode + 1 for mode in term)) for term in terms)
        return remove_offsets(arrays, None, stacked)[1].reshape(len(arrays), -1)
    return np.array(
        [remove_offsets(each, observed, terms)[1][observed] for each in arrays]
    )


def least_norm(design: Array, targets: Array, scale: float) -> Array:
    """Regress rows on those of ``design``, ignoring what is tiny beside ``scale``."""
    left, values, right = np.linalg.svd(design, full_matrices=False)
    kept = values > 1e-7 * scale
    return targets @ right[kept].T / values[kept] @ left[:, kept].T


def score_rows(
    rows: Array, observed: Array | None, design: Array, terms: Terms, non_negative: bool
) -> Array:
    """Return the least-squares scores of each row, which has ``terms`` of its own."""
    lengths = np.linalg.norm(design.reshape(len(design), -1), axis=1)
    lengths[lengths == 0] = 1
    design = design / lengths.reshape(-1, *[1] * (design.ndim - 1))
    complete: Any = np.ones(len(rows), bool)
    if observed is not None:
        complete = observed.reshape(len(rows), -1).all(1)
    groups: list[tuple[Array, Array | None]] = []
    if complete.any():
        groups.append((np.flatnonzero(complete), None))
    if observed is not None:
        groups += [(np.array([at]), observed[at]) for at in np.flatnonzero(~complete)]
    scores = np.empty((len(rows), len(design)))
    for members, seen in groups:
        regressors = without_terms(design, seen, terms)
        targets = without_terms(rows[members], seen, terms)
        if non_negative:
            scores[members] = [nnls(regressors.T, target)[0] for target in targets]
        else:
            scores[members] = least_norm(regressors, targets, 1.0)
    return scores / lengths
