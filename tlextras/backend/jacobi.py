"""Polar factors of many small matrices, without a decomposition.

A library takes such matrices one by one, which is slow on a CPU and worse on a GPU.
Here n matrices are (rows, columns, n), and a step works on one entry of them all.
From the singular vectors of nearby matrices, one cycle of Jacobi rotations is enough.
"""

from functools import cache
from math import inf
from operator import mul

import numpy as np
import tensorly as tl

from .arrays import Tensor
from .control import repeat_until
from .fused import add_product, over_root, plus_product
from .linalg import eps, eye, tiny


def is_worthwhile(count: int, size: int) -> bool:
    """Tell whether this beats the SVDs of ``count`` matrices with ``size`` columns."""
    return count >= 4 * size**2


def times(first: Tensor, second: Tensor) -> Tensor:
    """Multiply (a, b, n) by (b, c, n)."""
    if isinstance(first, np.ndarray):  # which alone sums the products as it goes
        return np.einsum("abn,bcn->acn", first, second)
    # A sum over an axis would form all products first, and XLA is slow at it.
    pairs = zip(turned(first)[:, :, None], second, strict=True)
    total = mul(*next(pairs))
    for column, row in pairs:
        total = add_product(total, column, row)
    return total


def _dots(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner products of rows (..., b, n), as (..., n)."""
    if isinstance(first, np.ndarray):
        return np.einsum("...bn,...bn->...n", first, second)
    return (first * second).sum(-2)


def turned(matrices: Tensor) -> Tensor:
    """Return the transposes."""
    return matrices.swapaxes(0, 1)


def _identities(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix for each of (n,) values."""
    return eye(size, like)[..., None] + 0 * like


def straightened(axes: Tensor) -> Tensor:
    """Undo the drift from orthogonality that rounding has caused."""
    return 1.5 * axes - 0.5 * times(times(axes, turned(axes)), axes)


def near_polar(
    rows: Tensor, metric: Tensor, axes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return about Z = (M W M')^(-1/2) M, for ``rows`` M and a ``metric`` W, and Z W.

    With W = Y'Y, the polar factor of Y M' is Y Z'. The rows of ``axes`` are about the
    eigenvectors of M W M', and better ones are returned last. However poor they are,
    Y Z' has singular values of one or zero. So it is allowed as scores, and the loss
    that they give is a true one.
    """
    width = len(metric)
    rows, trace = _balanced(rows, metric)
    joined = _cycle(rows, metric, axes)
    axes = joined[:, 2 * width :]
    found = times(turned(axes), _orthonormal(joined[:, : 2 * width], trace**0.5))
    return found[:, :width], found[:, width:], axes


def first_axes(rows: Tensor, metric: Tensor, n_cycles: int) -> Tensor:
    """Return the ``axes`` for `near_polar` after some cycles from the identity."""
    rows = _balanced(rows, metric)[0]

    def step(axes: Tensor) -> tuple[Tensor, bool]:
        return _cycle(rows, metric, axes)[:, 2 * len(metric) :], False

    return repeat_until(step, _identities(len(rows), rows[0, 0]), n_cycles)


def _balanced(rows: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """Scale the rows so that their squares in the metric are at most one."""
    trace = abs(metric.diagonal(0, 0, 1).sum(-1))
    size = (_dots(rows, rows).sum(0) * trace) ** 0.5 + tiny(rows)
    return rows / size, trace


def whitening(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return the D that makes D ``gram`` D' diagonal with ones or zeros, and D gram."""
    width, trace = len(gram), gram.diagonal(0, 0, 1).sum(-1)
    joined = tl.concatenate([_identities(width, trace), gram], axis=1)
    found = _orthonormal(joined, trace)
    return found[:, :width], found[:, width:]


@cache
def _rounds(size: int) -> list[list[tuple[int, int]]]:
    """Return all pairs, as in a tournament in which no one plays twice in a round."""
    odd = size - 1 + size % 2
    rounds = []
    for total in range(1, odd + 1):
        partners = ((p, (total - p) % odd) for p in range(odd))
        pairs = ((p, odd if p == q else q) for p, q in partners)
        rounds.append([(p, q) for p, q in pairs if p < q < size])
    return [each for each in rounds if each]


def rotated(
    first: Tensor, second: Tensor, gap: Tensor, cross: Tensor
) -> tuple[Tensor, Tensor]:
    """Turn two vectors until they are orthogonal, with the longer one first.

    ``gap`` is the difference of their squares, and ``cross`` twice their inner product.
    """
    square = cross * cross
    major = abs(gap) + tl.sqrt(plus_product(square, gap, gap)) + tiny(gap)
    scale, stay = over_root(plus_product(square, major, major)), gap >= 0
    cos = tl.where(stay, major, cross) * scale
    sin = tl.where(stay, cross, major) * scale
    return (
        add_product(cos * first, sin, second),
        add_product(cos * second, sin, first, -1),
    )


def _cycle(rows: Tensor, metric: Tensor, axes: Tensor) -> Tensor:
    """Rotate each pair of the rows [R, R W, axes] once, the larger to the front.

    R is ``axes`` times ``rows``.
    """
    width, count, rows = len(metric), rows.shape[-1], times(axes, rows)
    joined = list(tl.concatenate([rows, times(rows, metric), axes], axis=1))
    for pairs in _rounds(len(joined)):
        order = [at for side in zip(*pairs, strict=True) for at in side]
        both = tl.concatenate([joined[at] for at in order])
        both = both.reshape(2, len(pairs), -1, count)
        grams = _dots(both[:, None, :, :width], both[:, :, width : 2 * width])
        a, b, c, d = grams.reshape(4, -1, 1, count)
        top, bottom = both
        top, bottom = rotated(top, bottom, a - d, b + c)
        for at, row in zip(order, (*top, *bottom), strict=True):
            joined[at] = row
    return tl.concatenate(joined).reshape(len(joined), -1, count)


def _orthonormal(joined: Tensor, size: Tensor) -> Tensor:
    """Make the rows [R, R W] orthonormal in W, and drop what is only rounding.

    ``size`` is that of the numbers from which R W was computed. This uses up
    ``joined``.
    """
    shape, width, found = joined.shape, joined.shape[1] // 2, []
    floor = eps(size) ** 0.9 * size + tiny(size)
    while True:
        head = joined[0]
        plain, products = head[:width], _dots(joined[:, :width], head[width:])
        square = products[0]
        kept = square > floor * tl.sqrt(_dots(plain, plain))
        scale = over_root(tl.where(kept, square, inf))
        found.append(head * scale)
        if len(found) == shape[0]:
            return tl.concatenate(found).reshape(shape)
        joined = add_product(joined[1:], products[1:, None] * scale, found[-1], -1)
