"""Leave-one-out scores of spline bases, from the diagonal of the hat matrix."""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from ..backend import Array
from .basis import is_determined

_BLOCK = 2**20  # cells in one working array


def default_candidates(n_times: int, degree: int) -> list[int]:
    """Return every number of knots up to 20, then steps of a fifth up to 100."""
    candidates = [*range(2, 21), 24, 29, 35, 42, 50, 60, 72, 86, 100]
    return [n for n in candidates if n + degree - 1 < n_times] or [2]


def fibres_of(array: Array, mode: int) -> Array:
    """Return the fibres along a mode as rows."""
    return np.moveaxis(array, mode, -1).reshape(-1, array.shape[mode])


def invert_grams(weights: Array, basis: Array) -> tuple[Array, Array]:
    """Return the inverse Gram matrix for each fibre's cells, and which ones exist."""
    width = basis.shape[1]
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    values, vectors = np.linalg.eigh((weights @ pairs).reshape(-1, width, width))
    regular = values[:, 0] > 1e-13 * values[:, -1]
    values[~regular] = inf
    return (vectors / values[:, None]) @ vectors.mT, regular


def leverages(inverses: Array, basis: Array) -> Array:
    """Return each fibre's variance of the fit at each time, over that of the noise."""
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    return inverses.reshape(len(inverses), -1) @ pairs.T


def fibre_blocks(n_fibres: int, basis: Array) -> Iterator[slice]:
    """Split the fibres into groups whose working arrays are small."""
    step = max(1, _BLOCK // max(len(basis), basis.shape[1] ** 2))
    return (slice(at, at + step) for at in range(0, n_fibres, step))


def leave_one_out(
    values: Array, observed: Array | None, mode: int, bases: Sequence[Array]
) -> list[float]:
    """Return the mean squared leave-one-out error of the fibres, for each basis.

    The first basis selects the fibres: those too short for it do not count. The
    score is infinite for a basis that some selected fibre is too short for.
    """
    if observed is None:
        root = _root_of_fibres(values, mode)
        return [_complete_score(root, basis) / values.size for basis in bases]
    fibres, seen = fibres_of(values, mode), fibres_of(observed, mode)
    scores: list[float] = []
    for basis in bases:
        blocks = fibre_blocks(len(fibres), basis)
        errors = np.concatenate([_errors(fibres[b], seen[b], basis) for b in blocks])
        if not scores:
            usable = np.isfinite(errors)
            fibres, seen, errors = fibres[usable], seen[usable], errors[usable]
            if not usable.any():
                return [inf] * len(bases)
        scores.append(float(errors.sum() / seen.sum()))
    return scores


def _root_of_fibres(values: Array, mode: int) -> Array:
    """Return at most I rows with the cross-products of the centred fibres."""
    size = values.shape[mode]
    slabs = np.moveaxis(values, mode, -1)
    if values.size <= size * size:
        fibres = slabs.reshape(-1, size).astype(np.float64)
        return fibres - fibres.mean(1, keepdims=True)
    gram, step = np.zeros((size, size)), max(1, _BLOCK * len(slabs) // values.size)
    for at in range(0, len(slabs), step):
        fibres = slabs[at : at + step].reshape(-1, size).astype(np.float64)
        fibres -= fibres.mean(1, keepdims=True)
        gram += fibres.T @ fibres
    squares, vectors = np.linalg.eigh(gram)
    return (vectors * np.sqrt(np.maximum(squares, 0))).T


def _complete_score(root: Array, basis: Array) -> float:
    if not is_determined(basis):
        return inf
    span = np.linalg.qr(basis)[0]
    room = 1 - (span**2).sum(1)
    if room.min() < 1e-8:
        return inf
    return float((((root - root @ span @ span.T) / room) ** 2).sum())


def _errors(fibres: Array, seen: Array, basis: Array) -> Array:
    """Return each fibre's sum of squared leave-one-out errors."""
    weights = seen.astype(np.float64)
    means = fibres.sum(1, dtype=np.float64) / np.maximum(weights.sum(1), 1)
    fibres = (fibres - means[:, None]) * weights
    inverses, regular = invert_grams(weights, basis)
    fitted = (inverses @ (fibres @ basis)[..., None])[..., 0] @ basis.T
    room = 1 - leverages(inverses, basis) * weights
    errors = ((fibres - fitted) * weights / np.maximum(room, 1e-8)) ** 2
    return np.where(regular & (room.min(1) > 1e-8), errors.sum(1), inf)
