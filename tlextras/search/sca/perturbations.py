"""The ways in which an SCA solution can leave a local minimum.

Such minima arise because each set can settle on wrong weights while the others hold
the core in place. A changed copy of a run counts for the start that it comes from.

A set's covariances depend on its weights c only through c c', a matrix of rank one. To
change a sign, a weight must go through zero, where the fit is poor. `Overparameterised`
has a second vector of weights, for scores of their own. That matrix then has rank two,
and a sign is an angle that can change smoothly. A free core also gets a further score
component. The extra parameters are discounted more and more, until they are zero.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from ...backend import Array, Placement, Tensor, compiled, fetch, with_batch
from ...backend.indexing import positions
from ...backend.primitives import eigh
from ...solver import Options, Run, run_als, stacked
from ...tenalg import jacobi
from ...updates.sca.sca_t3 import SCAT3Sweep
from ...updates.sca.sets import Solution
from ..strategy import has_few_masked_sets

_EXTRA_SIZE = 0.3  # the size of what is added, against that of what is there
_MOST_TRIALS = 10  # of other weights for each set
Schedule = tuple[tuple[float, int], ...]  # discounts, each with its number of sweeps


class Overparameterised(SCAT3Sweep):
    """The weights are (S, R, 2K): the first vectors of all sets, then the second."""

    def __init__(self, sweep: SCAT3Sweep, P: int, discount: float) -> None:
        vars(self).update(vars(sweep))
        self.discounts = np.full((P, 2, 1, 1), float(discount))
        self.discounts[: sweep.ranks[0], 0] = 1

    def uses_jacobi(self, n_starts: int) -> bool:
        """Return True, since the M_k may have more rows than the sets."""
        return True

    def core_slices(self, solution: Solution) -> Tensor:
        """Return those of both vectors as one, (S, 2P, Q, K)."""
        n_starts, _, P, rank = solution.core.shape
        slices = solution.core_slices().reshape(n_starts, P, rank, 2, -1)
        core_slices = slices.swapaxes(2, 3)
        return (core_slices * self.discounts).reshape(n_starts, 2 * P, rank, -1)

    def with_core_and_weights(self, solution: Solution, projected: Tensor) -> Solution:
        """Give each vector of weights its rows of the A_k' X_k B."""
        n_starts, _, P, rank = solution.core.shape
        projected = projected.reshape(n_starts, P, 2, rank, -1) * self.discounts
        return super().with_core_and_weights(solution, projected.swapaxes(2, 3))

    def normalised(self, solution: Solution) -> Solution:
        """Also rotate each set's two vectors, so that the second is the smaller."""
        core, _, weights, _ = solution = super().normalised(solution)
        real, half = core[:, :, : self.ranks[0]], weights.shape[-1] // 2
        real = real.reshape(*core.shape[:2], -1)
        images, first = real @ real.mT @ weights, weights[..., :half]
        squares = (weights * images).sum(1)[:, None]
        gap = squares[..., :half] - squares[..., half:]
        cross = 2 * (first * images[..., half:]).sum(1)[:, None]
        rotated = jacobi.rotated(first, weights[..., half:], gap, cross)
        return solution._replace(weights=tl.concatenate(rotated, axis=-1))

    def cells(self) -> tuple[int, int]:
        """Count the wider arrays."""
        data, working = super().cells()
        return data, 2 * working


def with_more_scores(
    solution: Solution, extra: int, rng: np.random.Generator
) -> Solution:
    """Add ``extra`` random score components, on the host."""
    core = solution.core
    rows = rng.standard_normal((len(core), extra, core.shape[2]))
    rows *= _EXTRA_SIZE * np.sqrt((core**2).mean((1, 2), keepdims=True))
    return solution._replace(core=np.concatenate([core, rows], 1))


def with_second_weights(solution: Solution, rng: np.random.Generator) -> Solution:
    """Add random second weights, on the host."""
    weights = solution.weights
    second = rng.standard_normal(weights.shape) * np.sqrt((weights**2).mean(0))
    return solution._replace(weights=np.hstack([weights, _EXTRA_SIZE * second]))


@compiled
def truncated(solution: Solution, P: int, n_sets: int) -> Solution:
    """Drop the second weights, and the score components beyond ``P``."""
    core, _, weights, _ = solution
    if core.shape[1] > P:
        core = eigh((core @ core.mT).sum(0))[1].mT[-P:] @ core
    return solution._replace(core=core, weights=weights[:, :n_sets])


