"""What a rotation acts on: a core with its factors, or the loadings of an SCA."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..constraints import Constraint, Fixed, Orthogonal, Unconstrained
from ..decomposition import CPFit, SCAFit, TuckerFit
from ..results.factors import is_identity_view, with_identities
from ..results.fit import check_fit
from ..tenalg.linalg import largest_entry_signs, signs_of
from ..tenalg.products import host_mode_product, host_unfold
from ..updates.sca.sca_t3 import VARIANTS

SCA_MODES = ("scores", "loadings", "set_weights")


def random_rotations(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return the identity, and then random orthogonal matrices."""
    rotations, triangles = np.linalg.qr(rng.standard_normal((count, size, size)))
    rotations *= np.sign(np.einsum("sii->si", triangles))[:, None]
    rotations[0] = np.eye(size)
    return rotations


def is_unique(fit: Any) -> bool:
    """Tell whether a fit's model has no rotational freedom."""
    unique_sets = isinstance(fit, SCAFit) and VARIANTS[fit.model].is_unique
    return unique_sets or isinstance(fit, CPFit)


def check_rotatable(fit: Any) -> None:
    """Refuse a fit that no rotation would leave intact."""
    check_fit(fit)
    if is_unique(fit):
        raise ValueError(
            "CP, SCA-PF2 and SCA-IND solutions are unique, so a rotation would change "
            "the model. Interpret fit as it is, or match it to another with align."
        )
    if not fit.free_core:
        raise ValueError(
            "A rotation would break the core_mask or the constraints of fit. "
            "Interpret it as it is."
        )


@dataclass(frozen=True)
class TuckerForm:
    """A core and factors with unit columns, reached from ``fit`` by ``rotations``.

    For SCA-T3 the factors are a square root of the scores' covariances, B, and C
    times the roots of the set sizes. ``constraints`` hold what each mode must keep.
    """

    fit: Any
    core: Array
    factors: tuple[Array, ...]
    rotations: tuple[Array, ...]
    constraints: tuple[Constraint, ...]

    @classmethod
    def of(cls, fit: TuckerFit | SCAFit) -> "TuckerForm":
        """Return the Tucker form of a fit as it stands."""
        free: Constraint = Unconstrained()
        if isinstance(fit, TuckerFit):
            core, factors = fit._arrays()
            constraints = tuple(
                Fixed([[1]]) if rank is None else fit.constraints.get(mode, free)
                for mode, rank in enumerate(fit.rank)
            )
        else:
            parts = fit.parts()
            constraints = tuple(fit.constraints.get(name, free) for name in SCA_MODES)
            root = np.linalg.cholesky(to_host(fit.score_covariances)[0].astype(float)).T
            core, sizes = parts.core, np.sqrt(fit._sizes())[:, None]
            factors = [root, parts.loadings, parts.weights * sizes]
        rotations = tuple(map(_identity, factors, constraints))
        form = cls(fit, core, tuple(factors), rotations, constraints)
        for mode in form.movable():
            lengths = np.linalg.norm(form.factors[mode], axis=0)
            form = form.rotated(mode, np.diag(1 / np.where(lengths > 0, lengths, 1)))
        return form

    def movable(self) -> list[int]:
        """Return the modes whose components may at least be reordered or rescaled."""
        return [m for m, c in enumerate(self.constraints) if not isinstance(c, Fixed)]

    def rotatable(self, oblique: bool = False) -> list[int]:
        """Return the modes whose components may be rotated."""
        return [
            mode
            for mode, constraint in enumerate(self.constraints)
            if self.fit.free_core
            and (
                constraint.linear
                or (isinstance(constraint, Orthogonal) and not oblique)
            )
        ]

    def rotated(self, mode: int, rotation: Array) -> "TuckerForm":
        """Multiply a factor by a regular matrix, and the core by its inverse."""
        factors, rotations = list(self.factors), list(self.rotations)
        factors[mode] = factors[mode] @ rotation
        rotations[mode] = rotations[mode] @ rotation
        core = host_mode_product(self.core, np.linalg.inv(rotation), mode)
        return replace(
            self, core=core, factors=tuple(factors), rotations=tuple(rotations)
        )

    def orthonormal(self) -> "TuckerForm":
        """Make every rotatable factor orthonormal, by the smallest change."""
        form = self
        for mode in self.rotatable():
            _, values, right = np.linalg.svd(self.factors[mode], full_matrices=False)
            whitening = right.T / np.where(values > 1e-12, values, 1) @ right
            form = form.rotated(mode, whitening)
        return form

    def tidied(self, modes: Sequence[int], reorder: bool = True) -> "TuckerForm":
        """Order some modes' components by size, with a positive largest entry each."""
        form = self
        for mode in reversed(modes):
            slabs = host_unfold(form.core, mode)
            scores = mode == 0 and isinstance(self.fit, SCAFit)
            rows = slabs if scores else form.factors[mode].T
            rotation = np.diag(largest_entry_signs(rows))
            order = np.argsort(-(slabs**2).sum(1), kind="stable")
            form = form.rotated(mode, rotation[:, order] if reorder else rotation)
        return form

    def result(self, set_signs: Array | None = None) -> Any:
        """Return the new fit. By default each set's first weight is positive."""
        if isinstance(self.fit, SCAFit):
            parts = self.fit.parts().rotated(*self.rotations)
            if "set_weights" in self.fit.constraints:
                set_signs = np.ones(len(parts.weights))
            elif set_signs is None:
                set_signs = signs_of(parts.weights[:, 0])
            return self.fit.with_parts(parts.flipped(set_signs))
        keep = self.fit.placement.keep
        factors = with_identities(
            [len(f) if is_identity_view(f) else keep(f) for f in self.factors]
        )
        return replace(self.fit, core=keep(self.core), factors=factors)


