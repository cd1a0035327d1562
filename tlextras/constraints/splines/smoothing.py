"""Smooth each fibre of the data by itself (Timmerman 2001, equation 4.6).

That minimises ||X - B W||^2 and any roughness over the coefficients W, which may be
bounded. With free ones, given knots and complete data, a fit to B W has the components
of a fit to X under `Smooth` (equations 4.7 to 4.9).
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import tensorly as tl
from scipy.optimize import isotonic_regression

from ...backend import HOST, Array, Tensor, map_arrays, on_host, to_host
from ...backend.control import moveaxis, precisely, untraced
from ...backend.primitives import highest
from ...data.cells import Cells, read_cells, returned_like
from ...data.checks import is_sequence, some_of
from ...data.dense import Dense
from ...data.labels import is_labelled
from ...data.offsets import other_axes
from ...data.traced import Traced
from ...exceptions import warn
from ...tenalg.curves import CurveBasis
from ..combining import combined
from ..interface import ModeData
from ..regression import Regression
from .bases import as_numbers, read_times
from .choice import default_candidates, leave_one_out
from .fibres import complete_fibres, fit_fibres, for_each_fibre, joined
from .smooth_monotone import Monotone, Smooth
from .spline import WILD, Spline

_FAR, _SHORT = 1.0, 2.0  # a fibre's curve is evaluated far from its data, or not fixed
_NEGLIGIBLE = 1000  # penalty from which a curve is not worth its place in many solves
_EQUATIONS = 2**20  # entries of the normal equations that are held at a time


def smooth(
    tensor: Any, mode: int | str, constraint: Spline, *, at: Any = None
) -> Tensor:
    """Replace each fibre by the nearest curve through its observed cells.

    Fibres that were observed at different times can be put on one mode that lists
    all those times, with NaN elsewhere, and evaluated ``at`` common ones.

    Parameters
    ----------
    tensor : array of shape (..., I, ...)
        NaN marks a missing cell.
    mode : int or str
        The time mode.
    constraint : Smooth or Monotone
        All fibres share its knots, and the strength of any penalty.
    at : array of shape (T,), optional
        The times at which to evaluate the curves. By default the mode's own.

    Returns
    -------
    tensor of shape (..., T, ...)
        It has no missing cells, and is labelled if the input is.

    Raises
    ------
    ValueError
        If a fibre has too few points to fix its curve.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> line = tlx.Smooth([0, 1, 2, 4], n_knots=2, degree=1)
    >>> tlx.smooth(np.array([[1, np.nan, 5, 9]]), 1, line, at=[1, 3]).round(6)
    array([[3., 7.]])
    """
    if isinstance(constraint, list | tuple):
        constraint = cast(Spline, combined(constraint, "constraint"))
    if not isinstance(constraint, Spline):
        raise TypeError(
            f"constraint must be tlx.Smooth(...) or tlx.Monotone(...), but is "
            f"{constraint!r}."
        )
    if traced := Traced.read(tensor, "tensor"):
        if constraint.linear and not constraint.is_chosen:
            axis = traced.labels.mode(mode, "mode")
            found = Traced(_smooth_traced(traced, axis, constraint, at), "tensor")
            if not found.shows_gaps():
                return found.values
        traced.give_up("Smoothing with bounds, a choice by the data or too few points")
    cells = read_cells(tensor).in_memory()
    mode = cells.labels.mode(mode, "mode")
    data = _mode_data(cells, mode, constraint.linear)
    spline = constraint.resolve(data)
    times = as_numbers(spline.times) if at is None else spline.read_new_times(at, "at")
    fibres = data.cells.fibres(mode)
    if isinstance(spline, Monotone) and not spline.has_basis:
        curves, faults = _fit_order(fibres.with_nan().T, spline, times)
    else:
        curves, faults = _fit_free(fibres, spline, times)
        if not spline.linear:
            curves = spline.evaluate(_bounded(fibres, spline).T, times).T
    short, wild = faults == _SHORT, faults == _FAR
    if short.any():
        raise ValueError(
            f"The fibres {_name_fibres(cells, mode, short)} have too few points, or "
            f"too narrow a range of times, for {spline!r}. Leave them out, use fewer "
            "knots or a lower degree, or pass the constraint to a fit instead."
        )
    if wild.any():
        warn(
            f"The curves of the fibres {_name_fibres(cells, mode, wild)} are evaluated "
            "far from their data, and may be wild there. Use fewer knots, a lower "
            "degree, or times within their range."
        )
    with fibres.placement.active():
        others = np.delete(cells.shape, mode).tolist()
        curves = tl.moveaxis(curves.reshape(*others, -1), -1, mode)
    if at is None:
        return returned_like(tensor, curves, cells.placement)
    if not is_labelled(tensor):
        return cells.placement.put(curves)
    dim = tensor.dims[mode]
    template = tensor.isel({dim: 0}, drop=True)
    template = template.expand_dims({dim: np.array(read_times(at, "at"))}, mode)
    return returned_like(template, curves, cells.placement)


def knot_scores(
    tensor: Any,
    mode: int | str,
    times: Any = None,
    *,
    candidates: Iterable[int] | None = None,
    degree: int = 3,
) -> dict[int, float]:
    """Score numbers of uniform knots by leave-one-out cross-validation.

    The score is the mean over the cells of ``((y - fitted) / (1 - h))**2``, where
    ``h`` is the cell's leverage. Lower is better.

    Parameters
    ----------
    tensor : array of shape (..., I, ...)
        NaN marks a missing cell. Fibres that are too short for the smallest
        candidate do not count.
    mode : int or str
        The time mode.
    times : array of shape (I,), optional
        As for `Smooth`.
    candidates : list of int, optional
        Numbers of knots, both ends included. By default 2 to 20, and then steps of
        a fifth up to 100, as far as the fibres can score them.
    degree : int, default 3

    Returns
    -------
    dict
        ``{n_knots: score}``. A candidate with too many knots scores infinity.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> kink = np.abs(np.arange(11.0) - 5)[None]
    >>> scores = tlx.knot_scores(kink, 1, candidates=[2, 3, 4], degree=1)
    >>> min(scores, key=scores.get)
    3
    """
    cells = read_cells(tensor)
    data = _mode_data(cells, cells.labels.mode(mode, "mode"))
    spline = Smooth(times, n_knots="cv", degree=degree).with_times(data)
    counts = default_candidates(len(np.unique(spline.times)), spline.degree)
    if candidates is not None:
        counts = list(candidates) if is_sequence(candidates) else []
        if not counts or any(isinstance(count, str | None) for count in counts):
            raise ValueError("candidates must list numbers of knots, such as [3, 4].")
    splines = [replace(spline, n_knots=n) for n in counts]
    splines.sort(key=lambda each: each.n_knots)
    scores = leave_one_out(data.cells.fibres(data.mode), splines)
    if not np.isfinite(scores).any():
        raise ValueError(
            f"The fibres along {data.title} have too few points to score any of the "
            "candidates. Use fewer knots or a lower degree."
        )
    scored = zip(splines, scores, strict=True)
    return {s.n_knots: x for s, x in scored if candidates is not None or np.isfinite(x)}


def _mode_data(cells: Cells, mode: int, on_device: bool = True) -> ModeData:
    data = cells.read(None if on_device else HOST)
    dtype = cells.placement.dtype
    return ModeData(data, cells.labels, mode, 1, precision=dtype, per_fibre=True)


def _name_fibres(cells: Cells, mode: int, flagged: Array) -> str:
    others = other_axes(len(cells.shape), (mode,))
    shape = [cells.shape[axis] for axis in others]

    def name(index: Array) -> str:
        places = zip(others, index, strict=True)
        texts = [cells.labels.texts(axis, [at])[0] for axis, at in places]
        return f"[{', '.join([*texts[:mode], ':', *texts[mode:]])}]"

    return some_of(map(name, np.argwhere(flagged.reshape(shape))))


def _fit_order(fibres: Array, spline: Monotone, at: Array) -> tuple[Array, Array]:
    """Return the isotonic regressions, joined by lines, and the empty fibres."""
    times, curves = as_numbers(spline.times), np.zeros((len(fibres), len(at)))
    empty, rising = np.asarray(np.isnan(fibres).all(1)), np.all(spline.increasing)
    for position in np.flatnonzero(~empty):
        seen = ~np.isnan(fibres[position])
        own, group, counts = np.unique(times[seen], False, True, True)
        means = np.bincount(group, fibres[position, seen]) / counts
        fit = isotonic_regression(means, weights=counts, increasing=rising)
        floor = 0 if spline.non_negative else -np.inf
        curves[position] = np.interp(at, own, np.maximum(fit.x, floor))
    return curves, _SHORT * empty


def _fit_free(fibres: Dense, spline: Spline, at: Array) -> tuple[Tensor, Array]:
    """Return the curves (n, T) with free coefficients, and each fibre's fault."""
    is_complete, basis = complete_fibres(fibres), spline.curve_basis()
    wanted = spline.evaluate(basis.rows.T, at).T
    complete, gappy = np.flatnonzero(is_complete), np.flatnonzero(~is_complete)
    parts = []
    if len(complete):  # these share one solve
        parts.append(
            for_each_fibre(_curves, fibres.as_complete(), complete, basis, wanted)
        )
    if len(gappy) and basis.roughness is not None:
        kept = basis.roughness < _NEGLIGIBLE
        basis = CurveBasis(basis.rows[kept], basis.roughness[kept], basis.leading)
        wanted = wanted[kept]
    if len(gappy):
        parts.append(for_each_fibre(_curves, fibres, gappy, basis, wanted))
    places = np.argsort(np.concatenate([complete, gappy]))
    curves, faults = (
        joined(fibres.placement, each, places) for each in zip(*parts, strict=True)
    )
    return curves, to_host(faults)


