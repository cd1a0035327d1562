"""Scores of new levels as posterior means, and the model values that follow from them.

A level's observed cells are x = Z s + e. Its scores s are taken to be normal, with the
mean m and the covariances S of the fitted ones, and the noise e to have the variance v
of the residuals. Then s has the posterior covariances V = (Z'Z / v + S^-1)^-1 and the
mean m + V Z'(x - Z m) / v. That is the best linear unbiased predictor of mixed models.
Offsets that each level has for itself count as further scores.
"""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ..backend import HOST, Array, Placement, Tensor, fetch
from ..constraints.splines.bases import as_numbers
from ..data.dense import Dense
from ..data.limits import MAX_CELLS
from ..data.offsets import Term, other_axes
from ..tenalg.linalg import inverse_root, kronecker_rows, row_pairs, symmetric_root
from ..tenalg.products import model_gram
from .factors import as_rows
from .other_levels import at_positions, at_times
from .scores import design_of

_MOST_OWN = 300  # offsets of each level
_TILE = 2**18  # entries of a design that are held at a time, for few levels
_PAIRS = 2**20  # entries of the products of pairs of rows that are held at a time


class LevelModel(NamedTuple):
    """The model of one level of a mode, as a linear function of p parameters."""

    design: Array  # (p, the other modes...)
    shared: Array  # (the other modes...) the offsets that all levels have
    fitted: Array  # (I, p) the scores of the fit's levels, and then their own offsets
    n_scores: int

    @classmethod
    def of(cls, fit: Any, mode: int, whole: Any) -> "LevelModel":
        """Write a fit in this form. It is ``whole`` at other levels of other modes."""
        (core, factors), reduced = fit._arrays(), fit._is_reduced(mode)
        design, size = design_of(core, factors, mode, reduced), fit.shape[mode]
        if reduced:
            scores = factors[mode]
        else:
            scores = np.moveaxis(core, mode, 0).reshape(size, -1)
        designs, fitted, shared = [design], [scores], np.zeros(design.shape[1:])
        for term in fit.offsets:
            here, own = (
                np.moveaxis(fetch(f._offset(term)), mode, 0) for f in (fit, whole)
            )
            if mode not in term:
                shared = shared + here[0]
                continue
            if own[0].size > _MOST_OWN:
                raise ValueError(
                    f"The offset term {term} gives each level of "
                    f"{fit.labels.title(mode)} {own[0].size} constants, too many to "
                    "predict. Fit a smaller term."
                )
            # The constants at these levels are a linear function of those at the fit's.
            fitted.append(own := own.reshape(size, -1))
            rows = np.linalg.lstsq(own, here.reshape(size, -1))[0]
            rows = rows.reshape(-1, *here.shape[1:])
            designs.append(np.broadcast_to(rows, (len(rows), *design.shape[1:])))
        return cls(np.concatenate(designs), shared, np.hstack(fitted), len(design))

    def rows(self) -> Array:
        """Return the design as a matrix, (p, cells)."""
        return self.design.reshape(len(self.design), -1)


