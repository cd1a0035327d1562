"""`unique_variances`, by minimum rank factor analysis, on the host.

Ten Berge & Kiers (1991) minimise the sum of all but the q largest eigenvalues of C - U,
over diagonal U for which U and C - U are both positive semidefinite. With V the
eigenvectors of those eigenvalues, the sum is tr V'(C - U)V, and no other V gives less.
So they alternate between V and U. For fixed V, U maximises  w'u  with w = diag(V V').

That is a semidefinite program. It is solved here by following the maxima of
w'u + mu (log det(C - U) + sum log u)  for a falling mu, with the primal-dual steps of
Helmberg, Rendl, Vanderbei & Wolkowicz (1996). Every step stays strictly feasible, and V
is renewed after each.
"""

from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Tensor
from ..backend.primitives import cholesky
from ..data.checks import check_integer
from ..data.sets import read_roots
from ..exceptions import ConvergenceWarning, warn

_STARTS = 8
_SHIFT = 1e-9  # added to the correlations' diagonal, so that singular ones have room
_BARRIERS = 10.0 ** -np.arange(2, 11)  # mu, over the mean variance
_SAME = 1e-4  # share of a variance, within which two starts count as one
_SMALLEST = 1e-6  # of the mean variance, below which the last barrier outweighs one
_MOST_STEPS, _SETTLED = 500, 1e-3  # for each mu, and the Newton decrement that ends it


class _Point(NamedTuple):
    """The u, and the multipliers of the constraints on C - U and on u."""

    shares: Array
    dual: Array
    floors: Array
    decrement: float = np.inf  # of the Newton step that led here


def unique_variances(covariances: Any, n_factors: int) -> Tensor:
    """Estimate the unique variances of each set, by minimum rank factor analysis.

    What is left of a covariance matrix without them is again one, of the common parts.
    `sca_from_covariances` of those is a multi-set factor model (Stegeman & Lam, 2016).

    Parameters
    ----------
    covariances : list or dict of arrays of shape (J, J)
        As for `sca_from_covariances`.
    n_factors : int
        The number of common factors in each set. It warns if the variables are too few
        to determine so many.

    Returns
    -------
    tensor of shape (K, J)
        In the order of the sets, and of the first one's columns. A zero is a Heywood
        case: a variable that seems to have no unique part.

    References
    ----------
    Ten Berge, J. M. F. and Kiers, H. A. L. (1991). A numerical approach to the
    approximate and the exact minimum rank of a covariance matrix. *Psychometrika*, 56,
    309-315.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> covariances = [np.outer([1, 2, 1, 3], [1, 2, 1, 3]) + np.diag([1, 2, 3, 4])]
    >>> unique = tlx.unique_variances(covariances, 1)
    >>> unique.round(4)
    array([[1., 2., 3., 4.]])
    >>> common = [c - np.diag(u) for c, u in zip(covariances, unique)]
    >>> tlx.sca_from_covariances(common, 1, model="p").loadings.round(4).ravel()
    array([1., 2., 1., 3.])
    """
    roots, labels, placement = read_roots(covariances)
    width = len(roots[0])
    name = f"For {width} variables, n_factors"
    n_factors = check_integer(n_factors, name, 1, max(1, width - 1))
    if (width - n_factors) ** 2 < width + n_factors:  # Ledermann's bound
        warn(
            f"{width} variables do not determine the unique variances of {n_factors} "
            "factors: others would fit as well. Use fewer factors."
        )
    variances = np.array([(root**2).sum(0) for root in roots])
    if ((variances > 0) & (variances < _SMALLEST * variances.mean(1)[:, None])).any():
        warn(
            "Some variances are under a millionth of the mean one, so they hardly "
            "count, and their unique parts may be far off. Pass correlations."
        )
    found = [_minimum_rank(root.T @ root, n_factors) for root in roots]
    for text, (_, settled) in zip(
        labels.texts(2, range(len(found))), found, strict=True
    ):
        if not settled:
            warn(
                f"The unique variances of set {text} were still changing, as they are "
                "hardly determined. Use fewer factors.",
                ConvergenceWarning,
            )
    return placement.put(np.array([unique for unique, _ in found]))


