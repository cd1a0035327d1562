"""A Tucker or SCA-T3 solution in the one form that all rotations work on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..constraints import Constraint, Fixed, Orthogonal, Unconstrained
from ..decomposition import CPFit, SCAFit, TuckerFit
from ..decomposition._result import check_fit
from ..decomposition._signs import largest_entry_signs, signs_of

SCA_MODES = ("scores", "loadings", "set_weights")


def along(core: Array, matrix: Array, mode: int) -> Array:
    """Multiply one mode of a core by a matrix. Both may have a leading batch axis."""
    if matrix.ndim == 2:
        return (core.swapaxes(mode, -1) @ matrix.T).swapaxes(mode, -1)
    axis = mode + matrix.ndim - 2
    slabs = np.moveaxis(core, axis, matrix.ndim - 2)
    product = matrix @ slabs.reshape(*slabs.shape[: matrix.ndim - 1], -1)
    shape = (*product.shape[:-1], *slabs.shape[matrix.ndim - 1 :])
    return np.moveaxis(product.reshape(shape), matrix.ndim - 2, axis)


def slabs_of(core: Array, mode: int) -> Array:
    """Return the unfolding that has a row for each component of a mode."""
    axes = mode, *range(mode), *range(mode + 1, core.ndim)
    return core.transpose(axes).reshape(core.shape[mode], -1)


def random_turns(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return the identity, and then random orthogonal matrices."""
    turns, triangles = np.linalg.qr(rng.standard_normal((count, size, size)))
    turns *= np.sign(np.einsum("sii->si", triangles))[:, None]
    turns[0] = np.eye(size)
    return turns


def check_rotatable(fit: Any) -> None:
    """Refuse a fit that no rotation would leave intact."""
    check_fit(fit)
    if isinstance(fit, CPFit) or getattr(fit, "model", None) in ("pf2", "ind"):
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
class Frame:
    """A core and factors with unit columns, reached from ``fit`` by ``turns``.

    For SCA-T3 the factors are a square root of the scores' covariances, B, and C
    times the roots of the set sizes. ``rules`` hold what each mode must keep.
    """

    fit: Any
    core: Array
    factors: tuple[Array, ...]
    turns: tuple[Array, ...]
    rules: tuple[Constraint, ...]

    @classmethod
    def of(cls, fit: TuckerFit | SCAFit) -> "Frame":
        """Return the frame of a fit as it stands."""
        free: Constraint = Unconstrained()
        if isinstance(fit, TuckerFit):
            core, factors = fit.arrays()
            rules = tuple(
                Fixed([[1]]) if rank is None else fit.constraints.get(mode, free)
                for mode, rank in enumerate(fit.rank)
            )
        else:
            parts = fit.parts()
            rules = tuple(fit.constraints.get(name, free) for name in SCA_MODES)
            root = np.linalg.cholesky(to_host(fit.score_covariances)[0].astype(float)).T
            core, sizes = parts.core, np.sqrt(fit.n_obs)[:, None]
            factors = [root, parts.loadings, parts.weights * sizes]
        frame = cls(
            fit, core, tuple(factors), tuple(map(_identity, factors, rules)), rules
        )
        for mode in frame.movable():
            lengths = np.linalg.norm(frame.factors[mode], axis=0)
            frame = frame.turned(mode, np.diag(1 / np.where(lengths > 0, lengths, 1)))
        return frame

    def movable(self) -> list[int]:
        """Return the modes whose components may at least be reordered or rescaled."""
        return [
            mode for mode, rule in enumerate(self.rules) if not isinstance(rule, Fixed)
        ]

    def mixable(self, oblique: bool = False) -> list[int]:
        """Return the modes whose components may be mixed."""
        return [
            mode
            for mode, rule in enumerate(self.rules)
            if self.fit.free_core
            and (rule.linear or (isinstance(rule, Orthogonal) and not oblique))
        ]

    def turned(self, mode: int, turn: Array) -> "Frame":
        """Multiply a factor by a regular matrix, and the core by its inverse."""
        factors, turns = list(self.factors), list(self.turns)
        factors[mode], turns[mode] = factors[mode] @ turn, turns[mode] @ turn
        core = along(self.core, np.linalg.inv(turn), mode)
        return replace(self, core=core, factors=tuple(factors), turns=tuple(turns))

    def orthonormal(self) -> "Frame":
        """Make every mixable factor orthonormal, by the smallest change."""
        frame = self
        for mode in self.mixable():
            _, values, right = np.linalg.svd(self.factors[mode], full_matrices=False)
            frame = frame.turned(
                mode, right.T / np.where(values > 1e-12, values, 1) @ right
            )
        return frame

    def tidied(self, modes: Sequence[int], reorder: bool = True) -> "Frame":
        """Order some modes' components by size, with a positive largest entry each."""
        frame = self
        for mode in reversed(modes):
            slabs = slabs_of(frame.core, mode)
            scores = mode == 0 and isinstance(self.fit, SCAFit)
            turn = np.diag(
                largest_entry_signs(slabs if scores else frame.factors[mode].T)
            )
            order = np.argsort(-(slabs**2).sum(1), kind="stable")
            frame = frame.turned(mode, turn[:, order] if reorder else turn)
        return frame

    def result(self, set_signs: Array | None = None) -> Any:
        """Return the new fit. By default each set's first weight is positive."""
        if isinstance(self.fit, SCAFit):
            parts = self.fit.parts().turned(*self.turns)
            if "set_weights" in self.fit.constraints:
                set_signs = np.ones(len(parts.weights))
            elif set_signs is None:
                set_signs = signs_of(parts.weights[:, 0])
            return self.fit.with_parts(parts.flipped(set_signs))
        keep = self.fit.placement.keep
        return replace(
            self.fit, core=keep(self.core), factors=tuple(map(keep, self.factors))
        )


def _identity(factor: Array, rule: Constraint) -> Array:
    return np.eye(0 if isinstance(rule, Fixed) else factor.shape[1])


def with_turned_loadings(fit: SCAFit, turn: Array) -> SCAFit:
    """Apply an orthogonal matrix to the components of a model without a free core."""
    parts = fit.parts()
    weights = parts.weights @ turn**2  # ones stay ones, and a permutation permutes
    loadings, turns = parts.loadings @ turn, parts.turns @ turn
    return fit.with_parts(
        replace(parts, loadings=loadings, weights=weights, turns=turns)
    )


def _pooled_covariances(fit: SCAFit) -> Array:
    covariances = to_host(fit.score_covariances).astype(float)
    return np.tensordot(fit.n_obs, covariances, 1) / sum(fit.n_obs)


def is_oblique(fit: SCAFit) -> bool:
    """Tell whether the components of SCA-P or SCA-ECP correlate over all sets."""
    return bool(np.abs(np.triu(_pooled_covariances(fit), 1)).max() > 1e-4)


def uncorrelated(fit: SCAFit) -> SCAFit:
    """Undo an oblique rotation of SCA-P or SCA-ECP, up to an orthogonal one."""
    if not is_oblique(fit):
        return fit
    parts, root = fit.parts(), np.linalg.cholesky(_pooled_covariances(fit))
    turns = parts.turns @ np.linalg.inv(root).T
    return fit.with_parts(replace(parts, loadings=parts.loadings @ root, turns=turns))
