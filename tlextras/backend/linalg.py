"""Batched linear algebra that survives singular input.

Leading axes are batch axes. A factor is held with one component per *row*.
"""

import sys
from functools import lru_cache
from typing import Any

import numpy as np
import tensorly as tl

from .arrays import Tensor, library_of
from .control import compiled
from .fused import plus_product

_EPS = {4: float(np.finfo(np.float32).eps), 8: float(np.finfo(np.float64).eps)}


def eps(like: Tensor) -> float:
    """Return the rounding unit of an array's precision."""
    return _EPS[like.dtype.itemsize]


def tiny(like: Tensor) -> float:
    """Return a divisor that stands in for zero, with a square that is still normal."""
    return 1e-18 if like.dtype.itemsize == 4 else 1e-150


def damping(like: Tensor) -> float:
    """Return the relative ridge of a solve: above rounding, below anything fitted."""
    return eps(like) ** 0.8


def eye(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix of the type and on the device of ``like``."""
    if library_of(like) == "jax" or size > 100:
        return tl.eye(size, **tl.context(like))
    return _kept_eye(size, like.dtype, like.device)


@lru_cache(maxsize=16)
def _kept_eye(size: int, dtype: Any, device: Any) -> Tensor:
    """Make a small one only once, since that costs more than a solve."""
    if not isinstance(dtype, np.dtype):
        with (torch := sys.modules["torch"]).inference_mode(False):  # for any later use
            return torch.eye(size, dtype=dtype, device=device)
    identity = np.eye(size, dtype=dtype)
    identity.flags.writeable = False
    return identity


def diagonal(matrices: Tensor) -> Tensor:
    """Return the diagonals of (..., n, n) matrices as (..., n)."""
    return matrices.diagonal(0, -2, -1)


def mean_last(tensor: Tensor) -> Tensor:
    """Average over the last axis, and keep it with length one."""
    return tensor.sum(-1)[..., None] / tensor.shape[-1]


def highest(tensor: Tensor, axis: int = -1) -> Tensor:
    """Take the maximum over an axis, and keep that with length one."""
    if library_of(tensor) == "pytorch":  # tl.max would find its positions too
        return tensor.amax(axis, keepdim=True)
    return tensor.max(axis, keepdims=True)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Sum the product over all axes but the first."""
    product = first * second
    return product.reshape(product.shape[0], -1).sum(-1)


def sum_of_squares(tensor: Tensor) -> Tensor:
    """Sum the squares of all cells, without a copy of them."""
    flat = tensor.reshape(-1)
    count = len(flat) // 4096
    if tensor.dtype.itemsize == 8 or count < 2:
        return flat @ flat
    if library_of(flat) == "jax":  # XLA adds in a tree, and would copy the slices below
        return (flat * flat).sum()
    # One long sum would lose most digits of float32.
    rows, rest = flat[: count * 4096].reshape(count, 1, -1), flat[count * 4096 :]
    return (rows @ rows.mT).sum() + rest @ rest


def running_min(tensor: Tensor) -> Tensor:
    """Take the cumulative minimum along the last axis."""
    library = library_of(tensor)
    if library == "pytorch":
        return tensor.cummin(-1).values
    if library == "jax":
        return sys.modules["jax"].lax.cummin(tensor, axis=tensor.ndim - 1)
    return np.minimum.accumulate(tensor, axis=-1)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """Solve regular systems (..., n, n) for (..., n, m), with equal numbers of axes."""
    if library_of(matrices) == "pytorch":
        # Unlike tl.solve, this does not read a status back from the device. The
        # expansion keeps PyTorch from taking `right` for a batch of vectors.
        if right.shape[0] == 1 < matrices.shape[0]:
            right = right.expand(*matrices.shape[:-1], -1)
        return sys.modules["torch"].linalg.solve_ex(matrices, right).result
    return tl.solve(matrices, right)


def damped(gram: Tensor, like: Tensor | None = None) -> Tensor:
    """Add the least ridge that makes a matrix ``like`` this one safe to solve."""
    rank, trace = gram.shape[-1], diagonal(gram if like is None else like).sum(-1)
    size = damping(gram) / rank * abs(trace) + tiny(gram)
    return plus_product(gram, size.reshape(*size.shape, 1, 1), eye(rank, gram))


def solve_gram(gram: Tensor, right: Tensor) -> Tensor:
    """Solve normal equations; where they are singular, with the least norm."""
    return solve(damped(gram), right)


def symmetric_root(gram: Tensor) -> Tensor:
    """Return the symmetric matrices whose squares are ``gram``."""
    values, vectors = tl.eigh(gram)
    roots = tl.sqrt(tl.where(values > 0, values, 0.0))
    return (vectors * roots[..., None, :]) @ vectors.mT


def any_root(gram: Tensor) -> Tensor:
    """Return matrices R with R'R = ``gram``: Cholesky's, if all of those exist."""
    library = library_of(gram)
    if library == "pytorch":  # its factors lie by columns, so their transposes by rows
        lower, failed = sys.modules["torch"].linalg.cholesky_ex(gram.mT)
        root, failed = lower.mT, failed.any()
    elif library == "jax":
        root, failed = _jax_cholesky(gram)
    else:
        try:
            return np.ascontiguousarray(np.linalg.cholesky(gram, upper=True))
        except np.linalg.LinAlgError:
            failed = True
    return symmetric_root(gram) if failed else root


@compiled
def _jax_cholesky(gram: Tensor) -> tuple[Tensor, Tensor]:
    lower = sys.modules["jax"].lax.linalg.cholesky(gram.mT, symmetrize_input=False)
    return lower.mT, ~(diagonal(lower) > 0).all()


def inverse_root(gram: Tensor) -> Tensor:
    """Return ``gram`` to the power -1/2, bounded on its null space."""
    values, vectors = tl.eigh(gram)
    floor = 8 * eps(gram) * abs(values[..., -1:]) + tiny(gram)
    values = tl.where(values > floor, values, floor)
    return (vectors / tl.sqrt(values)[..., None, :]) @ vectors.mT


def polar(matrices: Tensor) -> Tensor:
    """Return the nearest matrices with orthonormal rows or columns."""
    left, _, right = tl.svd(matrices, full_matrices=False)
    return left @ right


def partial_polar(matrices: Tensor) -> Tensor:
    """Return `polar` without the directions that a singular matrix leaves open."""
    height, width = matrices.shape[-2:]
    if library_of(matrices) == "pytorch" and height > 2 * width:
        columns, square = tl.qr(matrices)  # its SVD of tall ones is four times slower
        return columns @ partial_polar(square)
    left, values, right = tl.svd(matrices, full_matrices=False)
    kept = values > 8 * eps(values) * values[..., :1]
    return left @ (right * kept[..., None])


def orthonormal_rows(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Split (..., r, n) into orthonormal ``rows`` and ``mix``: factor = mix' rows.

    ``mix`` has no negative diagonal entry, so both follow ``factor``
    continuously, as extrapolation needs.
    """
    columns, mix = tl.qr(factor.mT)
    signs = tl.sign(tl.sign(diagonal(mix)) + 0.5)[..., None]  # zero counts as positive
    return columns.mT * signs, mix * signs


def row_norms(factor: Tensor) -> Tensor:
    """Return the length of each row."""
    if library_of(factor) == "pytorch":
        return sys.modules["torch"].linalg.vector_norm(factor, dim=-1)
    return (factor * factor).sum(-1) ** 0.5


def unit_rows(factor: Tensor, fallback: Tensor) -> tuple[Tensor, Tensor]:
    """Split a factor into unit rows and their lengths.

    A row that has vanished takes its direction from ``fallback``, which lets its
    component come back in a later sweep.
    """
    norms = row_norms(factor)
    lengths = norms[..., None]
    dead = lengths <= tiny(factor)
    return tl.where(dead, fallback, factor / (lengths + dead)), norms
