"""Choose among the solutions that give one model, and return the fields of a result."""

from typing import Any

import numpy as np

from ..backend import Tensor, fetch, on_host, with_batch, without_batch
from ..constraints import Fixed
from ..data.offsets import kronecker_projectors, model_means, other_axes
from ..tenalg.linalg import largest_entry_signs, signs_of
from ..tenalg.products import mode_product
from ..updates.model import Model, Parameters, Problem
from ..updates.offsets import gram_parts
from ..updates.penalties import Roughness
from ..updates.tucker import Tucker
from ..updates.tucker_core import apply_projector
from .diagnostics.marks import warn_if_vanished
from .factors import with_identities
from .fit import FrozenDict


def identify(
    problem: Problem, model: Model, solution: Parameters
) -> tuple[Any, dict[str, Any]]:
    """Return the core in the input's unit, and the fields that CP and Tucker share."""
    keep = problem.placement.keep
    with on_host():
        parameters = canonical(model, _restored(model, with_batch(solution)))
        parameters, identified = _smallest_means(model, parameters, problem)
        parameters = canonical(model, parameters) if model.terms else parameters
        _check_vanished(model, parameters, problem)
        core, factors = parameters.core * problem.unit, []
        for mode, factor in enumerate(parameters.factors):
            matrix: Any = None if factor is None else factor[0].T
            if isinstance(fixed := problem.constraints.get(mode), Fixed):
                matrix, multipliers = fixed.in_its_unit(
                    matrix, problem.labels.title(mode)
                )
                core = model.scaled(core, mode, 1 / multipliers[None])
            factors.append(model.shape[mode] if matrix is None else keep(matrix))
    solution = without_batch(parameters)
    offsets, loss = problem.data.misfit(solution, problem.terms)
    penalty, roughness = _penalties(problem, model, solution, offsets)
    named = {}
    triples = zip(problem.terms, offsets, problem.offsets, strict=True)
    for term, found, removed in triples:
        shape = [model.shape[mode] for mode in term]
        named[term] = keep(((found + removed) * problem.unit).reshape(shape))
    identified &= all(
        a.is_determined() for a in problem.data.term_regressions(problem.terms)
    )
    weights = problem.cell_weights
    return keep(core[0]), {
        "factors": with_identities(factors),
        "offsets": FrozenDict(named),
        "offsets_identified": identified,
        "constraints": FrozenDict(problem.constraints),
        "loss": (loss + problem.unfitted) * problem.loss_unit,
        "ridge": problem.ridge,
        "penalty": penalty * problem.loss_unit,
        "roughness": roughness * problem.loss_unit,
        "sum_of_squares": problem.total * problem.loss_unit,
        "offsets_loss": (problem.data.total + problem.unfitted) * problem.loss_unit
        if named
        else None,
        "storage": problem.data.storage,
        "labels": problem.labels,
        "mask": problem.data.kept_mask(problem.placement),
        "cell_weights": None if weights is None else keep(1 * weights),
    }


def _penalties(
    problem: Problem, model: Model, solution: Parameters, offsets: list[Tensor]
) -> tuple[float, float]:
    """Return the sum of the penalties, and the part of it that is roughness."""
    of_means = 0.0
    if problem.curves is not None:
        with on_host():
            own = model_means(with_batch(solution), problem.terms)
        parts = zip(own, fetch(offsets), fetch(problem.offsets), strict=True)
        of_means = problem.roughness_of_means([a[0] + b + c for a, b, c in parts])
    rough = [each for each in model.penalties if isinstance(each, Roughness)]
    roughness = model.with_penalties(rough).penalty_of_one(solution)
    return model.penalty_of_one(solution) + of_means, roughness + of_means


def _restored(model: Model, parameters: Parameters) -> Parameters:
    """Give fixed factors their full precision back."""
    for mode, updater in enumerate(model.updaters):
        if isinstance(updater, Fixed):
            parameters = parameters.with_factor(mode, updater.matrix.T[None])
    return parameters


def _smallest_means(
    model: Model, parameters: Parameters, problem: Problem
) -> tuple[Parameters, bool]:
    """Remove from the factors' means whatever the offsets can hold instead.

    Also tells whether there was nothing of the kind.
    """
    if not model.terms:
        return parameters, True
    identified = not _offsets_absorb_core(model, parameters)
    eps = float(np.finfo(problem.placement.dtype).eps)
    noise = 10 * eps * problem.data.total
    for mode in model.free_modes():
        core, factors = parameters
        parts = [gram_parts(factor, model.projectors) for factor in factors]
        gram, mean_gram = model.grams(core, parts, model.projectors, mode)
        if mean_gram is None:
            continue
        values, vectors = np.linalg.eigh(mean_gram[0])
        curvatures = np.einsum("ri,rs,si->i", vectors, gram[0], vectors)
        hidden = values <= max(1e-10, 100 * eps) * curvatures + 1e-15 * curvatures.max()
        identified &= not hidden.any()
        if hidden.any() and model.updaters[mode].level == "free":
            # CP's regressions are for a factor with the weights in it.
            weights = core[0] if core.ndim == 2 else np.ones(len(values))
            means = vectors.T @ (factors[mode][0].mean(1) * weights)
            hidden &= model.shape[mode] * values * means**2 <= noise
            shift = vectors @ (means * hidden) / np.where(weights == 0, 1, weights)
            parameters = parameters.with_factor(mode, factors[mode] - shift[:, None])
            parameters = model.normalised(parameters, mode)
    return parameters, identified


