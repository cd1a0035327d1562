"""The models: for each its starts, its sweep and its result."""

from .fit import Fit
from .sets.fit import SCAFit
from .sets.fitting import sca, sca_from_covariances
from .tensor.fits import CPFit, TensorFit, TuckerFit
from .tensor.fitting import parafac, tucker
from .tensor.successive import recover_offsets

__all__ = [
    "CPFit",
    "Fit",
    "SCAFit",
    "TensorFit",
    "TuckerFit",
    "parafac",
    "recover_offsets",
    "sca",
    "sca_from_covariances",
    "tucker",
]
