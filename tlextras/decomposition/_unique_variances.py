"""`unique_variances`, by minimum rank factor analysis, on the host.

Ten Berge & Kiers (1991) minimise the sum of all but the q largest eigenvalues of C - U,
over diagonal U for which U and C - U are both positive semidefinite. With V the
eigenvectors of those eigenvalues, the sum is tr V'(C - U)V, and no other V gives less.
So they alternate between V and U. For fixed V, U maximises  w'u  with w = diag(V V').

That is a semidefinite program, which is solved here by a logarithmic barrier: Newton
steps on  w'u + mu (log det(C - U) + sum log u),  with a falling mu. Every step stays
strictly feasible, and V is renewed after each.
"""

from typing import Any

import numpy as np

from ..backend import Array, Tensor
from ..data.checks import check_integer
from ..data.sets import read_roots
from ..exceptions import ConvergenceWarning, warn

_STARTS = 8
_SHIFT = 1e-9  # added to the correlations' diagonal, so that singular ones have room
_BARRIERS = 10.0 ** -np.arange(2, 12)  # mu, over the mean variance
_MOST_STEPS, _SETTLED = 500, 1e-3  # for each mu, and the Newton decrement that ends it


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
    shares = np.full((_STARTS, size), np.linalg.eigvalsh(correlations)[0] / 2)
    for _ in range(40):
        shares = _newton_step(correlations, shares, weights / _BARRIERS[0])[0]
    settled, losses = np.zeros(_STARTS, bool), np.zeros(_STARTS)
    for barrier in _BARRIERS:
        live = np.arange(_STARTS)
        for _ in range(_MOST_STEPS):
            common = correlations - shares[live, None] * np.eye(size)
            values, vectors = np.linalg.eigh(spreads[:, None] * common * spreads)
            losses[live] = values[:, : size - n_factors].sum(1)
            weights = (vectors[..., : size - n_factors] ** 2).sum(-1) * spreads**2
            step = _newton_step(correlations, shares[live], weights / barrier)
            shares[live], settled[live] = step[0], step[1] < _SETTLED
            if not len(live := live[~settled[live]]):
                break
    best = losses.argmin()
    return np.maximum(shares[best] - _SHIFT, 0) * variances, bool(settled[best])


def _newton_step(
    correlations: Array, shares: Array, weights: Array
) -> tuple[Array, Array]:
    """Raise  w'u + log det(C - U) + sum log u.  Also returns the Newton decrements.

    The function is self-concordant, so a step over one plus the decrement is feasible.
    """
    identity = np.eye(len(correlations))
    inverse = np.linalg.inv(correlations - shares[:, None] * identity)
    gradient = weights - np.einsum("sjj->sj", inverse) + 1 / shares
    hessian = inverse**2 + identity / shares[:, None] ** 2
    scales = np.sqrt(np.einsum("sjj->sj", hessian))
    balanced = hessian / scales[:, None] / scales[..., None] + 1e-14 * identity
    step = np.linalg.solve(balanced, (gradient / scales)[..., None])[..., 0] / scales
    decrements = np.sqrt(np.abs((step * gradient).sum(1)))
    return shares + step / (1 + decrements[:, None]), decrements
