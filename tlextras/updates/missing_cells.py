"""EM imputation: ALS for CP and Tucker with missing cells or cell weights.

The loss is sum w (x - m)^2, with weights w of at most one and 0 for a missing cell. At
the present model m0, the plain sum of squares around w x + (1 - w) m0 majorises it, up
to a constant. So an iteration on that imputed array cannot raise the loss (Kiers 1997,
"Weighted least squares fitting using ordinary least squares algorithms").
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import tensorly as tl

from ..backend import Cost, Tensor
from ..backend.costs import CELL
from ..data.dense import Dense
from ..data.offsets import model_means, term_means, term_sums
from ..solver import Step
from ..tenalg.mttkrp import model_to_tensor
from .model import Model, Parameters
from .tensor_sweep import TensorSweep


class WithMeans(NamedTuple):
    """A solution whose values are ``P model + sum(means)``.

    Holding the means of the whole fit, and not the offsets, lets a factor's means
    move without a compensating step in the offsets.
    """

    model: Parameters
    means: tuple[Tensor, ...]  # one for each term, with all axes kept


class ImputingSweep(TensorSweep):
    """Impute the missing cells from the model, and update as for complete data.

    That converges slowly where a slab is mostly missing. With ``weighted_step``, exact
    regressions on the observed cells follow, for the factors and for the offsets.
    """

    _DATA = (*TensorSweep._DATA, "counts", "gaps", "unweighted")

    def __init__(self, model: Model, data: Dense, weighted_step: bool) -> None:
        super().__init__(model, data)
        self.counts = tuple(data.counts(term) for term in model.terms)
        self.gaps = 1 - data.weights if data.is_weighted else data.weights == 0
        self.unweighted, self.weighted_step = data.unweighted(), weighted_step

    def __call__(self, parameters: WithMeans, warm_start: None = None) -> Step:
        """Impute, and update every factor."""
        model, terms = self.model, self.model.terms
        data, weights = self._batch()
        offsets = _differences(parameters.means, model_means(parameters.model, terms))
        # The E step, in place so as to save an array the size of the data.
        imputed = _values(parameters.model, offsets)
        imputed *= self.gaps
        imputed += data
        # The M step.
        if means := term_means(imputed, terms):
            imputed -= sum(means)
        solution, _ = model.update(imputed, parameters.model)
        offsets = _differences(means, model_means(solution, terms))
        if self.weighted_step:
            rest = (self.unweighted - sum(offsets)) * weights
            solution, _ = model.update(rest, solution, weights)
        residuals = _values(solution, offsets)
        residuals -= self.unweighted
        for at, count in enumerate(self.counts if self.weighted_step else ()):
            sums = term_sums(residuals * weights, terms[at])
            step = sums / tl.where(count > 0, count, 1.0)
            offsets[at], residuals = offsets[at] - step, residuals - step
        if self.weighted_step:
            own = model_means(solution, terms)
            means = [a + b for a, b in zip(offsets, own, strict=True)]
        residuals *= residuals
        residuals *= weights
        loss = residuals.reshape(len(residuals), -1).sum(-1) + model.penalty(solution)
        parameters = WithMeans(solution, tuple(means))
        return Step(parameters, loss, self.term_squares(solution))

    def cells(self) -> tuple[int, int]:
        """Count the imputed copies of the data too."""
        size = prod(self.model.shape)
        return size, 5 * size + self.model.workspace(self.weighted_step)

    def cost(self) -> Cost:
        """Count the passes over the imputed cells, and any second update."""
        size, n_updates = prod(self.model.shape), 1 + self.weighted_step
        working = 2 * n_updates * size + self.model.workspace(self.weighted_step)
        return n_updates * self.model.cost(size) + Cost(CELL * working)

    def wrap(self, parameters: Parameters) -> WithMeans:
        """Start with means of zero, as the data have over their observed cells."""
        return WithMeans(parameters, tuple(0 * each for each in self.counts))

    def resume(self, parameters: Parameters, data: Dense) -> WithMeans:
        """Start with the offsets that suit a solution best."""
        terms = self.model.terms
        own = data.own_offsets(parameters, terms)
        best = data.best_offsets(parameters, terms)
        return WithMeans(parameters, tuple(_differences(best, own)))

    def unwrap(self, parameters: WithMeans) -> Parameters:
        """Drop the means, which the result finds anew."""
        return parameters.model


def _differences(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    return [a - b for a, b in zip(first, second, strict=True)]


def _values(model: Parameters, offsets: Sequence[Tensor]) -> Tensor:
    values = model_to_tensor(*model)
    if offsets:
        values += sum(offsets)
    return values
