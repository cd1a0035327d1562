"""`parafac` and `tucker`: check, search, and build the result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...constraints import Constraint, Fixed, Orthogonal
from ...data.cells import Cells, read_tensor
from ...data.checks import Seed, check_integer, is_integer, is_sequence
from ...data.limits import MAX_RANK, MAX_UNREDUCED_LEVELS
from ...solver import N_ITER_MAX, TOL, read_options
from ..fit import history
from ..ranks import check_products, read_core_mask
from .cp_model import CP
from .finish import finish
from .fits import CPFit, TuckerFit
from .given import as_parameters
from .model import Model
from .problem import Problem, bind_all
from .search import search
from .tucker_model import Tucker


def parafac(
    tensor: Any,
    rank: int,
    *,
    offsets: Sequence[Any] = (),
    constraints: Mapping[Any, Constraint] | None = None,
    mask: Any = None,
    init: Any = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
) -> CPFit:
    r"""Fit a CP (PARAFAC) model by least squares, with offsets and constraints.

    For three modes and ``offsets=[1]`` the model is

    .. math:: x_{ijk} \approx \sum_r w_r a_{ir} b_{jr} c_{kr} + \mu_j.

    Parameters
    ----------
    tensor : array of shape (I_0, ..., I_N-1)
        Three modes or more. NaN marks a missing cell. For an ``xarray.DataArray``,
        modes may be given by name.
    rank : int
        The number of components.
    offsets : list of terms
        Constants that are estimated with the components. A term is the tuple of
        modes that it varies over, and a mode alone is short for a tuple of one.
        ``[1]`` is Kiers' E1, ``[1, 2]`` is E2, ``[0, 1, 2]`` is extended PARAFAC,
        ``[(1, 2)]`` has a constant per pair of levels, and ``[()]`` a grand one.
    constraints : dict, optional
        ``{mode: constraint}``, such as ``{2: tlx.Smooth(weeks)}``.
    mask : array of the shape of ``tensor``, optional
        1 or True where a cell is observed.
    init : CPFit or CPTensor, optional
        The first start.
    n_starts : int, optional
        By default 10, or 1 with ``init``. Arrays of up to 100,000 cells get 30
        where local minima are common: for CP with offsets, for constraints other
        than `Smooth` and `Fixed`, and with a ``core_mask``.
    n_iter_max : int, default 5000
        The most sweeps of one start.
    tol : float, default 1e-9
        A start ends when a sweep lowers its loss by less than this share, or by
        less than rounding can show. With 0, every start takes all sweeps.
    random_state : int, Generator or RandomState, optional
    verbose : bool, default False
        Show a progress bar.

    Returns
    -------
    CPFit

    Warns
    -----
    ConvergenceWarning
        If the best start reaches ``n_iter_max``.
    DegeneracyWarning
        If components diverge, or vanish under a constraint.

    References
    ----------
    Harshman, R. A. and Lundy, M. E. (1997). An extended PARAFAC model
    incorporating singly-subscripted constants.

    Kiers, H. A. L. (2006). Properties of and algorithms for fitting three-way
    component models with offset terms. *Psychometrika*, 71, 231-256.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> rng = np.random.default_rng(0)
    >>> A, B, C = rng.normal(size=(3, 4, 2))
    >>> X = np.einsum("ir,jr,kr->ijk", A, B, C) + np.array([10, 20, 30, 40])[:, None]
    >>> fit = tlx.parafac(X, 2, offsets=[1], random_state=0)
    >>> fit.offsets[(1,)].round(3)
    array([10., 20., 30., 40.])
    """
    rank = check_integer(rank, "rank", 1, MAX_RANK)
    problem = Problem.of(read_tensor(tensor, mask), offsets)
    shape = problem.values.shape
    ranks = [rank] * len(shape)
    resolved = problem.resolve(constraints, ranks, independent=False)
    model = CP(shape, ranks, bind_all(resolved, shape), problem.terms)
    run = (n_starts, n_iter_max, tol, random_state, verbose)
    weights, fields = _fit(problem, model, resolved, init, run)
    return CPFit(weights=weights, **fields)


def tucker(
    tensor: Any,
    rank: int | Sequence[int | None],
    *,
    offsets: Sequence[Any] = (),
    constraints: Mapping[Any, Constraint] | None = None,
    core_mask: Any = None,
    mask: Any = None,
    init: Any = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
) -> TuckerFit:
    r"""Fit a Tucker model by least squares, with offsets and constraints.

    For three modes and ``offsets=[1]`` the model is

    .. math:: x_{ijk} \approx \sum_{pqr} g_{pqr} a_{ip} b_{jq} c_{kr} + \mu_j.

    Parameters
    ----------
    tensor : array of shape (I_0, ..., I_N-1)
        As for `parafac`.
    rank : sequence of N ints or None
        The number of components of each mode. None leaves a mode unreduced, which
        gives Tucker2 and Tucker1. One int serves all modes.
    offsets, constraints, mask
        As for `parafac`.
    core_mask : boolean array of the shape of the core, optional
        False holds an entry at zero. The factors are then not kept orthogonal,
        unless `Orthogonal` asks for it.
    init : TuckerFit, TuckerTensor or a CP solution, optional
        The first start.
    n_starts, n_iter_max, tol, random_state, verbose
        As for `parafac`.

    Returns
    -------
    TuckerFit

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.random.default_rng(0).random((6, 5, 20)).cumsum(2)
    >>> fit = tlx.tucker(X, (2, 2, 2), constraints={2: tlx.Smooth(n_knots=4)})
    >>> fit.core.shape, fit.factors[2].shape
    ((2, 2, 2), (20, 2))
    """
    cells = read_tensor(tensor, mask)
    shape, ranks = cells.values.shape, _read_ranks(rank, cells)
    widths = [rank or size for rank, size in zip(ranks, shape, strict=True)]
    free = read_core_mask(core_mask, widths)
    problem = Problem.of(cells, offsets)
    del cells  # it may hold a copy of the data
    resolved = problem.resolve(constraints, ranks, independent=free is None)
    model = tucker_model(problem, ranks, resolved, free)
    run = (n_starts, n_iter_max, tol, random_state, verbose)
    core, fields = _fit(problem, model, resolved, init, run)
    return TuckerFit(core=core, rank=ranks, core_mask=free, **fields)


def tucker_model(
    problem: Problem,
    ranks: Sequence[int | None],
    constraints: Mapping[int, Constraint],
    core_mask: Any,
) -> Tucker:
    """Return the updates for checked arguments."""
    shape, active = problem.values.shape, dict(constraints)
    if core_mask is None:  # every free factor is orthonormal anyway
        active = {m: c for m, c in active.items() if not isinstance(c, Orthogonal)}
    else:  # the mask tells the levels of an unreduced mode apart
        active |= {m: Fixed(np.eye(shape[m])) for m, r in enumerate(ranks) if r is None}
        ranks = core_mask.shape
    return Tucker(shape, ranks, bind_all(active, shape), problem.terms, core_mask)


def _read_ranks(rank: Any, cells: Cells) -> tuple[int | None, ...]:
    shape = cells.values.shape
    listed = [rank] * len(shape) if is_integer(rank) else rank
    if not is_sequence(listed) or len(listed := list(listed)) != len(shape):
        kind = ValueError if is_sequence(listed) else TypeError
        raise kind(
            f"rank must have an int or None for each of the {len(shape)} modes, but "
            f"is {rank!r}."
        )
    titles = [cells.labels.title(mode) for mode in range(len(shape))]
    ranks = tuple(
        None
        if each is None
        else check_integer(each, f"The rank of {title}", 1, min(size, MAX_RANK))
        for each, size, title in zip(listed, shape, titles, strict=True)
    )
    reduced = [mode for mode, each in enumerate(ranks) if each is not None]
    if not reduced:
        raise ValueError(
            "rank leaves every mode unreduced. Give at least one a number."
        )
    for each, size, title in zip(ranks, shape, titles, strict=True):
        if each is None and size > MAX_UNREDUCED_LEVELS:
            raise ValueError(
                f"rank may leave at most {MAX_UNREDUCED_LEVELS} levels unreduced, but "
                f"{title} has {size}. The product of the other ranks fits as well."
            )
    check_products(
        [r or size for r, size in zip(ranks, shape, strict=True)], titles, reduced
    )
    return ranks


def _fit(
    problem: Problem,
    model: Model,
    constraints: Mapping[int, Constraint],
    init: Any,
    keywords: tuple[Any, Any, Any, Any, Any],
) -> tuple[Any, dict[str, Any]]:
    rugged = not all(each.linear or isinstance(each, Fixed) for each in model.updaters)
    rugged |= isinstance(model, CP) and bool(model.terms)
    rugged |= isinstance(model, Tucker) and model.core_mask is not None
    count = 30 if rugged and problem.values.size <= 100_000 else 10
    options = read_options(
        *keywords,
        default_starts=count if init is None else 1,
        placement=problem.placement,
    )
    start = None if init is None else as_parameters(init, model, problem.unit, "init")
    run, runs = search(problem, model, start, options)
    core, fields = finish(problem, model, constraints, run.parameters)
    remedy = "Lower the rank, or put tlx.Orthogonal() on a mode."
    if problem.terms:
        remedy = (
            "A component may be imitating a term that offsets lacks: add a further "
            "term, lower the rank, or put tlx.Orthogonal() on a mode of a CP model."
        )
    elif isinstance(model, Tucker) and model.core_mask is None:
        remedy = "Lower the ranks, or leave out levels that have few observed cells."
    return core, fields | history(run, runs, fields["loss"], problem.unit, remedy)
