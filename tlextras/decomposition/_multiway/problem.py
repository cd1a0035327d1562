"""Check the arguments of a CP or Tucker fit once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...backend import Placement, Tensor, map_arrays, to_host
from ...constraints import Constraint, ModeData, Spline, Unconstrained
from ...constraints.combining import combined, read_mapping
from ...data.cells import Cells, in_safe_unit
from ...data.checks import check_number, some_of
from ...data.dense import Dense
from ...data.labels import Labels
from ...data.offsets import Terms, read_terms
from ...data.weights import read_cell_weights, weighed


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

    @classmethod
    def of(cls, cells: Cells, offsets: Any, cell_weights: Any = None) -> "Problem":
        """Weigh the cells, and remove the terms that the ``offsets`` argument lists."""
        terms = read_terms(offsets, cells.labels)
        shape = cells.shape
        for term in terms:
            if all(size == 1 or mode in term for mode, size in enumerate(shape)):
                raise ValueError(
                    f"The term {term} in offsets has a constant for every cell, which "
                    "leaves nothing to fit. Leave out at least one mode."
                )
        data, unit = in_safe_unit(cells.read(), cells.placement.dtype)
        if cell_weights is not None:
            cell_weights = read_cell_weights(cell_weights, cells)
        data, cell_weights, heaviest = weighed(data, cell_weights)
        removed, rest = data.without_offsets(terms)
        about = cells.labels, cells.placement, cell_weights, heaviest * unit**2
        return cls(rest, terms, removed, data.total, unit, *about)

    def under(
        self,
        constraints: Any,
        ranks: Sequence[int | None],
        independent: bool,
        ridge: Any,
    ) -> "Problem":
        """Check ``constraints`` and ``ridge``, and settle each against the data."""
        resolved: dict[int, Constraint] = {}
        for key, given in read_mapping(constraints, "{2: tlx.Smooth()}").items():
            mode = self.labels.mode(key, "constraints")
            title, rank = self.labels.title(mode), ranks[mode]
            if mode in resolved:
                raise ValueError(
                    f"constraints names {title} twice. Give it one, or a list."
                )
            constraint = combined(given, f"constraints[{key!r}]")
            if rank is None:
                raise ValueError(
                    f"constraints names {title}, which has no components as its rank "
                    "is None. Give it a rank."
                )
            data = ModeData(
                self.data, self.labels, mode, rank, independent, self.placement.dtype
            )
            resolved[mode] = constraint.resolve(data)
        self._check_slabs(resolved)
        ridge = check_number(ridge, "ridge", 0)
        return replace(self, constraints=dict(sorted(resolved.items())), ridge=ridge)

    def swept_ridge(self) -> float:
        """Return the ridge times the mean of the positive weights, as swept."""
        if not (self.data.graded and self.ridge):
            return self.ridge
        total = float(self.data.counts((0,)).sum())
        return self.ridge * total / int(self.data.seen().sum())

    def _check_slabs(self, constraints: Mapping[int, Constraint]) -> None:
        if self.data.is_complete:
            return
        for mode in range(len(self.data.shape)):
            constraint = constraints.get(mode)
            if isinstance(constraint, Spline) and constraint.has_basis:
                continue
            if len(empty := np.flatnonzero(self.data.observed_share(mode) == 0)):
                raise ValueError(
                    f"tensor has no observed cell at level "
                    f"{some_of(self.labels.texts(mode, empty))} of "
                    f"{self.labels.title(mode)}. Leave it out, or give that mode a "
                    "spline to interpolate it."
                )


def bind_all(
    constraints: Mapping[int, Constraint], shape: Sequence[int]
) -> list[Constraint]:
    """Return an updater for every mode, with its arrays on the host."""
    return [
        map_arrays(to_host, constraints.get(mode, Unconstrained()).bind(size))
        for mode, size in enumerate(shape)
    ]