def _minimum_rank(covariances: Array, n_factors: int) -> tuple[Array, bool]:
    """Return the unique variances of the best start, and whether it has settled."""
    variances, size = np.diag(covariances), len(covariances)
    if not variances.any():
        return variances, True
    spreads = np.sqrt(variances / variances.mean())
    divisors = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlations = covariances / divisors / divisors[:, None]
    np.fill_diagonal(correlations, 1 + _SHIFT)
    # The first start is minimum trace factor analysis. The others have random weights.
    weights = np.random.default_rng(0).exponential(size=(_STARTS, size)) ** 2
    weights[0] = spreads**2
    points = _first_points(correlations, weights)

    def settled(point: _Point, barrier: float) -> tuple[float, _Point]:
        for _ in range(_MOST_STEPS):
            common = spreads[:, None] * (correlations - np.diag(point.shares)) * spreads
            values, vectors = np.linalg.eigh(common)
            own = (vectors[:, : size - n_factors] ** 2).sum(-1) * spreads**2
            point = _step(correlations, point, own, barrier)
            if point.decrement < _SETTLED:
                break
        return values[: size - n_factors].sum(), point

    for barrier in _BARRIERS:
        found = [settled(each, barrier) for each in points]
        found.sort(key=lambda pair: pair[0])
        points = []
        for _, point in found:  # starts that have met would take the same steps
            if all(np.abs(point.shares - p.shares).max() > _SAME for p in points):
                points.append(point)
    unique = np.maximum(points[0].shares - _SHIFT, 0) * variances
    return unique, points[0].decrement < _SETTLED


def _first_points(correlations: Array, weights: Array) -> list[_Point]:
    """Return a point near the maximum for the first barrier, for each row of w."""
    barrier, points = _BARRIERS[0], []
    shares = np.full(len(correlations), np.linalg.eigvalsh(correlations)[0] / 2)
    inverse = np.linalg.inv(correlations - np.diag(shares))
    for own in weights:
        dual = np.diag(own) + barrier * inverse
        point = _Point(shares, dual, barrier * inverse.diagonal())
        for _ in range(40):
            point = _step(correlations, point, own, barrier)
            if point.decrement < 1:
                break
        points.append(point)
    return points


def _step(correlations: Array, point: _Point, weights: Array, barrier: float) -> _Point:
    """Aim at the maximum for a barrier, or for a tenth of the gap if that is more."""
    shares, dual, floors, _ = point
    common = correlations - np.diag(shares)
    inverse = np.linalg.inv(common)
    mu = max(barrier, ((common * dual).sum() + shares @ floors) / len(shares) / 20)
    gradient = weights - mu * inverse.diagonal() + mu / shares
    hessian = inverse * dual + np.diag(floors / shares)
    scales = np.sqrt(hessian.diagonal())
    balanced = hessian / scales / scales[:, None] + 1e-14 * np.eye(len(shares))
    step = np.linalg.solve(balanced, gradient / scales) / scales
    of_dual = mu * inverse - dual + (inverse * step) @ dual
    of_dual = (of_dual + of_dual.T) / 2
    of_floors = mu / shares - floors - floors * step / shares
    length = _feasible_length(common, -np.diag(step), shares, step)
    other = _feasible_length(dual, of_dual, floors, of_floors)
    decrement = float(np.sqrt(abs(step @ gradient) / mu)) if mu == barrier else np.inf
    moved = shares + length * step, dual + other * of_dual, floors + other * of_floors
    return _Point(*moved, decrement)


def _feasible_length(matrix: Array, change: Array, vector: Array, step: Array) -> float:
    """Return a length up to one that keeps a matrix and a vector well above zero."""
    for length in 0.7 ** np.arange(60):
        is_positive = (vector + 1.1 * length * step).min() > 0
        if is_positive and cholesky(matrix + 1.1 * length * change) is not None:
            return float(length)
    return 0.0
