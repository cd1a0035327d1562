"""Offset terms, smooth and monotone components, and SCA for TensorLy."""

from . import estimators, metrics, plot, rotation, selection, simulate, tables, textbook
from .backend import config_context, get_config
from .constraints import (
    Constraint,
    Fixed,
    Monotone,
    NonNegative,
    Orthogonal,
    Smooth,
    Sparse,
    Unimodal,
    knot_scores,
    smooth,
)
from .data.preprocessing import center, scale
from .decomposition import (
    ClusterwiseFit,
    CPFit,
    MixedFit,
    MultilevelFit,
    PoissonFit,
    SCAFit,
    TuckerFit,
    clusterwise_sca,
    mixed_parafac,
    multilevel_sca,
    parafac,
    parafac2,
    poisson_parafac,
    recover_offsets,
    sca,
    sca_from_covariances,
    tucker,
    unique_variances,
)
from .exceptions import ConvergenceWarning, DegeneracyWarning
from .selection.many_arrays import fit_each
from .storage import load, save
from .updates.penalties import Penalty

__version__ = "0.1.0"

__all__ = [
    "CPFit",
    "ClusterwiseFit",
    "Constraint",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "Fixed",
    "MixedFit",
    "Monotone",
    "MultilevelFit",
    "NonNegative",
    "Orthogonal",
    "Penalty",
    "PoissonFit",
    "SCAFit",
    "Smooth",
    "Sparse",
    "TuckerFit",
    "Unimodal",
    "center",
    "clusterwise_sca",
    "config_context",
    "estimators",
    "fit_each",
    "get_config",
    "knot_scores",
    "load",
    "metrics",
    "mixed_parafac",
    "multilevel_sca",
    "parafac",
    "parafac2",
    "plot",
    "poisson_parafac",
    "recover_offsets",
    "rotation",
    "save",
    "sca",
    "sca_from_covariances",
    "scale",
    "selection",
    "simulate",
    "smooth",
    "tables",
    "textbook",
    "tucker",
    "unique_variances",
]
