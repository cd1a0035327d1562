"""The matricised tensor times Khatri-Rao product (MTTKRP), for a batch of starts.

For mode n it is X_(n) times the Khatri-Rao product of the other factors (Kolda & Bader
2009, section 3.4). The modes are split into two groups, and one partial product with
the data serves every mode of a group. That is a dimension tree of depth one.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from ..backend import Array, Tensor, on_host
from .mode_products import (
    Implicit,
    dot_rows,
    mode_product,
    multi_mode_product,
    tucker_to_tensor,
    unfold,
)


def split_modes(shape: Sequence[int]) -> int:
    """Return where to cut the modes into two groups of about equal size."""
    return min(range(1, len(shape)), key=lambda at: prod(shape[:at]) + prod(shape[at:]))


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """Return (S, R, product of sizes): each component's outer product, flattened."""
    product = factors[0]
    for factor in factors[1:]:
        product = product[..., None] * factor[..., None, :]
        product = product.reshape(*factor.shape[:2], -1)
    return product


def partial_mttkrp(tensor: Tensor, factors: Sequence[Tensor], leading: bool) -> Tensor:
    """Contract the leading or the trailing modes, component by component.

    Returns (S, R, product of the remaining sizes).
    """
    if isinstance(tensor, Implicit):
        rest = [None] * (len(tensor.shape) - len(factors))
        return tensor.with_factors([*factors, *rest] if leading else [*rest, *factors])
    rows = khatri_rao(factors)
    batch, size = tensor.shape[0], rows.shape[-1]
    if leading:
        merged = tensor.reshape(batch, size, *tensor.shape[len(factors) + 1 :])
        return mode_product(merged, rows, 0).reshape(*rows.shape[:2], -1)
    return dot_rows(rows, tensor.reshape(batch, -1, size))


def finish_mttkrp(partial: Tensor, factors: Sequence[Tensor], keep: int) -> Tensor:
    """Reduce a result of `partial_mttkrp` to (S, R, I_keep).

    ``factors`` are those of the modes that remain in ``partial``.
    """
    if isinstance(partial, Implicit):
        modes = [mode for mode, each in enumerate(partial.factors) if each is None]
        own = dict(zip(modes, factors, strict=True))
        every = [*map(own.get, range(len(partial.shape)))]
        return partial.with_factors(every).mttkrp(modes[keep])
    lead = partial.shape[:2]
    if keep + 1 < len(factors):
        after = khatri_rao(factors[keep + 1 :])
        partial = partial.reshape(*lead, -1, after.shape[-1]) @ after[..., None]
    if keep:
        before = khatri_rao(factors[:keep])
        partial = before[..., None, :] @ partial.reshape(*lead, before.shape[-1], -1)
    return partial.reshape(*lead, -1)


def model_to_tensor(core: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Return a model's values. A core of shape (S, R) holds the weights of CP."""
    if core.ndim > 2:
        return tucker_to_tensor(core, factors)
    shape = [factor.shape[-1] for factor in factors]
    cut = split_modes(shape)
    first = khatri_rao([core[..., None] * factors[0], *factors[1:cut]])
    return (first.mT @ khatri_rao(factors[cut:])).reshape(-1, *shape)


def diagonal_core(weights: Array, order: int) -> Array:
    """Return the Tucker core that makes a CP model, on the host."""
    core = np.zeros(weights.shape * order)
    core[np.diag_indices(len(weights), order)] = weights
    return core


def right_hand_side(
    tensor: Tensor, core: Tensor, factors: Sequence[Tensor], mode: int
) -> Tensor:
    """Return X_(n) Z', where the model is F_n Z: (S, R, I_mode).

    For CP that is the MTTKRP times the weights.
    """
    if core.ndim > 2:
        rest = multi_mode_product(tensor, [*factors[:mode], None, *factors[mode + 1 :]])
        return dot_rows(unfold(core, mode), unfold(rest, mode))
    cut = split_modes(tensor.shape[1:])
    own, other = factors[:cut], factors[cut:]
    if leading := mode >= cut:
        own, other, mode = other, own, mode - cut
    partial = partial_mttkrp(tensor, other, leading)
    return core[..., None] * finish_mttkrp(partial, own, mode)


def model_gram(core: Array, factors: Sequence[Array | None], mode: int) -> Array:
    """Return Z Z', where one solution on the host is F_n Z."""
    others = [None if m == mode else f for m, f in enumerate(factors)]
    grams = [None if f is None else (f @ f.T)[None] for f in others]
    if core.ndim == 1:
        given = [each[0] for each in grams if each is not None]
        return prod(given, start=np.outer(core, core))
    with on_host():
        image = multi_mode_product(core[None], grams)
        return unfold(core[None], mode)[0] @ unfold(image, mode)[0].T
