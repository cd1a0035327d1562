"""The CP and Tucker updates together with their data, as the driver takes them."""

from copy import copy
from itertools import zip_longest
from math import prod
from typing import Any, Self

from ..backend import HOST, Cost, Tensor, with_batch
from ..backend.costs import CELL
from ..data.dense import Dense
from ..solver import Step, Sweep
from .model import Model, Parameters


class TensorSweep(Sweep):
    """One ALS iteration on complete data, or of CP without offsets on any data.

    ``discarded`` is added to every loss: it is what a compression has left out.
    """

    _DATA: tuple[str, ...] = ("values", "weights", "total", "share")

    def __init__(self, model: Model, data: Dense, discarded: float = 0.0) -> None:
        self.model, self.values, self.weights = model, data.values, data.weights
        # Offsets may have left nothing, and the driver divides by the total.
        self.total = HOST.put(max(data.total + discarded, 1e-30))
        self.share = HOST.put(
            data.observed_share(0).mean() if data.weights is not None else 1.0
        )

    def __call__(self, parameters: Any, warm_start: None = None) -> Step:
        """Update every factor once."""
        data, weights = self._batch()
        parameters, value = self.model.update(data, parameters, weights)
        return Step(parameters, self.total + value, self.term_squares(parameters))

    def term_squares(self, parameters: Parameters) -> Tensor:
        """Return the terms' sum of squares in as many cells as the data's counts."""
        return self.share * self.model.term_squares(parameters)

    def _batch(self) -> tuple[Tensor, Tensor]:
        cells = self.values, self.weights
        return with_batch(cells) if self.values.ndim == len(self.model.shape) else cells

    def data(self) -> tuple[Any, ...]:
        """Return the cells, and what is counted from them."""
        return tuple(getattr(self, name) for name in self._DATA)

    def with_data(self, data: Any) -> Self:
        """Return this sweep with other `data`."""
        sweep = copy(self)
        vars(sweep).update(zip_longest(self._DATA, data or ()))
        return sweep

    def cells(self) -> tuple[int, int]:
        """Return the size of the data and of one start's working arrays."""
        return prod(self.model.shape), self.model.workspace(self.weights is not None)

    def cost(self) -> Cost:
        """Add the passes over the working arrays to the cost of the model."""
        size, working = self.cells()
        return self.model.cost(size) + Cost(CELL * working)

    def wrap(self, parameters: Parameters) -> Any:
        """Return what this sweep needs of one start."""
        return parameters

    def resume(self, parameters: Parameters, data: Dense) -> Any:
        """Return what this sweep needs of a solution that fits already."""
        return parameters

    def unwrap(self, parameters: Any) -> Parameters:
        """Undo `wrap`."""
        return parameters
