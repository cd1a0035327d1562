"""What a CP or Tucker fit says of new levels, with intervals or for traced inputs."""

from dataclasses import dataclass, field
from math import prod
from operator import add, mul
from typing import Any

import numpy as np
import tensorly as tl
from scipy.special import ndtri

from ..backend import Array, Tensor, fetch, to_host
from ..backend.control import moveaxis, precisely, untraced
from ..constraints import Spline
from ..constraints.combining import has_floor
from ..data.checks import check_number, read_finite
from ..data.labels import Labels, unused
from ..data.large.cell_list import CellList
from ..data.traced import Traced
from .diagnostics.noise import warn_if_unequal
from .fit import FrozenDict, as_dataset, warn_if_degenerate
from .other_levels import NewCells, at_given_times, check_new_shape, read_new
from .posterior import (
    LevelModel,
    Posterior,
    Tiles,
    check_size,
    curve_variances,
    noise_variance,
    posterior_of,
    values_of,
    variances_of,
)
from .scores import level_regression, mean_weight, prior_of, scoring_map, weighed_rows


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The result of ``fit.predict``.

    Attributes
    ----------
    values, lower, upper : tensors
        The model, and the bounds of a new observation. They have the modes of the fit,
        with the n new levels in ``mode``, and any times that ``at`` gave.
    scores : tensor of shape (n, R)
        As from ``transform(new, shrink=True)``.
    level : float
    mode : int
    labels : Labels
        The names and levels of the modes of ``values``.
    times : mapping
        ``{mode: times}`` for each mode with curves.
    """

    values: Tensor
    lower: Tensor
    upper: Tensor
    scores: Tensor
    level: float
    mode: int
    labels: Labels
    times: Any
    # For plots: the cells that were given, and where their levels lie among ours.
    _given: CellList = field(kw_only=True)
    _given_at: tuple[Array, ...] = field(kw_only=True)

    def to_xarray(self) -> Any:
        """Return the four arrays as an ``xarray.Dataset``, with their labels.

        In xarray ``values`` is a method too, so read that one as ``["values"]``.

        Examples
        --------
        >>> import tlextras as tlx
        >>> X = tlx.simulate.cp((20, 4, 5), 1, noise=0.1, random_state=0).data
        >>> tlx.parafac(X, 1).predict(X[:2]).to_xarray()["upper"].shape
        (2, 4, 5)
        """
        names = self.labels.names
        dims = [
            name or unused(f"mode_{mode}", names) for mode, name in enumerate(names)
        ]
        arrays = {
            name: (dims, getattr(self, name)) for name in ("values", "lower", "upper")
        }
        scores = self.scores.reshape(len(self.scores), -1)
        arrays["scores"] = [dims[self.mode], unused("component", dims)], scores
        variables = {
            unused(n, dims): (d, np.array(to_host(a))) for n, (d, a) in arrays.items()
        }
        pairs = zip(dims, self.labels.levels, strict=True)
        coordinates = {
            dim: (dim, levels) for dim, levels in pairs if levels is not None
        }
        for mode, name, values in self.labels.coords:
            coordinates[unused(name, [*variables, *dims])] = dims[mode], values
        return as_dataset(variables, coordinates, {"level": self.level}, {})

    def __repr__(self) -> str:
        sizes = zip(self.values.shape, self.labels.names, strict=True)
        shape = " x ".join(f"{n} ({name})" if name else str(n) for n, name in sizes)
        width = float((self.upper - self.lower).mean())
        intervals = f"{100 * self.level:g}% intervals of mean width {width:.3g}"
        return f"Prediction of {shape}, with {intervals}"


def shrunk_scores(fit: Any, new: Any, mode: int, cell_weights: Any) -> Array:
    """Return the posterior means of the scores of new levels, (n, R)."""
    read = read_new(fit, new, mode, may_lack=True)
    return _posterior(fit, read, mode, cell_weights).scores


def _posterior(
    fit: Any, new: NewCells, mode: int, cell_weights: Any, check_noise: bool = False
) -> Posterior:
    """Return that of the levels of new cells."""
    data, heaviest = weighed_rows(new, mode, cell_weights)
    if fit.cell_weights is not None and not data.is_weighted:
        heaviest = mean_weight(fit)
    count = data.shape[0] if data.has_windows else None
    tiles, noise = Tiles.of(new.fit, mode, fit, count), noise_variance(fit) / heaviest
    posterior = posterior_of(tiles, data, noise)
    if check_noise and not data.is_weighted:  # weights say how the variances differ
        warn_if_unequal(tiles, data, posterior.means, noise)
    return posterior


def predict(
    fit: Any, new: Any, mode: int, at: Any, level: Any, cell_weights: Any
) -> Prediction:
    """Return the `Prediction` of new levels of a mode."""
    level = check_number(level, "level", 0.01, 1)
    wanted, read = at_given_times(fit, at, mode), read_new(fit, new, mode, True)
    count = read.cells.shape[mode]
    shape = count, *np.delete(wanted.shape, mode).tolist()
    check_size(shape)
    if not fit._is_reduced(mode) and wanted.core.shape != read.fit.core.shape:
        raise ValueError(
            "With two unreduced modes, new needs the levels that the fit has in the "
            "other one. Put NaN in those that it lacks."
        )
    given = read.cells.listed()
    posterior = _posterior(fit, read, mode, cell_weights, check_noise=True)
    warn_if_degenerate(fit)
    times, scores = times_of(fit, wanted.labels, mode), posterior.scores
    tiles = Tiles.of(wanted, mode, fit, count)
    site = fit.placement.for_work(prod(shape))

    def values_in(model: LevelModel) -> Tensor:
        return site.run(values_of, posterior.means, model.rows(), model.shared)

    def variances_in(model: LevelModel) -> Tensor:
        found = site.run(variances_of, posterior.covariances, model.rows())
        return found.reshape(count, *model.shared.shape)

    values = tiles.joined(site, values_in)
    noise = np.asarray(noise_variance(fit) / _weights_of_new_cells(fit, wanted, mode))
    variances = site.run(add, tiles.joined(site, variances_in), noise)
    for other, spline in fit.constraints.items():
        if isinstance(spline, Spline) and spline.has_basis and other != mode:
            parts = curve_variances(fit, wanted, mode, scores, other, times[other])
            variances = variances + site.run(mul, *parts)
    half = float(ndtri((1 + level) / 2)) * variances**0.5

    def kept(array: Tensor) -> Tensor:
        return fit.placement.keep(site.run(tl.moveaxis, array, 0, mode))

    return Prediction(
        values=kept(values),
        lower=kept(values - half),
        upper=kept(values + half),
        scores=fit.placement.keep(fit._as_scores(scores, mode)),
        level=level,
        mode=mode,
        labels=labels_with(wanted.labels, read.cells.labels, mode),
        times=times,
        _given=given,
        _given_at=read.places,
    )


def _weights_of_new_cells(fit: Any, wanted: Any, mode: int) -> Any:
    """Return the fit's weights, or their mean where a new level has none."""
    if fit.cell_weights is None:
        return 1.0
    weights = np.moveaxis(fetch(wanted.cell_weights), mode, 0)
    if len(weights) > 1:
        return mean_weight(fit)
    return np.where(weights > 0, weights, mean_weight(fit))


