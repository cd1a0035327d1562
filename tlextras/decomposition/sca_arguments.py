"""Check the model, the ranks and the constraints of an SCA fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import HOST, Array, Tensor, map_arrays, to_host
from ..constraints import (
    Constraint,
    Fixed,
    ModeData,
    NonNegative,
    Orthogonal,
    Smooth,
    Unimodal,
)
from ..constraints.combining import combined, has_floor, read_mapping
from ..constraints.splines.sets import in_order_of_sets, spans_of, with_knots
from ..data.checks import check_integer, check_number, is_sequence
from ..data.dense import Dense
from ..data.limits import MAX_RANK
from ..data.sets import Sets, check_rows
from ..exceptions import warn
from ..search.sca.search import imputed_by_sca_p
from ..search.sca.starts import principal_axes
from ..solver import Options
from ..updates.sca.sca_t3 import VARIANTS, Structure
from ..updates.sca.sets import Stack
from ..updates.sca.step2_tucker2 import Updater, Updaters
from .arguments import check_products, read_core_mask

NAMES = ("loadings", "set_weights")
_MAX_MASKED_RANK = 70  # SCA-PF2 solves for the square of this many core entries


def read_structure(model: Any, rank: Any, core_mask: Any, sets: Sets) -> Structure:
    """Check ``model``, ``rank`` and ``core_mask`` against the sets."""
    if not isinstance(model, str) or model not in VARIANTS:
        raise ValueError(f"model must be one of {tuple(VARIANTS)}, but is {model!r}.")
    n_sets, width = sets.means.shape
    if not VARIANTS[model].has_core:
        if core_mask is not None:
            raise ValueError(f'core_mask needs model="t3": {model!r} has no free core.')
        most = min(width, _MAX_MASKED_RANK if VARIANTS[model].is_unique else MAX_RANK)
        structure = Structure.of(
            model, check_integer(rank, f"For model={model!r}, rank", 1, most)
        )
    else:
        if not is_sequence(rank) or len(listed := list(rank)) != 3:
            raise (ValueError if is_sequence(rank) else TypeError)(
                'For model="t3", rank must be (P, Q, R): the numbers of components of '
                f"the scores, the variables and the sets. It is {rank!r}."
            )
        names = ("the scores (P)", "the variables (Q)", "the sets (R)")
        most = (min(size, MAX_RANK) for size in (MAX_RANK, width, n_sets))
        given = zip(listed, names, most, strict=True)
        ranks = tuple(check_integer(r, f"The rank of {n}", 1, m) for r, n, m in given)
        # R = K leaves the sets unreduced, which is SCA-P.
        check_products(ranks, names, (0, 1) if ranks[2] == n_sets else (0, 1, 2))
        structure = Structure.of(model, ranks, read_core_mask(core_mask, ranks))
    if sets.are_scores:
        check_rows(sets, structure.ranks[0])
    return structure


def restricted(
    structure: Structure,
    constraints: Any,
    ridge: Any,
    sets: Sets,
    stack: Stack,
    on_scores: Constraint | None,
) -> Structure:
    """Check ``constraints`` and ``ridge``, and add them to a structure.

    The constraint ``on_scores`` has been checked before, as it decides the ``stack``.
    """
    ridge, ranks = check_number(ridge, "ridge", 0), structure.ranks
    found = read_constraints(constraints, sets, stack, structure.model, ranks)
    updaters = updaters_for(found, ridge, structure.mask() is None, ranks, sets)
    found = found if on_scores is None else {"scores": on_scores, **found}
    return replace(structure, constraints=found, ridge=ridge, updaters=updaters)


def read_constraints(
    constraints: Any, sets: Sets, stack: Stack, model: str, ranks: tuple[int, ...]
) -> dict[str, Constraint]:
    """Check the ``constraints`` argument, and settle each against the sets."""
    resolved, site = {}, stack.placement
    names = (None, sets.labels.names[1] or "variable", sets.labels.names[2] or "set")
    labels = replace(sets.labels, names=names)
    given = read_mapping(constraints, '{"loadings": tlx.NonNegative()}')
    if unknown := [key for key in given if key not in ("scores", *NAMES)]:
        raise ValueError(
            f"constraints of SCA can name {('scores', *NAMES)}, but not {unknown[0]!r}."
        )
    for mode, name in enumerate(NAMES, 1):
        if name not in given:
            continue
        constraint = combined(given[name], f"constraints[{name!r}]")
        if isinstance(constraint, Fixed):
            raise ValueError(
                f"constraints[{name!r}] cannot be Fixed, since SCA scales its {name} "
                "by the data. To keep the loadings of a fit, use its transform."
            )
        if getattr(constraint, "offsets", False):
            raise ValueError(
                f"constraints[{name!r}] cannot have offsets=True, since SCA has no "
                "offset terms. It centres each set instead."
            )
        if mode == 2 and not VARIANTS[model].has_weights:
            raise ValueError(
                f"model={model!r} has no set weights to constrain. Leave that out of "
                'constraints, or use "ind", "pf2" or "t3".'
            )
        # Knots are chosen on the rows, or for the weights on the spreads of the sets.
        values = stack.completed(stack.zero_imputation())
        if mode == 2:
            squares = site.run(_column_squares, values)
            values = (squares / site.put(1.0 * sets.sizes[:, None, None])) ** 0.5
        cells = Dense(site.put(site.run(_sets_last, values)), None, site)
        independent = not VARIANTS[model].is_unique
        data = ModeData(cells, labels, mode, ranks[mode], independent, site.dtype)
        resolved[name] = constraint.resolve(data)
    return resolved


def _column_squares(sets: Tensor) -> Tensor:
    return (sets * sets).sum(1)[:, None]


def _sets_last(sets: Tensor) -> Tensor:
    return sets.swapaxes(0, 1).mT


def updaters_for(
    constraints: Mapping[str, Constraint],
    ridge: float,
    free_core: bool,
    ranks: tuple[int, ...],
    sets: Sets,
) -> Updaters:
    """Bind resolved constraints."""
    updaters, sizes = [], (None, np.sqrt(sets.sizes / sets.sizes.max()))
    for name, rank, size, own in zip(
        NAMES, ranks[1:], sets.means.shape[::-1], sizes, strict=True
    ):
        constraint = constraints.get(name)
        anyway = free_core and own is None and isinstance(constraint, Orthogonal)
        if constraint is None or anyway:
            updaters.append(Updater(free_core))
        else:
            bound = map_arrays(to_host, constraint.bind(size))
            updaters.append(Updater(free_core, bound, (rank, size), own))
    return Updaters(updaters[0], updaters[1], ridge)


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
