"""The papers' algorithms as printed, on TensorLy alone.

Each takes one start, and knows no label. This folder imports nothing from around it,
so its files run unchanged within TensorLy.
"""

from ._offsets import CPOffsets, TuckerOffsets, parafac_offsets, tucker_offsets
from ._sca_t3 import SCAT3, sca_t3, sca_t3_to_slices
from ._splines import (
    CPSpline,
    TuckerSpline,
    bspline_basis,
    ispline_basis,
    parafac_spline,
    tucker_spline,
)

__all__ = [
    "SCAT3",
    "CPOffsets",
    "CPSpline",
    "TuckerOffsets",
    "TuckerSpline",
    "bspline_basis",
    "ispline_basis",
    "parafac_offsets",
    "parafac_spline",
    "sca_t3",
    "sca_t3_to_slices",
    "tucker_offsets",
    "tucker_spline",
]
