"""Sweeps of a CP or Tucker model, for complete data and for missing cells."""

from collections.abc import Sequence
from copy import copy
from itertools import zip_longest
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
import tensorly as tl

from ...backend import Tensor
from ...backend.products import expand
from ...data.dense import Dense
from ...data.offsets import model_means, term_means, term_sums
from ...solver import Sweep, with_batch
from .model import Model, Parameters


class Direct(Sweep):
    """Exact updates: for complete data, and for CP with gaps but no offsets.

    ``lost`` is added to every loss: it is what a stand-in has left out.
    """

    _DATA: tuple[str, ...] = ("values", "weights", "total")

    def __init__(self, model: Model, data: Dense, lost: float = 0.0) -> None:
        self.model, self.values, self.weights = model, data.values, data.weights
        # Offsets may have left nothing, and the driver divides by the total.
        self.total = np.array(max(data.total + lost, 1e-30))

    def __call__(self, parameters: Any) -> tuple[Any, Tensor, Tensor]:
        """Update every factor once."""
        data, weights = self._batch()
        parameters, value = self.model.improve(data, parameters, weights)
        return parameters, self.total + value, self.model.squares(parameters)

    def _batch(self) -> tuple[Tensor, Tensor]:
        cells = self.values, self.weights
        return with_batch(cells) if self.values.ndim == len(self.model.shape) else cells

    def data(self) -> tuple[Any, ...]:
        """Return the cells, and what is counted from them."""
        return tuple(getattr(self, name) for name in self._DATA)

    def with_data(self, data: Any) -> Self:
        """Return this sweep with other `data`."""
        sweep = copy(self)
        vars(sweep).update(zip_longest(self._DATA, data or ()))
        return sweep

    def cells(self) -> tuple[int, int]:
        """Return the size of the data and of one start's working arrays."""
        return prod(self.model.shape), self.model.workspace(self.weights is not None)

    def wrap(self, parameters: Parameters) -> Any:
        """Return what this sweep needs of one start."""
        return parameters

    def resume(self, parameters: Parameters, data: Dense) -> Any:
        """Return what this sweep needs of a solution that fits already."""
        return parameters

    def unwrap(self, parameters: Any) -> Parameters:
        """Undo `wrap`."""
        return parameters


class Filled(NamedTuple):
    """A solution whose values are ``P model + sum(means)``.

    Holding the means of the whole fit, and not the offsets, lets a factor's means
    move without a compensating step in the offsets.
    """

    model: Parameters
    means: tuple[Tensor, ...]  # one for each term, with all axes kept


class Imputed(Direct):
    """Fill the missing cells from the model, and update as for complete data.

    A cell of less than full weight is filled for the rest. That crawls where a slab is
    mostly missing. There, exact updates of the factors
    and of the offsets on the observed cells follow.
    """

    _DATA = (*Direct._DATA, "counts", "gaps", "plain")

    def __init__(self, model: Model, data: Dense) -> None:
        super().__init__(model, data)
        self.counts = tuple(data.counts(term) for term in model.terms)
        self.gaps = 1 - data.weights if data.graded else data.weights == 0
        self.plain, modes = data.unweighted(), range(len(data.shape))
        self.sparse = any(data.observed_share(mode).min() < 0.5 for mode in modes)

    def __call__(self, parameters: Filled) -> tuple[Filled, Tensor, Tensor]:
        """Impute, and update every factor."""
        model, terms = self.model, self.model.terms
        data, weights = self._batch()
        offsets = _differences(parameters.means, model_means(parameters.model, terms))
        # Steps on a temporary of our own save a fresh array the size of the data.
        filled = _values(parameters.model, offsets)
        filled *= self.gaps
        filled += data
        if means := term_means(filled, terms):
            filled -= sum(means)
        solution, _ = model.improve(filled, parameters.model)
        offsets = _differences(means, model_means(solution, terms))
        if self.sparse:
            rest = (self.plain - sum(offsets)) * weights
            solution, _ = model.improve(rest, solution, weights)
        excess = _values(solution, offsets)
        excess -= self.plain
        for at, count in enumerate(self.counts if self.sparse else ()):
            sums = term_sums(excess * weights, terms[at])
            step = sums / tl.where(count > 0, count, 1.0)
            offsets[at], excess = offsets[at] - step, excess - step
        if self.sparse:
            own = model_means(solution, terms)
            means = [a + b for a, b in zip(offsets, own, strict=True)]
        excess *= excess
        excess *= weights
        loss = excess.reshape(len(excess), -1).sum(-1) + model.penalty(solution)
        return Filled(solution, tuple(means)), loss, model.squares(solution)

    def cells(self) -> tuple[int, int]:
        """Count the filled copies of the data too."""
        size = prod(self.model.shape)
        return size, 5 * size + self.model.workspace(self.sparse)

    def wrap(self, parameters: Parameters) -> Filled:
        """Start with means of zero, as the data have over their observed cells."""
        return Filled(parameters, tuple(np.zeros(each.shape) for each in self.counts))

    def resume(self, parameters: Parameters, data: Dense) -> Filled:
        """Start with the offsets that suit a solution best."""
        terms = self.model.terms
        own = data.own_offsets(parameters, terms)
        best = data.best_offsets(parameters, terms)
        return Filled(parameters, tuple(_differences(best, own)))

    def unwrap(self, parameters: Filled) -> Parameters:
        """Drop the means, which the result finds anew."""
        return parameters.model


def _differences(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    return [a - b for a, b in zip(first, second, strict=True)]


def _values(model: Parameters, offsets: Sequence[Tensor]) -> Tensor:
    values = expand(*model)
    if offsets:
        values += sum(offsets)
    return values


def sweep_for(model: Model, data: Dense, lost: float) -> Direct:
    """Return the fastest sweep that is right for these data."""
    if data.is_complete or (model.diagonal and not model.terms):
        return Direct(model, data, lost)
    return Imputed(model, data)
