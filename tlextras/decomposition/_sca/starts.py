"""Starting values for SCA, on the host."""

from dataclasses import dataclass

import numpy as np

from ...backend import HOST, Array, fetch, on_host
from ...backend.linalg import symmetric_root
from ...solver import with_batch, without_batch
from .._multiway.starts import lead_of
from .._signs import largest_entry_signs, signs_of
from .rules import Rule, Rules
from .stack import principal_axes
from .sweep import Solution, Structured


@dataclass
class Starts:
    """Starts for sets whose columns are their principal axes, in descending order."""

    sweep: Structured
    grams: Array  # (K, Q, Q) the cross-products of the SCA-P scores, for `rational`
    n_obs: Array
    rng: np.random.Generator

    def first(self, count: int) -> list[Solution]:
        """Return the rational start, and then random ones."""
        others = (self.random() for _ in range(count - 1))
        return [self.rational(), *others]

    def random(self) -> Solution:
        """Draw a start."""
        rng, (height, rank, depth) = self.rng, self.sweep.ranks
        n_sets, _, width = self.sweep.stack.shape()
        core, loadings = rng.standard_normal((depth, height, rank)), np.eye(rank, width)
        weights = rng.standard_normal((depth, n_sets))
        if self.sweep.mask is not None:
            core = core * self.sweep.mask.mask
            # Weights are often all positive.
            if rng.random() < 0.5 or not self.sweep.rules.weights.sign_free:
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
        height, rank, _ = self.sweep.ranks
        start = self.random()
        roots = HOST.run(symmetric_root, self.grams)
        loadings = np.eye(*start.loadings.shape)
        if self.sweep.mask is not None:
            mask = self.sweep.mask.mask
            scores, pattern = _nearly_uncorrelated(roots, self.n_obs)
            weights = np.sqrt(mask.any(1) @ (scores**2).sum(1).T)
            core = (np.eye(height, rank) + 0.01 * start.core) * mask
            batch = with_batch(Solution(core, pattern @ loadings, weights))
            # The driver extrapolates from the start, so it must be scaled as a sweep's.
            with on_host():
                return without_batch(self.sweep.normalised(batch))
        # Rows beyond Q get a little noise, or they would stay zero.
        noise = 1e-8 * np.abs(roots).max() * start.core
        core, weights = nearest_mixes(self.sweep, roots, self.n_obs)
        return Solution(core + noise, loadings, weights)


def obeying(
    rules: Rules, starts: list[Solution], rng: np.random.Generator
) -> list[Solution]:
    """Return the same models, in the signs and mixtures that suit the constraints."""
    if not rules.count():
        return starts
    found = []
    for at, start in enumerate(starts):
        core, loadings, weights = fetch(start[:3])
        turn = _turn(rules.loadings, loadings, rng if at else None)
        loadings = turn @ loadings
        if core is not None:
            core = core @ turn.T
        if rules.weights.constraint is not None:
            if rules.weights.could_mix:  # the sign of a whole set is free
                weights = weights * signs_of(principal_axes(weights[None], 1)[1])
            else:
                weights = np.abs(weights)
            turn = _turn(rules.weights, weights, rng if at else None)
            weights, core = turn @ weights, np.tensordot(turn, core, 1)
        found.append(Solution(core, loadings, weights, start.fill))
    return found


def _turn(rule: Rule, rows: Array, rng: np.random.Generator | None) -> Array:
    """Return an orthogonal matrix after which a constraint allows more of some rows."""
    turn = np.eye(len(rows))
    if rule.constraint is None or rule.mixes:
        return turn
    if rule.could_mix and rng is not None:
        turn = np.linalg.qr(rng.standard_normal(turn.shape))[0]
    return turn * signs_of(lead_of(rule.constraint, turn @ rows))[:, None]


def nearest_mixes(sweep: Structured, roots: Array, n_obs: Array) -> tuple[Array, Array]:
    """Return the free core (R, P, Q) and weights (R, K) nearest to ``roots``.

    The roots are (K, Q, Q), and lose rows or gain rows of zeros to have P.
    """
    height, rank, depth = sweep.ranks
    mixes = (np.eye(height, rank) @ roots).reshape(len(roots), -1)
    if sweep.fixed_weights:
        weights = equal_weights(n_obs)
    else:
        weights = principal_axes(mixes.T, depth)[1]
    return (weights @ mixes).reshape(depth, height, rank), weights


def equal_weights(n_obs: Array) -> Array:
    """Return the weights (1, K) that give all sets the same covariances."""
    return np.sqrt(n_obs / n_obs.sum())[None]


def _nearly_uncorrelated(scores: Array, n_obs: Array) -> tuple[Array, Array]:
    """Split principal scores (K, M, Q) into other scores and a pattern (Q, Q).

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
    turn = np.linalg.eigh(contrast.reshape(grams[0].shape))[1].T
    turn = turn * largest_entry_signs(turn)[:, None]
    return scores @ turn.T, turn * lengths