@dataclass
class Perturbations:
    """Each method returns new runs, and leaves those that it was given as they are."""

    sweep: SCAT3Sweep
    options: Options

    def __post_init__(self) -> None:
        self.sweep = copy(self.sweep)
        self.sweep.first_cycles = 1  # more exact sweeps always follow

    @property
    def site(self) -> Placement:
        """Where the solutions are swept, and stay."""
        return self.sweep.site(self.options)

    def advance(
        self,
        runs: list[Run],
        n_sweeps: int,
        tol: float = 0,
        sweep: SCAT3Sweep | None = None,
    ) -> None:
        """Sweep some runs in place, and drop none."""
        options = replace(self.options.limited(n_sweeps, tol), verbose=False)
        if runs and sweep:  # of a larger model
            run_als(sweep, runs, options.aside(), prune=False)
        elif runs:
            run_als(self.sweep, runs, options, prune=False)

    @property
    def extra(self) -> int:
        """The score components too many with which most local minima vanish."""
        P, rank, _ = self.sweep.ranks
        return 0 if self.sweep.mask is not None else 1 + (rank < P)

    def with_extra_scores(self, runs: list[Run], n_sweeps: int) -> list[Run]:
        """Sweep with `extra` score components, and drop the weakest again."""
        runs = self._with_more_scores(runs)
        self.advance(runs, n_sweeps, sweep=self.sweep)
        return self._truncated(runs)

    def annealed(self, runs: list[Run], schedule: Schedule) -> list[Run]:
        """Sweep the `Overparameterised` model with ever larger discounts."""
        P, rng = self.sweep.ranks[0] + self.extra, self.options.rng
        runs = self._with_more_scores(runs)
        runs = [_descendant(r, with_second_weights(r.parameters, rng)) for r in runs]
        for discount, n_sweeps in schedule:
            runs = [_descendant(run, run.parameters) for run in runs]
            sweep = Overparameterised(self.sweep, P, discount)
            self.advance(runs, n_sweeps, sweep=sweep)
        return self._truncated(runs)

    def _with_more_scores(self, runs: list[Run]) -> list[Run]:
        extra, rng = self.extra, self.options.rng
        wider = (with_more_scores(fetch(run.parameters), extra, rng) for run in runs)
        return [*map(_descendant, runs, wider)]

    def _truncated(self, runs: list[Run]) -> list[Run]:
        sizes = self.sweep.ranks[0], len(self.sweep.stack.roots)
        solutions = (self.site.run(truncated, run.parameters, *sizes) for run in runs)
        return [*map(_descendant, runs, solutions)]

    def reweighted(self, runs: list[Run]) -> list[Run]:
        """Let each set try other weights by itself, if it can."""
        if has_few_masked_sets(self.sweep):
            return runs
        solutions, quick = [run.parameters for run in runs], self.options.limited(3, 0)
        count = min(2 * self.sweep.ranks[2], _MOST_TRIALS)
        found = best_weights(self.sweep, solutions, count, quick)
        return [*map(_descendant, runs, found)]

    def with_each_sign_changed(self, run: Run) -> list[Run]:
        """Change the sign of each weight, one at a time."""
        solution = fetch(run.parameters)
        weights = solution.weights
        signs = 1 - 2 * np.eye(weights.size).reshape(-1, *weights.shape)
        return [_descendant(run, solution._replace(weights=weights * s)) for s in signs]

    def perturbed(self, run: Run, count: int, odds: Array | None = None) -> list[Run]:
        """Change the signs of a few weights, or under a free core their directions."""
        solution, rng, found = fetch(run.parameters), self.options.rng, []
        R, n_sets = solution.weights.shape
        for size in rng.integers(1, 2 + n_sets // 4, count):
            weights = solution.weights.copy()
            chosen = rng.choice(n_sets, size, replace=False, p=odds)
            if self.sweep.mask is not None:
                weights[rng.integers(R, size=size), chosen] *= -1
            else:
                draws = rng.standard_normal((R, size))
                lengths = np.linalg.norm([weights[:, chosen], draws], axis=1)
                weights[:, chosen] = draws * lengths[0] / lengths[1]
            found.append(_descendant(run, solution._replace(weights=weights)))
        return found

    def misfit_odds(self, run: Run) -> Array:
        """Return odds (K,) that favour the complete sets which a run fits badly."""
        sweep = self.options.transfers.placed(self.sweep, self.site)
        losses = fetch(self.site.run(_set_losses, sweep, run.parameters))
        odds = np.sqrt(np.maximum(losses, 1e-16 * self.sweep.total))
        return odds / odds.sum()


@compiled
def _set_losses(sweep: SCAT3Sweep, solution: Solution) -> Tensor:
    squares = (sweep.stack.roots**2).sum((1, 2))
    return squares - sweep.set_gains(with_batch(solution))[0]


def _descendant(run: Run, solution: Solution) -> Run:
    return Run(solution, origin=run.origin)


def best_weights(
    sweep: SCAT3Sweep, solutions: list[Solution], count: int, options: Options
) -> list[Solution]:
    """Try ``count`` random weights for each set by itself, and keep its best."""
    alone = sweep.on(sweep.stack, weights_only=True)
    site, trials = alone.site(options), []
    for solution in solutions:
        draws = options.rng.standard_normal((count, *solution.weights.shape))
        trials.append([*map(Run, [solution, *site.run(_redrawn, solution, draws)])])
    runs = [run for trial in trials for run in trial]
    run_als(alone, runs, replace(options.aside(), verbose=False), prune=False)
    swept = ([run.parameters for run in trial] for trial in trials)
    alone = options.transfers.placed(alone, site)
    return [site.run(_best_per_set, alone, each) for each in swept]


@compiled
def _redrawn(solution: Solution, draws: Tensor) -> list[Solution]:
    """Give each set's weights the direction of each draw (R, K) that has one."""
    old, lengths = solution.weights, (draws**2).sum(1)[:, None] ** 0.5
    new = draws * (old**2).sum(0) ** 0.5 / tl.where(lengths > 0, lengths, 1.0)
    return [solution._replace(weights=each) for each in tl.where(lengths > 0, new, old)]


@compiled
def _best_per_set(sweep: SCAT3Sweep, trials: list[Solution]) -> Solution:
    batch = stacked(trials)
    winners = tl.argmax(sweep.set_gains(batch), axis=0)
    sets = positions(len(winners), winners)
    imputed = None if batch.imputed is None else batch.imputed[winners, sets]
    weights = batch.weights.mT[winners, sets].mT
    return trials[0]._replace(weights=weights, imputed=imputed)
