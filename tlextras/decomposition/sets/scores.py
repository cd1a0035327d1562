"""Go back from the compressed sets to the rows of the data, on the host."""

from collections.abc import Iterator

import numpy as np

from ...backend import Array
from ...data.cells import sum_of_squares
from ...data.sets import Sets
from .stack import incomplete_rows


def filled_sets(sets: Sets, fill: Array | None) -> Iterator[Array]:
    """Yield each set in float64, with the estimates in its missing cells."""
    for k, (values, observed) in enumerate(
        zip(sets.values, sets.observed, strict=True)
    ):
        values = values.astype(np.float64, copy=fill is not None)
        if fill is not None:
            rows = incomplete_rows(observed)
            values[rows] += fill[k, : len(rows)]
        yield values


def orthonormal_bases(
    sets: Sets, fill: Array | None, loadings: Array, mixes: Array
) -> tuple[list[Array], Array]:
    """Return each set's best orthonormal A_k, and the A_k' X_k B.

    ``loadings`` is (J, Q) and ``mixes`` is (K, P, Q). Empty rows get zeros.
    """
    bases, targets = [], []
    for values, observed, mix in zip(
        filled_sets(sets, fill), sets.observed, mixes, strict=True
    ):
        projected = values @ loadings
        if len(values) < len(mix):  # the root of a covariance matrix has only J rows
            projected = np.pad(projected, ((0, len(mix) - len(values)), (0, 0)))
        rows = slice(None) if observed is None else observed.any(1)
        basis = np.zeros((len(projected), len(mix)))
        basis[rows] = _completed_polar(projected[rows] @ mix.T)
        bases.append(basis)
        targets.append(basis.T @ projected)
    return bases, np.array(targets)


def _completed_polar(matrix: Array) -> Array:
    """Return the polar factor. What it leaves open is centred, if there is room."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = int((values > 1e-11 * values[0]).sum())
    if kept < len(values) < len(matrix):
        filler = np.random.default_rng(0).normal(size=(len(matrix), len(values) - kept))
        known = np.column_stack([left[:, :kept], np.ones(len(matrix))])
        left[:, kept:] = np.linalg.qr(np.hstack([known, filler]))[0][:, kept + 1 :]
    return left @ right


def set_losses(sets: Sets, scores: list[Array], mixes: Array, loadings: Array) -> Array:
    """Return each set's residual sum of squares over its observed cells."""
    losses = []
    for values, observed, score, mix in zip(
        sets.values, sets.observed, scores, mixes, strict=True
    ):
        residuals = score @ (mix @ loadings.T)
        residuals[: len(values)] -= values
        losses.append(
            sum_of_squares(residuals if observed is None else residuals * observed)
        )
    return np.array(losses)
