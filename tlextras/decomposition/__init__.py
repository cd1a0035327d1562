"""The models: for each a folder with its function, its sweep and its result."""

from ._cp.parafac import parafac
from ._cp.result import CPFit
from ._multiway.result import TensorFit
from ._result import Fit
from ._rivals import Rival
from ._sca.result import SCAFit
from ._sca.sca import sca, sca_from_covariances
from ._successive_offsets import recover_offsets
from ._tucker.result import TuckerFit
from ._tucker.tucker import tucker

__all__ = [
    "CPFit",
    "Fit",
    "Rival",
    "SCAFit",
    "TensorFit",
    "TuckerFit",
    "parafac",
    "recover_offsets",
    "sca",
    "sca_from_covariances",
    "tucker",
]
