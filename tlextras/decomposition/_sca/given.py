"""Read an SCA fit that the user gives, and the sets that it is for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorly as tl

from ...backend import HOST, Array, fetch, on_host
from ...backend.linalg import symmetric_root
from ...data.alignment import Match, arranged_like
from ...data.cells import Cells, read_cells
from ...data.labels import Labels
from ...data.sets import Sets, arranged_sets
from ...solver import with_batch, without_batch
from .._result import check_cells_known
from .result import SCAFit
from .stack import Stack
from .structure import Structure
from .sweep import Solution

_PER_SET = (
    "set_weights",
    "scores",
    "score_covariances",
    "n_obs",
    "row_labels",
)


def _by_role(labels: Labels, other: Labels) -> Match:
    """Match variables to variables and sets to sets, whatever they are called."""
    return Match.of(labels, replace(other, names=(None,) * 3))


def _rows(levels: Array | None) -> Labels:
    return Labels((None, None), (levels, None))


def sca_beside(
    fit: SCAFit,
    name: str,
    labels: Labels,
    row_labels: Sequence[Array | None],
    as_start: bool = False,
) -> tuple[SCAFit, list[int]]:
    """Return a fit's model in the order of some labels, and the modes with others.

    ``as_start``, levels are looked up wherever the fit has all that are asked for.
    Else other variables are refused.
    """
    match = _by_role(labels, fit.labels)
    order = match.lookup(1, True) if as_start else match.order(1, name)
    if order is not None:
        fit = replace(fit, loadings=fit.loadings[order])
    if (order := match.lookup(2, as_start)) is not None:
        changes: dict[str, Any] = {
            field: tuple(each[at] for at in order)
            if isinstance(each := getattr(fit, field), tuple)
            else each[order]
            for field in _PER_SET
            if getattr(fit, field) is not None
        }
        fit = replace(fit, **changes)
    others = [] if match.shares(2) else [0, 2]
    if fit.scores is not None and len(fit.scores) == len(row_labels):
        scores = list(fit.scores)
        for at, pair in enumerate(zip(row_labels, fit.row_labels, strict=True)):
            rows = Match.of(*map(_rows, pair))
            others += [0] * (not rows.shares(0))
            if (order := rows.lookup(0, as_start)) is not None:
                scores[at] = scores[at][order]
        fit = replace(fit, scores=tuple(scores))
    return fit, sorted(set(others))


def fitted_sets(data: Any, fit: SCAFit) -> list[Cells]:
    """Read the sets that a fit is for: in its order, and within its mask."""
    if fit.scores is None:
        raise ValueError("A fit to covariances has no rows. Use fit.covariances().")
    listed, labels = arranged_sets(data, "data", fit.labels)
    if (order := _by_role(fit.labels, labels).order(2, "data")) is not None:
        listed = [listed[at] for at in order]
    texts, read = fit.labels.texts(2, range(len(fit.scores))), []
    for text, each, rows in zip(texts, listed, fit.row_labels, strict=False):
        name = f"set {text} of data"
        each = arranged_like(each, _rows(rows), name, loose=[0])
        read.append(read_cells(each, name=name))
    shapes = [(len(each), len(fit.loadings)) for each in fit.scores]
    if len(listed) != len(shapes) or [cells.shape for cells in read] != shapes:
        raise ValueError(
            "data must be the sets that were fitted, but their shapes differ."
        )
    check_cells_known(fit, read)
    return [*map(Cells.within, read, fit.mask or [None] * len(read))]


def read_init(init: Any, sets: Sets, structure: Structure, stack: Stack) -> Solution:
    """Bring an earlier fit into the form that is swept."""
    if not isinstance(init, SCAFit):
        raise TypeError(
            f"init must be an earlier SCA fit, but is a {type(init).__name__}."
        )
    init = sca_beside(init, "init", sets.labels, sets.row_labels, as_start=True)[0]
    parts, (height, rank, depth) = init.parts(), structure.ranks
    shapes = (len(parts.weights), *parts.loadings.shape, len(parts.core))
    if shapes != (*sets.means.shape, rank, height):
        raise ValueError(
            f"init has (K, J, Q, P) = {shapes}, but the data and the rank call for "
            f"{(*sets.means.shape, rank, height)}."
        )
    sizes = np.sqrt(sets.n_obs)
    loadings, fill = parts.loadings.T / sets.unit, stack.zero_fill()
    if fill is not None and init.scores is not None:
        pairs = zip(init.scores, sets.rows.lengths, strict=True)
        known = [a if len(a) == n else np.zeros((n, height)) for a, n in pairs]
        scores = sets.rows.incomplete(sets.rows.packed(known))[0]
        fill = stack.placement.run(tl.matmul, scores, parts.mixes() @ loadings)
        fill = stack.placement.run(Stack.with_means, stack, fill * stack.missing)
    if structure.model == "p":
        return Solution(None, loadings, None, fill)
    root = HOST.run(symmetric_root, fetch(init.score_covariances).mean(0))
    core, weights = np.einsum("ap,pqr->raq", root, parts.core), parts.weights.T * sizes
    if structure.model == "ecp":
        core, weights = core.sum(0, keepdims=True), sizes[None] / np.linalg.norm(sizes)
        core = core * np.linalg.norm(sizes)
    if len(core) != depth:
        raise ValueError(
            f"init has {len(core)} components of the sets, but rank has {depth}."
        )
    mask = structure.mask()
    start = Solution(core if mask is None else core * mask, loadings, weights)
    with on_host():
        start = without_batch(structure.sweep(stack).normalised(with_batch(start)))
    return start._replace(fill=fill)
