"""Splines through many fibres, each with missing cells or weights of its own.

A fibre y with weights W gets the coefficients (Q W Q' + diag(e))^-1 Q W y, in an
orthonormal basis Q whose rows have the roughness e.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ...backend import (
    HOST,
    Array,
    Placement,
    Tensor,
    compiled,
    fetch,
    map_arrays,
    map_tuples,
    padded_size,
    to_host,
)
from ...backend.primitives import eps, eye, solve
from ...data.dense import Dense
from ...tenalg.curves import CurveBasis
from ...tenalg.linalg import diagonal, mean_last, row_pairs

_ENTRIES = 2**20  # of the normal equations and the cells that are held at a time


class FibreFits(NamedTuple):
    """The regressions of n fibres. Complete ones share their covariances."""

    coefficients: Tensor  # (n, m)
    covariances: Tensor  # (n or 1, m, m) over the variance of the noise
    rounding: Tensor  # (n or 1,) the share of those that rounding can account for

    def variances(self, rows: Tensor) -> Tensor:
        """Return those of the curves where the basis has the values (m, T)."""
        if len(self.covariances) < len(rows):
            return ((self.covariances @ rows) * rows).sum(1)
        return self.covariances.reshape(len(self.covariances), -1) @ row_pairs(rows)

    def is_short(self) -> Tensor:
        """Tell which fibres do not fix their curve."""
        return ~(self.rounding < 0.01)


def fit_fibres(values: Tensor, weights: Tensor, basis: CurveBasis) -> FibreFits:
    """Fit fibres (n, I) that are multiplied by their weights, (n or 1, I)."""
    rows, floor = basis.rows, 4 * eps(values)
    if len(weights) < len(rows):  # the products of all pairs of rows would not pay
        grams = (weights[:, None] * rows) @ rows.mT
    else:
        grams = (weights @ row_pairs(rows).mT).reshape(-1, len(rows), len(rows))
    identity = eye(len(rows), values)
    penalty = floor if basis.roughness is None else floor + basis.roughness
    covariances = solve(grams + penalty * identity, identity + 0 * grams)
    # The means go around the solve, so that a large one costs no digits.
    counts = mean_last(weights)
    means = mean_last(values) / tl.where(counts > 0, counts, 1.0)
    right = (values - means * weights) @ rows.mT
    coefficients = (right[:, None] @ covariances)[:, 0] + means * rows.sum(1)
    rounding = floor * abs(diagonal(covariances)).sum(-1)
    return FibreFits(coefficients, covariances, rounding)


def for_each_fibre(
    function: Callable, fibres: Dense, chosen: Array, basis: CurveBasis, *rest: Any
) -> tuple[Tensor, Tensor]:
    """Call ``function(values, weights, basis, *rest)`` for some columns, in batches.

    It returns a result and a number for each, which is zero unless that fibre is at
    fault. Float32 cannot tell a fibre that barely fixes its curve from one that does
    not, so those go to the host for a second opinion.
    """
    place, size, parts = fibres.placement, fibres.shape[0], []
    step = max(1, _ENTRIES // (size + len(basis.rows) ** 2 * (not fibres.is_complete)))
    arrays = fibres.values, fibres.weights
    given = map_arrays(place.put, (basis, *rest))
    for at in range(0, len(chosen), step):
        index = chosen[at : at + step]
        with place.active():
            padded = np.resize(index, padded_size(len(index)))
        found = place.run(_on_some, function, *arrays, padded, *given)
        parts.append([each[: len(index)] for each in found])
    found = [place.run(tl.concatenate, [*each]) for each in zip(*parts, strict=True)]
    if place.dtype.itemsize == 8 or not found[1].any():
        return found[0], found[1]
    doubtful = np.flatnonzero(to_host(found[1]))
    index = place.put(chosen[doubtful])
    values, weights = fetch(map_tuples(lambda array: array[:, index], arrays))
    few = Dense(values, weights, HOST)
    anew = for_each_fibre(function, few, np.arange(len(doubtful)), basis, *rest)
    places = np.arange(len(chosen))
    places[doubtful] = len(chosen) + np.arange(len(doubtful))
    results, faults = (
        joined(place, pair, places) for pair in zip(found, anew, strict=True)
    )
    return results, faults


def joined(place: Placement, parts: Sequence[Tensor], places: Array) -> Tensor:
    """Join the results for several groups of fibres, and put them in order."""
    return place.run(lambda each, at: tl.concatenate(each)[at], [*parts], places)


def complete_fibres(fibres: Dense) -> Array:
    """Flag the columns in which every cell has the weight one."""
    if fibres.is_complete:
        return np.ones(fibres.shape[1], bool)
    return fetch(fibres.counts((1,)))[0] == fibres.shape[0]


@compiled
def _on_some(
    function: Callable, values: Tensor, weights: Tensor, index: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    values = values[:, index].mT
    weights = 1 + 0 * values[:1] if weights is None else weights[:, index].mT
    results, faults = function(values, weights, *rest)
    return results, faults + 0 * values[:, 0]
