"""Products of a batch of tensors with a batch of factors.

A tensor is (S, I_0, ..., I_N-1), or (1, ...) when all S starts share it. A shared
tensor meets the factors of all starts in one matrix product, and is never copied.
A factor is (S, R, I), with one component per row.
"""

import sys
from collections.abc import Sequence
from math import prod

import tensorly as tl

from .arrays import Tensor, library_of

_CACHED = 2**22  # cells, beyond which a product waits for memory


class Implicit:
    """A tensor that all starts share, and that is formed only once it is contracted."""

    shape: tuple[int, ...]  # without the axis of the starts
    factors: tuple[Tensor | None, ...]  # that it has met, if any
    ndim = -1  # it takes no axis of starts

    def meeting(self, factors: Sequence[Tensor | None]) -> "Implicit":
        """Note a factor for some modes."""
        raise NotImplementedError

    def by_component(self, mode: int) -> Tensor:
        """Contract all modes but one, component by component: (S, R, I_mode)."""
        raise NotImplementedError

    def formed(self) -> Tensor:
        """Contract the modes that have met a factor."""
        raise NotImplementedError


def formed(tensor: Tensor) -> Tensor:
    """Return a result of `contract_modes` as an array."""
    return tensor.formed() if isinstance(tensor, Implicit) else tensor


def split_modes(shape: Sequence[int]) -> int:
    """Return where to cut the modes into two groups of about equal size."""
    return min(range(1, len(shape)), key=lambda at: prod(shape[:at]) + prod(shape[at:]))


