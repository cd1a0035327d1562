"""The least-squares core of a Tucker model, for given factors.

Its Hessian is a sum, over the blocks of P, of Kronecker products of the parts of
the factors' Gram matrices.
"""

from collections.abc import Sequence
from functools import reduce
from operator import mul

from ...backend import Tensor
from ...backend.linalg import damping, inverse_root, tiny
from ...backend.products import contract_modes, mode_product
from ...data.offsets import CENTRED, MEAN, WHOLE, Blocks
from .._core_mask import CoreMask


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
) -> Tensor:
    """Solve for a full core without forming the Hessian.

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
        core = _divide(core, means, [(block, 1.0) for block in blocks], 0)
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


def masked_hessian(mask: CoreMask, parts: Sequence[Tensor], blocks: Blocks) -> Tensor:
    """Return the Hessian of a core's free entries, (S, n_free, n_free)."""
    return sum(
        reduce(mul, (mask.pairs(parts[m][b], m) for m, b in enumerate(block)))
        for block in blocks
    )
