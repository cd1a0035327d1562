"""Find the parts of a model that its observed cells do not determine.

Where a region is missing, such as the scatter in fluorescence, a level may have no
observed cell in which some component shows. Its value for that component is then
fitted to noise, and can be of any size, while the loss converges as usual.

Let some levels of one mode be observed only with some levels of another, and the other
levels only with each other. Then the first group can be multiplied by any number in the
one factor and divided by it in the other, and no observed cell changes. A spline or a
fixed factor in either mode rules that out.

A row that lacks the variables of some component gets its score on that from the small
loadings of the others. The score can then be so large that it moves the loadings.
"""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, Tensor, compiled, fetch, to_host
from ...backend.primitives import highest
from ...constraints import Constraint, Spline
from ...constraints.fixed import is_known
from ...data.checks import some_of
from ...data.dense import Dense
from ...data.labels import Labels, level_texts
from ...data.sets import Sets
from ...updates.model import Model, Parameters, Problem
from ...updates.sca.sets import Stack

_BLIND = 0.02  # of what a level would see of a component if its gaps were at random
_LARGE = 0.1  # of the sum of squares of a component
_OUTSTANDING = 4  # times the sum of squares of other levels
_BEYOND = 1.5  # times the largest observed value of a variable
_UNSEEN = 20  # times the sum of squares of the row's observed cells


class Support(NamedTuple):
    """The sums of squares (R, I) of the components in the levels of one mode."""

    labels: Labels
    mode: int
    seen: Array  # in the observed cells
    whole: Array  # in all cells
    shares: Array  # (I,) of the cells that are observed
    owner: str  # what follows "Component 2" in a message
    remedy: str
    basis: Array | None = None  # (I, m) by which levels borrow from their neighbours


def hidden_component(supports: Iterable[Support]) -> str | None:
    """Return a warning for the component that most lies in levels blind to it."""
    worst, message = _LARGE, None
    for labels, mode, seen, whole, shares, owner, remedy, basis in supports:
        sight = seen / np.maximum(whole, 1e-300)
        if basis is not None:
            sight, shares = sight @ basis @ basis.T, shares @ basis @ basis.T
        blind = sight < _BLIND * shares
        totals = np.maximum(whole.sum(1), 1e-300)
        hidden = (whole * blind).sum(1) / totals
        hidden[blind.all(1)] /= 2  # another mode can tell better where it lies
        if hidden[at := int(hidden.argmax())] > worst:
            worst, levels = hidden[at], np.flatnonzero(blind[at])
            message = (
                f"Component {at}{owner} lies in unobserved cells: "
                f"{1 - seen[at].sum() / totals[at]:.0%} of its sum of squares does. At "
                f"level {some_of(labels.texts(mode, levels), 12)} of "
                f"{labels.title(mode)} the data say next to nothing of it, so its "
                f"values there should not be interpreted. {remedy}"
            )
    return message


def wild_levels(problem: Problem, model: Model, solution: Parameters) -> str | None:
    """Return a warning for levels whose model is far beyond the data in their gaps.

    Each component may show in such a level's observed cells, but they cancel there.
    """
    data = problem.data
    for mode, (factor, gram) in model.regressions(solution).items():
        whole = (factor * (gram @ factor)).sum(0)
        if whole.max() < _OUTSTANDING * np.median(whole):
            continue
        shares, squares = data.observed_share(mode), data.level_squares(mode)
        expected = squares / np.where(shares > 0, shares, np.inf)  # over all cells
        limits = np.maximum(expected / _BLIND, _OUTSTANDING * expected.max())
        if len(levels := np.flatnonzero((whole > limits) & (shares > 0))):
            return (
                f"At level {some_of(problem.labels.texts(mode, levels), 12)} of "
                f"{problem.labels.title(mode)} the model lies far beyond the data, in "
                "unobserved cells. Too few are observed there to tell the components "
                "apart, so leave such levels out."
            )
    return None


def unobserved_offsets(problem: Problem) -> str | None:
    """Return a warning for the first term with offsets that no observed cell has."""
    curves = {m for m, c in problem.constraints.items() if getattr(c, "offsets", False)}
    labels = problem.labels
    for term in problem.terms:
        if len(term) < 2 or curves & {*term}:
            continue
        counts = fetch(problem.data.counts(term))
        places = np.argwhere(counts.reshape([counts.shape[m] for m in term]) == 0)
        if len(places):
            texts = zip(*map(labels.texts, term, places[:5].T), strict=True)
            listed = some_of([f"({', '.join(each)})" for each in texts])
            listed += " and others" * (len(places) > 5)
            name = " x ".join(map(labels.name, term))
            return (
                f"{len(places)} offsets of {name} have no observed cell: {listed}. "
                "Their values are arbitrary, and so is the model there. A spline with "
                "offsets=True would interpolate them."
            )
    return None


