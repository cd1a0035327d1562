"""PARAFAC2 with constrained scores, by AO-ADMM (Roald et al. 2022).

It minimises  sum_k ||X_k - F_k D_k B'||^2  over scores with F_k = P_k H, P_k' P_k = I,
whose columns also meet a constraint. D_k is diagonal, and holds the weights of set k.
No one step projects on both sets. So ADMM keeps a copy of the scores in each, and dual
variables draw the two together. The loss is that of the constrained copy. It may rise
while the copies still differ, and their relative distance is the feasibility gap.

The weights and the loadings need no ADMM, as each constraint solves its own regression.
"""

from typing import NamedTuple

import tensorly as tl

from ...backend import HOST, Cost, Tensor, per_start
from ...backend.placement import CELL, DECOMPOSITION
from ...backend.primitives import eye, solve, tiny
from ...constraints import Constraint
from ...solver import Options, Run, Status, Step, Sweep
from ...solver.stopping import HORIZON
from ...tenalg.linalg import diagonal, inner, polar, row_norms
from .sets import Stack, stacked_sets
from .step1_scores import times_loadings
from .step2_tucker2 import Updaters

_GAP = 0.03  # times the root of ``tol``. With the default, that is 1e-6
_STALLED_GAP = 0.3  # the same for a gap that the stiffest penalty cannot close further
_INNER_STEPS = 3  # of ADMM in each sweep
FIRST_STIFFNESS, _STIFFEST = (0.3, 0.05), 300.0


class Scores(NamedTuple):
    """The variables of ADMM. All but the last two are F_k', (S, K, R, N)."""

    constrained: Tensor
    coupled: Tensor  # P_k H
    constrained_dual: Tensor  # scaled, as is the other
    coupled_dual: Tensor
    root: Tensor  # (S, R, R) H'
    # (S, 2) the penalty parameter over the curvature of the loss, and its floor.
    stiffness: Tensor


class ConstrainedSolution(NamedTuple):
    """The solutions of S starts, laid out as in `Solution`."""

    scores: Scores
    loadings: Tensor  # (S, R, J)
    weights: Tensor  # (S, R, K)
    imputed: Tensor | None = None  # (S, K, N, J)


