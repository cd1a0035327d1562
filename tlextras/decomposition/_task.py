"""A fit whose arguments are checked, but which has not been swept yet."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

from ..backend import Placement
from ..solver import Options, Run, Sweep, run_together
from ._result import AnyFit


class Single(NamedTuple):
    """A fit as one run of one sweep, and what turns that run into the result."""

    sweep: Sweep
    run: Run
    finish: Callable


class Task(Generic[AnyFit]):
    """What `parafac`, `tucker` and `sca` make of their arguments."""

    options: Options
    site: Placement  # of the data

    def fit(self) -> AnyFit:
        """Search, and return the result."""
        with self.site.with_all_cores():
            return self._fit()

    def _fit(self) -> AnyFit:
        raise NotImplementedError

    def look_around(self) -> None:
        """Move ``init`` to a better minimum nearby, in a model that has many."""

    def single(self) -> Single | None:
        """Return the run from ``init`` alone, if it can share a batch with others."""
        raise NotImplementedError


def fit_together(tasks: Sequence[Task[AnyFit]]) -> list[Callable[[], AnyFit]]:
    """Sweep tasks of equal options from their ``init``. Each call gives a result."""
    singles = [task.single() for task in tasks]
    if batch := [each for each in singles if each]:
        sweeps, runs, _ = zip(*batch, strict=True)
        run_together(sweeps, runs, tasks[0].options)
    pairs = zip(tasks, singles, strict=True)
    return [single.finish if single else task.fit for task, single in pairs]
