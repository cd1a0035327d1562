"""Measures of how alike two solutions are, and of how well one fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .backend import HOST, Array, Tensor, fetch, on_host, to_host
from .backend.products import expand_core
from .data.cells import Cells, arranged_like, in_safe_unit, read_cells
from .data.labels import Labels
from .data.offsets import other_axes, projection_blocks
from .data.sets import read_each
from .decomposition import CPFit, Fit, SCAFit, TensorFit
from .decomposition._multiway.given import diagonal_core, read_solution
from .decomposition._multiway.scores import least_norm, without_terms
from .decomposition._result import check_fit
from .decomposition._tucker.core_update import solve_core
from .rotation.alignment import align, comparable
from .rotation.frame import along
from .rotation.matching import cosines

__all__ = [
    "Agreement",
    "agreement",
    "congruence",
    "core_consistency",
    "fit_per_level",
    "residuals",
]


def congruence(fit: Any, other: Any, *, ignore: Any = ()) -> float:
    """Return the mean congruence of matched components, which is 1 for equal ones.

    For CP it is the cosine between whole outer products, for the matching with the
    highest mean. For Tucker it is between the columns of the factors, and for SCA
    between those of the loadings, after `tlextras.rotation.align`.

    Parameters
    ----------
    fit, other : fits of one kind
        TensorLy's ``CPTensor`` serves too. CP solutions may differ in rank.
    ignore : mode or sequence of modes
        Modes to leave out. Those whose sizes differ are left out anyway.

    Returns
    -------
    float

    Examples
    --------
    >>> import tlextras as tlx
    >>> made = tlx.simulate.cp((8, 7, 6), 2, random_state=0)
    >>> round(tlx.metrics.congruence(tlx.parafac(made.data, 2), made.truth), 6)
    1.0
    """
    if isinstance(fit, Fit) and not isinstance(fit, CPFit):
        aligned = align(fit, other, ignore=ignore)
        return mean_congruence(
            paired_factors(aligned, other, fit.labels.modes(ignore, "ignore"))
        )
    (weights, factors), (others, targets) = (
        read_solution(fit, "fit"),
        read_solution(other, "other"),
    )
    if weights.ndim > 1 or others.ndim > 1 or len(factors) != len(targets):
        raise ValueError(
            "fit and other must both be CP solutions of one order. For Tucker, use "
            "agreement."
        )
    labels = fit.labels if isinstance(fit, Fit) else Labels.of(None, len(factors))
    modes = comparable(factors, targets, labels.modes(ignore, "ignore"))
    products = np.prod(
        [cosines(factors[mode], targets[mode]) for mode in modes], axis=0
    )
    products *= np.outer(np.sign(weights), np.sign(others))
    if len(modes) < len(factors):  # a mode that is left out can take up any sign
        products = np.abs(products)
    return float(products[linear_sum_assignment(products, maximize=True)].mean())


def paired_factors(
    fit: Any, other: Any, ignored: Sequence[int]
) -> list[tuple[Array, Array]]:
    """Return the matrices by which two aligned solutions are compared."""
    if isinstance(fit, SCAFit):
        return [(fit.parts().loadings, other.parts().loadings)]
    factors, targets = fit.arrays()[1], read_solution(other, "other")[1]
    unreduced = (
        []
        if isinstance(fit, CPFit)
        else [m for m, r in enumerate(fit.rank) if r is None]
    )
    return [
        (factors[m], targets[m])
        for m in comparable(factors, targets, [*ignored, *unreduced])
    ]


def mean_congruence(pairs: Sequence[tuple[Array, Array]]) -> float:
    """Return the mean cosine of corresponding columns."""
    return float(np.concatenate([np.diag(cosines(*pair)) for pair in pairs]).mean())


class Agreement(float):
    """The mean proportion of agreement of the factors, with its details.

    Attributes
    ----------
    per_mode : tuple of float
    core : float
    """

    per_mode: tuple[float, ...]
    core: float


def agreement(fit: Any, other: Any) -> Agreement:
    """Return how much of a reference Tucker solution ``fit`` recovers.

    Each factor of ``fit`` is regressed towards that of ``other``, and the core takes
    the inverses. A proportion of agreement is one minus the squared distance, over
    the reference's sum of squares (Timmerman, 2001, section 4.4.3).

    Parameters
    ----------
    fit, other : TuckerFit or TuckerTensor, of equal shapes and ranks
        ``other`` is the reference. CP solutions count as Tucker ones.

    Returns
    -------
    Agreement
        A float for the factors, whose attribute ``core`` is for the core.

    Examples
    --------
    >>> import tlextras as tlx
    >>> made = tlx.simulate.tucker((8, 7, 6), (2, 3, 2), random_state=0)
    >>> found = tlx.metrics.agreement(tlx.tucker(made.data, (2, 3, 2)), made.truth)
    >>> round(found, 6), round(found.core, 6)
    (1.0, 1.0)
    """
    (core, factors), (goal, targets) = (
        read_solution(fit, "fit"),
        read_solution(other, "other"),
    )
    if [each.shape for each in factors] != [each.shape for each in targets]:
        raise ValueError("fit and other must have factors of the same shapes.")
    core, goal = (
        diagonal_core(c, len(factors)) if c.ndim == 1 else c for c in (core, goal)
    )
    shares = []
    for mode, (factor, target) in enumerate(zip(factors, targets, strict=True)):
        turn = np.linalg.lstsq(factor, target)[0]
        shares.append(_share(factor @ turn, target))
        core = along(core, np.linalg.pinv(turn), mode)
    found = Agreement(np.mean(shares))
    found.per_mode, found.core = tuple(shares), _share(core, goal)
    return found


def _share(estimate: Array, reference: Array) -> float:
    return float(1 - ((estimate - reference) ** 2).sum() / ((reference**2).sum() or 1))


def _cells_for(tensor: Any, fit: Any, shape: tuple[int, ...]) -> Cells:
    cells = read_cells(
        arranged_like(tensor, fit.labels, "tensor") if isinstance(fit, Fit) else tensor
    )
    if cells.shape != shape:
        raise ValueError(
            f"fit is for an array of shape {shape}, but the data have {cells.shape}."
        )
    return cells


def core_consistency(tensor: Any, fit: Any) -> float:
    """Return the core consistency of a CP solution, in percent.

    It is 100 when the least-squares Tucker core for its factors is the diagonal
    one that CP assumes, and falls sharply with too many components. The weights are
    spread evenly over the modes, and offsets are estimated with the core.

    Parameters
    ----------
    tensor : array of shape (I_0, ..., I_N-1)
        NaN marks a missing cell.
    fit : CPFit or CPTensor

    Returns
    -------
    float

    References
    ----------
    Bro, R. and Kiers, H. A. L. (2003). A new efficient method for determining the
    number of components in PARAFAC models. *Journal of Chemometrics*, 17, 274-286.

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((8, 7, 6), 2, noise=0.01, random_state=0).data
    >>> round(tlx.metrics.core_consistency(X, tlx.parafac(X, 2)))
    100
    """
    weights, factors = read_solution(fit, "fit")
    if weights.ndim > 1:
        raise TypeError(
            "fit must be a CP solution: a Tucker core is consistent by itself."
        )
    data = _cells_for(tensor, fit, tuple(map(len, factors))).read()
    terms, order = tuple(getattr(fit, "offsets", ())), len(factors)
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    rows = [
        (f / np.where(n > 0, n, 1)).T[None]
        for f, n in zip(factors, lengths, strict=True)
    ]
    weights = weights * np.prod(lengths, axis=0)
    ideal = diagonal_core(weights, order)
    # Solving for the departure from CP leaves undetermined entries at its values.
    rest = data.minus((weights, tuple(each[0] for each in rows)))
    with on_host():
        if rest.is_complete:
            rest = rest.without_offsets(terms)[1]
            for mode, each in enumerate(rows):
                rest = rest.contract(each[0], mode)
            blocks = projection_blocks(terms, order)
            change = solve_core(fetch(rest.values)[None], rows, [False] * order, blocks)
        else:
            rest = rest.to(HOST)
            design = expand_core(np.eye(ideal.size).reshape(-1, *ideal.shape), rows)
            regressors, target = (
                without_terms(a, rest.weights > 0, terms)
                for a in (design, rest.values[None])
            )
            change = least_norm(regressors, target, 1.0)
    change, sizes = change.reshape(ideal.shape), np.abs(weights) ** (1 / order)
    for mode in range(order):
        change = along(change, np.diag(1 / np.where(sizes > 0, sizes, np.inf)), mode)
    return float(100 * (1 - (change**2).sum() / len(weights)))


def residuals(data: Any, fit: Fit) -> list[tuple[Array, Array]]:
    """Return the data as fitted and their residuals, as NumPy arrays.

    Parameters
    ----------
    data : the array or the sets that were fitted
    fit : CPFit, TuckerFit or SCAFit

    Returns
    -------
    list of (values, residuals)
        One pair for an array. For SCA, one for each set, centred and scaled as in
        the fit. Missing cells are NaN.

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((8, 7, 6), 2, noise=0.1, random_state=0).data
    >>> fit = tlx.parafac(X, 2)
    >>> [(_, rest)] = tlx.metrics.residuals(X, fit)
    >>> round(float((rest**2).sum()) / fit.loss, 6)
    1.0
    """
    if isinstance(fit, TensorFit):
        values = _cells_for(data, fit, fit.shape).on_host()
        return [(values, values - to_host(fit.to_tensor()))]
    check_fit(fit)
    assert isinstance(fit, SCAFit)
    read, models = read_each(data, None, "data", fit.labels)[0], fit.to_slices()
    if [cells.shape for cells in read] != [tuple(each.shape) for each in models]:
        raise ValueError(
            "data must be the sets that were fitted, but their shapes differ."
        )
    scales = to_host(fit.scales)
    return [
        (
            (cells.on_host() - mean) / scales,
            (cells.on_host() - to_host(model)) / scales,
        )
        for cells, mean, model in zip(read, to_host(fit.means), models, strict=True)
    ]


def fit_per_level(data: Any, fit: TensorFit | SCAFit, mode: int | str) -> Tensor:
    """Return the explained percentage of the sum of squares of each level of a mode.

    Parameters
    ----------
    data : the array or the sets that were fitted
    fit : CPFit, TuckerFit or SCAFit
    mode : int or str
        For SCA, 0 is the rows of all sets in turn, 1 the variables and 2 the sets.

    Returns
    -------
    tensor of shape (I_mode,)
        It is 0 for a level that has nothing to explain.

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((8, 7, 3), 2, random_state=0).data
    >>> tlx.metrics.fit_per_level(X, tlx.parafac(X, 2), 2).round(4)
    array([100., 100., 100.])
    """
    check_fit(fit)
    mode = fit.labels.mode(mode, "mode")
    if isinstance(fit, TensorFit):
        cells = _cells_for(data, fit, fit.shape)
        values, unit = in_safe_unit(cells.read(), cells.placement.dtype)
        (core, factors), offsets = fit._model()
        rest = values.minus((core / unit, factors), [each / unit for each in offsets])
        sums = np.array([each.level_squares(mode) for each in (values, rest)])
    else:
        parts = [[_sums(each, mode) for each in pair] for pair in residuals(data, fit)]
        sums = np.sum(parts, 0) if mode == 1 else np.concatenate(parts, axis=1)
    totals = np.where(sums[0] > 0, sums[0], 1)
    return fit.placement.put(100 * (sums[0] > 0) * (1 - sums[1] / totals))


def _sums(values: Array, mode: int) -> Array:
    return np.atleast_1d(np.nansum(values**2, other_axes(values.ndim, (mode,))))
