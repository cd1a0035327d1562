"""Constraints on the order of values alone: isotonic and unimodal regression.

Pooling adjacent violators does not batch. Instead, let v_l be the largest mean
of a stretch that ends at l. The isotonic fit at i is the least v_l with l >= i, and
that of any prefix follows in the same way. All v_l are found by merging halves,
with a binary search in each merge: exactly, in time I log^2 I and in memory I.
"""

import numpy as np
import tensorly as tl

from ..backend import Array, Cost, Tensor, repeat_until
from ..backend.indexing import group_sums, positions, take
from ..backend.primitives import highest, running_min, tiny
from ..data.checks import check_flag
from .interface import Constraint
from .regression import Regression

_SHORT = 8  # levels below which merging halves is slow
_TABLE = 2**13  # cells up to which a table of all stretches is faster than merging


def _reverse(tensor: Tensor) -> Tensor:
    return tl.flip(tensor, axis=tensor.ndim - 1)


def _rising(means: Tensor) -> Tensor:
    return _reverse(running_min(_reverse(means)))


def _merged(
    means: Tensor, firsts: Tensor, sums: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Let the stretches of each right half reach into the left. All are (n, 2 half).

    Sums run outwards from the middle: a difference of two would lose tiny weights.
    """
    count, half = len(sums), sums.shape[1] // 2
    fitted, left = running_min(_reverse(means[:, :half])), _reverse(weights[:, :half])
    left_sums, left = tl.cumsum(fitted * left, axis=1), tl.cumsum(left, axis=1)
    sums, right = (tl.cumsum(each[:, half:], axis=1) for each in (sums, weights))
    # A level joins if its fit is above the mean of all that lies between. Written
    # with the falls of the fit, that test is the same for all levels of a pool.
    falls = (fitted[:, 1:] - fitted[:, :-1]) * left[:, :-1]
    falls = tl.cumsum(tl.concatenate([0 * left[:, :1], falls], axis=1), axis=1)
    fitted, falls = fitted.reshape(-1), falls.reshape(-1)

    def bisect(state: tuple[Tensor, int]) -> tuple[tuple[Tensor, int], bool]:
        reach, left_over = state
        probe = reach + (stride := left_over // 2)
        joins = take(fitted, probe) * right + take(falls, probe) >= sums
        return (reach + stride * joins, left_over - stride), False

    origin = half * positions(count, sums)[:, None]
    reach = origin + 0 * positions(half, sums)
    reach = repeat_until(bisect, (reach, half), (half - 1).bit_length())[0]
    longer = (take(left_sums, reach) + sums) / (take(left, reach) + right)
    better = longer > means[:, half:]
    means, firsts = (
        tl.concatenate([old[:, :half], tl.where(better, new, old[:, half:])], axis=1)
        for old, new in ((means, longer), (firsts, 3 * origin + (half - 1) - reach))
    )
    return means, firsts


def _within_rows(sums: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Try every stretch of short rows (n, I), in a table [start, end, row]."""
    count, size = sums.shape
    levels = positions(size, sums)
    inside = (levels[:, None] <= levels)[..., None]
    total, mass = (tl.cumsum(each.mT * inside, axis=1) for each in (sums, weights))
    table = tl.where(inside, total / (mass + ~inside), -np.inf)
    firsts = tl.argmax(table, axis=0).mT + size * positions(count, sums)[:, None]
    return highest(table, 0)[0].mT, firsts


def _within_short_rows(sums: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Do the same for many very short rows, one length of stretch at a time."""
    count, size = sums.shape
    sums, weights = (tl.stack(list(each.mT)) for each in (sums, weights))
    total, mass, means = sums, weights, sums / weights
    firsts = own = positions(count * size, sums).reshape(count, size).mT
    for back in range(1, size):
        total, mass = total[1:] + sums[:-back], mass[1:] + weights[:-back]
        better = (longer := total / mass) > means[back:]
        means = tl.concatenate([means[:back], tl.where(better, longer, means[back:])])
        later = tl.where(better, own[:-back], firsts[back:])
        firsts = tl.concatenate([firsts[:back], later])
    return means.mT, firsts.mT


def _stretches(
    sums: Tensor, weights: Tensor, non_negative: bool
) -> tuple[Tensor, Tensor]:
    """Return v for rows (n, I), and the level at which each of its stretches starts."""
    count, size = sums.shape
    longest = max(_SHORT, _TABLE // (count * size))
    n_merges = ((size - 1) // longest).bit_length()
    length = ((size - 1) >> n_merges) + 1
    whole = length << n_merges
    pair = sums, weights + tiny(sums)
    given = [tl.concatenate([a, a[:, : whole - size]], axis=1) for a in pair]
    within = _within_rows if longest > _SHORT else _within_short_rows
    found = within(*(each.reshape(-1, length) for each in given))
    while (length := 2 * length) <= whole:
        found = _merged(*(each.reshape(-1, length) for each in (*found, *given)))
    means, firsts = (each.reshape(count, -1)[:, :size] for each in found)
    means = tl.where(means > 0, means, 0.0) if non_negative else means
    return means, firsts - whole * positions(count, sums)[:, None]


def _explained(means: Tensor, firsts: Tensor, weights: Tensor) -> Tensor:
    """Return the sum of squares of the fit to each prefix, by doubling its pools."""
    count, size = means.shape
    # Column 0 stands for the empty prefix, so `firsts` points to the level before.
    zero, origin = 0 * firsts[:, :1], (size + 1) * positions(count, means)[:, None]
    earlier = tl.concatenate([zero, firsts], axis=1) + origin
    mass = tl.cumsum(tl.concatenate([0 * means[:, :1], weights], axis=1), axis=1)
    squares = tl.concatenate([0 * means[:, :1], means * means], axis=1)

    def double(state: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], bool]:
        gains, earlier = state
        return (gains + take(gains, earlier), take(earlier, earlier)), False

    gains = squares * (mass - take(mass, earlier))
    return repeat_until(double, (gains, earlier), (size - 1).bit_length())[0][:, 1:]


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

    def cost(self, rank: int, size: int) -> Cost:
        depth = size.bit_length()  # of the merges
        return rank * Cost(750 * depth * size, 30 * depth)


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
            sums = group_sums(sums.mT[self.order], ranks, self.n_times).mT
            weights = group_sums(weights.mT[self.order], ranks, self.n_times).mT
        fitted = _rising(_stretches(sums, weights, self.non_negative)[0])
        return fitted if self.order is None else fitted[:, self.rank_of_level]


class SinglePeak(_Ordered):
    """The best rise followed by the best fall, over all places for the peak."""

    def regress(self, sums: Tensor, weights: Tensor) -> Tensor:
        """Return the weighted unimodal regression of ``sums / weights``."""
        count, size = sums.shape
        sums, weights = (tl.concatenate([x, _reverse(x)]) for x in (sums, weights))
        means, firsts = _stretches(sums, weights, self.non_negative)
        gains = _explained(means, firsts, weights)
        # A rise that ends at l meets a fall over the I - 1 - l levels after it.
        later = [_reverse(gains[count:])[:, 1:], 0 * gains[:count, :1]]
        end = tl.argmax(gains[:count] + tl.concatenate(later, axis=1), axis=-1)[:, None]
        rises = positions(size, sums) <= end
        inside = tl.concatenate([rises, _reverse(~rises)])
        fitted = _rising(tl.where(inside, means, np.inf))
        return tl.where(rises, fitted[:count], _reverse(fitted[count:]))

    def cost(self, rank: int, size: int) -> Cost:
        """Count the rise and the fall."""
        return 2 * super().cost(rank, size)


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
        return SinglePeak(self.non_negative)

    def __repr__(self) -> str:
        return f"Unimodal({'non_negative=True' if self.non_negative else ''})"


class Groups(Constraint):
    """The components that are ``flagged`` obey one constraint, the others another."""

    keeps_order = True

    def __init__(self, flagged: Array, first: Constraint, second: Constraint) -> None:
        self.parts, self.level = (first, second), first.level
        self.penalised = first.penalised
        self.flags = flagged[:, None], ~flagged[:, None]
        self.members = np.flatnonzero(flagged), np.flatnonzero(~flagged)
        self.places = np.argsort(np.concatenate(self.members))

    def span(self) -> Array | None:
        """Return that of the second group, which must hold that of the first."""
        return self.parts[1].span()

    def project(self, components: Tensor) -> Tensor:
        """Project each of the rows of (..., R, I) on its own set."""
        shape = *components.shape[:-2], len(self.places), components.shape[-1]
        rows = components + 0 * self.flags[0]  # one row may stand for all
        rows = rows.reshape(-1, *shape[-2:])
        pairs = zip(self.parts, self.members, strict=True)
        found = [part.project(rows[:, members]) for part, members in pairs]
        return tl.concatenate(found, axis=1)[:, self.places].reshape(shape)

    def update(self, current: Tensor, regression: Regression) -> Tensor:
        """Update one group with the other held, and then the other."""
        found = [current[:, rows] for rows in self.members]
        for at, rows in enumerate(self.members):
            own = regression.of_some(current, rows, self.flags[1 - at])
            found[at] = self.parts[at].update(found[at], own)
            current = tl.concatenate(found, axis=1)[:, self.places]
        return current

    def workspace(self, rank: int, size: int) -> int:
        """Return that of one constraint on all components."""
        return self.parts[0].workspace(rank, size)

    def cost(self, rank: int, size: int) -> Cost:
        """Add up those of the groups."""
        first, second = self.parts
        flagged = len(self.members[0])
        return first.cost(flagged, size) + second.cost(rank - flagged, size)