def times_of(fit: Any, labels: Labels, mode: int) -> FrozenDict:
    """Return the times of each other mode with curves: the fit's, or new labels."""
    times = {}
    for other, constraint in fit.constraints.items():
        if isinstance(constraint, Spline) and other != mode:
            is_own = labels.levels[other] is fit.labels.levels[other]
            times[other] = constraint.times if is_own else labels.levels[other]
    return FrozenDict(times)


def labels_with(labels: Labels, new: Labels, mode: int) -> Labels:
    """Return the labels of a fit, with those of new data in one mode."""
    coords = [each for each in labels.coords if each[0] != mode]
    coords += [each for each in new.coords if each[0] == mode]
    levels = labels.with_levels(mode, new.levels[mode]).levels
    return Labels(labels.names, levels, tuple(coords))


def inverse_transform(fit: Any, scores: Any, mode: int, at: Any) -> Tensor:
    """Return the model of levels with some scores."""
    components = Labels.stated(scores, 0).levels[1:]
    scores = read_finite(scores, "scores")
    if len(components) == 1 and components[0] is not None:
        order = np.argsort(components[0])
        if np.array_equal(components[0][order], np.arange(len(order))):
            scores = scores[:, order]
    rows, shared = model_for_scores(fit, scores.shape, mode, at)
    site = fit.placement.for_work(len(scores) * shared.size)
    values = site.run(values_of, scores.reshape(len(scores), len(rows)), rows, shared)
    return fit.placement.put(site.run(tl.moveaxis, values, 0, mode))


def model_for_scores(
    fit: Any, shape: tuple[int, ...], mode: int, at: Any
) -> tuple[Array, Array]:
    """Return what multiplies a level's scores, and the offsets of the mean level."""
    model = LevelModel.of(at_given_times(fit, at, mode), mode, fit)
    count = model.n_scores
    wanted = fit._as_scores(model.fitted[:, :count], mode).shape[1:]
    if shape[1:] != wanted or not shape:
        raise ValueError(
            f"scores must have shape (n, {', '.join(map(str, wanted))}), with a row "
            f"for each level of {fit.labels.title(mode)}, but has {shape}."
        )
    check_size((shape[0], *model.shared.shape))
    own = np.tensordot(model.fitted.mean(0)[count:], model.design[count:], 1)
    return model.rows()[:count], model.shared + own


def can_score(
    fit: Any, new: Traced, mode: int, shrink: bool, cell_weights: Any
) -> bool:
    """Tell whether the scores are an affine map of the new cells. If not, say so."""
    bound = fit.constraints.get(mode if fit._is_reduced(mode) else "core")
    obstacles = {
        "shrink=True": shrink,
        "cell weights": cell_weights is not None or fit.cell_weights is not None,
        "non-negative scores": has_floor(bound),
        "missing cells": new.shows_gaps(),
    }
    if found := [name for name, applies in obstacles.items() if applies]:
        new.give_up(f"transform with {found[0]}")
    return not found


def traced_scores(fit: Any, new: Traced, mode: int) -> Tensor:
    """Return the least-squares scores (n, R). A level with a NaN gets NaN."""
    check_new_shape(new.shape, fit.shape, mode)
    with untraced():
        design, shared, own = level_regression(fit, mode)
        matrix, constant = scoring_map(design, own, prior_of(fit, mode))
        offsets: Array = sum(fetch(shared), np.zeros(()))
    with precisely(new.values):
        rows = moveaxis(new.values, mode, 0) - new.constant(offsets)
        return rows.reshape(len(rows), -1) @ new.constant(matrix) + new.constant(
            constant
        )


def traced_values(fit: Any, scores: Traced, mode: int, at: Any) -> Tensor:
    """Return the model of levels with some scores."""
    with untraced():
        model = model_for_scores(fit, scores.shape, mode, at)
    rows, shared = map(scores.constant, model)
    with precisely(rows):
        values = values_of(scores.values.reshape(scores.shape[0], -1), rows, shared)
        return moveaxis(values, 0, mode)
