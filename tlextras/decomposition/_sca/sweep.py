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
from ...backend.linalg import (
    diagonal,
    eye,
    inner,
    partial_polar,
    solve_gram,
)
from ...backend.products import apply_rows, dot_rows
from ...solver import Sweep
from .._core_mask import CoreMask
from .rules import Rules
from .stack import Stack

_PASSES = 2  # over a masked core, which settles slowly, for each update of the A_k
_COLD_CYCLES = 2  # of Jacobi rotations, before the first sweep


class Solution(NamedTuple):
    """A batch of solutions. The A_k follow from it, and are not kept."""

    core: Tensor  # (S, R, P, Q)
    loadings: Tensor  # (S, Q, J)
    weights: Tensor  # (S, R, K)
    fill: Tensor | None = None

    def mixes(self) -> Tensor:
        """Return the M_k, (S, K, P, Q)."""
        n_starts, rank, *shape = self.core.shape
        flat = self.weights.mT @ self.core.reshape(n_starts, rank, -1)
        return flat.reshape(n_starts, -1, *shape)


def _stacked(matrices: Tensor) -> Tensor:
    """Put the sets of (S, K, M, n) below one another."""
    return matrices.reshape(matrices.shape[0], -1, matrices.shape[-1])


def _flat(matrices: Tensor) -> Tensor:
    return matrices.reshape(*matrices.shape[:2], -1)


def project(sets: Tensor, loadings: Tensor) -> Tensor:
    """Return the X_k B, (S, K, M, Q), by one product."""
    product = dot_rows(loadings, _stacked(sets)).mT
    return product.reshape(-1, *sets.shape[1:3], loadings.shape[1])


_straightened, _turned = compiled(jacobi.straightened), compiled(jacobi.turned_axes)


@compiled
def _cold(sweep: "Structured", solution: Solution) -> tuple[Tensor, Tensor]:
    """Return the targets of the A_k, and identities as their first axes."""
    targets = sweep.targets(sweep.stack.filled(solution.fill), solution)[0]
    return targets, eye(targets.shape[-1], targets) + 0 * targets[..., :1, :]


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
            scores = _stacked(project(sets, self.dual(loadings)))
            cross = apply_rows(scores.mT, _stacked(sets))
            if rule.constraint is not None:
                cross = rule.best(loadings, cross, self._with_ridge(scores.mT @ scores))
            loadings = rule.normalised(cross)[0]
        scores = project(sets, self.dual(loadings))
        fill, excess = self.stack.refill(solution.fill, scores, loadings)
        products = _stacked(scores).mT @ _stacked(scores)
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
        self.passes = 1 if mask is None else _PASSES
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
        if memory is not None:
            return _straightened(memory)
        count = len(solution.weights) * self.stack.roots.shape[-3]
        if not jacobi.is_worthwhile(count, self.n_axes(solution)):
            return None
        targets, axes = _cold(self, solution)
        for _ in range(_COLD_CYCLES):
            axes = _turned(targets, axes)
        return axes

    def n_axes(self, solution: Solution) -> int:
        """Return the number of columns of `targets`."""
        return solution.core.shape[2]

    def targets(self, sets: Tensor, solution: Solution) -> tuple[Tensor, Tensor | None]:
        """Return the matrices whose polar factors are the A_k, or are after a mix."""
        return project(sets, solution.loadings) @ solution.mixes().mT, None

    def remembering(self, solution: Solution, axes: Tensor | None) -> tuple[Any, ...]:
        """Sweep, with polar factors from the ``axes`` of the last sweep if given."""
        sets = self.stack.filled(solution.fill)
        targets, mix = self.targets(sets, solution)
        if axes is None:
            bases = partial_polar(targets)
        else:
            bases, axes = jacobi.near_polar(targets, axes)
        slices = bases.mT @ sets  # A_k' X_k, to which all else is fitted
        if mix is not None:
            shape = len(slices), -1, solution.core.shape[2], slices.shape[-1]
            slices = (mix @ slices).reshape(shape)
        for _ in range(1 if self.weights_only else self.passes):
            solution = self.with_best_mixes(
                solution, project(slices, solution.loadings)
            )
            mixes = solution.mixes()
            cross = _stacked(mixes).mT @ _stacked(slices)
            gram = _stacked(mixes).mT @ _stacked(mixes)
            if (ridge := self.rules.ridge) is not None:
                core, _, weights, _ = solution
                image = self.rules.weights.separate(weights @ weights.mT) @ _flat(core)
                sizes = _stacked(core).mT @ _stacked(image.reshape(core.shape))
                gram = gram + ridge * self.rules.loadings.separate(sizes)
            if not self.weights_only:
                loadings = self.rules.loadings.best(solution.loadings, cross, gram)
                solution = solution._replace(loadings=loadings)
        loadings, fill, excess = solution.loadings, None, 0.0
        if solution.fill is not None:
            fill, excess = self.stack.refill(solution.fill, bases @ mixes, loadings)
        loss = self.total + excess + inner(loadings, gram @ loadings - 2 * cross)
        solution = solution._replace(fill=fill)
        if self.weights_only:
            return solution, loss, 0 * loss, axes
        solution = self.normalised(solution)
        return solution, loss, inner(solution.core, solution.core), axes

    def with_best_mixes(self, solution: Solution, targets: Tensor) -> Solution:
        """Update the core and then the weights, from the A_k' X_k B (S, K, P, Q)."""
        core, loadings, weights, _ = solution
        metric, rules = loadings @ loadings.mT, self.rules
        if not self.weights_only:
            cross = (weights @ _flat(targets)).reshape(core.shape)
            core = self._best_core(cross, weights @ weights.mT, metric)
        if not self.fixed_weights:
            gram = _flat(core) @ _flat(core @ metric[:, None]).mT
            if rules.ridge is not None:
                gram = gram + self._weight_penalty(core, metric)
            weights = rules.weights.best(weights, _flat(core) @ _flat(targets).mT, gram)
        return solution._replace(core=core, weights=weights)

    def _weight_penalty(self, core: Tensor, metric: Tensor) -> Tensor:
        """Return the matrix (S, R, R) by which the ridge meets a set's weights."""
        rules = self.rules
        image = core @ rules.loadings.separate(metric)[:, None]
        return rules.ridge * rules.weights.separate(_flat(core) @ _flat(image).mT)

    def _best_core(self, cross: Tensor, gram: Tensor, metric: Tensor) -> Tensor:
        """Solve for the core, from the Gram matrices of the weights and loadings."""
        rules, mask = self.rules, self.row_mask or self.mask
        if mask is None:
            core = _stacked(solve_gram(gram, _flat(cross)).reshape(cross.shape))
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
        core = core @ mix.mT[:, None]
        if not self.fixed_weights:
            weights, mix = self.rules.weights.normalised(weights)
            core = (mix @ _flat(core)).reshape(core.shape)
        return Solution(core, loadings, weights, fill)

    def set_gains(self, solution: Solution) -> Tensor:
        """Return what is explained of each set, (S, K), after a sweep of the weights.

        That is the sum of squares of its model and its penalty, less that of the fill.
        """
        model = solution.mixes() @ solution.loadings[:, None]
        gains = _flat(model * model).sum(-1)
        if self.rules.ridge is not None:
            core, loadings, weights, _ = solution
            penalty = self._weight_penalty(core, loadings @ loadings.mT)
            gains = gains + (weights * (penalty @ weights)).sum(1)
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
