"""Matrix products and sums, each in the form at which a library is fast."""

import sys
from functools import reduce
from math import prod
from operator import iadd, mul

import numpy as np

from .arrays import Tensor, library_of

_FEW_TERMS = 8  # of a sum of products


def matmul_transposed(rows: Tensor, others: Tensor) -> Tensor:
    """Return ``rows @ others.T`` for a few rows and a large matrix."""
    if library_of(rows) == "jax":
        # XLA is three times faster this way round, if kept from transposing it back.
        return sys.modules["jax"].lax.optimization_barrier(others @ rows.mT).mT
    return rows @ others.mT


def matmul_shared(rows: Tensor, slabs: Tensor) -> Tensor:
    """Return ``rows @ slabs``, where many slabs share their rows."""
    if library_of(slabs) == "jax" and 4 * rows.shape[-2] <= slabs.shape[-1]:
        # XLA would make a transposed copy of the slabs. Copies of the rows cost less.
        jax, shape = sys.modules["jax"], (*slabs.shape[:-2], 1, 1)
        shape = jax.numpy.broadcast_shapes(rows.shape, shape)
        rows = jax.lax.optimization_barrier(jax.numpy.broadcast_to(rows, shape))
    return rows @ slabs


def sum_axes(tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Sum over some axes of any array, and keep them with length one."""
    if library_of(tensor) != "jax":
        return tensor.sum(axis=axes, keepdims=True) if axes else tensor
    # XLA's own sum over a leading axis is thirty times slower on a CPU.
    jax = sys.modules["jax"]
    for axis in sorted(axes, key=lambda axis: 0 < axis < tensor.ndim - 1):
        before, (size, *after) = tensor.shape[:axis], tensor.shape[axis:]
        ones = jax.lax.optimization_barrier(jax.numpy.ones((1, size), tensor.dtype))
        if prod(after) == 1:
            sums = tensor.reshape(-1, size) @ ones.mT
        else:
            sums = matmul_shared(ones, tensor.reshape(prod(before), size, -1))
        tensor = sums.reshape(*before, 1, *after)
    return tensor


def matmul_entrywise(first: Tensor, second: Tensor) -> Tensor:
    """Multiply n pairs of small matrices that are held as (a, b, n) and (b, c, n)."""
    if library_of(first) == "numpy":  # which alone sums the products as it goes
        return np.einsum("abn,bcn->acn", first, second)
    if library_of(first) == "pytorch" and len(second) <= _FEW_TERMS:
        return (first[:, :, None] * second).sum(1)
    # That sum forms all products first, which many terms make slow, and XLA always.
    return reduce(iadd, map(mul, first.swapaxes(0, 1)[:, :, None], second))


def dots_entrywise(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner products of rows (..., b, n), as (..., n)."""
    if library_of(first) == "numpy":
        return np.einsum("...bn,...bn->...n", first, second)
    return (first * second).sum(-2)
