"""A fit's factors, which may be large identities, and the sums of squares of terms."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..backend import HOST, Array, Placement, Tensor
from ..data.dense import Dense
from ..data.offsets import Terms, kronecker_projectors, other_axes

_FEW_LEVELS = 500  # up to which an identity is formed at once


def identity(size: int) -> Array:
    """Return an identity matrix. A large one is a read-only view of one vector."""
    if size <= _FEW_LEVELS:
        return np.eye(size)
    return sliding_window_view(np.eye(1, 2 * size - 1, size - 1)[0], size)[::-1]


def is_identity_view(matrix: Any) -> bool:
    """Tell whether a matrix is such a view."""
    is_view = getattr(matrix, "strides", None) == (-8, 8)
    return (
        is_view
        and matrix[0, 0] == 1
        and not (matrix[0, 1:].any() or matrix[1:, 0].any())
    )


def as_rows(factors: Sequence[Array]) -> tuple[Array | None, ...]:
    """Return factors (I, R) as the reductions of the data take them."""
    return tuple(None if is_identity_view(each) else each.T for each in factors)


class Factors(tuple):
    """A tuple of factors that forms each large identity when it is first read.

    Until then, the number of its levels stands in its place.
    """

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[mode] for mode in range(len(self))[index])
        item, formed = super().__getitem__(index), vars(self)
        if not isinstance(item, int):
            return item
        if (key := str(item)) not in formed:
            formed[key] = placement_of(self).keep(identity(item))
        return formed[key]

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.__getitem__, range(len(self)))

    def __add__(self, other: Any) -> tuple:
        return (*self, *other)

    def __radd__(self, other: Any) -> tuple:
        return (*other, *self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Factors, (as_stored(self),)

    def __repr__(self) -> str:
        return repr(tuple(iter(self)))


def as_stored(factors: Sequence[Any]) -> tuple:
    """Return the items of a sequence, and of `Factors` without forming any."""
    return tuple(tuple.__iter__(factors) if isinstance(factors, Factors) else factors)


def placement_of(factors: Sequence[Any]) -> Placement:
    """Return where some factors lie, of which at least one is no number."""
    return Placement.of(next(f for f in as_stored(factors) if not isinstance(f, int)))


def with_identities(factors: Sequence[Any]) -> tuple[Tensor, ...]:
    """Return factors in which a number of levels stands for an identity."""
    stored = as_stored(factors)
    is_large = any(isinstance(each, int) and each > _FEW_LEVELS for each in stored)
    return Factors(stored) if is_large else tuple(iter(Factors(stored)))


def _combined(core: Array, parts: Sequence[Array]) -> Array:
    return reduce(np.multiply if core.ndim == 1 else np.multiply.outer, parts)


def _squared(factors: Sequence[Array]) -> tuple[Array | None, ...]:
    return tuple(None if rows is None else rows**2 for rows in as_rows(factors))


def term_squares(core: Array, factors: Sequence[Array], seen: Dense | None) -> Array:
    """Return each term's sum of squares, over the cells where ``seen`` is one."""
    if seen is None:
        return core**2 * _combined(core, [*map(column_squares, factors)])
    if core.ndim == 1:
        return level_squares(core, factors, seen, 0).sum(1)
    for mode, squares in enumerate(_squared(factors)):
        seen = seen if squares is None else seen.contract(squares, mode)
    return core**2 * seen.to(HOST).values


def column_squares(factor: Array) -> Array:
    """Return the sum of squares of each column."""
    return np.ones(len(factor)) if is_identity_view(factor) else (factor**2).sum(0)


def level_squares(
    core: Array, factors: Sequence[Array], seen: Dense | None, mode: int
) -> Array:
    """Add up `term_squares` for each component and level of a mode, (R, I)."""
    squares: Any = _squared(factors)
    if seen is not None:
        return squares[mode] * seen.right_hand_side((core**2, squares), mode)
    terms = term_squares(core, factors, None)
    sums = terms if core.ndim == 1 else terms.sum(other_axes(core.ndim, (mode,)))
    lengths = np.maximum(squares[mode].sum(1), 1e-300)
    return squares[mode] * (sums / lengths)[:, None]


def net_shares(core: Array, factors: Sequence[Array], terms: Terms) -> Array:
    """Return the share of each term, over all cells, that offsets could not hold."""
    parts = []
    for factor in factors:
        whole = np.maximum(column_squares(factor), 1e-300)
        variances = (factor[:, :1] if is_identity_view(factor) else factor).var(0)
        centred = len(factor) * variances / whole
        parts.append((whole / whole, centred, 1 - centred))  # WHOLE, CENTRED, MEAN
    projectors = kronecker_projectors(terms, len(factors))
    chosen = ([parts[m][part] for m, part in enumerate(each)] for each in projectors)
    return sum((_combined(core, each) for each in chosen), 0 * core)
