"""Step 2 of SCA-T3: core, weights and loadings (Stegeman 2017, section 3.1).

For fixed scores it minimises  sum_k ||A_k' X_k - (sum_r c_kr G_r) B'||^2,  a Tucker2
model of the slices A_k' X_k. The paper follows Kroonenberg & De Leeuw (1980), who take
B and C from eigendecompositions. Here each is a regression followed by `normalise`, so
that a core mask, a constraint and a penalty can act on it (`Updaters`). ``projected`` are
the A_k' X_k B as (S, PQ, K).
"""

from collections.abc import Callable

from ...backend import Tensor
from ...constraints import Regression
from ...constraints.core_mask import SCACoreMask
from ...tenalg.linalg import solve_gram
from .factor_constraints import Updater, Updaters
from .solution import Solution, flattened, stacked_sets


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
