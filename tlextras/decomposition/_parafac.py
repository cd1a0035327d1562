"""`parafac`: check, search, and build the result."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ..constraints import Constraint
from ..data.cells import check_order, read_cells
from ..data.checks import Seed, check_integer
from ..data.large.dask_tasks import reduction_progress
from ..data.limits import MAX_RANK
from ..data.offsets import read_terms
from ..results.cp_tucker import CPFit
from ..search.strategy import listing_limits
from ..solver import N_ITER_MAX, TOL, Callback
from ..updates.cp import CP
from ..updates.model import Problem
from ..updates.penalties import Penalty
from .arguments import explaining_tensorly_keywords
from .prepared_tensor import PreparedTensorFit
from .tensor_arguments import bind_all, constrained, read_constraints, read_problem


@explaining_tensorly_keywords
def parafac(
    tensor: Any,
    rank: int,
    *,
    offsets: Sequence[Any] = (),
    constraints: Mapping[Any, Constraint | Sequence[Constraint]] | None = None,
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
        ``{mode: constraint}``, such as ``{2: tlx.Smooth(weeks)}``. A list puts several
        on one mode, such as ``[tlx.Smooth(), tlx.Unimodal(), tlx.NonNegative()]``.
    ridge : float, default 0
        Minimise the loss plus this multiple of the sum of squares of the components
        over all cells, observed or not: that of ``weights``. Offsets go free. It has
        no unit. 0.01 times the observed share of the cells shrinks the components by
        about 1%, and ends most divergence.
    penalties : list of Penalty, optional
        Further terms of your own. The fit reports them in its ``penalty``.
    mask : array of the shape of ``tensor``, optional
        1 or True where a cell is observed.
    cell_weights : array that broadcasts to ``tensor``, optional
        The weight of each squared residual, ideally one over its variance. 0 marks a
        missing cell. ``ridge`` is multiplied by the mean of the positive weights.
    init : CPFit, CPTensor, "svd" or "random", optional
        The first start. A labelled one is matched to ``tensor`` by its labels. With
        "svd", as by default, it has each mode's leading singular vectors. With "random"
        it is random, like the other starts.
    compress : "auto", True or False, default "auto"
        Whether the starts run on a compressed tensor, before the best go on to the
        data. It changes the time that a fit takes, and not the loss that is minimised.
        "auto" compresses large dense arrays, and any on the basis of a spline. With
        False every sweep reads the data, which must then fit in memory.
    n_starts : int, optional
        By default 10, or 1 from a solution. Arrays of up to 100,000 cells get 30
        where local minima are common: for CP with offsets, for constraints other
        than `Smooth` and `Fixed`, and with a constrained core. With more than one, the
        residuals of the best are searched for a component that all have missed. Where
        sweeps are costly, as with high ranks, the default stops once three agree.
    n_iter_max : int, default 5000
        The most sweeps of one start.
    tol : float, default 1e-9
        A start ends when a sweep lowers its loss by less than this share, or by
        less than rounding can show. With 0, every start takes all sweeps.
    random_state : int, Generator or RandomState, optional
    verbose : bool, default False
        Show a progress bar.
    callback : callable, optional
        It is called with a `Progress` whenever the search reads its losses, which is
        about every ten sweeps. If it returns True, the fit ends with its best solution
        so far, which is not ``converged`` and gives no warning.

    Returns
    -------
    CPFit

    Warns
    -----
    ConvergenceWarning
        If the best start reaches ``n_iter_max``, or rounding hides part of the data.
    DegeneracyWarning
        If components diverge, lie in unobserved cells, or vanish under a constraint, or
        if the observed cells form unconnected groups.

    See Also
    --------
    tucker : Components that interact through a core.
    mixed_parafac : Random scores, for subjects' irregular visits.
    poisson_parafac : The likelihood of counts.
    tlextras.selection.compare : Choose the rank.

    References
    ----------
    Harshman, R. A. and Lundy, M. E. (1997). An extended PARAFAC model
    incorporating singly-subscripted constants.

    Kiers, H. A. L. Addendum to "Properties of and algorithms for fitting three-way
    component models with offset terms". University of Groningen.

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
    with reduction_progress(verbose):
        return prepare_parafac(**locals()).fit()


def prepare_parafac(
    tensor: Any,
    rank: int,
    offsets: Any,
    constraints: Any,
    mask: Any,
    cell_weights: Any,
    **run: Any,
) -> PreparedTensorFit[CPFit]:
    """Check the arguments of `parafac`."""
    rank = check_integer(rank, "rank", 1, MAX_RANK)
    cells = check_order(read_cells(tensor, mask))
    shape, rules = cells.shape, read_constraints(constraints, cells.labels)
    ranks, is_plain = [rank] * len(shape), not read_terms(offsets, cells.labels)
    limits = listing_limits(shape, ranks, run["compress"], is_plain)
    problem = read_problem(cells, offsets, cell_weights, rules, limits)
    del cells  # it may hold a copy of the data

    def model_for(problem: Problem) -> CP:
        return CP(shape, ranks, bind_all(problem.constraints, shape), problem.terms)

    def build(core: Any, **fields: Any) -> CPFit:
        return CPFit(weights=core, **fields)

    problem = constrained(problem, ranks, False, model_for)
    return PreparedTensorFit(problem, model_for(problem), build, **run)
