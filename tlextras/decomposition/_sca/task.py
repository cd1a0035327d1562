"""From checked sets to an SCA result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...backend import fetch
from ...data.rows import Rows
from ...data.sets import Sets
from ...solver import Options, Run, Status, best_run, read_options, run_als
from .._result import history, with_support_checked
from .._rivals import column_likeness, rivals_of
from .._task import Single, Task
from .given import read_init
from .report import fields_of, pooled_parts, structured_parts
from .result import SCAFit
from .search import nearby, pooled_start, search
from .stack import Stack
from .structure import Structure
from .sweep import Pooled, Solution


class SetsTask(Task[SCAFit]):
    """An SCA fit. Its result uses up the sets."""

    def __init__(self, sets: Sets, structure: Structure, init: Any, **run: Any) -> None:
        self.options = read_options(
            **run, default_starts=16 if init is None else 1, placement=sets.placement
        )
        self.stack = stack = Stack.of(sets.rows, sets.centred)
        if (short := structure.ranks[0] - min(sets.rows.lengths)) > 0:
            # The root of a covariance matrix has only J rows, too few for these scores.
            roots = np.pad(fetch(sets.rows.values), ((0, 0), (0, short), (0, 0)))
            sets = replace(sets, rows=Rows.of(list(roots), sets.rows.placement))
        self.sets, self.structure, self.sweep = sets, structure, structure.sweep(stack)
        self.start = None if init is None else read_init(init, sets, structure, stack)

    def fit(self) -> SCAFit:
        """Search, and return the result."""
        if self.structure.model != "p":
            runs = search(self.sweep, self.sets.n_obs, self.start, self.options)
        else:
            rank = self.structure.ranks[1]
            runs = [_run_pooled(self.stack, rank, self.start, self.options)]
        return self._result(runs)

    def look_around(self) -> None:
        """Let each set try other weights, of which several may fit about equally."""
        if self.structure.model in ("t3", "pf2") and self.structure.ranks[2] > 1:
            assert self.start is not None
            self.start = nearby(self.sweep, self.sets.n_obs, self.start, self.options)

    def single(self) -> Single | None:
        """Return the run from ``init``, unless gaps give it a shape of its own."""
        if self.structure.model == "p" or self.stack.rows is not None:
            return None
        return Single(self.sweep, run := Run(self.start), partial(self._result, [run]))

    def _result(self, runs: list[Run]) -> SCAFit:
        structure, sweep = self.structure, self.sweep
        totals, noise = self.sets.rows.losses(), sweep.noise(self.options)
        best, likeness = best_run(runs, noise), partial(_likeness, sweep.mask is None)
        rivals = rivals_of(best, runs, noise, totals.sum(), likeness)
        sets, fill = self.stack.recentred(self.sets, best.parameters.fill)
        if structure.model == "p":
            bases, parts = pooled_parts(sets, self.stack, best.parameters, fill)
        else:
            solution = best.parameters._replace(fill=fill)
            bases, parts = structured_parts(sets, structure, sweep, solution)
        fields = fields_of(sets, structure, bases, parts, totals)
        remedy = 'Lower the rank, or use model="t3" without core_mask, or model="ind".'
        if structure.mask() is None:
            remedy = "Lower the rank, or leave out rows that have few observed cells."
        fields |= history(best, runs, fields["loss"], sets.unit, remedy)
        return with_support_checked(SCAFit(rivals=rivals, **fields))


def _likeness(mixable: bool, first: Solution, second: Solution) -> float:
    loadings = fetch((first.loadings, second.loadings))
    return float(column_likeness(loadings[0], loadings[1], mixable).mean())


def _run_pooled(
    stack: Stack, rank: int, start: Solution | None, options: Options
) -> Run:
    if stack.rows is None:
        return Run(pooled_start(stack, rank), [0.0], status=Status.CONVERGED)
    run = Run(start or pooled_start(stack, rank))
    run_als(Pooled(stack), [run], replace(options, n_starts=1))
    return run
