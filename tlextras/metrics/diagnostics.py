"""How well a solution fits its data, in the cells that it saw."""

from typing import Any

import numpy as np

from ..backend import HOST, Array, Tensor, fetch, on_host, to_host
from ..data.cells import Cells, in_safe_unit, weighed
from ..data.checks import check_flag
from ..data.offsets import kronecker_projectors, other_axes
from ..decomposition import CompositeFit, PoissonFit, TensorFit
from ..decomposition.tensor_arguments import offsets_alone
from ..results.fit import check_fit, explained_percents
from ..results.poisson_fit import deviances, refuse_counts
from ..results.reading import fitted_cells, fitted_sets, read_solution
from ..results.scores import least_norm, without_terms
from ..tenalg.products import diagonal_core, host_mode_product, tucker_to_tensor
from ..updates.tucker_core import solve_core


def core_consistency(tensor: Any, fit: Any) -> float:
    """Return the core consistency of a CP solution, in percent.

    It is 100 when the least-squares Tucker core for its factors is the diagonal
    one that CP assumes, and falls sharply with too many components. The weights are
    spread evenly over the modes, and offsets are estimated with the core.

    Parameters
    ----------
    tensor : array of shape (I_0, ..., I_N-1)
        NaN marks a missing cell, and so does the mask of ``fit``.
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
    refuse_counts(
        fit, "core_consistency", 'Choose the rank by "press" or "similarity".'
    )
    weights, factors = read_solution(fit, "fit")
    if weights.ndim > 1:
        raise TypeError(
            "fit must be a CP solution: a Tucker core is consistent by itself."
        )
    data = fitted_cells(tensor, fit, tuple(map(len, factors))).dense().read()
    data = weighed(data, getattr(fit, "cell_weights", None))[0]
    terms, order = tuple(getattr(fit, "offsets", ())), len(factors)
    lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
    divisors = [np.where(each > 0, each, 1) for each in lengths]
    rows = [(f / n).T[None] for f, n in zip(factors, divisors, strict=True)]
    weights = weights * np.prod(lengths, axis=0)
    ideal = diagonal_core(weights, order)
    # Solving for the departure from CP leaves undetermined entries at its values.
    rest = data.minus((weights, tuple(each[0] for each in rows)))
    with on_host():
        if rest.is_complete:
            rest = rest.without_offsets(terms)[1]
            for mode, each in enumerate(rows):
                rest = rest.contract(each[0], mode)
            projectors = kronecker_projectors(terms, order)
            right = rest.to(HOST).values[None]
            change = solve_core(right, rows, [False] * order, projectors)
        else:
            rest = rest.to(HOST)
            unit_cores = np.eye(ideal.size).reshape(-1, *ideal.shape)
            design = tucker_to_tensor(unit_cores, rows)
            regressors = without_terms(design, rest.weights, terms)
            target = without_terms(rest.unweighted()[None], rest.weights, terms)
            change = least_norm(regressors, target, 1.0)
    change, sizes = change.reshape(ideal.shape), np.abs(weights) ** (1 / order)
    for mode in range(order):
        inverse = np.diag(1 / np.where(sizes > 0, sizes, np.inf))
        change = host_mode_product(change, inverse, mode)
    return float(100 * (1 - (change**2).sum() / len(weights)))


def residuals(data: Any, fit: Any) -> list[tuple[Array, Array]]:
    """Return the data as fitted and their residuals, as NumPy arrays.

    Parameters
    ----------
    data : the array or the sets that were fitted
    fit : Fit

    Returns
    -------
    list of (values, residuals)
        One pair for an array. For SCA, one for each set, centred, scaled and balanced
        as in the fit. Cells that are missing, or that the fit did not see, are NaN.
        Labelled data come back in the order of the fit. Large data in blocks give Dask
        arrays.

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((8, 7, 6), 2, noise=0.1, random_state=0).data
    >>> fit = tlx.parafac(X, 2)
    >>> [(_, rest)] = tlx.metrics.residuals(X, fit)
    >>> round(float((rest**2).sum()) / fit.loss, 6)
    1.0
    """
    if isinstance(fit, PoissonFit):
        counts = fitted_cells(data, fit, fit.shape).on_host()
        return [(counts, counts - to_host(fit.to_tensor()))]
    if isinstance(fit, TensorFit):
        cells = fitted_cells(data, fit, fit.shape)
        return [cells.with_residuals(*fit._model())]
    if not isinstance(fit, CompositeFit):
        check_fit(fit)
    means, weights, _ = fit._centres()
    read, models = fitted_sets(data, fit), fit.to_slices()
    scales = to_host(fit.scales)
    pairs = map(Cells.beside, read, models)
    units = scales / np.sqrt(weights, dtype=scales.dtype)[:, None]
    per_set = zip(pairs, means, units, strict=True)
    return [((x - mean) / by, (x - m) / by) for (x, m), mean, by in per_set]


def fit_per_level(data: Any, fit: Any, mode: int | str, *, net: bool = False) -> Tensor:
    """Return the explained percentage of the sum of squares of each level of a mode.

    For a Poisson fit, it is that of the deviance of one rate for all cells.

    Parameters
    ----------
    data : the array or the sets that were fitted
    fit : Fit
    mode : int or str
        For SCA, 0 is the rows of all sets in turn, 1 the variables and 2 the sets.
    net : bool, default False
        Take the percentage of what the offsets alone leave, as ``net_fit_percent``
        does. A constant that they absorb then changes nothing.

    Returns
    -------
    tensor of shape (I_mode,)
        In the order of the fit, over the cells that it saw and with their weights. It
        is 0 for a level that has nothing to explain.

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((8, 7, 3), 2, random_state=0).data
    >>> tlx.metrics.fit_per_level(X, tlx.parafac(X, 2), 2).round(4)
    array([100., 100., 100.])
    """
    if not isinstance(fit, CompositeFit):
        check_fit(fit)
    mode, net = fit.labels.mode(mode, "mode"), check_flag(net, "net")
    if isinstance(fit, PoissonFit):
        counts = fitted_cells(data, fit, fit.shape).on_host()
        exposure = 0 * counts + (1 if fit.exposure is None else to_host(fit.exposure))
        constant = exposure * (np.nansum(counts) / np.nansum(exposure))
        both = deviances(counts, np.stack([constant, to_host(fit.to_tensor())]))
        sums = np.nansum(both, other_axes(both.ndim, (0, mode + 1)))
    elif isinstance(fit, TensorFit):
        cells = fitted_cells(data, fit, fit.shape)
        values, unit = in_safe_unit(cells.read(), cells.placement.dtype)
        values = weighed(values, fit.cell_weights)[0]
        (core, factors), offsets = fit._model()
        rest = values.minus((core / unit, factors), [each / unit for each in offsets])
        if net and fit.offsets:
            alone = fetch(offsets_alone(cells, fit))
            values = values.minus(offsets=[each / unit for each in alone])
        sums = np.array([each.level_squares(mode) for each in (values, rest)])
    else:
        pairs = residuals(data, fit)
        is_centred = fit._centres()[2]
        pairs = [(x - is_centred * _means(x), rest) for x, rest in pairs]
        parts = [[_sums(each, mode) for each in pair] for pair in pairs]
        sums = np.sum(parts, 0) if mode == 1 else np.concatenate(parts, axis=1)
    return fit.placement.put(explained_percents(sums[1], sums[0]))


def _means(values: Array) -> Array:
    return np.asarray(np.nansum(values, 0) / np.maximum((~np.isnan(values)).sum(0), 1))


def _sums(values: Array, mode: int) -> Array:
    sums = np.nansum(values**2, other_axes(values.ndim, (mode,)))
    return np.atleast_1d(np.asarray(sums))
