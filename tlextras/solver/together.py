"""Runs that are ready to be swept: by themselves, or with those of other data."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ..backend import Cost, Tensor, to_host
from ..backend.arrays import flatten
from .driver import run_als
from .options import Options
from .stopping import RIVAL, Run, Status
from .sweep import Step, Sweep


class NewRuns(NamedTuple):
    """Runs of one problem that are yet to be swept, and the arguments of `run_als`."""

    sweep: Sweep
    runs: list[Run]
    options: Options
    stage: str = "fit"
    rest_tol: float = 0.0

    def swept(self, to_beat: float = inf) -> list[Run]:
        """Advance the runs by themselves, and return them."""
        given = self.sweep, self.runs, self.options, self.stage
        run_als(*given, to_beat=to_beat, rest_tol=self.rest_tol)
        return self.runs


class _Together(Sweep):
    """A sweep without data. Each run brings its own, in its warm start.

    Losses are shares of each run's own sum of squares, so one tolerance suits all.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sizes = sweep.cells()[0], sum(sweep.cells()), sweep.work()
        self.own_cost = sweep.cost()
        self.sweep, self.total = sweep.with_data(None), np.array(1.0)

    def __call__(self, parameters: Any, warm_start: Any = None) -> Step:
        data, inner = warm_start
        step = (sweep := self.sweep.with_data(data))(parameters, inner)
        shares = step.loss / sweep.total, step.term_squares / sweep.total
        return Step(step.parameters, *shares, (data, step.warm_start))

    def warm_start(self, parameters: Any, previous: Any) -> Any:
        data, inner = previous
        return data, self.sweep.with_data(data).warm_start(parameters, inner)

    def cells(self) -> tuple[int, int]:
        return self.sizes[:2]

    def work(self) -> int:
        return self.sizes[2]

    def cost(self) -> Cost:
        return self.own_cost


def run_together(problems: Sequence[NewRuns]) -> None:
    """Advance new runs. Problems that differ only in their data share a batch."""
    groups = defaultdict(list)
    for starts in problems:
        groups[_kind(starts)].append(starts)
    for group in groups.values():
        runs = [run for starts in group for run in starts.runs]
        for number, starts in enumerate(group):
            for run in starts.runs:
                run.problem, run.warm_start = number, (starts.sweep.data(), None)
        sweep = _Together(group[0].sweep)
        options = replace(group[0].options, n_starts=len(runs))
        group[0]._replace(sweep=sweep, runs=runs, options=options).swept()
        for starts in group:
            total = float(starts.sweep.total)
            for run in starts.runs:
                run.problem, run.warm_start = 0, None
                run.losses = [total * share for share in run.losses]
            if sweep.site(options).dtype != starts.sweep.site(starts.options).dtype:
                _finish_alone(starts)


def _kind(starts: NewRuns) -> tuple[Any, ...]:
    """Return what problems have in common if they differ only in their data."""
    shared: list[Tensor] = []
    own: list[Tensor] = []
    model = (
        flatten(starts.sweep.with_data(None), shared),
        flatten(starts.sweep.data(), own),
    )
    arrays = *(to_host(each).tobytes() for each in shared), *(a.shape for a in own)
    options = starts.options.placement, starts.options.n_iter_max, starts.options.tol
    return model, arrays, options, starts.rest_tol


def _finish_alone(starts: NewRuns) -> None:
    """Take the best runs on in float64, which a small problem has by itself."""
    lowest = min(run.loss for run in starts.runs)
    limit = lowest * (1 + RIVAL) + 1e-5 * float(starts.sweep.total)
    best = [run for run in starts.runs if run.loss <= limit]
    left = starts.options.n_iter_max - max(len(run.losses) for run in best)
    if left > 0:
        again = [Run(run.parameters) for run in best]
        starts._replace(runs=again, options=starts.options.limited(left)).swept()
        for run, new in zip(best, again, strict=True):
            run.losses = [max(each, new.losses[0]) for each in run.losses] + new.losses
            run.parameters, run.sizes = new.parameters, run.sizes + new.sizes
            if run.status is not Status.DIVERGING:
                run.status = new.status
