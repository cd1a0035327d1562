"""The search for the global minimum of an SCA model, on the projected sets.

Local minima arise because each set can settle on wrong weights while the others
hold the core in place. One attempt has three steps:

1. Sweep all starts with one or two score components too many, which opens a way
   around most barriers, and drop the weakest again. A masked core skips this.
2. For fixed loadings and core, try random weights for every set by itself.
3. Copy the best solutions, redraw the weights of some sets, favouring those that
   fit badly, and sweep again, until that stops helping.

Attempts go on until two agree, or until one fits as well as SCA-P.
"""

from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from ...backend import Placement, Tensor, compiled, fetch
from ...backend.indexing import positions
from ...solver import (
    Options,
    Run,
    best_run,
    group_runs,
    run_als,
    stacked,
    with_batch,
)
from .starts import Starts
from .sweep import Solution, Structured

_WIDE, _ROUND = 40, 20  # sweeps of step 1, and after each other step
_MOST_ATTEMPTS, _MOST_ROUNDS = 20, 15


def best_weights(
    sweep: Structured, solutions: list[Solution], count: int, options: Options
) -> list[Solution]:
    """Try ``count`` random weights for each set by itself, and keep its best."""
    alone = sweep.on(sweep.stack, weights_only=True)
    site, trials = options.site(alone.work()), []
    for solution in solutions:
        draws = options.rng.standard_normal((count, *solution.weights.shape))
        trials.append([*map(Run, [solution, *site.run(_redrawn, solution, draws)])])
    runs = [run for trial in trials for run in trial]
    run_als(alone, runs, replace(options, verbose=False), prune=False)
    return [
        site.run(_best_per_set, alone, [run.parameters for run in trial])
        for trial in trials
    ]


@compiled
def _redrawn(solution: Solution, draws: Tensor) -> list[Solution]:
    """Give each set's weights the direction of each draw (R, K) that has one."""
    old, lengths = solution.weights, (draws**2).sum(1)[:, None] ** 0.5
    new = draws * (old**2).sum(0) ** 0.5 / tl.where(lengths > 0, lengths, 1.0)
    return [solution._replace(weights=each) for each in tl.where(lengths > 0, new, old)]


@compiled
def _best_per_set(sweep: Structured, trials: list[Solution]) -> Solution:
    batch = stacked(trials)
    winners = tl.argmin(sweep.set_losses(batch), axis=0)
    sets = positions(len(winners), winners)
    fill = None if batch.fill is None else batch.fill[winners, sets]
    return trials[0]._replace(weights=batch.weights.mT[winners, sets].mT, fill=fill)


@compiled
def _set_losses(sweep: Structured, solution: Solution) -> Tensor:
    return sweep.set_losses(with_batch(solution))[0]


@compiled
def _narrowed(solution: Solution) -> Solution:
    """Drop the weakest score component."""
    gram = (solution.core @ solution.core.mT).sum(0)
    return solution._replace(core=tl.eigh(gram)[1].mT[1:] @ solution.core)


@dataclass
class Explorer:
    """The search on the projected sets. No model does better than ``bound``."""

    sweep: Structured
    starts: Starts
    bound: float
    options: Options

    @property
    def site(self) -> Placement:
        """Where the solutions are swept, and stay."""
        return self.options.site(self.sweep.work())

    def explore(self, count: int) -> list[Solution]:
        """Return ``count`` promising starts, or one that cannot be beaten."""
        starts = self.starts.first(count)
        leader = Run(starts[0])
        if count > 1:
            self.advance([leader], 2)
        if count > 1 and self.is_optimal(leader):
            return [leader.parameters]
        if count == 1 or self.sweep.ranks[2] == 1:
            return starts
        found: list[Run] = []
        records: list[float] = []
        for attempt in range(_MOST_ATTEMPTS):
            runs = self.attempt(count, attempt, [] if attempt else starts[:1])
            found = sorted(found + runs, key=lambda run: run.loss)
            records.append(min(run.loss for run in runs) - self.bound)
            # Near an exact fit, wrong minima are many and alike.
            close = found[0].loss < 1e-2 * self.sweep.total
            confirmed = (
                sum(each <= 1.001 * min(records) for each in records) > 1 + close
            )
            if self.is_optimal(found[0]) or confirmed or (attempt >= 2 and not close):
                break
        return [run.parameters for run in found[:count]]

    def attempt(self, count: int, number: int, given: list[Solution]) -> list[Run]:
        """Take a fresh batch of starts through all steps."""
        height, rank, _ = self.sweep.ranks
        extra = 0 if self.sweep.mask else 1 + (height > rank or number % 2)
        runs = [
            Run(self.starts.random(height + extra)) for _ in range(count - len(given))
        ]
        for step in range(extra):
            self.advance(runs, _ROUND if step else _WIDE * min(1 + number, 3))
            runs = [Run(self.site.run(_narrowed, run.parameters)) for run in runs]
        runs += map(Run, given)
        self.advance(runs, _ROUND if extra else _WIDE)
        record = np.inf
        for step in range(_MOST_ROUNDS):
            leader = best_run(runs, 0.0)
            self.advance([leader], 300, tol=1e-6)
            stuck = leader.loss - self.bound > 0.999 * (record - self.bound)
            if self.is_optimal(leader) or (stuck and step > 1):
                break
            record = min(record, leader.loss)
            runs = self.offspring(runs) if step else [leader, *self.reweighted(runs)]
            self.advance(runs, _ROUND)
            runs = sorted(runs, key=lambda run: run.loss)[:count]
        return runs

    def reweighted(self, runs: list[Run]) -> list[Run]:
        """Return new runs in which each set has tried other weights."""
        solutions, quick = (
            [run.parameters for run in runs],
            self.options.limited(3, 0),
        )
        return [
            *map(
                Run, best_weights(self.sweep, solutions, 2 * self.sweep.ranks[2], quick)
            )
        ]

    def advance(self, runs: list[Run], n_sweeps: int, tol: float = 0) -> None:
        """Sweep some runs, and drop none."""
        options = self.options.limited(n_sweeps, tol)
        run_als(self.sweep, runs, replace(options, verbose=False), prune=False)

    def is_optimal(self, run: Run) -> bool:
        """Tell whether a run fits as well as SCA-P."""
        return bool(run.loss <= self.bound + 1e-9 * self.sweep.total)

    def offspring(self, runs: list[Run]) -> list[Run]:
        """Keep the best few, and fill up with changed copies of them."""
        rng, groups = self.options.rng, group_runs(runs, 0.0)
        parents = [group[0] for group in groups[: max(1, len(runs) // 4)]]
        children = []
        losses = [
            fetch(self.site.run(_set_losses, self.sweep, p.parameters)) for p in parents
        ]
        for position in range(max(1, len(runs) - 2 * len(parents))):
            solution = parents[position % len(parents)].parameters
            odds = np.sqrt(np.maximum(losses[position % len(parents)], 0)) + 1e-12
            size = min(len(odds), int(rng.integers(1, 2 + max(2, len(odds) // 4))))
            chosen = rng.choice(len(odds), size, replace=False, p=odds / odds.sum())
            draws = np.zeros((1, *solution.weights.shape))
            draws[0][:, chosen] = rng.standard_normal((draws.shape[1], size))
            children += self.site.run(_redrawn, solution, draws)
        return [*parents, *self.reweighted(parents), *map(Run, children)]
