"""Rational and random starting values for SCA, on the host.

Those of Stegeman (2017, section 3.1) begin with the scores. These give the core, the
loadings and the weights instead, since step 1 finds the scores from them. A random
start draws the core and the weights, and its loadings span those of SCA-P.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
import tensorly as tl

from ...backend import (
    HOST,
    Array,
    Placement,
    Tensor,
    compiled,
    fetch,
    on_host,
    with_batch,
    without_batch,
)
from ...backend.primitives import eigh, sum_of_squares
from ...tenalg.linalg import (
    largest_entry_signs,
    orthonormal_rows,
    signs_of,
    symmetric_root,
)
from ...updates.sca.sca_t3 import SCAT3Sweep
from ...updates.sca.sets import Solution
from ...updates.sca.step2_tucker2 import Updater, Updaters
from ..starts import sign_preference

_MANY, _ITERATIONS = (
    500,
    3,
)  # variables, from which an eigendecomposition costs too much


@dataclass
class Starts:
    """Starts for sets whose columns are their principal axes, in descending order."""

    sweep: SCAT3Sweep
    grams: Array  # (K, Q, Q) the cross-products of the SCA-P scores, for `rational`
    n_obs: Array
    rng: np.random.Generator
    with_rational: bool = True

    def first(self, count: int) -> list[Solution]:
        """Return the rational start if it is wanted, and then random ones."""
        others = (self.random() for _ in range(count - 1))
        return [self.rational() if self.with_rational else self.random(), *others]

    def random(self) -> Solution:
        """Draw a start."""
        rng, (P, rank, R) = self.rng, self.sweep.ranks
        n_sets, _, width = self.sweep.stack.shape()
        core, loadings = rng.standard_normal((R, P, rank)), np.eye(rank, width)
        weights = rng.standard_normal((R, n_sets))
        if self.sweep.mask is not None:
            core = core * self.sweep.mask.mask
            # Weights are often all positive.
            if rng.random() < 0.5 or not self.sweep.updaters.weights.sign_free:
                weights = np.abs(weights)
            loadings = np.linalg.qr(rng.standard_normal((rank, rank)))[0] @ loadings
        if self.sweep.fixed_weights:
            weights = equal_weights(self.n_obs)
        return Solution(core, loadings, weights)

    def rational(self) -> Solution:
        """Derive a start from the cross-products of the SCA-P scores.

        No model with Q loading components fits better than SCA-P. If the model can
        express the symmetric roots of those cross-products, this start fits as well.
        SCA-T3 with P >= Q can if Q = 1, if R = K, or if they are proportional.
        """
        P, rank, _ = self.sweep.ranks
        start = self.random()
        roots = HOST.run(symmetric_root, self.grams)
        loadings = np.eye(*start.loadings.shape)
        if self.sweep.mask is not None:
            mask = self.sweep.mask.mask
            scores, pattern = _nearly_uncorrelated(roots, self.n_obs)
            weights = np.sqrt(mask.any(1) @ (scores**2).sum(1).T)
            core = (np.eye(P, rank) + 0.01 * start.core) * mask
            batch = with_batch(Solution(core, pattern @ loadings, weights))
            # The driver extrapolates from the start, so it must be scaled as a sweep's.
            with on_host():
                return without_batch(self.sweep.normalised(batch))
        # Rows beyond Q get a little noise, or they would stay zero.
        noise = 1e-8 * np.abs(roots).max() * start.core
        core, weights = nearest_core_and_weights(self.sweep, roots, self.n_obs)
        return Solution(core + noise, loadings, weights)


def oriented_for(
    updaters: Updaters, starts: list[Solution], rng: np.random.Generator
) -> list[Solution]:
    """Return the same models, in the signs and rotations that suit the constraints."""
    if not updaters.count():
        return starts
    found = []
    for at, start in enumerate(starts):
        core, loadings, weights = fetch(start[:3])
        rotation = _rotation(updaters.loadings, loadings, rng if at else None)
        loadings = updaters.loadings.smoothed(rotation @ loadings)
        if core is not None:
            core = core @ rotation.T
        if updaters.weights.constraint is not None:
            if updaters.weights.free_core:  # the sign of a whole set is free
                weights = weights * signs_of(principal_axes(weights[None], 1)[1])
            else:
                weights = np.abs(weights)
            rotation = _rotation(updaters.weights, weights, rng if at else None)
            weights, core = rotation @ weights, np.tensordot(rotation, core, 1)
            weights = updaters.weights.smoothed(weights)
        found.append(Solution(core, loadings, weights, start.imputed))
    return found


def _rotation(updater: Updater, rows: Array, rng: np.random.Generator | None) -> Array:
    """Return an orthogonal matrix after which a constraint allows more of some rows."""
    rotation = np.eye(len(rows))
    if updater.constraint is None or updater.is_rotatable:
        return rotation
    if updater.free_core and rng is not None:
        rotation = np.linalg.qr(rng.standard_normal(rotation.shape))[0]
    preference = sign_preference(updater.constraint, rotation @ rows)
    return rotation * signs_of(preference)[:, None]


def nearest_core_and_weights(
    sweep: SCAT3Sweep, roots: Array, n_obs: Array
) -> tuple[Array, Array]:
    """Return the free core (R, P, Q) and weights (R, K) nearest to ``roots``.

    The roots are (K, Q, Q), and lose rows or gain rows of zeros to have P.
    """
    P, rank, R = sweep.ranks
    core_slices = (np.eye(P, rank) @ roots).reshape(len(roots), -1)
    if sweep.fixed_weights:
        weights = equal_weights(n_obs)
    else:
        weights = principal_axes(core_slices.T, R)[1]
    return (weights @ core_slices).reshape(R, P, rank), weights


def equal_weights(n_obs: Array) -> Array:
    """Return the weights (1, K) that give all sets the same covariances."""
    return np.sqrt(n_obs / n_obs.sum())[None]


def _nearly_uncorrelated(scores: Array, n_obs: Array) -> tuple[Array, Array]:
    """Split principal scores (K, N, Q) into other scores and a pattern (Q, Q).

    Under SCA-IND one rotation of the standardised scores makes the cross-products
    of all sets diagonal, and so any combination of them. The combination in which
    the sets differ most shows that rotation best.
    """
    lengths = np.sqrt((scores**2).sum((0, 1)))
    lengths = np.maximum(lengths, 1e-6 * lengths.max())
    scores = scores / lengths
    grams = scores.mT @ scores
    differences = grams - np.multiply.outer(n_obs / n_obs.sum(), grams.sum(0))
    contrast = principal_axes(differences.reshape(len(grams), 1, -1), 1)[1]
    rotation = np.linalg.eigh(contrast.reshape(grams[0].shape))[1].T
    rotation = rotation * largest_entry_signs(rotation)[:, None]
    return scores @ rotation.T, rotation * lengths


def principal_axes(roots: Tensor, count: int) -> tuple[Array, Array]:
    """Return the pooled sums of squares, descending, and ``count`` axes as rows."""
    squares, axes = fetch(Placement.of(roots).run(_axes, roots, count))
    # The starts are drawn on these axes, so rounding must not decide their signs.
    axes = axes * largest_entry_signs(axes)[:, None]
    if len(axes) < count:
        shape = count - len(axes), axes.shape[1]
        filler = np.random.default_rng(0).normal(size=shape)
        axes = np.linalg.qr(np.vstack([axes, filler]).T)[0].T
    return np.maximum(squares, 0), axes


def leading_axes(roots: Tensor, count: int) -> tuple[Array, Array]:
    """Return `principal_axes`, or for many variables nearly those.

    They then come from subspace iteration. The sums of squares are still those on the
    axes, and a last one holds all the rest.
    """
    width, run = roots.shape[-1], Placement.of(roots).run
    if min(width, prod(roots.shape[:-1])) < 4 * count or width < _MANY:
        return principal_axes(roots, count)
    basis = np.random.default_rng(0).standard_normal((count + 10, width))
    for _ in range(_ITERATIONS):
        basis = run(_iterated, roots, basis)
    squares, axes = principal_axes(run(tl.matmul, roots, basis.T), count)
    axes = axes @ fetch(basis)
    rest = max(0, float(run(sum_of_squares, roots)) - squares[:count].sum())
    return np.append(squares[:count], rest), axes * largest_entry_signs(axes)[:, None]


@compiled
def _iterated(roots: Tensor, basis: Tensor) -> Tensor:
    pooled = roots.reshape(-1, roots.shape[-1])
    return orthonormal_rows(basis @ pooled.mT @ pooled)[0]


@compiled
def _axes(roots: Tensor, count: int) -> tuple[Tensor, Tensor]:
    pooled = roots.reshape(-1, roots.shape[-1])
    if len(pooled) < pooled.shape[1]:
        _, values, axes = tl.svd(pooled, full_matrices=False)
        return values**2, axes[:count]
    values, vectors = eigh(pooled.mT @ pooled)
    return tl.flip(values, axis=0), tl.flip(vectors.mT, axis=0)[:count]
