"""`sca`, `sca_from_covariances` and `parafac2`, and their arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..constraints import Constraint
from ..data.checks import Seed, check_flag
from ..data.large.dask_tasks import reduction_progress
from ..data.sets import Sets, read_covariances, read_sets
from ..results.sca.sca_fit import SCAFit
from ..search.strategy import SCA_STARTS
from ..solver import N_ITER_MAX, TOL, Callback, read_options
from ..updates.sca.sca_t3 import Structure
from .arguments import explaining_tensorly_keywords
from .prepared_sca import PreparedPARAFAC2Fit, PreparedSCAFit
from .sca_arguments import read_score_constraint, read_structure


@explaining_tensorly_keywords
def sca(
    sets: Any,
    rank: int | Sequence[int],
    *,
    model: str = "t3",
    center: bool = True,
    scale: bool = False,
    balance: bool = False,
    constraints: Mapping[str, Constraint | Sequence[Constraint]] | None = None,
    core_mask: Any = None,
    ridge: float = 0.0,
    mask: Any = None,
    init: SCAFit | str | None = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
    callback: Callback = None,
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
        NaN marks a missing cell. The columns of tables are matched by name. SciPy's
        sparse matrices stay sparse, unless cells are missing or scores constrained.
        A row is nearly empty if it has at most four cells for each component, and under
        half as many as the median row of its set. SCA-P keeps such rows out of the fit,
        and so do the other models if their scores would be wild and are unconstrained.
        They are named in ``cautions``, get regression scores, and count in the loss.
    rank : (P, Q, R) for "t3", else int
        The numbers of components of the scores, the variables and the sets. With
        P > Q, the data determine only Q combinations of each set's scores.
    model : {"t3", "p", "pf2", "ind", "ecp"}, default "t3"
    center : bool, default True
        Centre each column within each set. Where cells are missing, the means are
        estimated with the model. For amounts, such as chromatograms, use `parafac2`,
        which does not centre.
    scale : bool, default False
        Scale each column to a mean square of one over all sets together.
    balance : bool, default False
        Let every set count equally in the loss and in the scaling, whatever its number
        of rows.
    constraints : dict, optional
        "loadings" and "set_weights" take those of a mode of `parafac`, but not `Fixed`.
        "scores" binds each set's time courses along its rows. It takes `Smooth`, whose
        times are by default the row labels, or else the positions. For "pf2" it also
        takes `NonNegative` and `Unimodal`, which keep the set weights non-negative too.
    core_mask : boolean array of shape (P, Q, R), optional
        False holds an entry of the core at zero. The scores stay uncorrelated.
    ridge : float, default 0
        As for `parafac`: a penalty on the sum of squares of the separate terms.
    mask : list or dict of arrays of shape (N_k, J), optional
        1 or True where a cell is observed.
    init : SCAFit, "svd" or "random", optional
        The first start: a fit of this model, or of one that it contains. The two words
        are as for `parafac`.
    n_starts : int, optional
        The width of the global search. By default 16, or 1 from a fit. For many sets or
        high ranks the default is 4, and ends once they agree. With 1 there is no
        search. SCA-P of complete data has a closed form, and needs none.
    n_iter_max, tol, random_state, verbose, callback
        As for `parafac`.

    Returns
    -------
    SCAFit

    See Also
    --------
    sca_from_covariances : The same models of covariance matrices.
    clusterwise_sca : Loadings that differ among clusters of sets.
    multilevel_sca : Also a model of the sets' means.
    tlextras.selection.permutation_test : Test whether the sets differ.

    References
    ----------
    Stegeman, A. (2017). Simultaneous component analysis by means of Tucker3.
    *Psychometrika*. https://doi.org/10.1007/s11336-017-9568-7

    Examples
    --------
    >>> import tlextras as tlx
    >>> truth = tlx.simulate.sca((50, 80, 60, 40), 6, (3, 3, 2), random_state=0)
    >>> fit = tlx.sca(truth.data, (3, 3, 2), random_state=0)
    >>> round(fit.fit_percent, 4), fit.loadings.shape, fit.scores[1].shape
    (100.0, (6, 3), (80, 3))
    """
    with reduction_progress(verbose):
        return prepare_sca(**locals()).fit()


def prepare_sca(
    sets: Any,
    rank: Any,
    model: str,
    center: bool,
    scale: bool,
    balance: bool,
    core_mask: Any,
    mask: Any,
    **options: Any,
) -> PreparedSCAFit:
    """Check the arguments of `sca`."""
    center, scale = check_flag(center, "center"), check_flag(scale, "scale")
    constraints, balance = options["constraints"], check_flag(balance, "balance")
    are_free = not (isinstance(constraints, Mapping) and "scores" in constraints)
    read = read_sets(sets, mask, center, scale, balance=balance, sparse=are_free)
    structure = read_structure(model, rank, core_mask, read)
    return prepare_sets(read, structure, **options)


def prepare_sets(
    sets: Sets,
    structure: Structure,
    constraints: Any = None,
    ridge: Any = 0.0,
    **run: Any,
) -> PreparedSCAFit:
    """Check the remaining arguments, and choose the algorithm that the scores need."""
    options, init = read_options(sets.placement, SCA_STARTS, **run)
    options.monitor.begin(sets.unit**2)
    on_scores: Any = read_score_constraint(constraints, sets, structure)
    is_linear = on_scores is None or on_scores.linear
    kind = PreparedSCAFit if is_linear else PreparedPARAFAC2Fit
    return kind(sets, structure, on_scores, constraints, ridge, init, options)


