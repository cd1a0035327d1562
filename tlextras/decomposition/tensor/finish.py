"""Turn a solution into the fields of a result, on the host and in float64."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...backend import Array, on_host
from ...constraints import Constraint, Fixed
from ...data.cells import other_axes, sum_of_squares
from ...data.checks import some_of
from ...data.offsets import remove_offsets
from ...exceptions import DegeneracyWarning, warn
from ...solver import with_batch
from ..fit import FrozenDict
from .model import Model, Parameters
from .problem import Problem

_BLOCK = 2**17  # cells of the residuals that are held at a time


def finish(
    problem: Problem,
    model: Model,
    constraints: Mapping[int, Constraint],
    solution: Parameters,
) -> tuple[Any, dict[str, Any]]:
    """Return the core in the input's unit, and the fields that CP and Tucker share."""
    with on_host():
        parameters = model.canonical(_restored(model, with_batch(solution)))
        parameters, identified = _smallest_means(model, parameters, problem)
        parameters = model.canonical(parameters)
        offsets, loss = _offsets_and_loss(model, parameters, problem)
        _check_alive(model, parameters, problem)
        core, factors = parameters.core * problem.unit, []
        for mode, factor in enumerate(parameters.factors):
            matrix = np.eye(model.shape[mode]) if factor is None else factor[0].T
            if isinstance(fixed := constraints.get(mode), Fixed):
                matrix = fixed.matrix
                core = model.scaled(core, mode, 1 / fixed.lengths()[None])
            factors.append(matrix)
    keep, named = problem.placement.keep, {}
    for term, found, removed in zip(
        problem.terms, offsets, problem.offsets, strict=True
    ):
        shape = [model.shape[mode] for mode in term]
        named[term] = keep(((found + removed) * problem.unit).reshape(shape))
        if problem.observed is not None:
            identified &= bool(
                problem.observed.any(other_axes(len(factors), term)).all()
            )
    return keep(core[0]), {
        "factors": tuple(map(keep, factors)),
        "offsets": FrozenDict(named),
        "offsets_identified": identified,
        "constraints": FrozenDict(constraints),
        "loss": loss * problem.unit**2,
        "sum_of_squares": problem.total * problem.unit**2,
        "labels": problem.labels,
    }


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
    identified = not model.hides_core(parameters)
    eps = float(np.finfo(problem.placement.dtype).eps)
    noise = 10 * eps * sum_of_squares(problem.values)
    for mode in model.free_modes():
        core, factors = parameters
        parts = [model.parts(factor, model.blocks) for factor in factors]
        grams = model.regression(core, parts, model.blocks, mode)
        if grams.mean_gram is None:
            continue
        values, vectors = np.linalg.eigh(grams.mean_gram[0])
        stiffness = np.einsum("ri,rs,si->i", vectors, grams.gram[0], vectors)
        hidden = values <= max(1e-10, 100 * eps) * stiffness + 1e-15 * stiffness.max()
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


def _offsets_and_loss(
    model: Model, parameters: Parameters, problem: Problem
) -> tuple[list[Array], float]:
    """Return the offsets of the residuals, and the sum of squares without them."""
    values, terms = problem.values, problem.terms
    if problem.observed is not None:
        residuals = (values - model.expand(parameters)[0]) * problem.observed
        offsets, residuals = remove_offsets(residuals, problem.observed, terms)
        return offsets, sum_of_squares(residuals)
    offsets = []
    for term in terms:
        axes = other_axes(values.ndim, term)
        means = values.mean(axes, np.float64, keepdims=True)
        means -= model.expand(_averaged(parameters, axes))[0]
        offsets.append(means - sum(each.mean(axes, keepdims=True) for each in offsets))
    mode = int(np.argmax(values.shape)) if len(values) < 16 else 0
    size = values.shape[mode]
    loss, step = 0.0, max(1, _BLOCK * size // values.size)
    for at in range(0, size, step):
        rows = (*[slice(None)] * mode, slice(at, at + step))
        residuals = model.expand(_at_levels(parameters, rows))[0]
        residuals -= values[rows]
        for offset in offsets:
            residuals += offset[rows] if offset.shape[mode] > 1 else offset
        loss += sum_of_squares(residuals)
    return offsets, loss


def _averaged(parameters: Parameters, modes: tuple[int, ...]) -> Parameters:
    for mode in modes:
        if (factor := parameters.factors[mode]) is None:
            parameters = parameters._replace(
                core=parameters.core.mean(mode + 1, keepdims=True)
            )
        else:
            parameters = parameters.with_factor(mode, factor.mean(-1, keepdims=True))
    return parameters


def _at_levels(parameters: Parameters, rows: tuple[slice, ...]) -> Parameters:
    mode = len(rows) - 1
    if (factor := parameters.factors[mode]) is None:
        return parameters._replace(core=parameters.core[:, *rows])
    return parameters.with_factor(mode, factor[..., rows[-1]])


def _check_alive(model: Model, parameters: Parameters, problem: Problem) -> None:
    """Warn of components that a constraint has pressed to zero."""
    if all(
        updater.sign_free or isinstance(updater, Fixed) for updater in model.updaters
    ):
        return
    squares = parameters.core[0] ** 2
    floor = float(np.finfo(problem.placement.dtype).eps) ** 1.5 * sum_of_squares(
        problem.values
    )
    for mode in model.free_modes()[: 1 if squares.ndim == 1 else None]:
        shares = (
            squares
            if squares.ndim == 1
            else squares.sum(other_axes(squares.ndim, (mode,)))
        )
        if len(dead := np.flatnonzero(shares <= floor)):
            place = "" if squares.ndim == 1 else f" of {problem.labels.title(mode)}"
            warn(
                f"Component {some_of(dead)}{place} has vanished: under these "
                "constraints the data hold nothing for it. Lower the rank, or relax a "
                "constraint.",
                DegeneracyWarning,
            )
            return
