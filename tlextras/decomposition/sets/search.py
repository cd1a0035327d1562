"""The search for the global minimum of an SCA model.

Local minima arise because each set can settle on wrong weights while the others
hold the core in place. The search works on the host, on the sets projected on the
leading SCA-P loadings, where a sweep is cheap:

1. It sweeps all starts with one score component too many, which opens a way
   around most barriers, and then drops the weakest.
2. It copies the best solutions, redraws the weights of some sets, favouring those
   that fit badly, and sweeps again, until that stops helping.
3. In each round it also tries random weights for every set by itself.

The best solutions are then polished on the data.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...backend import Array, on_host
from ...solver import (
    Options,
    Run,
    best_run,
    group_runs,
    polish,
    run_als,
    with_batch,
    without_batch,
)
from .stack import Stack, square_roots, symmetric_root
from .sweeps import Pooled, Solution, Structured

_MARGIN = 2  # axes that the projection keeps beyond Q
_WIDE, _ROUND = 40, 20  # sweeps of step 1, and of one round of step 2
_PATIENCE, _MOST_ROUNDS = 4, 30


def principal_axes(roots: Array) -> tuple[Array, Array]:
    """Return the pooled sums of squares, descending, and their axes as rows."""
    pooled = roots.reshape(-1, roots.shape[-1])
    if len(pooled) < pooled.shape[1]:
        _, values, axes = np.linalg.svd(pooled, full_matrices=False)
        return values**2, axes
    values, vectors = np.linalg.eigh(pooled.T @ pooled)
    return np.maximum(values[::-1], 0), vectors.T[::-1]


def leading_axes(roots: Array, count: int) -> Array:
    """Return ``count`` orthonormal rows that start with the principal axes."""
    axes = principal_axes(roots)[1][:count]
    if len(axes) == count:
        return axes
    filler = np.random.default_rng(0).normal(size=(count - len(axes), axes.shape[1]))
    return np.linalg.qr(np.vstack([axes, filler]).T)[0].T


def pooled_start(stack: Stack, rank: int) -> Solution:
    """Return SCA-P of the sets with zeros, their means, in the missing cells."""
    fill = stack.zero_fill()
    with on_host():
        sets = stack.filled(with_batch(fill))[0]
    return Solution(None, leading_axes(sets, rank), None, fill)


def search(
    sweep: Structured, n_obs: Array, init: Solution | None, options: Options
) -> list[Run]:
    """Return a finished run for every start."""
    runs = [] if init is None else [Run(init)]
    if not (count := options.n_starts - len(runs)):
        run_als(sweep, runs, options)
        return runs
    stack, rank = sweep.stack, sweep.ranks[1]
    imputing = Run(pooled_start(stack, rank))
    if stack.rows is not None:
        run_als(Pooled(stack, rank), [imputing], options.for_starts(100, 1e-5), stage="impute")
        if imputing.sizes[-1] > 2:  # it has run away on rows with few cells
            imputing = Run(pooled_start(stack, rank))
    fill = imputing.parameters.fill
    with on_host():
        sets = stack.filled(with_batch(fill))[0]
    squares = principal_axes(sets)[0]
    useful = int((squares[: rank + _MARGIN] > 1e-12 * squares[0]).sum())
    axes = leading_axes(sets, max(rank, useful))
    small = sweep.on(Stack(square_roots(sets @ axes.T)))
    explorer = _Explorer(small, n_obs, float(squares[rank : len(axes)].sum()), options)

    def lift(solution: Solution) -> Solution:
        return solution._replace(loadings=solution.loadings @ axes, fill=fill)

    if options.n_iter_max < 50 or options.tol == 0:  # all sweeps go to the data
        runs += [Run(lift(start)) for start in explorer.starts(count)]
        run_als(sweep, runs, options)
        return runs
    if runs:
        run_als(sweep, runs, options)
    found = [Run(start) for start in explorer.explore(count)]
    run_als(small, found, options.for_starts(options.n_iter_max // 20 * 10), stage="compressed")
    return runs + polish(sweep, found, lift, float(squares[len(axes) :].sum()), options)


def best_weights(sweep: Structured, solution: Solution, count: int, options: Options) -> Solution:
    """Try random weights for each set by itself, and keep its best."""
    shape = solution.weights.shape
    lengths = np.linalg.norm(solution.weights, axis=0)
    draws = options.rng.standard_normal((count, *shape))
    draws *= lengths / np.linalg.norm(draws, axis=1, keepdims=True)
    runs = [Run(solution._replace(weights=each)) for each in (solution.weights, *draws)]
    alone = sweep.on(sweep.stack, weights_only=True)
    run_als(alone, runs, replace(options, verbose=False), prune=False)
    with on_host():
        losses = [alone.set_losses(with_batch(run.parameters))[0] for run in runs]
    winners = [runs[at].parameters for at in np.argmin(losses, axis=0)]
    weights = np.array([each.weights[:, k] for k, each in enumerate(winners)]).T
    if solution.fill is None:
        return solution._replace(weights=weights)
    fill = np.array([each.fill[k] for k, each in enumerate(winners)])
    return solution._replace(weights=weights, fill=fill)


@dataclass
class _Explorer:
    """The search on the projected sets. No model does better than ``bound``."""

    sweep: Structured
    n_obs: Array
    bound: float
    options: Options

    def explore(self, count: int) -> list[Solution]:
        """Return ``count`` promising starts."""
        starts, sweep = self.starts(count), self.sweep
        if count == 1 or sweep.ranks[2] == 1:
            return starts
        leader = Run(starts[0])
        self.advance([leader], 10)
        if self.is_optimal(leader):
            return [leader.parameters, *starts[1:]]
        if sweep.mask is None:
            wide = [Run(self.random_start(sweep.ranks[0] + 1)) for _ in starts[1:]]
            self.advance(wide, _WIDE)
            starts[1:] = [self.narrowed(run.parameters) for run in wide]
        runs = [leader, *map(Run, starts[1:])]
        self.advance(runs, _ROUND if sweep.mask is None else _WIDE)
        record, idle = np.inf, 0
        for _ in range(_MOST_ROUNDS):
            leader = best_run(runs, 0.0)
            self.advance([leader], 300, tol=1e-6)
            idle = 0 if leader.loss - self.bound < 0.999 * (record - self.bound) else idle + 1
            record = min(record, leader.loss)
            if idle >= _PATIENCE or self.is_optimal(leader):
                break
            runs = self.offspring(runs)
            self.advance(runs, _ROUND)
        return [run.parameters for run in sorted(runs, key=lambda run: run.loss)]

    def advance(self, runs: list[Run], n_sweeps: int, tol: float = 0) -> None:
        options = self.options.for_starts(n_sweeps, tol)
        run_als(self.sweep, runs, replace(options, verbose=False), prune=False)

    def is_optimal(self, run: Run) -> bool:
        return bool(run.loss <= self.bound + 1e-9 * self.sweep.total)

    def offspring(self, runs: list[Run]) -> list[Run]:
        """Keep the best few, and fill up with changed copies of them."""
        rng, groups = self.options.rng, group_runs(runs, 0.0)
        parents = [group[0] for group in groups[: max(1, len(runs) // 4)]]
        quick = self.options.for_starts(4, 0)
        children = [best_weights(self.sweep, parents[0].parameters, 8, quick)]
        with on_host():
            losses = [self.sweep.set_losses(with_batch(p.parameters))[0] for p in parents]
        for position in range(len(runs) - len(parents) - 1):
            solution = parents[position % len(parents)].parameters
            odds = np.sqrt(np.maximum(losses[position % len(parents)], 0)) + 1e-12
            size = min(len(odds), rng.integers(1, 2 + max(2, len(odds) // 4)))
            chosen = rng.choice(len(odds), size, replace=False, p=odds / odds.sum())
            weights = solution.weights.copy()
            draws = rng.standard_normal((len(weights), size))
            lengths = np.linalg.norm(weights[:, chosen], axis=0)
            weights[:, chosen] = draws * lengths / np.linalg.norm(draws, axis=0)
            children.append(solution._replace(weights=weights))
        return [*parents, *map(Run, children)]

    def starts(self, count: int) -> list[Solution]:
        """Return the rational start, and then random ones."""
        others = (self.random_start(self.sweep.ranks[0]) for _ in range(count - 1))
        return [self.rational_start(), *others]

    def random_start(self, height: int) -> Solution:
        rng, (_, rank, depth) = self.options.rng, self.sweep.ranks
        n_sets, _, width = self.sweep.stack.shape()
        core, loadings = rng.standard_normal((depth, height, rank)), np.eye(rank, width)
        weights = rng.standard_normal((depth, n_sets))
        if self.sweep.mask is not None:
            core = core * self.sweep.mask.mask
            loadings = np.linalg.qr(rng.standard_normal((rank, rank)))[0] @ loadings
        if self.sweep.fixed_weights:
            weights = np.sqrt(self.n_obs / self.n_obs.sum())[None]
        return Solution(core, loadings, weights)

    def rational_start(self) -> Solution:
        """Approximate the symmetric roots of the SCA-P score cross-products."""
        height, rank, depth = self.sweep.ranks
        start = self.random_start(height)
        scores = self.sweep.stack.roots[..., :rank]
        roots = symmetric_root(scores.mT @ scores)
        # Rows beyond Q get a little noise, or they would stay zero.
        noise = 1e-8 * np.abs(roots).max() * start.core
        mixes = np.eye(height, rank) @ roots
        loadings = np.eye(*start.loadings.shape)
        if self.sweep.mask is not None:
            sizes = np.sqrt(np.einsum("kqq,rq->rk", roots**2, self.sweep.mask.mask.any(1)))
            core = (np.eye(height, rank) + 0.01 * start.core) * self.sweep.mask.mask
            return Solution(core, loadings, sizes)
        weights = start.weights
        if not self.sweep.fixed_weights:
            weights = leading_axes(mixes.reshape(len(mixes), -1).T[None], depth)
        return Solution(np.tensordot(weights, mixes, 1) + noise, loadings, weights)

    def narrowed(self, solution: Solution) -> Solution:
        """Drop the weakest score component."""
        gram = (solution.core @ solution.core.mT).sum(0)
        return solution._replace(core=np.linalg.eigh(gram)[1].T[1:] @ solution.core)
