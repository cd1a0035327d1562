"""The least-squares core of a Tucker model, for given factors.

Its Hessian is a sum, over the blocks of P, of Kronecker products of the parts of
the factors' Gram matrices.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import inf
from operator import mul
from typing import Any

import tensorly as tl

from ...backend import Tensor, repeat_until
from ...backend.linalg import damping, eye, inverse_root, tiny
from ...backend.products import contract_modes, mode_product
from ...data.offsets import CENTRED, MEAN, WHOLE, Blocks
from .._core_mask import CoreMask

_STEPS = 8  # of conjugate gradients in one sweep


def _mode_mean(core: Tensor, mode: int) -> Tensor:
    return core.sum(axis=(mode + 1,), keepdims=True) / core.shape[mode + 1]


def apply_block(
    core: Tensor, parts: Sequence[Tensor], block: tuple[int, ...], skip: int = -1
) -> Tensor:
    """Multiply a core by one block of the Hessian, in every mode but ``skip``."""
    for mode, part in enumerate(block):
        if mode == skip:
            continue
        if parts[mode] is not None:
            core = mode_product(core, parts[mode][part], mode)
        elif part != WHOLE:
            mean = _mode_mean(core, mode)
            core = core - mean if part == CENTRED else mean + 0 * core
    return core


def solve_core(
    cross: Tensor,
    factors: Sequence[Tensor],
    orthonormal: Sequence[bool],
    blocks: Blocks,
    ridge: Tensor | None = None,
) -> Tensor:
    """Solve for a full core without forming the Hessian, with a ridge once whitened.

    With whitened factors, each part has just two eigenvalues: one along the
    vector of the components' means, and one across it.
    """
    roots = [
        None if factor is None or ready else inverse_root(factor @ factor.mT)
        for factor, ready in zip(factors, orthonormal, strict=True)
    ]
    core = contract_modes(cross, roots)
    if any(map(any, blocks)):
        means = []
        for factor, root in zip(factors, roots, strict=True):
            mean = None
            if factor is not None:
                mean = factor.sum(-1)[..., None] / factor.shape[-1] ** 0.5
            means.append(mean if root is None else root @ mean)
        shares = [(block, 1.0) for block in blocks]
        shares += [] if ridge is None else [((WHOLE,) * len(means), ridge)]
        core = _divide(core, means, shares, 0)
    elif ridge is not None:
        core = core / (1 + ridge)
    return contract_modes(core, roots)


def _divide(
    core: Tensor, means: Sequence[Tensor], shares: list[tuple[tuple, Tensor]], mode: int
) -> Tensor:
    """Split the core into eigenspaces, and divide each by its eigenvalue."""
    if mode == len(means):
        value = sum(share for _, share in shares)
        return core * (value / (value * value + damping(core) ** 2))
    if all(block[mode] == WHOLE for block, _ in shares):
        return _divide(core, means, shares, mode + 1)
    if (mean := means[mode]) is None:
        length, along = 1.0, _mode_mean(core, mode) + 0 * core
    else:
        length = mean.mT @ mean
        along = mode_product(core, mean @ mean.mT / (length + tiny(core)), mode)
        length = length.reshape((-1,) + (1,) * len(means))
    values = {WHOLE: 1.0, CENTRED: 1 - length, MEAN: length}
    on = [(block, share * values[block[mode]]) for block, share in shares]
    off = [(block, share) for block, share in shares if block[mode] != MEAN]
    return _divide(along, means, on, mode + 1) + _divide(
        core - along, means, off, mode + 1
    )


def masked_hessian(
    mask: CoreMask, parts: Sequence[Tensor], blocks: Blocks, ridge: Tensor | None
) -> Tensor:
    """Return the Hessian of a core's free entries, (S, n_free, n_free)."""
    hessian = sum(
        reduce(mul, (mask.pairs(parts[m][b], m) for m, b in enumerate(block)))
        for block in blocks
    )
    return (
        hessian if ridge is None else hessian + ridge * eye(len(mask.entries), hessian)
    )


def descend(
    hessian: Callable[[Tensor], Tensor],
    cross: Tensor,
    core: Tensor,
    allowed: Tensor | None,
    non_negative: bool,
) -> Tensor:
    """Improve a flat core (S, 1, n) by conjugate gradients on its ``allowed`` entries.

    With ``non_negative``, they leave out the entries that press against zero, and start
    anew after a step that had to be cut. No step is uphill.
    """
    floor = tiny(core)

    def step(state: Any) -> tuple[Any, bool]:
        core, descent, direction, before = state
        free = descent if allowed is None else descent * allowed
        if non_negative:
            moving = (core > 0) | (free > 0)
            free, direction = free * moving, direction * moving
        size = free @ free.mT
        direction = free + size / before * direction
        image = hessian(direction)
        length = descent @ direction.mT / (direction @ image.mT + floor)
        change, before = length * direction, size + floor
        if non_negative:
            change = tl.where(core + change < 0, -core, change)
            image = hessian(change)
            length = descent @ change.mT / (change @ image.mT + floor)
            length = tl.where(length < 1, length * (length > 0), 1.0)
            change, before = length * change, tl.where(length < 0.9, inf, before)
        return (core + change, descent - length * image, direction, before), False

    core = tl.where(core > 0, core, 0.0) if non_negative else core
    state = core, cross - hessian(core), 0 * core, 1 + 0 * core[..., :1]
    return repeat_until(step, state, _STEPS)[0]
