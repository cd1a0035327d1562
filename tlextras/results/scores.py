"""Regressions on a fitted model with one mode left open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..backend import HOST, Array, on_host, with_batch
from ..data.dense import Dense
from ..data.offsets import Terms, per_level
from ..tenalg.linalg import symmetric_root
from ..tenalg.mode_products import tucker_to_tensor
from ..tenalg.mttkrp import khatri_rao
from .identity_factors import as_rows


def design_of(core: Array, factors: Sequence[Array], mode: int, reduced: bool) -> Array:
    """Return what multiplies one level's scores: (n_scores, the other modes...).

    The scores of a level of an unreduced mode are its slab of the core.
    """
    others = [factor for at, factor in enumerate(factors) if at != mode]
    rows, shape = with_batch(as_rows(others)), [*map(len, others)]
    if core.ndim == 1:
        return (core[:, None] * khatri_rao(rows)[0]).reshape(-1, *shape)
    slabs = np.moveaxis(core, mode, 0)
    if not reduced:
        slabs = np.eye(slabs[0].size).reshape(-1, *slabs.shape[1:])
    with on_host():
        return tucker_to_tensor(slabs[None], [None, *rows])[0]


def without_terms(arrays: Array, weights: Array | None, terms: Terms) -> Array:
    """Remove offsets from a stack of arrays, and return their cells as rows.

    With weights, those are the observed cells, times the roots of their weights.
    """
    stacked = per_level(terms)
    if weights is None:
        rest = Dense(arrays, None, HOST).without_offsets(stacked)[1].values
        return rest.reshape(len(arrays), -1)
    every, seen = np.broadcast_to(1.0 * weights, arrays.shape), weights > 0
    weighted = Dense(arrays * every, every, HOST, is_weighted=True)
    rest = weighted.without_offsets(stacked)[1].values
    return rest[:, seen] / np.sqrt(1.0 * weights[seen])


def least_norm(design: Array, targets: Array, scale: float) -> Array:
    """Regress rows on those of ``design``, ignoring what is tiny beside ``scale``."""
    left, values, right = np.linalg.svd(design, full_matrices=False)
    kept = values > 1e-7 * scale
    return targets @ right[kept].T / values[kept] @ left[:, kept].T


class Prior(NamedTuple):
    """A penalty |s root - target|^2 on the scores s of a level."""

    root: Array  # (R, R)
    target: Array  # (R,)

    @classmethod
    def of(cls, precision: Array, gradient: Array | None = None) -> "Prior":
        """Write s precision s' + 2 s gradient in this form, but for a constant."""
        units = np.sqrt(precision.diagonal().clip(0))  # keeps scores of any size apart
        units = np.where(units > 0, units, 1)
        root = HOST.run(symmetric_root, precision / np.outer(units, units))
        if gradient is None:
            return cls(root * units[:, None], np.zeros(len(root)))
        target = np.linalg.lstsq(root, -gradient / units, rcond=1e-7)[0]
        return cls(root * units[:, None], target)


def scoring_map(
    design: Array, terms: Terms, prior: Prior | None
) -> tuple[Array, Array]:
    """Return the matrix and the constant that give complete rows their `score_rows`."""
    lengths = _lengths(design)[:, None]
    regressors = without_terms(design, None, terms)
    n_cells = regressors.shape[1]
    if prior is not None:
        regressors = np.hstack([regressors, prior.root])
    basis, triangle = np.linalg.qr((regressors / lengths).T)
    matrix = least_norm(triangle.T, basis, 1.0) / lengths.T
    target = np.zeros(0) if prior is None else prior.target
    return matrix[:n_cells], target @ matrix[n_cells:]


def _lengths(design: Array) -> Array:
    lengths = np.linalg.norm(design.reshape(len(design), -1), axis=1)
    return np.where(lengths > 0, lengths, 1)


def score_rows(
    rows: Dense,
    design: Array,
    terms: Terms,
    non_negative: bool,
    prior: Prior | None = None,
) -> Array:
    """Return the least-squares scores of each row, which has ``terms`` of its own.

    Complete rows are multiplied by an orthonormal basis of the design where they lie.
    Each of the others has a design of its own, and is solved on the host.
    """
    lengths = _lengths(design)
    design = design / lengths.reshape(-1, *[1] * (design.ndim - 1))

    def solve(regressors: Array, targets: Array, size: float = 1.0) -> Array:
        if prior is not None:
            regressors = np.hstack([regressors, prior.root / lengths[:, None]])
            targets = np.hstack([targets, np.tile(prior.target, (len(targets), 1))])
        if non_negative:
            # Some versions of SciPy stop at an absolute tolerance.
            units = np.maximum(np.abs(targets).max(1, keepdims=True), 1e-300)
            return units * [nnls(regressors.T, each)[0] for each in targets / units]
        return least_norm(regressors, targets, size)

    basis, triangle = np.linalg.qr(without_terms(design, None, terms).T)
    rest = rows.without_offsets(per_level(terms))[1]
    products = rest.row_products(basis.T.reshape(-1, *design.shape[1:]))
    scores = solve(triangle.T, products)
    counts = rows.observed_share(0) * len(basis)
    uneven = rows.is_weighted | (counts < len(basis) - 0.5)
    if len(gappy := np.flatnonzero((counts > 0) & uneven)):
        for at, (row, own) in zip(gappy, rest.slabs(gappy), strict=True):
            targets = row[None, own > 0] / np.sqrt(own[own > 0])
            regressors = without_terms(design, own, terms)
            scores[at] = solve(regressors, targets, own.max() ** 0.5)[0]
    return scores / lengths
