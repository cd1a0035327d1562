"""What a model gives the driver."""

from typing import Any

import numpy as np

from ..backend import (
    Node,
    Tensor,
)
from .options import Options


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
