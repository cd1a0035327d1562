"""The ALS sweeps of the SCA models.

SCA-T3 is X_k = A_k M_k B' with orthonormal A_k and M_k = sum_r c_kr G_r. Three of
its sisters are the same with less freedom: SCA-PF2 has G_r zero outside column r,
SCA-IND has it zero outside entry (r, r), and SCA-ECP has R = 1 and fixed weights.
"""

from copy import copy
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from ...backend import Array, Tensor, compiled, jacobi
from ...backend.linalg import diagonal, inner, solve_gram
from ...backend.products import apply_rows
from ...solver import Sweep
from .._core_mask import CoreMask
from .rules import Rules
from .slices import Exact, Rotated, by_entry, by_start, project, stacked_sets
from .stack import Stack

_PASSES = 2  # over a masked core, which settles slowly, for each costly SVD
# Jacobi cycles before a first sweep. With fewer, that sweep would spoil a minimum, and
# its lack of gain would pass for convergence.
_COLD_CYCLES = 5


class Solution(NamedTuple):
    """A batch of solutions. The A_k follow from it, and are not kept."""

    core: Tensor  # (S, R, P, Q)
    loadings: Tensor  # (S, Q, J)
    weights: Tensor  # (S, R, K)
    fill: Tensor | None = None

    def mixes(self) -> Tensor:
        """Return the M_k, (S, P, Q, K)."""
        flat = _flat(self.core).mT @ self.weights
        return flat.reshape(len(flat), *self.core.shape[2:], -1)


def _flat(matrices: Tensor) -> Tensor:
    return matrices.reshape(*matrices.shape[:2], -1)


@compiled
def _side_by_side(sets: Tensor) -> Tensor:
    return (sets.mT @ sets).swapaxes(0, 1).reshape(sets.shape[-1], -1)


@compiled
def _straightened(axes: Tensor) -> Tensor:
    return by_start(jacobi.straightened(by_entry(axes)), len(axes))


@compiled
def _first_axes(sweep: "Structured", solution: Solution) -> Tensor:
    return sweep.rotated(solution).first_axes(sweep.cold_cycles)


class Pooled(Sweep):
    """SCA-P by iteration: a principal component analysis of the filled sets.

    With ``fill_only``, the loadings stay as they are, and must be normalised.
    """

    def __init__(
        self, stack: Stack, rules: Rules | None = None, fill_only: bool = False
    ) -> None:
        self.stack, self.total = stack, np.array(stack.total())
        self.rules, self.fill_only = rules or Rules.plain(True), fill_only

    def __call__(self, solution: Solution) -> tuple[Solution, Tensor, Tensor]:
        """Update the loadings, the scores and the fill."""
        sets, rule = self.stack.filled(solution.fill), self.rules.loadings
        loadings = solution.loadings
        if not self.fill_only:
            scores = stacked_sets(project(sets, self.dual(loadings)))
            cross = apply_rows(scores.mT, stacked_sets(sets))
            if rule.constraint is not None:
                cross = rule.best(loadings, cross, self._with_ridge(scores.mT @ scores))
            loadings = rule.normalised(cross)[0]
        scores = project(sets, self.dual(loadings))
        fill, excess = self.stack.refill(solution.fill, scores, loadings)
        products = stacked_sets(scores).mT @ stacked_sets(scores)
        gain = inner(products, self._with_ridge(loadings @ loadings.mT))
        solution = Solution(None, loadings, None, fill)
        return solution, self.total + excess - gain, diagonal(products).sum(-1)

    def dual(self, loadings: Tensor) -> Tensor:
        """Return the rows whose products with the data are the best scores."""
        rule = self.rules.loadings
        if rule.mixes and rule.constraint is None and self.rules.ridge is None:
            return loadings
        return solve_gram(self._with_ridge(loadings @ loadings.mT), loadings)

    def _with_ridge(self, gram: Tensor) -> Tensor:
        ridge = self.rules.ridge
        return (
            gram if ridge is None else gram + ridge * self.rules.loadings.separate(gram)
        )

    def cells(self) -> tuple[int, int]:
        """Return the size of the data and of one start's working arrays."""
        return prod(self.stack.shape()), 6 * prod(self.stack.shape())

    def work(self) -> int:
        """Count the filled copies of the sets too."""
        return self.cells()[1]


