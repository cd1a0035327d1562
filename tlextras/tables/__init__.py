"""Turn a long table into a labelled array or into sets, and results into tables."""

from .arranging import to_sets, to_tensor
from .views import convergence, fit_per_level, joint

__all__ = ["convergence", "fit_per_level", "joint", "to_sets", "to_tensor"]