def _identity(factor: Array, constraint: Constraint) -> Array:
    return np.eye(0 if isinstance(constraint, Fixed) else factor.shape[1])


def with_rotated_loadings(fit: SCAFit, rotation: Array) -> SCAFit:
    """Multiply the scores by a regular matrix T, and the loadings by the inverse of T'.

    T may be oblique. For a model with set weights it must be a signed permutation.
    """
    parts = fit.parts()
    loadings = np.linalg.solve(rotation, parts.loadings.T).T
    if VARIANTS[fit.model].has_weights:
        parts = replace(parts, weights=parts.weights @ rotation**2)
    parts = replace(parts, loadings=loadings, turns=parts.turns @ rotation)
    return fit.with_parts(parts)


def with_ordered_loadings(fit: SCAFit, rotation: Array) -> SCAFit:
    """Rotate, and order the components by size, with a positive largest loading."""
    loadings = np.linalg.solve(rotation, fit.parts().loadings.T)
    order = np.argsort(-(loadings**2).sum(1), kind="stable")
    rotation = rotation * largest_entry_signs(loadings)
    return with_rotated_loadings(fit, rotation[:, order])


def _pooled_covariances(fit: SCAFit) -> Array:
    covariances = to_host(fit.score_covariances).astype(float)
    return np.tensordot(fit._sizes(), covariances, 1) / sum(fit.n_obs)


def is_oblique(fit: SCAFit) -> bool:
    """Tell whether the components of SCA-P or SCA-ECP correlate over all sets."""
    return bool(np.abs(np.triu(_pooled_covariances(fit), 1)).max() > 1e-4)


def uncorrelated(fit: SCAFit) -> SCAFit:
    """Undo an oblique rotation of SCA-P or SCA-ECP, up to an orthogonal one."""
    if not is_oblique(fit):
        return fit
    root = np.linalg.cholesky(_pooled_covariances(fit))
    return with_rotated_loadings(fit, np.linalg.inv(root).T)
