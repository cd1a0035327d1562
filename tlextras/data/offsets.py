"""Offset terms, and the projection P that removes them.

Removing a term's means is an orthogonal projection, and these projections
commute. Their product P turns the loss, minimised over all offsets, into
``||P(X - M)||^2``.
"""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from ..backend import Array, Tensor
from .cells import other_axes
from .checks import is_sequence
from .labels import Labels

Term: TypeAlias = tuple[int, ...]
Terms: TypeAlias = tuple[Term, ...]
Blocks: TypeAlias = tuple[tuple[int, ...], ...]

WHOLE, CENTRED, MEAN = range(3)  # what a block of P does to a mode


def read_terms(offsets: Any, labels: Labels) -> Terms:
    """Check the ``offsets`` argument, and return each term as a sorted tuple."""
    if offsets is None:
        return ()
    if not is_sequence(offsets):
        raise TypeError(
            f"offsets must be a list of terms, such as [1] or [(1, 2)], but is "
            f"{offsets!r}."
        )
    terms = tuple(labels.modes(term, "offsets") for term in offsets)
    for position, term in enumerate(terms):
        if term in terms[:position]:
            raise ValueError(f"offsets repeats the term {term}. List each term once.")
    return terms


@cache
def projection_blocks(terms: Terms, order: int, mode: int = 0) -> Blocks:
    """Write P as a short sum of Kronecker products that are mutually orthogonal.

    Each block gives `WHOLE`, `CENTRED` or `MEAN` for every mode. A part of the
    data survives P when the modes in which it is centred lie inside no one term.
    """
    if not terms:
        return ((WHOLE,) * (order - mode),)
    if mode == order:
        return ()
    holding = tuple(term for term in terms if mode in term)
    centred = projection_blocks(holding, order, mode + 1)
    mean = projection_blocks(terms, order, mode + 1)
    if centred == mean:
        return tuple((WHOLE, *rest) for rest in mean)
    return (*((CENTRED, *rest) for rest in centred), *((MEAN, *rest) for rest in mean))


def count_offsets(terms: Terms, shape: Sequence[int]) -> int:
    """Return the dimension of the space that the terms span."""
    sizes = [(size, size - 1, 1) for size in shape]
    blocks = projection_blocks(terms, len(shape))
    return prod(shape) - sum(
        prod(size[part] for size, part in zip(sizes, block, strict=True))
        for block in blocks
    )


def term_sums(tensor: Tensor, term: Term) -> Tensor:
    """Sum a batch of tensors over the modes outside a term, keeping their axes."""
    axes = tuple(axis + 1 for axis in other_axes(tensor.ndim - 1, term))
    return tensor.sum(axis=axes, keepdims=True) if axes else tensor


def split_means(tensor: Tensor, terms: Terms) -> tuple[tuple[Tensor, ...], Tensor]:
    """Split a batch of tensors into each term's means, in turn, and the rest."""
    means = []
    for term in terms:
        sums = term_sums(tensor, term)
        means.append(sums * (prod(sums.shape) / prod(tensor.shape)))
        tensor = tensor - means[-1]
    return tuple(means), tensor


def remove_offsets(
    values: Array, observed: Array | None, terms: Terms
) -> tuple[list[Array], Array]:
    """Regress a host array on the terms, over its observed cells.

    Returns the offsets, each with all axes kept and centred against the earlier
    ones, and the residuals, which are zero in missing cells.
    """
    if not terms:
        return [], values
    source = values if observed is None else _regress(values, observed, terms)
    offsets, rest = [], source.copy()
    for term in terms:
        axes = other_axes(values.ndim, term)
        offsets.append(rest.mean(axes, keepdims=True, dtype=np.float64))
        rest -= offsets[-1]
    if observed is not None:
        rest = np.where(observed, values - source, 0).astype(values.dtype, copy=False)
    return offsets, rest


def _regress(values: Array, observed: Array, terms: Terms) -> Array:
    """Return the least-squares sum of the terms in every cell, observed or not."""
    shapes = [
        tuple(size if mode in term else 1 for mode, size in enumerate(values.shape))
        for term in terms
    ]
    ends = np.cumsum([prod(shape) for shape in shapes])
    numbers = [
        np.arange(end - prod(shape), end).reshape(shape)
        for shape, end in zip(shapes, ends, strict=True)
    ]
    columns = np.stack([np.broadcast_to(n, values.shape)[observed] for n in numbers], 1)
    counts = np.maximum(np.bincount(columns.ravel(), minlength=ends[-1]), 1)
    weights = counts**-0.5
    rows = np.arange(0, columns.size + 1, len(terms))
    design = csr_array(
        (weights[columns].ravel(), columns.ravel(), rows), (len(columns), ends[-1])
    )
    # A level without data gets the grand mean, which every term can hold.
    grand_mean = values[observed].mean(dtype=np.float64)
    target, solution = values[observed] - grand_mean, np.zeros(ends[-1])
    for _ in range(2):  # the second pass wins back digits lost to large offsets
        rest = target - design @ solution
        solution += lsqr(design, rest, atol=1e-13, btol=1e-13, iter_lim=5000)[0]
    fitted = sum((solution * weights)[number] for number in numbers)
    return np.broadcast_to(fitted + grand_mean, values.shape)
