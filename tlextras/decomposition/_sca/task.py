"""From checked sets to an SCA result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...backend import fetch
from ...data.rows import Rows
from ...data.sets import Sets
from ...solver import Run, best_run, read_options
from .._result import history, ridge_advice, with_support_checked
from .._rivals import column_likeness, rivals_of
from .._task import Single, Task
from .given import read_init
from .report import fields_of, pooled_parts, structured_parts
from .result import SCAFit
from .rules import Rules
from .search import nearby, search, search_pooled
from .stack import Stack
from .structure import Structure
from .sweep import Pooled, Solution


class SetsTask(Task[SCAFit]):
    """An SCA fit. Its result uses up the sets."""

    def __init__(
        self,
        sets: Sets,
        structure: Structure,
        constraints: Any,
        ridge: Any,
        init: Any,
        **run: Any,
    ) -> None:
        self.options = read_options(
            **run, default_starts=16 if init is None else 1, placement=sets.placement
        )
        self.site = sets.rows.placement
        self.stack = stack = Stack.of(sets.rows, sets.centred)
        structure = structure.under(constraints, ridge, sets, stack)
        if (short := structure.ranks[0] - min(sets.rows.lengths)) > 0:
            # The root of a covariance matrix has only J rows, too few for these scores.
            roots = np.pad(fetch(sets.rows.values), ((0, 0), (0, short), (0, 0)))
            sets = replace(sets, rows=Rows.of(list(roots), sets.rows.placement))
        self.sets, self.structure, self.sweep = sets, structure, structure.sweep(stack)
        self.start = None if init is None else read_init(init, sets, structure, stack)

    def _fit(self) -> SCAFit:
        return self._result(self._search())

    def _search(self) -> list[Run]:
        if self.structure.model != "p":
            return search(self.sweep, self.sets.n_obs, self.start, self.options)
        rank, sweep = self.structure.ranks[1], Pooled(self.stack, self.sweep.rules)
        return search_pooled(sweep, rank, self.start, self.options)

    def look_around(self) -> None:
        """Let each set try other weights, of which several may fit about equally."""
        free = self.structure.ranks[2] > 1 and self.sweep.rules.weights.sign_free
        if free and self.structure.model in ("t3", "pf2"):
            assert self.start is not None
            self.start = nearby(self.sweep, self.start, self.options)

    def single(self) -> Single | None:
        """Return the run from ``init``, unless gaps give it a shape of its own."""
        if self.structure.model == "p" or self.stack.rows is not None:
            return None
        return Single(self.sweep, run := Run(self.start), partial(self._result, [run]))

    def _result(self, runs: list[Run]) -> SCAFit:
        structure, sweep = self.structure, self.sweep
        totals, noise = self.sets.rows.losses(), sweep.noise(self.options)
        best, likeness = best_run(runs, noise), partial(_likeness, sweep.rules)
        rivals = rivals_of(best, runs, noise, totals.sum(), likeness, self._penalty)
        sets, fill = self.stack.recentred(self.sets, best.parameters.fill)
        if structure.model == "p":
            pooled = Pooled(self.stack, sweep.rules)
            bases, parts = pooled_parts(sets, pooled, best.parameters, fill)
        else:
            solution = best.parameters._replace(fill=fill)
            bases, parts = structured_parts(sets, structure, sweep, solution)
        fields = fields_of(sets, structure, bases, parts, totals)
        loss = fields["loss"] + fields["penalty"]
        fields |= history(best, runs, loss, sets.unit**2, self._remedy)
        return with_support_checked(SCAFit(rivals=rivals, **fields))

    def _penalty(self, run: Run) -> float:
        return self.structure.ridge * run.sizes[-1] * float(self.sweep.total)

    def _remedy(self) -> str:
        other = 'use model="ind", or "t3" without core_mask'
        if self.structure.mask() is None:
            other = "leave out rows that have few observed cells"
        return f"{ridge_advice(self.structure.ridge)} Or lower the rank, or {other}."


def _likeness(rules: Rules, first: Solution, second: Solution) -> float:
    loadings = fetch((first.loadings, second.loadings))
    return float(column_likeness(loadings[0], loadings[1], rules.loadings.mixes).mean())
