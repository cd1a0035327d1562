"""Orthonormal bases and polar factors of a batch of matrices, which may be singular.

LAPACK takes a batch in one call. A GPU takes its QR decompositions one by one, and its
SVDs too unless they are small. So the other backends get them from matrix products and
Cholesky factors, whose number does not depend on the size of the batch.
"""

from math import prod

import tensorly as tl

from ..backend import Tensor
from ..backend.indexing import positions
from ..backend.primitives import (
    LARGEST_BATCHED_SVD,
    eps,
    eye,
    has_lapack_batches,
    highest,
    tiny,
    whitened,
)
from .linalg import diagonal

_CHOLESKY_PASSES = 5  # which reach a condition number of one over the rounding unit


def orthonormal_rows(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Split (..., r, n) by QR: factor = triangle' rows.

    ``triangle`` has no negative diagonal entry, so both follow ``factor``
    continuously, as extrapolation needs. If ``factor`` lacks rank, the rows are
    completed in arbitrary directions.
    """
    if not _is_one_call(factor):
        rows = _cholesky_qr(_of_full_rank(factor, highest(abs(factor))))
        return rows, rows @ factor.mT
    columns, triangle = tl.qr(factor.mT)
    signs = tl.sign(tl.sign(diagonal(triangle)) + 0.5)[..., None]  # zero is positive
    return columns.mT * signs, triangle * signs


def polar(matrices: Tensor) -> Tensor:
    """Return the nearest matrices with orthonormal rows or columns."""
    return _polar(matrices, complete=True)


def partial_polar(matrices: Tensor) -> Tensor:
    """Return `polar` without the directions that a singular matrix leaves open."""
    return _polar(matrices, complete=False)


def _is_one_call(matrices: Tensor) -> bool:
    return has_lapack_batches(matrices) or prod(matrices.shape[:-2]) == 1


def _polar(matrices: Tensor, complete: bool) -> Tensor:
    n_rows, n_columns = matrices.shape[-2:]
    if _is_one_call(matrices) or max(n_rows, n_columns) <= LARGEST_BATCHED_SVD:
        left, values, right = tl.svd(matrices, full_matrices=False)
        if not complete:
            right = right * (values > 8 * eps(values) * values[..., :1])[..., None]
        return left @ right
    if n_rows > n_columns:
        return _polar(matrices.mT, complete).mT
    if n_rows < n_columns:
        rows, triangle = orthonormal_rows(matrices)
        return _polar(triangle.mT, complete) @ rows
    if complete:
        largest = highest(highest(abs(matrices)), -2)
        return _newton_schulz(_of_full_rank(matrices, largest), eps(matrices) / 1e5)
    return _newton_schulz(matrices, 8 * eps(matrices))


def _of_full_rank(matrices: Tensor, units: Tensor) -> Tensor:
    """Divide by some units, and add a generic matrix of the size of rounding errors."""
    n_rows, n_columns = matrices.shape[-2:]
    entries = positions(n_rows * n_columns, matrices).reshape(n_rows, n_columns)
    # Squares modulo a prime look random. The identity makes them floats.
    generic = tl.sin(entries * entries % 65521 + eye(1, matrices))
    return matrices / (units + tiny(matrices)) + 8 * eps(matrices) * generic


def _cholesky_qr(rows: Tensor) -> Tensor:
    """Orthonormalise rows by shifted CholeskyQR (Fukaya et al. 2020).

    The shift shrinks the correlations of the rows, and so spares orthogonal ones.
    """
    size, length = rows.shape[-2:]
    shift = min(0.01, (4 * size + length / 2) * eps(rows))
    shrinkage = (1 - shift) + shift * eye(size, rows)
    for _ in range(_CHOLESKY_PASSES):
        rows = whitened(rows, shrinkage * (rows @ rows.mT))
    return rows


def _newton_schulz(rows: Tensor, least: float) -> Tensor:
    """Take to one the singular values above ``least`` times the norm of their matrix.

    Each step is scaled as by Chen & Chow (2014), and no value ever exceeds one.
    """
    squares = (rows * rows).sum(-1).sum(-1)[..., None, None]
    rows = rows / (tl.sqrt(squares) + tiny(rows))
    while least < 1 - eps(rows):
        # The largest value must not come back as small as the least.
        scale = min(1.7, (3 / (1 + least + least**2)) ** 0.5)
        rows = 1.5 * scale * rows - 0.5 * scale**3 * (rows @ rows.mT) @ rows
        least = 1.5 * scale * least - 0.5 * (scale * least) ** 3
    return rows
