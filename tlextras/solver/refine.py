"""Carry runs from a small stand-in over to the data.

Real data have no gap in their spectrum, so no one compression is good enough. The
stand-in therefore moves: each round builds one around the present solution, and
sweeps that. The data are read a few times in a round, and not twice in every sweep.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

from .driver import ROUND, Progress, run_als
from .options import Options
from .stopping import RIVAL, SAME, Run, Status, group_runs
from .sweep import Sweep

_MOST_MINIMA = 4  # that are refined
_MOST_ROUNDS = 30  # after which the data themselves are likely to be faster
_MOST_SWEEPS = 200  # in a round. Early rounds take fewer, as their stand-ins are poor
_LOOSE = 1e-3  # share of the last round's gain below which a sweep is not worth taking
_HORIZON = 5  # rounds within which a lagging run must be able to catch up


class Nearby(NamedTuple):
    """A small problem that has the data's loss and gradient at one solution."""

    parameters: Any  # that solution
    loss: float
    sweep: Sweep
    start: Any  # the solution as the sweep holds it
    lift: Callable[[Any], Any]


class Route:
    """How a model reaches its data. ``noise`` is the rounding error of a loss there."""

    noise: float
    sweeps_are_cheap = False  # whether one on the data costs less than a round

    def sweep_data(self, run: Run, options: Options, to_beat: float) -> None:
        """Continue a run on the data themselves."""
        raise NotImplementedError

    def near(self, parameters: Any, last: Nearby | None) -> Nearby | None:
        """Return a stand-in for the next round, or None if there is none to gain by."""
        return None


def refine(
    route: Route,
    runs: Sequence[Run],
    lift: Callable[[Any], Any],
    lost: float,
    options: Options,
) -> list[Run]:
    """Continue the best runs on the data, and return a run for each of ``runs``.

    ``lift`` maps parameters to the data's coordinates, in which a loss is higher by
    about ``lost``. Runs that found the same minimum go on as one. A worse minimum
    goes on only if twice the largest gain so far would let it rival the best.
    """
    finished: list[Run] = []
    best, gain = inf, 0.0
    for position, group in enumerate(group_runs(runs, route.noise)):
        if position >= _MOST_MINIMA or group[0].loss + lost - 2 * gain > best * (
            1 + RIVAL
        ):
            finished += [run.shifted(None, lost) for run in group]
            continue
        run = group[0].shifted(lift(group[0].parameters), lost)
        if route.sweeps_are_cheap:  # and gains nearly all that a first round would
            once = replace(options.limited(1), n_starts=1, verbose=False)
            route.sweep_data(run, once, inf)
        settle(route, run, options, best, run.gain(1) if route.sweeps_are_cheap else 0)
        known = len(group[0].losses)
        if not position:  # now the data have told what was lost
            lost = run.losses[known - 1] - group[0].loss
        best, gain = min(best, run.loss), max(gain, group[0].loss + lost - run.loss)
        finished.append(run)
        for other in group[1:]:
            own = [max(loss + lost, run.losses[known - 1]) for loss in other.losses]
            finished.append(replace(run, losses=own + run.losses[known:]))
    return finished


def settle(
    route: Route, run: Run, options: Options, to_beat: float = inf, gain: float = 0.0
) -> None:
    """Advance a run in place: on stand-ins while they serve, and then on the data.

    ``gain`` is that of the run's last step on the data, if it has taken one.
    """
    run.status = Status.UNFINISHED
    if (here := route.near(run.parameters, None)) is not None:
        run.correct(here.loss)
        run.parameters = here.parameters
        with Progress("refine", options) as progress:
            _follow(route, run, here, options, to_beat, gain, progress)
    if run.status is Status.UNFINISHED and (
        left := options.n_iter_max - len(run.losses)
    ):
        route.sweep_data(run, replace(options.limited(left), n_starts=1), to_beat)


def _follow(
    route: Route,
    run: Run,
    here: Nearby,
    options: Options,
    to_beat: float,
    gain: float,
    bar: Progress,
) -> None:
    for number in range(_MOST_ROUNDS):
        known, enough = len(run.losses), options.tol * here.loss + route.noise
        if not (
            count := min(ROUND * 3**number, _MOST_SWEEPS, options.n_iter_max - known)
        ):
            run.status = Status.DIVERGING if run.is_growing() else run.status
            return
        # Each round gathers its momentum anew, so its sweeps gain less than they could.
        tol = max(options.tol / 10, _LOOSE * gain / (here.loss + route.noise))
        trial = Run(here.start, list(run.losses), list(run.sizes))
        inner = replace(options.limited(count, tol), verbose=False)
        run_als(
            here.sweep, [trial], inner, to_beat=to_beat, rest_tol=options.tol / 1000
        )
        bar.show(len(trial.losses) - known, run.loss / here.sweep.total, 1)
        if (promised := here.loss - trial.loss) <= enough:
            run.status = run.verdict(route.noise)
            return
        # Far from any swamp, the gains shrink by a steady factor or faster.
        exhausted = trial.at_rest or trial.gain(4) <= max(promised / 100, enough)
        if exhausted and promised**2 <= enough * (gain or here.loss):
            run.parameters, run.status = (
                here.lift(trial.parameters),
                trial.verdict(route.noise),
            )
            run.losses, run.sizes = trial.losses, trial.sizes
            return
        there = route.near(here.lift(trial.parameters), here)
        if there is None or there.loss > here.loss + 8 * route.noise:
            return
        gain, here = here.loss - there.loss, there
        run.parameters, run.losses, run.sizes = (
            here.parameters,
            trial.losses,
            trial.sizes,
        )
        run.correct(here.loss, known)
        if run.creeps(options.tol, gain):
            run.status = Status.DIVERGING
        elif run.loss - _HORIZON * gain > to_beat * (1 - SAME) + route.noise:
            run.status = Status.OUTRUN
        elif gain <= enough:
            run.status = run.verdict(route.noise)
        # A gain far beyond the promise lies in a direction that stand-ins cannot see.
        if run.status is not Status.UNFINISHED or (number and gain > 2 * promised):
            return
