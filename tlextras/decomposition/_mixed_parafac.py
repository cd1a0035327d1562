"""`mixed_parafac`: check, search, and build the result."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Array, fetch
from ..constraints import ModeData, Smooth
from ..constraints.splines.bases import as_numbers
from ..data.cells import Cells, read_cells
from ..data.checks import Seed, check_flag, check_integer, some_of
from ..data.covariates import (
    Coding,
    check_design,
    coding_of,
    design_of,
    read_covariates,
)
from ..data.visits import Serial, Visits
from ..exceptions import ConvergenceWarning, warn
from ..results.fit import FrozenDict
from ..results.mixed_fit import MixedFit, with_one_measure
from ..search.effects import regressed
from ..search.mixed import MixedSearch, posterior_for
from ..solver import N_ITER_MAX, Callback, Run, Status, read_options
from ..tenalg.linalg import largest_entry_signs

_KNOTS, _STARTS = 14, 8
_REACH = 100  # times the range of the times, up to which the curves may be evaluated
_MOST_RANK = 20


def mixed_parafac(
    data: Any,
    rank: int,
    *,
    subject: int | str = 0,
    time: int | str = 1,
    times: Any = None,
    covariates: Any = None,
    serial: bool = True,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = 1e-7,
    random_state: Seed = None,
    verbose: bool = False,
    callback: Callback = None,
) -> MixedFit:
    r"""Fit CP with random scores to subjects' visits, by penalised maximum likelihood.

    .. math:: x_{ij}(t) = \mu_j(t) + \sum_r a_{ir} b_{jr} c_r(t) + e_{ij}(t)

    The scores :math:`a_i` of subject i are normal, around what the covariates predict.
    The mean curves :math:`\mu_j` and the components' curves :math:`c_r` are penalised
    splines. Each measure j has its own residual variance, so nothing needs scaling.

    Parameters
    ----------
    data : array of subjects x times x measures
        In the measures' own units, with NaN in missing cells, or as `tables.to_tensor`
        returns it. A matrix is one measure, and the fit has a third mode for that.
    rank : int
        The number of components.
    subject, time : int or str
        Those two modes. The other one has the measures.
    times : array of shape (I,), optional
        As for `Smooth`. By default the labels of the time mode.
    covariates : table, or list of str, optional
        A row for each subject, or the names of coordinates of that mode. A table is
        matched to labelled data by its index, or by a column with that mode's name.
        Text and categories become contrasts with their first level.
    serial : bool, default True
        Whether a subject's residuals in a measure are correlated over time: by a
        constant plus an exponential decay. Their standard deviation may then also grow
        or shrink exponentially. All measures share these four parameters.
    n_starts : int, optional
        By default 8.
    tol : float, default 1e-7
        A start ends when a sweep lowers the deviance by less than this for each cell.
    n_iter_max, random_state, verbose, callback
        As for `parafac`.

    Returns
    -------
    MixedFit

    See Also
    --------
    parafac : Least squares, with constraints and weights.
    tlextras.tables.to_tensor : Make the array from a table of visits.
    tlextras.plot.effects : Draw what the covariates change.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> rng = np.random.default_rng(0)
    >>> growth = np.outer(rng.normal(2, 0.5, 50), np.arange(8.0))
    >>> X = rng.normal(np.stack([growth, 100 * growth], 2), [0.1, 20])
    >>> fit = tlx.mixed_parafac(X, 1, random_state=0)
    >>> (fit.noise_variances**0.5 / [0.1, 20]).round(1)
    array([1., 1.])
    """
    cells = read_cells(with_one_measure(data), name="data").dense()
    modes = _read_modes(cells, subject, time)
    rank = check_integer(rank, "rank", 1, _MOST_RANK)
    observed = cells.read_observed()
    spline = _spline_for(ModeData(observed, cells.labels, modes[1], 1), times)
    visits = Visits.of(observed.with_nan(), modes, as_numbers(spline.times))
    centres, units = _check_visits(visits, cells, modes, rank)
    coding: Coding = ()
    design = None
    if covariates is not None:
        columns = read_covariates(covariates, cells.labels, modes[0], visits.n_subjects)
        coding = coding_of(columns)
    if coding:
        design = design_of(columns, coding)
        check_design(design[np.unique(visits.subjects)], coding, rank)
    run = n_starts, n_iter_max, tol, random_state, verbose, callback
    options, _ = read_options(cells.placement.widest(), _STARTS, None, *run)

    correlation = Serial()
    if check_flag(serial, "serial"):
        first, last = visits.times.min(), visits.times.max()
        correlation = Serial(0.1, 0.3, (last - first) / 5, 1, first, last)
    rows, roughness, _ = spline.demmler_reinsch()
    standardised = replace(visits, values=(visits.values - centres) / units)
    search = MixedSearch(standardised, rows.T, roughness, rank, correlation, options)
    best, runs = search.run()

    fields = _fields(search, best, design, centres, units)
    df = max(2.0, round(float(np.mean(fields["dfs"])), 2))
    fit = MixedFit(
        **_in_modes(fields, modes, cells.placement.keep),
        _coding=coding,
        constraints=FrozenDict({modes[1]: replace(spline, df=df)}),
        offsets_identified=True,
        labels=cells.labels,
        mask=observed.kept_mask(cells.placement),
        storage=observed.storage,
        losses=tuple(best.losses),
        start_histories=tuple(tuple(run.losses) for run in runs),
        converged=best.status is Status.CONVERGED and not options.is_stopped,
    )
    if not fit.converged and options.tol and not options.is_stopped:
        warn(
            f"The likelihood was still rising after {fit.n_iter} sweeps. Raise "
            "n_iter_max, or lower the rank.",
            ConvergenceWarning,
        )
    return _in_order(fit, units)


def _in_order(fit: MixedFit, units: Array) -> MixedFit:
    """Sort and reflect the components by their loadings on standardised measures."""
    (weights, factors), (subject, _, measure) = fit.arrays(), fit._modes
    factors[measure] = factors[measure] / units[:, None]
    sizes = weights * np.linalg.norm(factors[measure], axis=0)
    order = np.argsort(-sizes, kind="stable")
    signs = np.array([largest_entry_signs(each.T[order]) for each in factors])
    signs[subject] *= signs.prod(0)
    return fit._rearranged(order, signs)


def _read_modes(cells: Cells, subject: Any, time: Any) -> tuple[int, ...]:
    if len(cells.shape) != 3:
        raise ValueError(
            f"data has shape {cells.shape}. Pass subjects x times x measures, or a "
            "matrix for one measure."
        )
    modes = cells.labels.mode(subject, "subject"), cells.labels.mode(time, "time")
    if modes[0] == modes[1]:
        raise ValueError(f"subject and time both name {cells.labels.title(modes[0])}.")
    return *modes, 3 - sum(modes)


def _spline_for(data: ModeData, times: Any) -> Smooth:
    """Return the spline whose basis all curves share, with room to forecast."""
    spline = Smooth(times, offsets=True).with_times(data)
    own = (
        spline.times.astype(float) if spline.times.dtype.kind in "iu" else spline.times
    )
    reach = _REACH * (own.max() - own.min())
    count = min(_KNOTS, spline.with_df(2).n_knots)
    bounds = np.array([own.min() - reach, own.max() + reach])
    return replace(spline, n_knots=count, df=2, knots="quantile", bounds=bounds)


def _check_visits(
    visits: Visits, cells: Cells, modes: tuple[int, ...], rank: int
) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of each measure, if all have some."""
    values = np.ma.masked_invalid(visits.values)
    flat = np.flatnonzero(np.ma.filled(values.max(0) == values.min(0), True))
    if len(flat):
        raise ValueError(
            f"The measure {some_of(cells.labels.texts(modes[2], flat))} is constant, "
            "or has no observed value. Leave it out."
        )
    counts = np.bincount(visits.subjects)
    if np.count_nonzero(counts) < rank + 2:
        raise ValueError(
            f"data has {np.count_nonzero(counts)} subjects with visits, and a rank of "
            f"{rank} needs {rank + 2}. Lower the rank."
        )
    if len(np.unique(visits.times[visits.levels])) < 2:
        raise ValueError("data has visits at only one time, and curves need two.")
    centres = values.mean(0).data
    largest = np.abs(values - centres).max(0).data  # keeps the squares within range
    return centres, largest * ((values - centres) / largest).std(0).data


