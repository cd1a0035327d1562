"""One ALS iteration of SCA-T3 (Stegeman 2017, section 3.1).

It minimises  sum_k ||X_k - A_k M_k B'||^2,  M_k = sum_r c_kr G_r,  A_k' A_k = I.

A_k and c_kr have a tilde in the paper, until `results.sca.rescaling`. Each X_k is here
a square root of the set's X_k' X_k, which has the same loss (see `sets.py`). Arrays are
laid out as in `Solution`. `solver.driver` repeats the iteration, and extrapolates.
`textbook.sca_t3` has the algorithm as printed, with the paper's starts and stopping.

Three other models of table 1 are special cases (section 2.2).
SCA-PF2 has G_r zero outside column r, which then holds the correlations of the scores.
SCA-IND has G_r zero outside entry (r, r), and SCA-ECP has R = 1 with fixed weights.
SCA-P would have R = K, but has a sweep of its own.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from ...backend import HOST, Array, Cost, Tensor, compiled
from ...backend.placement import CELL
from ...constraints import Constraint
from ...constraints.fixed import SCACoreMask, parafac2_mask
from ...solver import Step, Sweep
from ...tenalg import jacobi
from ...tenalg.linalg import inner
from . import step2_tucker2 as step2
from .sets import Solution, Stack, flattened
from .step1_scores import JacobiScores, SVDScores, reorthogonalised_vectors
from .step2_tucker2 import Updaters

# Jacobi cycles before a first sweep. With fewer, that sweep would spoil a minimum, and
# its lack of gain would be taken for convergence.
_FIRST_CYCLES = 5


class SCAT3Sweep(Sweep):
    """SCA-T3 and its special cases.

    With ``fixed_weights`` C is not updated, and with ``weights_only`` nothing else is.
    """

    def __init__(
        self,
        stack: Stack,
        ranks: tuple[int, int, int],
        mask: SCACoreMask | None,
        updaters: Updaters,
        fixed_weights: bool = False,
        weights_only: bool = False,
    ) -> None:
        self.stack, self.total, self.ranks = stack, HOST.put(stack.total()), ranks
        self.mask, self.updaters = mask, updaters
        self.fixed_weights, self.weights_only = fixed_weights, weights_only
        self.products: Tensor | None = None  # the X_k' X_k side by side
        self.first_cycles = _FIRST_CYCLES
        self.free_entries = mask  # of the core, if its regression has no Kronecker form
        if mask is None and updaters.ridge is not None and updaters.count():
            self.free_entries = SCACoreMask.full(ranks[2], ranks[1])

    def __call__(self, solution: Solution, warm_start: Tensor | None = None) -> Step:
        """Update the scores, and then the core, the weights and the loadings.

        Step 1 takes Jacobi rotations if it has a `warm_start` for them, else the SVD.
        """
        # Step 1: the A_k, by orthogonal Procrustes.
        if warm_start is None:
            sets = self.stack.completed_batch(solution.imputed)
            scores: Any = SVDScores(sets, solution.loadings, solution.core_slices())
        else:
            scores = self.jacobi_scores(solution).solved(warm_start)
        # Step 2: one iteration of Tucker2 ALS on the slices A_k' X_k.
        solution = self.with_core_and_weights(solution, scores.projected())
        core_slices = self.core_slices(solution)
        right = scores.loadings_right_side(core_slices)
        problem = step2.loadings_regression(solution, right, self.updaters)
        loadings = solution.loadings
        if not self.weights_only:
            loadings = self.updaters.loadings.update(loadings, problem)
            solution = solution._replace(loadings=loadings)
        loss = self.total + problem.value(loadings)
        if solution.imputed is not None:  # EM imputation, which is not in the paper
            components = scores.components(core_slices)
            imputed, change = self.stack.impute(solution.imputed, components, loadings)
            solution, loss = solution._replace(imputed=imputed), loss + change
        if self.weights_only:
            return Step(solution, loss, 0 * loss, scores.vectors)
        solution = self.normalised(solution)
        return Step(solution, loss, inner(solution.core, solution.core), scores.vectors)

    def core_slices(self, solution: Solution) -> Tensor:
        """Return the M_k, (S, P, Q, K)."""
        return solution.core_slices()

    def with_core_and_weights(self, solution: Solution, projected: Tensor) -> Solution:
        """Update the core and then the weights, from the A_k' X_k B (S, P, Q, K)."""
        updaters, weights = self.updaters, solution.weights
        projected = projected.reshape(len(weights), -1, weights.shape[-1])
        if not self.weights_only:
            core = step2.update_core(solution, projected, updaters, self.free_entries)
            solution = solution._replace(core=core)
        if self.fixed_weights:
            return solution
        right = flattened(solution.core) @ projected
        problem = step2.weights_regression(solution, right, updaters)
        return solution._replace(weights=updaters.weights.update(weights, problem))

    def normalised(self, solution: Solution) -> Solution:
        """Move all scale into the core. If they may, B and C become orthonormal."""
        return step2.normalise(solution, self.updaters, self.fixed_weights)

    def set_gains(self, solution: Solution) -> Tensor:
        """Return what is explained of each set, (S, K), after a sweep of the weights.

        That is the sum of squares of its model and its penalty, less the imputed cells.
        """
        gram = step2.weights_regression(solution, None, self.updaters).gram
        gains = (solution.weights * (gram @ solution.weights)).sum(1)
        if solution.imputed is None:
            return gains
        return gains - self.stack.squares(solution.imputed)

    def uses_jacobi(self, n_starts: int) -> bool:
        """Tell whether step 1 of so many starts is quicker by Jacobi rotations."""
        count = n_starts * self.stack.roots.shape[-3]
        return jacobi.is_worthwhile(count, min(self.ranks[:2]))

    def jacobi_scores(self, solution: Solution) -> JacobiScores:
        """Set up step 1 for Jacobi rotations."""
        sets = self.stack.completed_batch(solution.imputed)
        core_slices = self.core_slices(solution)
        return JacobiScores(sets, solution.loadings, core_slices, self.products)

    def warm_start(self, solution: Solution, previous: Tensor | None) -> Tensor | None:
        """Return about the right singular vectors of step 1, for Jacobi rotations."""
        if not self.uses_jacobi(len(solution.core)):
            return None
        if previous is None:
            return _first_vectors(self, solution)
        return reorthogonalised_vectors(previous)

    def prepared(self, n_starts: int) -> Self:
        """Add the cross-products of complete sets, unless they are far larger."""
        sweep, (_, n_rows, J) = copy(self), self.stack.shape()
        if self.uses_jacobi(n_starts) and self.stack.rows is None and 2 * n_rows >= J:
            sweep.products = _side_by_side(self.stack.roots)
        return sweep

    def on(self, stack: Stack, weights_only: bool = False) -> Self:
        """Return the same model for other sets."""
        sweep = copy(self)
        sweep.stack, sweep.total = stack, HOST.put(stack.total())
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

    def cells(self) -> tuple[int, int]:
        """Return the size of the data and of one start's working arrays."""
        K, n_rows, J = self.stack.shape()
        per_row = 6 * max(self.ranks[:2]) + (0 if self.stack.rows is None else 6 * J)
        return K * n_rows * J, K * n_rows * per_row

    def work(self) -> int:
        """Allow for the many small operations of step 1, whose number grows with Q."""
        (K, n_rows, J), Q = self.stack.shape(), self.ranks[1]
        return 1 + K * n_rows * (10 * Q + J) // (8 * Q)

    def cost(self) -> Cost:
        """Count those operations as a cycle of Jacobi rotations has them."""
        (K, _, J), (_, Q, R) = self.stack.shape(), self.ranks
        size, working = self.cells()
        cost = Cost(2 * Q * size + CELL * working, 220 + 45 * Q)
        cost += self.updaters.loadings.cost(Q, J)
        return cost + self.updaters.weights.cost(R, K)


