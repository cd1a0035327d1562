"""Check the arguments of a CP or Tucker fit once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...backend import Placement, Tensor, map_arrays, to_host
from ...constraints import Constraint, ModeData, Spline, Unconstrained
from ...data.cells import Cells, in_safe_unit
from ...data.checks import some_of
from ...data.dense import Dense
from ...data.labels import Labels
from ...data.offsets import Terms, read_terms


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
    constraints: Mapping[int, Constraint] = field(default_factory=dict)

    @classmethod
    def of(cls, cells: Cells, offsets: Any) -> "Problem":
        """Remove the terms that the ``offsets`` argument lists."""
        terms = read_terms(offsets, cells.labels)
        shape = cells.shape
        for term in terms:
            if all(size == 1 or mode in term for mode, size in enumerate(shape)):
                raise ValueError(
                    f"The term {term} in offsets has a constant for every cell, which "
                    "leaves nothing to fit. Leave out at least one mode."
                )
        data, unit = in_safe_unit(cells.read(), cells.placement.dtype)
        removed, rest = data.without_offsets(terms)
        return cls(
            rest, terms, removed, data.total, unit, cells.labels, cells.placement
        )

    def under(
        self, constraints: Any, ranks: Sequence[int | None], independent: bool
    ) -> "Problem":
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
                self.data, self.labels, mode, rank, independent, self.placement.dtype
            )
            resolved[mode] = constraint.resolve(data)
        self._check_slabs(resolved)
        return replace(self, constraints=dict(sorted(resolved.items())))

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