def _fields(
    search: MixedSearch, best: Run, design: Array | None, centres: Array, units: Array
) -> dict[str, Any]:
    """Return what a result holds, in the data's units: subjects, times, measures."""
    solution, visits, basis = fetch(best.parameters), search.visits, search.basis
    posterior = posterior_for(visits, basis, solution, search.serial)
    found = regressed(posterior, design, solution.root @ solution.root.T)
    loadings, curves = solution.loadings.T * units[:, None], basis @ solution.curves.T
    mean_curves = basis @ solution.means.T * units + centres
    values = visits.values * units + centres
    around = values - mean_curves[visits.levels]
    fitted = (found.scores[visits.subjects] * curves[visits.levels]) @ loadings.T

    factors = found.scores, curves, loadings
    lengths = np.array([np.linalg.norm(each, axis=0) for each in factors]).clip(1e-300)
    regression = None
    if design is not None:
        of_all = np.tile(lengths[0], len(found.effects))
        errors = found.errors / np.outer(of_all, of_all)
        regression = np.insert(design, 0, 1, axis=1), found.effects / lengths[0], errors

    hessians, strengths = search.hessians(solution)
    covariances, dfs = search.covariances(hessians, strengths)
    squares, rank = np.concatenate([lengths[1] ** -2.0, units**2]), search.rank
    of_bends = squares / np.where(strengths > 0, strengths, np.inf)
    counts = search.data.counts
    spent = dfs[rank:] + rank + dfs[:rank].sum() / len(counts)
    return {
        "weights": lengths.prod(0),
        "factors": [each / by for each, by in zip(factors, lengths, strict=True)],
        "offsets": mean_curves,
        "noise_variances": np.exp(solution.log_variances) * units**2,
        "score_covariances": found.prior / np.outer(lengths[0], lengths[0]),
        "log_likelihood": float(-found.deviance / 2 - counts @ np.log(units)),
        "serial": tuple(map(float, search.serial[:3])),
        "sd_ratio": float(search.serial.sd_ratio),
        "dfs": tuple(dfs.tolist()),
        "loss": float(np.nansum((around - fitted) ** 2)),
        "offsets_loss": float(np.nansum(around**2)),
        "sum_of_squares": float(np.nansum(values**2)),
        "_uncertainty": (
            covariances * squares[:, None, None],
            of_bends,
            counts / (counts - spent).clip(1),
        ),
        "_regression": regression,
    }


def _in_modes(fields: dict[str, Any], modes: tuple[int, ...], keep: Any) -> dict:
    """Return the fields with the modes of the data, and tensors where those are."""
    _, time, measure = modes
    means = fields["offsets"] if time < measure else fields["offsets"].T
    names = "weights", "noise_variances", "score_covariances"
    return fields | {
        **{name: keep(fields[name]) for name in names},
        "factors": tuple(keep(fields["factors"][at]) for at in np.argsort(modes)),
        "offsets": FrozenDict({tuple(sorted((time, measure))): keep(means)}),
        "_modes": modes,
    }
