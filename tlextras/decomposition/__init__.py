"""The fitting functions. Each checks its arguments, searches, and builds the result."""

from ..results.cp_tucker import CPFit, TuckerFit
from ..results.diagnostics.rivals import Rival
from ..results.fit import Fit
from ..results.mixed_fit import MixedFit
from ..results.poisson_fit import PoissonFit
from ..results.prediction import Prediction
from ..results.sca.composite import ClusterwiseFit, CompositeFit, MultilevelFit
from ..results.sca.sca_fit import SCAFit
from ..results.tensor_fit import TensorFit
from ..solver import Progress
from ._clusterwise_sca import clusterwise_sca
from ._mixed_parafac import mixed_parafac
from ._multilevel_sca import multilevel_sca
from ._parafac import parafac
from ._poisson_parafac import poisson_parafac
from ._recover_offsets import recover_offsets
from ._sca import parafac2, sca, sca_from_covariances
from ._tucker import tucker
from ._unique_variances import unique_variances

__all__ = [
    "CPFit",
    "ClusterwiseFit",
    "CompositeFit",
    "Fit",
    "MixedFit",
    "MultilevelFit",
    "PoissonFit",
    "Prediction",
    "Progress",
    "Rival",
    "SCAFit",
    "TensorFit",
    "TuckerFit",
    "clusterwise_sca",
    "mixed_parafac",
    "multilevel_sca",
    "parafac",
    "parafac2",
    "poisson_parafac",
    "recover_offsets",
    "sca",
    "sca_from_covariances",
    "tucker",
    "unique_variances",
]
