"""Kiers' successive method: offsets for a model that was fitted to centred data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import HOST, Array, fetch
from ..data.cells import check_order
from ..data.dense import Dense
from ..data.offsets import Terms, other_axes, regress_on_terms
from ..exceptions import warn
from ..results.cp_tucker import CPFit, TuckerFit
from ..results.factors import as_rows
from ..results.identification import identify
from ..results.poisson_fit import refuse_counts
from ..results.reading import fitted_cells, read_solution
from ..results.scores import design_of, least_norm
from ..results.tensor_fit import TensorFit
from ..updates.cp import CP
from ..updates.model import Model, Problem
from ._tucker import tucker_model
from .prepared import as_parameters
from .splines import modes_with_mean_curves
from .tensor_arguments import bind_all, read_problem


def recover_offsets(
    tensor: Any, fit: Any, offsets: Sequence[Any], *, across: int | str = 0
) -> CPFit | TuckerFit:
    """Add offsets to a model of centred data: step 3 of the successive method.

    Centring across a mode removes the offsets, and also the means of that mode's
    components. One linear regression recovers both, with all else held fixed.
    Passing ``offsets`` to `parafac` or `tucker` never fits worse, but may diverge
    where this cannot.

    Parameters
    ----------
    tensor : array of shape (I_0, ..., I_N-1)
        The data before centring. NaN marks a missing cell, and so does the mask of
        ``fit``.
    fit : CPFit, TuckerFit, CPTensor or TuckerTensor
        A model of ``tlx.center(tensor, across)``, without offsets of its own.
    offsets : list of terms
        As for `parafac`. No term may vary over ``across``.
    across : int or str, default 0

    Returns
    -------
    CPFit or TuckerFit
        A model of ``tensor``, of the kind of ``fit``.

    References
    ----------
    Kiers, H. A. L. Addendum to "Properties of and algorithms for fitting three-way
    component models with offset terms".

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> rng = np.random.default_rng(0)
    >>> A, B, C = rng.normal(size=(3, 4, 2))
    >>> X = np.einsum("ir,jr,kr->ijk", A, B, C) + np.array([10, 20, 30, 40])[:, None]
    >>> centred = tlx.parafac(tlx.center(X, across=0), 2, random_state=0)
    >>> tlx.recover_offsets(X, centred, [1]).offsets[(1,)].round(3)
    array([10., 20., 30., 40.])
    """
    refuse_counts(fit, "recover_offsets", "Pass offsets to poisson_parafac.")
    core, factors = read_solution(fit, "fit")
    ours = isinstance(fit, TensorFit)
    cells = check_order(fitted_cells(tensor, fit, tuple(map(len, factors))).dense())
    problem = read_problem(cells, offsets, fit.cell_weights if ours else None)
    shape = cells.shape
    mode = cells.labels.mode(across, "across")
    title = cells.labels.title(mode)
    for term in problem.terms:
        if mode in term:
            raise ValueError(
                f"The term {term} in offsets varies over {title}, so centring across "
                "that mode does not remove it. Centre across another mode, or pass "
                "offsets to parafac or tucker."
            )
    if ours and fit.offsets:
        raise ValueError(
            "fit has offsets already. Give a fit to the centred data without."
        )
    constraints = dict(fit.constraints) if ours else {}
    if modes_with_mean_curves(constraints, problem.terms):
        raise ValueError(
            "fit has a spline with offsets=True, and the successive method does not "
            "smooth offsets. Pass them to parafac or tucker."
        )
    if mode in constraints and constraints[mode].level != "free":
        warn(
            f"The recovered means break {constraints.pop(mode)!r} on {title}, so the "
            "result does not have that constraint."
        )
    widths = tuple(factor.shape[1] for factor in factors)
    ranks = fit.rank if isinstance(fit, TuckerFit) else widths
    core_mask = getattr(fit, "core_mask", None)
    if ranks[mode] is None and (core_mask is not None or "core" in constraints):
        raise ValueError(
            f"The means of {title} would break core_mask or the constraint of the "
            "core, as that mode is unreduced. Centre across a reduced mode."
        )
    core = core / problem.unit
    core, factors = _with_means(problem, core, factors, mode, ranks[mode])
    problem = replace(problem, constraints=constraints)
    model: Model = (
        CP(shape, ranks, bind_all(constraints, shape), problem.terms)
        if core.ndim == 1
        else tucker_model(problem, ranks, core_mask)
    )
    solution = as_parameters((core, factors), model, 1.0, "fit")
    core, fields = identify(problem, model, solution)
    fields |= {"losses": (fields["loss"],), "start_histories": ((fields["loss"],),)}
    fields["converged"] = not ours or fit.converged
    fields["diverging"] = ours and fit.diverging
    fields["unobserved"] = ours and fit.unobserved
    fields["cautions"] = fit.cautions if ours else ()
    if isinstance(model, CP):
        return CPFit(weights=core, **fields)
    return TuckerFit(core=core, rank=ranks, core_mask=core_mask, **fields)


def _with_means(
    problem: Problem, core: Array, factors: list[Array], mode: int, rank: int | None
) -> tuple[Array, list[Array]]:
    """Add to one mode's scores the means that fit best beside the offsets."""
    residuals = problem.data.minus((core, as_rows(factors)))
    design = design_of(core, factors, mode, reduced=rank is not None)
    lengths = np.linalg.norm(design.reshape(len(design), -1), axis=1)
    lengths[lengths == 0] = 1
    design = np.expand_dims((design.T / lengths).T, mode + 1)
    # Only the means over the mode matter, each as often as it has observed cells.
    others = other_axes(len(factors), (mode,))
    sums, counts = fetch((residuals.sums(others), residuals.counts(others)))
    weights = counts / counts.max()
    arrays = *design, sums / np.maximum(counts, 1)
    *regressors, target = (_weighted_rest(a, weights, problem.terms) for a in arrays)
    means = least_norm(np.array(regressors), target[None], 1.0)[0] / lengths
    if rank is None:
        return core + means.reshape(core.mean(mode, keepdims=True).shape), factors
    return core, [*factors[:mode], factors[mode] + means, *factors[mode + 1 :]]


def _weighted_rest(values: Array, weights: Array, terms: Terms) -> Array:
    """Return the residuals of a weighted regression on terms, times root weights."""
    data = Dense(values * weights, weights, HOST)
    offsets = regress_on_terms(data, terms) if terms else []
    return ((values - sum(offsets)) * np.sqrt(weights)).ravel()