def sum_axes(tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Sum over some axes of any array, and keep them with length one."""
    if library_of(tensor) != "jax":
        return tensor.sum(axis=axes, keepdims=True) if axes else tensor
    # XLA's own sum over a leading axis is thirty times slower on a CPU.
    jax = sys.modules["jax"]
    for axis in sorted(axes, key=lambda axis: 0 < axis < tensor.ndim - 1):
        ones = jax.numpy.ones((1, 1, tensor.shape[axis]), tensor.dtype)
        tensor = mode_product(tensor[None], jax.lax.optimization_barrier(ones), axis)[0]
    return tensor


def unfold(tensor: Tensor, mode: int) -> Tensor:
    """Return (S, I_mode, the other modes)."""
    moved = tl.moveaxis(tensor, mode + 1, 1) if mode else tensor
    return moved.reshape(moved.shape[0], moved.shape[1], -1)


def apply_rows(rows: Tensor, matrices: Tensor) -> Tensor:
    """Multiply (S, R, n) by (S or 1, n, m)."""
    if matrices.shape[0] > 1:
        return rows @ matrices
    product = rows.reshape(-1, rows.shape[-1]) @ matrices[0]
    return product.reshape(rows.shape[0], rows.shape[1], -1)


def dot_rows(rows: Tensor, others: Tensor) -> Tensor:
    """Multiply (S, R, n) by the transposes of (S or 1, m, n), without forming those."""
    if others.shape[0] > 1:
        return rows @ others.mT
    flat = rows.reshape(-1, rows.shape[-1])
    if library_of(flat) == "jax":
        # XLA is three times faster this way round, if kept from turning it back.
        product = sys.modules["jax"].lax.optimization_barrier(others[0] @ flat.mT).mT
    elif library_of(flat) == "pytorch" and others.numel() > _CACHED:
        # On data beyond the cache, its BLAS is up to twice as fast this way round.
        product = (others[0] @ flat.mT).mT.contiguous()
    else:
        product = flat @ others[0].mT
    return product.reshape(rows.shape[0], rows.shape[1], -1)


def mode_product(tensor: Tensor, factor: Tensor, mode: int) -> Tensor:
    """Contract one mode with a factor (S, R, I_mode), which leaves it with size R."""
    batch, *shape = tensor.shape
    n_starts, rank, size = factor.shape
    before, after = shape[:mode], shape[mode + 1 :]
    wide = len(after) > 1 and min(after[0], prod(after[1:])) >= 100
    alone = prod(before) == 1 == n_starts == batch
    if wide and alone and library_of(tensor) == "pytorch":
        # Its BLAS is a third faster on slabs than on one very wide matrix.
        slabs = tensor.reshape(size, after[0], -1).transpose(0, 1)
        product = (factor[0] @ slabs).transpose(0, 1).contiguous()
    elif prod(before) == 1:
        product = apply_rows(factor, tensor.reshape(batch, size, -1))
    elif prod(after) == 1 == n_starts == batch:
        product = tensor.reshape(-1, size) @ factor[0].mT
    elif prod(after) == 1:
        product = dot_rows(factor, tensor.reshape(batch, -1, size)).mT
    elif batch == 1 < n_starts:
        slabs = tensor.reshape(prod(before), size, -1)
        product = _times_each(factor.reshape(-1, size), slabs)
        product = tl.moveaxis(product.reshape(prod(before), n_starts, rank, -1), 0, 1)
    else:
        slabs = tensor.reshape(batch, prod(before), size, -1)
        product = _times_each(factor[:, None], slabs)
    return product.reshape(-1, *before, rank, *after)


def _times_each(rows: Tensor, slabs: Tensor) -> Tensor:
    """Return ``rows @ slabs``, where many slabs share their rows."""
    if library_of(slabs) == "jax" and 4 * rows.shape[-2] <= slabs.shape[-1]:
        # XLA would make a transposed copy of the slabs. Copies of the rows cost less.
        jax, shape = sys.modules["jax"], (*slabs.shape[:-2], 1, 1)
        shape = jax.numpy.broadcast_shapes(rows.shape, shape)
        rows = jax.lax.optimization_barrier(jax.numpy.broadcast_to(rows, shape))
    return rows @ slabs


def expand_core(core: Tensor, factors: Sequence[Tensor | None]) -> Tensor:
    """Multiply a core by a factor in each mode that has one."""
    given = [(mode, f) for mode, f in enumerate(factors) if f is not None]
    given = given if len(core) == 1 else given[::-1]  # the last step needs no copy
    # The mode that grows least goes first, to keep the steps between small.
    for mode, factor in sorted(
        given, key=lambda pair: pair[1].shape[2] / pair[1].shape[1]
    ):
        core = mode_product(core, factor.mT, mode)
    return core


def contract_modes(tensor: Tensor, factors: Sequence[Tensor | None]) -> Tensor:
    """Contract each mode that has a factor, starting from an end to avoid a copy."""
    if isinstance(tensor, Implicit):
        return tensor.meeting(factors)
    modes = range(len(factors))
    for mode in modes if factors[0] is not None else reversed(modes):
        if (factor := factors[mode]) is not None:
            tensor = mode_product(tensor, factor, mode)
    return tensor


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """Return (S, R, product of sizes): each component's outer product, flattened."""
    product = factors[0]
    for factor in factors[1:]:
        product = product[..., None] * factor[..., None, :]
        product = product.reshape(*factor.shape[:2], -1)
    return product


def contract_group(tensor: Tensor, factors: Sequence[Tensor], leading: bool) -> Tensor:
    """Contract the leading or the trailing modes, component by component.

    Returns (S, R, product of the remaining sizes).
    """
    if isinstance(tensor, Implicit):
        rest = [None] * (len(tensor.shape) - len(factors))
        return tensor.meeting([*factors, *rest] if leading else [*rest, *factors])
    rows = khatri_rao(factors)
    batch, size = tensor.shape[0], rows.shape[-1]
    if leading:
        merged = tensor.reshape(batch, size, *tensor.shape[len(factors) + 1 :])
        return mode_product(merged, rows, 0).reshape(*rows.shape[:2], -1)
    return dot_rows(rows, tensor.reshape(batch, -1, size))


def contract_others(partial: Tensor, factors: Sequence[Tensor], keep: int) -> Tensor:
    """Reduce a result of `contract_group` to (S, R, I_keep).

    ``factors`` are those of the modes that remain in ``partial``.
    """
    if isinstance(partial, Implicit):
        modes = [mode for mode, each in enumerate(partial.factors) if each is None]
        own = dict(zip(modes, factors, strict=True))
        every = [*map(own.get, range(len(partial.shape)))]
        return partial.meeting(every).by_component(modes[keep])
    lead = partial.shape[:2]
    if keep + 1 < len(factors):
        after = khatri_rao(factors[keep + 1 :])
        partial = partial.reshape(*lead, -1, after.shape[-1]) @ after[..., None]
    if keep:
        before = khatri_rao(factors[:keep])
        partial = before[..., None, :] @ partial.reshape(*lead, before.shape[-1], -1)
    return partial.reshape(*lead, -1)


def expand(core: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Return a model's values. A core of shape (S, R) holds the weights of CP."""
    if core.ndim > 2:
        return expand_core(core, factors)
    shape = [factor.shape[-1] for factor in factors]
    cut = split_modes(shape)
    first = khatri_rao([core[..., None] * factors[0], *factors[1:cut]])
    return (first.mT @ khatri_rao(factors[cut:])).reshape(-1, *shape)


def contract_all_but(
    tensor: Tensor, core: Tensor, factors: Sequence[Tensor], mode: int
) -> Tensor:
    """Contract a tensor with what multiplies one factor in `expand`: (S, R, I_mode)."""
    if core.ndim > 2:
        rest = contract_modes(tensor, [*factors[:mode], None, *factors[mode + 1 :]])
        return dot_rows(unfold(core, mode), unfold(rest, mode))
    cut = split_modes(tensor.shape[1:])
    own, other = factors[:cut], factors[cut:]
    if leading := mode >= cut:
        own, other, mode = other, own, mode - cut
    partial = contract_group(tensor, other, leading)
    return core[..., None] * contract_others(partial, own, mode)
