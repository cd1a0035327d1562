"""Mode products and the MTTKRP, for a batch of starts.

A tensor is (S, I_0, ..., I_N-1), or (1, ...) when all S starts share it. A shared
tensor is multiplied by the factors of all starts at once, and is never copied.
A factor is (S, R, I), with one component per row.

The MTTKRP of mode n is X_(n) times the Khatri-Rao product of the other factors (Kolda &
Bader 2009, section 3.4). The modes are split into two groups, and one partial product
with the data serves every mode of a group. That is a dimension tree of depth one.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import tensorly as tl

from ..backend import Array, Tensor, on_host
from ..backend.primitives import eye, matmul_shared, matmul_transposed

_SHORT = 32  # cells of a slab, up to which a product with it is mostly overhead
_MANY = 256  # slabs


class Implicit:
    """A tensor that all starts share, and whose products wait for all their factors.

    A sparse tensor is one, since its partial products would be dense.
    """

    shape: tuple[int, ...]  # without the axis of the starts
    factors: tuple[Tensor | None, ...]  # by which it is yet to be multiplied
    ndim = -1  # it takes no axis of starts

    def with_factors(self, factors: Sequence[Tensor | None]) -> "Implicit":
        """Note a factor for some modes."""
        raise NotImplementedError

    def mttkrp(self, mode: int) -> Tensor:
        """Return the MTTKRP for one mode, (S, R, I_mode)."""
        raise NotImplementedError

    def evaluated(self) -> Tensor:
        """Return the mode products with the factors that were noted."""
        raise NotImplementedError


def evaluated(tensor: Tensor) -> Tensor:
    """Return a result of `multi_mode_product` as an array."""
    return tensor.evaluated() if isinstance(tensor, Implicit) else tensor


def contraction_order(shape: tuple[int, ...]) -> list[int]:
    """Order the modes so that the first product, with all the data, needs no copy."""
    modes = list(range(len(shape)))
    return modes if shape[0] >= shape[-1] else modes[::-1]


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
    product = matmul_transposed(rows.reshape(-1, rows.shape[-1]), others[0])
    return product.reshape(rows.shape[0], rows.shape[1], -1)


def mode_product(tensor: Tensor, factor: Tensor, mode: int) -> Tensor:
    """Contract one mode with a factor (S, R, I_mode), which leaves it with size R."""
    batch, *shape = tensor.shape
    n_starts, rank, size = factor.shape
    before, after = shape[:mode], shape[mode + 1 :]
    if prod(before) == 1:
        product = apply_rows(factor, tensor.reshape(batch, size, -1))
    elif prod(after) == 1 == n_starts == batch:
        product = tensor.reshape(-1, size) @ factor[0].mT
    elif prod(after) == 1:
        product = dot_rows(factor, tensor.reshape(batch, -1, size)).mT
    elif size * prod(after) <= _SHORT and prod(before) >= _MANY:
        # One product with a Kronecker product replaces very many tiny ones.
        identity = eye(prod(after), factor)[:, None]
        wide = (factor[:, :, None, :, None] * identity).reshape(
            n_starts, -1, size * prod(after)
        )
        product = tensor.reshape(batch, prod(before), -1) @ wide.mT
    elif batch == 1 < n_starts:
        slabs = tensor.reshape(prod(before), size, -1)
        product = matmul_shared(factor.reshape(-1, size), slabs)
        product = tl.moveaxis(product.reshape(prod(before), n_starts, rank, -1), 0, 1)
    else:
        slabs = tensor.reshape(batch, prod(before), size, -1)
        product = matmul_shared(factor[:, None], slabs)
    return product.reshape(-1, *before, rank, *after)


def tucker_to_tensor(core: Tensor, factors: Sequence[Tensor | None]) -> Tensor:
    """Multiply a core by a factor in each mode that has one."""
    given = [(mode, f) for mode, f in enumerate(factors) if f is not None]
    given = given if len(core) == 1 else given[::-1]  # the last step needs no copy
    # The mode that grows least goes first, to keep the steps between small.
    for mode, factor in sorted(given, key=lambda p: p[1].shape[2] / p[1].shape[1]):
        core = mode_product(core, factor.mT, mode)
    return core


def multi_mode_product(tensor: Tensor, factors: Sequence[Tensor | None]) -> Tensor:
    """Contract each mode that has a factor, starting from an end to avoid a copy.

    Modes that hardly shrink come last, when the others have made the tensor small.
    """
    if isinstance(tensor, Implicit):
        return tensor.with_factors(factors)
    given = [(mode, f) for mode, f in enumerate(factors) if f is not None]
    given = given if factors[0] is not None else given[::-1]
    for mode, factor in sorted(given, key=lambda p: 2 * p[1].shape[1] > p[1].shape[2]):
        tensor = mode_product(tensor, factor, mode)
    return tensor


def host_mode_product(core: Array, matrix: Array, mode: int) -> Array:
    """Return `mode_product` for host arrays, which may both lack the axis of starts."""
    with on_host():
        if matrix.ndim == 2:
            return mode_product(core[None], matrix[None], mode)[0]
        return mode_product(core, matrix, mode)


def host_unfold(core: Array, mode: int) -> Array:
    """Return `unfold` for one host array."""
    return np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1)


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
