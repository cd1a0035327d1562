"""Splines through many fibres, each with missing cells or weights of its own.

A fibre y with weights W gets the coefficients (Q W Q' + diag(e))^-1 Q W y, in an
orthonormal basis Q whose rows have the roughness e.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ...backend import HOST, Array, Tensor, compiled, fetch, padded_size, to_host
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
    function: Callable, fibres: Dense, basis: CurveBasis, *rest: Any
) -> tuple[Tensor, Array]:
    """Call ``function(values, weights, basis, *rest)`` for columns, a batch at a time.

    It returns a result and a number for each, which is zero unless that fibre is at
    fault. Float32 cannot tell a fibre that barely fixes its curve from one that does
    not, so those go to the host for a second opinion.
    """
    place, count = fibres.placement, fibres.shape[1]
    is_complete = complete_fibres(fibres)
    groups = np.flatnonzero(is_complete), np.flatnonzero(~is_complete)
    weights = None, fibres.weights
    sizes = fibres.shape[0], fibres.shape[0] + len(basis.rows) ** 2
    parts = []
    for group, own, size in zip(groups, weights, sizes, strict=True):
        step = max(1, _ENTRIES // size)
        for at in range(0, len(group), step):
            index = group[at : at + step]
            with place.active():
                padded = np.resize(index, padded_size(len(index)))
            found = place.run(
                _on_some, function, fibres.values, own, padded, basis, *rest
            )
            parts.append([each[: len(index)] for each in found])
    places = np.argsort(np.concatenate(groups))
    results, faults = (
        place.run(_joined, each, places) for each in zip(*parts, strict=True)
    )
    faults = np.array(to_host(faults))
    doubtful = np.flatnonzero(faults)
    if place.dtype.itemsize == 8 or not len(doubtful):
        return results, faults
    index = place.put(doubtful)
    own = None if fibres.is_complete else fetch(fibres.weights[:, index])
    few = Dense(fetch(fibres.values[:, index]), own, HOST)
    anew, faults[doubtful] = for_each_fibre(function, few, basis, *rest)
    places = np.arange(count)
    places[doubtful] = count + np.arange(len(doubtful))
    return place.run(_joined, [results, anew], places), faults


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


def _joined(parts: list[Tensor], places: Tensor) -> Tensor:
    return tl.concatenate(list(parts))[places]
