"""Batched solves, roots, QR and polar factors. Matrices may be singular.

Leading axes are batch axes. A factor is held with one component per *row*.

LAPACK takes a batch in one call. A GPU takes its QR decompositions one by one, and its
SVDs too unless they are small. So the other backends get them from matrix products and
Cholesky factors, whose number does not depend on the size of the batch.
"""

from math import prod

import numpy as np
import tensorly as tl

from ..backend import Array, Tensor
from ..backend.indexing import positions
from ..backend.primitives import (
    LARGEST_BATCHED_SVD,
    cholesky,
    eigh,
    eps,
    eye,
    has_lapack_batches,
    highest,
    solve,
    tiny,
    whitened,
)

_CHOLESKY_PASSES = 5  # which reach a condition number of one over the rounding unit


def damping(like: Tensor) -> float:
    """Return the relative ridge of a solve: above rounding, below anything fitted."""
    return eps(like) ** 0.8


def diagonal(matrices: Tensor) -> Tensor:
    """Return the diagonals of (..., n, n) matrices as (..., n)."""
    return matrices.diagonal(0, -2, -1)


def mean_last(tensor: Tensor) -> Tensor:
    """Average over the last axis, and keep it with length one."""
    return tensor.sum(-1)[..., None] / tensor.shape[-1]


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Sum the product over all axes but the first."""
    product = first * second
    return product.reshape(product.shape[0], -1).sum(-1)


def kronecker_rows(first: Tensor, second: Tensor) -> Tensor:
    """Return the products of each row of (..., P, I) with each of (..., Q, I)."""
    products = first[..., None, :] * second[..., None, :, :]
    return products.reshape(*products.shape[:-3], -1, products.shape[-1])


def row_pairs(rows: Tensor) -> Tensor:
    """Return the products of all pairs of rows (..., R, I), as (..., R * R, I)."""
    return kronecker_rows(rows, rows)


def damped(gram: Tensor, like: Tensor | None = None) -> Tensor:
    """Add the least ridge that makes a matrix ``like`` this one safe to solve."""
    rank, trace = gram.shape[-1], diagonal(gram if like is None else like).sum(-1)
    size = damping(gram) / rank * abs(trace) + tiny(gram)
    return gram + size.reshape(*size.shape, 1, 1) * eye(rank, gram)


def diagonal_bound(gram: Tensor) -> Tensor:
    """Return positive d, (..., n), for which diag(d) - ``gram`` is semidefinite.

    It is Gershgorin's bound on the correlations, and so is tight if those are zero.
    """
    lengths = tl.sqrt(abs(diagonal(gram))) + tiny(gram)
    return lengths * (abs(gram) / lengths[..., None, :]).sum(-1) + tiny(gram)


def solve_gram(gram: Tensor, right: Tensor) -> Tensor:
    """Solve normal equations; where they are singular, with the least norm."""
    return solve(damped(gram), right)


def symmetric_root(gram: Tensor) -> Tensor:
    """Return the symmetric matrices whose squares are ``gram``."""
    values, vectors = eigh(gram)
    roots = tl.sqrt(tl.where(values > 0, values, 0.0))
    return (vectors * roots[..., None, :]) @ vectors.mT


def any_root(gram: Tensor) -> Tensor:
    """Return matrices R with R'R = ``gram``: Cholesky's, if all of those exist."""
    root = cholesky(gram)
    return symmetric_root(gram) if root is None else root


def inverse_root(gram: Tensor) -> Tensor:
    """Return ``gram`` to the power -1/2, bounded on its null space."""
    values, vectors = eigh(gram)
    floor = 8 * eps(gram) * abs(values[..., -1:]) + tiny(gram)
    values = tl.where(values > floor, values, floor)
    return (vectors / tl.sqrt(values)[..., None, :]) @ vectors.mT


def row_norms(factor: Tensor) -> Tensor:
    """Return the length of each row."""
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


def signs_of(values: Array) -> Array:
    """Return -1 for negative values, and 1 for the others."""
    return np.where(values < 0, -1.0, 1.0)


def largest_entry_signs(rows: Array) -> Array:
    """Return the signs that make the largest entry of each row positive."""
    sizes = np.abs(rows)
    # Of entries that tie within rounding, the first decides.
    first = (sizes >= (1 - 1e-6) * sizes.max(-1, keepdims=True)).argmax(-1)
    largest = np.take_along_axis(rows, first[..., None], -1)[..., 0]
    return signs_of(largest)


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
