"""Match the columns of two solutions, or of the parts of a composite fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..backend import Array
from ..decomposition import ClusterwiseFit, CPFit, SCAFit
from ..results.diagnostics.rivals import cosines
from ..tenalg.linalg import signs_of
from ..updates.sca.sca_t3 import VARIANTS
from .forms import is_oblique, uncorrelated, with_rotated_loadings


def best_order(similarity: Array) -> Array:
    """Return the row that goes with each column, for the largest sum."""
    return linear_sum_assignment(similarity.T, maximize=True)[1]


def signed_permutation(
    product: Array, permute: bool = True, flip: bool = True
) -> Array:
    """Return the signed permutation matrix T with the largest ``<T, product>``."""
    rotation = np.eye(len(product))
    if permute:
        rotation = rotation[:, best_order(np.abs(product) if flip else product)]
    return rotation * signs_of(product) if flip else rotation


def procrustes(product: Array) -> Array:
    """Return the orthogonal matrix T with the largest ``<T, product>``."""
    left, _, right = np.linalg.svd(product)
    return left @ right


def align_cp(fit: CPFit, targets: Sequence[Array], compared: Sequence[int]) -> CPFit:
    """Reorder the components, and change signs in pairs of modes."""
    factors = fit.arrays()[1]
    matches = np.zeros((len(factors), fit.rank, fit.rank))
    for mode in compared:
        matches[mode] = cosines(factors[mode], targets[mode])
    order = np.arange(fit.rank)
    if not any(each.keeps_order for each in fit.constraints.values()):
        order = best_order(np.abs(matches[list(compared)]).prod(0))
    own = matches[:, order, np.arange(fit.rank)]
    held = [mode for mode, each in fit.constraints.items() if not each.sign_free]
    free = [mode for mode in range(len(factors)) if mode not in held]
    signs = np.ones(own.shape)
    if free:
        signs[free] = signs_of(own[free])
        # The signs of a component must multiply to one, so its vaguest mode yields.
        vaguest = np.array(free)[np.abs(own[free]).argmin(0)]
        signs[vaguest, np.arange(fit.rank)] *= signs.prod(0)
    return fit._rearranged(order, signs)


def align_earlier_models(
    fit: SCAFit, target: SCAFit, rotate: bool, same_sets: bool
) -> SCAFit:
    """Align one of the four earlier SCA models, first by its loadings."""
    parts, goal = fit.parts(), target.parts()
    if rotate and not VARIANTS[fit.model].has_weights and fit.free_core:
        parts = (fit := uncorrelated(fit)).parts()
        if not is_oblique(target):
            rotation = procrustes(parts.loadings.T @ goal.loadings)
            return with_rotated_loadings(fit, rotation)
        # Regress towards the pattern, and keep the variances of the scores at one.
        rotation = np.linalg.inv(np.linalg.lstsq(parts.loadings, goal.loadings)[0]).T
        return with_rotated_loadings(fit, rotation / np.linalg.norm(rotation, axis=0))
    signed = (each for name, each in fit.constraints.items() if name != "set_weights")
    rotation = signed_permutation(
        cosines(parts.loadings, goal.loadings),
        permute=not any(each.keeps_order for each in fit.constraints.values()),
        flip=all(each.sign_free for each in signed),
    )
    fit = with_rotated_loadings(fit, rotation)
    if not VARIANTS[fit.model].has_signed_weights or "set_weights" in fit.constraints:
        return fit
    parts = fit.parts()
    if same_sets:  # the signs of the products are those of a row times a column
        products = parts.weights * goal.weights
        columns = signs_of(np.linalg.svd(products, full_matrices=False)[2][0])
        for _ in range(len(columns)):
            columns = signs_of(signs_of(products @ columns) @ products)
        columns *= signs_of(signs_of(products @ columns).sum())
        parts = parts.flipped(signs_of(products @ columns))
        weights, rotations = parts.weights * columns, parts.turns * columns
        parts = replace(parts, weights=weights, turns=rotations)
    return fit.with_parts(parts)


def each_rotated(fit: Any, rotate: Callable[[SCAFit], SCAFit]) -> Any:
    """Rotate each part. Clusters then get the order and the signs of the first."""
    fit = fit._rotated(rotate)
    if not isinstance(fit, ClusterwiseFit):
        return fit
    first = fit.fits[0]
    return fit._rotated(lambda each: align_earlier_models(each, first, False, False))
