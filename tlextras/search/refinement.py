"""Run the starts on compressed data, and take the best minima on to the data.

CP, Tucker and SCA all search in this way.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat
from math import inf
from typing import Any, NamedTuple

from ..solver import (
    RIVAL,
    SAME,
    NewRuns,
    Options,
    Run,
    Status,
    Sweep,
    group_runs,
    run_als,
)
from ..solver.driver import progress_bar

_MOST_MINIMA = 4  # that are refined
_MOST_ROUNDS = 30  # after which sweeps of the data are likely to be faster
_ROUND_SWEEPS = (10, 30, 90, 200)  # few at first, while the compression is still poor
_LOOSE = 1e-3  # share of the last round's gain below which a sweep is not worth taking
_HORIZON = 5  # rounds within which a lagging run must be able to catch up


class Subproblem(NamedTuple):
    """A sweep, one solution as that sweep holds it, and the way back from there."""

    sweep: Sweep
    start: Any
    expand: Callable[[Any], Any]


class Round(NamedTuple):
    """A solution, its true loss, and a small problem with its loss and gradient."""

    parameters: Any
    loss: float
    problem: Subproblem


def on_compressed(
    sweep: Sweep, runs: list[Run], options: Options, tol: float
) -> NewRuns:
    """Spend at most half of the sweeps on compressed data."""
    budget = options.limited(options.n_iter_max // 20 * 10 or 1, tol)
    return NewRuns(sweep, runs, budget, "compressed", rest_tol=tol)


@dataclass
class Refinement:
    """The way from a compressed solution to a minimum on the data.

    It takes rounds of ``recompress``, if there is that, and then sweeps ``on_data``,
    unless the data are out of core. ``noise`` is the rounding error of a loss.
    """

    on_data: Callable[[Any], Subproblem] | None
    recompress: Callable[[Any, Round | None, bool], Round] | None
    noise: float
    options: Options
    sweep_first: bool = False  # whether a sweep of the data costs less than a round

    def refine(
        self, runs: Sequence[Run], expand: Callable[[Any], Any], discarded: float = 0.0
    ) -> list[Run]:
        """Continue the best compressed runs on the data, and return a run for each.

        ``expand`` maps parameters to the data's coordinates, in which a loss is higher
        by about ``discarded``. Runs that found the same minimum go on as one. A worse
        minimum goes on only if twice the largest gain so far lets it rival the best.
        """
        finished: list[Run] = []
        best, gain = inf, 0.0
        for position, (first, *others) in enumerate(group_runs(runs, self.noise)):
            hopeless = first.loss + discarded - 2 * gain > best * (1 + RIVAL)
            if position >= _MOST_MINIMA or hopeless or first.parameters is None:
                finished += [run.shifted(None, discarded) for run in (first, *others)]
                continue
            run = first.shifted(expand(first.parameters), discarded)
            if self.sweep_first:  # that fits most of what the compression left out
                self.sweep_once(run)
            self.converge(run, best, run.gain(1) if self.sweep_first else 0)
            known = len(first.losses)
            if not position:  # now the data have told what was discarded
                discarded = run.losses[known - 1] - first.loss
            best = min(best, run.loss)
            gain = max(gain, first.loss + discarded - run.loss)
            finished.append(run)
            for other in others:
                floor = run.losses[known - 1]
                own = [max(loss + discarded, floor) for loss in other.losses]
                finished.append(replace(run, losses=own + run.losses[known:]))
        return finished

    def sweep_once(self, run: Run) -> None:
        """Take one sweep, after which a run obeys the constraints."""
        options = replace(self.options.limited(1), verbose=False)
        if self.on_data:
            _advance(self.on_data(run.parameters), run, options, inf)
        else:
            assert self.recompress
            problem = self.recompress(run.parameters, None, False).problem
            _advance(problem, run, options.aside(), inf)

    def converge(self, run: Run, to_beat: float = inf, gain: float = 0.0) -> None:
        """Advance a run in place. ``gain`` is that of its last sweep of the data."""
        run.status = Status.UNFINISHED
        if self.recompress:
            with progress_bar("refine", self.options) as show:
                self._take_rounds(run, to_beat, gain, show)
        left = self.options.n_iter_max - len(run.losses)
        if self.on_data and run.status is Status.UNFINISHED and left > 0:
            problem = self.on_data(run.parameters)
            _advance(problem, run, self.options.limited(left), to_beat)

    def _take_rounds(
        self, run: Run, to_beat: float, gain: float, show: Callable
    ) -> None:
        """Recompress and sweep until a run ends, or the data must be swept."""
        assert self.recompress
        options, noise, long_step = self.options, self.noise, True
        here = self.recompress(run.parameters, None, long_step)
        run.parameters = here.parameters
        run.correct(here.loss)
        sizes = chain(_ROUND_SWEEPS, repeat(_ROUND_SWEEPS[-1]))
        for most in islice(sizes, _MOST_ROUNDS if self.on_data else None):
            known, enough = len(run.losses), options.tol * here.loss + noise
            options.monitor.note(here.loss)
            if known >= options.n_iter_max or options.is_stopped:
                run.status = run.status_at_limit()
                return
            # A round extrapolates anew, so its sweeps gain less than they could.
            tol = max(options.tol / 10, _LOOSE * gain / (here.loss + noise))
            inner = options.limited(min(most, options.n_iter_max - known), tol)
            sweep, start, expand = here.problem
            trial = Run(start, list(run.losses), list(run.sizes))
            inner = replace(inner.aside(), verbose=False)
            run_als(sweep, [trial], inner, to_beat=to_beat, rest_tol=options.tol / 1000)
            show(len(trial.losses) - known, run.loss / sweep.total, 1)
            if (predicted := here.loss - trial.loss) <= enough:
                run.status = run.final_status(noise)
                return
            # Far from a swamp, the gains of rounds shrink by a steady factor or faster.
            # If the next would be negligible, the data need not be read for it. A run
            # from a given start has no earlier gain by which to tell that factor.
            solved = trial.at_rest or trial.gain(4) <= max(predicted / 100, enough)
            if solved and known > 1 and predicted**2 <= enough * (gain or here.loss):
                run.parameters = expand(trial.parameters)
                run.status = trial.final_status(noise)
                run.losses, run.sizes = trial.losses, trial.sizes
                return
            there = self.recompress(expand(trial.parameters), here, long_step)
            if there.loss > here.loss + 8 * noise:
                if self.on_data:
                    return
                if not long_step:  # then only rounding can have raised the loss
                    run.status = run.final_status(noise)
                    return
                here = self.recompress(here.parameters, here, long_step := False)
                continue
            gain, here = here.loss - there.loss, there
            run.parameters = here.parameters
            run.losses = trial.losses
            run.sizes = trial.sizes
            run.correct(here.loss, known)
            if run.diverges_slowly(max(options.tol, options.diverging_tol), gain):
                run.status = Status.DIVERGING
            elif run.loss - _HORIZON * gain > to_beat * (1 - SAME) + noise:
                run.status = Status.PRUNED
            elif gain <= enough:
                run.status = run.final_status(noise)
            if run.status is not Status.UNFINISHED:
                return


def _advance(problem: Subproblem, run: Run, options: Options, to_beat: float) -> None:
    run.parameters, alone = problem.start, replace(options, n_starts=1)
    run_als(problem.sweep, [run], alone, "polish", to_beat=to_beat, rest_tol=alone.tol)
    run.parameters = problem.expand(run.parameters)
