"""The least-squares core of a Tucker model, for given factors.

It is the regression Vec(X) = (C x B x A) Vec(G) of Stegeman (2017, equation 4), with x
for the Kronecker product. Without offsets, the Hessian is the Kronecker product of the
factors' Gram matrices. With them it is a sum of such products, one for each Kronecker
projector (`offsets`).
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import inf
from operator import mul
from typing import Any

import tensorly as tl

from ..backend import Tensor, per_start, repeat_until
from ..backend.primitives import eye, tiny
from ..constraints.fixed import CoreMask
from ..data.offsets import CENTRED, MEAN, WHOLE, Projectors
from ..tenalg.linalg import damping, inner, inverse_root
from ..tenalg.products import mode_product, multi_mode_product

_STEPS = 8  # of conjugate gradients in one sweep


def _mode_mean(core: Tensor, mode: int) -> Tensor:
    return core.sum(axis=(mode + 1,), keepdims=True) / core.shape[mode + 1]


def apply_projector(
    core: Tensor, parts: Sequence[Tensor], projector: tuple[int, ...], skip: int = -1
) -> Tensor:
    """Multiply a core by one projector of the Hessian, in every mode but ``skip``."""
    for mode, part in enumerate(projector):
        if mode == skip:
            continue
        if parts[mode] is not None:
            core = mode_product(core, parts[mode][part], mode)
        elif part != WHOLE:
            mean = _mode_mean(core, mode)
            core = core - mean if part == CENTRED else mean + 0 * core
    return core


def solve_core(
    right: Tensor,
    factors: Sequence[Tensor],
    orthonormal: Sequence[bool],
    projectors: Projectors,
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
    core = multi_mode_product(right, roots)
    if any(map(any, projectors)):
        means = []
        for factor, root in zip(factors, roots, strict=True):
            mean = None
            if factor is not None:
                mean = factor.sum(-1)[..., None] / factor.shape[-1] ** 0.5
            means.append(mean if root is None else root @ mean)
        shares = [(projector, 1.0) for projector in projectors]
        shares += [] if ridge is None else [((WHOLE,) * len(means), ridge)]
        core = _divide(core, means, shares, 0)
    elif ridge is not None:
        core = core / (1 + ridge)
    return multi_mode_product(core, roots)


def _divide(
    core: Tensor, means: Sequence[Tensor], shares: list[tuple[tuple, Tensor]], mode: int
) -> Tensor:
    """Split the core into eigenspaces, and divide each by its eigenvalue."""
    if mode == len(means):
        value = sum(share for _, share in shares)
        return core * (value / (value * value + damping(core) ** 2))
    if all(projector[mode] == WHOLE for projector, _ in shares):
        return _divide(core, means, shares, mode + 1)
    if (mean := means[mode]) is None:
        length, along = 1.0, _mode_mean(core, mode) + 0 * core
    else:
        length = mean.mT @ mean
        along = mode_product(core, mean @ mean.mT / (length + tiny(core)), mode)
        length = length.reshape((-1,) + (1,) * len(means))
    values = {WHOLE: 1.0, CENTRED: 1 - length, MEAN: length}
    on = [(projector, share * values[projector[mode]]) for projector, share in shares]
    off = [(projector, share) for projector, share in shares if projector[mode] != MEAN]
    first = _divide(along, means, on, mode + 1)
    return first + _divide(core - along, means, off, mode + 1)


def masked_hessian(
    mask: CoreMask,
    parts: Sequence[Tensor],
    projectors: Projectors,
    ridge: Tensor | None,
) -> Tensor:
    """Return the Hessian of a core's free entries, (S, n_free, n_free)."""
    hessian = sum(
        reduce(mul, (mask.pairs(parts[m][b], m) for m, b in enumerate(projector)))
        for projector in projectors
    )
    return (
        hessian if ridge is None else hessian + ridge * eye(len(mask.entries), hessian)
    )


def conjugate_gradients(
    hessian: Callable[[Tensor], Tensor],
    right: Tensor,
    core: Tensor,
    allowed: Tensor | None,
    non_negative: bool,
) -> Tensor:
    """Improve a core by some conjugate gradient steps on its ``allowed`` entries.

    With ``non_negative``, they leave out the entries that are bound at zero, and start
    anew after a step that had to be cut. No step is uphill.
    """
    floor = tiny(core)

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return per_start(inner(first, second), first)

    def step(state: Any) -> tuple[Any, bool]:
        core, descent, direction, before = state
        free = descent if allowed is None else descent * allowed
        if non_negative:
            moving = (core > 0) | (free > 0)
            free, direction = free * moving, direction * moving
        size = dot(free, free)
        direction = free + size / before * direction
        image = hessian(direction)
        length = dot(descent, direction) / (dot(direction, image) + floor)
        change, before = length * direction, size + floor
        if non_negative:
            change = tl.where(core + change < 0, -core, change)
            image = hessian(change)
            length = dot(descent, change) / (dot(change, image) + floor)
            length = tl.where(length < 1, length * (length > 0), 1.0)
            change, before = length * change, tl.where(length < 0.9, inf, before)
        return (core + change, descent - length * image, direction, before), False

    core = tl.where(core > 0, core, 0.0) if non_negative else core
    state = core, right - hessian(core), 0 * core, 1 + 0 * dot(core, core)
    return repeat_until(step, state, _STEPS)[0]
