"""The search for the global minimum of an SCA model, on the projected sets.

It goes by generations. Each has random candidates, annealed from the wider model of
`relaxed`, and changed copies of the best solutions so far. In a copy, sets that fit
badly have new weights; under a mask with few sets, each weight changes its sign in
turn. All are swept, and the better ones go on.

Annealing leads many candidates into one valley, which may be the wrong one. So the
first generation goes without it, and agreement counts only after some copies.

A copy counts for the start that it comes from, so starts stay independent. The search
ends early if three of them agree, or if one fits as well as SCA-P. Near an exact fit,
as many as six of sixteen may agree on a wrong minimum. There three count only after
three attempts, but a majority counts at once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import inf

import numpy as np

from ...solver import SAME, Run
from .moves import Moves, Schedule
from .starts import Starts

_SLOW: Schedule = ((0.999, 30), (0.995, 30), (0.98, 10))
_QUICK: Schedule = ((0.999, 30),)  # under a mask with few sets
_FREE: Schedule = ((1, 40), (0.98, 10))  # near an exact fit, where any discount is much
_WITH_FRESH, _GENERATIONS, _PATIENCE = 8, 11, 4
_ATTEMPTS, _REPAIRS = 20, 5  # near an exact fit, and the generations in each
_CROWD = 9  # starts, at least, in a majority that is trusted there
_NEGLIGIBLE = 1e-8  # share of the data, for which no fourth attempt is made
_TRIED = 6 * SAME  # within which two losses, not yet at rest, count as one

# The best run of each start so far, best first, and whether agreement counts yet.
Generations = Iterator[tuple[list[Run], bool]]


@dataclass
class Explorer(Moves):
    """The search on the projected sets. No model does better than ``bound``."""

    starts: Starts
    bound: float

    def explore(self, count: int) -> list[Run]:
        """Return the best run of each start. One that cannot be beaten comes first."""
        runs = [Run(s, origin=at) for at, s in enumerate(self.starts.first(count))]
        if count > 1:
            self.advance(runs[:1], 2)
        if self.is_optimal(runs[0]):
            self.advance(runs[1:], 1)  # they cannot win
            return runs
        if count == 1 or self.sweep.ranks[2] == 1:
            return runs
        for found, ripe in self.generations(runs):
            if self.is_close(found[0]):  # it may be on its way to an exact fit
                self.advance(found[:1], 500, tol=1e-4)
            if self.is_optimal(found[0]) or (ripe and self.is_agreed(found)):
                break
        return found

    def generations(self, starts: list[Run]) -> Generations:
        """Begin with the starts as they are, and go on as suits the problem."""
        found = starts
        if self.extra:  # which would spoil the rational start
            found = [starts[0], *self.loosened(starts[1:], 40)]
        self.advance(found, 10 if self.extra else 40)
        yield (found := _ranked(found)), False
        if not self.coupled:
            found = _best_of_each(found + self.descended(self.reweighted(found), ()))
            yield found, False
        later = self.flipping(found) if self.coupled else self.repairing(found)
        while not self.is_close(found[0]):
            if (step := next(later, None)) is None:
                return
            yield step
            found = step[0]
        yield from self.attempts(found)

    def repairing(self, found: list[Run]) -> Generations:
        """Give new weights to sets that fit badly, while that or annealing helps."""
        count, records = len(found), [found[0].loss]
        # Agreement cannot end the first generation, so the second shares its batch.
        stock = self.annealed(self.fresh(count) + self.fresh(count), _SLOW)
        for number in range(_GENERATIONS):
            if not stock and number < _WITH_FRESH:
                stock = self.annealed(self.fresh(count), _SLOW)
            runs, stock = stock[:count], stock[count:]
            found = _best_of_each(found + self.descended(runs + self.repairs(found)))
            yield found, number > 0
            records.append(found[0].loss)
            if number + 1 >= _PATIENCE and (
                records[-1] > records[-1 - _PATIENCE] * (1 - SAME)
            ):
                return

    def flipping(self, found: list[Run]) -> Generations:
        """Try each other sign in the best minima. Few sets allow many candidates."""
        count, each = len(found), 100 // (len(self.sweep.stack.roots) + 10)
        tried: list[float] = []
        for n_fresh in (each, each, each, 0):
            fresh = [run for _ in range(n_fresh) for run in self.fresh(count)]
            copies: list[Run] = []
            for run in found:
                if 2 * len(copies) < each * count and not _is_among(run, tried):
                    tried.append(run.loss)
                    copies += self.flipped(run)
            runs = self.descended(self.annealed(fresh, _QUICK) + copies, (0.15,))
            yield (found := _best_of_each(found + runs)), _is_among(found[0], tried)

    def attempts(self, found: list[Run]) -> Generations:
        """Repair one batch after another: near an exact fit, wrong minima are alike."""
        runs = found
        for attempt in range(_ATTEMPTS):
            for left in reversed(range(_REPAIRS)):
                runs = _best_of_each(runs + self.descended(self.repairs(runs)))
                found = _best_of_each(found + runs)
                yield found, (attempt > 1 and not left) or self.is_decided(found)
            if attempt > 1 and self.is_optimal(found[0], _NEGLIGIBLE):
                return
            runs = self.fresh(len(found))
            runs = self.descended(
                self.loosened(runs, 80) if attempt % 2 else self.annealed(runs, _FREE)
            )
            yield (found := _best_of_each(found + runs)), self.is_decided(found)

    def fresh(self, count: int) -> list[Run]:
        """Return a random candidate for each start."""
        return [Run(self.starts.random(), origin=at) for at in range(count)]

    def repairs(self, ranked: list[Run]) -> list[Run]:
        """Copy the best minima, with new weights for sets that they fit badly."""
        parents = _distinct(ranked)[: max(1, len(ranked) // 4)]
        each = len(ranked) // len(parents)
        return [r for p in parents for r in self.disturbed(p, each, self.suspects(p))]

    def descended(
        self, runs: list[Run], shares: Iterable[float] = (1, 0.5)
    ) -> list[Run]:
        """Sweep runs, and again each share that goes on. Return each start's best."""
        live, width, n_sweeps = runs, len(runs), 30 if self.coupled else 10
        self.advance(live, n_sweeps)
        for share in shares:
            live = self.reweighted(
                sorted(live, key=_promise)[: max(4, int(share * width))]
            )
            self.advance(live, n_sweeps)
            runs = [*runs, *live]
        best = _best_of_each(runs)
        self.advance(best[:3], 10 if self.coupled else 40, tol=1e-6)
        return _ranked(best)

    def is_optimal(self, run: Run, share: float = 1e-9) -> bool:
        """Tell whether a run fits as well as SCA-P, but for a share of the data."""
        rounding = 8 * np.finfo(self.options.placement.dtype).eps * self.sweep.total
        return bool(run.loss <= self.bound + share * self.sweep.total + rounding)

    def is_close(self, run: Run) -> bool:
        """Tell whether a run is near an exact fit, which the data seem to allow."""
        return bool(2 * self.bound < run.loss < 1e-2 * self.sweep.total)

    def is_agreed(self, ranked: list[Run], count: int = 3) -> bool:
        """Tell whether so many starts have found the best minimum, or all there are."""
        best, last = ranked[0].loss, ranked[:count][-1].loss
        return last <= best + max(SAME * best, 1e-4 * (best - self.bound))

    def is_decided(self, ranked: list[Run]) -> bool:
        """Tell whether most starts, and not just a few, have found the best minimum."""
        count = max(_CROWD, len(ranked) // 2 + 1)
        return len(ranked) >= count and self.is_agreed(ranked, count)


def _ranked(runs: Iterable[Run]) -> list[Run]:
    return sorted(runs, key=lambda run: run.loss)


def _promise(run: Run) -> float:
    """Return where a run may get soon. The best minimum can be the slowest to reach."""
    return run.loss - 3 * run.gain(5)


def _best_of_each(runs: list[Run]) -> list[Run]:
    """Return the best run of each start, from the best down."""
    return _ranked({run.origin: run for run in _ranked(runs)[::-1]}.values())


def _distinct(ranked: list[Run]) -> list[Run]:
    """Return one run for each minimum."""
    pairs = zip(ranked, [-inf, *(run.loss for run in ranked)], strict=False)
    return [run for run, before in pairs if run.loss > before * (1 + SAME)]


def _is_among(run: Run, losses: list[float]) -> bool:
    return any(abs(run.loss - loss) <= _TRIED * loss for loss in losses)
