"""Polar factors of many small matrices, without a decomposition.

A library takes such matrices one by one, which is slow on a CPU and worse on a GPU.
Jacobi rotations work on one entry of all matrices at a time. From the right singular
vectors of nearby matrices, one cycle of them is enough.
"""

from itertools import combinations

import tensorly as tl

from .arrays import Tensor
from .linalg import eps, eye, tiny

Entries = dict[tuple[int, int], Tensor]  # the upper triangle, each entry as (n,)


def is_worthwhile(count: int, size: int) -> bool:
    """Tell whether this beats the SVDs of ``count`` matrices with ``size`` columns."""
    return count >= 5 * size**2


def turned_axes(matrices: Tensor, axes: Tensor) -> Tensor:
    """Bring (..., P, P) nearer to the right singular vectors of (..., M, P)."""
    columns = matrices @ axes
    return axes @ _joined(_cycle(_gram(columns)[0]), axes.shape)


def straightened(axes: Tensor) -> Tensor:
    """Undo the drift from orthogonality that rounding has caused."""
    return 1.5 * axes - 0.5 * axes @ (axes.mT @ axes)


def near_polar(matrices: Tensor, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Return about `partial_polar` of (..., M, P), and the `turned_axes`.

    However poor the axes are, the result has singular values of one or zero. So it
    is allowed as scores, and the loss that they give is a true one.
    """
    columns = matrices @ axes
    gram, size = _gram(columns)
    turn = _cycle(gram)
    mix = _joined(_whitened(gram, turn, size**-0.5), axes.shape)
    axes = axes @ _joined(turn, axes.shape)
    return columns @ (mix @ axes.mT), axes


def orthonormal_columns(matrices: Tensor) -> Tensor:
    """Return a basis of the columns of (..., M, P), with zeros for dependent ones."""
    gram, size = _gram(matrices)
    columns = _whitened(gram, _identity(gram), size**-0.5)
    width = len(columns)
    return matrices @ _joined(columns, (*matrices.shape[:-2], width, width))


def _identity(gram: Entries) -> list[Tensor]:
    return list(eye(max(gram)[0] + 1, gram[0, 0])[..., None] + 0 * gram[0, 0])


def _gram(columns: Tensor) -> tuple[Entries, Tensor]:
    """Return the cross-products over their trace, and that trace."""
    width = columns.shape[-1]
    flat = (columns.mT @ (1 * columns)).reshape(-1, width * width).mT
    size = flat[:: width + 1].sum(0) + tiny(flat)
    pairs = ((p, q) for p in range(width) for q in range(p, width))
    return {(p, q): flat[p * width + q] / size for p, q in pairs}, size


def _joined(columns: list[Tensor], shape: tuple[int, ...]) -> Tensor:
    """Turn a list of columns (P, n) into matrices (..., P, P)."""
    return tl.stack([each.mT for each in columns], axis=2).reshape(shape)


def _cycle(gram: Entries) -> list[Tensor]:
    """Rotate each pair once, the larger to the front. Returns the columns of the turn.

    ``gram`` gets the new cross-products.
    """
    turn, zero = _identity(gram), 0 * gram[0, 0]
    width, floor = len(turn), tiny(zero)
    for p, q in combinations(range(width), 2):
        first, second, cross = gram[p, p], gram[q, q], gram[p, q]
        half = 0.5 * (first - second)
        slope = cross / (abs(half) + (half * half + cross * cross) ** 0.5 + floor)
        major = 1 / (1 + slope * slope) ** 0.5
        minor, shift, stay = slope * major, slope * cross, half >= 0
        cos, sin = tl.where(stay, major, minor), tl.where(stay, minor, major)
        gram[p, p] = tl.where(stay, first, second) + shift
        gram[q, q] = tl.where(stay, second, first) - shift
        gram[p, q] = zero
        for r in set(range(width)) - {p, q}:
            a, b = (min(p, r), max(p, r)), (min(q, r), max(q, r))
            gram[a], gram[b] = _rotated(gram[a], gram[b], cos, sin)
        turn[p], turn[q] = _rotated(turn[p], turn[q], cos, sin)
    return turn


def _rotated(a: Tensor, b: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
    return cos * a + sin * b, cos * b - sin * a


def _whitened(gram: Entries, turn: list[Tensor], unit: Tensor) -> list[Tensor]:
    """Orthonormalise the turned columns one by one, and drop what is only rounding."""
    columns, floor = list(turn), eps(unit) ** 0.9
    for p in range(len(columns)):
        kept = gram[p, p] > floor
        inverse = kept / tl.where(kept, gram[p, p], 1.0)
        for q in range(p + 1, len(columns)):
            share = gram[p, q] * inverse
            columns[q] = columns[q] - share * columns[p]
            for r in range(q, len(columns)):
                gram[q, r] = gram[q, r] - share * gram[p, r]
        columns[p] = columns[p] * (inverse**0.5 * unit)
    return columns
