"""The scale, order and signs in which SCA solutions are reported, on the host."""

from dataclasses import dataclass, replace

import numpy as np

from ...backend import Array
from ...tenalg.linalg import largest_entry_signs, signs_of
from ...updates.sca.sca_t3 import VARIANTS
from ...updates.sca.step2_tucker2 import Updater, Updaters

_PLAIN = Updaters.plain(True)


@dataclass(frozen=True)
class Parts:
    """X_k is about ``A_k (sum_r c_kr G_r) B'``, where A_k is ``basis_k @ turns[k]``.

    The bases are whatever scores the parts started from, with mean square one.
    """

    core: Array  # (P, Q, R)
    loadings: Array  # (J, Q)
    weights: Array  # (K, R)
    turns: Array  # (K, any, P) the rotations of the scores

    def core_slices(self) -> Array:
        """Return each set's M_k = sum_r c_kr G_r, (K, P, Q)."""
        return np.einsum("kr,pqr->kpq", self.weights, self.core)

    def rotated(self, scores: Array, loadings: Array, weights: Array) -> "Parts":
        """Multiply the modes by non-singular matrices, and the core by the inverses."""
        inverses = [np.linalg.inv(each) for each in (scores, loadings, weights)]
        core = np.einsum("ap,pqr->aqr", inverses[0], self.core)
        core = inverses[1] @ core @ inverses[2].T
        matrices = self.loadings @ loadings, self.weights @ weights
        return Parts(core, *matrices, self.turns @ scores)

    mixes, turned = core_slices, rotated  # the names under which they were released

    def rescaled(self, loadings: Array, weights: Array) -> "Parts":
        """Multiply the columns of B and C, leaving alone those with a zero."""
        loadings, weights = (np.where(a == 0, 1, a) for a in (loadings, weights))
        core = self.core / loadings[:, None] / weights
        return Parts(core, self.loadings * loadings, self.weights * weights, self.turns)

    def flipped(self, signs: Array) -> "Parts":
        """Change the signs of whole sets."""
        weights = self.weights * signs[:, None]
        rotations = self.turns * signs[:, None, None]
        return replace(self, weights=weights, turns=rotations)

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
        core_slices = self.core_slices()
        per_set = (core_slices * (covariances @ core_slices)).sum(1)
        squares = n_obs @ per_set / n_obs.sum()
        deviations = np.sqrt(np.maximum(squares, 0))
        parts = self.rescaled(deviations, np.ones(self.core.shape[2]))
        return parts.rescaled(np.ones(len(squares)), np.abs(parts.core).max((0, 1)))


def principal(parts: Parts, updaters: Updaters) -> Parts:
    """Rotate the orthonormal modes of a solution with a free core to principal axes.

    The components of the others are ordered by size.
    """
    rotations, ranks = [], parts.core.shape
    per_mode = Updater(True), updaters.loadings, updaters.weights
    for mode, updater in enumerate(per_mode):
        slab = np.moveaxis(parts.core, mode, 0).reshape(ranks[mode], -1)
        rotation = np.eye(len(slab))[:, _order(updater, (slab**2).sum(1))]
        if updater.is_rotatable:
            rotation = np.linalg.eigh(slab @ slab.T)[1][:, ::-1]
        rotations.append(rotation)
    return parts.rotated(*rotations)


def _order(updater: Updater, sizes: Array) -> Array:
    kept = updater.constraint is not None and updater.constraint.keeps_order
    return np.argsort(0 * sizes if kept else -sizes, kind="stable")


def _signs(updater: Updater, rows: Array) -> Array:
    return largest_entry_signs(rows) if updater.sign_free else np.ones(len(rows))


def signed(parts: Parts, updaters: Updaters = _PLAIN) -> Parts:
    """Apply the sign updater of SCA-T3, as far as the constraints leave signs free."""
    variables = _signs(updaters.loadings, parts.loadings.T)
    core = parts.core * variables[:, None]
    scores = largest_entry_signs(core[..., 0])
    core = core * scores[:, None, None]
    sets = _signs(updaters.weights, core.reshape(-1, core.shape[2]).T)
    matrices = parts.loadings * variables, parts.weights * sets
    parts = Parts(core * sets, *matrices, parts.turns * scores)
    return parts if updaters.weights.constraint else with_set_signs(parts, "t3")


def by_component(
    loadings: Array,
    weights: Array,
    rotations: Array,
    n_obs: Array,
    model: str,
    ordered: bool = True,
    updaters: Updaters = _PLAIN,
    keep_signs: bool = False,
) -> Parts:
    """Report one of the four earlier models, whose core is the identity.

    ``rotations`` must give scores whose mean square over all sets is one. With
    ``keep_signs``, those of the scores and the loadings stay as they are.
    """
    sizes = np.sqrt(n_obs @ weights**2 / n_obs.sum())
    loadings, weights = loadings * sizes, weights / np.where(sizes > 0, sizes, 1)
    sizes = (loadings**2).sum(0) * ordered
    on_weights = updaters.weights.constraint
    kept = on_weights is not None and on_weights.keeps_order
    order = _order(updaters.weights if kept else updaters.loadings, sizes)
    signs = 1.0 if keep_signs else _signs(updaters.loadings, loadings.T)
    loadings = (loadings * signs)[:, order]
    weights = weights[:, order]
    rotations = (rotations * signs)[..., order]
    rank = loadings.shape[1]
    core = np.zeros((rank,) * 3)
    core[np.diag_indices(rank, 3)] = 1
    parts = Parts(core, loadings, weights, rotations)
    parts = parts if updaters.weights.constraint else with_set_signs(parts, model)
    if not updaters.weights.sign_free:
        return parts
    signs = signs_of(parts.weights.sum(0))
    return replace(parts, weights=parts.weights * signs, turns=parts.turns * signs)


def with_set_signs(parts: Parts, model: str) -> Parts:
    """Make each set's first weight positive, or under SCA-IND all of them."""
    signs = signs_of(parts.weights)
    if not VARIANTS[model].is_unique or VARIANTS[model].correlated:
        return parts.flipped(signs[:, 0])
    rotations = parts.turns * signs[:, None]
    return replace(parts, weights=parts.weights * signs, turns=rotations)
