"""The scale, order and signs in which SCA solutions are reported, on the host."""

from dataclasses import dataclass, replace

import numpy as np

from ...backend import Array
from .._signs import largest_entry_signs, signs_of
from .rules import Rule, Rules

_PLAIN = Rules.plain(True)


@dataclass(frozen=True)
class Parts:
    """X_k is about ``A_k (sum_r c_kr G_r) B'``, where A_k is ``basis_k @ turns[k]``.

    The bases are whatever scores the parts started from, with mean square one.
    """

    core: Array  # (P, Q, R)
    loadings: Array  # (J, Q)
    weights: Array  # (K, R)
    turns: Array  # (K, any, P)

    def mixes(self) -> Array:
        """Return the sums over r, (K, P, Q)."""
        return np.einsum("kr,pqr->kpq", self.weights, self.core)

    def turned(self, scores: Array, loadings: Array, weights: Array) -> "Parts":
        """Multiply the modes by regular matrices, and the core by the inverses."""
        inverses = [np.linalg.inv(each) for each in (scores, loadings, weights)]
        core = np.einsum("ap,pqr->aqr", inverses[0], self.core)
        core = inverses[1] @ core @ inverses[2].T
        return Parts(
            core, self.loadings @ loadings, self.weights @ weights, self.turns @ scores
        )

    def rescaled(self, loadings: Array, weights: Array) -> "Parts":
        """Multiply the columns of B and C, leaving alone those with a zero."""
        loadings, weights = (
            np.where(each == 0, 1, each) for each in (loadings, weights)
        )
        core = self.core / loadings[:, None] / weights
        return Parts(core, self.loadings * loadings, self.weights * weights, self.turns)

    def flipped(self, signs: Array) -> "Parts":
        """Change the signs of whole sets."""
        weights, turns = (
            self.weights * signs[:, None],
            self.turns * signs[:, None, None],
        )
        return replace(self, weights=weights, turns=turns)

    def with_unit_columns(self, n_obs: Array) -> "Parts":
        """Give B, and C times the root of the set sizes, columns of length one."""
        lengths = (
            np.linalg.norm(self.loadings, axis=0),
            np.sqrt(n_obs @ self.weights**2),
        )
        return self.rescaled(*(1 / np.where(each > 0, each, 1) for each in lengths))

    def as_in_paper(self, n_obs: Array, covariances: Array) -> "Parts":
        """Scale as in section 3.3 of Stegeman (2017), given those of the A_k.

        The stacked ``A_k M_k`` get columns with a mean square of one, and each G_r
        a largest absolute entry of one.
        """
        mixes = self.mixes()
        squares = n_obs @ (mixes * (covariances @ mixes)).sum(1) / n_obs.sum()
        parts = self.rescaled(
            np.sqrt(np.maximum(squares, 0)), np.ones(self.core.shape[2])
        )
        return parts.rescaled(np.ones(len(squares)), np.abs(parts.core).max((0, 1)))


def principal(parts: Parts, rules: Rules) -> Parts:
    """Turn the orthonormal modes of a solution with a free core to principal axes.

    The components of the others are ordered by size.
    """
    turns, ranks = [], parts.core.shape
    for mode, rule in enumerate((Rule(True), rules.loadings, rules.weights)):
        slab = np.moveaxis(parts.core, mode, 0).reshape(ranks[mode], -1)
        turn = np.eye(len(slab))[:, _order(rule, (slab**2).sum(1))]
        turns.append(np.linalg.eigh(slab @ slab.T)[1][:, ::-1] if rule.mixes else turn)
    return parts.turned(*turns)


def _order(rule: Rule, sizes: Array) -> Array:
    kept = rule.constraint is not None and rule.constraint.keeps_order
    return np.argsort(0 * sizes if kept else -sizes, kind="stable")


def _signs(rule: Rule, rows: Array) -> Array:
    return largest_entry_signs(rows) if rule.sign_free else np.ones(len(rows))


def signed(parts: Parts, rules: Rules = _PLAIN) -> Parts:
    """Apply the sign rule of SCA-T3, as far as the constraints leave signs free."""
    variables = _signs(rules.loadings, parts.loadings.T)
    core = parts.core * variables[:, None]
    scores = largest_entry_signs(core[..., 0])
    core = core * scores[:, None, None]
    sets = _signs(rules.weights, core.reshape(-1, core.shape[2]).T)
    parts = Parts(
        core * sets,
        parts.loadings * variables,
        parts.weights * sets,
        parts.turns * scores,
    )
    return parts if rules.weights.constraint else with_set_signs(parts, "t3")


def by_component(
    loadings: Array,
    weights: Array,
    turns: Array,
    n_obs: Array,
    model: str,
    ordered: bool = True,
    rules: Rules = _PLAIN,
) -> Parts:
    """Report one of the four earlier models, whose core is the identity.

    ``turns`` must give scores whose mean square over all sets is one.
    """
    sizes = np.sqrt(n_obs @ weights**2 / n_obs.sum())
    loadings, weights = loadings * sizes, weights / np.where(sizes > 0, sizes, 1)
    sizes = (loadings**2).sum(0) * ordered
    kept = rules.weights.constraint is not None and rules.weights.constraint.keeps_order
    order = _order(rules.weights if kept else rules.loadings, sizes)
    signs = _signs(rules.loadings, loadings.T)
    loadings, weights, turns = (
        (loadings * signs)[:, order],
        weights[:, order],
        (turns * signs)[..., order],
    )
    rank = loadings.shape[1]
    core = np.zeros((rank,) * 3)
    core[np.diag_indices(rank, 3)] = 1
    parts = Parts(core, loadings, weights, turns)
    parts = parts if rules.weights.constraint else with_set_signs(parts, model)
    if not rules.weights.sign_free:
        return parts
    signs = signs_of(parts.weights.sum(0))
    return replace(parts, weights=parts.weights * signs, turns=parts.turns * signs)


def with_set_signs(parts: Parts, model: str) -> Parts:
    """Make each set's first weight positive, or under SCA-IND all of them."""
    signs = signs_of(parts.weights)
    if model != "ind":
        return parts.flipped(signs[:, 0])
    return replace(
        parts, weights=parts.weights * signs, turns=parts.turns * signs[:, None]
    )
