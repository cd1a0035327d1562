"""Cores with entries that are held at zero."""

import numpy as np

from ..backend import Array, Node, Tensor
from ..backend.linalg import solve_gram


class CoreMask(Node):
    """The free entries of a core whose other entries are zero."""

    def __init__(self, mask: Array) -> None:
        self.mask = mask
        self.entries = np.flatnonzero(mask)
        self.indices = tuple(np.nonzero(mask))
        self.places = np.maximum(np.cumsum(mask) - 1, 0)

    def pairs(self, gram: Tensor, mode: int) -> Tensor:
        """Look up one mode's Gram matrix for every pair of free entries."""
        index = self.indices[mode]
        return gram[:, index[:, None], index[None, :]]

    def solve(self, cross: Tensor, hessian: Tensor) -> Tensor:
        """Return the core whose free entries solve the normal equations.

        A further last axis of ``cross`` holds several right-hand sides.
        """
        right = cross.reshape(len(cross), len(self.places), -1)[:, self.entries]
        free = solve_gram(hessian, right)[:, self.places] * self.mask.reshape(-1, 1)
        return free.reshape(cross.shape)