class Tiles(NamedTuple):
    """A `LevelModel` in parts, since its design has p entries for each cell."""

    fit: Any
    mode: int
    whole: Any
    along: int  # the mode that is cut
    step: int

    @classmethod
    def of(cls, fit: Any, mode: int, whole: Any, count: int | None) -> "Tiles":
        """Cut it as the cells of ``count`` levels call for. None keeps it whole."""
        others = other_axes(len(fit.shape), (mode,))
        along = max(others, key=fit.shape.__getitem__)
        step, n_cells = fit.shape[along], prod(fit.shape) // fit.shape[mode]
        if count is not None and fit._is_reduced(mode):
            entries = n_cells * fit.factors[mode].shape[1]
            step = max(1, step * max(_TILE, count * n_cells) // entries)
        return cls(fit, mode, whole, along, step)

    @property
    def axis(self) -> int:
        """Where the mode that is cut lies, among cells that have ``mode`` in front."""
        return self.along + (self.along < self.mode)

    def models(self) -> Iterator[tuple[tuple[slice, ...], LevelModel]]:
        """Yield each part, with its index into such cells."""
        fit, mode, whole, along, step = self
        levels = np.arange(fit.shape[along])
        for start in levels[::step].tolist():
            part = slice(start, start + step)
            own = fit if step >= len(levels) else at_positions(fit, along, levels[part])
            yield (*[slice(None)] * self.axis, part), LevelModel.of(own, mode, whole)

    def beside(self, data: Dense) -> Iterator[tuple[Dense, LevelModel]]:
        """Yield each part, with its cells of some data."""
        is_whole = self.step >= self.fit.shape[self.along]
        for index, model in self.models():
            yield data if is_whole else data.window(index), model

    def joined(self, site: Placement, function: Callable) -> Tensor:
        """Return cells (n, the other modes...), of which a function gives each part."""
        parts = [function(model) for _, model in self.models()]
        return site.run(tl.concatenate, parts, self.axis) if parts[1:] else parts[0]


class Posterior(NamedTuple):
    """The distribution of the parameters of n levels."""

    means: Array  # (n, p)
    covariances: Array  # (n, p, p)
    n_scores: int  # of the p parameters

    @property
    def scores(self) -> Array:
        """The means of the scores, without those of any offsets."""
        return self.means[:, : self.n_scores]


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse more values than an array can hold."""
    if prod(shape) > MAX_CELLS:
        raise ValueError(
            f"The result would have shape {shape}, too many cells to form. Take fewer "
            "levels, or fewer times by at."
        )


def noise_variance(fit: Any) -> float:
    """Return the variance of a cell of weight one, by the degrees of freedom left."""
    n_cells = prod(fit.shape) if fit.mask is None else fit._n_observed()
    left = max(n_cells - fit.n_parameters, 0.05 * n_cells)
    return max(fit.loss, 1e-14 * np.fmin(fit._base(), fit.sum_of_squares)) / left


def posterior_of(tiles: Tiles, data: Dense, noise: float) -> Posterior:
    """Condition on data (n, the other modes...), whose weights are over ``noise``."""
    right: Any = 0
    grams: Any = 0
    for at, (cells, model) in enumerate(tiles.beside(data)):
        if at == 0:  # all tiles have the same prior
            mean, root = model.fitted.mean(0), _prior_root(model.fitted)
        expected = np.tensordot(mean, model.design, 1) + model.shared
        # In these coordinates the prior is the standard normal distribution.
        design = np.tensordot(root, model.design, 1) / noise**0.5
        right = right + cells.minus(offsets=[expected[None]]).row_products(design)
        grams = grams + _level_grams(cells, design)
    inverses = np.linalg.inv(np.eye(len(root)) + grams)
    shifts = (inverses @ right[..., None])[..., 0] / noise**0.5
    return Posterior(mean + shifts @ root, root.T @ inverses @ root, model.n_scores)


def _prior_root(fitted: Array) -> Array:
    count = fitted.shape[1]
    prior = np.cov(fitted.T, ddof=len(fitted) > 1).reshape(count, count)
    units = np.sqrt(prior.diagonal())  # which keeps scores of any size apart
    units = np.where(units > 0, units, 1)
    return HOST.run(symmetric_root, prior / np.outer(units, units)) * units


def _level_grams(data: Dense, design: Array) -> Array:
    """Return each level's Z'Z over its observed cells, (n, p, p)."""
    rows, count = design.reshape(len(design), -1), len(design)
    if data.is_complete:
        return np.tile(rows @ rows.T, (data.shape[0], 1, 1))
    step, seen, parts = max(1, _PAIRS // rows.size), data.observed(), []
    for start in range(0, count, step):
        pairs = kronecker_rows(rows[start : start + step], rows)
        parts.append(seen.row_products(pairs.reshape(-1, *design.shape[1:])))
    return np.hstack(parts).reshape(-1, count, count)


def values_of(parameters: Tensor, rows: Tensor, shared: Tensor) -> Tensor:
    """Return the cells (n, the other modes...) for parameters (n, p)."""
    return (parameters @ rows).reshape(-1, *shared.shape) + shared


def variances_of(covariances: Tensor, rows: Tensor) -> Tensor:
    """Return z'Vz for each cell of each level, (n, cells)."""
    if len(covariances) < len(rows):  # then this takes less memory
        return abs(((covariances @ rows) * rows).sum(1))
    return abs(covariances.reshape(len(covariances), -1) @ row_pairs(rows))


def curve_variances(
    fit: Any, wanted: Any, mode: int, scores: Array, smooth: int, times: Array
) -> tuple[Array, Array]:
    """Return two factors of the variance that the curves of a mode give each cell.

    One is the posterior variance of a curve at those times, and the other the leverage
    of the cell's fibre among the fit's. ``wanted`` is the fit at the cells' levels.
    """
    spline, size = fit.constraints[smooth], prod(fit.shape)
    core, factors = fit._arrays()
    gram = model_gram(core, as_rows(factors), smooth)
    whitening = HOST.run(inverse_root, gram)
    core, factors = wanted._arrays()
    factors[smooth] = whitening
    fibres = np.tensordot(
        scores, design_of(core, factors, mode, fit._is_reduced(mode)), 1
    )
    axis = smooth + (smooth < mode)
    leverages, n_curves = (fibres**2).sum(axis, keepdims=True), len(gram)
    for term, offset in fit.offsets.items():
        if spline.offsets and smooth in term:
            n_curves += prod(offset.shape) // fit.shape[smooth]
            if mode not in term:
                bends = _relative_roughness(fit, wanted, term, smooth)
                leverages += np.moveaxis(bends, mode, 0) * prod(offset.shape) / size
    shares, unit = fit._level_weights(smooth)
    spline.warn_if_wild(shares, as_numbers(times))
    # Cross-validation may switch the penalty off, but the curves still bend only as
    # they were seen to. Their roughness tells how much (Schall 1991).
    noise, stiffening = noise_variance(fit), 1.0
    if spline.is_penalised and fit.roughness:
        stiffening = max(1, noise * n_curves * (spline.df - 2) / fit.roughness)
    variances = spline.variances(shares, as_numbers(times), stiffening) * noise / unit
    return leverages, variances.reshape(-1, *[1] * (leverages.ndim - 1 - axis))


def _relative_roughness(fit: Any, wanted: Any, term: Term, smooth: int) -> Array:
    """Return each mean curve's roughness over that of the average one, or else one.

    The curves share a penalty. One that bends more than the others is the less certain.
    """
    spline = fit.constraints[smooth]
    for other in {*term} - {smooth}:
        if (levels := wanted.labels.levels[other]) is not fit.labels.levels[other]:
            fit = at_times(fit, other, levels, "at")
    curves = np.moveaxis(fetch(fit._offset(term)), smooth, -1)
    rough = np.zeros((*curves.shape[:-1], 1))
    if spline.is_penalised:
        rough = (curves * spline.curve_basis().image(curves)).sum(-1, keepdims=True)
    return np.moveaxis(np.maximum(1, rough / (rough.mean() + 1e-300)), -1, smooth)
