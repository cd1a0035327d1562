"""Scores of levels that a CP or Tucker model was not fitted to."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Tensor, fetch, on_host, with_batch
from ..constraints import Spline
from ..constraints.combining import has_floor
from ..data.checks import some_of
from ..data.dense import Dense
from ..data.large.cell_list import CellList
from ..data.offsets import Terms, model_means, other_axes, per_level
from ..data.weights import read_cell_weights, weighed
from ..exceptions import warn
from ..tenalg.curves import roughness_image
from .other_levels import NewCells, read_new
from .scores import Prior, design_of, score_rows, without_terms
from .terms import column_squares, term_squares


class Levels(NamedTuple):
    """New levels as the rows of an array, and a regression for each."""

    scores: Array  # (n, R)
    rows: Dense  # without the offsets that all levels share
    design: Array  # (R, the other modes...)
    terms: Terms  # that each level has for itself

    def mean_squares(self) -> Array:
        """Return the weighted mean of each level's squared residuals."""
        model = self.design, (self.scores.T, *[None] * (self.design.ndim - 1))
        rest = self.rows.minus(model).without_offsets(per_level(self.terms))[1]
        seen = self.rows.size / len(self.scores)
        if not rest.is_complete:
            seen = fetch(rest.seen().reshape(len(self.scores), -1).sum(1))
        return rest.level_squares(0) / seen


def score_levels(fit: Any, new: Any, mode: int, cell_weights: Any) -> Levels:
    """Regress each level of a mode of new data on the rest of a fit."""
    read = read_new(fit, new, mode, may_lack=False)
    if isinstance(read.cells.values, CellList):
        read = read._replace(cells=read.cells.in_memory())
    data, heaviest = weighed_rows(read, mode, cell_weights)
    if len(empty := np.flatnonzero(data.observed_share(0) == 0)):
        where = f"level {some_of(empty)} of {fit.labels.title(mode)}"
        where = where if mode else f"row {some_of(empty)}"
        raise ValueError(f"new has no observed cell in {where}. Leave it out.")
    whole, fit = fit, read.fit
    design, shared, own = level_regression(fit, mode)
    data, reduced = data.minus(offsets=shared), fit._is_reduced(mode)
    non_negative = has_floor(fit.constraints.get(mode if reduced else "core"))
    prior = prior_of(whole, mode, heaviest if data.is_weighted else None)
    scores = score_rows(data, design, own, non_negative, prior)
    return Levels(scores, data, design, own)


def level_regression(fit: Any, mode: int) -> tuple[Array, list[Tensor], Terms]:
    """Return a level's design, the offsets that all share, and the terms of its own."""
    shared = [_to_front(fit._offset(t), mode) for t in fit.offsets if mode not in t]
    others = other_axes(len(fit.shape), (mode,))
    terms = [term for term in fit.offsets if mode in term]
    own = tuple(tuple(others.index(m) for m in term if m != mode) for term in terms)
    core, factors = fit._arrays()
    return design_of(core, factors, mode, fit._is_reduced(mode)), shared, own


def _to_front(array: Any, mode: int) -> Any:
    """Move an axis of any kind of array to the front."""
    for axis in range(mode, 0, -1) if array is not None else ():
        array = array.swapaxes(axis, axis - 1)
    return array


def weighed_rows(new: NewCells, mode: int, cell_weights: Any) -> tuple[Dense, float]:
    """Return new cells with a mode in front, and the unit of their weights."""
    fit, cells, _ = new
    weights = fit.cell_weights
    if cell_weights is not None:
        labels = fit.labels.with_levels(mode, cells.labels.levels[mode])
        weights = read_cell_weights(cell_weights, replace(cells, labels=labels))
    elif weights is not None and weights.shape[mode] > 1:
        weights = None
        warn(
            f"The cell_weights of the fit vary over {fit.labels.title(mode)}, so the "
            "new cells weigh equally. Pass their own as cell_weights."
        )
    cells = replace(cells, values=_to_front(cells.values, mode))
    data, _, heaviest = weighed(cells.read(), _to_front(weights, mode))
    return data, heaviest


def prior_of(fit: Any, mode: int, unit: float | None = None) -> Prior | None:
    """Return what a fit's ridge and roughness ask of the scores of one level.

    ``unit`` is that of the level's cell weights. Without any, its cells count as having
    the mean weight of the fit's.
    """
    splines = {
        other: each
        for other, each in fit.constraints.items()
        if isinstance(each, Spline) and each.is_penalised and other != mode
    }
    if not (fit.ridge or splines):
        return None
    ridge = fit.ridge
    if unit is not None:
        core, factors = fit._arrays()
        squares = term_squares(core, factors, None).sum()
        ridge = (fit.penalty - fit.roughness) / (squares or 1) / unit
    rows = _ridge_rows(fit, mode)
    if not splines:
        return Prior.of(ridge * rows @ rows.T)
    strength = 1 / (unit or mean_weight(fit))
    if fit.cell_weights is not None:
        strength *= float(fit.cell_weights.max())
    precision, gradient = _roughness_of_level(fit, mode, splines)
    return Prior.of(ridge * rows @ rows.T + strength * precision, strength * gradient)


def mean_weight(fit: Any) -> float:
    """Return the mean of the positive cell weights that a fit was given."""
    if fit.cell_weights is None:
        return 1.0
    weights = fetch(fit.cell_weights)
    return float(weights[weights > 0].mean())


def _roughness_of_level(
    fit: Any, mode: int, splines: dict[int, Spline]
) -> tuple[Array, Array]:
    """Return the matrix and the gradient at zero of a level's part of the roughness.

    That is of its model less the means of all levels, and of the fit's mean curves.
    """
    design, shared, own = level_regression(fit, mode)
    design = without_terms(design, None, own).reshape(design.shape)
    axes = {m: m + (m < mode) - len(fit.shape) for m in splines}
    bases = {axes[m]: each.curve_basis() for m, each in splines.items()}
    smooth = {axes[m]: bases[axes[m]] for m, each in splines.items() if each.offsets}
    terms = tuple(term for term in fit.offsets if mode not in term)
    pull = np.zeros((1, *design.shape[1:]))
    with on_host():
        means = model_means(with_batch(fit._model()[0]), terms)
        for mean, offset in zip(means, fetch(shared), strict=True):
            mean = _to_front(mean[0], mode)
            pull += roughness_image(smooth, mean + offset) - roughness_image(
                bases, mean
            )
        images = roughness_image(bases, design).reshape(len(design), -1)
    rows = design.reshape(len(design), -1)
    return images @ rows.T, rows @ pull.ravel()


def _ridge_rows(fit: Any, mode: int) -> Array:
    """Return the matrix T by which a level's scores s give terms of size |s T|^2."""
    core, factors = fit._arrays()
    for at, factor in enumerate(factors):  # a Fixed matrix has lengths of its own
        lengths = column_squares(factor) ** (0.5 * (at != mode))
        core = core * lengths.reshape(-1, *[1] * (core.ndim - 1 - at))
    slabs = np.diag(core) if core.ndim == 1 else np.moveaxis(core, mode, 0)
    slabs = slabs.reshape(len(slabs), -1)
    constraint = fit.constraints.get(mode)
    linear = constraint is None or constraint.linear
    if not fit._is_reduced(mode):
        slabs = np.eye(slabs.shape[1])
    elif not (getattr(fit, "free_core", False) and linear):
        slabs = np.diag(np.linalg.norm(slabs, axis=1))
    return slabs
