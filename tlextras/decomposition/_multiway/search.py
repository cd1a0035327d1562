"""Run the starts of a CP or Tucker fit, on the smallest array that serves."""

from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from ...constraints import Fixed
from ...solver import (
    RIVAL,
    Options,
    Run,
    best_run,
    read_options,
    refine,
    run_als,
    settle,
)
from .._result import history
from .._rivals import column_likeness, cosines, matched, rivals_of
from .given import as_parameters, read_beside
from .identification import identify
from .model import Model, Parameters
from .problem import Problem
from .route import Moving
from .stand_in import StandIn
from .starts import draw_starts
from .sweep import Direct, sweep_for

_ROUGH = 1e-7  # the tolerance that tells the minima on the first stand-in apart


def fit_model(
    problem: Problem, model: Model, init: Any, keywords: tuple[Any, ...]
) -> tuple[Any, dict[str, Any]]:
    """Return the core of the best solution, and the other fields of its result."""
    rugged = not all(each.linear or isinstance(each, Fixed) for each in model.updaters)
    rugged |= bool(model.terms) if model.diagonal else model.core_mask is not None
    count = 30 if rugged and problem.data.size <= 100_000 else 10
    options = read_options(
        *keywords,
        default_starts=count if init is None else 1,
        placement=problem.placement,
    )
    start = None
    if init is not None:
        given = read_beside(init, "init", problem.labels, as_start=True)[:2]
        start = as_parameters(given, model, problem.unit, "init")
    run, runs = search(StandIn.of(problem.data, model), problem, start, options)
    core, fields = identify(problem, model, run.parameters)
    noise = float(np.finfo(problem.placement.dtype).eps) * problem.data.total
    fields["rivals"] = rivals_of(
        run, runs, noise, problem.total, partial(_likeness, model)
    )
    remedy = "Lower the rank, or put tlx.Orthogonal() on a mode."
    if problem.terms:
        remedy = (
            "A component may be imitating a term that offsets lacks: add a further "
            "term, lower the rank, or put tlx.Orthogonal() on a mode of a CP model."
        )
    elif not model.diagonal and model.core_mask is None:
        remedy = "Lower the ranks, or leave out levels that have few observed cells."
    return core, fields | history(run, runs, fields["loss"], problem.unit, remedy)


def search(
    exact: StandIn, problem: Problem, init: Parameters | None, options: Options
) -> tuple[Run, list[Run]]:
    """Return the best run, and the histories of all."""
    count = options.n_starts - (init is not None)
    lost = max(0.0, problem.data.total - exact.data.total)
    # With few sweeps allowed, or a set number of them, all go to the data.
    patient = options.n_iter_max >= 50 and options.tol > 0
    if patient and exact.is_large() and exact.can_fill():
        route = Moving(exact, lost, options)
        runs = _through_stand_ins(route, init, count, options)
        return best_run(runs, route.noise), runs
    sweep = sweep_for(exact.model, exact.data, lost)
    starts = [sweep.wrap(start) for start in draw_starts(exact, count, options)]
    if init is not None:
        starts.insert(0, sweep.resume(exact.lower(init), exact.data))
    run_als(sweep, runs := [Run(start) for start in starts], options)
    best = best_run(runs, sweep.noise(options))
    for run in runs:
        near = run is best or run.loss <= best.loss * (1 + RIVAL)
        run.parameters = exact.lift(sweep.unwrap(run.parameters)) if near else None
    return best, runs


def _likeness(model: Model, first: Parameters, second: Parameters) -> float:
    pairs = {
        mode: pair
        for mode, pair in enumerate(zip(first.factors, second.factors, strict=True))
        if pair[0] is not None
    }
    if model.diagonal:
        products = np.prod([cosines(a.T, b.T) for a, b in pairs.values()], axis=0)
        return float(matched(products).mean())
    found = (
        column_likeness(*pair, model.core_mask is None and model.updaters[mode].linear)
        for mode, pair in pairs.items()
    )
    return float(np.concatenate([*found]).mean())


def _through_stand_ins(
    route: Moving, init: Parameters | None, count: int, options: Options
) -> list[Run]:
    runs = []
    if init is not None:  # one sweep makes it obey the constraints
        route.sweep_data(run := Run(init), replace(options.limited(1), n_starts=1), inf)
        settle(route, run, options)
        runs.append(run)
    if count:
        rough = route.first
        sweep = Direct(
            rough.model, rough.data, max(0.0, route.total - rough.data.total)
        )
        found = [Run(start) for start in draw_starts(rough, count, options)]
        budget = options.limited(
            options.n_iter_max // 20 * 10, max(options.tol, _ROUGH)
        )
        run_als(sweep, found, budget, stage="compressed", rest_tol=budget.tol)
        runs += refine(route, found, rough.lift, 0.0, options)
    return runs
