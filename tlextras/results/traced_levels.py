"""`transform` and its inverse for traced inputs, as affine maps that the fit fixes."""

from typing import Any

import numpy as np

from ..backend import Array, Tensor, fetch
from ..backend.tracing import moveaxis, precisely, untraced
from ..constraints.combining import has_floor
from ..data.traced import Traced
from .new_levels import level_regression, prior_of
from .other_levels import check_new_shape
from .posterior import values_of
from .prediction import model_for_scores
from .scores import scoring_map


def can_score(
    fit: Any, new: Traced, mode: int, shrink: bool, cell_weights: Any
) -> bool:
    """Tell whether the scores are an affine map of the new cells. If not, say so."""
    bound = fit.constraints.get(mode if fit._is_reduced(mode) else "core")
    obstacles = {
        "shrink=True": shrink,
        "cell weights": cell_weights is not None or fit.cell_weights is not None,
        "non-negative scores": has_floor(bound),
        "missing cells": new.shows_gaps(),
    }
    if found := [name for name, applies in obstacles.items() if applies]:
        new.give_up(f"transform with {found[0]}")
    return not found


def traced_scores(fit: Any, new: Traced, mode: int) -> Tensor:
    """Return the least-squares scores (n, R). A level with a NaN gets NaN."""
    check_new_shape(new.shape, fit.shape, mode)
    with untraced():
        design, shared, own = level_regression(fit, mode)
        matrix, constant = scoring_map(design, own, prior_of(fit, mode))
        offsets: Array = sum(fetch(shared), np.zeros(()))
    with precisely(new.values):
        rows = moveaxis(new.values, mode, 0) - new.constant(offsets)
        return rows.reshape(len(rows), -1) @ new.constant(matrix) + new.constant(
            constant
        )


def traced_values(fit: Any, scores: Traced, mode: int, at: Any) -> Tensor:
    """Return the model of levels with some scores."""
    with untraced():
        model = model_for_scores(fit, scores.shape, mode, at)
    rows, shared = map(scores.constant, model)
    with precisely(rows):
        values = values_of(scores.values.reshape(scores.shape[0], -1), rows, shared)
        return moveaxis(values, 0, mode)
