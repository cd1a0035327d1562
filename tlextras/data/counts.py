"""Counts as a list of those above zero, with the exposure of the observed cells."""

from typing import Any, Self

import numpy as np
import tensorly as tl
from scipy.sparse import issparse

from ..backend import Node, Placement, Tensor, compiled, map_arrays
from ..backend.primitives import highest, sum_axes
from ..tenalg.products import right_hand_side
from .cells import Cells, read_cell_weights
from .dense import Dense
from .large.fibre_list import FibreList
from .large.observed import ObservedCells, cheapest_layout
from .offsets import Term, other_axes


class Counts(Node):
    """The ``values`` (J, n) of the ``fibres`` that hold any count.

    ``exposure`` has all axes, with length one where it does not vary, and is zero in
    missing cells. It is scaled to add up to the counts, so the mean rate is one.
    """

    def __init__(self, fibres: FibreList, values: Tensor, exposure: Tensor) -> None:
        self.fibres, self.values, self.exposure = fibres, values, exposure

    @classmethod
    def of(cls, data: Dense, exposure: Tensor | None, name: str) -> tuple[Self, float]:
        """Check and list some data. Also returns their mean rate."""
        site = data.placement
        if data.storage == "sparse":
            fibres = FibreList(data.shape, data.values.index)
            values = data.values.stored[None]
        else:
            flags = data.values != 0
            flags = flags if flags.any() else ~flags
            along = cheapest_layout(flags)[0]
            listed = ObservedCells.of_array(data.values, flags, along, site)
            fibres, values = map_arrays(site.put, (listed.fibre_list, listed.values))
        if (values < 0).any():
            raise ValueError(
                f"{name} has negative values, down to {float(values.min()):g}. Pass "
                "counts as they are, neither centred nor less a background."
            )
        ones = np.ones([1] * len(data.shape))
        exposure = site.put(ones if exposure is None else exposure)
        if not data.is_complete:
            exposure = exposure * site.run(_collapsed, data.weights)
        if ((exposure <= 0) & (data.is_complete or data.seen())).any():
            raise ValueError(
                "exposure must be positive and finite in the observed cells. Put NaN "
                f"in {name} where there was no exposure."
            )
        whole = float(exposure.sum()) * data.size / np.prod(exposure.shape)
        rate = (float(values.sum()) or 1) / whole
        return cls(fibres, values, exposure * float(rate)), float(rate)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the modes."""
        return self.fibres.shape

    def null_deviance(self) -> Tensor:
        """Return the deviance of one rate for all cells."""
        exposure = self.fibres.at(self.exposure[None])[0] + 0 * self.values
        ratios = self.values / tl.where(exposure > 0, exposure, 1.0)
        return 2 * (self.values * tl.log(tl.where(ratios > 0, ratios, 1.0))).sum()

    def exposure_of(self, term: Term) -> Tensor:
        """Return that of each entry of an offset term, with all axes kept."""
        others = other_axes(len(self.shape), term)
        repeats = np.prod([self.shape[m] / self.exposure.shape[m] for m in others])
        return sum_axes(self.exposure, others) * float(repeats)


def exposure_of_levels(exposure: Tensor, factors: Any, mode: int) -> Tensor:
    """Return the MTTKRP of an exposure with factors (S, R, I): (S, R, I_mode or 1)."""
    pairs = zip(factors, exposure.shape, strict=True)
    summed = [f if size > 1 else f.sum(-1)[..., None] for f, size in pairs]
    return right_hand_side(exposure[None], 1 + 0 * factors[0][..., 0], summed, mode)


def _collapsed(seen: Tensor) -> Tensor:
    """Give a mask length one in the modes over which it does not vary."""
    for mode in range(seen.ndim):
        if (seen == highest(seen, mode)).all():
            seen = highest(seen, mode)
    return seen


def read_counts(cells: Cells, exposure: Any) -> tuple[Dense, Tensor | None]:
    """Read an array unless it is sparse. An exposure that is not valid becomes zero."""
    data = (cells if issparse(cells.values) else cells.in_memory()).read()
    if exposure is None:
        return data, None
    exposure = read_cell_weights(exposure, cells, "exposure")
    return data, Placement.of(exposure).run(_valid, exposure)


@compiled
def _valid(exposure: Tensor) -> Tensor:
    return tl.where((exposure > 0) & (exposure < np.inf), exposure, 0.0)
