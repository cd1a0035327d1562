"""Sweep batches of starts, with safeguarded extrapolation, until each one ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from tqdm.auto import tqdm

from ..backend import (
    Node,
    Placement,
    Tensor,
    choose,
    compiled,
    compiles_per_shape,
    map_arrays,
    map_tuples,
    per_start,
    scan,
    skips_steps,
    to_host,
)
from ..backend.fused import plus_product
from ..backend.indexing import slab
from ..backend.linalg import eps
from .options import Options
from .stopping import Run, Status, judge

ROUND = 10  # sweeps between two reads from the device
_GLANCE = 2  # sweeps before the first read, if a run may be nearly done
MEMORY_BUDGET = 2**24  # bytes of working arrays per batch, or half the data if more


class Sweep(Node):
    """One pass of ALS over all parameters, as a pure function.

    A subclass holds the data, wherever they lie. ``total`` is their sum of squares,
    as a host array of shape ().
    """

    total: Tensor

    def __call__(self, parameters: Any) -> tuple[Any, Tensor, Tensor]:
        """Update a nested tuple of arrays, each with a leading axis of S starts.

        Returns the new parameters, their loss (S,), and the sum of squares of the
        model's separate terms (S,), which grows when components diverge.
        """
        raise NotImplementedError

    def remembering(self, parameters: Any, memory: Any) -> tuple[Any, ...]:
        """Return what a call does, and the memory for the next sweep.

        A memory is a warm start for inner iterations, which is not extrapolated.
        """
        return *self(parameters), memory

    def recall(self, parameters: Any, memory: Any) -> Any:
        """Return the memory for a round, from that of the last round or None."""
        return None

    def prepared(self, n_starts: int) -> "Sweep":
        """Return this sweep with what speeds up so many starts, once it is placed."""
        return self

    def data(self) -> Any:
        """Return the arrays that differ among resamples, as nested tuples."""
        raise NotImplementedError

    def with_data(self, data: Any) -> "Sweep":
        """Return this sweep with other `data` for each start, or without any."""
        raise NotImplementedError

    def cells(self) -> tuple[int, int]:
        """Return the number of cells in the data, and in one start's working arrays."""
        raise NotImplementedError

    def work(self) -> int:
        """Return the number of cells that one start works through in a sweep."""
        return self.cells()[0]

    def noise(self, options: Options) -> float:
        """Return the rounding error of a loss that is found by subtraction."""
        return float(np.finfo(options.site(self.work()).dtype).eps) * float(self.total)


class _State(NamedTuple):
    current: Any
    previous: Any
    streak: Tensor  # (S,) accepted steps in a row
    loss: Tensor  # (S,) the lowest so far
    known: Tensor  # (S,) the same, but at first what a run's history says
    size: Tensor  # (S,)
    rest: Tensor  # (S,) one once a sweep has gained nothing worth another, else zero
    memory: Any = None


@compiled
def _advance(
    sweep: Sweep, state: _State, n_sweeps: int, tol: Tensor | None
) -> tuple[_State, Tensor]:
    """Take some sweeps. Also returns their losses, sizes and rests, (n_sweeps, 3, S).

    With a positive ``tol``, the rest of the round is skipped once all are at rest.
    """
    noise = eps(sweep.total) * sweep.total
    slack = 8 * noise

    def step(state: _State) -> _State:
        momentum = state.streak / (state.streak + 3)
        ahead = map_tuples(
            lambda now, old: plus_product(now, per_start(momentum, now), now - old),
            state.current,
            state.previous,
        )
        swept, loss, squares, memory = sweep.remembering(ahead, state.memory)
        # A rise within rounding is no reason to lose the momentum. NaN fails this.
        accepted = loss <= plus_product(state.loss + slack, slack, state.size)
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
            memory,
        )

    def report(state: _State) -> Tensor:
        return tl.stack([state.loss, state.size, state.rest])

    def at_rest(state: _State) -> Tensor:
        return (state.rest > 0).all()

    return scan(step, state, n_sweeps, report, None if tol is None else at_rest)


