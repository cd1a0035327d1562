"""The ALS updates of Tucker models.

Like CP, a sweep reads the data twice: once for each of two groups of modes.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from ...backend import HOST, Array, Tensor
from ...backend.linalg import eye, inner, orthonormal_rows
from ...backend.products import (
    contract_modes,
    dot_rows,
    expand_core,
    formed,
    mode_product,
    split_modes,
    unfold,
)
from ...constraints import Constraint, Regression, Unconstrained
from ...data.dense import Dense
from ...data.offsets import Blocks, Terms
from .._core_mask import CoreMask
from .._multiway.model import Model, Parameters
from .._multiway.stand_in import cheap_order
from .._signs import largest_entry_signs
from .core_update import apply_block, descend, masked_hessian, solve_core

_SMALL = 100  # entries of a core whose Hessian is quicker formed than applied by modes


class Tucker(Model):
    """A core that is multiplied by a factor in each reduced mode."""

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Sequence[int | None],
        updaters: Sequence[Constraint],
        terms: Terms,
        core_mask: Array | None = None,
        non_negative: bool = False,
    ) -> None:
        super().__init__(shape, ranks, updaters, terms)
        self.core_mask = None if core_mask is None else CoreMask(core_mask)
        self.non_negative, sizes = non_negative, [rank or _SMALL + 1 for rank in ranks]
        self.entries = (
            CoreMask(np.ones(sizes, bool))
            if non_negative and prod(sizes) <= _SMALL
            else None
        )

    def rotates(self, mode: int) -> bool:
        """Tell whether a mode's components may be mixed, and so kept orthonormal."""
        free = self.core_mask is None and not self.non_negative
        return free and self.updaters[mode].linear

    def _is_unit(self, mode: int) -> bool:
        """Tell whether a normalised factor acts on the Hessian as the identity does."""
        free = isinstance(self.updaters[mode], Unconstrained)
        return free and self.rotates(mode) and not self.terms

    def _only(self, factors: Sequence[Tensor], modes: Sequence[int]) -> list[Tensor]:
        return [self.short(f, m) if m in modes else None for m, f in enumerate(factors)]

    def block_gram(
        self, core: Tensor, parts: Sequence[Tensor], block: tuple[int, ...], mode: int
    ) -> Tensor:
        """Put the other modes' parts between two copies of the core."""
        return (
            unfold(core, mode) @ unfold(apply_block(core, parts, block, mode), mode).mT
        )

    def improve(
        self, data: Tensor, parameters: Parameters, weights: Tensor | None = None
    ) -> tuple[Parameters, Tensor]:
        """Update every factor once, and then the core.

        A weighted step leaves the core, and returns no loss.
        """
        blocks, cut = self.blocks_for(weights), split_modes(self.shape)
        parts = [self.parts(factor, blocks) for factor in parameters.factors]
        modes = range(len(self.shape))
        for own, other in ((modes[:cut], modes[cut:]), (modes[cut:], modes[:cut])):
            free = [mode for mode in own if mode in self.free_modes()]
            if not free and own.start == 0:
                continue
            partial = contract_modes(data, self._only(parameters.factors, other))
            for mode in free:
                core, factors = parameters
                rest = contract_modes(
                    partial, self._only(factors, [m for m in own if m != mode])
                )
                cross = self.long(
                    dot_rows(unfold(core, mode), unfold(formed(rest), mode)), mode
                )
                problem = Regression(cross, *self.grams(core, parts, blocks, mode))
                if weights is not None:
                    grams = self._level_grams(parameters, weights, mode)
                    problem = problem._replace(level_grams=grams)
                problem = problem.plus(self.ridge_for(core, mode))
                factor = self.updaters[mode].update(factors[mode], problem)
                parameters = self.normalised(parameters.with_factor(mode, factor), mode)
                fresh = None if self._is_unit(mode) else parameters.factors[mode]
                parts[mode] = self.parts(fresh, blocks)
        if weights is not None:
            return parameters, None
        cross = contract_modes(partial, self._only(parameters.factors, modes[cut:]))
        cross, factors = formed(cross) + 0 * parameters.core, parameters.factors

        def hessian(core: Tensor) -> Tensor:
            images = [apply_block(core, parts, block) for block in blocks]
            images += [] if self.ridge is None else [self.ridge * core]
            return sum(images[1:], images[0])

        # A ridge on the core spoils the Kronecker form, unless factors are orthonormal.
        closed = self.core_mask is not None or all(map(self.rotates, modes))
        if self.non_negative or not (closed or self.ridge is None):
            core = self._descended(parameters.core, cross, hessian, parts, blocks)
        else:
            core = self.best_core(cross, factors, parts, blocks, self.ridge)
        return Parameters(core, factors), inner(core, hessian(core) - 2 * cross)

    def _descended(
        self, core: Tensor, cross: Tensor, hessian: Any, parts: Any, blocks: Blocks
    ) -> Tensor:
        """Improve the core. A small one gets its Hessian as one matrix."""
        flat, matrix = (len(core), 1, -1), None
        if self.entries is not None:
            matrix = masked_hessian(self.entries, parts, blocks, self.ridge)

        def image(rows: Tensor) -> Tensor:
            if matrix is None:
                return hessian(rows.reshape(core.shape)).reshape(flat)
            return rows @ matrix

        allowed = self.core_mask and self.core_mask.mask.reshape(-1)
        given = cross.reshape(flat), core.reshape(flat), allowed
        return descend(image, *given, self.non_negative).reshape(core.shape)

    def ridge_for(self, core: Tensor, mode: int) -> Tensor | None:
        """Return the matrix by which a factor is penalised, before `normalised`."""
        if self.ridge is None:
            return None
        slabs = unfold(core, mode)
        gram = self.ridge * slabs @ slabs.mT
        return gram if self.rotates(mode) else gram * eye(gram.shape[-1], gram)

    def _level_grams(
        self, parameters: Parameters, weights: Tensor, mode: int
    ) -> Tensor:
        design = unfold(expand_core(*parameters.with_factor(mode, None)), mode)
        n_starts, rank, size = design.shape
        pairs = (design[:, :, None] * design[:, None]).reshape(n_starts, -1, size)
        grams = dot_rows(pairs, unfold(weights, mode)).mT
        return grams.reshape(n_starts, -1, rank, rank)

    def best_core(
        self,
        cross: Tensor,
        factors: Sequence[Tensor],
        parts: Sequence[Tensor],
        blocks: Blocks,
        ridge: Tensor | None = None,
    ) -> Tensor:
        """Return the least-squares core, from the data contracted with all factors."""
        if self.core_mask is not None:
            hessian = masked_hessian(self.core_mask, parts, blocks, ridge)
            return self.core_mask.solve(cross, hessian)
        orthonormal = [self.rotates(mode) for mode in range(len(factors))]
        return solve_core(cross, factors, orthonormal, blocks, ridge)

    def normalised(self, parameters: Parameters, mode: int) -> Parameters:
        """Make a factor orthonormal if it may be, and else give it unit components."""
        if not self.rotates(mode):
            return super().normalised(parameters, mode)
        rows, mix = orthonormal_rows(parameters.factors[mode])
        # Where the factor has lost rank, QR fills in directions of any kind.
        rows = self.updaters[mode].project(rows)
        core = mode_product(parameters.core, mix, mode)
        return Parameters(core, parameters.with_factor(mode, rows).factors)

    def squares(self, parameters: Parameters) -> Tensor:
        """Return the model's sum of squares, or that of its terms under a mask."""
        core, factors = parameters
        grams = [
            None if f is None or self.core_mask or self.rotates(mode) else f @ f.mT
            for mode, f in enumerate(factors)
        ]
        return inner(core, contract_modes(core, grams))

    def scaled(self, core: Tensor, mode: int, multipliers: Tensor) -> Tensor:
        """Multiply the slabs of one mode of the core."""
        shape = [1] * len(self.shape)
        shape[mode] = multipliers.shape[1]
        return core * multipliers.reshape(-1, *shape)

    def workspace(self, weighted: bool) -> int:
        """Add the partial products and the core to the factors."""
        ranks = [r or size for r, size in zip(self.ranks, self.shape, strict=True)]
        cells = prod(self.shape)
        partials = [
            cells // size * r for size, r in zip(self.shape, ranks, strict=True)
        ]
        largest = max(partials[0], partials[-1])
        if weighted:
            largest += max(
                p * (r or 0) for p, r in zip(partials, self.ranks, strict=True)
            )
        hessian = 0 if self.core_mask is None else 3 * len(self.core_mask.entries) ** 2
        return super().workspace(weighted) + 2 * largest + 8 * prod(ranks) + hessian

    def starting_core(self, data: Dense, factors: tuple[Array, ...]) -> Array:
        """Return the data contracted with the factors."""
        for mode in cheap_order(data.shape):
            if factors[mode] is not None:
                data = data.contract(self.short(factors[mode], mode), mode)
        core = data.to(HOST).values
        core = np.abs(core) if self.non_negative else core
        return core if self.core_mask is None else core * self.core_mask.mask

    def hides_core(self, parameters: Parameters) -> bool:
        """Tell whether solving fails to undo the Hessian on a random core."""
        core = np.random.default_rng(0).normal(size=parameters.core.shape)
        core = core if self.core_mask is None else core * self.core_mask.mask
        parts = [self.parts(factor, self.blocks) for factor in parameters.factors]
        cross = sum(apply_block(core, parts, block) for block in self.blocks)
        solved = self.best_core(cross, parameters.factors, parts, self.blocks)
        return bool(np.abs(solved - core).max() > 1e-2)

    def canonical(self, parameters: Parameters) -> Parameters:
        """Turn orthonormal factors to principal axes, and order and sign the others."""
        for mode in self.free_modes():
            parameters = self.normalised(parameters, mode)
        plain = ((0,) * len(self.shape),)
        for mode in self.free_modes():
            core, factors = parameters
            parts = [self.parts(factor, plain) for factor in factors]
            gram = self.grams(core, parts, plain, mode)[0][0]
            turn = np.eye(len(gram))
            if self.rotates(mode):
                turn = np.linalg.eigh(gram)[1].T[::-1]
            elif self.core_mask is None and not self.updaters[mode].keeps_order:
                turn = turn[np.argsort(-np.diag(gram), kind="stable")]
            if self.updaters[mode].sign_free and not self.non_negative:
                turn = turn * largest_entry_signs(turn @ factors[mode]).T
            turned = parameters.with_factor(mode, turn @ factors[mode])
            parameters = Parameters(
                mode_product(core, turn[None], mode), turned.factors
            )
        return parameters
