"""What the CP and the Tucker model have in common."""

from collections.abc import Sequence
from copy import copy
from math import prod
from typing import NamedTuple, Self

import numpy as np

from ...backend import Array, Node, Tensor, on_host
from ...backend.linalg import mean_last, unit_rows
from ...constraints import Constraint, Fixed, Regression
from ...data.offsets import CENTRED, MEAN, WHOLE, Blocks, Terms, projection_blocks


class Parameters(NamedTuple):
    """A batch of solutions. A factor is (S, R, I), or None for an unreduced mode."""

    core: Tensor  # (S, R) for CP, (S, R_0, ..., R_N-1) for Tucker
    factors: tuple[Tensor, ...]

    def with_factor(self, mode: int, factor: Tensor) -> "Parameters":
        """Return these parameters with one factor replaced."""
        factors = (*self.factors[:mode], factor, *self.factors[mode + 1 :])
        return Parameters(self.core, factors)


def gram_parts(factor: Tensor, split: bool) -> tuple[Tensor, ...]:
    """Return a factor's Gram matrix and, if ``split``, its centred and mean parts."""
    if not split:
        return (factor @ factor.mT,)
    means = mean_last(factor)
    centred = factor - means
    parts = centred @ centred.mT, factor.shape[-1] * means @ means.mT
    return (parts[0] + parts[1], *parts)


def split_modes(shape: Sequence[int]) -> int:
    """Return where to cut the modes into two groups of about equal size."""
    return min(range(1, len(shape)), key=lambda at: prod(shape[:at]) + prod(shape[at:]))


class Model(Node):
    """The updates of one kind of model, for given constraints and offset terms.

    ``ranks`` is None for an unreduced mode, and ``updaters`` are bound constraints.
    """

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Sequence[int | None],
        updaters: Sequence[Constraint],
        terms: Terms,
    ) -> None:
        self.ranks, self.terms = tuple(ranks), terms
        self.blocks = projection_blocks(terms, len(shape))
        self._set_modes(shape, updaters)

    def _set_modes(self, shape: Sequence[int], updaters: Sequence[Constraint]) -> None:
        self.shape, self.updaters = tuple(shape), tuple(updaters)
        # A component that vanishes gets one of these allowed directions instead.
        rng = np.random.default_rng(0)
        self.spares: tuple[Tensor, ...] = tuple(
            None if rank is None else _allowed_rows(updater, rng.random((rank, size)))
            for size, rank, updater in zip(shape, self.ranks, updaters, strict=True)
        )

    def on(self, shape: Sequence[int], updaters: Sequence[Constraint]) -> Self:
        """Return the same model for an array of another shape."""
        model = copy(self)
        model._set_modes(shape, updaters)
        return model

    def free_modes(self) -> list[int]:
        """Return the modes whose factor is estimated."""
        return [
            mode
            for mode, rank in enumerate(self.ranks)
            if rank is not None and not isinstance(self.updaters[mode], Fixed)
        ]

    def blocks_for(self, weights: Tensor | None) -> Blocks:
        """Return the blocks of P. A weighted step gets data without their offsets."""
        return self.blocks if weights is None else ((WHOLE,) * len(self.shape),)

    def parts(self, factor: Tensor | None, blocks: Blocks) -> tuple[Tensor, ...] | None:
        """Return the parts of a factor's Gram matrix that the blocks need."""
        return None if factor is None else gram_parts(factor, any(map(any, blocks)))

    def regression(
        self, core: Tensor, parts: Sequence[Tensor], blocks: Blocks, mode: int
    ) -> Regression:
        """Return the Gram matrices of one mode's regression, without its data."""
        grams = [(b[mode], self.block_gram(core, parts, b, mode)) for b in blocks]
        centred = [gram for part, gram in grams if part != MEAN]
        if all(part == WHOLE for part, _ in grams):
            return Regression(None, sum(centred[1:], centred[0]))
        means = [gram for part, gram in grams if part != CENTRED]
        zero = 0 * grams[0][1]
        return Regression(None, sum(centred, zero), sum(means, zero))

    def block_gram(
        self, core: Tensor, parts: Sequence[Tensor], block: tuple[int, ...], mode: int
    ) -> Tensor:
        """Return one block's share of the Gram matrix of a mode's regression."""
        raise NotImplementedError

    def improve(
        self, data: Tensor, parameters: Parameters, weights: Tensor | None = None
    ) -> tuple[Parameters, Tensor]:
        """Update every factor once. Also returns the loss minus that of no model.

        ``data`` is (1 or S, ...) and free of offsets. ``weights`` (1, ...) is one
        in observed cells; both are zero in the others.
        """
        raise NotImplementedError

    def expand(self, parameters: Parameters) -> Tensor:
        """Return the model's values, (S, I_0, ..., I_N-1)."""
        raise NotImplementedError

    def squares(self, parameters: Parameters) -> Tensor:
        """Return the sum of squares of the terms that could cancel each other."""
        raise NotImplementedError

    def scaled(self, core: Tensor, mode: int, multipliers: Tensor) -> Tensor:
        """Multiply the core by (S, R) numbers, one for each component of a mode."""
        raise NotImplementedError

    def normalised(self, parameters: Parameters, mode: int) -> Parameters:
        """Move the lengths of one factor's components into the core."""
        rows, norms = unit_rows(parameters.factors[mode], self.spares[mode])
        core = self.scaled(parameters.core, mode, norms)
        return Parameters(core, parameters.with_factor(mode, rows).factors)

    def workspace(self, weighted: bool) -> int:
        """Return the number of cells in one start's working arrays."""
        return sum(
            6 * rank * size
            + updater.workspace(rank, size)
            + weighted * 3 * rank**2 * size
            for size, rank, updater in zip(
                self.shape, self.ranks, self.updaters, strict=True
            )
            if rank is not None
        )

    def starting_core(self, values: Array, factors: tuple[Array, ...]) -> Array:
        """Return a core for one start's factors, on the host."""
        raise NotImplementedError

    def hides_core(self, parameters: Parameters) -> bool:
        """Tell whether the offsets can absorb some change of the core."""
        raise NotImplementedError

    def canonical(self, parameters: Parameters) -> Parameters:
        """Return a batch of one in the stated scale, order and signs, on the host."""
        raise NotImplementedError


def _allowed_rows(updater: Constraint, rows: Array) -> Array:
    with on_host():
        return unit_rows(updater.project(rows), 0.0)[0]
