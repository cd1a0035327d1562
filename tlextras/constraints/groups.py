"""A factor whose components lie in one of two sets."""

import numpy as np
import tensorly as tl

from ..backend import Array, Cost, Tensor
from .interface import Constraint
from .regression import Regression


class Groups(Constraint):
    """The components that are ``flagged`` obey one constraint, the others another."""

    keeps_order = True

    def __init__(self, flagged: Array, first: Constraint, second: Constraint) -> None:
        self.parts, self.level = (first, second), first.level
        self.penalised = first.penalised
        self.flags = flagged[:, None], ~flagged[:, None]
        self.members = np.flatnonzero(flagged), np.flatnonzero(~flagged)
        self.places = np.argsort(np.concatenate(self.members))

    def span(self) -> Array | None:
        """Return that of the first group, which the second must share."""
        return self.parts[0].span()

    def project(self, components: Tensor) -> Tensor:
        """Project each of the rows of (..., R, I) on its own set."""
        return tl.where(self.flags[0], *(p.project(components) for p in self.parts))

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Update one group with the other held, and then the other."""
        found = [current[:, rows] for rows in self.members]
        for at, rows in enumerate(self.members):
            own = regression.of_some(current, rows, self.flags[1 - at])
            found[at] = self.parts[at].update(found[at], own)
            current = tl.concatenate(found, axis=1)[:, self.places]
        return current

    def workspace(self, rank: int, size: int) -> int:
        """Return that of one constraint on all components."""
        return self.parts[0].workspace(rank, size)

    def cost(self, rank: int, size: int) -> Cost:
        """Add up those of the groups."""
        first, second = self.parts
        flagged = len(self.members[0])
        return first.cost(flagged, size) + second.cost(rank - flagged, size)
