"""Array functions that TensorLy lacks, in the form at which each library is fast."""

import sys
from collections.abc import Callable
from functools import partial, reduce
from math import prod
from operator import iadd, mul

import numpy as np
import tensorly as tl

from .arrays import Tensor, is_transformed, library_of
from .control import compiled

_EPS = {4: float(np.finfo(np.float32).eps), 8: float(np.finfo(np.float64).eps)}
_LONGEST_DOT = 2**31 - 1  # entries, which is the limit of cuBLAS
_LARGEST_EIGH_BATCH = 2**14  # matrices, as cuSOLVER fails on very many
LARGEST_BATCHED_SVD = 32  # rows and columns. CUDA takes larger matrices one by one.
_UNSPREAD = 10**5  # multiply-adds of a batch of solves that jaxlib leaves to one thread
_FEW_TERMS = 8  # of a sum of products


def eps(like: Tensor) -> float:
    """Return the rounding unit of an array's precision."""
    return _EPS[like.dtype.itemsize]


def tiny(like: Tensor) -> float:
    """Return a divisor that replaces zero, with a square that is still normal."""
    return 1e-18 if like.dtype.itemsize == 4 else 1e-150


def eye(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix of the type and on the device of ``like``."""
    return tl.eye(size, **tl.context(like))


def highest(tensor: Tensor, axis: int = -1) -> Tensor:
    """Take the maximum over an axis, and keep that with length one."""
    if library_of(tensor) == "pytorch":  # tl.max would find its positions too
        return tensor.amax(axis, keepdim=True)
    return tensor.max(axis, keepdims=True)


def sum_of_squares(tensor: Tensor) -> Tensor:
    """Sum the squares of all cells, without a copy of them."""
    flat = tensor.reshape(-1)
    count = len(flat) // 4096
    if count < 2 or (tensor.dtype.itemsize == 8 and len(flat) <= _LONGEST_DOT):
        return flat @ flat
    if library_of(flat) == "jax":  # XLA adds in a tree, and would copy the slices below
        return (flat * flat).sum()
    # One long sum would lose most digits of float32, or be refused by CUDA.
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
    return _in_small_batches(tl.solve, matrices, right)


def _in_small_batches(function: Callable, matrices: Tensor, right: Tensor) -> Tensor:
    """Solve a batch of systems. A program of JAX on a CPU takes a few at a time.

    There jaxlib 0.10 spreads a large batch over its threads, and waits on one of them.
    So two independent batches hang a machine with two cores.
    """
    if library_of(matrices) != "jax" or not is_transformed(matrices):
        return function(matrices, right)
    jax, (size, width) = sys.modules["jax"], right.shape[-2:]
    batch = np.broadcast_shapes(matrices.shape[:-2], right.shape[:-2])
    count = max(1, _UNSPREAD // (size * size * max(size, width) or 1))
    if prod(batch) <= count or jax.default_backend() != "cpu":
        return function(matrices, right)
    systems = [
        jax.numpy.broadcast_to(each, (*batch, *each.shape[-2:])).reshape(
            -1, *each.shape[-2:]
        )
        for each in (matrices, right)
    ]
    found = jax.lax.map(lambda pair: function(*pair), systems, batch_size=count)
    return found.reshape(*batch, size, width)


def eigh(grams: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rising eigenvalues and the vectors of semidefinite (..., n, n)."""
    if library_of(grams) != "pytorch":
        return tl.eigh(grams)
    if grams.device.type == "mps":  # which lacks it. For such matrices the SVD is one.
        _, values, rows = tl.svd(grams)
        return values.flip(-1), rows.mT.flip(-1)
    size = grams.shape[-1]
    if grams.numel() <= _LARGEST_EIGH_BATCH * size**2:
        return tl.eigh(grams)
    batches = grams.reshape(-1, size, size).split(_LARGEST_EIGH_BATCH)
    values, vectors = map(tl.concatenate, zip(*map(tl.eigh, batches), strict=True))
    return values.reshape(grams.shape[:-1]), vectors.reshape(grams.shape)


def has_lapack_batches(matrices: Tensor) -> bool:
    """Tell whether any decomposition of a batch is one call, on every device."""
    return library_of(matrices) == "numpy"


def whitened(rows: Tensor, gram: Tensor) -> Tensor:
    """Return L^-1 ``rows``, for the Cholesky factor L of ``gram``. Not for NumPy."""
    if library_of(rows) == "pytorch":
        linalg = sys.modules["torch"].linalg
        return linalg.solve_triangular(linalg.cholesky_ex(gram).L, rows, upper=False)
    linalg = sys.modules["jax"].lax.linalg
    lower = linalg.cholesky(gram, symmetrize_input=False)
    from_the_left = partial(linalg.triangular_solve, left_side=True, lower=True)
    return _in_small_batches(from_the_left, lower, rows)


def cholesky(gram: Tensor) -> Tensor | None:
    """Return upper triangular R with R'R = ``gram``, or None if one does not exist."""
    library = library_of(gram)
    if library == "pytorch":  # its factors lie by columns, so their transposes by rows
        lower, failed = sys.modules["torch"].linalg.cholesky_ex(gram.mT)
        return None if failed.any() else lower.mT
    if library == "jax":
        root, failed = _jax_cholesky(gram)
        return None if failed else root
    try:
        return np.ascontiguousarray(np.linalg.cholesky(gram, upper=True))
    except np.linalg.LinAlgError:
        return None


@compiled
def _jax_cholesky(gram: Tensor) -> tuple[Tensor, Tensor]:
    lower = sys.modules["jax"].lax.linalg.cholesky(gram.mT, symmetrize_input=False)
    return lower.mT, ~(lower.diagonal(0, -2, -1) > 0).all()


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
