"""Sweeps of a CP or Tucker model, for complete data and for missing cells."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ...backend import Array, Tensor
from ...backend.linalg import inner
from ...data.cells import other_axes, sum_of_squares
from ...data.offsets import split_means, term_sums
from ...solver import Sweep
from .cp_model import CP
from .model import Model, Parameters


class Direct(Sweep):
    """Exact updates: for complete data, and for CP with gaps but no offsets."""

    def __init__(
        self, model: Model, values: Array, observed: Array | None = None
    ) -> None:
        self.model, self.data = model, values[None]
        self.weights: Tensor = (
            None if observed is None else observed[None].astype(values.dtype)
        )
        # Offsets may have left nothing, and the driver divides by the total.
        self.total = np.array(max(sum_of_squares(values), 1e-30))

    def __call__(self, parameters: Any) -> tuple[Any, Tensor, Tensor]:
        """Update every factor once."""
        parameters, value = self.model.improve(self.data, parameters, self.weights)
        return parameters, self.total + value, self.model.squares(parameters)

    def cells(self) -> tuple[int, int]:
        """Return the size of the data and of one start's working arrays."""
        return prod(self.model.shape), self.model.workspace(self.weights is not None)

    def wrap(self, parameters: Parameters) -> Any:
        """Return what this sweep needs of one start."""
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

    That crawls where a slab is mostly missing. There, exact updates of the factors
    and of the offsets on the observed cells follow.
    """

    def __init__(self, model: Model, values: Array, observed: Array) -> None:
        super().__init__(model, values, observed)
        self.counts = tuple(
            np.maximum(term_sums(self.weights, term), 1) for term in model.terms
        )
        slabs = (other_axes(values.ndim, (mode,)) for mode in range(values.ndim))
        self.sparse = any(observed.mean(axes).min() < 0.5 for axes in slabs)

    def __call__(self, parameters: Filled) -> tuple[Filled, Tensor, Tensor]:
        """Impute, and update every factor."""
        model, terms = self.model, self.model.terms
        fitted = split_means(model.expand(parameters.model), terms)[1]
        filled = tl.where(self.weights > 0, self.data, sum(parameters.means, fitted))
        means, rest = split_means(filled, terms)
        solution, _ = model.improve(rest, parameters.model)
        own, fitted = split_means(model.expand(solution), terms)
        if not self.sparse:
            residuals = (rest - fitted) * self.weights
            return (
                Filled(solution, means),
                inner(residuals, residuals),
                model.squares(solution),
            )
        offsets = [mean - part for mean, part in zip(means, own, strict=True)]
        rest = (self.data - sum(offsets)) * self.weights
        solution, _ = model.improve(rest, solution, self.weights)
        values = model.expand(solution)
        residuals = rest - values * self.weights
        for at, (term, count) in enumerate(zip(terms, self.counts, strict=True)):
            step = term_sums(residuals, term) / count
            offsets[at], residuals = offsets[at] + step, residuals - step * self.weights
        own = split_means(values, terms)[0]
        means = tuple(offset + part for offset, part in zip(offsets, own, strict=True))
        return (
            Filled(solution, means),
            inner(residuals, residuals),
            model.squares(solution),
        )

    def cells(self) -> tuple[int, int]:
        """Count the filled copies of the data too."""
        size = prod(self.model.shape)
        return size, 5 * size + self.model.workspace(self.sparse)

    def wrap(self, parameters: Parameters) -> Filled:
        """Start with means of zero, as the data have over their observed cells."""
        return Filled(parameters, tuple(0.0 * count[0] for count in self.counts))

    def unwrap(self, parameters: Filled) -> Parameters:
        """Drop the means, which the result finds anew."""
        return parameters.model


def sweep_for(model: Model, values: Array, observed: Array | None) -> Direct:
    """Return the fastest sweep that is right for these data."""
    if observed is None or (isinstance(model, CP) and not model.terms):
        return Direct(model, values, observed)
    return Imputed(model, values, observed)