class Structured(Sweep):
    """SCA-T3 and its special cases.

    ``mask`` is (R, P, Q). With ``fixed_weights`` C is not updated, and with
    ``weights_only`` nothing else is.
    """

    def __init__(
        self,
        stack: Stack,
        ranks: tuple[int, int, int],
        mask: Array | None = None,
        fixed_weights: bool = False,
        weights_only: bool = False,
        rules: Rules | None = None,
    ) -> None:
        self.rules = rules = rules or Rules.plain(mask is None)
        self.stack, self.total, self.ranks = stack, np.array(stack.total()), ranks
        self.mask = None if mask is None else CoreMask(mask)
        self.fixed_weights, self.weights_only = fixed_weights, weights_only
        self.products: Tensor | None = None
        self.passes = 1 if mask is None else _PASSES
        self.cold_cycles = _COLD_CYCLES
        self.row_mask = None  # that of every row, if they are alike, as in SCA-PF2
        if mask is not None and (mask == mask[:, :1]).all():
            self.row_mask = CoreMask(mask[:, 0])
        elif self.mask is not None:
            self.same_row = self.mask.pairs(np.eye(ranks[0])[None], 1)
        elif rules.ridge is not None and rules.count():  # which has no Kronecker form
            self.row_mask = CoreMask(np.ones((ranks[2], ranks[1]), bool))

    def on(self, stack: Stack, weights_only: bool = False) -> Self:
        """Return the same model for other sets."""
        sweep = copy(self)
        sweep.stack, sweep.total = stack, np.array(stack.total())
        sweep.weights_only = weights_only
        return sweep

    def prepared(self, n_starts: int) -> Self:
        """Add the cross-products of complete sets, unless they are far larger."""
        sweep, (_, height, width) = copy(self), self.stack.shape()
        if self.rotates(n_starts) and self.stack.rows is None and width <= 2 * height:
            sweep.products = _side_by_side(self.stack.roots)
        return sweep

    def data(self) -> tuple[Tensor, Tensor]:
        """Return the roots of complete sets, and their sum of squares."""
        return self.stack.roots, self.total

    def with_data(self, data: Any) -> Self:
        """Return this sweep with other `data`."""
        sweep, (roots, total) = copy(self), data or (None, None)
        sweep.stack, sweep.total = Stack(roots), total
        return sweep

    def __call__(self, solution: Solution) -> tuple[Solution, Tensor, Tensor]:
        """Update the A_k, then the core and the weights, then the loadings."""
        return self.remembering(solution, None)[:3]

    def recall(self, solution: Solution, memory: Tensor | None) -> Tensor | None:
        """Return about the right singular vectors of the targets, if there are many."""
        if not self.rotates(len(solution.core)):
            return None
        return _first_axes(self, solution) if memory is None else _straightened(memory)

    def rotates(self, n_starts: int) -> bool:
        """Tell whether so many starts are better swept by Jacobi rotations."""
        count = n_starts * self.stack.roots.shape[-3]
        return jacobi.is_worthwhile(count, min(self.ranks[:2]))

    def rotated(self, solution: Solution) -> Rotated:
        """Return the small matrices that rotations work on."""
        sets, mixes = self.stack.filled(solution.fill), self.mixes(solution)
        return Rotated(sets, solution.loadings, mixes, self.products)

    def mixes(self, solution: Solution) -> Tensor:
        """Return the M_k that meet the data."""
        return solution.mixes()

    def remembering(self, solution: Solution, axes: Tensor | None) -> tuple[Any, ...]:
        """Sweep, with polar factors from the ``axes`` of the last sweep if given."""
        slices = (
            Exact(self.stack.filled(solution.fill), solution.loadings, solution.mixes())
            if axes is None
            else self.rotated(solution).solved(axes)
        )
        for _ in range(self.passes if axes is None and not self.weights_only else 1):
            solution = self.with_best_mixes(solution, slices.targets(solution.loadings))
            mixes, gram = self.mixes(solution), self._loading_gram(solution)
            cross = slices.cross(mixes)
            if not self.weights_only:
                loadings = self.rules.loadings.best(solution.loadings, cross, gram)
                solution = solution._replace(loadings=loadings)
        loadings, fill, excess = solution.loadings, None, 0.0
        if solution.fill is not None:
            scores = slices.scores(mixes)
            fill, excess = self.stack.refill(solution.fill, scores, loadings)
        loss = self.total + excess + inner(loadings, gram @ loadings - 2 * cross)
        solution = solution._replace(fill=fill)
        if self.weights_only:
            return solution, loss, 0 * loss, slices.axes
        solution = self.normalised(solution)
        return solution, loss, inner(solution.core, solution.core), slices.axes

    def _loading_gram(self, solution: Solution) -> Tensor:
        """Return the sum of the M_k' M_k, with the ridge."""
        core, gram, rules = (
            solution.core,
            solution.weights @ solution.weights.mT,
            self.rules,
        )

        def between(middle: Tensor) -> Tensor:
            image = (middle @ _flat(core)).reshape(core.shape)
            return stacked_sets(core).mT @ stacked_sets(image)

        if rules.ridge is None:
            return between(gram)
        sizes = rules.loadings.separate(between(rules.weights.separate(gram)))
        return between(gram) + rules.ridge * sizes

    def with_best_mixes(self, solution: Solution, targets: Tensor) -> Solution:
        """Update the core and then the weights, from the A_k' X_k B (S, P, Q, K)."""
        core, loadings, weights, _ = solution
        targets = targets.reshape(len(core), -1, weights.shape[-1])
        metric, rules = loadings @ loadings.mT, self.rules
        if not self.weights_only:
            cross = (weights @ targets.mT).reshape(core.shape)
            core = self._best_core(cross, weights @ weights.mT, metric)
        if not self.fixed_weights:
            gram = self._weight_gram(core, metric)
            weights = rules.weights.best(weights, _flat(core) @ targets, gram)
        return solution._replace(core=core, weights=weights)

    def _weight_gram(self, core: Tensor, metric: Tensor) -> Tensor:
        """Return the matrix (S, R, R) that a set's weights meet, with the ridge."""
        rules = self.rules

        def between(middle: Tensor) -> Tensor:
            image = (stacked_sets(core) @ middle).reshape(core.shape)
            return _flat(core) @ _flat(image).mT

        if rules.ridge is None:
            return between(metric)
        sizes = rules.weights.separate(between(rules.loadings.separate(metric)))
        return between(metric) + rules.ridge * sizes

    def _best_core(self, cross: Tensor, gram: Tensor, metric: Tensor) -> Tensor:
        """Solve for the core, from the Gram matrices of the weights and loadings."""
        rules, mask = self.rules, self.row_mask or self.mask
        if mask is None:
            core = stacked_sets(solve_gram(gram, _flat(cross)).reshape(cross.shape))
            core = solve_gram(metric, core.mT).mT.reshape(cross.shape)
            return core if rules.ridge is None else core / (1 + rules.ridge)
        last = len(mask.indices) - 1
        hessian = mask.pairs(gram, 0) * mask.pairs(metric, last)
        if rules.ridge is not None:
            own = mask.pairs(rules.weights.separate(gram), 0)
            own = own * mask.pairs(rules.loadings.separate(metric), last)
            hessian = hessian + rules.ridge * own
        if self.row_mask is None:
            return mask.solve(cross, hessian * self.same_row)
        return mask.solve(cross.mT, hessian).mT  # one small system serves all rows

    def normalised(self, solution: Solution) -> Solution:
        """Move all scale into the core. If they may, B and C become orthonormal."""
        core, loadings, weights, fill = solution
        loadings, mix = self.rules.loadings.normalised(loadings)
        core = (stacked_sets(core) @ mix.mT).reshape(core.shape)
        if not self.fixed_weights:
            weights, mix = self.rules.weights.normalised(weights)
            core = (mix @ _flat(core)).reshape(core.shape)
        return Solution(core, loadings, weights, fill)

    def set_gains(self, solution: Solution) -> Tensor:
        """Return what is explained of each set, (S, K), after a sweep of the weights.

        That is the sum of squares of its model and its penalty, less that of the fill.
        """
        core, loadings, weights, _ = solution
        gram = self._weight_gram(core, loadings @ loadings.mT)
        gains = (weights * (gram @ weights)).sum(1)
        if solution.fill is None:
            return gains
        sets = self.stack.filled(solution.fill)
        return gains - _flat(sets * sets).sum(-1)

    def cells(self) -> tuple[int, int]:
        """Return the size of the data and of one start's working arrays."""
        n_sets, height, width = self.stack.shape()
        filled = 0 if self.stack.rows is None else 6 * width
        return n_sets * height * width, n_sets * height * (
            6 * max(self.ranks[:2]) + filled
        )

    def work(self) -> int:
        """Count the ten or so arrays with a small matrix for each set."""
        n_sets, height, width = self.stack.shape()
        return n_sets * height * (10 * self.ranks[1] + width)
