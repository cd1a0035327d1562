"""The CP and Tucker updates with their data: complete, imputed, or as listed cells."""

from collections.abc import Sequence
from copy import copy
from itertools import zip_longest
from math import prod
from typing import Any, NamedTuple, Self

import tensorly as tl

from ..backend import HOST, Cost, Tensor, with_batch
from ..backend.placement import CELL
from ..backend.primitives import eye, highest
from ..constraints import Regression
from ..data.dense import Dense
from ..data.offsets import model_means, term_means, term_sums
from ..solver import Step, Sweep
from ..tenalg.linalg import inner, solve_gram
from ..tenalg.products import model_to_tensor, multi_mode_product, right_hand_side
from .model import Model, Parameters
from .offsets import gram_parts
from .tucker_core import conjugate_gradients


class TensorSweep(Sweep):
    """One ALS iteration on complete data, or of CP without offsets on any data.

    ``discarded`` is added to every loss: it is what a compression has left out.
    """

    _DATA: tuple[str, ...] = ("values", "weights", "total", "share")

    def __init__(self, model: Model, data: Dense, discarded: float = 0.0) -> None:
        self.model, self.values, self.weights = model, data.values, data.weights
        # Offsets may have left nothing, and the driver divides by the total.
        self.total = HOST.put(max(data.total + discarded, 1e-30))
        self.share = HOST.put(
            data.observed_share(0).mean() if data.weights is not None else 1.0
        )

    def __call__(self, parameters: Any, warm_start: None = None) -> Step:
        """Update every factor once."""
        data, weights = self._batch()
        parameters, value = self.model.update(data, parameters, weights)
        return Step(parameters, self.total + value, self.term_squares(parameters))

    def term_squares(self, parameters: Parameters) -> Tensor:
        """Return the terms' sum of squares in as many cells as the data's counts."""
        return self.share * self.model.term_squares(parameters)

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

    def cost(self) -> Cost:
        """Add the passes over the working arrays to the cost of the model."""
        size, working = self.cells()
        return self.model.cost(size) + Cost(CELL * working)

    def wrap(self, parameters: Parameters) -> Any:
        """Return what this sweep needs of one start."""
        return parameters

    def resume(self, parameters: Parameters, data: Dense) -> Any:
        """Return what this sweep needs of a solution that fits already."""
        return parameters

    def unwrap(self, parameters: Any) -> Parameters:
        """Undo `wrap`."""
        return parameters


class WithMeans(NamedTuple):
    """A solution whose values are ``P model + sum(means)``.

    Holding the means of the whole fit, and not the offsets, lets a factor's means
    move without a compensating step in the offsets.
    """

    model: Parameters
    means: tuple[Tensor, ...]  # one for each term, with all axes kept


