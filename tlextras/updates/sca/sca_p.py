"""SCA-P, which is a PCA of the stacked sets (Stegeman 2017, section 3).

It minimises sum_k ||X_k - A_k B'||^2 with free scores A_k. That takes iterations only
with missing cells or constrained loadings.
"""

from math import prod

from ...backend import HOST, Cost, Tensor
from ...backend.placement import CELL
from ...solver import Step, Sweep
from ...tenalg.linalg import diagonal, inner, solve_gram
from ...tenalg.products import apply_rows
from .sets import Solution, Stack, stacked_sets
from .step1_scores import times_loadings
from .step2_tucker2 import Updaters


class SCAPSweep(Sweep):
    """One ALS iteration of SCA-P, with EM imputation.

    With ``impute_only``, the loadings stay as they are, and must be normalised.
    """

    def __init__(
        self, stack: Stack, updaters: Updaters | None = None, impute_only: bool = False
    ) -> None:
        self.stack, self.total = stack, HOST.put(stack.total())
        self.updaters, self.impute_only = updaters or Updaters.plain(True), impute_only

    def __call__(self, solution: Solution, warm_start: None = None) -> Step:
        """Regress for the loadings, then for the scores, and impute anew."""
        sets = self.stack.completed_batch(solution.imputed)
        updater, ridge = self.updaters.loadings, self.updaters.ridge
        loadings = solution.loadings
        if not self.impute_only:
            scores = stacked_sets(times_loadings(sets, self.score_weights(loadings)))
            right = apply_rows(scores.mT, stacked_sets(sets))
            if updater.constraint is not None:
                problem = updater.regression(right, scores.mT @ scores)
                if ridge is not None:
                    problem = problem.plus(ridge * updater.term_gram(problem.gram))
                right = updater.update(loadings, problem)
            loadings = updater.normalised(right)[0]
        scores = times_loadings(sets, self.score_weights(loadings))
        imputed, excess = self.stack.impute(solution.imputed, scores, loadings)
        products = stacked_sets(scores).mT @ stacked_sets(scores)
        gain = inner(products, self.updaters.loading_gram(loadings))
        solution = Solution(None, loadings, None, imputed)
        return Step(solution, self.total + excess - gain, diagonal(products).sum(-1))

    def score_weights(self, loadings: Tensor) -> Tensor:
        """Return (B'B)^-1 B', by which the data give the best scores."""
        updater = self.updaters.loadings
        is_plain = updater.constraint is None and self.updaters.ridge is None
        if updater.is_rotatable and is_plain:
            return loadings
        return solve_gram(self.updaters.loading_gram(loadings), loadings)

    def cells(self) -> tuple[int, int]:
        """Return the size of the data and of one start's working arrays."""
        return prod(self.stack.shape()), 6 * prod(self.stack.shape())

    def work(self) -> int:
        """Count the completed copies of the sets too."""
        return self.cells()[1]

    def cost(self) -> Cost:
        """Count the passes over those copies, and a constraint on a few components."""
        constraint = self.updaters.loadings.cost(4, self.stack.shape()[2])
        return Cost(CELL * self.cells()[1] // 2, 65) + constraint