@compiled
def _side_by_side(sets: Tensor) -> Tensor:
    return (sets.mT @ sets).swapaxes(0, 1).reshape(sets.shape[-1], -1)


@compiled
def _first_vectors(sweep: SCAT3Sweep, solution: Solution) -> Tensor:
    return sweep.jacobi_scores(solution).first_vectors(sweep.first_cycles)


class Variant(NamedTuple):
    """What one of the five models lets the sets have."""

    has_core: bool = False  # with ranks (P, Q, R), where the others have one rank
    has_weights: bool = False  # for each set
    correlated: bool = False  # the scores within a set
    free_covariances: bool = False  # in each set

    @property
    def is_unique(self) -> bool:
        """Whether no rotation leaves the model intact."""
        return self.has_weights and not self.has_core

    @property
    def has_equal_covariances(self) -> bool:
        """Whether all sets have the same."""
        return not (self.has_weights or self.free_covariances)

    @property
    def has_signed_weights(self) -> bool:
        """Whether the signs of a set's weights change its covariances."""
        return self.has_weights and (self.has_core or self.correlated)


VARIANTS = {
    "t3": Variant(has_core=True, has_weights=True),
    "p": Variant(correlated=True, free_covariances=True),
    "pf2": Variant(has_weights=True, correlated=True),
    "ind": Variant(has_weights=True),
    "ecp": Variant(),
}


@dataclass(frozen=True)
class Structure:
    """A model's name, its (P, Q, R) as swept, and what else a user has asked of it."""

    model: str
    ranks: tuple[int, int, int]
    core_mask: Array | None = None  # (P, Q, R)
    constraints: Mapping[str, Constraint] = field(default_factory=dict)
    ridge: float = 0.0
    updaters: Updaters | None = None

    @classmethod
    def of(cls, model: str, rank: Any, core_mask: Array | None = None) -> "Structure":
        """Return the structure for checked arguments."""
        if VARIANTS[model].has_core:
            return cls(model, rank, core_mask)
        return cls(model, (rank, rank, rank if VARIANTS[model].has_weights else 1))

    @property
    def variant(self) -> Variant:
        """The entry of the model in `VARIANTS`."""
        return VARIANTS[self.model]

    def mask(self) -> Array | None:
        """Return the free entries of the core as (R, P, Q), or None if all are."""
        if self.variant.is_unique:
            return parafac2_mask(self.ranks[0], self.variant.correlated)
        return None if self.core_mask is None else self.core_mask.transpose(2, 0, 1)

    def sweep(self, stack: Stack) -> SCAT3Sweep:
        """Return the sweep of any model but SCA-P."""
        mask = None if (free := self.mask()) is None else SCACoreMask(free)
        updaters = self.updaters or Updaters.plain(mask is None)
        fixed_weights = self.variant.has_equal_covariances
        return SCAT3Sweep(stack, self.ranks, mask, updaters, fixed_weights)
