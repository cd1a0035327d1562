"""Read a solution that the user gives: a fit of ours, or one of TensorLy's."""

from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ...backend import Array, on_host
from ...backend.products import expand_core
from ...constraints import Fixed
from ...data.checks import read_finite
from ...solver import with_batch, without_batch
from .model import Model, Parameters


def read_solution(solution: Any, name: str) -> tuple[Array, list[Array]]:
    """Return the weights (R,) or the core, and the factors (I, R), on the host."""
    solution = solution.arrays() if hasattr(solution, "offsets") else solution
    pair = (
        list(solution)
        if isinstance(solution, tuple | list | CPTensor | TuckerTensor)
        else []
    )
    if len(pair) != 2 or not isinstance(pair[1], list | tuple) or not pair[1]:
        raise TypeError(
            f"{name} must be a CP or Tucker fit, or TensorLy's CPTensor or "
            f"TuckerTensor, but is a {type(solution).__name__}."
        )
    factors = [read_finite(factor, f"A factor of {name}") for factor in pair[1]]
    if any(factor.ndim != 2 for factor in factors):
        raise ValueError(f"The factors of {name} must be matrices.")
    ranks = tuple(factor.shape[1] for factor in factors)
    core = np.ones(ranks[0]) if pair[0] is None else read_finite(pair[0], name)
    if core.shape != ranks and {(rank,) for rank in ranks} != {core.shape}:
        raise ValueError(
            f"{name} has factors with {ranks} columns, which do not suit its core or "
            f"weights of shape {core.shape}."
        )
    return core, factors


def diagonal_core(weights: Array, order: int) -> Array:
    """Return the Tucker core that makes a CP model."""
    core = np.zeros(weights.shape * order)
    core[np.diag_indices(len(weights), order)] = weights
    return core


def as_parameters(solution: Any, model: Model, unit: float, name: str) -> Parameters:
    """Check a solution against a model, and bring it into the form that is swept."""
    core, factors = read_solution(solution, name)
    if model.diagonal and core.ndim > 1:
        raise TypeError(f"{name} is a Tucker solution. Give parafac a CP solution.")
    if not model.diagonal and core.ndim == 1:
        core = diagonal_core(core, len(factors))
    shapes = [factor.shape for factor in factors]
    wanted = list(zip(model.shape, model.ranks, strict=True))
    if len(shapes) != len(wanted) or any(
        shape[0] != size or rank not in (None, shape[1])
        for shape, (size, rank) in zip(shapes, wanted, strict=True)
    ):
        raise ValueError(
            f"{name} has factors of shapes {shapes}, but the data and the rank call "
            f"for {[(size, rank or size) for size, rank in wanted]}."
        )
    parameters = with_batch(
        Parameters(core / unit, tuple(factor.T for factor in factors))
    )
    with on_host():
        for mode, updater in enumerate(model.updaters):
            if model.ranks[mode] is None:
                only = [
                    f if m == mode else None for m, f in enumerate(parameters.factors)
                ]
                core = expand_core(parameters.core, only)
                parameters = parameters.with_factor(mode, None)._replace(core=core)
                continue
            parameters = model.normalised(parameters, mode)
            if isinstance(updater, Fixed):
                parameters = parameters.with_factor(mode, model.spares[mode][None])
    return without_batch(parameters)