def links_levels(constraint: Constraint | None) -> bool:
    """Tell whether a constraint ties the scales of a mode's levels together."""
    is_spline = isinstance(constraint, Spline) and constraint.has_basis
    return is_spline or is_known(constraint)


def unconnected_levels(
    data: Dense, labels: Labels, constraints: Mapping[Any, Constraint]
) -> str | None:
    """Return a warning if the levels of two modes of an array fall into groups."""
    # In both modes, some level of the smaller group would miss half of its cells.
    modes = [
        mode
        for mode in range(len(data.shape))
        if not links_levels(constraints.get(mode))
        and data.observed_share(mode).min() < 0.501
    ]
    for first, second in combinations(modes, 2):
        rows, columns = _first_group(data.observed(), first, second)
        if rows.all():
            continue
        groups = (
            f"level {_some(labels, first, a)} of {labels.title(first)} with level "
            f"{_some(labels, second, b)} of {labels.title(second)}"
            for a, b in ((rows, columns), (~rows, ~columns))
        )
        return (
            f"The observed cells form unconnected groups: {'; and '.join(groups)}. The "
            "data do not tell how large the one is beside the other. If one of these "
            "modes has times or wavelengths, link them by a spline, tlx.Smooth(). Or "
            "else fit each group by itself."
        )
    return None


def unconnected_variables(
    sets: Sets, stack: Stack, constraint: Constraint | None
) -> str | None:
    """Return a warning if no row of any set links two groups of variables."""
    if stack.missing is None or links_levels(constraint):
        return None
    seen = stack.placement.run(_seen_in_incomplete_rows, stack.missing)
    if float((seen.sum(1) > 0).sum()) < sets.n_obs.sum():  # then a row is complete
        return None
    if (group := _first_group(Dense(seen, None, stack.placement), 1, 0)[0]).all():
        return None
    return (
        "The observed cells form unconnected groups: no row has both one of the "
        f"variables {_some(sets.labels, 1, group)} and one of "
        f"{_some(sets.labels, 1, ~group)}. The data do not tell how their loadings go "
        "together. If the variables are times or wavelengths, link them by a spline on "
        "the loadings. Or else fit each group by itself."
    )


def _some(labels: Labels, mode: int, flags: Array) -> str:
    return some_of(labels.texts(mode, np.flatnonzero(flags)))


def _first_group(seen: Dense, first: int, second: int) -> tuple[Array, Array]:
    """Flag the levels of two modes with which the first level is connected."""

    def neighbours(flags: Array, own: int, other: int) -> Array:
        rows = [np.ones((1, size)) for size in seen.shape]
        rows[own] = rows[own] * flags
        sums = seen.right_hand_side((np.ones(1), tuple(rows)), other)[0]
        return sums > 1e-12 * sums.max()

    rows = np.arange(seen.shape[first]) == 0
    while True:
        columns = neighbours(rows, first, second)
        reached = neighbours(columns, second, first)
        if reached.all() or reached.sum() <= rows.sum():
            return reached, columns
        rows = reached


@compiled
def _seen_in_incomplete_rows(missing: Tensor) -> Tensor:
    missing = missing.reshape(-1, missing.shape[-1])
    return (1 - missing) * (missing.sum(1) > 0)[:, None]


def wild_rows(sets: Sets, scores: Tensor, patterns: Array) -> str | None:
    """Return a warning that names such rows, for scores as chunks times (K, P, J)."""
    rows = sets.rows
    if not (found := rows.incomplete(rows.values, rows.weights, scores)):
        return None
    limits = _BEYOND * rows.level_largest(2)
    flags = to_host(rows.placement.run(_are_wild, *found, patterns, limits))
    if not flags.any():
        return None
    places, masks = {}, rows.masks(rows.placement) or []
    for k in np.flatnonzero(flags.any(1)):
        counts = to_host(masks[k].sum(1))
        partial = np.flatnonzero((counts > 0) & (counts < len(limits)))
        places[k] = partial[flags[k, : len(partial)]]
    return (
        f"{too_few_cells(sets, places)} "
        "The model there lies far beyond the data, in unobserved cells, and can "
        "distort a fit. Leave such rows out."
    )


def too_few_cells(sets: Sets, places: Mapping[Any, Array]) -> str:
    """Say so of some rows, which are given as their positions in each of some sets."""
    names = []
    for k, own in places.items():
        labels, [name] = sets.row_labels[k], sets.labels.texts(2, [k])
        texts = level_texts(own if labels is None else labels[own])
        names += [f"row {text} of set {name}" for text in texts]
    listed = some_of(names, 12)
    return f"Too few cells are observed to determine the scores of {listed}."


@compiled
def _are_wild(
    values: Tensor, weights: Tensor, scores: Tensor, patterns: Tensor, limits: Tensor
) -> Tensor:
    imputed = (scores @ patterns) * (1 - weights)
    is_unseen = (imputed * imputed).sum(-1) > _UNSEEN * (values * values).sum(-1)
    return is_unseen & (highest(abs(imputed) - limits)[..., 0] > 0)
