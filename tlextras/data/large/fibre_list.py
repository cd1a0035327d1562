"""Products of CP and Tucker models with the observed fibres of an array.

Of a mostly missing array, only the n fibres along one mode that hold data are kept,
such as the visits at which J measures were taken. Without such a mode they are single
cells, and J is 1. Cells are (S, J, n) for S starts. What the dense code gets by a
product with a whole mode is here a look-up of each fibre's level, or a sum over the
fibres of a level.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from operator import mul

import tensorly as tl

from ...backend import Node, Tensor
from ...backend.indexing import scattered_sums, take_last
from ...backend.primitives import eye
from ...tenalg.linalg import kronecker_rows, row_pairs

Factors = Sequence[Tensor]  # (S, R, I) for each mode, or None for the identity


class FibreList(Node):
    """The level of each fibre in each mode, and None for the mode ``along`` them."""

    def __init__(self, shape: tuple[int, ...], index: tuple[Tensor, ...]) -> None:
        self.shape, self.index = shape, index
        self.listed = tuple(mode for mode, at in enumerate(index) if at is not None)
        self.along = next((mode for mode, at in enumerate(index) if at is None), None)

    def _flat(self, modes: Sequence[int]) -> Tensor:
        """Return each fibre's place in a table over some listed modes."""
        flat = self.index[modes[0]]
        for mode in modes[1:]:
            flat = flat * self.shape[mode] + self.index[mode]
        return flat

    def at(self, table: Tensor) -> Tensor:
        """Look up the cells in (S, all modes), where a mode may have length one."""
        modes = [mode for mode in self.listed if table.shape[mode + 1] > 1]
        if self.along is None:
            table = table[:, None]
        else:
            table = tl.moveaxis(table, self.along + 1, 1)
        table = table.reshape(*table.shape[:2], -1)
        return take_last(table, self._flat(modes)) if modes else table

    def sums(self, cells: Tensor, term: tuple[int, ...]) -> Tensor:
        """Add up cells to a table (S, all modes) over the modes of a term."""
        if self.along not in term and cells.shape[1] > 1:
            cells = cells.sum(1)[:, None]
        sizes = [self.shape[mode] if mode in term else 1 for mode in self.listed]
        if modes := [mode for mode in self.listed if mode in term]:
            sums = scattered_sums(cells, self._flat(modes), prod(sizes))
        else:
            sums = cells.sum(-1)
        if self.along is None:
            return sums.reshape(len(cells), *sizes)
        return tl.moveaxis(sums.reshape(*cells.shape[:2], *sizes), 1, self.along + 1)

    def factor(self, core: Tensor, factors: Factors, mode: int | None) -> Tensor:
        """Return a mode's factor. Single cells lie along a mode of ones, (S, R, 1)."""
        if mode is None:
            ones = 1 + 0 * core.reshape(len(core), -1, 1)
            return ones if core.ndim == 2 else ones[:, :1]
        if factors[mode] is None:
            return eye(self.shape[mode], core)[None]
        return factors[mode]

    def rows(self, core: Tensor, factors: Factors, skip: int | None = None) -> Tensor:
        """Multiply the listed modes' rows: (S, R, n), or for Tucker (S, PQ, n)."""
        modes = (mode for mode in self.listed if mode != skip)
        rows = [take_last(self.factor(core, factors, m), self.index[m]) for m in modes]
        return reduce(mul if core.ndim == 2 else kronecker_rows, rows)

    def _unfolded(self, core: Tensor, first: int | None = None) -> Tensor:
        """Return a Tucker core as (S, that of ``first`` x along, the other modes)."""
        front = [mode for mode in (first, self.along) if mode is not None]
        axes = [*front, *(mode for mode in self.listed if mode != first)]
        moved = tl.transpose(core, (0, *(mode + 1 for mode in axes)))
        return moved.reshape(len(core), prod(moved.shape[1 : len(front) + 1]), -1)

    def values(self, core: Tensor, factors: Factors, rows: Tensor = None) -> Tensor:
        """Return the cells of a model, whose `rows` may be at hand."""
        rows = self.rows(core, factors) if rows is None else rows
        along = self.factor(core, factors, self.along)
        if core.ndim == 2:
            return (core[..., None] * along).mT @ rows
        return along.mT @ (self._unfolded(core) @ rows)

    def core_product(self, cells: Tensor, core: Tensor, factors: Factors) -> Tensor:
        """Contract cells with all factors, to the shape of the core."""
        rows = self.rows(core, factors)
        inside = self.factor(core, factors, self.along) @ cells
        if core.ndim == 2:
            return (rows * inside).sum(-1)
        ranks = [core.shape[mode + 1] for mode in self.listed]
        found = (inside @ rows.mT).reshape(len(core), -1, *ranks)
        if self.along is None:
            return found[:, 0]
        return tl.moveaxis(found, 1, self.along + 1)

    def term_sums(
        self, cells: Tensor, weights: Tensor, factors: Factors, rows: Tensor
    ) -> list[Tensor]:
        """Add up cells times each term of CP within each mode's levels, (S, R, I)."""
        along = weights[..., None] * self.factor(weights, factors, self.along)
        sums = {}
        if self.along is None:
            terms = rows * cells
            terms *= along
        else:
            terms, sums[self.along] = rows * (along @ cells), along * (rows @ cells.mT)
        for mode in self.listed:
            sums[mode] = scattered_sums(terms, self.index[mode], self.shape[mode])
        return [sums[mode] for mode in range(len(self.shape))]

    def level_equations(
        self,
        cells: Tensor,
        weights: Tensor | None,
        core: Tensor,
        factors: Factors,
        mode: int,
    ) -> tuple[Tensor, Tensor | None]:
        """Return one mode's right-hand side (S, R, I) and Gram matrices (S, I, R, R).

        ``weights`` are (J, n), or None if the latter are not wanted. The weights of CP
        are left out of both, as they are estimated with the factor.
        """
        rows = self.rows(core, factors, mode)
        if mode == self.along:
            rows = rows if core.ndim == 2 else self._unfolded(core) @ rows
            right = rows @ cells.mT
            grams = None if weights is None else row_pairs(rows) @ weights.mT
        else:
            # Each fibre's equations in the components of its own mode, then in those of
            # this one, and then their sums within each level.
            along = self.factor(core, factors, self.along)
            right = along @ cells
            grams = None if weights is None else row_pairs(along) @ weights
            if core.ndim == 2:
                right = rows * right
                grams = None if grams is None else row_pairs(rows) * grams
            else:
                maps = self._unfolded(core, mode) @ rows
                maps = maps.reshape(len(maps), core.shape[mode + 1], -1, maps.shape[-1])
                right, grams = _through(maps, right, grams)
            levels = self.index[mode], self.shape[mode]
            right = scattered_sums(right, *levels)
            grams = None if grams is None else scattered_sums(grams, *levels)
        if grams is None:
            return right, None
        return right, grams.mT.reshape(len(grams), -1, right.shape[1], right.shape[1])


def _through(
    maps: Tensor, right: Tensor, grams: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return T h and T G T' for each fibre's T (S, P, Q, n), h and flattened G."""
    right = (maps * right[:, None]).sum(2)
    if grams is None:
        return right, None
    S, P, Q, n = maps.shape
    left = (maps[:, :, :, None] * grams.reshape(-1, 1, Q, Q, n)).sum(2)
    return right, (left[:, :, None] * maps[:, None]).sum(3).reshape(S, P * P, n)
