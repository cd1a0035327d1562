"""Pictures of fits. Each function returns a matplotlib ``Figure``."""

from .comparison import selection
from .cores import core, joint
from .curves import effects, prediction
from .diagnostics import convergence, outliers
from .factors import components, offsets
from .misfit import residuals
from .sets import clusters, loadings, set_weights, time_courses

__all__ = [
    "clusters",
    "components",
    "convergence",
    "core",
    "effects",
    "joint",
    "loadings",
    "offsets",
    "outliers",
    "prediction",
    "residuals",
    "selection",
    "set_weights",
    "time_courses",
]
