"""Centres and spreads that a share of wild values cannot move."""

import numpy as np
from scipy.stats import chi2, median_abs_deviation, norm

from ..backend import Array

_STARTS, _STEPS = 50, 15


def normal_limit(values: Array, level: float) -> float:
    """Return a quantile of the normal distribution with their median and MAD."""
    spread = median_abs_deviation(values, scale="normal")
    return float(np.median(values) + norm.ppf(level) * spread)


def robust_distances(
    points: Array, size: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return the Mahalanobis distances of rows (n, p), and the dimensions that count.

    The metric is the reweighted minimum covariance determinant of ``size`` rows.
    """
    points = points - np.median(points, 0)
    left, values, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    width = min(int((values > 1e-6 * np.abs(points).max() + 1e-12).sum()), size // 2)
    if not width:
        return np.zeros(len(points)), 0
    points = left[:, :width]
    chosen = rng.random((_STARTS, len(points))).argsort(1)[:, : width + 1]
    for _ in range(_STEPS):
        squares, volumes = _distances(points, chosen)
        chosen = squares.argsort(1)[:, :size]
    squares = squares[volumes.argmin()]
    near = np.flatnonzero(squares <= _bound(squares, size, width))
    return np.sqrt(_distances(points, near[None])[0][0] / _widening(width)), width


def _distances(points: Array, chosen: Array) -> tuple[Array, Array]:
    """Return squared distances from each subset (S, m), and its log-determinant."""
    centred = points - points[chosen].mean(1, keepdims=True)
    own = np.take_along_axis(centred, chosen[..., None], 1)
    covariances = own.mT @ own / (chosen.shape[1] - 1) + 1e-14 * np.eye(own.shape[-1])
    squares = (centred * np.linalg.solve(covariances, centred.mT).mT).sum(-1)
    return squares, np.linalg.slogdet(covariances)[1]


def _bound(squares: Array, size: int, width: int) -> float:
    """Return the 97.5% point of squared distances, on the scale of the nearest."""
    share = (size - 0.5) / len(squares)
    ratio = chi2.ppf(0.975, width) / chi2.ppf(share, width)
    return float(np.sort(squares)[size - 1] * max(1, ratio))


def _widening(width: int) -> float:
    """Return what restores a variance whose outer 2.5% were cut off."""
    return float(0.975 / chi2.cdf(chi2.ppf(0.975, width), width + 2))
