"""Read a solution that the user gives, ours or TensorLy's, and the data it is for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ..backend import Array
from ..data.alignment import Match, arranged_like
from ..data.cells import Cells, read_cells
from ..data.checks import read_finite
from ..data.labels import Labels
from ..data.sets import arranged_sets
from .factors import identity, is_identity_view
from .fit import Fit, check_cells_known
from .sca.sca_fit import SCAFit

_PER_SET = ("set_weights", "scores", "score_covariances", "n_obs", "row_labels")


def read_solution(solution: Any, name: str) -> tuple[Array, list[Array]]:
    """Return the weights (R,) or the core, and the factors (I, R), on the host."""
    solution = solution._arrays() if hasattr(solution, "offsets") else solution
    is_pair = isinstance(solution, tuple | list | CPTensor | TuckerTensor)
    pair = list(solution) if is_pair else []
    if len(pair) != 2 or not isinstance(pair[1], list | tuple) or not pair[1]:
        raise TypeError(
            f"{name} must be a CP or Tucker fit, or TensorLy's CPTensor or "
            f"TuckerTensor, but is a {type(solution).__name__}."
        )
    factors = [
        f if is_identity_view(f) else read_finite(f, f"A factor of {name}")
        for f in pair[1]
    ]
    if any(factor.ndim != 2 for factor in factors):
        raise ValueError(f"The factors of {name} must be matrices.")
    ranks = tuple(factor.shape[1] for factor in factors)
    core = np.ones(ranks[0]) if pair[0] is None else read_finite(pair[0], name)
    if core.shape != ranks and {(rank,) for rank in ranks} != {core.shape}:
        raise ValueError(
            f"{name} has factors with {ranks} columns, which do not suit its core or "
            f"weights of shape {core.shape}."
        )
    return core, factors


def labels_of(solution: Any, order: int) -> Labels:
    """Return the labels of a solution. TensorLy's have none."""
    return solution.labels if isinstance(solution, Fit) else Labels.of(None, order)


def read_aligned(
    solution: Any, name: str, labels: Labels, as_start: bool = False
) -> tuple[Array, list[Array], list[int]]:
    """Return `read_solution` in the order of some labels, and the modes with others.

    ``as_start``, a mode that has all the labels that are asked for gives those levels.
    """
    core, factors = read_solution(solution, name)
    if len(factors) != len(labels.names):
        return core, factors, []
    match = Match.of(labels, labels_of(solution, len(factors)))
    core = core.transpose(match.axes) if core.ndim > 1 else core
    factors = [factors[axis] for axis in match.axes]
    for mode, axis in enumerate(match.axes):
        if (places := match.lookup(mode, as_start)) is None:
            continue
        if core.ndim > 1 and solution.rank[axis] is None:
            core, factors[mode] = core.take(places, mode), identity(len(places))
        else:
            factors[mode] = factors[mode][places]
    return core, factors, [m for m in range(len(factors)) if not match.shares(m)]


def fitted_cells(tensor: Any, fit: Any, shape: tuple[int, ...]) -> Cells:
    """Read the array that a solution is for: in its order, and within its mask."""
    cells = read_cells(tensor, like=labels_of(fit, len(shape)))
    if cells.shape != shape:
        raise ValueError(
            f"fit is for an array of shape {shape}, but the data have {cells.shape}."
        )
    if not isinstance(fit, Fit):
        return cells
    check_cells_known(fit, [cells])
    return cells.within(fit.mask)


def _by_role(labels: Labels, other: Labels) -> Match:
    """Match variables to variables and sets to sets, whatever they are called."""
    return Match.of(labels, replace(other, names=(None,) * 3))


def _rows(levels: Array | None) -> Labels:
    return Labels((None, None), (levels, None))


def sca_aligned(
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
        changes: dict[str, Any] = {}
        for field in _PER_SET:
            if isinstance(each := getattr(fit, field), tuple):
                changes[field] = tuple(each[at] for at in order)
            elif each is not None:
                changes[field] = each[order]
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


def fitted_sets(data: Any, fit: Any) -> list[Cells]:
    """Read the sets that a fit is for: in its order, and within its mask."""
    if isinstance(fit, SCAFit) and fit.scores is None:
        raise ValueError("A fit to covariances has no rows. Use fit.covariances().")
    listed, labels = arranged_sets(data, "data", fit.labels)
    if (order := _by_role(fit.labels, labels).order(2, "data")) is not None:
        listed = [listed[at] for at in order]
    shapes = fit._shapes()
    texts, read = fit.labels.texts(2, range(len(shapes))), []
    for text, each, rows in zip(texts, listed, fit.row_labels, strict=False):
        name = f"set {text} of data"
        each = arranged_like(each, _rows(rows), name, loose=[0])
        read.append(read_cells(each, name=name))
    if len(listed) != len(shapes) or [cells.shape for cells in read] != shapes:
        raise ValueError(
            "data must be the sets that were fitted, but their shapes differ."
        )
    check_cells_known(fit, read)
    return [*map(Cells.within, read, fit.mask or [None] * len(read))]
