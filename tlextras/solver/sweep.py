"""What a model gives the driver."""

from typing import Any, NamedTuple

import numpy as np

from ..backend import Cost, Node, Placement, Tensor
from ..backend.placement import LARGE
from .options import Options
from .stopping import Run, Status, judge


class Step(NamedTuple):
    """What one sweep returns for a batch of S starts."""

    parameters: Any
    loss: Tensor  # (S,)
    term_squares: Tensor  # (S,) of the separate terms, which grow if they diverge
    warm_start: Any = None  # for the inner iterations of the next sweep
    gap: Tensor | None = None  # (S,) the relative feasibility gap of ADMM


class Sweep(Node):
    """One ALS iteration over all parameters, as a pure function.

    A subclass holds the data, wherever they lie. ``total`` is their sum of squares,
    as a host array of shape ().
    """

    total: Tensor
    #: Whether no sweep raises the loss. If one may, each `Step` has a ``gap``.
    descends = True

    def __call__(self, parameters: Any, warm_start: Any = None) -> Step:
        """Update a nested tuple of arrays, each with a leading axis of S starts."""
        raise NotImplementedError

    def status(
        self, run: Run, n_swept: int, best: float, options: Options, noise: float
    ) -> Status:
        """Decide whether a run goes on, after ``n_swept`` sweeps of these data."""
        return judge(run, n_swept, best, options, noise)

    def warm_start(self, parameters: Any, previous: Any) -> Any:
        """Return the warm start for the next ten sweeps. It is never extrapolated."""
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
        """Return the cells of one start, as ``host_cells`` counts them."""
        return self.cells()[0]

    def cost(self) -> Cost:
        """Estimate the arithmetic and the launches of one sweep."""
        raise NotImplementedError

    def site(self, options: Options, n_runs: int | None = None) -> Placement:
        """Return where to sweep all starts, or some runs. The precision is the same.

        The device gets a batch that is worth its launches. It also keeps its data if
        they are large, or if a single sweep would not repay their transfer.
        """
        device, size = options.placement, self.cells()[0]
        site = device.for_work(max(size, self.work() * options.n_starts))
        if not device.counts_launches or size >= LARGE:
            return site
        if options.n_iter_max == 1 and device.for_work(size) == device:
            return device
        cost = self.cost()
        if not cost.is_worth_launching(options.n_starts):
            return site.on_host()
        if cost.is_worth_launching(n_runs or options.n_starts):
            return device
        return device.on_host()

    def noise(self, options: Options) -> float:
        """Return the rounding error of a loss that is found by subtraction."""
        return float(np.finfo(self.site(options).dtype).eps) * float(self.total)
