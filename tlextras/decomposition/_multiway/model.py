"""What the CP and the Tucker model have in common."""

from collections.abc import Sequence
from copy import copy
from math import prod
from typing import NamedTuple, Self

import numpy as np

from ...backend import Array, Node, Tensor, on_host
from ...backend.linalg import eye, inner, mean_last, unit_rows
from ...constraints import Constraint, Fixed
from ...data.dense import Dense
from ...data.offsets import CENTRED, MEAN, WHOLE, Blocks, Terms, projection_blocks
from .._core_mask import CoreMask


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


class Model(Node):
    """The updates of one kind of model, for given constraints and offset terms.

    ``ranks`` is None for an unreduced mode, and ``updaters`` are bound constraints.
    Where ``bases`` has rows (m, I), the data have m levels, but the factor has I. All
    losses include the `penalty`.
    """

    diagonal = False  # whether the core is a vector of weights
    core_mask: CoreMask | None = None
    non_negative = False  # whether the core is
    ridge: Tensor | None = None  # of shape ()

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Sequence[int | None],
        updaters: Sequence[Constraint],
        terms: Terms,
    ) -> None:
        self.ranks, self.terms = tuple(ranks), terms
        self.blocks = projection_blocks(terms, len(shape))
        self.shape, self.updaters = tuple(shape), tuple(updaters)
        self.bases: tuple[Tensor, ...] = (None,) * len(shape)
        # A component that vanishes gets one of these allowed directions instead.
        self.spares: tuple[Tensor, ...] = tuple(map(spare_rows, updaters, ranks, shape))

    def on(
        self,
        shape: Sequence[int],
        updaters: Sequence[Constraint],
        bases: Sequence[Array | None],
    ) -> Self:
        """Return the same model for another array, or with fewer constraints."""
        model = copy(self)
        model.shape, model.updaters = tuple(shape), tuple(updaters)
        model.bases, spares = tuple(bases), list(self.spares)
        for mode, size in enumerate(shape):
            if updaters[mode] is not self.updaters[mode]:
                spares[mode] = spare_rows(updaters[mode], self.ranks[mode], size)
        model.spares = tuple(spares)
        return model

    def with_terms(self, terms: Terms) -> Self:
        """Return the same model with other offsets."""
        model = copy(self)
        model.terms, model.blocks = terms, projection_blocks(terms, len(self.shape))
        return model

    def with_ridge(self, ridge: float) -> Self:
        """Return the same model with another ridge."""
        model = copy(self)
        model.ridge = np.array(ridge) if ridge else None
        return model

    def penalty(self, parameters: Parameters) -> Tensor:
        """Return the ridge's part of the loss, for `normalised` factors."""
        core = parameters.core
        return 0.0 if self.ridge is None else self.ridge * inner(core, core)

    def ridge_for(self, core: Tensor, mode: int) -> Tensor | None:
        """Return the matrix by which a factor is penalised, before `normalised`."""
        if self.ridge is None:
            return None
        return self.ridge * (core * core)[..., None] * eye(core.shape[1], core)

    def own_penalty(self, solution: Parameters) -> float:
        """Return the `penalty` of one start on the host."""
        return float(self.ridge or 0) * float((solution.core**2).sum())

    def rotates(self, mode: int) -> bool:
        """Tell whether a mode's components may be mixed, and so kept orthonormal."""
        return False

    def short(self, factor: Tensor, mode: int) -> Tensor:
        """Return a factor as the data meet it."""
        return factor if self.bases[mode] is None else factor @ self.bases[mode].mT

    def long(self, cross: Tensor, mode: int) -> Tensor:
        """Return a product with the data as the factor meets it."""
        return cross if self.bases[mode] is None else cross @ self.bases[mode]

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

    def grams(
        self, core: Tensor, parts: Sequence[Tensor], blocks: Blocks, mode: int
    ) -> tuple[Tensor, Tensor | None]:
        """Return the ``gram`` and the ``mean_gram`` of one mode's regression."""
        if len(blocks) == 1 and blocks[0][mode] == WHOLE:
            return self.block_gram(core, parts, blocks[0], mode), None
        grams = [(b[mode], self.block_gram(core, parts, b, mode)) for b in blocks]
        centred = [gram for part, gram in grams if part != MEAN]
        if all(part == WHOLE for part, _ in grams):
            return sum(centred[1:], centred[0]), None
        means = [gram for part, gram in grams if part != CENTRED]
        zero = 0 * grams[0][1]
        return sum(centred, zero), sum(means, zero)

    def block_gram(
        self, core: Tensor, parts: Sequence[Tensor], block: tuple[int, ...], mode: int
    ) -> Tensor:
        """Return one block's share of the Gram matrix of a mode's regression."""
        raise NotImplementedError

    def improve(
        self, data: Tensor, parameters: Parameters, weights: Tensor | None = None
    ) -> tuple[Parameters, Tensor]:
        """Update every factor once. Also returns the loss minus that of no model.

        ``data`` is (1 or S, ...) and free of offsets. With ``weights`` of its shape,
        it is the cells times those.
        """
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
            (6 + weighted * 3 * len(spare)) * prod(spare.shape)
            + updater.workspace(*spare.shape)
            for spare, updater in zip(self.spares, self.updaters, strict=True)
            if spare is not None
        )

    def starting_core(self, data: Dense, factors: tuple[Array, ...]) -> Array:
        """Return a core for one start's factors, on the host."""
        raise NotImplementedError

    def hides_core(self, parameters: Parameters) -> bool:
        """Tell whether the offsets can absorb some change of the core."""
        raise NotImplementedError

    def canonical(self, parameters: Parameters) -> Parameters:
        """Return a batch of one in the stated scale, order and signs, on the host."""
        raise NotImplementedError


def spare_rows(updater: Constraint, rank: int | None, size: int) -> Array | None:
    """Return some allowed components of length one."""
    if rank is None:
        return None
    with on_host():
        rows = np.random.default_rng(0).random((rank, size))
        return unit_rows(updater.project(rows), 0.0)[0]
