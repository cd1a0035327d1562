"""Constraints on the components of one mode, and the splines behind them."""

from .fixed import Fixed
from .interface import Constraint, ModeData, Unconstrained
from .order import Unimodal
from .regression import Regression
from .simple import NonNegative, Orthogonal, Sparse
from .splines.smooth_monotone import Monotone, Smooth
from .splines.smoothing import knot_scores, smooth
from .splines.spline import Spline
