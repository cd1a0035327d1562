"""The five keywords that every fit shares."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Placement
from ..data.checks import check_integer, check_number, check_random_state
from ..data.limits import MAX_STARTS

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

    def for_starts(self, n_iter_max: int, tol: float | None = None) -> "Options":
        """Return options for a small stand-in problem, which the host solves.

        Such a problem is too small to gain from a device or from compiling, and
        the host gives every backend the same starts.
        """
        return replace(
            self,
            n_iter_max=n_iter_max,
            tol=self.tol if tol is None else tol,
            placement=Placement("numpy", np.dtype(np.float64)),
        )


def read_options(
    n_starts: Any,
    n_iter_max: Any,
    tol: Any,
    random_state: Any,
    verbose: Any,
    *,
    default_starts: int,
    placement: Placement,
) -> Options:
    """Check the user's keywords."""
    n_starts = default_starts if n_starts is None else n_starts
    return Options(
        n_starts=check_integer(n_starts, "n_starts", 1, MAX_STARTS),
        n_iter_max=check_integer(n_iter_max, "n_iter_max", 1),
        tol=check_number(tol, "tol", 0),
        rng=check_random_state(random_state),
        verbose=bool(verbose),
        placement=placement,
    )
