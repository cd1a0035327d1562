"""Sweep batches of starts until each one ends."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import ceil, inf

import numpy as np
from tqdm.auto import tqdm

from ..backend import Placement, Tensor
from .batch import Batch
from .options import Options
from .stopping import SAME, Run, Status
from .sweep import Sweep

ROUND = 10  # sweeps between two reads from the device
_FOLLOWING = SAME / 3  # so that such a run still counts as one that found the minimum
CACHE_BUDGET = 2**24  # bytes of working arrays per batch on a CPU, or half the data


def batch_width(sweep: Sweep, n_starts: int, placement: Placement) -> int:
    """Return the size of equal batches that suit a CPU's cache, or a GPU's memory."""
    data, working = (n * placement.dtype.itemsize for n in sweep.cells())
    budget = placement.spare_memory() or max(CACHE_BUDGET, data // 2)
    return ceil(n_starts / ceil(n_starts / max(1, budget // working)))


def run_als(
    sweep: Sweep,
    runs: Sequence[Run],
    options: Options,
    stage: str = "fit",
    *,
    to_beat: float = inf,
    prune: bool = True,
    rest_tol: float = 0.0,
) -> None:
    """Advance each run in place, by at most ``options.n_iter_max`` sweeps.

    A run with a history continues it. With ``prune``, a run is dropped when it
    cannot reach the best loss, or ``to_beat``. In the first round, a sweep that gains
    less than ``rest_tol`` ends a run at once. Parameters stay where they were swept.
    Once a callback has asked for an end, one sweep gives each run a loss. The last runs
    go on at the host, if they are too few to keep a device busy.
    """
    options = options.limited(1) if options.is_stopped else options
    placement = sweep.site(options, len(runs))
    noise, total = sweep.noise(options), float(sweep.total)
    width = batch_width(sweep, len(runs), placement)
    with progress_bar(stage, options) as show, ExitStack() as settings:
        placed, tols = _prepared(sweep, options, placement, width, rest_tol, settings)
        firsts = range(0, len(runs), width)
        batches = [Batch.of(runs[at : at + width], width, placement) for at in firsts]
        live, n_swept = list(runs), 0
        while live:
            if (
                placement.counts_launches
                and sweep.site(options, len(live)) != placement
            ):
                placement = placement.on_host()
                settings.close()
                placed, tols = _prepared(
                    sweep, options, placement, width, rest_tol, settings
                )
                for batch in batches:
                    batch.move(placement)
            n_sweeps = min(ROUND, options.n_iter_max - n_swept)
            n_swept += n_sweeps
            for batch in batches:
                batch.advance(placed, n_sweeps, tols[n_swept > ROUND])
            lowest = _lowest_losses(runs)
            for run in live:
                rival = min(to_beat, lowest[run.problem]) if prune else inf
                run.status = sweep.status(run, n_swept, rival, options, noise)
            if len(lowest) > 1 and prune:
                _drop_followers(live, lowest, noise)
            best = min(lowest.values(), default=inf)
            show(n_sweeps, min(to_beat, best) / total, len(live))
            options.monitor.report(n_sweeps, best + options.discarded)
            ended = _ending(live, n_swept, options, noise if prune else -inf)
            for batch in batches:
                batch.retire(ended, placement)
            batches = [batch for batch in batches if any(batch.slots)]
            live = [run for run in live if id(run) not in ended]
    for run in runs:
        if run.status is Status.UNFINISHED:
            run.status = run.status_at_limit()


def _prepared(
    sweep: Sweep,
    options: Options,
    placement: Placement,
    width: int,
    rest_tol: float,
    settings: ExitStack,
) -> tuple[Sweep, list[Tensor | None]]:
    """Enter a placement, and put there the sweep and the first and later ``tol``."""
    settings.enter_context(placement.active())
    settings.enter_context(placement.with_all_cores())
    placed = options.transfers.placed(sweep, placement).prepared(width)
    if not rest_tol:
        return placed, [None, None]
    return placed, [*placement.put(np.array([rest_tol, 0.0]))]


def _lowest_losses(runs: Sequence[Run]) -> dict[int, float]:
    """Return the lowest loss of each problem."""
    lowest: dict[int, float] = defaultdict(lambda: inf)
    for run in runs:
        if run.is_nearly_feasible and run.loss < lowest[run.problem]:
            lowest[run.problem] = run.loss
    return lowest


def _drop_followers(live: list[Run], lowest: dict[int, float], noise: float) -> None:
    """End the runs that have all but reached the minimum of their problem's best run.

    Only that one needs its last digits. The starts of one problem hardly cost more
    than one of them, but those of many problems do.
    """
    for run in live:
        is_near = 0 < run.loss - lowest[run.problem] <= (near := _FOLLOWING * run.loss)
        if is_near and run.status is Status.UNFINISHED and run.gain(1) <= near - noise:
            run.status = Status.PRUNED


def _ending(live: list[Run], n_swept: int, options: Options, exact: float) -> set[int]:
    """Return the identities of the runs that stop now."""
    if n_swept >= options.n_iter_max or options.is_stopped:
        return {id(run) for run in live}
    if options.tol == 0:
        return set()
    converged = (run for run in live if run.status is Status.CONVERGED)
    solved = {run.problem for run in converged if run.loss <= 8 * exact}
    for run in live:  # nothing beats an exact fit
        if run.problem in solved and run.status is Status.UNFINISHED:
            run.status = Status.PRUNED
    return {id(run) for run in live if run.status is not Status.UNFINISHED}


@contextmanager
def progress_bar(stage: str, options: Options) -> Iterator[Callable[..., None]]:
    """Yield a call that takes the sweeps, the unexplained share and the starts."""
    if not options.verbose:
        yield lambda *_: None
        return
    with tqdm(total=options.n_iter_max, desc=stage, unit="sweep") as bar:

        def show(n_sweeps: int, best: float, n_live: int) -> None:
            bar.set_postfix(unexplained=f"{best:.4%}", starts=n_live, refresh=False)
            bar.update(n_sweeps)

        yield show
        bar.total = bar.n  # a run that stops early is complete
