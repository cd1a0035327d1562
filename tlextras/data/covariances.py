"""Read covariance matrices as sets that have the same cross-products."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..backend import Array
from .cells import Cells, safe_unit
from .checks import check_integer, is_sequence
from .labels import Labels
from .rows import Rows
from .sets import Sets, common_placement, read_each


def read_covariances(covariances: Any, n_obs: Any) -> Sets:
    """Check covariance matrices, and return square roots of them as sets."""
    read, labels = read_each(covariances, None, "covariances", None)
    placement, count = common_placement(read), len(read)
    if isinstance(n_obs, Mapping) and isinstance(covariances, Mapping):
        n_obs = [n_obs[key] for key in covariances if key in n_obs]
    given = [1] * count if n_obs is None else list(n_obs) if is_sequence(n_obs) else []
    if len(given) != count:
        raise ValueError(f"n_obs must list the size of each of the {count} sets.")
    sizes = np.array([_whole(size) for size in given])
    roots = [
        _root(cells, labels, f"Set {text} of covariances") * np.sqrt(size)
        for cells, size, text in zip(
            read, sizes, labels.texts(2, range(count)), strict=True
        )
    ]
    largest = np.sqrt(max((root**2).sum() for root in roots) / roots[0].size)
    unit, width = safe_unit(float(largest), "covariances"), len(roots[0])
    return Sets(
        Rows.of([root / unit for root in roots], placement.for_work(count * width**2)),
        sizes,
        np.zeros((count, width)),
        np.ones(width),
        unit,
        labels,
        (None,) * count,
        placement,
        are_scores=False,
    )


def _whole(size: Any) -> int:
    size = size.item() if hasattr(size, "item") else size
    whole = isinstance(size, float) and size.is_integer()
    return check_integer(int(size) if whole else size, "A size in n_obs", 1)


def _root(cells: Cells, labels: Labels, title: str) -> Array:
    matrix = cells.on_host()
    if matrix.shape[0] != matrix.shape[1] or np.isnan(matrix).any():
        raise ValueError(
            f"{title} must be a square matrix without missing cells. For scores, use "
            "tlx.sca."
        )
    rows, columns = cells.labels.levels[0], labels.levels[1]
    if (
        rows is not None
        and columns is not None
        and sorted(map(str, rows)) == sorted(map(str, columns))
    ):
        flipped = cells.labels.with_levels(1, rows)
        if (order := labels.positions(1, flipped, title)) is not None:
            matrix = matrix[order]
    # Matrices copied from print are rounded to two decimals or more.
    spreads = np.sqrt(np.abs(np.diag(matrix)))
    spreads = np.where(spreads > 0, spreads, spreads.max() or 1)
    scaled = matrix / np.outer(spreads, spreads)
    if np.abs(scaled - scaled.T).max() > 1e-3:
        raise ValueError(f"{title} is not symmetric. Fill in both of its triangles.")
    values, vectors = np.linalg.eigh(scaled + scaled.T)
    if values[0] / 2 < -0.006 * np.sqrt(len(matrix)):
        raise ValueError(
            f"{title} is indefinite: as correlations it has the eigenvalue "
            f"{values[0] / 2:.3g}. Compute it from complete rows, or pass the scores "
            "to tlx.sca."
        )
    return (vectors * np.sqrt(np.maximum(values / 2, 0))).T * spreads
