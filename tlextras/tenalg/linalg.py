"""Batched solves, roots and signs. Matrices may be singular.

Leading axes are batch axes. A factor is held with one component per *row*.
"""

import numpy as np
import tensorly as tl

from ..backend import Array, Tensor
from ..backend.primitives import cholesky, eigh, eps, eye, solve, tiny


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