class PARAFAC2Sweep(Sweep):
    """One outer iteration, on sets that have kept their rows (`Stack.padded`).

    ``present`` (K, 1, N) flags the rows that are no padding. With ``weights_only``,
    the loadings and H stay as they are.
    """

    descends = False

    def __init__(
        self,
        stack: Stack,
        present: Tensor,
        constraint: Constraint,
        updaters: Updaters,
        rank: int,
        weights_only: bool = False,
    ) -> None:
        self.stack, self.present, self.total = stack, present, HOST.put(stack.total())
        self.constraint, self.updaters = constraint, updaters
        self.rank, self.weights_only = rank, weights_only

    def __call__(self, solution: ConstrainedSolution, warm_start: None = None) -> Step:
        """Update the scores, the weights and the loadings, and impute anew."""
        scores, loadings, weights, imputed = solution
        sets = self.stack.completed_batch(imputed)
        projected = times_loadings(sets, loadings).mT  # the B' X_k'
        loading_gram = self.updaters.loading_gram(loadings)[:, None]
        on_weights, on_loadings = self.updaters.weights, self.updaters.loadings

        def rough_weights(weights: Tensor) -> Tensor:
            """Return each set's share of their roughness, which goes with F_k' F_k."""
            return on_weights.roughness(weights)[:, None] / weights.shape[-1]

        # Each set's scores, by regression on B D_k.
        diagonals = weights.mT[..., None]
        gram = diagonals * loading_gram * diagonals.mT
        if on_weights.curves:
            gram = gram + loading_gram * rough_weights(weights)
        scores = self.update_scores(scores, diagonals * projected, gram)

        # Each set's weights, by regression on the R matrices f_kr b_r'.
        found = scores.constrained
        products = found @ found.mT
        grams, right = loading_gram * products, (found * projected).sum(-1).mT
        problem = on_weights.regression(right, grams.sum(1) / grams.shape[1])
        problem = problem._replace(gram=grams.sum(1), level_grams=grams)
        weights = on_weights.update(weights, problem)

        # The loadings, by regression of all sets on the F_k D_k.
        components = (weights.mT[..., None] * found).mT
        stacked = stacked_sets(components)
        right, gram = stacked.mT @ stacked_sets(sets), stacked.mT @ stacked
        sizes = diagonal(gram)
        if on_weights.curves:
            gram = gram + (rough_weights(weights) * products).sum(1)
        problem = on_loadings.regression(right, gram)
        if self.updaters.ridge is not None:
            problem = problem.plus(self.updaters.ridge * on_loadings.term_gram(gram))
        for _ in range(0 if self.weights_only else 2):
            loadings = on_loadings.update(loadings, problem)

        loss = self.total + problem.value(loadings)
        imputed, change = self.stack.impute(imputed, components, loadings)
        squares = inner(sizes, (loadings * loadings).sum(-1))
        solution = ConstrainedSolution(scores, loadings, weights, imputed)
        if not self.weights_only:
            solution = self.normalised(solution)
        return Step(solution, loss + change, squares, gap=gap_of(solution.scores))

    def status(
        self, run: Run, n_swept: int, best: float, options: Options, noise: float
    ) -> Status:
        """End a run once its loss has settled, and its feasibility gap has closed."""
        last, tol = run.losses[-10:], options.tol
        spread = max(last) - min(last)
        widest = (_GAP if run.is_gap_closing else _STALLED_GAP) * tol**0.5
        is_closed = run.gap <= max(widest, 100 * noise / float(self.total))
        if is_closed and len(last) > 4 and spread <= 10 * tol * run.loss + 8 * noise:
            return run.final_status(noise)
        if run.is_nearly_feasible and spread * HORIZON / 10 < run.loss - best - noise:
            return Status.PRUNED
        return Status.UNFINISHED

    def update_scores(self, scores: Scores, right: Tensor, gram: Tensor) -> Scores:
        """Take steps of ADMM for the normal equations  gram F_k' = right  of each set.

        The paper has one penalty parameter for each set. Here each component has its
        own, so that a weak one moves as fast as the others. It includes a share of the
        mean over the sets, which holds the scores where a weight is zero.
        """
        constrained, coupled, constrained_dual, coupled_dual, root, stiffness = scores
        curvature = diagonal(gram)
        curvature = curvature + 0.3 * curvature.sum(1)[:, None] / gram.shape[1]
        rho = (per_start(stiffness[:, 0], curvature) * curvature + tiny(gram))[
            ..., None
        ]
        identity = eye(gram.shape[-1], gram)
        inverse = solve(gram + 2 * rho * identity, identity + 0 * gram)
        for _ in range(_INNER_STEPS):
            copies = constrained - constrained_dual + coupled - coupled_dual
            free = inverse @ (right + rho * copies)
            target = free + constrained_dual
            constrained = self.project(target)
            constrained_dual = target - constrained
            # The projection on F_k = P_k H, by one step each for the P_k and for H.
            target = free + coupled_dual
            bases = polar((root.mT[:, None] @ (rho * target)).mT)
            if not self.weights_only:
                root = (rho * (target @ bases)).sum(1) / rho.sum(1)
            coupled = root[:, None] @ bases.mT * self.present
            coupled_dual = target - coupled
        duals = constrained_dual, coupled_dual
        new = Scores(constrained, coupled, *duals, root, stiffness)
        return _rebalanced(scores, new)

    def project(self, scores: Tensor) -> Tensor:
        """Return the nearest (..., K, R, N) that meet the constraint."""
        weights = self.present + 0 * scores
        return self.constraint.improve(scores, 0.0, weights + tiny(scores)) * weights

    def normalised(self, solution: ConstrainedSolution) -> ConstrainedSolution:
        """Give the columns of B and of H length one, and compensate in the weights."""
        (*copies, root, stiffness), loadings, weights, imputed = solution
        loadings, lengths = self.updaters.loadings.normalised(loadings)
        norms = row_norms(root)[..., None] + tiny(root)
        copies = [each / norms[:, None] for each in copies]
        scores = Scores._make([*copies, root / norms, stiffness])
        return ConstrainedSolution(scores, loadings, lengths @ weights * norms, imputed)

    def cells(self) -> tuple[int, int]:
        """Return the size of the data and of one start's working arrays."""
        (K, N, J), rank = self.stack.shape(), self.rank
        working = 12 * N * rank + rank * self.constraint.workspace(1, N)
        return K * N * J, K * (working + (0 if self.stack.rows is None else 6 * N * J))

    def work(self) -> int:
        """Estimate the cells that one start works through in a sweep."""
        return 1 + sum(self.cells()) // 4

    def cost(self) -> Cost:
        """Count a projection and a polar factor for each set in each inner step."""
        (K, N, J), rank = self.stack.shape(), self.rank
        projection = self.constraint.cost(1, N)
        arithmetic = K * (rank * projection.arithmetic + 4 * DECOMPOSITION)
        step = Cost(arithmetic, 70 + projection.launches)
        size, working = self.cells()
        cost = Cost(2 * rank * size + CELL * working, 120) + _INNER_STEPS * step
        cost += 2 * self.updaters.loadings.cost(rank, J)
        return cost + self.updaters.weights.cost(rank, K)


def gap_of(scores: Scores) -> Tensor:
    """Return the distance of the two copies, relative to their size, (S,)."""
    return _relative_distance(scores.constrained, scores.coupled)


def _rebalanced(old: Scores, new: Scores) -> Scores:
    """Stiffen a start whose gap widens or stays wide, and else relax it a little.

    On a set that is not convex, ADMM cycles if its penalty parameter is too small. But
    a large one makes it crawl. A gap far below the last step is no sign of a cycle.
    Each cycle also raises the floor, so that they end.
    """
    step, gap = _relative_distance(old.coupled, new.coupled), gap_of(new)
    cycles = gap > tl.where(gap > gap_of(old), 0.1 * step, 0.3 * step + 1e-4)
    before, least = new.stiffness[:, 0], new.stiffness[:, 1]
    least = tl.where(cycles, 1.01 * least, least)
    now = tl.maximum(tl.where(cycles, 1.05 * before, 0.99 * before), least)
    stiffness = tl.clip(tl.stack([now, least], axis=1), a_max=_STIFFEST)
    ratio = per_start(before / stiffness[:, 0], new.coupled)
    duals = ratio * new.constrained_dual, ratio * new.coupled_dual
    return Scores(new.constrained, new.coupled, *duals, new.root, stiffness)


def _relative_distance(first: Tensor, second: Tensor) -> Tensor:
    rest = first - second
    return tl.sqrt(inner(rest, rest) / (inner(second, second) + tiny(rest)))
