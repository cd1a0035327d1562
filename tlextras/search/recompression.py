"""Compress the data of CP or Tucker anew around the present solution.

Real data have no gap in their spectrum, so no one compression is good enough. A round
of recompression reads the data a few times, where every sweep would read them twice.

With missing cells, let M0 be the present model, E its residuals, which are zero in
those cells, and p the observed share. For a change D = M - M0 the loss is

    ||E||^2 - 2 <E, D> + ||D||^2 over the observed cells,

and the last term is about p ||D||^2 over all cells if the gaps are at random. With the
step s = 1 / p that equals a constant plus ||M0 + s E - M||^2 / s. So the round fits the
complete array M0 + s E, with s times the penalties. EM imputation has s = 1, which cannot
raise the loss but gains less. The longer step can, so every round is checked.

The same serves complete data in single precision. There a sweep finds its loss as the
difference of two large sums, and cannot see below 1e-7 of the data's sum of squares.
But E is accurate cell by cell, and the compressed M0 + E is swept in double precision.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Tensor, compiled, fetch, on_host, with_batch, without_batch
from ..constraints import Regression
from ..data.offsets import kronecker_projectors
from ..solver import Options
from ..updates.model import Model, Parameters
from ..updates.offsets import gram_parts
from ..updates.tensor_sweep import TensorSweep
from .compression import CompressedTensor, on_spline_bases
from .refinement import Round, Subproblem
from .strategy import is_evenly_observed


class Recompression:
    """The rounds of one fit. ``total`` is the sum of squares before any compression.

    ``exact`` is compressed on splines alone. ``first_bases`` gives those of the starts.
    With ``of_residuals``, those are compressed even if no cell is missing.
    """

    def __init__(
        self,
        exact: CompressedTensor,
        first_bases: Callable,
        total: float,
        options: Options,
        of_residuals: bool = False,
    ) -> None:
        self.exact, self.first_bases = exact, first_bases
        self.total, self.options, self.of_residuals = total, options, of_residuals

    def __call__(
        self, solution: Parameters, last: Round | None, long_step: bool
    ) -> Round:
        """Compress the data around a solution, and find its true loss."""
        earlier = self.first_bases() if last is None else last.parameters.factors
        data, model = self.exact.data, self.exact.original
        if data.is_complete and not self.of_residuals:
            small = self.exact.around(solution, earlier).placed(self.options, 1)
            discarded = max(0.0, self.total - small.data.total)
            inside = small.compress(solution, every=True)
            loss = discarded + small.data.misfit(inside, model.terms)[1]
            loss += model.penalty_of_one(solution)
        else:
            if not is_evenly_observed(data):
                solution = self._weighted_step(solution)
            residuals = data.minus(solution, data.best_offsets(solution, model.terms))
            penalty = model.penalty_of_one(solution)
            loss = residuals.total + penalty
            step = 1 / data.observed_share(0).mean() if long_step else 1.0
            model = model.with_penalties([p.times(step) for p in model.penalties])
            small = on_spline_bases(residuals.as_complete(), model)
            small = small.around(solution, earlier).placed(self.options, 1)
            discarded = loss - step**2 * small.data.total - step * penalty
            inside = small.compress(solution, every=True)
            target = small.data.times(step).minus(inside._replace(core=-inside.core))
            small = replace(small, data=target).without_offsets()
        sweep = TensorSweep(small.model, small.data, discarded)
        problem = Subproblem(sweep, small.compress(solution), small.expand)
        return Round(solution, loss, problem)

    def _weighted_step(self, solution: Parameters) -> Parameters:
        """Regress each level on its observed cells, where gaps are not at random."""
        data, model = self.exact.data, self.exact.original
        if model.terms:
            data = data.minus(offsets=data.best_offsets(solution, model.terms))
        if data.can_be_swept:
            arguments = model, data.values, data.weights, solution
            return fetch(data.placement.run(_weighted_update, *arguments))
        return _update_out_of_core(model, data, with_batch(solution))


@compiled
def _weighted_update(
    model: Model, values: Tensor, weights: Tensor, start: Parameters
) -> Parameters:
    solution, _ = model.update(values[None], with_batch(start), weights[None])
    return without_batch(solution)


def _update_out_of_core(model: Model, data: Any, batch: Parameters) -> Parameters:
    """Do the same from normal equations that the data form as they are read."""
    identity = kronecker_projectors((), len(model.shape))
    for mode in model.free_modes():
        core, factors = without_batch(batch)
        core = np.ones(len(core)) if model.diagonal else core  # CP regresses for those
        right, level_grams = data.level_equations((core, factors), mode)
        with on_host():
            parts = [gram_parts(factor, identity) for factor in batch.factors]
            gram = model.grams(batch.core, parts, identity, mode)[0]
            problem = Regression(right[None], gram, None, level_grams[None])
            batch = model.with_best_factor(batch, mode, problem)
    return without_batch(batch)
