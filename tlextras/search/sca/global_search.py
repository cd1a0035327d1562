"""The search for the global minimum of an SCA model, on the compressed sets.

Stegeman (2017, section 4.1) needs up to 350 random starts. This is an iterated local
search by generations instead. Each has random candidates, annealed from the model of
`Overparameterised`, and `perturbations` of the best solutions so far. In those, sets
that fit badly have new weights; under a mask with few sets, each weight in turn has its
sign changed. All are swept, and the better ones go on.

Annealing leads many candidates to one minimum, which may be the wrong one. So the first
generation goes without it, and agreement counts only after some perturbations.

A perturbed copy counts for the start that it comes from, so starts stay independent.
The search ends early if three of them agree, or if one fits as well as SCA-P. Near an
exact fit, as many as six of sixteen may agree on a wrong minimum. There three count
only after three restarts, but a majority counts at once.

Where sweeps are costly, the default search spends in proportion to the doubt. It has
four starts. Once three of them are near one another it draws no more candidates, and
one generation without a gain ends it. While they are apart, that takes two.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import inf

import numpy as np

from ...solver import RIVAL, SAME, Run
from ..strategy import has_few_masked_sets, is_costly_sca
from .perturbations import Perturbations, Schedule
from .starts import Starts

_SLOW: Schedule = ((0.999, 30), (0.995, 30), (0.98, 10))
_QUICK: Schedule = ((0.999, 30),)  # under a mask with few sets
_FREE: Schedule = ((1, 40), (0.98, 10))  # near an exact fit, where any discount is much
_WITH_FRESH, _GENERATIONS, _PATIENCE = 8, 11, 4
_FEW_STARTS, _WORTH_A_GENERATION = 4, 1e-4  # where sweeps are costly
_RESTARTS, _RESTART_LENGTH = 20, 5  # near an exact fit, and the generations in each
_MAJORITY = 9  # starts, at least, in a majority that is trusted there
_NEGLIGIBLE = 1e-8  # share of the data, for which no fourth restart is made
_TRIED = 6 * SAME  # within which two losses, not yet at rest, count as one

# The best run of each start so far, best first, and whether agreement counts yet.
Generations = Iterator[tuple[list[Run], bool]]


@dataclass
class GlobalSearch(Perturbations):
    """The search on the compressed sets. No model does better than ``bound``."""

    starts: Starts
    bound: float

    def run(self, count: int) -> list[Run]:
        """Return the best run of each start. One that cannot be beaten comes first."""
        count = min(count, _FEW_STARTS) if self.is_frugal else count
        runs = [Run(s, origin=at) for at, s in enumerate(self.starts.first(count))]
        if count > 1:
            self.advance(runs[:1], 2)
        if self.is_optimal(runs[0]):
            self.advance(runs[1:], 1)  # they cannot win
            return runs
        if count == 1 or self.sweep.ranks[2] == 1:
            return runs
        for found, may_stop in self.generations(runs):
            if self.is_nearly_exact(found[0]):  # it may be on its way to an exact fit
                self.advance(found[:1], 500, tol=1e-4)
            is_done = self.is_optimal(found[0]) or (may_stop and self.is_agreed(found))
            if is_done or self.options.is_stopped:
                break
        return found

    @property
    def is_frugal(self) -> bool:
        """Whether sweeps are costly, and the user has not asked for a wider search."""
        return self.options.may_end_early and is_costly_sca(self.sweep)

    def generations(self, starts: list[Run]) -> Generations:
        """Begin with the starts as they are, and go on as suits the problem."""
        found = starts
        if self.extra:  # which would spoil the rational start
            found = [starts[0], *self.with_extra_scores(starts[1:], 40)]
        self.advance(found, 10 if self.extra else 40)
        yield (found := _ranked(found)), False
        if not has_few_masked_sets(self.sweep):
            found = _best_of_each(found + self.descended(self.reweighted(found), ()))
            yield found, False
        few = has_few_masked_sets(self.sweep)
        moves = self.while_in_doubt if self.is_frugal else self.by_perturbation
        later = self.by_sign_changes(found) if few else moves(found)
        while not self.is_nearly_exact(found[0]):
            if (step := next(later, None)) is None:
                return
            yield step
            found = step[0]
        yield from self.by_restarts(found)

    def by_perturbation(self, found: list[Run]) -> Generations:
        """Give new weights to sets that fit badly, while that or annealing helps."""
        count, records = len(found), [found[0].loss]
        # Agreement cannot end the first generation, so the second shares its batch.
        stock = self.annealed(self.fresh(count) + self.fresh(count), _SLOW)
        for number in range(_GENERATIONS):
            if not stock and number < _WITH_FRESH:
                stock = self.annealed(self.fresh(count), _SLOW)
            runs, stock = stock[:count], stock[count:]
            runs = self.descended(runs + self.perturbed_copies(found))
            found = _best_of_each(found + runs)
            yield found, number > 0
            records.append(found[0].loss)
            earlier = records[-1 - _PATIENCE] if len(records) > _PATIENCE else inf
            if records[-1] > earlier * (1 - SAME):
                return

    def while_in_doubt(self, found: list[Run]) -> Generations:
        """Take the same moves, but only as long as they gain or the starts differ."""
        n_idle = 0
        for _ in range(_GENERATIONS):
            record, runs = found[0].loss, self.perturbed_copies(found)
            if not _are_near(found):
                runs += self.annealed(self.fresh(len(found)), _SLOW)
            found = _best_of_each(found + self.descended(runs, (0.5,)))
            yield found, True
            has_gained = found[0].loss < record * (1 - _WORTH_A_GENERATION)
            n_idle = 0 if has_gained else n_idle + 1
            if n_idle >= 2 - _are_near(found):
                return

    def by_sign_changes(self, found: list[Run]) -> Generations:
        """Try each other sign in the best minima. Few sets allow many candidates."""
        count, each = len(found), 100 // (len(self.sweep.stack.roots) + 10)
        tried: list[float] = []
        for n_fresh in (each, each, each, 0):
            fresh = [run for _ in range(n_fresh) for run in self.fresh(count)]
            copies: list[Run] = []
            for run in found:
                if 2 * len(copies) < each * count and not _is_among(run, tried):
                    tried.append(run.loss)
                    copies += self.with_each_sign_changed(run)
            runs = self.descended(self.annealed(fresh, _QUICK) + copies, (0.15,))
            yield (found := _best_of_each(found + runs)), _is_among(found[0], tried)

    def by_restarts(self, found: list[Run]) -> Generations:
        """Restart and perturb, since near an exact fit wrong minima are alike."""
        runs = found
        for restart in range(_RESTARTS):
            for left in reversed(range(_RESTART_LENGTH)):
                runs = _best_of_each(runs + self.descended(self.perturbed_copies(runs)))
                found = _best_of_each(found + runs)
                yield found, (restart > 1 and not left) or self.has_majority(found)
            if restart > 1 and self.is_optimal(found[0], _NEGLIGIBLE):
                return
            runs = self.fresh(len(found))
            if restart % 2:
                runs = self.descended(self.with_extra_scores(runs, 80))
            else:
                runs = self.descended(self.annealed(runs, _FREE))
            yield (found := _best_of_each(found + runs)), self.has_majority(found)

    def fresh(self, count: int) -> list[Run]:
        """Return a random candidate for each start."""
        return [Run(self.starts.random(), origin=at) for at in range(count)]

    def perturbed_copies(self, ranked: list[Run]) -> list[Run]:
        """Copy the best minima, with new weights for sets that they fit badly."""
        parents = _distinct(ranked)[: max(1, len(ranked) // 4)]
        each = len(ranked) // len(parents)
        copies = (self.perturbed(run, each, self.misfit_odds(run)) for run in parents)
        return [run for family in copies for run in family]

    def descended(
        self, runs: list[Run], shares: Iterable[float] = (1, 0.5)
    ) -> list[Run]:
        """Sweep runs, and again each share that goes on. Return each start's best."""
        live = runs
        width = len(runs)
        n_sweeps = 30 if has_few_masked_sets(self.sweep) else 10
        self.advance(live, n_sweeps)
        for share in shares:
            live = self.reweighted(
                sorted(live, key=_extrapolated_loss)[: max(4, int(share * width))]
            )
            self.advance(live, n_sweeps)
            runs = [*runs, *live]
        best = _best_of_each(runs)
        self.advance(best[:3], 10 if has_few_masked_sets(self.sweep) else 40, tol=1e-6)
        return _ranked(best)

    def is_optimal(self, run: Run, share: float = 1e-9) -> bool:
        """Tell whether a run fits as well as SCA-P, but for a share of the data."""
        rounding = 8 * np.finfo(self.options.placement.dtype).eps * self.sweep.total
        return bool(run.loss <= self.bound + share * self.sweep.total + rounding)

    def is_nearly_exact(self, run: Run) -> bool:
        """Tell whether a run is near an exact fit, which the data seem to allow."""
        return bool(2 * self.bound < run.loss < 1e-2 * self.sweep.total)

    def is_agreed(self, ranked: list[Run], count: int = 3) -> bool:
        """Tell whether so many starts have found the best minimum, or all there are."""
        best, last = ranked[0].loss, ranked[:count][-1].loss
        return last <= best + max(SAME * best, 1e-4 * (best - self.bound))

    def has_majority(self, ranked: list[Run]) -> bool:
        """Tell whether most starts, and not just a few, have found the best minimum."""
        count = max(_MAJORITY, len(ranked) // 2 + 1)
        return len(ranked) >= count and self.is_agreed(ranked, count)


def _are_near(ranked: list[Run]) -> bool:
    """Tell whether three starts fit about as well, as if few of their sets differ."""
    return ranked[:3][-1].loss <= ranked[0].loss * (1 + RIVAL)


def _ranked(runs: Iterable[Run]) -> list[Run]:
    return sorted(runs, key=lambda run: run.loss)


def _extrapolated_loss(run: Run) -> float:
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
