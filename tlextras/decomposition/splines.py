"""Settle the constraints of a CP or Tucker fit, and remove any mean curves.

With gaps, the curves that tell how smooth a mode is are not at hand. So a quick fit
with the same ranks finds them, and chooses anew from its own normal equations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import HOST, Array, fetch, on_host, with_batch
from ..constraints import Constraint, ModeData, Spline
from ..constraints.splines.smooth_monotone import with_free_coefficients
from ..data.dense import Dense
from ..data.offsets import MeanCurves, Terms, model_means
from ..exceptions import collecting
from ..search.cp_tucker import TensorSearch
from ..solver import Options
from ..updates.model import Model, Parameters, Problem
from ..updates.offsets import gram_parts

_MEAN_CURVES = 3  # of a term with several, that count when the smoothness is chosen
_FIRST_DF, _MOST_ROUNDS, _SWEEPS = 12, 6, 4
_SETTLED = 0.15  # the relative change of df that ends the rounds


def modes_with_mean_curves(
    constraints: Mapping[Any, Constraint], terms: Terms
) -> set[int]:
    """Return the modes along which some offsets are splines."""
    smooth = {m for m, c in constraints.items() if isinstance(c, Spline) and c.offsets}
    return smooth & {mode for term in terms for mode in term}


def resolve_constraints(
    problem: Problem,
    ranks: Sequence[int | None],
    independent: bool,
    model_for: Callable[[Problem], Model],
) -> Problem:
    """Settle each constraint against the data. ``model_for`` gives a quick fit's."""
    data, terms = problem.data, problem.terms
    modes, n_means = modes_with_mean_curves(problem.constraints, terms), 0
    if modes:  # the choice must suit the mean curves too, so those stay in the data
        flat = [tuple(mode for mode in term if mode not in modes) for term in terms]
        data = data.without_offsets(tuple(dict.fromkeys(flat)))[1]
        kept = [term for term in terms if modes & {*term}]
        n_means = sum(1 if len(term) == 1 else _MEAN_CURVES for term in kept)
    about = independent, problem.placement.dtype, bool(terms)
    views, constraints = {}, dict(sorted(problem.constraints.items()))
    for mode, constraint in constraints.items():
        rank = ranks[mode] or 0
        views[mode] = ModeData(
            data, problem.labels, mode, rank, *about, n_means=n_means
        )
        if isinstance(constraint, Spline):
            constraints[mode] = constraint.with_times(views[mode])
    splines = {
        mode: each
        for mode, each in constraints.items()
        if isinstance(each, Spline) and each.has_basis
    }
    if not data.is_complete and any(each.is_chosen for each in splines.values()):
        with collecting():  # the fit itself will give any warnings
            views |= _with_shared_curves(problem, splines, views, model_for)
    resolved = {mode: each.resolve(views[mode]) for mode, each in constraints.items()}
    return without_mean_curves(replace(problem, constraints=resolved))


def _with_shared_curves(
    problem: Problem,
    splines: Mapping[int, Spline],
    views: Mapping[int, ModeData],
    model_for: Callable[[Problem], Model],
) -> dict[int, ModeData]:
    """Alternate a quick fit without inequalities with the choice of each ``df``."""
    current, open_splines = {}, {}
    for mode, spline in splines.items():
        if spline.is_chosen:
            open_splines[mode] = with_free_coefficients(spline, n_knots="auto")
            n_times = len(
                open_splines[mode]
                .with_df(2)
                .demmler_reinsch(problem.data.observed_share(mode))
                .rows
            )
            spline = replace(
                open_splines[mode], df=max(2, min(_FIRST_DF, 0.7 * n_times))
            )
        current[mode] = with_free_coefficients(spline).resolve(views[mode])
    site = problem.data.site_for(problem.placement)
    n_starts = 3 if problem.data.is_listed else 1  # others have an SVD start
    options = Options(n_starts, 50, 1e-3, np.random.default_rng(0), False, site)
    solution, found = None, {}
    for _ in range(_MOST_ROUNDS):
        quick = without_mean_curves(replace(problem, constraints=current))
        model = model_for(quick)
        best, _ = TensorSearch(quick.data, model, options, "auto").run(solution)
        solution, options = (
            best.parameters,
            replace(options, n_starts=1, n_iter_max=_SWEEPS),
        )
        before, current = current, dict(current)
        for mode, spline in open_splines.items():
            curves = _shared_curves(quick, model, solution, mode)
            found[mode] = replace(views[mode], curves=curves)
            current[mode] = spline.resolve(found[mode])
        if all(abs(current[m].df / before[m].df - 1) < _SETTLED for m in found):
            break
    return found


