"""Step 2 of SCA-T3: core, weights and loadings (Stegeman 2017, section 3.1).

For fixed scores it minimises  sum_k ||A_k' X_k - (sum_r c_kr G_r) B'||^2,  a Tucker2
model of the slices A_k' X_k. The paper follows Kroonenberg & De Leeuw (1980), who take
B and C from eigendecompositions. Here each is a regression followed by `normalise`, so
that a core mask, a constraint and a penalty can act on it (`Updaters`). ``projected``
are the A_k' X_k B as (S, PQ, K).
"""

from collections.abc import Callable
from copy import copy
from typing import Self

from ...backend import HOST, Array, Cost, Node, Tensor, on_host
from ...backend.primitives import eye
from ...constraints import Constraint, Regression
from ...constraints.fixed import SCACoreMask
from ...constraints.interface import fallback_components
from ...tenalg.linalg import orthonormal_rows, solve_gram, unit_rows
from .sets import Solution, flattened, stacked_sets


class Updater(Node):
    """Solves the regression for the loadings, or for the weights.

    If they may be rotated, the components are kept orthonormal, and else of length one.
    The ``constraint`` is on the swept values over ``sizes``, which is what is reported.
    So is the roughness of the ``curves``.
    """

    def __init__(
        self,
        free_core: bool,
        constraint: Constraint | None = None,
        shape: tuple[int, int] = (0, 0),
        sizes: Array | None = None,
    ) -> None:
        self.free_core, self.constraint, self.sizes = free_core, constraint, sizes
        self.curves = None if constraint is None else constraint.penalised
        self.fallback = constraint and fallback_components(constraint, *shape)
        if self.fallback is not None and sizes is not None:
            with on_host():
                self.fallback = unit_rows(self.fallback * sizes, 0.0)[0]

    @property
    def is_rotatable(self) -> bool:
        """Whether any combination of the components would do as well."""
        return self.free_core and (self.constraint is None or self.constraint.linear)

    @property
    def sign_free(self) -> bool:
        """Whether a component may change its sign."""
        return self.constraint is None or self.constraint.sign_free

    def cost(self, rank: int, size: int) -> Cost:
        """Estimate what the constraint adds to the cost of an update."""
        return Cost() if self.constraint is None else self.constraint.cost(rank, size)

    def term_gram(self, gram: Tensor) -> Tensor:
        """Return the part of a Gram matrix that the ridge penalises: the terms' own."""
        return gram if self.is_rotatable else gram * eye(gram.shape[-1], gram)

    def roughness(self, factor: Tensor) -> Tensor:
        """Return F Omega F', or zero."""
        if not self.curves:
            return 0.0
        return self.curves.gram(factor if self.sizes is None else factor / self.sizes)

    def grams(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Return F F' with any roughness, and without it."""
        gram = factor @ factor.mT
        return gram + self.roughness(factor) if self.curves else gram, gram

    def smoothed(self, factor: Array) -> Array:
        """Smooth a start, whose roughness would otherwise rule the first sweep."""
        if not self.curves:
            return factor
        sizes = 1.0 if self.sizes is None else self.sizes
        return self.curves.smoothed(factor / sizes) * sizes

    def regression(self, right: Tensor, gram: Tensor) -> Regression:
        """Return normal equations with this factor's roughness."""
        return Regression(right, gram, roughness=self.curves and (gram, self.curves))

    def update(self, current: Tensor, problem: Regression) -> Tensor:
        """Solve a regression, or under a constraint improve on ``current``."""
        if self.constraint is None:
            return problem.minimiser()
        if self.sizes is None:
            return self.constraint.update(current, problem)
        sizes, grams = self.sizes, problem.level_grams
        grams = problem.gram[:, None] if grams is None else grams
        levels = grams * (sizes * sizes)[:, None, None]
        problem = problem._replace(cross=problem.cross * sizes, level_grams=levels)
        return self.constraint.update(current / sizes, problem) * sizes

    def normalised(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Split a factor (S, R, I) as triangle' times normalised rows."""
        if self.is_rotatable:
            return orthonormal_rows(factor)
        fallback = factor if self.fallback is None else self.fallback
        rows, lengths = unit_rows(factor, fallback)
        return rows, lengths[..., None] * eye(lengths.shape[-1], lengths)


class Updaters(Node):
    """Those of the loadings and of the weights, and a ridge of shape () or None."""

    def __init__(self, loadings: Updater, weights: Updater, ridge: float = 0.0) -> None:
        self.loadings, self.weights = loadings, weights
        self.ridge = HOST.put(ridge) if ridge else None

    @classmethod
    def plain(cls, free_core: bool) -> Self:
        """Return updaters without a constraint."""
        return cls(Updater(free_core), Updater(free_core))

    def unconstrained(self, weights_too: bool) -> Self:
        """Return these without the constraint on the loadings, or without any."""
        updaters = copy(self)
        updaters.loadings = Updater(self.loadings.free_core)
        if weights_too:
            updaters.weights = Updater(self.weights.free_core)
        return updaters

    def loading_gram(self, loadings: Tensor) -> Tensor:
        """Return B'B with the ridge and the roughness, for free scores."""
        gram, plain = self.loadings.grams(loadings)
        if self.ridge is None:
            return gram
        return gram + self.ridge * self.loadings.term_gram(plain)

    def count(self) -> int:
        """Return the number of constraints."""
        return sum(r.constraint is not None for r in (self.loadings, self.weights))


def update_core(
    solution: Solution, projected: Tensor, updaters: Updaters, mask: SCACoreMask | None
) -> Tensor:
    """Solve the regression (4) of section 2.1, whose Hessian is C'C x B'B x I."""
    shape, weights, ridge = solution.core.shape, solution.weights, updaters.ridge
    right = (weights @ projected.mT).reshape(shape)
    weight_gram, plain_weights = updaters.weights.grams(weights)
    loading_gram, plain_loadings = updaters.loadings.grams(solution.loadings)
    if mask is None:
        core = stacked_sets(solve_gram(weight_gram, flattened(right)).reshape(shape))
        core = solve_gram(loading_gram, core.mT).mT.reshape(shape)
        return core if ridge is None else core / (1 + ridge)
    hessian = mask.hessian(weight_gram, loading_gram)
    if ridge is not None:
        of_weights = updaters.weights.term_gram(plain_weights)
        of_loadings = updaters.loadings.term_gram(plain_loadings)
        hessian = hessian + ridge * mask.hessian(of_weights, of_loadings)
    return mask.solve(right, hessian)


def weights_regression(
    solution: Solution, right: Tensor, updaters: Updaters
) -> Regression:
    """Return that of each slice A_k' X_k on the R matrices G_r B'."""
    core = solution.core

    def gram(middle: Tensor) -> Tensor:
        image = (stacked_sets(core) @ middle).reshape(core.shape)
        return flattened(core) @ flattened(image).mT

    own, other = updaters.weights, updaters.loadings
    return _regression(right, gram, own, other, solution.loadings, updaters.ridge)


def loadings_regression(
    solution: Solution, right: Tensor, updaters: Updaters
) -> Regression:
    """Return that of the slices on the M_k, whose Gram matrix is sum_k M_k' M_k."""
    core = solution.core

    def gram(middle: Tensor) -> Tensor:
        image = (middle @ flattened(core)).reshape(core.shape)
        return stacked_sets(core).mT @ stacked_sets(image)

    own, other = updaters.loadings, updaters.weights
    return _regression(right, gram, own, other, solution.weights, updaters.ridge)


def _regression(
    right: Tensor,
    through_core: Callable[[Tensor], Tensor],
    own: Updater,
    other: Updater,
    other_factor: Tensor,
    ridge: Tensor | None,
) -> Regression:
    gram, plain = other.grams(other_factor)
    problem = own.regression(right, through_core(gram))
    if ridge is None:
        return problem
    return problem.plus(ridge * own.term_gram(through_core(other.term_gram(plain))))


def normalise(solution: Solution, updaters: Updaters, fixed_weights: bool) -> Solution:
    """Make B and C orthonormal, or else of unit length, and compensate in the core."""
    core, loadings, weights, imputed = solution
    loadings, triangle = updaters.loadings.normalised(loadings)
    core = (stacked_sets(core) @ triangle.mT).reshape(core.shape)
    if not fixed_weights:
        weights, triangle = updaters.weights.normalised(weights)
        core = (triangle @ flattened(core)).reshape(core.shape)
    return Solution(core, loadings, weights, imputed)
