"""The keywords that every fit shares."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from ..backend import Placement, Transfers
from ..data.checks import check_integer, check_number, check_random_state
from ..data.limits import MAX_STARTS
from .monitor import Monitor

N_ITER_MAX = 5000
TOL = 1e-9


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
