"""`tucker`: check, search, and build the result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ..constraints import Constraint, Fixed, NonNegative, Orthogonal
from ..constraints.combining import combined, read_mapping
from ..data.cells import Cells, check_order, read_cells
from ..data.checks import Seed, check_integer, is_integer, is_sequence
from ..data.labels import Labels
from ..data.large.dask_tasks import reduction_progress
from ..data.limits import MAX_RANK, MAX_UNREDUCED_LEVELS
from ..results.cp_tucker import TuckerFit
from ..search.strategy import listing_limits
from ..solver import N_ITER_MAX, TOL, Callback
from ..updates.model import Problem
from ..updates.penalties import Penalty
from ..updates.tucker import Tucker
from .arguments import check_products, explaining_tensorly_keywords, read_core_mask
from .prepared_tensor import PreparedTensorFit
from .tensor_arguments import bind_all, constrained, read_constraints, read_problem


@explaining_tensorly_keywords
def tucker(
    tensor: Any,
    rank: int | Sequence[int | None],
    *,
    offsets: Sequence[Any] = (),
    constraints: Mapping[Any, Constraint | Sequence[Constraint]] | None = None,
    core_mask: Any = None,
    ridge: float = 0.0,
    penalties: Sequence[Penalty] = (),
    mask: Any = None,
    cell_weights: Any = None,
    init: Any = None,
    compress: bool | Literal["auto"] = "auto",
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
    callback: Callback = None,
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
    offsets, penalties, mask, cell_weights
        As for `parafac`.
    constraints : dict, optional
        As for `parafac`, and ``{"core": tlx.NonNegative()}``. With the latter, the
        factors have unit columns and are not kept orthogonal.
    ridge : float, default 0
        As for `parafac`. The penalty is on the sum of squares of the core.
    core_mask : boolean array of the shape of the core, optional
        False holds an entry at zero. The factors are then not kept orthogonal,
        unless `Orthogonal` asks for it.
    init : TuckerFit, TuckerTensor, a CP solution, "svd" or "random", optional
        The first start, as for `parafac`.
    compress, n_starts, n_iter_max, tol, random_state, verbose, callback
        As for `parafac`.

    Returns
    -------
    TuckerFit

    See Also
    --------
    parafac : Components that are unique without a rotation.
    tlextras.rotation.orthomax : Simplify the core and the factors.
    tlextras.selection.compare : Choose the ranks.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> X = np.random.default_rng(0).random((6, 5, 20)).cumsum(2)
    >>> fit = tlx.tucker(X, (2, 2, 2), constraints={2: tlx.Smooth(n_knots=4)})
    >>> fit.core.shape, fit.factors[2].shape
    ((2, 2, 2), (20, 2))
    """
    with reduction_progress(verbose):
        return prepare_tucker(**locals()).fit()


def prepare_tucker(
    tensor: Any,
    rank: Any,
    offsets: Any,
    constraints: Any,
    core_mask: Any,
    mask: Any,
    cell_weights: Any,
    **run: Any,
) -> PreparedTensorFit[TuckerFit]:
    """Check the arguments of `tucker`."""
    cells = check_order(read_cells(tensor, mask))
    shape, ranks = cells.shape, _read_ranks(rank, cells)
    widths = [rank or size for rank, size in zip(ranks, shape, strict=True)]
    free = read_core_mask(core_mask, widths)
    constraints, of_core = _split_off_core(constraints, cells.labels)
    rules = read_constraints(constraints, cells.labels)
    limits = listing_limits(shape, ranks, run["compress"], is_plain_cp=False)
    problem = read_problem(cells, offsets, cell_weights, rules, limits)
    del cells  # it may hold a copy of the data
    free_core = free is None and not of_core
    model_for = partial(tucker_model, ranks=ranks, core_mask=free)
    problem = constrained(problem, ranks, free_core, model_for)
    problem = replace(problem, constraints={**problem.constraints, **of_core})
    model = model_for(problem)

    def build(core: Any, **fields: Any) -> TuckerFit:
        return TuckerFit(core=core, rank=ranks, core_mask=free, **fields)

    return PreparedTensorFit(problem, model, build, **run)


def tucker_model(
    problem: Problem, ranks: Sequence[int | None], core_mask: Any
) -> Tucker:
    """Return the updates for checked arguments."""
    shape, active = problem.data.shape, dict(problem.constraints)
    non_negative = "core" in active
    if core_mask is None and not non_negative:  # free factors are orthonormal anyway
        active = {m: c for m, c in active.items() if not isinstance(c, Orthogonal)}
    elif core_mask is not None:  # the mask tells the levels of an unreduced mode apart
        active |= {m: Fixed(np.eye(shape[m])) for m, r in enumerate(ranks) if r is None}
        ranks = core_mask.shape
    updaters = bind_all(active, shape)
    return Tucker(shape, ranks, updaters, problem.terms, core_mask, non_negative)


def _split_off_core(constraints: Any, labels: Labels) -> tuple[dict, dict]:
    """Return the constraints of the modes, and that of the core."""
    modes = dict(read_mapping(constraints, "{2: tlx.Smooth()}"))
    if "core" not in modes:
        return modes, {}
    found = combined(modes["core"], 'constraints["core"]')
    if "core" in labels.names:
        if not isinstance(found, NonNegative):  # which only a mode can have
            return modes, {}
        raise ValueError(
            'constraints["core"] could mean the core of the model, or the mode of that '
            "name. For the core, rename the mode. For the mode, use its number, "
            f"{labels.names.index('core')}."
        )
    del modes["core"]
    if not isinstance(found, NonNegative):
        raise ValueError(
            f'constraints["core"] can only be tlx.NonNegative(), but is {found!r}. To '
            "hold entries at zero, use core_mask."
        )
    return modes, {"core": found}


def _read_ranks(rank: Any, cells: Cells) -> tuple[int | None, ...]:
    shape = cells.shape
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
    sizes = [rank or size for rank, size in zip(ranks, shape, strict=True)]
    check_products(sizes, titles, reduced)
    return ranks
