"""One ALS iteration of CP (Harshman 1970; Carroll & Chang 1970).

It minimises ||X_(n) - F_n Z'||^2 over each factor F_n in turn, where Z is the
Khatri-Rao product of the others (Timmerman 2001, equation 2.5; Stegeman 2017, equation
2). The normal equations are F_n Z'Z = X_(n) Z. Their right-hand side is the MTTKRP, and
Z'Z is the Hadamard product of the other factors' Gram matrices.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from operator import mul

from ..backend import Tensor
from ..backend.primitives import eye
from ..constraints import Fixed, Regression
from ..tenalg.linalg import inner, mean_last, row_pairs, solve_gram, unit_rows
from ..tenalg.products import finish_mttkrp, partial_mttkrp, split_modes
from .model import Model, Parameters
from .offsets import gram_parts


class CP(Model):
    """A weighted sum of outer products of unit vectors. The core holds the weights."""

    diagonal = True
    launches_per_mode = 33

    def projector_gram(
        self,
        core: Tensor,
        parts: Sequence[Tensor],
        projector: tuple[int, ...],
        mode: int,
    ) -> Tensor:
        """Return the Hadamard product of the other modes' Gram matrices."""
        return reduce(mul, (parts[m][p] for m, p in enumerate(projector) if m != mode))

    def regressed(self, parameters: Parameters, mode: int) -> Tensor:
        """Return the factor times the weights."""
        return parameters.core[..., None] * parameters.factors[mode]

    def term_gram(self, parameters: Parameters, mode: int) -> Tensor:
        """Return the identity, since the other factors have unit rows."""
        return eye(parameters.core.shape[1], parameters.core)[None]

    def core_image(self, core: Tensor, parts: Sequence[Tensor]) -> Tensor:
        """Multiply the weights by the Hadamard product of all Gram matrices."""
        grams = (self.projector_gram(core, parts, each, -1) for each in self.projectors)
        return (sum(grams) @ core[..., None])[..., 0]

    def update(
        self, data: Tensor, parameters: Parameters, weights: Tensor | None = None
    ) -> tuple[Parameters, Tensor]:
        """Regress for each factor times the weights, and split the two again.

        With cell weights, each level has a Gram matrix of its own: the MTTKRP of the
        weights with the products of pairs of components.
        """
        core, factors = parameters.core, list(parameters.factors)
        projectors, free = self.projectors_for(weights), self.free_modes() or [0]
        # No regression needs the first free factor's old Gram, or the last's new one.
        needed = [None if mode == free[0] else f for mode, f in enumerate(factors)]
        parts = [gram_parts(factor, projectors) for factor in needed]
        compressed = list(map(self.compressed, factors, range(len(factors))))
        # One product with the data serves each of two groups of modes.
        cut = split_modes(self.shape)
        groups = slice(cut), slice(cut, None)
        for own, other in (groups, groups[::-1]):
            modes, leading = range(len(factors))[own], other.start is None
            if not set(free) & set(modes):
                continue
            partial = partial_mttkrp(data, compressed[other], leading)
            if weights is not None:
                squared = [*map(row_pairs, factors[other])]
                pairs = partial_mttkrp(weights, squared, leading)
            for at, mode in enumerate(modes):
                if mode not in free:
                    continue
                mttkrp = finish_mttkrp(partial, compressed[own], at)
                mttkrp = self.expanded(mttkrp, mode)
                problem = Regression(mttkrp, *self.grams(core, parts, projectors, mode))
                if weights is not None:
                    grams = finish_mttkrp(pairs, [*map(row_pairs, factors[own])], at).mT
                    grams = grams.reshape(*grams.shape[:2], *problem.gram.shape[1:])
                    problem = problem._replace(level_grams=grams)
                solution = Parameters(core, tuple(factors))
                problem = self.penalised(problem, solution, mode)
                core, factors[mode], factor = self._solved(problem, core, factors, mode)
                if mode != free[-1]:
                    parts[mode] = gram_parts(factors[mode], projectors)
                    compressed[mode] = self.compressed(factors[mode], mode)
        return Parameters(core, tuple(factors)), problem.value(factor)

    def with_best_factor(
        self, parameters: Parameters, mode: int, problem: Regression
    ) -> Parameters:
        """Solve a regression for the factor times the weights, and split the two."""
        core, factors = parameters
        problem = self.penalised(problem, parameters, mode)
        core, factor, _ = self._solved(problem, core, factors, mode)
        return Parameters(core, parameters.with_factor(mode, factor).factors)

    def _solved(
        self, problem: Regression, core: Tensor, factors: Sequence[Tensor], mode: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the new weights, the new factor with unit rows, and their product."""
        if isinstance(self.updaters[mode], Fixed):
            core = _best_weights(problem, factors[mode])
            return core, factors[mode], core[..., None] * factors[mode]
        product = self.updaters[mode].update(core[..., None] * factors[mode], problem)
        factor, core = unit_rows(product, self.fallbacks[mode])
        return core, factor, product

    def term_squares(self, parameters: Parameters) -> Tensor:
        """Return the sum of the squared weights."""
        return inner(parameters.core, parameters.core)

    def scaled(self, core: Tensor, mode: int, multipliers: Tensor) -> Tensor:
        """Multiply the weights."""
        return core * multipliers

    def workspace(self, weighted: bool) -> int:
        """Add the partial products to the factors."""
        cut, rank = split_modes(self.shape), len(self.fallbacks[0])
        groups = prod(self.shape[:cut]) + prod(self.shape[cut:])
        return super().workspace(weighted) + 2 * rank * (1 + weighted * rank) * groups


def _best_weights(problem: Regression, factor: Tensor) -> Tensor:
    """Solve for the weights alone, as is left to do when every mode is fixed."""
    if problem.level_grams is not None:
        columns = factor.mT[..., None]
        hessian = (problem.level_grams * columns * columns.mT).sum(1)
    else:
        hessian = problem.gram * (factor @ factor.mT)
    if problem.mean_gram is not None:
        means = mean_last(factor)
        mean_products = factor.shape[-1] * means @ means.mT
        hessian = hessian + (problem.mean_gram - problem.gram) * mean_products
    right = (problem.cross * factor).sum(-1)[..., None]
    return solve_gram(hessian, right)[..., 0]
