"""Constraints on the order of values alone: isotonic and unimodal regression.

Pooling adjacent violators does not batch. Instead, let v_l be the largest mean
of a stretch that ends at l. The isotonic fit at i is the least v_l with l >= i.
This is exact, has no loop, and takes a table of I x I means.
"""

import numpy as np
import tensorly as tl

from ..backend import Array, Tensor
from ..backend.linalg import running_min, tiny
from ..data.checks import check_flag
from ..data.limits import MAX_ORDERED_LEVELS
from .base import Constraint, ModeData


def check_ordered_size(data: ModeData, name: str) -> None:
    """Refuse a mode whose table of means would not fit in memory."""
    if data.size > MAX_ORDERED_LEVELS:
        raise ValueError(
            f"{name} takes at most {MAX_ORDERED_LEVELS} levels, but {data.title} has "
            f"{data.size}. Use a spline with n_knots, or average adjacent levels."
        )


def _reverse(tensor: Tensor) -> Tensor:
    return tl.flip(tensor, axis=tensor.ndim - 1)


def _last_values(sums: Tensor, weights: Tensor, upper: Tensor) -> Tensor:
    """Return v, from weighted values (..., I). ``upper[j, l]`` is j <= l."""
    # Summing each stretch by itself keeps tiny weights, as differences would not.
    totals = tl.cumsum(sums[..., None, :] * upper, axis=-1)
    mass = tl.cumsum(weights[..., None, :] * upper, axis=-1)
    means = totals / (mass + tiny(sums))
    return tl.max(tl.where(upper, means, -np.inf), axis=-2)


def _rising(last_values: Tensor) -> Tensor:
    return _reverse(running_min(_reverse(last_values)))


class _Ordered(Constraint):
    """What the two share: a weighted fit, and an optional floor at zero."""

    def __init__(self, size: int, non_negative: bool) -> None:
        self.upper = np.triu(np.ones((size, size), bool))
        self.non_negative = non_negative
        self.level = "non_negative" if non_negative else "free"

    def fit(self, sums: Tensor, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def last_values(self, sums: Tensor, weights: Tensor) -> Tensor:
        values = _last_values(sums, weights, self.upper)
        return tl.where(values > 0, values, 0.0) if self.non_negative else values

    def project(self, components: Tensor) -> Tensor:
        return self.fit(
            components, 1 + 0 * components.reshape(-1)[: components.shape[-1]]
        )

    def improve(self, current: Tensor, descent: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[-1] == 1:
            return self.project(current + descent / weights)
        return self.fit(weights * current + descent, weights)

    def workspace(self, rank: int, size: int) -> int:
        return 4 * size * size


class Isotonic(_Ordered):
    """Values that never fall with time. Levels with one time share one value."""

    def __init__(self, times: Array, non_negative: bool) -> None:
        distinct, self.rank_of_level = np.unique(times, return_inverse=True)
        super().__init__(len(distinct), non_negative)
        self.pool = None
        if not np.array_equal(distinct, times):
            self.pool = np.eye(len(distinct))[self.rank_of_level]

    def fit(self, sums: Tensor, weights: Tensor) -> Tensor:
        """Return the weighted isotonic regression of ``sums / weights``."""
        if self.pool is None:
            return _rising(self.last_values(sums, weights))
        pooled = self.last_values(sums @ self.pool, weights @ self.pool)
        return _rising(pooled)[..., self.rank_of_level]


class _SinglePeak(_Ordered):
    """The best rise followed by the best fall, over all places for the peak."""

    def prefixes(self, sums: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fit to each prefix [..., level, end], and what each explains."""
        values = self.last_values(sums, weights)[..., None, :]
        fits = tl.where(
            self.upper, running_min(tl.where(self.upper, values, np.inf)), 0.0
        )
        return fits, (sums[..., None, :] @ fits)[..., 0, :]

    def fit(self, sums: Tensor, weights: Tensor) -> Tensor:
        rises, gains = self.prefixes(sums, weights)
        falls, later_gains = self.prefixes(_reverse(sums), _reverse(weights))
        # A rise that ends at l meets a fall over the I - 1 - l levels after it.
        size = sums.shape[-1]
        after = tl.concatenate([_reverse(later_gains)[..., 1:], 0 * gains[..., :1]], -1)
        end = tl.argmax(gains + after, axis=-1)[..., None]
        positions = self.upper.sum(0) - 1
        rise = (rises * (positions == end)[..., None, :]).sum(-1)
        fall = (falls * (positions == size - 2 - end)[..., None, :]).sum(-1)
        return rise + _reverse(fall)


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

    def resolve(self, data: ModeData) -> Constraint:
        """Check the size of the mode."""
        check_ordered_size(data, "Unimodal")
        return self

    def bind(self, size: int) -> Constraint:
        """Return the regression for ``size`` levels."""
        return _SinglePeak(size, self.non_negative)

    def __repr__(self) -> str:
        return f"Unimodal({'non_negative=True' if self.non_negative else ''})"
