"""Carry runs from a compressed problem over to the data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from typing import Any

from .driver import Sweep, run_als
from .options import Options
from .stopping import Run, group_runs

_MOST = 4  # minima that are polished


def polish(
    sweep: Sweep,
    runs: Sequence[Run],
    lift: Callable[[Any], Any],
    lost: float,
    options: Options,
) -> list[Run]:
    """Continue the best runs on the data, and return a run for each of ``runs``.

    ``lift`` maps parameters to the data's coordinates, in which a loss is higher
    by ``lost``. Runs that found the same minimum go on as one. A worse minimum is
    polished only if twice the largest gain so far would let it win.
    """
    finished: list[Run] = []
    best, gain = inf, 0.0
    for position, group in enumerate(group_runs(runs, sweep.noise(options.placement))):
        start = group[0].loss + lost
        if position >= _MOST or start - 2 * gain > best:
            finished += [run.shifted(None, lost) for run in group]
            continue
        run = group[0].shifted(lift(group[0].parameters), lost)
        left = max(1, options.n_iter_max - len(run.losses))
        rest = replace(options, n_iter_max=left)
        run_als(sweep, [run], rest, stage="polish", to_beat=best, nearly_done=True)
        best, gain = min(best, run.loss), max(gain, start - run.loss)
        shared = run.losses[len(group[0].losses) :]
        finished.append(run)
        for other in group[1:]:
            own = [max(loss + lost, shared[0]) for loss in other.losses]
            finished.append(replace(run, losses=own + shared))
    return finished
