"""A fit whose arguments are checked, but which has not been swept yet."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple

from ..results.fit import AnyFit
from ..solver import Monitor, NewRuns, Options, run_together


class Pending(NamedTuple):
    """The starts of a fit, and what makes the result once those have been swept."""

    starts: NewRuns
    finish: Callable


class PreparedFit(Generic[AnyFit]):
    """What `parafac`, `tucker` and `sca` make of their arguments."""

    options: Options

    def fit(self) -> AnyFit:
        """Search, and return the result."""
        raise NotImplementedError

    def _options_of_trial(self) -> Options:
        """Return options for a quick run from the solution, with one thing changed."""
        options = self.options.limited(1000, 1e-4)
        return replace(options, n_starts=1, verbose=False, monitor=Monitor())

    def try_nearby_minima(self) -> None:
        """Move ``init`` to a better minimum nearby, in a model that has many."""

    def from_init(self) -> Pending | None:
        """Return the run from ``init`` alone, if it can share a batch with others."""
        raise NotImplementedError

    def from_all_starts(self) -> Pending | None:
        """Return the starts of the whole search, if they can share a batch."""
        return None


def fit_together(
    prepared: Sequence[PreparedFit[AnyFit]], pending: Sequence[Pending | None]
) -> list[Callable[[], AnyFit]]:
    """Sweep the starts of several fits. Each call then gives a result."""
    run_together([each.starts for each in pending if each])
    pairs = zip(prepared, pending, strict=True)
    return [own.finish if own else each.fit for each, own in pairs]
