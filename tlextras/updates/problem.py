"""The least-squares problem of a CP or Tucker fit, once its arguments are checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..backend import Array, Placement, Tensor, on_host
from ..constraints import Constraint
from ..data.dense import Dense
from ..data.labels import Labels
from ..data.offsets import Terms
from ..data.term_regression import MeanCurves


@dataclass(frozen=True)
class Problem:
    """The data as they are swept: in a safe unit, without offsets."""

    data: Dense
    terms: Terms
    offsets: list[Tensor]  # what was removed, with all axes kept
    total: float  # the sum of squares before that
    unit: float
    labels: Labels
    placement: Placement  # that of the result
    cell_weights: Tensor | None  # as they were given
    loss_unit: float  # that of a sum of squares, with the unit of the weights
    constraints: Mapping[Any, Constraint] = field(default_factory=dict)
    ridge: float = 0.0
    curves: MeanCurves | None = None  # if the offsets are splines
    unfitted: float = 0.0  # what those leave of the means of complete data
    constant: float = 0.0  # that and their roughness, which the sweeps leave out

    def mean_weight(self) -> float:
        """Return the mean of the positive weights, which multiplies the ridge."""
        if not self.data.is_weighted:
            return 1.0
        return float(self.data.counts((0,)).sum()) / self.data.n_observed()

    def roughness_of_means(self, means: Sequence[Array]) -> float:
        """Return the penalty of the mean curves of a whole fit, from the host."""
        if self.curves is None:
            return 0.0
        with on_host():
            batch = [each[None] for each in means]
            return float(self.curves.value(batch, self.terms)[0])
