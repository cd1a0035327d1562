"""Run the starts of a CP or Tucker fit, on the smallest array that serves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from ...backend import HOST
from ...constraints import Fixed
from ...solver import (
    RIVAL,
    Options,
    Run,
    Status,
    best_run,
    read_options,
    refine,
    run_als,
    settle,
)
from .._result import AnyFit, history, with_support_checked
from .._rivals import column_likeness, cosines, matched, rivals_of
from .._task import Single, Task
from .given import as_parameters, read_beside
from .identification import identify
from .model import Model, Parameters
from .problem import Problem
from .remedy import remedy_for
from .route import Straight, route_for
from .stand_in import StandIn
from .starts import draw_starts
from .sweep import Direct, sweep_for

_ROUGH = 1e-7  # the tolerance that tells the minima on the first stand-in apart


class TensorTask(Task[AnyFit]):
    """A CP or Tucker fit. ``build`` takes the core, and the other fields by name."""

    def __init__(
        self,
        problem: Problem,
        model: Model,
        init: Any,
        run: Mapping[str, Any],
        build: Callable[..., AnyFit],
    ) -> None:
        self.model = model.with_ridge(problem.swept_ridge())
        self.problem, self.build, self.site = problem, build, problem.data.placement
        rugged = not all(u.linear or isinstance(u, Fixed) for u in model.updaters)
        rugged |= bool(model.terms) if model.diagonal else model.core_mask is not None
        rugged |= model.non_negative
        count = 30 if rugged and problem.data.size <= 100_000 else 10
        self.options = read_options(
            **run,
            default_starts=count if init is None else 1,
            placement=problem.placement if problem.data.storage == "memory" else HOST,
        )
        self.start = None
        if init is not None:
            given = read_beside(init, "init", problem.labels, as_start=True)[:2]
            self.start = as_parameters(given, model, problem.unit, "init")

    def _fit(self) -> AnyFit:
        exact = StandIn.of(self.problem.data, self.model)
        return self._result(*search(exact, self.problem, self.start, self.options))

    def single(self) -> Single | None:
        """Return the run from ``init`` on the data themselves."""
        exact = StandIn.of(self.problem.data, self.model)
        lost = max(0.0, self.problem.data.total - exact.data.total)
        sweep = sweep_for(exact.model, exact.data, lost)
        assert self.start is not None
        run = Run(sweep.resume(exact.lower(self.start), exact.data))

        def finish() -> AnyFit:
            run.parameters = exact.lift(sweep.unwrap(run.parameters))
            return self._result(run, [run])

        return Single(sweep, run, finish)

    def _trial(self, problem: Problem, model: Model) -> Run:
        count, rng = min(10, self.options.n_starts), np.random.default_rng(0)
        options = replace(self.options, n_starts=count, rng=rng, verbose=False)
        return search(StandIn.of(problem.data, model), problem, None, options)[0]

    def _result(self, run: Run, runs: list[Run]) -> AnyFit:
        problem, model = self.problem, self.model
        core, fields = identify(problem, model, run.parameters)
        noise = float(np.finfo(problem.placement.dtype).eps) * problem.data.total
        rivals = rivals_of(
            run,
            runs,
            noise,
            problem.total,
            partial(_likeness, model),
            lambda each: model.own_penalty(each.parameters),
        )
        remedy = partial(remedy_for, problem, model, run.parameters, self._trial)
        loss = fields["loss"] + fields["penalty"]
        fields |= history(run, runs, loss, problem.loss_unit, remedy)
        return with_support_checked(self.build(core, rivals=rivals, **fields))


def search(
    exact: StandIn, problem: Problem, init: Parameters | None, options: Options
) -> tuple[Run, list[Run]]:
    """Return the best run, and the histories of all."""
    count = options.n_starts - (init is not None)
    data = exact.data.held()
    if data.storage == "blocks" and not exact.is_large():
        data = data.to(HOST)
    exact, total = replace(exact, data=data), problem.data.total
    # With few sweeps allowed, or a set number of them, all go to the data.
    patient = options.n_iter_max >= 50 and options.tol > 0
    if data.storage == "blocks" or (patient and exact.is_large() and exact.can_fill()):
        route = route_for(exact, total, options)
        runs = _through_stand_ins(route, init, count, options)
        return best_run(runs, route.noise), runs
    lost = max(0.0, total - data.total)
    sweep = sweep_for(exact.model, exact.data, lost)
    starts = [sweep.wrap(start) for start in draw_starts(exact, count, options)]
    if init is not None:
        starts.insert(0, sweep.resume(exact.lower(init), exact.data))
    costly = data.storage == "sparse"  # so that no sweep of a round should be wasted
    run_als(sweep, runs := [*map(Run, starts)], options, rest_tol=options.tol * costly)
    best = best_run(runs, sweep.noise(options))
    limit = best.loss * (1 + RIVAL)
    for run in runs:
        near = run.status is not Status.UNFINISHED and run.loss <= limit
        wanted = near or run is best
        run.parameters = exact.lift(sweep.unwrap(run.parameters)) if wanted else None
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
    found = (column_likeness(*pair, model.rotates(m)) for m, pair in pairs.items())
    return float(np.concatenate([*found]).mean())


def _through_stand_ins(
    route: Straight, init: Parameters | None, count: int, options: Options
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
            options.n_iter_max // 20 * 10 or 1, max(options.tol, _ROUGH)
        )
        run_als(sweep, found, budget, stage="compressed", rest_tol=budget.tol)
        runs += refine(route, found, rough.lift, 0.0, options)
    return runs
