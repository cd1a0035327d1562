"""When a run ends, judged on the host from its history.

The papers stop once one iteration lowers the loss by less than a share, such as 1e-7.
With extrapolation the gains vary, so `judge` compares their mean over several sweeps
with ``tol``. It also ends runs that diverge, or that cannot catch up with the best.
The loss of ADMM may rise, and says little while its feasibility gap is open. So
its sweep has a `status` of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from .options import Options

SAME = 1e-5  # relative difference of two losses that count as one minimum
RIVAL = 1e-3  # and of two minima that fit about as well
HORIZON = 1000  # sweeps within which a lagging start must be able to catch up
_DEGENERATE = 200  # a size at which a minimum is as useless as none
_LONG = 1000  # sweeps after which a run that still cancels is unlikely to recover
_NEARLY_FEASIBLE = 1e-3  # the gap below which a loss can be compared with others


class Status(Enum):
    """Why a run ended."""

    UNFINISHED = auto()
    CONVERGED = auto()
    DIVERGING = auto()
    PRUNED = auto()


@dataclass(eq=False)
class Run:
    """One start: its parameters where they were swept, and a history of each sweep.

    A size is the sum of squares of the model's separate terms over that of the
    data. It is near one or below, unless the terms cancel each other.
    """

    parameters: Any
    losses: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    status: Status = Status.UNFINISHED
    at_rest: bool = False  # whether its last round was cut short
    problem: int = 0  # which data it fits, where those of a batch differ
    origin: int = 0  # in a search, the start that it descends from
    shares_compression: bool = False  # with other starts, and so what that has lost
    warm_start: Any = None  # that of its first sweep
    gap: float = 0.0  # of ADMM, the largest in its last round
    is_gap_closing: bool = True  # whether that is less than in the round before

    @property
    def loss(self) -> float:
        """The last loss, which is the lowest but for ADMM. At first it is infinite."""
        return self.losses[-1] if self.losses else float("inf")

    @property
    def is_nearly_feasible(self) -> bool:
        """Whether the loss is about that of a solution which meets all constraints."""
        return self.gap <= _NEARLY_FEASIBLE

    def shifted(self, parameters: Any, discarded: float) -> "Run":
        """Return this run with what a compression has ``discarded`` in its losses."""
        losses = [loss + discarded for loss in self.losses]
        return Run(parameters, losses, list(self.sizes), self.status)

    def correct(self, loss: float, known: int = 0) -> None:
        """End the history at a true loss, which compressed data have only estimated."""
        ceiling = self.losses[known - 1] if known else float("inf")
        estimates = [max(loss, each) for each in self.losses[known:-1]]
        self.losses[known:] = [min(ceiling, each) for each in (*estimates, loss)]

    def gain(self, n_sweeps: int) -> float:
        """Return the fall of the loss over the last sweeps, if there were so many."""
        if len(self.losses) <= n_sweeps:
            return float("inf")
        return self.losses[-1 - n_sweeps] - self.loss

    def is_growing(self, least: float = 10) -> bool:
        """Tell whether the terms cancel strongly, and have kept on growing.

        If they have cancelled for very long, the slightest growth counts.
        """
        n_sweeps = len(self.sizes)
        if n_sweeps < 100 or self.sizes[-1] < least:
            return False
        half, late = self.sizes[n_sweeps // 2], self.sizes[3 * n_sweeps // 4]
        if n_sweeps >= _LONG and half >= least and self.sizes[-1] > 1.01 * late:
            return True
        return self.sizes[-1] > 1.1 * late and late > 1.1 * half

    def diverges_slowly(self, tol: float, last_gain: float = 0.0) -> bool:
        """Tell whether the terms keep on growing for next to no gain."""
        gain = max(self.gain(100), last_gain)
        patience = 1e5 if len(self.losses) >= _LONG else 1e4
        return self.is_growing() and gain <= patience * tol * self.loss

    def final_status(self, noise: float) -> Status:
        """Tell how a run has ended whose loss no longer falls."""
        # Terms that grew to the very end count as diverging at a smaller size.
        lately = max(10, len(self.sizes) // 20)
        has_grown = self.is_growing(3)
        unchecked = has_grown and self.sizes[-1] > 1.04 * self.sizes[-1 - lately]
        huge = unchecked or self.is_growing() or self.sizes[-1] > _DEGENERATE
        diverging = huge and self.loss > 1e4 * noise
        return Status.DIVERGING if diverging else Status.CONVERGED

    def status_at_limit(self) -> Status:
        """Tell how a run has ended that was allowed no further sweep."""
        is_huge = len(self.sizes) >= _LONG and self.sizes[-1] > _DEGENERATE
        return Status.DIVERGING if is_huge or self.is_growing() else Status.UNFINISHED


def judge(
    run: Run, n_swept: int, best: float, options: Options, noise: float
) -> Status:
    """Decide whether a run goes on.

    ``n_swept`` counts its sweeps on the present data, ``best`` is the lowest loss
    of any run, and ``noise`` is the rounding error of a loss.
    """
    # Rounding hides slow progress from a short window, so the second one is long.
    window, tol = max(9, n_swept // 5), options.tol
    settled = n_swept > 4 and run.gain(4) <= 4 * tol * run.loss - noise
    stalled = n_swept > window and run.gain(window) <= noise + 4 * tol * run.loss
    if settled or stalled or run.at_rest:
        return run.final_status(noise)
    if n_swept > 100 and run.diverges_slowly(max(tol, options.diverging_tol)):
        return Status.DIVERGING
    lag = run.loss - best - noise
    if options.is_costly and lag > 0 and run.is_growing():
        return Status.DIVERGING
    recent = 4 if options.is_costly else 10
    if n_swept > 10 and run.gain(recent) * HORIZON / recent < lag:
        return Status.PRUNED
    return Status.UNFINISHED


def best_run(runs: Sequence[Run], noise: float) -> Run:
    """Return the run with the lowest loss; of equals, the first that converged."""
    runs = [run for run in runs if run.parameters is not None] or runs
    runs = [run for run in runs if run.is_nearly_feasible] or runs
    lowest = min(runs, key=lambda run: run.loss)
    limit = lowest.loss * (1 + 1e-9) + 8 * noise
    tied = (run for run in runs if run.loss <= limit)
    return next((run for run in tied if run.status is Status.CONVERGED), lowest)


def group_runs(runs: Sequence[Run], noise: float) -> list[list[Run]]:
    """Group the runs by the minimum that they found, from the best down."""
    groups = [[best_run(runs, noise)]]
    for run in sorted(runs, key=lambda run: run.loss):
        if run.loss > groups[-1][0].loss * (1 + SAME) + 10 * noise:
            groups.append([run])
        elif run is not groups[0][0]:
            groups[-1].append(run)
    return groups
