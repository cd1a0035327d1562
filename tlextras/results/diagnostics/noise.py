"""Test the one variance of the noise that the intervals of a prediction assume."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from ...backend import Array
from ...constraints import Spline
from ...data.checks import some_of
from ...data.dense import Dense
from ...exceptions import warn

_RATIO = 1.5  # of the variance, at which a 95% interval holds 89%
_SIGNIFICANCE = 1e-3  # of all levels of a mode together


def warn_if_unequal(tiles: Any, data: Dense, means: Array, noise: float) -> None:
    """Warn if the residuals of new cells show more noise in some levels.

    ``tiles`` is the model of the cells, and ``means`` are its parameters for each row.
    Times are not tested, as the intervals also hold the errors of their curves.
    """
    fit, axes = tiles.fit, range(1, len(data.shape))
    found = []
    for cells, model in tiles.beside(data):
        own = model.design, (means.T, *[None] * len(axes))
        rest = cells.minus(own, [model.shared[None]])
        found.append([(rest.level_squares(a), _counts(rest, a)) for a in axes])
    for axis, parts in zip(axes, zip(*found, strict=True), strict=True):
        squares, counts = np.hstack(parts) if axis == tiles.axis else np.sum(parts, 0)
        ratios = squares / noise / np.maximum(counts, 1)
        limits = chdtri(counts.clip(1), _SIGNIFICANCE / len(counts)) / counts.clip(1)
        # Where all levels fit badly, it is the new rows that are unlike the fitted.
        overall = max(1, ratios @ counts / counts.sum().clip(1))
        flags = ratios > limits.clip(_RATIO) * overall
        mode = axis - (axis <= tiles.mode)
        if flags.any() and not isinstance(fit.constraints.get(mode), Spline):
            levels = some_of(fit.labels.texts(mode, np.flatnonzero(flags)))
            warn(
                f"At level {levels} of {fit.labels.title(mode)} the residuals have up "
                f"to {ratios[flags].max():.2g} times the variance that the intervals "
                "assume, so those are too narrow there. Fit with cell_weights of one "
                "over each level's variance, or use tlx.mixed_parafac, which estimates "
                "one for each measure."
            )
            return


def _counts(cells: Dense, axis: int) -> Array:
    return cells.observed_share(axis) * cells.size / cells.shape[axis]
