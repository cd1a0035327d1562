"""Check the arguments of a CP or Tucker fit once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import Array, Placement, map_arrays, to_host
from ...constraints import Constraint, ModeData, Spline, Unconstrained
from ...data.cells import Cells, sum_of_squares
from ...data.checks import some_of
from ...data.labels import Labels
from ...data.offsets import Terms, read_terms, remove_offsets


@dataclass(frozen=True)
class Problem:
    """The data as they are swept: on the host, in a safe unit, without offsets."""

    values: Array
    observed: Array | None
    terms: Terms
    offsets: list[Array]  # what was removed, with all axes kept
    total: float  # the sum of squares before that
    unit: float
    labels: Labels
    placement: Placement

    @classmethod
    def of(cls, cells: Cells, offsets: Any) -> "Problem":
        """Remove the terms that the ``offsets`` argument lists."""
        terms = read_terms(offsets, cells.labels)
        shape = cells.values.shape
        for term in terms:
            if all(size == 1 or mode in term for mode, size in enumerate(shape)):
                raise ValueError(
                    f"The term {term} in offsets has a constant for every cell, which "
                    "leaves nothing to fit. Leave out at least one mode."
                )
        removed, values = remove_offsets(cells.values, cells.observed, terms)
        total = sum_of_squares(cells.values)
        return cls(
            values,
            cells.observed,
            terms,
            removed,
            total,
            cells.unit,
            cells.labels,
            cells.placement,
        )

    def resolve(
        self, constraints: Any, ranks: Sequence[int | None], independent: bool
    ) -> dict[int, Constraint]:
        """Check the ``constraints`` argument, and settle each against the data."""
        if not isinstance(constraints, Mapping | None):
            raise TypeError(
                "constraints must map modes to constraints, such as "
                f"{{2: tlx.Smooth()}}, but is {constraints!r}."
            )
        resolved: dict[int, Constraint] = {}
        for key, constraint in (constraints or {}).items():
            mode = self.labels.mode(key, "constraints")
            title, rank = self.labels.title(mode), ranks[mode]
            if mode in resolved:
                raise ValueError(f"constraints names {title} twice. Give it one.")
            if not isinstance(constraint, Constraint):
                raise TypeError(
                    f"constraints[{key!r}] must be a constraint object, such as "
                    f"tlx.NonNegative() with its parentheses, but is {constraint!r}."
                )
            if rank is None:
                raise ValueError(
                    f"constraints names {title}, which has no components as its rank "
                    "is None. Give it a rank."
                )
            data = ModeData(
                self.values, self.observed, self.labels, mode, rank, independent
            )
            resolved[mode] = constraint.resolve(data)
        self._check_slabs(resolved)
        return dict(sorted(resolved.items()))

    def _check_slabs(self, constraints: Mapping[int, Constraint]) -> None:
        if self.observed is None:
            return
        for mode in range(self.values.ndim):
            constraint = constraints.get(mode)
            if isinstance(constraint, Spline) and constraint.has_basis:
                continue
            others = tuple(np.delete(range(self.values.ndim), mode))
            if len(empty := np.flatnonzero(~self.observed.any(others))):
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
