"""Brute-force counterparts that several test modules compare against."""

import itertools

import numpy as np

from tlextras.backend import to_host as host

__all__ = ["BACKENDS", "host", "indicators", "jacobian_rank"]

BACKENDS = ("numpy", "pytorch", "jax")


def indicators(shape, terms):
    """Return the design matrix of offset terms, with a row per cell."""
    columns = [np.zeros(shape).ravel()]
    for term in terms:
        for levels in itertools.product(*(range(shape[mode]) for mode in term)):
            index = [slice(None)] * len(shape)
            for mode, level in zip(term, levels, strict=True):
                index[mode] = level
            column = np.zeros(shape)
            column[tuple(index)] = 1
            columns.append(column.ravel())
    return np.array(columns).T


def jacobian_rank(function, size, rng):
    """Return the rank of a real-analytic function's Jacobian, by complex steps."""
    point = rng.normal(size=size)
    columns = [function(point + 1e-30j * step).imag.ravel() for step in np.eye(size)]
    values = np.linalg.svd(np.array(columns) * 1e30, compute_uv=False)
    return int((values > 1e-9 * values[0]).sum())
