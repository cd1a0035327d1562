"""Choose a model, and find how far its solution can be trusted.

A *fitter* is any callable from data to a fit, such as
``functools.partial(tlx.tucker, rank=(2, 1, 2))``.
"""

from .comparison import Comparison, compare
from .intervals import Bootstrap, Bounds, bootstrap
from .permutation import PermutationTest, permutation_test
from .scree import CHull, Diffit, chull, diffit
from .trimming import Outliers, outliers
from .validation import CrossValidation, SplitHalf, cross_validate, split_half

__all__ = [
    "Bootstrap",
    "Bounds",
    "CHull",
    "Comparison",
    "CrossValidation",
    "Diffit",
    "Outliers",
    "PermutationTest",
    "SplitHalf",
    "bootstrap",
    "chull",
    "compare",
    "cross_validate",
    "diffit",
    "outliers",
    "permutation_test",
    "split_half",
]
