"""Measures of how alike two solutions are, and of how well one fits."""

from .diagnostics import core_consistency, fit_per_level, residuals
from .likeness import Agreement, Congruence, agreement, congruence

__all__ = [
    "Agreement",
    "Congruence",
    "agreement",
    "congruence",
    "core_consistency",
    "fit_per_level",
    "residuals",
]
