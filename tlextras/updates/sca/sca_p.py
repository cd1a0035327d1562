"""SCA-P, which is a PCA of the stacked sets (Stegeman 2017, section 3).

It minimises sum_k ||X_k - A_k B'||^2 with free scores A_k. That takes iterations only
with missing cells or constrained loadings.
"""

from math import prod

import tensorly as tl

from ...backend import HOST, Cost, Tensor
from ...backend.indexing import group_sums
from ...backend.placement import CELL
from ...solver import Step, Sweep
from ...tenalg.linalg import diagonal, inner, solve_gram
from ...tenalg.products import apply_rows
from .sets import Solution, Stack, stacked_sets
from .step1_scores import times_loadings
from .step2_tucker2 import Updaters


class PooledStack(Stack):
    """All sets as one, so that none is padded to the size of the largest.

    SCA-P tells the sets apart only by their means. ``places`` (L,) picks the rows to
    keep from the K L of a `Stack`: in order, and at least one of each set.
    """

    def __init__(self, stack: Stack, places: Tensor, owners: Tensor) -> None:
        """``owners`` gives the set of each row of the roots, and then of each place."""
        assert stack.rows is not None and stack.missing is not None
        rows, missing = (
            pooled(each)[:, places] for each in (stack.rows, stack.missing)
        )
        super().__init__(pooled(stack.roots), rows, missing)
        self.owners = owners
        if stack.ones is not None:
            height = stack.roots.shape[1]
            parts = pooled(stack.ones[:, :height]), pooled(stack.ones[:, height:])
            self.ones = tl.concatenate([parts[0], parts[1][:, places]], 1)
            self.sizes = stack.ones.mT @ stack.ones

    def means(self, imputed: Tensor) -> Tensor:
        """Return for each row those of its completed set, (S, 1, N + L, J)."""
        owners = self.owners[self.roots.shape[1] :]
        sums = group_sums(imputed[:, 0].swapaxes(0, 1), owners, len(self.sizes))
        return (sums / self.sizes)[self.owners].swapaxes(0, 1)[:, None]

    def means_at_incomplete_rows(self, imputed: Tensor) -> Tensor:
        """Leave out those of the roots."""
        return self.at_incomplete_rows(self.means(imputed))


def pooled(sets: Tensor) -> Tensor:
    """Put the sets of (K, N, n) below one another, as (1, K N, n)."""
    return stacked_sets(sets[None])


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