@dataclass
class _Batch:
    """Runs that are swept together. A slot is None once its run has ended."""

    slots: list[Run | None]
    state: _State

    @classmethod
    def of(cls, runs: Sequence[Run], width: int, placement: Placement) -> "_Batch":
        spare = width - len(runs) if compiles_per_shape() else 0
        padded = [*runs, *[runs[0]] * spare]
        known = placement.put(np.array([run.loss for run in padded]))
        current = stacked_on(placement, [run.parameters for run in padded])
        zero, loss = (placement.put(np.full(len(known), value)) for value in (0.0, inf))
        slots = [*runs, *[None] * spare]
        memory = stacked_on(placement, [run.memory for run in padded])
        state = _State(current, current, zero, loss, known, zero, zero, memory)
        return cls(slots, state)

    def advance(self, sweep: Sweep, n_sweeps: int, tol: Tensor | None) -> None:
        memory = sweep.recall(self.state.current, self.state.memory)
        state = self.state._replace(memory=memory)
        self.state, history = _advance(sweep, state, n_sweeps, tol)
        for run, (losses, sizes, rests) in zip(
            self.slots, to_host(history).T, strict=True
        ):
            if run is not None:
                run.at_rest = bool(rests[-1])
                taken = rests.argmax() + 1 if run.at_rest else n_sweeps
                run.losses += np.clip(losses[:taken], 0, run.loss).tolist()
                run.sizes += sizes[:taken].tolist()

    def retire(self, ended: set[int], placement: Placement) -> None:
        """Give the runs that have ended their parameters, and free their slots."""
        done = {
            at: run for at, run in enumerate(self.slots) if run and id(run) in ended
        }
        self.slots = [None if id(run) in ended else run for run in self.slots]
        live = [at for at, run in enumerate(self.slots) if run is not None]
        found = self.state.current
        if done and live and not compiles_per_shape():
            # A view would keep all of the batch in memory.
            found = _take(found, placement.put([*done]))
            done = dict(enumerate(done.values()))
            self.state = _take(self.state, placement.put(live))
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
    """Return the size of the equal batches that stay within the memory budget."""
    data, working = (n * placement.dtype.itemsize for n in sweep.cells())
    most = max(1, max(MEMORY_BUDGET, data // 2) // working)
    return ceil(n_starts / ceil(n_starts / most))


def run_als(
    sweep: Sweep,
    runs: Sequence[Run],
    options: Options,
    *,
    stage: str = "fit",
    to_beat: float = inf,
    prune: bool = True,
    rest_tol: float = 0.0,
) -> None:
    """Advance each run in place, by at most ``options.n_iter_max`` sweeps.

    A run with a history continues it. With ``prune``, a run is dropped when it
    cannot reach the best loss, or ``to_beat``. In the first round, a sweep that gains
    less than ``rest_tol`` ends a run at once. Parameters stay where they were swept.
    """
    placement = options.site(sweep.work())
    noise, total = sweep.noise(options), float(sweep.total)
    width = batch_width(sweep, len(runs), placement)
    with placement.active(), Progress(stage, options) as progress:
        sweep = map_arrays(placement.put, sweep).prepared(width)
        batches = [
            _Batch.of(runs[at : at + width], width, placement)
            for at in range(0, len(runs), width)
        ]
        tols = [placement.put(tol) if rest_tol else None for tol in (rest_tol, 0.0)]
        live, n_swept = list(runs), 0
        while live:
            n_sweeps = min(ROUND - n_swept % ROUND, options.n_iter_max - n_swept)
            if rest_tol and not n_swept and not skips_steps():
                n_sweeps = min(n_sweeps, _GLANCE)
            n_swept += n_sweeps
            for batch in batches:
                batch.advance(sweep, n_sweeps, tols[n_swept > ROUND])
            best = min(to_beat, *(run.loss for run in runs))
            for run in live:
                rival = best if prune else inf
                run.status = judge(run, n_swept, rival, options.tol, noise)
            progress.show(n_sweeps, best / total, len(live))
            ended = _ending(live, n_swept, options, noise if prune else -inf)
            for batch in batches:
                batch.retire(ended, placement)
            batches = [batch for batch in batches if any(batch.slots)]
            live = [run for run in live if id(run) not in ended]
    for run in runs:
        if run.status is Status.UNFINISHED and run.is_growing():
            run.status = Status.DIVERGING


def with_batch(parameters: Any) -> Any:
    """Turn one start's parameters into a batch of one."""
    return map_tuples(lambda array: array[None], parameters)


def without_batch(parameters: Any) -> Any:
    """Return a batch of one as one start's parameters."""
    return map_tuples(lambda array: array[0], parameters)


def _ending(live: list[Run], n_swept: int, options: Options, exact: float) -> set[int]:
    """Return the identities of the runs that stop now."""
    if n_swept >= options.n_iter_max:
        return {id(run) for run in live}
    if options.tol == 0:
        return set()
    if any(run.status is Status.CONVERGED and run.loss <= 8 * exact for run in live):
        for run in live:  # nothing beats an exact fit
            if run.status is Status.UNFINISHED:
                run.status = Status.OUTRUN
    return {id(run) for run in live if run.status is not Status.UNFINISHED}


class Progress:
    """A bar that counts sweeps, and costs nothing when it is off."""

    def __init__(self, stage: str, options: Options) -> None:
        self.bar = None
        if options.verbose:
            self.bar = tqdm(total=options.n_iter_max, desc=stage, unit="sweep")

    def __enter__(self) -> "Progress":
        return self

    def show(self, n_sweeps: int, best: float, n_live: int) -> None:
        """Count some sweeps. ``best`` is the least unexplained share."""
        if self.bar is not None:
            self.bar.set_postfix(
                unexplained=f"{best:.4%}", starts=n_live, refresh=False
            )
            self.bar.update(n_sweeps)

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.total = self.bar.n  # a run that stops early is complete
            self.bar.close()
