"""Draw and run the starts in batches: to bound their memory, or to stop early."""

from collections.abc import Iterator
from math import inf

from ..solver import Options, Run, Status, group_runs
from .strategy import ENOUGH_AGREE

_KEPT = 32  # minima whose parameters outlast their batch


def next_batches(
    runs: list[Run], sizes: list[int], noise: float, options: Options
) -> Iterator[tuple[int, float]]:
    """Yield each size that is still needed, and the best loss so far.

    The caller adds each batch to ``runs``. ``noise`` is the rounding error of a loss.
    """
    yield sizes[0], inf
    holding: list[Run] = []
    known = 0
    for size in sizes[1:]:
        is_done = options.may_end_early and _are_enough(runs, noise, options)
        if is_done or options.is_stopped:
            return
        holding = [run for run in holding + runs[known:] if run.parameters is not None]
        lowest, known = min(holding, key=lambda run: run.loss), len(runs)
        kept = {lowest, *(group[0] for group in group_runs(holding, noise)[:_KEPT])}
        for run in {*holding} - kept:
            run.parameters = None
        yield size, lowest.loss


def _are_enough(runs: list[Run], noise: float, options: Options) -> bool:
    """Tell whether some starts agree, or all diverge where sweeps are costly."""
    best = group_runs(runs, noise)[0]
    if best[0].status is Status.DIVERGING and options.diverging_tol > options.tol:
        return all(run.status is not Status.CONVERGED for run in runs)
    return len(best) >= ENOUGH_AGREE and best[0].status is Status.CONVERGED
