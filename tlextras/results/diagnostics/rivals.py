"""Other minima that fit about as well as the best, and how alike they are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...backend import Array
from ...solver import RIVAL, Run, Status, group_runs
from ...updates.model import Model, Parameters

ALIKE = 0.95  # the congruence from which components are commonly read as equal


@dataclass(frozen=True)
class Rival:
    """Another minimum within 0.1% of a fit's loss.

    Attributes
    ----------
    fit_percent : float
    congruence : float
        With the fit, over the factors or for SCA the loadings. Components that may be
        rotated are compared by their spans.
    """

    fit_percent: float
    congruence: float


def cosines(first: Array, second: Array) -> Array:
    """Return Tucker's congruence of each column of one matrix with each of another."""

    def unit(matrix: Array) -> Array:
        matrix = matrix / (np.abs(matrix).max() or 1)
        lengths = np.linalg.norm(matrix, axis=0)
        return matrix / np.where(lengths > 0, lengths, 1)

    return unit(first).T @ unit(second)


def matched(similarities: Array) -> Array:
    """Return the sizes of the entries that pair rows and columns best."""
    sizes = np.abs(similarities)
    return sizes[linear_sum_assignment(sizes, maximize=True)]


def row_congruences(first: Array, second: Array, rotatable: bool) -> Array:
    """Return the cosines of matched rows (R, I), or of the angles between spans."""
    if not rotatable:
        return matched(cosines(first.T, second.T))
    bases = [np.linalg.qr(each.T)[0] for each in (first, second)]
    return np.linalg.svd(bases[0].T @ bases[1], compute_uv=False)


def tensor_congruence(model: Model, first: Parameters, second: Parameters) -> float:
    """Return the mean congruence of two CP or Tucker solutions."""
    both = enumerate(zip(first.factors, second.factors, strict=True))
    pairs = {mode: pair for mode, pair in both if pair[0] is not None}
    if model.diagonal:
        products = np.prod([cosines(a.T, b.T) for a, b in pairs.values()], axis=0)
        return float(matched(products).mean())
    found = (row_congruences(*pair, model.is_rotatable(m)) for m, pair in pairs.items())
    return float(np.concatenate([*found]).mean())


def rivals_of(
    best: Run,
    runs: Sequence[Run],
    noise: float,
    total: float,
    congruence_of: Callable[[Any, Any], float],
    penalty: Callable[[Run], float],
) -> tuple[Rival, ...]:
    """Return the rivals among some runs, whose data have a ``total`` sum of squares."""
    found = []
    for run, *_ in group_runs(runs, noise)[1:]:
        near = run.loss <= best.loss * (1 + RIVAL) and run.parameters is not None
        if near and run.status is not Status.UNFINISHED:
            congruence = min(1.0, congruence_of(best.parameters, run.parameters))
            # A run that was stopped so near the best may have been on its way there.
            if run.status is Status.CONVERGED or congruence < 0.999:
                loss = run.loss - penalty(run)
                found.append(Rival(float(100 * (1 - loss / total)), congruence))
    return tuple(found)
