"""The search under weights that vary over the levels of one mode alone.

The sum of w_i (x - m)^2 is the plain loss of the slabs times the roots of the w_i. A
model of those is a model of the data, with that mode's factor times the same roots. So
nothing need be imputed, which converges slowly where the weights differ much.
"""

import numpy as np

from ..backend import on_host, with_batch, without_batch
from ..constraints import NonNegative, Unconstrained
from ..data.dense import Dense
from ..data.offsets import other_axes
from ..solver import Options, Run
from ..updates.model import Model, Problem
from .cp_tucker import TensorSearch


def weighted_mode(problem: Problem, model: Model) -> int | None:
    """Return the one mode with weights, if its levels may be scaled one by one."""
    data, weights = problem.data, problem.cell_weights
    if weights is None or model.penalties or data.is_listed:
        return None
    modes = [mode for mode, size in enumerate(weights.shape) if size > 1]
    if len(modes) != 1 or data.n_observed() < data.size:
        return None
    [mode] = modes
    is_free = type(model.updaters[mode]) in (Unconstrained, NonNegative)
    has_own_offsets = all(mode in term for term in model.terms)
    return mode if is_free and has_own_offsets and model.ranks[mode] else None


def search_scaled(
    data: Dense, model: Model, mode: int, options: Options, compress: bool | str
) -> tuple[Run, list[Run], float]:
    """Return the best run, all runs, and the rounding error of their losses."""
    roots = np.sqrt(data.observed_share(mode))
    divisors = np.expand_dims(roots, other_axes(len(data.shape), (mode,)))
    # The values of weighted data are the cells times their weights.
    scaled = data.as_complete().times(1 / divisors)
    search = TensorSearch(scaled, model, options, compress)
    best, runs = search.run(None)
    for run in runs:
        if (found := run.parameters) is not None:
            batch = with_batch(found.with_factor(mode, found.factors[mode] / roots))
            with on_host():
                run.parameters = without_batch(model.normalised(batch, mode))
    return best, runs, search.refinement.noise
