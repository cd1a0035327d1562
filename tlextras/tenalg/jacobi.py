"""Polar factors of many small matrices, without a decomposition.

A library takes such matrices one by one, which is slow on a CPU and worse on a GPU.
Here n matrices are (rows, columns, n), and a step works on one entry of them all.
From the singular vectors of nearby matrices, one cycle of Jacobi rotations is enough.
"""

from functools import cache
from math import inf

import tensorly as tl

from ..backend import Tensor, repeat_until
from ..backend.primitives import dots_entrywise, eps, eye, matmul_entrywise, tiny


def is_worthwhile(count: int, size: int) -> bool:
    """Tell whether this beats the SVDs of ``count`` matrices with ``size`` columns."""
    return count >= 4 * size**2


def transposed(matrices: Tensor) -> Tensor:
    """Return the transposes."""
    return matrices.swapaxes(0, 1)


def _identities(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix for each of (n,) values."""
    return eye(size, like)[..., None] + 0 * like


def reorthogonalised(vectors: Tensor) -> Tensor:
    """Undo the drift from orthogonality that rounding has caused."""
    return 1.5 * vectors - 0.5 * matmul_entrywise(
        matmul_entrywise(vectors, transposed(vectors)), vectors
    )


def near_polar(
    rows: Tensor, metric: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return about Z = (M W M')^(-1/2) M, for ``rows`` M and a ``metric`` W, and Z W.

    With W = Y'Y, the polar factor of Y M' is Y Z'. The rows of ``vectors`` are about
    the eigenvectors of M W M', and better ones are returned last. However poor they
    are, Y Z' has singular values of one or zero. So it is allowed as scores, and the
    loss that they give is a true one.
    """
    width = len(metric)
    rows, trace = _balanced(rows, metric)
    joined = _cycle(rows, metric, vectors)
    vectors = joined[:, 2 * width :]
    found = matmul_entrywise(
        transposed(vectors), _orthonormal(joined[:, : 2 * width], trace**0.5)
    )
    return found[:, :width], found[:, width:], vectors


def first_vectors(rows: Tensor, metric: Tensor, n_cycles: int) -> Tensor:
    """Return the ``vectors`` for `near_polar` after some cycles from the identity."""
    rows = _balanced(rows, metric)[0]

    def step(vectors: Tensor) -> tuple[Tensor, bool]:
        return _cycle(rows, metric, vectors)[:, 2 * len(metric) :], False

    return repeat_until(step, _identities(len(rows), rows[0, 0]), n_cycles)


def _balanced(rows: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """Scale the rows so that their squares in the metric are at most one."""
    trace = abs(metric.diagonal(0, 0, 1).sum(-1))
    size = (dots_entrywise(rows, rows).sum(0) * trace) ** 0.5 + tiny(rows)
    return rows / size, trace


def whitening(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Return the D that makes D ``gram`` D' diagonal with ones or zeros, and D gram."""
    width, trace = len(gram), gram.diagonal(0, 0, 1).sum(-1)
    joined = tl.concatenate([_identities(width, trace), gram], axis=1)
    found = _orthonormal(joined, trace)
    return found[:, :width], found[:, width:]


@cache
def _rounds(size: int) -> list[list[tuple[int, int]]]:
    """Return all pairs in round-robin order: those of one round share no index."""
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
    """Rotate two vectors until they are orthogonal, with the longer one first.

    ``gap`` is the difference of their squares, and ``cross`` twice their inner product.
    """
    square = cross * cross
    major = abs(gap) + tl.sqrt(square + gap * gap) + tiny(gap)
    scale, stay = 1 / tl.sqrt(square + major * major), gap >= 0
    cos = tl.where(stay, major, cross) * scale
    sin = tl.where(stay, cross, major) * scale
    return cos * first + sin * second, cos * second - sin * first


def _cycle(rows: Tensor, metric: Tensor, vectors: Tensor) -> Tensor:
    """Rotate each pair of the rows [R, R W, vectors] once, the larger to the front.

    R is ``vectors`` times ``rows``.
    """
    width, count, rows = len(metric), rows.shape[-1], matmul_entrywise(vectors, rows)
    images = matmul_entrywise(rows, metric)
    joined = list(tl.concatenate([rows, images, vectors], axis=1))
    for pairs in _rounds(len(joined)):
        order = [at for side in zip(*pairs, strict=True) for at in side]
        both = tl.concatenate([joined[at] for at in order])
        both = both.reshape(2, len(pairs), -1, count)
        grams = dots_entrywise(both[:, None, :, :width], both[:, :, width : 2 * width])
        a, b, c, d = grams.reshape(4, -1, 1, count)
        top, bottom = both
        top, bottom = rotated(top, bottom, a - d, b + c)
        for at, row in zip(order, (*top, *bottom), strict=True):
            joined[at] = row
    return tl.concatenate(joined).reshape(len(joined), -1, count)


def _orthonormal(joined: Tensor, size: Tensor) -> Tensor:
    """Make the rows [R, R W] orthonormal in W, and drop what is only rounding.

    ``size`` is that of the numbers from which R W was computed.
    """
    shape, width, found = joined.shape, joined.shape[1] // 2, []
    floor = eps(size) ** 0.9 * size + tiny(size)
    while True:
        head = joined[0]
        plain, products = head[:width], dots_entrywise(joined[:, :width], head[width:])
        square = products[0]
        kept = square > floor * tl.sqrt(dots_entrywise(plain, plain))
        scale = 1 / tl.sqrt(tl.where(kept, square, inf))
        found.append(head * scale)
        if len(found) == shape[0]:
            return tl.concatenate(found).reshape(shape)
        joined = joined[1:] - products[1:, None] * scale * found[-1]
