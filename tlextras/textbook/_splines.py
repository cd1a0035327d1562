"""CP and Tucker3 with smooth or monotone components.

Numbers refer to Timmerman (2001), *Component analysis of multisubject multivariate
longitudinal data*, chapter 4. One factor is C = B U, for a basis B and weights U (4.3).
Smoothing the data instead (4.6), and choosing the knots (4.2), are left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl
from scipy.interpolate import BSpline
from tensorly.cp_tensor import CPTensor
from tensorly.tenalg import mode_dot
from tensorly.tucker_tensor import TuckerTensor

from . import _als as als
from ._als import Tensor


def _b_splines(times: Any, n_knots: int, degree: int) -> tuple[Any, BSpline]:
    times = np.asarray(tl.to_numpy(times), float)
    if times.ndim != 1 or not 0 < np.ptp(times) < np.inf or n_knots < 2 or degree < 0:
        raise ValueError(
            "A basis needs finite times that differ, n_knots of at least 2, and a "
            "degree of at least 0, or for I-splines of at least 1."
        )
    knots = np.pad(np.linspace(times.min(), times.max(), n_knots), degree, "edge")
    return times, BSpline(knots, np.eye(n_knots + degree - 1), degree)


def bspline_basis(times: Any, n_knots: int, degree: int = 3) -> Tensor:
    """Return the B-splines on equidistant knots, evaluated at the times (section 4.2).

    The end knots are repeated, which spans the same space as figure 4.1.

    Parameters
    ----------
    times : array of shape (K,)
    n_knots : int
        Those at the first and at the last time included.
    degree : int, default 3

    Returns
    -------
    tensor of shape (K, n_knots + degree - 1)

    Examples
    --------
    >>> tl.to_numpy(bspline_basis([0, 1, 4], 2, degree=1)).tolist()
    [[1.0, 0.0], [0.75, 0.25], [0.0, 1.0]]
    """
    times, splines = _b_splines(times, n_knots, degree)
    return tl.tensor(splines(times), dtype=tl.backend.float64)


def ispline_basis(times: Any, n_knots: int, degree: int = 2) -> Tensor:
    """Return a constant and the I-splines, which rise from 0 to 1 (section 4.2).

    They are the integrals of the M-splines, which are B-splines with an area of one.

    Parameters
    ----------
    times, n_knots
        As for `bspline_basis`.
    degree : int, default 2
        That of the I-splines, at least 1.

    Returns
    -------
    tensor of shape (K, n_knots + degree - 1)

    Examples
    --------
    >>> tl.to_numpy(ispline_basis([0, 1, 4], 2, degree=1)).tolist()
    [[1.0, 0.0], [1.0, 0.25], [1.0, 1.0]]
    """
    times, splines = _b_splines(times, n_knots, degree - 1)
    integrals = splines.antiderivative()
    rising = integrals(times) / integrals(times.max())
    return tl.tensor(
        np.column_stack([np.ones(len(times)), rising]), dtype=tl.backend.float64
    )


def nnls(gram: Tensor, right: Tensor, x: Tensor) -> Tensor:
    """Minimise ``x gram x' - 2 x right'`` over rows x >= 0, from a feasible one.

    This is the active-set method of Lawson & Hanson (1974, pp. 158-164). TensorLy's
    ``active_set_nnls`` cannot serve. It solves its systems by ``tl.solve``, which fails
    once a component is zero, and its tolerance depends on the unit of the data.
    """
    zero, one = tl.zeros_like(x), tl.ones(tl.shape(x), **tl.context(x))
    passive = tl.where(x > 0, one, zero)
    for _ in range(10 * tl.shape(x)[1]):
        # A weight that is fixed at zero gets an equation of its own, which says so.
        fixed = tl.max(gram) * tl.diag(1 - passive[0])
        system = gram * passive * tl.transpose(passive) + fixed
        z = als.regress(right * passive, system) * passive
        if tl.min(z) < 0:  # go as far as is feasible, and fix what reaches zero
            steps = tl.where(z < 0, x / tl.where(z < 0, x - z, one), one)
            passive = tl.where(steps > tl.min(steps), passive, zero)
            x = (x + tl.min(steps) * (z - x)) * passive
            continue
        x, descent = z, (right - tl.dot(z, gram)) * (1 - passive)
        if tl.max(descent) <= 100 * tl.eps(x.dtype) * tl.max(tl.abs(right)):
            break
        passive = tl.where(descent < tl.max(descent), passive, one)
    return x


def update_weights(
    unfolded: Tensor, design: Tensor, basis: Tensor, weights: Tensor
) -> Tensor:
    """Minimise (4.4), ``||X - B U Z||``, over U >= 0, by way of (2.2) for Vec(U)."""
    basis_t, design_t = tl.transpose(basis), tl.transpose(design)
    gram = tl.kron(tl.dot(basis_t, basis), tl.dot(design, design_t))
    right = tl.dot(basis_t, tl.dot(unfolded, design_t))
    found = nnls(gram, tl.reshape(right, (1, -1)), tl.reshape(weights, (1, -1)))
    return tl.reshape(found, tl.shape(weights))


def _fit(
    tensor: Tensor,
    rank: Any,
    mode: int,
    basis: Tensor,
    non_negative: bool,
    mask: Tensor | None,
    n_iter_max: int,
    tol: float | None,
    verbose: bool,
    **start: Any,
) -> tuple[als.Model, list[Tensor]]:
    tensor, mask = als.filled(tensor, mask)
    core, factors = als.initialize(tensor, rank, **start)
    basis, mode = tl.tensor(basis, **tl.context(tensor)), range(len(factors))[mode]
    size, n_splines = tl.shape(basis)
    fewest = 1 if core is None else tl.shape(core)[mode]
    if not fewest <= n_splines <= size == tl.shape(tensor)[mode]:
        raise ValueError(
            f"basis must have a row for each level of mode {mode}, no more columns "
            f"than rows, and at least {fewest}. It has shape {tl.shape(basis)}."
        )
    # With B = QR, the loss (4.4) is that of Q'X (4.5), whose factor is R U.
    q, r = tl.qr(basis)
    weights = tl.dot(als.pseudoinverse(basis), factors[mode])
    weights = tl.abs(weights) if non_negative else weights
    factors[mode] = tl.dot(r, weights)
    progress = als.Progress(als.squares(tensor, mask), tol, verbose)

    def expanded() -> list[Tensor]:
        return [*factors[:mode], tl.dot(q, factors[mode]), *factors[mode + 1 :]]

    for _ in range(n_iter_max):
        compressed = mode_dot(tensor, tl.transpose(q), mode)
        for other in [*range(mode), *range(mode + 1, len(factors)), mode]:
            design = als.design_matrix(core, factors, other)
            unfolded = tl.unfold(compressed, other)
            if other == mode and non_negative:
                weights = update_weights(unfolded, design, r, weights)
                factors[mode] = tl.dot(r, weights)
            else:
                factor = als.regress(unfolded, design)
                factors[other] = factor if core is None else tl.qr(factor)[0]
            if core is not None:
                core = als.update_core(compressed, factors)
        residuals = als.residuals(tensor, core, expanded())
        tensor = als.imputed(tensor, residuals, mask)
        if progress.has_converged(als.squares(residuals, mask)):
            break
    return (core, expanded()), progress.errors()


def parafac_spline(
    tensor: Tensor,
    rank: int,
    mode: int,
    basis: Tensor,
    *,
    non_negative: bool = False,
    n_iter_max: int = 1000,
    tol: float | None = 1e-7,
    init: Any = "svd",
    random_state: Any = None,
    mask: Any = None,
    verbose: bool = False,
    return_errors: bool = False,
) -> Any:
    """Fit CP with one factor in the span of a basis (section 4.3).

    Parameters
    ----------
    tensor : tensor of shape (I_0, ..., I_N-1)
    rank : int
    mode : int
    basis : tensor of shape (I_mode, N)
        Of full column rank, such as `bspline_basis` or `ispline_basis`.
    non_negative : bool, default False
        Keep the weights at or above zero. With I-splines, no component then falls.
    n_iter_max : int, default 1000
    tol : float, default 1e-7
        Stop once an iteration lowers the loss by less than this share. 0 never stops.
    init : "svd", "random" or CPTensor, default "svd"
    random_state : int or RandomState, optional
    mask : tensor of the same shape, optional
        1 where a cell is observed, and 0 where it is missing.
    verbose : bool, default False
        Print the error of each iteration.
    return_errors : bool, default False

    Returns
    -------
    CPTensor
    errors : list
        With ``return_errors``: the relative norm of each iteration's residuals.

    References
    ----------
    Timmerman, M. E. (2001). *Component analysis of multisubject multivariate
    longitudinal data*, chapter 4. PhD thesis, University of Groningen.

    Examples
    --------
    >>> X = tl.reshape(tl.tensor([1.0, 3, 2, 4, 2, 6, 4, 8]), (2, 1, 4))
    >>> basis = ispline_basis([0, 1, 2, 3], 4, degree=1)
    >>> cp = parafac_spline(X, 1, 2, basis, non_negative=True)
    >>> [round(float(each), 2) for each in tl.cp_to_tensor(cp)[0, 0]]
    [1.0, 2.5, 2.5, 4.0]
    """
    start = {"init": init, "random_state": random_state, "has_core": False}
    spline, loop = (mode, basis, non_negative), (n_iter_max, tol, verbose)
    model, errors = _fit(tensor, rank, *spline, mask, *loop, **start)
    return (CPTensor(model), errors) if return_errors else CPTensor(model)


def tucker_spline(
    tensor: Tensor,
    rank: int | Sequence[int],
    mode: int,
    basis: Tensor,
    *,
    non_negative: bool = False,
    n_iter_max: int = 1000,
    tol: float | None = 1e-7,
    init: Any = "svd",
    random_state: Any = None,
    mask: Any = None,
    verbose: bool = False,
    return_errors: bool = False,
) -> Any:
    """Fit Tucker3 with one factor in the span of a basis (section 4.3).

    Parameters
    ----------
    tensor, mode, basis, non_negative, n_iter_max, tol
        As for `parafac_spline`.
    rank : int or list of N ints
    init : "svd", "random" or TuckerTensor, default "svd"
    random_state, mask, verbose, return_errors
        As for `parafac_spline`.

    Returns
    -------
    TuckerTensor
        Its factors are orthonormal, but for one with non-negative weights.
    errors : list
        With ``return_errors``: the relative norm of each iteration's residuals.

    References
    ----------
    Timmerman, M. E. (2001). *Component analysis of multisubject multivariate
    longitudinal data*, chapter 4. PhD thesis, University of Groningen.

    Examples
    --------
    >>> X = tl.reshape(tl.tensor([1.0, 3, 2, 4, 2, 6, 4, 8]), (2, 1, 4))
    >>> tucker = tucker_spline(X, 1, 2, bspline_basis([0, 1, 2, 3], 2, degree=1))
    >>> [round(float(each), 2) for each in tl.tucker_to_tensor(tucker)[0, 0]]
    [1.3, 2.1, 2.9, 3.7]
    """
    start = {"init": init, "random_state": random_state, "has_core": True}
    spline, loop = (mode, basis, non_negative), (n_iter_max, tol, verbose)
    model, errors = _fit(tensor, rank, *spline, mask, *loop, **start)
    return (TuckerTensor(model), errors) if return_errors else TuckerTensor(model)


@dataclass
class CPSpline(als.Estimator):
    """`parafac_spline` as a class, with the same arguments."""

    rank: int
    mode: int
    basis: Tensor
    non_negative: bool = False

    def fit_transform(self, tensor: Tensor) -> CPTensor:
        """Set ``decomposition_`` and ``errors_``, and return the former."""
        self.decomposition_, self.errors_ = parafac_spline(tensor, **self._arguments())
        return self.decomposition_


@dataclass
class TuckerSpline(als.Estimator):
    """`tucker_spline` as a class, with the same arguments."""

    rank: int | Sequence[int]
    mode: int
    basis: Tensor
    non_negative: bool = False

    def fit_transform(self, tensor: Tensor) -> TuckerTensor:
        """Set ``decomposition_`` and ``errors_``, and return the former."""
        self.decomposition_, self.errors_ = tucker_spline(tensor, **self._arguments())
        return self.decomposition_
