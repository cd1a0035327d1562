"""Check the data, the offsets and the constraints of a CP or Tucker fit."""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from ..backend import Tensor, map_arrays, to_host
from ..constraints import Constraint, Spline, Unconstrained
from ..constraints.combining import combined, read_mapping
from ..data.cells import Cells, in_safe_unit, read_cell_weights, weighed
from ..data.checks import some_of
from ..data.dense import Dense
from ..data.labels import Labels
from ..data.offsets import Terms, other_axes, read_terms
from ..updates.model import Model, Problem
from .splines import modes_with_mean_curves, resolve_constraints, without_mean_curves

_UNREDUCED_WORK = 10**8  # listed cells times entries of the core


def read_constraints(constraints: Any, labels: Labels) -> dict[int, Constraint]:
    """Check the ``constraints`` argument, and return one constraint for each mode."""
    found: dict[int, Constraint] = {}
    for key, given in read_mapping(constraints, "{2: tlx.Smooth()}").items():
        if (mode := labels.mode(key, "constraints")) in found:
            title = labels.title(mode)
            raise ValueError(
                f"constraints names {title} twice. Give it one, or a list."
            )
        found[mode] = combined(given, f"constraints[{key!r}]")
    return found


def read_offsets(offsets: Any, cells: Cells) -> Terms:
    """Check the ``offsets`` argument against the shape of the data."""
    terms = read_terms(offsets, cells.labels)
    for term in terms:
        if all(size == 1 or mode in term for mode, size in enumerate(cells.shape)):
            raise ValueError(
                f"The term {term} in offsets has a constant for every cell, which "
                "leaves nothing to fit. Leave out at least one mode."
            )
    return terms


def read_problem(
    cells: Cells,
    offsets: Any,
    cell_weights: Any = None,
    constraints: Mapping[int, Constraint] | None = None,
    limits: tuple[float, float] = (0, 0),
) -> Problem:
    """Weigh the cells, and remove the terms that the ``offsets`` argument lists.

    Terms that are splines wait for their knots, in `constrained`. Within the ``limits``
    of `Cells.read_observed`, only the observed cells are kept.
    """
    terms = read_offsets(offsets, cells)
    counted = None
    if cell_weights is not None:
        cell_weights = read_cell_weights(cell_weights, cells)
        counted = cell_weights != 0
    data = cells.read_observed(*limits, counted=counted)
    curves = modes_with_mean_curves(constraints or {}, terms)
    # Only the sweep of listed cells regresses offsets on splines where weights differ.
    is_uneven = cell_weights is not None or not data.is_complete
    if curves and is_uneven and not data.is_listed:
        data = cells.read_observed(counted=counted)
    data, unit = in_safe_unit(data, cells.placement.dtype)
    data, cell_weights, heaviest = weighed(data, cell_weights)
    removed, rest = data.without_offsets(() if curves else terms)
    about = cells.labels, cells.placement, cell_weights, heaviest * unit**2
    return Problem(rest, terms, removed, data.total, unit, *about, constraints or {})


def constrained(
    problem: Problem,
    ranks: Sequence[int | None],
    independent: bool,
    model_for: Callable[[Problem], Model],
) -> Problem:
    """Check that the data can bear the ranks and the constraints, and settle those."""
    for mode in problem.constraints:
        if ranks[mode] is None:
            raise ValueError(
                f"constraints names {problem.labels.title(mode)}, which has no "
                "components as its rank is None. Give it a rank."
            )
    check_slabs(problem.data, problem.labels, problem.constraints)
    _check_unreduced(problem, ranks)
    return resolve_constraints(problem, ranks, independent, model_for)


def offsets_alone(cells: Cells, fit: Any) -> list[Tensor]:
    """Return the offsets that a fit's model would have without components."""
    problem = read_problem(cells, [*fit.offsets], fit.cell_weights, fit.constraints)
    problem = without_mean_curves(problem)
    return [each * problem.unit for each in problem.offsets]


def _check_unreduced(problem: Problem, ranks: Sequence[int | None]) -> None:
    """Refuse a core that would give each listed cell very many entries."""
    shape, labels = problem.data.shape, problem.labels
    if problem.data.is_listed and None in ranks:
        entries = prod(rank or size for rank, size in zip(ranks, shape, strict=True))
        if entries * problem.data.n_observed() > _UNREDUCED_WORK:
            raise ValueError(
                f"rank leaves {labels.title(ranks.index(None))} unreduced, which for a "
                "table of observed cells, or for smooth offsets with gaps, would take "
                "too much memory. Give it the product of the other ranks, which fits "
                "as well."
            )


def check_slabs(
    data: Dense, labels: Labels, constraints: Mapping[int, Constraint]
) -> None:
    """Refuse a level without data, unless a spline interpolates it."""
    if data.is_complete:
        return
    curves = [
        m for m, c in constraints.items() if isinstance(c, Spline) and c.has_basis
    ]
    # Where one mode has the times, another is unlikely to.
    other = "" if curves else ", or give that mode a spline to interpolate it"
    for mode in other_axes(len(data.shape), tuple(curves)):
        empty = np.flatnonzero(data.observed_share(mode) == 0)
        if len(empty):
            raise ValueError(
                f"tensor has no observed cell at level "
                f"{some_of(labels.texts(mode, empty))} of {labels.title(mode)}. Leave "
                f"it out{other}."
            )


def bind_all(
    constraints: Mapping[int, Constraint], shape: Sequence[int]
) -> list[Constraint]:
    """Return an updater for every mode, with its arrays on the host."""
    bound = [constraints.get(m, Unconstrained()).bind(n) for m, n in enumerate(shape)]
    return [map_arrays(to_host, each) for each in bound]
