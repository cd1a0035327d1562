"""`poisson_parafac`: check, search, and build the result."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Placement, fetch, with_batch
from ..constraints import ModeData, NonNegative, Smooth, Spline
from ..data.cells import Cells, check_order, read_cells
from ..data.checks import Seed, check_integer
from ..data.counts import Counts, read_counts
from ..data.dense import Dense
from ..data.limits import MAX_RANK
from ..data.offsets import Terms, term_shape
from ..results.diagnostics.marks import Findings, history, marked
from ..results.diagnostics.unobserved import hidden_component, unconnected_levels
from ..results.fit import FrozenDict
from ..results.poisson_fit import PoissonFit, as_logs, from_logs
from ..results.reading import read_aligned
from ..search.poisson import PoissonSearch
from ..search.strategy import is_hidden_by_rounding
from ..solver import N_ITER_MAX, Callback, Run, best_run, read_options
from ..updates.poisson import PoissonSweep, Rates
from .tensor_arguments import check_slabs, read_constraints, read_offsets

_STARTS = 10
_REMEDY = "Or leave out those levels, or lower the rank."


def poisson_parafac(
    counts: Any,
    rank: int,
    *,
    offsets: Any = (),
    constraints: Any = None,
    exposure: Any = None,
    mask: Any = None,
    init: Any = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = 1e-9,
    random_state: Seed = None,
    verbose: bool = False,
    callback: Callback = None,
) -> PoissonFit:
    r"""Fit non-negative CP with baselines to counts, by maximum likelihood.

    .. math:: x_{ijk} \sim \text{Poisson}\big(e_{ijk} (\sum_r w_r a_{ir} b_{jr} c_{kr}
              + \text{offsets})\big)

    Parameters
    ----------
    counts : array of shape (I_0, ..., I_N-1), with N >= 3
        NaN marks a missing cell. SciPy's ``coo_array`` stays sparse. Values that are
        not integers are fitted as they are, which minimises the generalised
        Kullback-Leibler divergence.
    rank : int
        The number of components.
    offsets : list of terms
        As for `parafac`, but non-negative: ``["neuron"]`` gives each its baseline.
    constraints : dict, optional
        ``{mode: Smooth()}`` makes the logarithms of that mode's components splines. By
        default, restricted maximum likelihood chooses one penalty for them all. ``df``
        is the mean over the components.
    exposure : array that broadcasts to ``counts``, optional
        Known positive multipliers e, such as bin widths or sequencing depths. Named
        dimensions are matched by name.
    mask : boolean array of the shape of ``counts``, optional
        True where a cell is observed.
    init : CPFit, CPTensor or "random", optional
        A first start without negative entries. All others are random.
    n_starts : int, optional
        By default 10, or 1 from a fit. For large data the default ends once three
        agree.
    n_iter_max, tol, random_state, verbose, callback
        As for `parafac`. The loss is the deviance.

    Returns
    -------
    PoissonFit

    See Also
    --------
    parafac : Least squares, which does as well where counts are high.

    References
    ----------
    Chi, E. C. and Kolda, T. G. (2012). On tensors, sparsity, and nonnegative
    factorizations. *SIAM Journal on Matrix Analysis and Applications*, 33, 1272-1299.

    Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with B-splines and
    penalties. *Statistical Science*, 11, 89-121.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> rates = np.einsum("i,j,k->ijk", [1, 2], [1, 3], [2, 0, 1])
    >>> fit = tlx.poisson_parafac(10 * rates, 1, exposure=10, random_state=0)
    >>> np.allclose(fit.inverse_transform(fit.factors[0]), rates)
    True
    """
    cells = check_order(read_cells(counts, mask, "counts"))
    rank = check_integer(rank, "rank", 1, MAX_RANK)
    terms = read_offsets(offsets, cells)
    data, exposure = read_counts(cells, exposure)
    listed, rate = Counts.of(data, exposure, "counts")
    if not listed.values.any():
        raise ValueError("counts is all zeros, so there is nothing to fit.")
    splines, dfs = _read_splines(constraints, data, cells, terms)
    check_slabs(data, cells.labels, splines)
    run = n_starts, n_iter_max, tol, random_state, verbose, callback
    options, init = read_options(data.site_for(cells.placement), _STARTS, init, *run)
    start = None if init is None else _read_init(init, cells, rank, terms, rate)

    search = PoissonSearch(listed, terms, rank, splines, options)
    with data.placement.with_all_cores():
        if dfs:
            search.settle(dfs, start)
        runs = search.run(start)
    sweep, keep = search.sweep(), cells.placement.keep
    best = best_run(runs, sweep.noise(options))
    fit = PoissonFit(
        **_fields(sweep, best, runs, rate, keep),
        offsets_identified=_are_identified(terms, len(cells.shape)),
        constraints=FrozenDict(search.splines),
        exposure=None if exposure is None else keep(exposure),
        labels=cells.labels,
        mask=data.kept_mask(cells.placement),
        storage=data.storage,
    )
    is_single = sweep.site(options).dtype == np.float32
    findings = _findings(fit, data, sweep.noise(options) if is_single else 0)
    return marked(fit, findings, options, lambda: _REMEDY, str)


def _findings(fit: PoissonFit, data: Dense, noise: float) -> Findings:
    """Return what is wrong with a fit whose deviance float32 blurs by ``noise``."""
    imprecise = None
    if is_hidden_by_rounding(fit.loss, noise):
        imprecise = (
            "The counts are so high that the rounding of float32 may have ended the "
            "fit short of its minimum. Pass them as float64."
        )
    if fit.mask is None:
        return Findings(imprecise=imprecise)
    unconnected = unconnected_levels(data, fit.labels, fit.constraints)
    return Findings(hidden_component(fit._support()), unconnected, imprecise)


def _read_splines(
    constraints: Any, data: Dense, cells: Cells, terms: Terms
) -> tuple[dict[int, Spline], dict[int, float | None]]:
    """Return the splines with their knots, and the ``df`` of the penalised ones."""
    splines: dict[int, Spline] = {}
    dfs = {}
    for mode, given in sorted(read_constraints(constraints, cells.labels).items()):
        if isinstance(given, NonNegative):
            continue
        has_offsets = any(mode in term for term in terms)
        _check_constraint(given, cells.labels.title(mode), has_offsets)
        assert isinstance(given, Smooth)
        spline = replace(given, non_negative=False)
        if spline.is_penalised:
            dfs[mode] = spline.df
            spline = replace(spline, df=spline.df or 2)
        view = ModeData(data, cells.labels, mode, 1)
        splines[mode] = replace(spline.resolve(view), _on_logs=True)
    return splines, dfs


def _check_constraint(given: Any, title: str, has_offsets: bool) -> None:
    if not isinstance(given, Smooth) or given.unimodal:
        reason = (
            "each update multiplies a factor, which keeps only its sign and smoothness"
        )
    elif given.n_knots == "cv":
        reason = 'n_knots="cv" chooses by least squares. Omit it, or give a number'
    elif given.offsets and has_offsets:
        reason = "its offsets are free. For a smooth baseline, raise the rank by one"
    else:
        return
    raise ValueError(f"poisson_parafac cannot put {given!r} on {title}: {reason}.")


def _are_identified(terms: Terms, order: int) -> bool:
    """Tell whether no constant can pass between the terms, or from a component."""
    return len(terms) < 2 and all(len(term) < order - 1 for term in terms)


def _read_init(init: Any, cells: Cells, rank: int, terms: Terms, rate: float) -> Rates:
    """Return a start. It keeps the offsets of a fit whose levels are in this order."""
    weights, factors, _ = read_aligned(init, "init", cells.labels, as_start=True)
    wanted = [(size, rank) for size in cells.shape]
    is_suited = weights.ndim == 1 and [each.shape for each in factors] == wanted
    if not is_suited or any(each.min() < 0 for each in (weights, *factors)):
        raise ValueError(
            f"init must be a CP solution without negative entries, whose factors have "
            f"the shapes {wanted}."
        )
    known = {}
    if isinstance(init, PoissonFit) and all(
        map(np.array_equal, factors, init.arrays()[1])
    ):
        known = {term: fetch(init._offset(term)) / rate for term in init.offsets}
    offsets = [known.get(t, np.full(term_shape(cells.shape, t), 0.1)) for t in terms]
    return as_logs(weights / rate, factors, offsets)


def _fields(
    sweep: PoissonSweep, best: Run, runs: list[Run], rate: float, keep: Any
) -> dict[str, Any]:
    """Return the components from the largest down, and the deviance in float64."""
    wide, logs = Placement.of(sweep.counts.values).widest(), with_batch(best.parameters)
    deviance = max(0.0, float(wide.run(PoissonSweep.deviance, sweep, logs)[0]))
    roughness = float(wide.run(PoissonSweep.roughness, sweep, logs)[0])
    smooth = [mode for mode, spline in enumerate(sweep.splines) if spline]
    weights, factors, offsets = from_logs(best.parameters, smooth)
    order = np.argsort(-weights, kind="stable")
    named = {
        term: keep(rate * each.reshape([each.shape[mode] for mode in term]))
        for term, each in zip(sweep.terms, offsets, strict=True)
    }
    return history(best, runs, deviance + roughness, 1.0) | {
        "weights": keep(rate * weights[order]),
        "factors": tuple(keep(factor[:, order]) for factor in factors),
        "offsets": FrozenDict(named),
        "loss": deviance,
        "penalty": roughness,
        "roughness": roughness,
        "sum_of_squares": max(float(sweep.null_deviance), deviance, 1e-300),
    }