def _shared_curves(
    problem: Problem, model: Model, solution: Parameters, mode: int
) -> tuple[Dense, float]:
    """Return the curves of a fit as each time gives them, before any smoothing.

    They are one step of the regression away from the fitted ones. That step takes the
    Gram matrix at each time for that of all cells, times the share that is observed.
    Each curve is scaled to the noise of one cell, whose variance is returned too.
    """
    data, terms = problem.data, problem.terms
    offsets = data.best_offsets(solution, terms)
    residuals = data.minus(solution, offsets)
    with on_host():
        core, factors = batch = with_batch(solution)
        parts = [gram_parts(factor, model.projectors) for factor in factors]
        gram = model.grams(core, parts, model.projectors, mode)[0][0]
        means = model_means(batch, terms)
    if model.diagonal:
        gram = gram * np.outer(solution.core, solution.core)
    squares, axes = np.linalg.eigh(gram)
    kept = squares > 1e-12 * squares[-1]
    axes, lengths = axes[:, kept], np.sqrt(squares[kept])
    fitted = [solution.factors[mode].T @ axes * lengths]
    steps = [residuals.right_hand_side(solution, mode).T @ axes / lengths]

    def as_columns(offset: Array) -> Array:
        return np.moveaxis(offset, mode, 0).reshape(data.shape[mode], -1)

    is_smooth = mode in modes_with_mean_curves(problem.constraints, terms)
    for at, term in enumerate(terms):
        if is_smooth and mode in term:
            curves = sum(fetch([offsets[at], problem.offsets[at]]), means[at][0])
            length = np.sqrt(data.size / curves.size)
            fitted.append(as_columns(curves) * length)
            steps.append(as_columns(fetch(residuals.sums(term))) / length)
    shares = data.observed_share(mode)[:, None]
    values = shares * np.hstack(fitted) + np.hstack(steps)
    unsmoothed = (np.hstack(steps) ** 2 / np.where(shares > 0, shares, 1)).sum()
    noise = max(0, residuals.total - unsmoothed) / data.n_observed()
    return Dense(values, shares + 0 * values, HOST, is_weighted=True), noise


def without_mean_curves(problem: Problem) -> Problem:
    """Remove the offsets, if they are splines along some modes.

    For complete data those are the smoothed means. The components are splines too, so
    nothing can fit what the smoothing leaves of the means, and it is only counted.
    """
    data: Any = problem.data
    terms, modes = (
        problem.terms,
        modes_with_mean_curves(problem.constraints, problem.terms),
    )
    if not modes:
        return problem
    bases = {
        mode: each.curve_basis()
        for mode, each in problem.constraints.items()
        if isinstance(each, Spline) and (mode in modes or each.is_penalised)
    }
    curves = MeanCurves(
        data.shape, {mode: bases[mode] for mode in sorted(modes)}, bases
    )
    if not data.is_complete:
        removed, rest = replace(data, curves=curves).without_offsets(terms)
        return replace(problem, data=rest, offsets=removed, curves=curves)
    means, rest = data.without_offsets(terms)
    smooth, unfitted = [], 0.0
    for mean in fetch(means):
        smooth.append(curves.smoothed(mean))
        unfitted += float(((mean - smooth[-1]) ** 2).mean()) * data.size
    removed = [*map(data.placement.put, smooth)]
    problem = replace(problem, data=rest, offsets=removed, curves=curves)
    constant = unfitted + problem.roughness_of_means(smooth)
    return replace(problem, unfitted=unfitted, constant=constant)
