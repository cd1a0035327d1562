"""The ALS updates of CP.

The modes are cut into two groups. One product with the data serves all updates
of a group, so a sweep reads the data twice whatever their order.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from operator import mul

import numpy as np
import tensorly as tl

from ...backend import Array, Tensor
from ...backend.linalg import eye, inner, solve_gram, unit_rows
from ...backend.products import contract_group, contract_others, split_modes
from ...constraints import Fixed, Regression
from ...data.dense import Dense
from .._multiway.model import Model, Parameters, gram_parts
from .._signs import largest_entry_signs, signs_of


def _pairs(factor: Tensor) -> Tensor:
    """Return the products of all pairs of components, (S, R * R, I)."""
    pairs = factor[:, :, None] * factor[:, None]
    return pairs.reshape(factor.shape[0], -1, factor.shape[-1])


class CP(Model):
    """A weighted sum of outer products of unit vectors. The core holds the weights."""

    diagonal = True

    def block_gram(
        self, core: Tensor, parts: Sequence[Tensor], block: tuple[int, ...], mode: int
    ) -> Tensor:
        """Multiply the other modes' parts, entry by entry."""
        return reduce(mul, (parts[m][b] for m, b in enumerate(block) if m != mode))

    def improve(
        self, data: Tensor, parameters: Parameters, weights: Tensor | None = None
    ) -> tuple[Parameters, Tensor]:
        """Update every factor once, with the weights in it."""
        core, factors = parameters.core, list(parameters.factors)
        blocks, cut = self.blocks_for(weights), split_modes(self.shape)
        free, ridge = self.free_modes() or [0], self.ridge
        # No update meets the first free factor as it is, nor the last as it will be.
        parts = [
            self.parts(None if m == free[0] else f, blocks)
            for m, f in enumerate(factors)
        ]
        short = list(map(self.short, factors, range(len(factors))))
        ridge = None if ridge is None else ridge * eye(core.shape[1], core)[None]
        for own, other in (
            (slice(cut), slice(cut, None)),
            (slice(cut, None), slice(cut)),
        ):
            modes = range(len(factors))[own]
            if not set(free) & set(modes):
                continue
            leading = other.start is None
            partial = contract_group(data, short[other], leading)
            if weights is not None:
                counts = contract_group(
                    weights, [*map(_pairs, factors[other])], leading
                )
            for at, mode in enumerate(modes):
                if mode not in free:
                    continue
                cross = self.long(contract_others(partial, short[own], at), mode)
                problem = Regression(cross, *self.grams(core, parts, blocks, mode))
                if weights is not None:
                    grams = contract_others(counts, [*map(_pairs, factors[own])], at).mT
                    grams = grams.reshape(*grams.shape[:2], *problem.gram.shape[1:])
                    problem = problem._replace(level_grams=grams)
                problem = problem.plus(ridge)
                if isinstance(self.updaters[mode], Fixed):
                    core = _best_weights(problem, factors[mode])
                    factor = core[..., None] * factors[mode]
                else:
                    current = core[..., None] * factors[mode]
                    factor = self.updaters[mode].update(current, problem)
                    factors[mode], core = unit_rows(factor, self.spares[mode])
                if mode != free[-1]:
                    parts[mode] = self.parts(factors[mode], blocks)
                    short[mode] = self.short(factors[mode], mode)
        return Parameters(core, tuple(factors)), problem.value(factor)

    def squares(self, parameters: Parameters) -> Tensor:
        """Return the sum of the squared weights."""
        return inner(parameters.core, parameters.core)

    def scaled(self, core: Tensor, mode: int, multipliers: Tensor) -> Tensor:
        """Multiply the weights."""
        return core * multipliers

    def workspace(self, weighted: bool) -> int:
        """Add the partial products to the factors."""
        cut, rank = split_modes(self.shape), len(self.spares[0])
        groups = prod(self.shape[:cut]) + prod(self.shape[cut:])
        return super().workspace(weighted) + 2 * rank * (1 + weighted * rank) * groups

    def starting_core(self, data: Dense, factors: tuple[Array, ...]) -> Array:
        """Return small equal weights, which the first update replaces."""
        rank = len(factors[0])
        return np.full(rank, 0.1 * np.sqrt(data.total / rank))

    def hides_core(self, parameters: Parameters) -> bool:
        """Tell whether some combination of the components is made of offsets."""
        parts = [gram_parts(factor, split=True) for factor in parameters.factors]
        gram = sum(self.block_gram(None, parts, block, -1) for block in self.blocks)
        return bool(np.linalg.eigvalsh(gram).min() < 1e-12)

    def canonical(self, parameters: Parameters) -> Parameters:
        """Give unit components, by decreasing weight, with the stated signs."""
        for mode in self.free_modes():
            parameters = self.normalised(parameters, mode)
        core, factors = parameters.core, list(parameters.factors)
        signed = [mode for mode, each in enumerate(self.updaters) if each.sign_free]
        for mode in reversed(signed):
            signs = largest_entry_signs(factors[mode])
            if mode == signed[0]:
                signs = signs_of(core)
            core, factors[mode] = core * signs, factors[mode] * signs[..., None]
        if any(each.keeps_order for each in self.updaters):
            return Parameters(core, tuple(factors))
        order = np.argsort(-np.abs(core[0]), kind="stable")
        return Parameters(core[:, order], tuple(factor[:, order] for factor in factors))


def _best_weights(problem: Regression, factor: Tensor) -> Tensor:
    """Solve for the weights alone, as is left to do when every mode is fixed."""
    rows = [
        (problem.apply(factor * keep[:, None]) * factor).sum(-1)
        for keep in tl.eye(factor.shape[1], **tl.context(factor))
    ]
    right = (problem.cross * factor).sum(-1)[..., None]
    return solve_gram(tl.stack(rows, axis=1), right)[..., 0]
