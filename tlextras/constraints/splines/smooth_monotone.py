"""`Smooth` and `Monotone`: the constraint C = B U of Timmerman (2001, equation 4.3).

Here B is the basis, (I, m) for the chapter's K times and N splines. With given knots it
is the chapter's. By default it has many more, and the model penalises the roughness of
the curves (Green & Silverman 1994). `Monotone` adds a constant to its I-splines. With
``non_negative`` it is nearest to the chapter's. `textbook.parafac_spline` has the
algorithm as printed.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from ...backend import Array
from ...data.checks import check_flag, is_sequence
from ..interface import Constraint, ModeData, Unconstrained
from ..order import Groups, Isotonic
from ..simple import NonNegative
from .bases import as_numbers, i_splines, read_period
from .choice import settled
from .coefficients import Cone, Subspace, UnimodalSpline
from .spline import Spline


@dataclass(frozen=True, eq=False, repr=False)
class Smooth(Spline):
    """Each component is a combination of B-splines.

    Parameters
    ----------
    times : array of shape (I,), optional
        The time of each level: numbers or dates, in any order. By default a
        mode's labels, or its one coordinate of numbers or dates, or else 0, 1, 2, ...
        For the scores of SCA, a list or a dict may give each set its own.
    n_knots : "auto", "cv" or int, default "auto"
        "auto" takes a knot at each time, or at 100 or more of their quantiles, and
        penalises the roughness of the model along this mode. That suits any times. A
        number gives ``n_knots + degree - 1`` splines and no penalty; it counts both
        ends. "cv" chooses that number, by leaving out one time after another.
    df : float, optional
        The strength of the penalty, as the effective degrees of freedom of one curve:
        2 is a straight line, and the number of times does not smooth at all. By default
        generalised cross-validation chooses it. The constraint of a fit holds the
        choice. With ``df``, a spline on given knots is penalised too.
    degree : int, default 3
    knots : "uniform", "quantile" or array, default "uniform"
        Even spacing, quantiles of the distinct times, or the positions. The ends of the
        interval are added to positions that lack them.
    bounds : pair of times, optional
        The interval of the curves. By default from the first time to the last.
        Penalised curves do not depend on it, and go on as straight lines.
    non_negative : bool, default False
        Keep the coefficients, and so the whole curves, at or above zero.
    unimodal : bool, default False
        Give the coefficients, and so the whole curves, one peak in time.
    offsets : bool, default False
        Make the offset terms that vary over this mode splines too, with the same knots
        and penalty, but free coefficients. With ``offsets=[("day", "measure")]`` in the
        fit, each measure gets a smooth mean curve.
    period : number or duration, optional
        The curves repeat after this time, and join smoothly. The knots span one period
        from the first time, and give ``n_knots - 1`` splines.

    References
    ----------
    Green, P. J. and Silverman, B. W. (1994). *Nonparametric regression and generalized
    linear models: a roughness penalty approach*. Chapman and Hall.

    Timmerman, M. E. (2001). *Component analysis of multisubject multivariate
    longitudinal data*, chapter 4. PhD thesis, University of Groningen.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.einsum("i,j,k->ijk", [1, 2], [1, 3], np.arange(12.0))
    >>> tlx.parafac(X, 1, constraints={2: tlx.Smooth()}).constraints[2].df
    2.0
    """

    _: KW_ONLY
    unimodal: bool = False
    period: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.has_basis:
            raise ValueError('Smooth needs knots. Give n_knots a number, or "auto".')
        peaked = check_flag(self.unimodal, "unimodal")
        if self.period is not None:
            vars(self)["period"] = read_period(self.period)
            if peaked or self.bounds is not None:
                cause = "one peak in time" if peaked else "bounds"
                raise ValueError(
                    f"A curve with a period repeats, so it cannot have {cause}."
                )
        free = not (self.non_negative or peaked)
        vars(self).update(unimodal=peaked, linear=free, sign_free=free)

    def resolve(self, data: ModeData) -> Self:
        """Settle the times, the knots and ``df``."""
        return settled(self.with_times(data), data)

    def bind(self, size: int) -> Constraint:
        """Return the span of the B-splines, or a cone in it."""
        if self.linear:
            return Subspace(self.curve_basis())
        basis = self.basis()
        curves = self.curve_basis() if self.is_penalised else None
        if self.unimodal:
            return UnimodalSpline(basis, self.non_negative, curves)
        return Cone(basis, np.ones(basis.shape[1], bool), curves)


@dataclass(frozen=True, eq=False, repr=False)
class Monotone(Spline):
    """Each component never falls with time, or never rises.

    Parameters
    ----------
    times : array of shape (I,), optional
        As for `Smooth`. Levels with the same time get the same value.
    n_knots : "auto", "cv", int or None, default None
        None imposes order alone. With knots, a component is a free constant plus a
        non-negative combination of I-splines, so it is smooth too, and monotone
        between the times.
    degree : int, default 2
    df, knots, bounds
        As for `Smooth`.
    increasing : bool or list, default True
        A list gives each component its direction, and they keep that order. None in it
        lets a component rise and fall, as freely as any knots and floor allow.
    non_negative : bool, default False
        Keep that constant, and so the whole curves, at or above zero.
    offsets : bool, default False
        As for `Smooth`. It needs knots, and the offsets need not be monotone.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.einsum("i,j,k->ijk", [1, 2], [1, 3], [1, 3, 2, 4])
    >>> fit = tlx.parafac(X, 1, constraints={2: tlx.Monotone()}, random_state=0)
    >>> (fit.factors[2][:, 0] / fit.factors[2][0, 0]).round(2)
    array([1. , 2.5, 2.5, 4. ])
    """

    _: KW_ONLY
    n_knots: Any = None
    degree: int = 2
    increasing: Any = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_sequence(given := self.increasing):
            name = "Each of increasing, unless None,"
            flags = tuple(a if a is None else check_flag(a, name) for a in given)
            if {*flags} == {None}:
                raise ValueError(
                    "increasing gives no component a direction. Use tlx.Smooth, or no "
                    "constraint."
                )
            vars(self).update(increasing=flags, keeps_order=len({*flags}) > 1)
        else:
            vars(self)["increasing"] = check_flag(given, "increasing")
        if not self.has_basis and self.knots == "quantile":
            raise ValueError(
                'knots="quantile" needs n_knots. Give a number, or "auto".'
            )
        if self.offsets and not self.has_basis:
            raise ValueError('offsets=True needs n_knots. Give a number, or "auto".')

    def resolve(self, data: ModeData) -> Self:
        """Check that each component has a direction, and settle the spline."""
        if is_sequence(self.increasing) and len(self.increasing) != data.rank:
            raise ValueError(
                f"increasing has {len(self.increasing)} directions, but {data.title} "
                f"has {data.rank} components. Give one for each, or one for all."
            )
        return settled(self.with_times(data), data)

    def bind(self, size: int) -> Constraint:
        """Return the cone of the I-splines, or isotonic regression."""
        return self._grouped(np.array(self.increasing, object).ravel())

    def _grouped(self, directions: Array) -> Constraint:
        """Bind the components with one direction, and then the others."""
        first = next((each for each in directions if each is not None), None)
        flags = directions == first
        if flags.all():
            return self._bound(first)
        return Groups(flags, self._bound(first), self._grouped(directions[~flags]))

    def _bound(self, increasing: bool | None) -> Constraint:
        times = as_numbers(self.times)
        if increasing is None and self.has_basis:
            free = with_free_coefficients(self, non_negative=self.non_negative)
            return free.bind(len(times))
        if increasing is None:
            return NonNegative() if self.non_negative else Unconstrained()
        if not self.has_basis:
            return Isotonic(times if increasing else -times, self.non_negative)
        basis = i_splines(times, self.knot_positions(), self.degree, increasing)
        bounded = (np.arange(basis.shape[1]) > 0) | self.non_negative
        return Cone(basis, bounded, self.curve_basis() if self.is_penalised else None)


def with_free_coefficients(spline: Spline, **changes: Any) -> Smooth:
    """Return a spline with the times and knots of another, but no sign or order."""
    names = "n_knots", "df", "degree", "knots", "bounds", "offsets", "period"
    own = {name: getattr(spline, name) for name in names}
    return Smooth(spline.times, **own | changes)