class ImputingSweep(TensorSweep):
    """Impute the missing cells from the model, and update as for complete data.

    The loss is sum w (x - m)^2, with weights w of at most one and 0 for a missing cell.
    At the present model m0, the plain sum of squares around w x + (1 - w) m0 majorises
    it, up to a constant. So this EM step cannot raise the loss (Kiers 1997, "Weighted
    least squares fitting using ordinary least squares algorithms").

    It converges slowly where a slab is mostly missing. With ``weighted_step``, exact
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


class WithOffsets(NamedTuple):
    """A solution, and its offsets with all axes kept."""

    model: Parameters
    offsets: tuple[Tensor, ...]


class ObservedSweep(TensorSweep):
    """One ALS iteration on the observed cells alone, as a list of fibres.

    It minimises sum w (x - m - o)^2 over those, for the model m and the offsets o.
    Nothing is imputed. Each factor is one weighted regression, in which every level has
    the Gram matrix of its own cells, and so are the core and each offset term.
    """

    def __init__(self, model: Model, data: Any) -> None:
        super().__init__(model, data)
        self.fibres, self.is_weighted = data.fibre_list, data.is_weighted
        self.regressions = tuple(data.term_regressions(model.terms))
        self.curves = data.curves if data.curves and data.curves.is_penalised else None

    def __call__(self, parameters: WithOffsets, warm_start: None = None) -> Step:
        """Update the factors, the core and the offsets."""
        model, fibres, solution = self.model, self.fibres, parameters.model
        offsets, terms = [*parameters.offsets], self.model.terms
        cells = self.values[None]
        if offsets:
            cells = cells - self.weights * sum(map(fibres.at, offsets))
        pulls = []
        if self.curves is not None:
            # The model's means and the offsets are penalised as one curve. Bound that
            # by the roughness of the whole model, and a linear term.
            means = model_means(solution, terms)
            pulls = self.curves.pulls_on_model(means, offsets)
            model = model.with_terms(())
        for mode in model.free_modes():
            problem = self._regression(cells, solution, mode)
            for pull in pulls:
                cross = problem.cross - self._contracted(pull, solution, mode)
                problem = problem._replace(cross=cross)
            solution = model.with_best_factor(solution, mode, problem)
        if not (model.diagonal and model.free_modes()):
            solution = self._with_better_core(model, cells, pulls, solution)
        residuals = cells - self.weights * fibres.values(*solution)
        penalty = self.model.penalty(solution)
        if self.curves is not None:
            means = model_means(solution, terms)
        for at, regression in enumerate(self.regressions):
            sums = fibres.sums(residuals, terms[at])
            if self.curves is not None:
                sums = sums - self.curves.gradient(_sums(means, offsets), terms[at])
            step = regression.solve(sums)
            offsets[at] = offsets[at] + step
            residuals = residuals - self.weights * fibres.at(step)
        if self.curves is not None:
            penalty = penalty + self.curves.value(_sums(means, offsets), terms)
        plain = residuals
        if self.is_weighted:
            plain = residuals / tl.where(self.weights > 0, self.weights, 1.0)
        loss = inner(residuals, plain) + penalty
        return Step(
            WithOffsets(solution, tuple(offsets)), loss, self.term_squares(solution)
        )

    def _summed(self, offset: Tensor, solution: Parameters) -> list[Tensor]:
        """Return the factors, summed over the modes in which an offset is constant."""
        factors = [self.fibres.factor(*solution, m) for m in range(offset.ndim - 1)]
        pairs = zip(factors, offset.shape[1:], strict=True)
        return [f if size > 1 else f.sum(-1)[..., None] for f, size in pairs]

    def _contracted(self, offset: Tensor, solution: Parameters, mode: int) -> Tensor:
        """Return the right-hand side of a mode for all cells of an offset."""
        core = 1 + 0 * solution.core if self.model.diagonal else solution.core
        return right_hand_side(offset, core, self._summed(offset, solution), mode)

    def _regression(self, cells: Tensor, solution: Parameters, mode: int) -> Regression:
        """Return the problem for one factor, without the penalties.

        The Gram matrix G of all cells bounds each level's G_i, but by far. So does G
        times the largest trace of G^-1 G_i, and closely.
        """
        right, grams = self.fibres.level_equations(cells, self.weights, *solution, mode)
        projectors = self.model.projectors_for(self.weights)
        parts = [gram_parts(factor, projectors) for factor in solution.factors]
        gram = self.model.grams(solution.core, parts, projectors, mode)[0]
        inverse = solve_gram(gram, eye(gram.shape[-1], gram) + 0 * gram)
        traces = grams.reshape(*grams.shape[:2], -1) @ inverse.reshape(len(gram), -1, 1)
        return Regression(right, gram * highest(abs(traces), 1), None, grams)

    def _with_better_core(
        self, model: Model, cells: Tensor, pulls: list[Tensor], solution: Parameters
    ) -> Parameters:
        fibres, (core, factors) = self.fibres, solution

        def hessian(core: Tensor) -> Tensor:
            values = self.weights * fibres.values(core, factors)
            images = (each.on_core(model, solution, core) for each in model.penalties)
            return sum(images, fibres.core_product(values, core, factors))

        right = fibres.core_product(cells, core, factors)
        for pull in pulls:  # CP gets here only without a free mode, and so a spline
            right = right - multi_mode_product(pull, self._summed(pull, solution))
        allowed = model.core_mask and model.core_mask.mask
        core = conjugate_gradients(hessian, right, core, allowed, model.non_negative)
        return Parameters(core, factors)

    def cells(self) -> tuple[int, int]:
        """Return the size of the list, and of one start's working arrays."""
        (length, count), model = self.values.shape, self.model
        ranks = model.widths()
        rows = 3 * max(ranks) ** 2 + (
            0 if model.diagonal else max(ranks) ** 3 + prod(ranks)
        )
        return length * count, (4 * length + rows) * count + Model.workspace(
            model, True
        )

    def cost(self) -> Cost:
        """Count the conjugate gradients of a core too."""
        return super().cost() + Cost(launches=0 if self.model.diagonal else 200)

    def wrap(self, parameters: Parameters) -> WithOffsets:
        """Start with offsets of zero, as the data have."""
        return WithOffsets(
            parameters, tuple(0 * each.counts for each in self.regressions)
        )

    def resume(self, parameters: Parameters, data: Dense) -> WithOffsets:
        """Start with the offsets that suit a solution best."""
        return WithOffsets(
            parameters, tuple(data.best_offsets(parameters, self.model.terms))
        )

    def unwrap(self, parameters: WithOffsets) -> Parameters:
        """Drop the offsets, which the result finds anew."""
        return parameters.model


def _sums(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    return [a + b for a, b in zip(first, second, strict=True)]
