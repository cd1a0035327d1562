"""`sca` and `sca_from_covariances`: check, search, and build the result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...backend import fetch
from ...data.checks import Seed, check_flag
from ...data.covariances import read_covariances
from ...data.rows import Rows
from ...data.sets import Sets, read_sets
from ...solver import (
    N_ITER_MAX,
    TOL,
    Options,
    Run,
    Status,
    best_run,
    read_options,
    run_als,
)
from .._result import history, with_support_checked
from .._rivals import Rival, column_likeness, rivals_of
from .given import read_init
from .report import fields_of, pooled_parts, structured_parts
from .result import SCAFit
from .search import pooled_start, search
from .stack import Stack
from .structure import Structure, read_structure
from .sweep import Pooled, Solution


def sca(
    sets: Any,
    rank: int | Sequence[int],
    *,
    model: str = "t3",
    center: bool = True,
    scale: bool = False,
    core_mask: Any = None,
    mask: Any = None,
    init: SCAFit | None = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
) -> SCAFit:
    r"""Fit a simultaneous component model to sets with the same variables.

    All five models are :math:`X_k \approx F_k B'`, and differ in what the
    covariances of the component scores :math:`F_k` may be:

    ======= ==========================================================
    ``p``   anything
    ``t3``  :math:`M_k'M_k`, where :math:`M_k = \sum_r c_{kr} G_r`
    ``pf2`` equal correlations in all sets, with free variances
    ``ind`` no correlations, with free variances
    ``ecp`` equal in all sets
    ======= ==========================================================

    Parameters
    ----------
    sets : list or dict of arrays of shape (N_k, J)
        NaN marks a missing cell. The columns of tables are matched by name.
    rank : (P, Q, R) for "t3", else int
        The numbers of components of the scores, the variables and the sets. With
        P > Q, the data determine only Q combinations of each set's scores.
    model : {"t3", "p", "pf2", "ind", "ecp"}, default "t3"
    center : bool, default True
        Centre each column within each set. Where cells are missing, the means are
        estimated with the model.
    scale : bool, default False
        Scale each column to a mean square of one over all sets together.
    core_mask : boolean array of shape (P, Q, R), optional
        False holds an entry of the core at zero. The scores stay uncorrelated.
    mask : list or dict of arrays of shape (N_k, J), optional
        1 or True where a cell is observed.
    init : SCAFit, optional
        The first start: a fit of this model, or of one that it contains.
    n_starts : int, optional
        The width of the global search. By default 16, or 1 with ``init``. With 1
        there is no search. SCA-P of complete data has a closed form, and needs none.
    n_iter_max, tol, random_state, verbose
        As for `parafac`.

    Returns
    -------
    SCAFit

    References
    ----------
    Stegeman, A. (2017). Simultaneous component analysis by means of Tucker3.
    *Psychometrika*.

    Examples
    --------
    >>> import tlextras as tlx
    >>> truth = tlx.simulate.sca((50, 80, 60, 40), 6, (3, 3, 2), random_state=0)
    >>> fit = tlx.sca(truth.data, (3, 3, 2), random_state=0)
    >>> round(fit.fit_percent, 4), fit.loadings.shape, fit.scores[1].shape
    (100.0, (6, 3), (80, 3))
    """
    read = read_sets(
        sets, mask, check_flag(center, "center"), check_flag(scale, "scale")
    )
    run = (n_starts, n_iter_max, tol, random_state, verbose)
    return _fit(read, read_structure(model, rank, core_mask, read), init, run)


def sca_from_covariances(
    covariances: Any,
    rank: int | Sequence[int],
    *,
    model: str = "t3",
    n_obs: Any = None,
    core_mask: Any = None,
    init: SCAFit | None = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
) -> SCAFit:
    """Fit a simultaneous component model to covariance matrices alone.

    The model is fitted to square roots of the matrices, as in section 3.2 of
    Stegeman (2017), so the loss is on the scale of scores.

    Parameters
    ----------
    covariances : list or dict of arrays of shape (J, J)
        They may be singular, or indefinite by as much as rounding to two decimals
        of a correlation can cause.
    rank, model, core_mask, init
        As for `sca`.
    n_obs : list or dict of int, optional
        The sizes N_k, for covariances with the divisor N_k. The result then equals
        that of `sca` on the scores. By default the sets weigh equally.
    n_starts, n_iter_max, tol, random_state, verbose
        As for `sca`.

    Returns
    -------
    SCAFit
        Its ``scores`` are None.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> covariances = [np.diag([4.0, 1, 0]), np.diag([1.0, 9, 0])]
    >>> fit = tlx.sca_from_covariances(covariances, 2, model="ind", random_state=0)
    >>> np.allclose(fit.covariances(), covariances, atol=1e-5)
    True
    """
    read = read_covariances(covariances, n_obs)
    run = (n_starts, n_iter_max, tol, random_state, verbose)
    return _fit(read, read_structure(model, rank, core_mask, read), init, run)


def _fit(
    sets: Sets,
    structure: Structure,
    init: Any,
    keywords: tuple[Any, Any, Any, Any, Any],
) -> SCAFit:
    options = read_options(
        *keywords, default_starts=16 if init is None else 1, placement=sets.placement
    )
    stack = Stack.of(sets.rows, sets.centred)
    if (short := structure.ranks[0] - min(sets.rows.lengths)) > 0:
        # The root of a covariance matrix has only J rows, too few for these scores.
        roots = np.pad(fetch(sets.rows.values), ((0, 0), (0, short), (0, 0)))
        sets = replace(sets, rows=Rows.of(list(roots), sets.rows.placement))
    start = None if init is None else read_init(init, sets, structure, stack)
    totals = sets.rows.losses()
    rivals: tuple[Rival, ...] = ()
    if structure.model == "p":
        runs = [_run_pooled(stack, structure.ranks[1], start, options)]
        best = runs[0]
        sets, fill = stack.recentred(sets, best.parameters.fill)
        bases, parts = pooled_parts(sets, stack, best.parameters, fill)
    else:
        sweep = structure.sweep(stack)
        runs = search(sweep, sets.n_obs, start, options)
        best = best_run(runs, sweep.noise(options))
        likeness = partial(_likeness, sweep.mask is None)
        rivals = rivals_of(best, runs, sweep.noise(options), totals.sum(), likeness)
        sets, fill = stack.recentred(sets, best.parameters.fill)
        solution = best.parameters._replace(fill=fill)
        bases, parts = structured_parts(sets, structure, sweep, solution)
    fields = fields_of(sets, structure, bases, parts, totals)
    remedy = 'Lower the rank, or use model="t3" without core_mask, or model="ind".'
    if structure.mask() is None:
        remedy = "Lower the rank, or leave out rows that have few observed cells."
    fields |= history(best, runs, fields["loss"], sets.unit, remedy)
    return with_support_checked(SCAFit(rivals=rivals, **fields))


def _likeness(mixable: bool, first: Solution, second: Solution) -> float:
    loadings = fetch((first.loadings, second.loadings))
    return float(column_likeness(loadings[0], loadings[1], mixable).mean())


def _run_pooled(
    stack: Stack, rank: int, start: Solution | None, options: Options
) -> Run:
    if stack.rows is None:
        return Run(pooled_start(stack, rank), [0.0], status=Status.CONVERGED)
    run = Run(start or pooled_start(stack, rank))
    run_als(Pooled(stack), [run], replace(options, n_starts=1))
    return run
