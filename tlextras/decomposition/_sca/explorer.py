"""The search for the global minimum of an SCA model, on the projected sets.

Local minima arise because each set can settle on wrong weights while the others
hold the core in place. One attempt has three steps:

1. Sweep random candidates in the wider model of `relaxed`, and anneal it away. Few sets
   are cheap, so each start then has several candidates.
2. For fixed loadings and core, try random weights for every set by itself. Sweep, drop
   the worse candidates, and do so again.
3. Copy the best, disturb the copies or widen them anew, and take them through step 2.

After some attempts, step 3 is repeated on the best of them all. A copy counts for the
start that it comes from, so starts stay independent. The search ends early if three of
them agree, or if one fits as well as SCA-P.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from ...backend import Placement, fetch
from ...solver import SAME, Options, Run, run_als
from .relaxed import Relaxed, narrowed, widened
from .reweighting import best_weights
from .starts import Starts
from .sweep import Solution, Structured

_SLOW, _QUICK = (1, 1, 0.998, 0.99, 0.97, 0.9), (1, 0.995, 0.95)  # ten sweeps of each
_ATTEMPTS, _MOST_ATTEMPTS = 3, 20  # the latter near an exact fit
_FEW = 8  # sets, up to which each shapes a masked core too much to move alone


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

    @property
    def coupled(self) -> bool:
        """Whether a set's weights can only change along with the core."""
        return self.sweep.mask is not None and len(self.sweep.stack.roots) <= _FEW

    def explore(self, count: int) -> list[Solution]:
        """Return the best solution of each start, or one that cannot be beaten."""
        starts = self.starts.first(count)
        leader = Run(starts[0])
        if count > 1:
            self.advance([leader], 2)
        if count > 1 and self.is_optimal(leader):
            return [leader.parameters]
        if count == 1 or self.sweep.ranks[2] == 1:
            return starts
        for step, found in enumerate(self.steps(count, starts[0])):
            if self.is_close(found[0]):  # it may be on its way to an exact fit
                self.advance(found[:1], 500, tol=1e-4)
            # Near an exact fit, wrong minima are many and alike.
            early = step < 2 and self.is_close(found[0])
            if (self.is_agreed(found) and not early) or self.is_optimal(found[0]):
                break
        return [run.parameters for run in found]

    def steps(self, count: int, rational: Solution) -> Iterator[list[Run]]:
        """Yield the best run of each start so far, from the best down."""
        n_sets = len(self.sweep.stack.roots)
        found: list[Run] = []
        width = count * max(1, (150 if self.coupled else 100) // (n_sets + 10))
        for attempt in range(_MOST_ATTEMPTS):
            runs = [Run(self.starts.random(), origin=at % count) for at in range(width)]
            runs = self.annealed(runs, _QUICK if self.coupled else _SLOW)
            runs[0] = runs[0] if attempt else Run(rational)
            runs = self.descended(runs, (1, 1, 0.5, 0.5))
            yield (found := _best_of_each(found + runs))
            yield (found := _best_of_each(found + self.evolved(runs, width)))
            if attempt + 1 >= _ATTEMPTS and not self.is_close(found[0]):
                break
        for _ in range(1 if self.coupled else 6):
            yield (found := self.evolved(found, width))

    def evolved(self, ranked: list[Run], width: int) -> list[Run]:
        """Take the best of some runs through step 3."""
        parents = _distinct(ranked)[: max(1, min(width // 4, 12))]
        copies = [parents[at % len(parents)] for at in range(max(1, width // 2))]
        children = [_child(run, self.disturbed(run.parameters)) for run in copies]
        if not self.coupled:
            half = len(copies) // 2
            redrawn = [_child(r, self.redrawn(r.parameters)) for r in copies[half:]]
            children += self.annealed(copies[:half] + redrawn, _QUICK)
        return _best_of_each(ranked + self.descended(children, (1, 0.5)))

    def annealed(self, runs: list[Run], discounts: Iterable[float]) -> list[Run]:
        """Return new runs that have passed through the wider model."""
        height, rng = self.sweep.ranks[0], self.options.rng
        extra = int(self.sweep.mask is None)
        runs = [_child(r, widened(fetch(r.parameters), extra, rng)) for r in runs]
        for discount in discounts:
            runs = [_child(run, run.parameters) for run in runs]
            self.advance(runs, 10, sweep=Relaxed(self.sweep, height + extra, discount))
        return [_child(r, self.site.run(narrowed, r.parameters, height)) for r in runs]

    def descended(self, runs: list[Run], shares: Iterable[float]) -> list[Run]:
        """Take runs through step 2, once for each share of them that goes on."""
        live, width, n_sweeps = runs, len(runs), 30 if self.coupled else 10
        self.advance(live, n_sweeps)
        for share in (0.4, 0.1) if self.coupled else shares:
            live = _ranked(live)[: max(4, int(share * width))]
            live = live if self.coupled else self.reweighted(live)
            self.advance(live, n_sweeps)
            runs = [*runs, *live]
        best = _best_of_each(runs)
        self.advance(best[:3], 60, tol=1e-6)
        return _ranked(best)

    def reweighted(self, runs: list[Run]) -> list[Run]:
        """Return new runs in which each set has tried other weights."""
        solutions, quick = [run.parameters for run in runs], self.options.limited(3, 0)
        found = best_weights(self.sweep, solutions, self.sweep.ranks[2], quick)
        return [*map(_child, runs, found)]

    def disturbed(self, solution: Solution) -> Solution:
        """Change the signs of a few weights, or under a free core their directions."""
        solution, rng = fetch(solution), self.options.rng
        weights, (depth, n_sets) = solution.weights.copy(), solution.weights.shape
        chosen = rng.choice(n_sets, rng.integers(1, 2 + n_sets // 4), replace=False)
        if self.sweep.mask is not None:
            weights[rng.integers(depth, size=len(chosen)), chosen] *= -1
        else:
            draws = rng.standard_normal((depth, len(chosen)))
            lengths = np.linalg.norm([weights[:, chosen], draws], axis=1)
            weights[:, chosen] = draws * lengths[0] / lengths[1]
        return solution._replace(weights=weights)

    def redrawn(self, solution: Solution) -> Solution:
        """Draw the core anew for one component of the sets."""
        solution, draw = fetch(solution), self.starts.random().core
        core, at = solution.core.copy(), self.options.rng.integers(len(draw))
        core[at] = draw[at] * np.linalg.norm(core[at]) / (np.linalg.norm(draw[at]) or 1)
        return solution._replace(core=core)

    def advance(
        self,
        runs: list[Run],
        n_sweeps: int,
        tol: float = 0,
        sweep: Structured | None = None,
    ) -> None:
        """Sweep some runs, and drop none."""
        options = replace(self.options.limited(n_sweeps, tol), verbose=False)
        run_als(sweep or self.sweep, runs, options, prune=False)

    def is_optimal(self, run: Run) -> bool:
        """Tell whether a run fits as well as SCA-P."""
        rounding = 8 * np.finfo(self.options.placement.dtype).eps * self.sweep.total
        return bool(run.loss <= self.bound + 1e-9 * self.sweep.total + rounding)

    def is_close(self, run: Run) -> bool:
        """Tell whether a run is near an exact fit, which the data seem to allow."""
        return bool(2 * self.bound < run.loss < 1e-2 * self.sweep.total)

    def is_agreed(self, ranked: list[Run]) -> bool:
        """Tell whether three starts have found the best minimum, or all there are."""
        best = ranked[0].loss
        return ranked[:3][-1].loss <= best + max(
            SAME * best, 1e-4 * (best - self.bound)
        )


def _child(run: Run, solution: Solution) -> Run:
    return Run(solution, origin=run.origin)


def _ranked(runs: Iterable[Run]) -> list[Run]:
    return sorted(runs, key=lambda run: run.loss)


def _best_of_each(runs: list[Run]) -> list[Run]:
    """Return the best run of each start, from the best down."""
    return _ranked({run.origin: run for run in _ranked(runs)[::-1]}.values())


def _distinct(ranked: list[Run]) -> list[Run]:
    """Return one run for each minimum."""
    pairs = zip(ranked, [-inf, *(run.loss for run in ranked)], strict=False)
    return [run for run, before in pairs if run.loss > before * (1 + SAME)]
