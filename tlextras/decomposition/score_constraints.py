"""Check a constraint on the scores of SCA, and prepare the sets for it."""

from dataclasses import replace
from typing import Any

from ..backend import HOST, Array
from ..constraints import Constraint, NonNegative, Smooth, Unimodal
from ..constraints.combining import combined, has_floor, read_mapping
from ..constraints.splines.sets import in_order_of_sets, spans_of, with_knots
from ..data.sets import Sets
from ..exceptions import warn
from ..search.sca.search import imputed_by_sca_p
from ..search.sca.starts import principal_axes
from ..solver import Options
from ..updates.sca.five_models import Structure
from ..updates.sca.sets import Stack


def read_score_constraint(
    constraints: Any, sets: Sets, structure: Structure
) -> Constraint | None:
    """Return ``constraints["scores"]``, if the model and the data allow it."""
    given = read_mapping(constraints, '{"loadings": tlx.NonNegative()}')
    if "scores" not in given:
        return None
    constraint = combined(given["scores"], name := "constraints['scores']")
    if not sets.are_scores:
        raise ValueError(
            f"{name} needs the rows, which covariances lack. Pass the data to tlx.sca."
        )
    if isinstance(constraint, Smooth) and constraint.linear and not constraint.offsets:
        return constraint
    if type(constraint) not in (NonNegative, Unimodal):
        raise ValueError(
            f"{name} cannot be {constraint!r}, since the model also binds the "
            "cross-products of the scores. It can be a Smooth by itself and without "
            'offsets, or for model="pf2" NonNegative, Unimodal or both.'
        )
    if structure.model != "pf2":
        raise ValueError(
            f'{name} can be {constraint!r} only for model="pf2", whose components may '
            f"correlate and cannot be rotated. The model is {structure.model!r}."
        )
    if sets.centred and has_floor(constraint):
        warn(
            "Non-negative scores cannot describe columns that are centred around zero. "
            "Call tlx.parafac2, or pass center=False."
        )
    return constraint


def with_splines(
    spline: Smooth, sets: Sets, structure: Structure, options: Options
) -> tuple[Smooth, Sets]:
    """Return a spline with its knots settled, and the sets with its bases."""
    n_components, rank, _ = structure.ranks

    def sca_p_scores() -> list[Array]:
        stack = Stack.of(sets.rows, sets.centred)
        imputed = imputed_by_sca_p(stack, rank, options)
        loadings = principal_axes(stack.completed(imputed), rank)[1].T
        return sets.rows.unpacked(sets.rows.projected(loadings, imputed), HOST)

    spline = in_order_of_sets(spline, sets)
    spline = with_knots(spline, sets, n_components + sets.centred, sca_p_scores)
    return spline, replace(sets, spans=spans_of(spline, sets, n_components))
