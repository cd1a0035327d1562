"""Polar factors of many small matrices, without a decomposition.

A library takes such matrices one by one, which is slow on a CPU and worse on a GPU.
Here n matrices are (rows, columns, n), and a step works on one entry of them all.
From the singular vectors of nearby matrices, one cycle of Jacobi rotations is enough.
"""

from functools import cache

import numpy as np
import tensorly as tl

from .arrays import Tensor
from .linalg import eps, eye, tiny


def is_worthwhile(count: int, size: int) -> bool:
    """Tell whether this beats the SVDs of ``count`` matrices with ``size`` columns."""
    return count >= 4 * size**2


def times(first: Tensor, second: Tensor) -> Tensor:
    """Multiply (a, b, n) by (b, c, n)."""
    if isinstance(first, np.ndarray):  # which alone sums the products as it goes
        return np.einsum("abn,bcn->acn", first, second)
    return (first[:, :, None] * second).sum(1)


def _dots(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner products of rows (..., b, n), as (..., n)."""
    if isinstance(first, np.ndarray):
        return np.einsum("...bn,...bn->...n", first, second)
    return (first * second).sum(-2)


def turned(matrices: Tensor) -> Tensor:
    """Return the transposes."""
    return matrices.swapaxes(0, 1)


def identities(size: int, like: Tensor) -> Tensor:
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
    width, trace = len(metric), abs(metric.diagonal(0, 0, 1).sum(-1))
    size = (_dots(rows, rows).sum(0) * trace) ** 0.5 + tiny(rows)
    rows = times(axes, rows / size)
    joined = _cycle(tl.concatenate([rows, times(rows, metric), axes], axis=1), width)
    axes = joined[:, 2 * width :]
    found = times(turned(axes), _orthonormal(joined[:, : 2 * width], trace**0.5))
    return found[:, :width], found[:, width:], axes


def whitening(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return the D that makes D ``gram`` D' diagonal with ones or zeros, and D gram."""
    width, trace = len(gram), gram.diagonal(0, 0, 1).sum(-1)
    joined = tl.concatenate([identities(width, trace), gram], axis=1)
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

    ``gap`` is half the difference of their squares, and ``cross`` their inner product.
    """
    square = cross * cross
    major = abs(gap) + (gap * gap + square) ** 0.5 + tiny(gap)
    length, stay = (major * major + square) ** 0.5, gap >= 0
    cos = tl.where(stay, major, cross) / length
    sin = tl.where(stay, cross, major) / length
    return cos * first + sin * second, cos * second - sin * first


def _cycle(joined: Tensor, width: int) -> Tensor:
    """Rotate each pair of the rows [R, R W, ...] once, the larger to the front."""
    rows = [joined[at : at + 1] for at in range(len(joined))]
    plain, image = slice(width), slice(width, 2 * width)
    for pairs in _rounds(len(rows)):
        tops, bottoms = zip(*pairs, strict=True)
        both, half = tl.concatenate([rows[at] for at in tops + bottoms]), len(pairs)
        top, bottom = both[:half], both[half:]
        squares = _dots(both[:, plain], both[:, image])
        gap = 0.5 * (squares[:half] - squares[half:])
        cross = _dots(top[:, plain], bottom[:, image])
        top, bottom = rotated(top, bottom, gap[:, None], cross[:, None])
        for at, (p, q) in enumerate(pairs):
            rows[p], rows[q] = top[at : at + 1], bottom[at : at + 1]
    return tl.concatenate(rows)


def _orthonormal(joined: Tensor, size: Tensor) -> Tensor:
    """Make the rows [R, R W] orthonormal in W, and drop what is only rounding.

    ``size`` is that of the numbers from which R W was computed.
    """
    width, found = joined.shape[1] // 2, []
    floor = eps(size) ** 0.9 * size + tiny(size)
    while True:
        head, products = joined[:1], _dots(joined[:, :width], joined[0, width:])
        kept = products[0] > floor * _dots(head[0, :width], head[0, :width]) ** 0.5
        inverse = kept / tl.where(kept, products[0], 1.0)
        found.append(head * inverse**0.5)
        if len(joined) == 1:
            return tl.concatenate(found)
        joined = joined[1:] - (products[1:] * inverse)[:, None] * head
