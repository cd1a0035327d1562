"""Constraints on the order of values alone: isotonic and unimodal regression.

Pooling adjacent violators does not batch. Instead, let v_l be the largest mean
of a stretch that ends at l. The isotonic fit at i is the least v_l with l >= i, and
that of any prefix follows in the same way. All v_l are found by merging halves,
with a binary search in each merge: exactly, in time I log^2 I and in memory I.
"""

from typing import NamedTuple

import numpy as np
import tensorly as tl

from ..backend import Array, Tensor, repeat_until
from ..backend.indexing import group_sums, positions
from ..backend.linalg import running_min, tiny
from ..data.checks import check_flag
from .interface import Constraint


class _Stretches(NamedTuple):
    """For each level, the stretch with the largest mean that ends there."""

    mean: Tensor
    mass: Tensor  # its weight
    first: Tensor  # where it starts, counted through all rows


def _reverse(tensor: Tensor) -> Tensor:
    return tl.flip(tensor, axis=tensor.ndim - 1)


def _rising(means: Tensor) -> Tensor:
    return _reverse(running_min(_reverse(means)))


def _merged(own: _Stretches, sums: Tensor, weights: Tensor) -> _Stretches:
    """Let the stretches of each right half reach into the left. All are (n, 2, half).

    Sums run outwards from the middle: a difference of two would lose tiny weights.
    """
    count, _, half = sums.shape
    fitted, left = running_min(_reverse(own.mean[:, 0])), _reverse(weights[:, 0])
    left_sums, left = tl.cumsum(fitted * left, axis=-1), tl.cumsum(left, axis=-1)
    sums, right = tl.cumsum(sums[:, 1], axis=-1), tl.cumsum(weights[:, 1], axis=-1)
    # A level joins if its fit is above the mean of all that lies between. Written
    # with the falls of the fit, that test is the same for all levels of a pool.
    falls = (fitted[:, 1:] - fitted[:, :-1]) * left[:, :-1]
    falls = tl.cumsum(tl.concatenate([0 * left[:, :1], falls], axis=1), axis=-1)
    fitted, falls = fitted.reshape(-1), falls.reshape(-1)

    def bisect(state: tuple[Tensor, int]) -> tuple[tuple[Tensor, int], bool]:
        reach, stride = state
        probe = reach + stride
        joins = fitted[probe] * right + falls[probe] >= sums
        return (reach + stride * joins, stride // 2), False

    origin = half * positions(count, sums)[:, None]
    reach = origin + 0 * positions(half, sums)
    reach = repeat_until(bisect, (reach, half // 2), half.bit_length() - 1)[0]
    mass = left.reshape(-1)[reach] + right
    mean = (left_sums.reshape(-1)[reach] + sums) / mass
    longer = _Stretches(mean, mass, 3 * origin + (half - 1) - reach)
    better = mean > own.mean[:, 1]
    return _Stretches(
        *(
            tl.stack([old[:, 0], tl.where(better, new, old[:, 1])], axis=1)
            for old, new in zip(own, longer, strict=True)
        )
    )


def _stretches(sums: Tensor, weights: Tensor, non_negative: bool) -> _Stretches:
    """Find them for rows (n, I), which come back lengthened to a power of two."""
    count, size = sums.shape
    spare = 2 ** (size - 1).bit_length() - size
    sums, weights = (
        tl.concatenate([each, each[:, :spare]], axis=1)
        for each in (sums, weights + tiny(sums))
    )
    found = _Stretches(sums / weights, weights, positions(count * (size + spare), sums))
    for step in range((size - 1).bit_length()):
        *own, sums, weights = (
            each.reshape(-1, 2, 2**step) for each in (*found, sums, weights)
        )
        found = _merged(_Stretches(*own), sums, weights)
    mean, mass, first = (each.reshape(count, -1) for each in found)
    mean = tl.where(mean > 0, mean, 0.0) if non_negative else mean
    return _Stretches(mean, mass, first)


def _explained(found: _Stretches) -> Tensor:
    """Return the sum of squares of the fit to each prefix, by doubling its pools."""
    count, size = found.mean.shape
    gains = (found.mean**2 * found.mass).reshape(-1)
    # Entry 0 stands for the empty prefix, so `first` points to the level before.
    earlier = (found.first * (found.first % size > 0)).reshape(-1)
    state = tuple(tl.concatenate([0 * each[:1], each]) for each in (gains, earlier))

    def double(state: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], bool]:
        gains, earlier = state
        return (gains + gains[earlier], earlier[earlier]), False

    return repeat_until(double, state, size.bit_length() - 1)[0][1:].reshape(count, -1)


class _Ordered(Constraint):
    """What the two share: a weighted fit, and an optional floor at zero."""

    def __init__(self, non_negative: bool) -> None:
        self.non_negative = non_negative
        self.level = "non_negative" if non_negative else "free"

    def regress(self, sums: Tensor, weights: Tensor) -> Tensor:
        """Return the weighted regression of rows ``sums / weights``, (n, I)."""
        raise NotImplementedError

    def project(self, components: Tensor) -> Tensor:
        rows = components.reshape(-1, components.shape[-1])
        return self.regress(rows, 1 + 0 * rows).reshape(components.shape)

    def improve(self, current: Tensor, descent: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[-1] == 1:
            return self.project(current + descent / weights)
        sums, size = weights * current + descent, current.shape[-1]
        rows = self.regress(sums.reshape(-1, size), weights.reshape(-1, size))
        return rows.reshape(current.shape)

    def workspace(self, rank: int, size: int) -> int:
        return 50 * size


class Isotonic(_Ordered):
    """Values that never fall with time. Levels with one time share one value."""

    def __init__(self, times: Array, non_negative: bool) -> None:
        super().__init__(non_negative)
        distinct, self.rank_of_level = np.unique(times, return_inverse=True)
        self.n_times = len(distinct)
        self.order = None if np.array_equal(distinct, times) else np.argsort(times)

    def regress(self, sums: Tensor, weights: Tensor) -> Tensor:
        """Return the weighted isotonic regression of ``sums / weights``."""
        if self.order is not None:
            ranks = self.rank_of_level[self.order]
            sums, weights = (
                group_sums(each.mT[self.order], ranks, self.n_times).mT
                for each in (sums, weights)
            )
        fitted = _rising(
            _stretches(sums, weights, self.non_negative).mean[:, : self.n_times]
        )
        return fitted if self.order is None else fitted[:, self.rank_of_level]


class _SinglePeak(_Ordered):
    """The best rise followed by the best fall, over all places for the peak."""

    def regress(self, sums: Tensor, weights: Tensor) -> Tensor:
        count, size = sums.shape
        both = (tl.concatenate([each, _reverse(each)]) for each in (sums, weights))
        found = _stretches(next(both), next(both), self.non_negative)
        means, gains = found.mean[:, :size], _explained(found)[:, :size]
        # A rise that ends at l meets a fall over the I - 1 - l levels after it.
        later = [_reverse(gains[count:])[:, 1:], 0 * gains[:count, :1]]
        end = tl.argmax(gains[:count] + tl.concatenate(later, axis=1), axis=-1)[:, None]
        rises = positions(size, sums) <= end
        inside = tl.concatenate([rises, _reverse(~rises)])
        fitted = _rising(tl.where(inside, means, np.inf))
        return tl.where(rises, fitted[:count], _reverse(fitted[count:]))


class Unimodal(Constraint):
    """Each component rises to one peak and then falls, in the order of the levels.

    The peak may be at either end.

    Parameters
    ----------
    non_negative : bool, default False
        Also keep the values at or above zero.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.einsum("i,j,k->ijk", [1, 2], [1, 3], [1, 3, 2, 4, 1])
    >>> fit = tlx.parafac(X, 1, constraints={2: tlx.Unimodal()}, random_state=0)
    >>> (fit.factors[2][:, 0] / fit.factors[2][0, 0]).round(2)
    array([1. , 2.5, 2.5, 4. , 1. ])
    """

    def __init__(self, *, non_negative: bool = False) -> None:
        self.non_negative = check_flag(non_negative, "non_negative")
        self.level = "non_negative" if self.non_negative else "free"

    def bind(self, size: int) -> Constraint:
        """Return the regression."""
        return _SinglePeak(self.non_negative)

    def __repr__(self) -> str:
        return f"Unimodal({'non_negative=True' if self.non_negative else ''})"
