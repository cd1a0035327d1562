"""Entries that are held: in a factor at given values, or in a core at zero."""

from copy import copy
from typing import Any, Self

import numpy as np
import tensorly as tl

from ..backend import Array, Node, Tensor
from ..backend.primitives import tiny
from ..data.alignment import rows_for
from ..data.checks import check_flag, read_numbers, some_of
from ..data.labels import Labels
from ..exceptions import DegeneracyWarning, warn
from ..tenalg.linalg import solve_gram
from .interface import Constraint, ModeData


class Fixed(Constraint):
    """The factor is known, or some of its entries are. Those come back unchanged.

    The components keep the order of its columns.

    Parameters
    ----------
    matrix : array of shape (I, R)
        NaN marks a free entry, so a column of NaN is free. A zero stays zero. The other
        entries of a column keep their ratios, and give its free ones their unit. Rows
        that have the labels of the mode are matched by them.
    non_negative : bool, default False
        Keep the free entries at or above zero.

    Examples
    --------
    Two standards of known amount calibrate a third sample.

    >>> import numpy as np, tlextras as tlx
    >>> X = np.einsum("i,j,k->ijk", [1.0, 2, 3.5], [1, 3], [2, 1])
    >>> amounts = tlx.Fixed([[10], [20], [np.nan]])
    >>> tlx.parafac(X, 1, constraints={0: amounts}).factors[0][:, 0].round(4)
    array([10., 20., 35.])
    """

    keeps_order = True

    def __init__(self, matrix: Any, *, non_negative: bool = False) -> None:
        self.matrix = read_numbers(matrix, "The matrix of Fixed").astype(np.float64)
        self.non_negative = check_flag(non_negative, "non_negative")
        if self.matrix.ndim != 2 or not self.matrix.size:
            raise ValueError(
                "The matrix of Fixed must have a row per level and a column per "
                f"component, but has shape {self.matrix.shape}."
            )
        if np.isinf(self.matrix).any():
            raise ValueError(
                "The matrix of Fixed holds infinity. Give finite numbers, or NaN for a "
                "free entry."
            )
        if not self.matrix.any(0).all():
            raise ValueError(
                "The matrix of Fixed has a column of zeros, which leaves nothing to "
                "estimate. Leave it out, or put NaN in its free entries."
            )
        if self.non_negative and (self.matrix < 0).any():
            raise ValueError(
                "The matrix of Fixed has a negative entry, but is to have none."
            )
        self.matrix.flags.writeable = False
        self.n_free = int(np.isnan(self.matrix).sum())
        if (labels := Labels.stated(matrix, 0)).names:
            self._labels = labels

    def with_floor(self) -> "Fixed":
        """Return this constraint together with `NonNegative`."""
        both = Fixed(self.matrix, non_negative=True)
        vars(both).update(vars(self) | {"non_negative": True})
        return both

    def resolve(self, data: ModeData) -> Constraint:
        """Order the rows of the matrix, and check its shape."""
        if labels := vars(self).get("_labels"):
            rows = rows_for(self.matrix, labels, data.labels, data.mode, "Fixed")
            return Fixed(rows, non_negative=self.non_negative).resolve(data)
        if self.matrix.shape != (data.size, data.rank):
            raise ValueError(
                f"The matrix of Fixed on {data.title} must have shape "
                f"{(data.size, data.rank)}, but has {self.matrix.shape}."
            )
        return self

    def lengths(self) -> Array:
        """Return the length of each column's known entries, or one for zero."""
        known = np.nan_to_num(self.matrix)
        largest = np.abs(known).max(0)
        lengths = largest * np.linalg.norm(
            known / np.where(largest, largest, 1), axis=0
        )
        return np.where(lengths, lengths, 1)

    def bind(self, size: int) -> Constraint:
        """Return the constraint with unit columns."""
        unit = self.matrix / self.lengths()
        return Pattern(unit.T, self.non_negative) if self.n_free else Fixed(unit)

    def in_its_unit(self, factor: Array, title: str) -> tuple[Array, Array]:
        """Return a factor (I, R) scaled to the known entries, and the multipliers."""
        known = np.nan_to_num(self.matrix) / self.lengths()
        shares = np.where(known.any(0), (known * factor).sum(0), 1)
        if (lost := shares < 1e-7).any():
            warn(
                f"The data hold nothing of component {some_of(np.flatnonzero(lost))} "
                f"in the known entries of {title}, so its free entries have no unit. "
                "Check the matrix of Fixed.",
                DegeneracyWarning,
            )
        multipliers = self.lengths() / np.maximum(shares, 1e-7)
        return np.where(
            np.isnan(self.matrix), factor * multipliers, self.matrix
        ), multipliers

    def span(self) -> Array:
        """Return the components."""
        return self.matrix.T

    def project(self, components: Tensor) -> Tensor:
        """Return the matrix, with one component per row, for each of (..., R, I)."""
        return 0 * components + self.matrix.mT

    def __repr__(self) -> str:
        free = f", {self.n_free} free" * bool(self.n_free)
        floor = ", non_negative=True" * self.non_negative
        return "Fixed(<{} x {}{}>{})".format(*self.matrix.shape, free, floor)


