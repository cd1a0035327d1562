"""Sweep batches of starts, with safeguarded extrapolation, until each one ends."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import ceil, inf
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tqdm.auto import tqdm

from ..backend import (
    Placement,
    Tensor,
    choose,
    compiled,
    compiles_per_shape,
    map_tuples,
    per_start,
    scan,
    to_host,
)
from ..backend.indexing import slab
from ..backend.primitives import eps
from .options import Options
from .stopping import SAME, Run, Status
from .sweep import Sweep

ROUND = 10  # sweeps between two reads from the device
_FOLLOWING = SAME / 3  # so that such a run still counts as one that found the minimum
CACHE_BUDGET = 2**24  # bytes of working arrays per batch on a CPU, or half the data


class _State(NamedTuple):
    current: Any
    previous: Any
    streak: Tensor  # (S,) accepted steps in a row
    loss: Tensor  # (S,) the lowest so far
    known: Tensor  # (S,) the same, but at first what a run's history says
    size: Tensor  # (S,)
    rest: Tensor  # (S,) one once a sweep has gained nothing worth another, else zero
    warm_start: Any = None


@compiled
def _advance(
    sweep: Sweep, state: _State, n_sweeps: int, tol: Tensor | None
) -> tuple[_State, Tensor]:
    """Take some sweeps. Also returns the history, (n_sweeps, 3, S).

    That has the ``loss``, ``size`` and ``rest`` of the state after each sweep.
    With a positive ``tol``, the rest of the round is skipped once all are at rest.
    """
    noise = eps(sweep.total) * sweep.total
    slack = 8 * noise

    def step(state: _State) -> _State:
        momentum = state.streak / (state.streak + 3)
        ahead = map_tuples(
            lambda now, old: now + per_start(momentum, now) * (now - old),
            state.current,
            state.previous,
        )
        swept, loss, squares, warm_start, _ = sweep(ahead, state.warm_start)
        # A rise within rounding is no reason to lose the momentum. NaN fails this.
        accepted = loss <= state.loss + slack * (1 + state.size)
        lowest, rest = tl.where(loss < state.loss, loss, state.loss), state.rest
        if tol is not None:
            resting = (state.known - loss + noise <= tol * loss) | (state.loss <= slack)
            rest = tl.where(accepted & resting & (tol > 0), 1.0, rest)
        return _State(
            choose(accepted, swept, state.current),
            state.current,
            (state.streak + 1) * accepted,
            lowest,
            lowest,
            tl.where(accepted, squares / sweep.total, state.size),
            rest,
            warm_start,
        )

    def report(state: _State) -> Tensor:
        return tl.stack([state.loss, state.size, state.rest])

    def at_rest(state: _State) -> Tensor:
        return (state.rest > 0).all()

    return scan(step, state, n_sweeps, report, None if tol is None else at_rest)


@compiled
def _advance_plainly(
    sweep: Sweep, state: _State, n_sweeps: int
) -> tuple[_State, Tensor]:
    """Take sweeps that may raise the loss. Also returns losses, sizes and gaps."""

    def step(carry: tuple[Any, Tensor]) -> tuple[Any, Tensor]:
        swept, loss, squares, _, gap = sweep(carry[0])
        return swept, tl.stack([loss, squares / sweep.total, gap])

    first = state.current, tl.stack([state.size] * 3)
    (current, _), history = scan(step, first, n_sweeps, itemgetter(1), None)
    return state._replace(current=current, previous=None), history


@dataclass
class Batch:
    """Runs that are swept together. A slot is None once its run has ended."""

    slots: list[Run | None]
    state: _State

    @classmethod
    def of(cls, runs: Sequence[Run], width: int, placement: Placement) -> "Batch":
        """Stack some runs. Where shapes are compiled, copies fill up the ``width``."""
        spare = width - len(runs) if compiles_per_shape() else 0
        padded = [*runs, *[runs[0]] * spare]
        known = placement.put(np.array([run.loss for run in padded]))
        current = stacked_on(placement, [run.parameters for run in padded])
        zero = tl.zeros_like(known)
        loss = zero + inf
        slots = [*runs, *[None] * spare]
        warm_start = stacked_on(placement, [run.warm_start for run in padded])
        state = _State(current, current, zero, loss, known, zero, zero, warm_start)
        return cls(slots, state)

    def advance(self, sweep: Sweep, n_sweeps: int, tol: Tensor | None) -> None:
        """Take some sweeps, and add them to the history of each run."""
        if not sweep.descends:
            self._advance_plainly(sweep, n_sweeps)
            return
        warm_start = sweep.warm_start(self.state.current, self.state.warm_start)
        state = self.state._replace(warm_start=warm_start)
        self.state, history = _advance(sweep, state, n_sweeps, tol)
        losses, sizes, rests = to_host(history).transpose(1, 2, 0)
        known = [[inf if run is None else run.loss] for run in self.slots]
        counts = np.where(rests[:, -1] > 0, rests.argmax(1) + 1, n_sweeps)
        columns = losses.clip(0, known), sizes, counts, rests[:, -1] > 0
        rows = zip(self.slots, *(each.tolist() for each in columns), strict=True)
        for run, own_losses, own_sizes, count, at_rest in rows:
            if run is not None:
                run.at_rest = at_rest
                run.losses += own_losses[:count]
                run.sizes += own_sizes[:count]

    def _advance_plainly(self, sweep: Sweep, n_sweeps: int) -> None:
        self.state, history = _advance_plainly(sweep, self.state, n_sweeps)
        histories = zip(self.slots, to_host(history).T, strict=True)
        for run, (losses, sizes, gaps) in histories:
            if run is not None:
                run.losses += losses.clip(0).tolist()
                run.sizes += sizes.tolist()
                run.is_gap_closing = bool(gaps.max() < 0.999 * run.gap)
                run.gap = float(gaps.max())

    def move(self, host: Placement) -> None:
        """Take the live runs to the host, with their momentum."""
        live = [at for at, run in enumerate(self.slots) if run is not None]
        self.state = _take(map_tuples(host.put, self.state), np.array(live))
        self.slots = [self.slots[at] for at in live]

    def retire(self, ended: set[int], placement: Placement) -> None:
        """Give the runs that have ended their parameters, and free their slots."""
        done = {at: r for at, r in enumerate(self.slots) if r and id(r) in ended}
        self.slots = [None if id(run) in ended else run for run in self.slots]
        live = [at for at, run in enumerate(self.slots) if run is not None]
        found = self.state.current
        if done and live and not compiles_per_shape():
            # A view would keep all of the batch in memory.
            order = placement.put([*done, *live])
            found = _take(found, order[: len(done)])
            self.state = _take(self.state, order[len(done) :])
            done = dict(enumerate(done.values()))
            self.slots = [self.slots[at] for at in live]
        for at, run in done.items():
            run.parameters = slab(found, np.array(at))


def _take(tree: Any, index: Tensor) -> Any:
    return map_tuples(lambda array: array[index], tree)


@compiled
def stacked(starts: list[Any]) -> Any:
    """Put the parameters of some starts on a batch axis."""
    return map_tuples(lambda *parts: tl.stack(parts), *starts)


def stacked_on(placement: Placement, starts: list[Any]) -> Any:
    """Stack starts, wherever each lies. Those of the host travel together."""

    def joined(*parts: Tensor) -> Tensor:
        if all(isinstance(each, np.ndarray) for each in parts):
            return placement.put(np.stack(parts))
        return stacked([*map(placement.put, parts)])

    return map_tuples(joined, *starts)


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
            if prune and (len(lowest) > 1 or options.is_costly):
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

    Only that one needs its last digits. The starts of one small problem hardly cost
    more than one of them, but those of a costly one, or of many problems, do.
    """
    for run in live:
        near = _FOLLOWING * run.loss
        is_near = 0 < run.loss - lowest[run.problem] <= near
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