def _curves(
    values: Tensor, weights: Tensor, basis: CurveBasis, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the curves where the basis has the values ``wanted``, and any faults."""
    fits = fit_fibres(values, weights, basis)
    is_far = highest(fits.variances(wanted))[:, 0] > WILD
    faults = tl.where(fits.is_short(), _SHORT, _FAR * is_far + 0 * fits.rounding)
    return fits.coefficients @ wanted, faults


def _bounded(fibres: Dense, spline: Spline) -> Array:
    """Return the best allowed curves (n, I), a few fibres' equations at a time."""
    bound: Any = spline.bind(fibres.shape[0])
    basis, values = spline.curve_basis(), fibres.values.T
    weights = np.ones(values.shape) if fibres.is_complete else fibres.weights.T
    starts = _fit_free(fibres, spline, as_numbers(spline.times))[0]
    roughness = bound.penalised and (np.ones((1, 1, 1)), basis)
    step, fitted = max(1, _EQUATIONS // len(bound.rows) ** 2), []
    for at in range(0, len(values), step):
        some = slice(at, at + step)
        level_grams = weights[some, :, None, None]
        problem = Regression(values[some, None], None, None, level_grams, roughness)
        with on_host():
            found = bound.solve(starts[some, None], problem, 10 * len(bound.rows))
        fitted.append(found[:, 0])
    return np.concatenate(fitted)


def _smooth_traced(traced: Traced, mode: int, constraint: Spline, at: Any) -> Tensor:
    """Return the curves of a traced input. Those of fibres that are short are NaN."""
    shape = [n if axis == mode else 1 for axis, n in enumerate(traced.shape)]
    fibre = Dense(np.ones(shape), None, HOST)
    with untraced():
        spline = constraint.resolve(ModeData(fibre, traced.labels, mode, 1))
        times = as_numbers(spline.times)
        if at is not None:
            times = spline.read_new_times(at, "at")
        basis = spline.curve_basis()
        wanted = spline.evaluate(basis.rows.T, times).T
    with precisely(traced.values):
        values, seen = (moveaxis(each, mode, -1) for each in traced.observed())
        rows = values.reshape(-1, shape[mode])
        weights = tl.where(seen.reshape(rows.shape), 1 + 0 * rows, 0.0)
        constants = map_arrays(traced.constant, (basis, wanted))
        curves, faults = _curves(rows, weights, *constants)
        curves = tl.where((faults < _SHORT)[:, None], curves, np.nan)
        return moveaxis(curves.reshape(*values.shape[:-1], -1), -1, mode)
