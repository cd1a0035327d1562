"""ALS for CP and Tucker on the observed cells alone, where most cells are missing.

It minimises sum w (x - m - o)^2 over those cells, for the model m and the offsets o.
Nothing is imputed. Each factor is one weighted regression, in which every level has the
Gram matrix of its own cells, and so are the core and each offset term.
"""

from math import prod
from typing import Any, NamedTuple

import tensorly as tl

from ..backend import Cost, Tensor
from ..backend.primitives import eye, highest
from ..constraints import Regression
from ..data.dense import Dense
from ..data.offsets import model_means
from ..solver import Step
from ..tenalg.linalg import inner, solve_gram
from ..tenalg.mode_products import multi_mode_product
from ..tenalg.mttkrp import right_hand_side
from .model import Model, Parameters
from .offsets import gram_parts
from .tensor_sweep import TensorSweep
from .tucker_core import conjugate_gradients


class WithOffsets(NamedTuple):
    """A solution, and its offsets with all axes kept."""

    model: Parameters
    offsets: tuple[Tensor, ...]


class ObservedSweep(TensorSweep):
    """One ALS iteration on a list of fibres."""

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
