"""Bring a solution as close to another as its indeterminacies allow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Array, to_host
from ..data.checks import check_flag
from ..decomposition import CPFit, SCAFit, TuckerFit
from ..results.fit import AnyFit, check_fit, warn_if_degenerate
from ..results.reading import read_aligned, sca_aligned
from ..tenalg.linalg import signs_of
from ..tenalg.products import host_mode_product, host_unfold
from ..updates.sca.sca_t3 import VARIANTS
from .forms import TuckerForm
from .matching import align_cp, align_earlier_models, procrustes, signed_permutation


def align(fit: AnyFit, target: Any, *, ignore: Any = (), rotate: bool = True) -> AnyFit:
    """Permute, reflect and rotate a solution towards another, and keep its model.

    CP, SCA-PF2 and SCA-IND are permuted and reflected. SCA-P and SCA-ECP are rotated
    by their loadings. SCA-T3 minimises criterion 15 of Stegeman (2017), the summed
    squared distances of the scores, the loadings, the weights and the core, over
    rotations and the signs of the sets; without common rows, criterion 17. Tucker
    does the same with cores of length one. If ``target`` is oblique, so is the result.
    Labelled modes and levels are matched by their labels, in whatever order.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit
    target : a fit of the same kind and ranks, or TensorLy's CPTensor or TuckerTensor
    ignore : mode or sequence of modes
        Modes whose levels are not the same in both. Those whose sizes or labels
        differ are ignored anyway. For SCA, 0 stands for the rows and 2 for the sets.
    rotate : bool, default True
        False allows only permutations and signs.

    Returns
    -------
    CPFit, TuckerFit or SCAFit

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> made = tlx.simulate.tucker((8, 7, 6), (2, 3, 2), random_state=0)
    >>> fit = tlx.rotation.align(tlx.tucker(made.data, (2, 3, 2)), made.truth)
    >>> np.allclose(fit.core, made.truth.core)
    True
    """
    found = aligned(fit, target, ignore, check_flag(rotate, "rotate"), unit_free=False)
    warn_if_degenerate(found)
    return found


def aligned(
    fit: Any, target: Any, ignore: Any = (), rotate: bool = True, unit_free: bool = True
) -> Any:
    """Return what `align` does, without a warning.

    With ``unit_free``, SCA-T3 has cores of length one too. In the paper's criterion
    the core has the size of the data, and can outweigh all else.
    """
    check_fit(fit)
    ignored = fit.labels.modes(ignore, "ignore")
    if isinstance(fit, SCAFit):
        return _align_sca(fit, target, ignored, rotate, unit_free)
    assert isinstance(fit, CPFit | TuckerFit)
    own, factors = fit._arrays()
    core, targets, others = read_aligned(target, "target", fit.labels)
    if core.shape != own.shape or len(targets) != len(factors):
        raise ValueError(
            f"target must be a model of the kind and the ranks of fit, {fit.rank}, but "
            f"has {[each.shape[1] for each in targets]} components."
        )
    compared = comparable(factors, targets, [*ignored, *others])
    if isinstance(fit, CPFit):
        return align_cp(fit, targets, compared)
    form = TuckerForm.of(fit).orthonormal() if rotate else TuckerForm.of(fit)
    goal = _Goal.of(form, core, targets, rotate)
    # The core has the same levels in both only if every unreduced mode has.
    size = np.linalg.norm(form.core) * np.linalg.norm(goal.core)
    same_levels = all(rank or mode in compared for mode, rank in enumerate(fit.rank))
    weight = same_levels / (size or 1)
    products = [np.zeros_like(rotation) for rotation in form.rotations]
    for mode in {*compared} & {*form.movable()}:
        products[mode] = form.factors[mode].T @ goal.factors[mode]
    return goal.reached(form, goal.best_rotations(form, products, weight)[0]).result()


def comparable(
    factors: Sequence[Array], others: Sequence[Array], ignored: Sequence[int]
) -> list[int]:
    """Return the modes in which two solutions can be compared."""
    pairs = enumerate(zip(factors, others, strict=True))
    modes = [m for m, (a, b) in pairs if len(a) == len(b) and m not in ignored]
    if not modes:
        raise ValueError(
            "The two solutions have no mode with the same levels to compare."
        )
    return modes


@dataclass(frozen=True)
class _Goal:
    """A target with orthonormal factors where the fit can rotate its own."""

    core: Array
    factors: list[Array]
    shapes: dict[int, Array]  # what takes those back into the target's
    rotate: bool

    @classmethod
    def of(
        cls, form: TuckerForm, core: Array, factors: Sequence[Array], rotate: bool
    ) -> "_Goal":
        factors, shapes = list(factors), {}
        for mode in form.movable():
            lengths = np.linalg.norm(factors[mode], axis=0)
            shape = np.diag(np.where(lengths > 0, lengths, 1))
            if rotate and mode in form.rotatable(oblique=True):
                _, values, right = np.linalg.svd(factors[mode] / np.diag(shape), False)
                if len(values) == len(shape) and values[-1] > 1e-8:
                    shapes[mode] = right.T * values @ right
                    shape = shapes[mode] @ shape
            factors[mode] = factors[mode] @ np.linalg.inv(shape)
            core = host_mode_product(core, shape, mode)
        return cls(core, factors, shapes, rotate)

    def best_rotations(
        self, form: TuckerForm, products: Sequence[Array], weight: float
    ) -> tuple[dict[int, Array], float]:
        """Maximise ``sum <T_n, products[n]> + weight <rotated core, core>``."""
        rotations = {m: self._rotation(form, m, products[m]) for m in form.movable()}
        value, overlap = -np.inf, 0.0
        for _ in range(200):
            # A mode that only the core can place goes first.
            for mode in sorted(rotations, key=lambda mode: bool(products[mode].any())):
                core = form.core
                for other in rotations.keys() - {mode}:
                    core = host_mode_product(core, rotations[other].T, other)
                pull = weight * host_unfold(core, mode) @ host_unfold(self.core, mode).T
                rotations[mode] = self._rotation(form, mode, products[mode] + pull)
                overlap = (rotations[mode] * pull).sum()
            before = value
            traces = ((each * products[m]).sum() for m, each in rotations.items())
            value = overlap + sum(traces)
            if value - before <= 1e-13 * abs(value):
                break
        return rotations, value

    def _rotation(self, form: TuckerForm, mode: int, product: Array) -> Array:
        if self.rotate and mode in form.rotatable():
            return procrustes(product)
        fit, constraint = form.fit, form.constraints[mode]
        permute = fit.core_mask is None and not constraint.keeps_order
        flip = constraint.sign_free and "core" not in fit.constraints
        return signed_permutation(product, permute, flip)

    def reached(self, form: TuckerForm, rotations: dict[int, Array]) -> TuckerForm:
        for mode, rotation in rotations.items():
            form = form.rotated(
                mode, rotation @ self.shapes[mode] if mode in self.shapes else rotation
            )
        return form


def _align_sca(
    fit: SCAFit, target: Any, ignored: Sequence[int], rotate: bool, unit_free: bool
) -> SCAFit:
    if not isinstance(target, SCAFit):
        raise TypeError(f"target must be an SCA fit, but is a {type(target).__name__}.")
    if (fit.core.shape, len(fit.loadings)) != (target.core.shape, len(target.loadings)):
        raise ValueError(
            f"target must have the rank {fit.rank} and the {len(fit.loadings)} "
            f"variables of fit, but has {target.rank} and {len(target.loadings)}."
        )
    target, others = sca_aligned(target, "target", fit.labels, fit.row_labels)
    ignored = [*ignored, *others]
    same_sets = len(fit.n_obs) == len(target.n_obs) and 2 not in ignored
    if not VARIANTS[fit.model].has_core:
        return align_earlier_models(fit, target, rotate, same_sets)
    form = TuckerForm.of(fit).orthonormal() if rotate else TuckerForm.of(fit)
    other = TuckerForm.of(target)
    goal = _Goal.of(form, other.core, other.factors, rotate)
    (height, _, depth), n_sets = form.core.shape, len(fit.n_obs)
    # What each set adds to the cross-products of the scores and of the weights.
    scores = np.zeros((n_sets, height, height))
    weights = np.zeros((n_sets, depth, depth))
    if same_sets:
        weights = form.factors[2][:, :, None] * goal.factors[2][:, None]
    if same_sets and 0 not in ignored and fit.scores and target.scores:
        whitening = np.linalg.inv(goal.shapes.get(0, np.eye(height)))
        for k, (own, theirs) in enumerate(zip(fit.scores, target.scores, strict=True)):
            if len(own) == len(theirs):
                product = to_host(own).T @ to_host(theirs) / fit.n_obs[k]
                scores[k] = form.rotations[0].T @ product @ whitening
    loadings = form.factors[1].T @ goal.factors[1]
    size = np.linalg.norm(form.core) * np.linalg.norm(goal.core) if unit_free else 1
    best: tuple[float, Array, dict[int, Array]] = (-np.inf, np.ones(n_sets), {})
    held = "set_weights" in fit.constraints  # then no set may change its sign
    for signs in [best[1]] if held else _sign_starts(scores, weights):
        for _ in range(50):
            signed = [np.tensordot(signs, each, 1) for each in (scores, weights)]
            products = [signed[0], loadings, signed[1]]
            rotations, value = goal.best_rotations(form, products, 1 / (size or 1))
            gains = (scores * rotations[0]).sum((1, 2))
            gains += (weights * rotations[2]).sum((1, 2))
            if held or (gains * signs >= 0).all():
                break
            signs = signs_of(gains)
        best = max(best, (value, signs, rotations), key=lambda found: found[0])
    return goal.reached(form, best[2]).result(best[1] if same_sets else None)


def _sign_starts(scores: Array, weights: Array) -> list[Array]:
    """Guess the signs of the sets, without trying all of them.

    Up to its sign, each set's cross-product of scores is the same rotation, so the
    leading singular vector shows the signs. The weights give a second guess.
    """
    if not weights.any():
        return [np.ones(len(weights))]
    rows = [each.reshape(len(each), -1) for each in (scores, weights) if each.any()]
    guesses = [signs_of(np.linalg.svd(a, full_matrices=False)[0][:, 0]) for a in rows]
    rng = np.random.default_rng(0)
    rotations = procrustes(rng.standard_normal((20, *weights.shape[1:])))
    guesses += list(signs_of(np.einsum("kab,sab->sk", weights, rotations)))
    return list(np.unique([guess * guess[0] for guess in guesses], axis=0))
