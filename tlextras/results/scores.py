"""Scores of new levels: regressions on a fitted model with one mode left open."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..backend import HOST, Array, Tensor, fetch, on_host, with_batch
from ..constraints import Spline
from ..constraints.combining import has_floor
from ..data.cells import read_cell_weights, weighed
from ..data.checks import some_of
from ..data.dense import Dense
from ..data.large.cell_list import CellList
from ..data.offsets import Terms, model_means, other_axes, per_level
from ..exceptions import warn
from ..tenalg.curves import roughness_image
from ..tenalg.linalg import symmetric_root
from ..tenalg.products import khatri_rao, tucker_to_tensor
from .factors import as_rows, column_squares, term_squares
from .other_levels import NewCells, read_new


def design_of(core: Array, factors: Sequence[Array], mode: int, reduced: bool) -> Array:
    """Return what multiplies one level's scores: (n_scores, the other modes...).

    The scores of a level of an unreduced mode are its slab of the core.
    """
    others = [factor for at, factor in enumerate(factors) if at != mode]
    rows, shape = with_batch(as_rows(others)), [*map(len, others)]
    if core.ndim == 1:
        return (core[:, None] * khatri_rao(rows)[0]).reshape(-1, *shape)
    slabs = np.moveaxis(core, mode, 0)
    if not reduced:
        slabs = np.eye(slabs[0].size).reshape(-1, *slabs.shape[1:])
    with on_host():
        return tucker_to_tensor(slabs[None], [None, *rows])[0]


def without_terms(arrays: Array, weights: Array | None, terms: Terms) -> Array:
    """Remove offsets from a stack of arrays, and return their cells as rows.

    With weights, those are the observed cells, times the roots of their weights.
    """
    stacked = per_level(terms)
    if weights is None:
        rest = Dense(arrays, None, HOST).without_offsets(stacked)[1].values
        return rest.reshape(len(arrays), -1)
    every, seen = np.broadcast_to(1.0 * weights, arrays.shape), weights > 0
    weighted = Dense(arrays * every, every, HOST, is_weighted=True)
    rest = weighted.without_offsets(stacked)[1].values
    return rest[:, seen] / np.sqrt(1.0 * weights[seen])


def least_norm(design: Array, targets: Array, scale: float) -> Array:
    """Regress rows on those of ``design``, ignoring what is tiny beside ``scale``."""
    left, values, right = np.linalg.svd(design, full_matrices=False)
    kept = values > 1e-7 * scale
    return targets @ right[kept].T / values[kept] @ left[:, kept].T


class Prior(NamedTuple):
    """A penalty |s root - target|^2 on the scores s of a level."""

    root: Array  # (R, R)
    target: Array  # (R,)

    @classmethod
    def of(cls, precision: Array, gradient: Array | None = None) -> "Prior":
        """Write s precision s' + 2 s gradient in this form, but for a constant."""
        units = np.sqrt(precision.diagonal().clip(0))  # keeps scores of any size apart
        units = np.where(units > 0, units, 1)
        root = HOST.run(symmetric_root, precision / np.outer(units, units))
        if gradient is None:
            return cls(root * units[:, None], np.zeros(len(root)))
        target = np.linalg.lstsq(root, -gradient / units, rcond=1e-7)[0]
        return cls(root * units[:, None], target)


def scoring_map(
    design: Array, terms: Terms, prior: Prior | None
) -> tuple[Array, Array]:
    """Return the matrix and the constant that give complete rows their `score_rows`."""
    lengths = _lengths(design)[:, None]
    regressors = without_terms(design, None, terms)
    n_cells = regressors.shape[1]
    if prior is not None:
        regressors = np.hstack([regressors, prior.root])
    basis, triangle = np.linalg.qr((regressors / lengths).T)
    matrix = least_norm(triangle.T, basis, 1.0) / lengths.T
    target = np.zeros(0) if prior is None else prior.target
    return matrix[:n_cells], target @ matrix[n_cells:]


def _lengths(design: Array) -> Array:
    lengths = np.linalg.norm(design.reshape(len(design), -1), axis=1)
    return np.where(lengths > 0, lengths, 1)


def score_rows(
    rows: Dense,
    design: Array,
    terms: Terms,
    non_negative: bool,
    prior: Prior | None = None,
) -> Array:
    """Return the least-squares scores of each row, which has ``terms`` of its own.

    Complete rows are multiplied by an orthonormal basis of the design where they lie.
    Each of the others has a design of its own, and is solved on the host.
    """
    lengths = _lengths(design)
    design = design / lengths.reshape(-1, *[1] * (design.ndim - 1))

    def solve(regressors: Array, targets: Array, size: float = 1.0) -> Array:
        if prior is not None:
            regressors = np.hstack([regressors, prior.root / lengths[:, None]])
            targets = np.hstack([targets, np.tile(prior.target, (len(targets), 1))])
        if non_negative:
            # Some versions of SciPy stop at an absolute tolerance.
            units = np.maximum(np.abs(targets).max(1, keepdims=True), 1e-300)
            return units * [nnls(regressors.T, each)[0] for each in targets / units]
        return least_norm(regressors, targets, size)

    basis, triangle = np.linalg.qr(without_terms(design, None, terms).T)
    rest = rows.without_offsets(per_level(terms))[1]
    products = rest.row_products(basis.T.reshape(-1, *design.shape[1:]))
    scores = solve(triangle.T, products)
    counts = rows.observed_share(0) * len(basis)
    uneven = rows.is_weighted | (counts < len(basis) - 0.5)
    if len(gappy := np.flatnonzero((counts > 0) & uneven)):
        for at, (row, own) in zip(gappy, rest.slabs(gappy), strict=True):
            targets = row[None, own > 0] / np.sqrt(own[own > 0])
            regressors = without_terms(design, own, terms)
            scores[at] = solve(regressors, targets, own.max() ** 0.5)[0]
    return scores / lengths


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