def _offsets_absorb_core(model: Model, parameters: Parameters) -> bool:
    """Tell whether the offsets can absorb some change of the core or the weights."""
    projectors, factors = model.projectors, parameters.factors
    parts = [gram_parts(factor, projectors) for factor in factors]
    if not isinstance(model, Tucker):
        gram = sum(model.projector_gram(None, parts, each, -1) for each in projectors)
        return bool(np.linalg.eigvalsh(gram).min() < 1e-12)
    # Then solving fails to undo the Hessian on a random core.
    core = np.random.default_rng(0).normal(size=parameters.core.shape)
    core = core if model.core_mask is None else core * model.core_mask.mask
    right = sum(apply_projector(core, parts, each) for each in projectors)
    solved = model.best_core(right, factors, parts, projectors)
    return bool(np.abs(solved - core).max() > 1e-2)


def _check_vanished(model: Model, parameters: Parameters, problem: Problem) -> None:
    """Warn of components that a constraint has forced to zero."""
    if not model.non_negative and all(
        updater.sign_free or isinstance(updater, Fixed) for updater in model.updaters
    ):
        return
    squares = parameters.core[0] ** 2
    floor = float(np.finfo(problem.placement.dtype).eps) ** 1.5 * problem.data.total
    for mode in model.free_modes()[: 1 if squares.ndim == 1 else None]:
        shares = squares.sum(other_axes(squares.ndim, (0 if model.diagonal else mode,)))
        place = "" if squares.ndim == 1 else f" of {problem.labels.title(mode)}"
        if warn_if_vanished(shares <= floor, place):
            return


def canonical(model: Model, parameters: Parameters) -> Parameters:
    """Return a batch of one in the form that `CPFit` or `TuckerFit` states."""
    for mode in model.free_modes():
        parameters = model.normalised(parameters, mode)
    return (_canonical_cp if model.diagonal else _canonical_tucker)(model, parameters)


def _canonical_cp(model: Model, parameters: Parameters) -> Parameters:
    """Order the components by decreasing weight, and fix their signs."""
    parameters = _on_principal_axes(model, parameters)
    core, factors = parameters.core, list(parameters.factors)
    signed = [mode for mode, each in enumerate(model.updaters) if each.sign_free]
    for mode in reversed(signed):
        signs = largest_entry_signs(factors[mode])
        if mode == signed[0]:
            signs = signs_of(core)
        core, factors[mode] = core * signs, factors[mode] * signs[..., None]
    if any(each.keeps_order for each in model.updaters):
        return Parameters(core, tuple(factors))
    order = np.argsort(-np.abs(core[0]), kind="stable")
    return Parameters(core[:, order], tuple(factor[:, order] for factor in factors))


def _on_principal_axes(model: Model, parameters: Parameters) -> Parameters:
    """Return the SVD of a CP model that is a matrix, if any rotation would do."""
    modes, factors = np.flatnonzero(np.array(model.shape) > 1), [*parameters.factors]
    weights = parameters.core[0]
    is_free = all(each.linear and not each.keeps_order for each in model.updaters)
    is_free &= all(isinstance(each, Roughness) for each in model.penalties)
    if (
        len(modes) != 2
        or not is_free
        or len(weights) > min(model.shape[m] for m in modes)
    ):
        return parameters
    for mode in other_axes(len(factors), tuple(modes)):
        weights, factors[mode] = weights * factors[mode][0, :, 0], 1 + 0 * factors[mode]
    (left, first), (right, second) = (np.linalg.qr(factors[m][0].T) for m in modes)
    u, values, v = np.linalg.svd(first * weights @ second.T)
    factors[modes[0]], factors[modes[1]] = (left @ u).T[None], (v @ right.T)[None]
    return Parameters(values[None], tuple(factors))


def _canonical_tucker(model: Model, parameters: Parameters) -> Parameters:
    """Rotate orthonormal factors to principal axes, and order and sign the others."""
    identity = kronecker_projectors((), len(model.shape))
    for mode in model.free_modes():
        core, factors = parameters
        parts = [gram_parts(factor, identity) for factor in factors]
        gram = model.grams(core, parts, identity, mode)[0][0]
        rotation = np.eye(len(gram))
        if model.is_rotatable(mode):
            rotation = np.linalg.eigh(gram)[1].T[::-1]
        elif model.core_mask is None and not model.updaters[mode].keeps_order:
            rotation = rotation[np.argsort(-np.diag(gram), kind="stable")]
        if model.updaters[mode].sign_free and not model.non_negative:
            rotation = rotation * largest_entry_signs(rotation @ factors[mode]).T
        factors = parameters.with_factor(mode, rotation @ factors[mode]).factors
        parameters = Parameters(mode_product(core, rotation[None], mode), factors)
    return parameters