def sca_from_covariances(
    covariances: Any,
    rank: int | Sequence[int],
    *,
    model: str = "t3",
    n_obs: Any = None,
    constraints: Mapping[str, Constraint | Sequence[Constraint]] | None = None,
    core_mask: Any = None,
    ridge: float = 0.0,
    init: SCAFit | str | None = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
    callback: Callback = None,
) -> SCAFit:
    """Fit a simultaneous component model to covariance matrices alone.

    The model is fitted to square roots of the matrices, as in section 3.2 of
    Stegeman (2017), so the loss is on the scale of scores.

    Parameters
    ----------
    covariances : list or dict of arrays of shape (J, J)
        They may be singular, or indefinite by as much as rounding to two decimals
        of a correlation can cause.
    rank, model, constraints, core_mask, ridge, init
        As for `sca`.
    n_obs : list or dict of int, optional
        The sizes N_k, for covariances with the divisor N_k. The result then equals
        that of `sca` on the scores. By default the sets weigh equally.
    n_starts, n_iter_max, tol, random_state, verbose, callback
        As for `sca`.

    Returns
    -------
    SCAFit
        Its ``scores`` are None.

    See Also
    --------
    sca : The same models of the rows themselves.
    unique_variances : What to take off the diagonals for a factor model.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> covariances = [np.diag([4.0, 1, 0]), np.diag([1.0, 9, 0])]
    >>> fit = tlx.sca_from_covariances(covariances, 2, model="ind", random_state=0)
    >>> np.allclose(fit.covariances(), covariances, atol=1e-5)
    True
    """
    read = read_covariances(covariances, n_obs)
    structure = read_structure(model, rank, core_mask, read)
    return prepare_sets(
        read,
        structure,
        constraints,
        ridge,
        init=init,
        n_starts=n_starts,
        n_iter_max=n_iter_max,
        tol=tol,
        random_state=random_state,
        verbose=verbose,
        callback=callback,
    ).fit()


@explaining_tensorly_keywords
def parafac2(
    slices: Any,
    rank: int,
    *,
    scale: bool = False,
    balance: bool = False,
    constraints: Mapping[str, Constraint | Sequence[Constraint]] | None = None,
    ridge: float = 0.0,
    mask: Any = None,
    init: SCAFit | str | None = None,
    n_starts: int | None = None,
    n_iter_max: int = N_ITER_MAX,
    tol: float = TOL,
    random_state: Seed = None,
    verbose: bool = False,
    callback: Callback = None,
) -> SCAFit:
    r"""Fit PARAFAC2, whose profiles may shift and change shape from slice to slice.

    The model is :math:`X_k \approx F_k D_k B'`, with diagonal :math:`D_k` and the same
    :math:`F_k'F_k` in all slices. This is ``sca(model="pf2", center=False)``.

    Parameters
    ----------
    slices : list or dict of arrays of shape (N_k, J), or an array of shape (K, N, J)
        For chromatograms, a matrix of times by wavelengths for each run.
    rank : int
    constraints : dict, optional
        As for `sca`: on the "scores" :math:`F_k`, the "loadings" :math:`B` and the
        "set_weights" :math:`D_k`. Non-negative or unimodal scores are fitted by
        AO-ADMM. They meet that constraint exactly, and have equal cross-products
        within the fit's ``feasibility_gap``.
    scale, balance, ridge, mask, init
        As for `sca`.
    n_starts, n_iter_max, tol, random_state, verbose, callback
        As for `sca`.

    Returns
    -------
    SCAFit
        Its ``decomposition`` is TensorLy's ``Parafac2Tensor``.

    See Also
    --------
    parafac : Profiles that are the same in all slices.
    sca : Centred sets, and other models of their covariances.

    References
    ----------
    Kiers, H. A. L., Ten Berge, J. M. F. and Bro, R. (1999). PARAFAC2, part I: a direct
    fitting algorithm for the PARAFAC2 model. *Journal of Chemometrics*, 13, 275-294.

    Roald, M., Schenker, C., Calhoun, V. D., Adali, T., Bro, R., Cohen, J. E. and Acar,
    E. (2022). An AO-ADMM approach to constraining PARAFAC2 on all modes. *SIAM Journal
    on Mathematics of Data Science*, 4, 1191-1222.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> peaks = [np.exp(-((np.arange(20) - at) ** 2) / 4) for at in (8, 10, 11)]
    >>> slices = [np.outer(peak, [1, 2, 3]) for peak in peaks]
    >>> fit = tlx.parafac2(slices, 1, constraints={"scores": tlx.NonNegative()})
    >>> round(fit.fit_percent, 4), [int(each.argmax()) for each in fit.scores]
    (100.0, [8, 10, 11])
    """
    with reduction_progress(verbose):
        return prepare_parafac2(**locals()).fit()


def prepare_parafac2(slices: Any, rank: Any, **options: Any) -> PreparedSCAFit:
    """Check the arguments of `parafac2`."""
    return prepare_sca(slices, rank, "pf2", False, core_mask=None, **options)
