"""The keywords that every fit shares, and the calls to a user's callback."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
import tensorly as tl

from ..backend import Placement, Transfers, using
from ..data.checks import check_integer, check_number, check_random_state
from ..data.limits import MAX_STARTS

N_ITER_MAX = 5000
TOL = 1e-9


@dataclass(frozen=True)
class Progress:
    """What the ``callback`` of a fit receives.

    Attributes
    ----------
    n_sweeps : int
        The sweeps so far, in all stages of the search. Starts that are swept together
        count once.
    loss : float
        The lowest loss so far, plus any penalty. Some stages work on other problems,
        and leave it as it is. A pilot fit comes before any loss, and so makes no call.
    seconds : float
        The time since the search began.
    """

    n_sweeps: int
    loss: float
    seconds: float


Callback = Callable[[Progress], Any] | None


class Monitor:
    """The progress of one fit, which all stages of its search share."""

    def __init__(self, callback: Callback = None) -> None:
        if not (callback is None or callable(callback)):
            raise TypeError(
                "callback must be a function that takes the progress of the fit, but "
                f"is {callback!r}."
            )
        self.callback, self.backend = callback, tl.get_backend()
        self.n_sweeps, self.is_stopped = 0, False
        self.loss, self.unit, self.shift, self.start = inf, 1.0, 0.0, perf_counter()

    def begin(self, unit: float, shift: float = 0.0) -> None:
        """Let a user see each loss as ``(loss + shift) * unit``."""
        self.unit, self.shift = unit, shift

    def note(self, loss: float) -> None:
        """Keep a loss that was found without a sweep."""
        self.loss = min(self.loss, loss)

    def report(self, n_sweeps: int, loss: float) -> None:
        """Count some sweeps, and call the callback unless it has asked for an end."""
        self.n_sweeps += n_sweeps
        self.note(loss)
        if self.callback is None or self.is_stopped or self.loss == inf:
            return
        shown = float((self.loss + self.shift) * self.unit)
        progress = Progress(self.n_sweeps, shown, perf_counter() - self.start)
        with using(self.backend):  # small work may have switched to NumPy
            self.is_stopped = bool(self.callback(progress))


@dataclass(frozen=True)
class Options:
    """How to run a fit, and where."""

    n_starts: int
    n_iter_max: int
    tol: float
    rng: np.random.Generator
    verbose: bool
    placement: Placement
    rational: bool = True  # whether the first start is, unless one is given
    may_end_early: bool = False  # once some starts agree, if their number is a default
    is_costly: bool = False  # so that only the best start goes on for its last digits
    diverging_tol: float = 0.0  # if above ``tol``, that of runs which diverge
    #: What the losses of this stage lack of those of the fit. Infinite if `aside`.
    discarded: float = 0.0
    monitor: Monitor = field(default_factory=Monitor)
    transfers: Transfers = field(default_factory=Transfers)

    @property
    def is_stopped(self) -> bool:
        """Whether the callback has asked for an end."""
        return self.monitor.is_stopped

    def aside(self) -> "Options":
        """Return options for a stage whose losses are not those of the fit."""
        return replace(self, discarded=inf)

    def limited(self, n_iter_max: int, tol: float | None = None) -> "Options":
        """Return options for one stage of a fit."""
        tol = self.tol if tol is None else tol
        return replace(self, n_iter_max=n_iter_max, tol=tol)


def read_options(
    placement: Placement,
    default_starts: int,
    init: Any,
    n_starts: Any,
    n_iter_max: Any,
    tol: Any,
    random_state: Any,
    verbose: Any,
    callback: Any,
) -> tuple[Options, Any]:
    """Check the user's keywords. Also returns ``init``, if that is a solution."""
    word = init if isinstance(init, str) else "svd"
    if word not in ("svd", "random"):
        raise ValueError(f'init must be "svd", "random" or a fit, but is {init!r}.')
    init = None if isinstance(init, str) else init
    count = n_starts
    if n_starts is None:
        count = default_starts if init is None else 1
    options = Options(
        n_starts=check_integer(count, "n_starts", 1, MAX_STARTS),
        n_iter_max=check_integer(n_iter_max, "n_iter_max", 1),
        tol=check_number(tol, "tol", 0),
        rng=check_random_state(random_state),
        verbose=bool(verbose),
        placement=placement,
        rational=word == "svd",
        may_end_early=n_starts is None,
        monitor=Monitor(callback),
    )
    return options, init