def is_known(constraint: Constraint | None) -> bool:
    """Tell whether a constraint leaves nothing of a factor to estimate."""
    return isinstance(constraint, Fixed) and not constraint.n_free


class Pattern(Constraint):
    """Each row is a multiple, at least zero, of its known entries, beside free ones.

    A sweep keeps the scale of a component in the core, so it only holds their ratios.
    """

    keeps_order = True

    def __init__(self, rows: Array, non_negative: bool) -> None:
        self.known, self.free = np.nan_to_num(rows), np.isnan(rows)
        self.non_negative = non_negative

    def of_component(self, row: slice) -> Self:
        """Return the pattern of one component."""
        one = copy(self)
        one.known, one.free = self.known[row], self.free[row]
        return one

    def project(self, components: Tensor) -> Tensor:
        """Project each of the rows of (..., R, I) on its own pattern."""
        return self._nearest(components, 1.0)

    def improve(self, current: Tensor, descent: Tensor, weights: Tensor) -> Tensor:
        """Take the exact step."""
        return self._nearest(current + descent / weights, weights)

    def _nearest(self, target: Tensor, weights: Tensor) -> Tensor:
        """Regress on the known entries, with weights, and keep the free ones."""
        pull = weights * self.known
        multiple = (pull * target).sum(-1) / (
            (pull * self.known).sum(-1) + tiny(target)
        )
        multiple = tl.where(multiple > 0, multiple, 0.0)[..., None]
        is_kept = self.free & (target > 0) if self.non_negative else self.free
        return tl.where(is_kept, target, multiple * self.known)


class CoreMask(Node):
    """The free entries of a core whose other entries are zero."""

    def __init__(self, mask: Array) -> None:
        self.mask = mask
        self.entries = np.flatnonzero(mask)
        self.indices = tuple(np.nonzero(mask))
        self.places = np.maximum(np.cumsum(mask) - 1, 0)

    def pairs(self, gram: Tensor, mode: int) -> Tensor:
        """Look up one mode's Gram matrix for every pair of free entries."""
        index = self.indices[mode]
        return gram[:, index[:, None], index[None, :]]

    def solve(self, right: Tensor, hessian: Tensor) -> Tensor:
        """Return the core whose free entries solve the normal equations.

        A further last axis of ``right`` holds several right-hand sides.
        """
        free = right.reshape(len(right), len(self.places), -1)[:, self.entries]
        free = solve_gram(hessian, free)[:, self.places] * self.mask.reshape(-1, 1)
        return free.reshape(right.shape)


class SCACoreMask(Node):
    """The free entries of an SCA core (R, P, Q), whose scores are orthonormal.

    The P rows of the core's slices then do not interact. If they all have the same
    mask, as in SCA-PF2, one small system serves them all.
    """

    def __init__(self, mask: Array) -> None:
        self.mask, alike = mask, (mask == mask[:, :1]).all()
        self.free = CoreMask(mask[:, 0] if alike else mask)
        identity = np.eye(mask.shape[1])[None]
        self.same_row = None if alike else self.free.pairs(identity, 1)

    @classmethod
    def full(cls, R: int, Q: int) -> "SCACoreMask":
        """Return the mask that frees every entry, for any P."""
        return cls(np.ones((R, 1, Q), bool))

    def hessian(self, weight_gram: Tensor, loading_gram: Tensor) -> Tensor:
        """Return the Kronecker product of C'C, I and B'B for the free entries."""
        hessian = self.free.pairs(weight_gram, 0) * self.free.pairs(loading_gram, -1)
        return hessian if self.same_row is None else hessian * self.same_row

    def solve(self, right: Tensor, hessian: Tensor) -> Tensor:
        """Return the core whose free entries solve the normal equations."""
        if self.same_row is None:
            return self.free.solve(right.mT, hessian).mT
        return self.free.solve(right, hessian)


def parafac2_mask(rank: int, correlated: bool) -> Array:
    """Return the core (R, P, Q) of SCA-PF2, or without correlations of SCA-IND."""
    r, p, q = np.indices((rank,) * 3)
    return (q == r) & ((p == r) | correlated)
