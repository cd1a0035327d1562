"""Run the starts of an SCA fit.

They run on the sets projected on the leading SCA-P loadings, where a sweep is
cheap, and the best are polished on the data. A constraint that the search there cannot
keep comes in afterwards, when all starts go on to the data.
"""

from dataclasses import replace

from ...backend import Array, Tensor, fetch, map_arrays
from ...solver import Options, Route, Run, Status, refine, run_als
from .explorer import Explorer
from .moves import Moves
from .stack import Stack, cross_products, principal_axes
from .starts import Starts, obeying
from .sweep import Pooled, Solution, Structured

_NEARBY = 15  # disturbed copies of the start of a resample
_AXES = 3  # that the projection keeps for each loading component


def pooled_start(stack: Stack, rank: int) -> Solution:
    """Return SCA-P of the sets with zeros, their means, in the missing cells."""
    fill = stack.zero_fill()
    return Solution(None, principal_axes(stack.completed(fill), rank)[1], None, fill)


def search_pooled(
    sweep: Pooled, rank: int, init: Solution | None, options: Options
) -> list[Run]:
    """Return the runs of SCA-P, which needs several only under a constraint."""
    stack, rule = sweep.stack, sweep.rules.loadings
    if stack.rows is None and rule.constraint is None:
        return [Run(pooled_start(stack, rank), [0.0], status=Status.CONVERGED)]
    runs = [] if init is None else [Run(init)]
    if count := (1 if rule.mixes else options.n_starts) - len(runs):
        starts = [pooled_start(stack, rank)] * count
        runs += map(Run, obeying(sweep.rules, starts, options.rng))
    run_als(sweep, runs, replace(options, n_starts=len(runs)))
    return runs


def _imputed(stack: Stack, rank: int, options: Options) -> Tensor | None:
    """Return the estimates of SCA-P for the missing cells, if there are any."""
    if stack.rows is None:
        return None
    run = Run(pooled_start(stack, rank))
    quick = replace(options.limited(100, 1e-5), n_starts=1)
    run_als(Pooled(stack), [run], quick, stage="impute")
    ran_away = run.sizes[-1] > 2  # on rows with few cells
    return stack.zero_fill() if ran_away else run.parameters.fill


class _Direct(Route):
    """The stack is small already, so it needs no stand-in that moves."""

    def __init__(self, sweep: Structured, options: Options) -> None:
        self.sweep, self.noise = sweep, sweep.noise(replace(options, n_starts=1))

    def sweep_data(self, run: Run, options: Options, to_beat: float) -> None:
        run_als(
            self.sweep,
            [run],
            options,
            stage="polish",
            to_beat=to_beat,
            rest_tol=options.tol,
        )


def nearby(sweep: Structured, start: Solution, options: Options) -> Solution:
    """Return the best solution in which a few sets have other weights than at first."""
    moves = Moves(sweep, options)
    runs = [Run(start), *moves.disturbed(Run(start), _NEARBY)]
    moves.advance(runs, 20)
    runs = moves.reweighted(sorted(runs, key=lambda run: run.loss)[:6])
    moves.advance(runs, 20)
    return min(runs, key=lambda run: run.loss).parameters


def search(
    sweep: Structured,
    n_obs: Array,
    init: Solution | None,
    options: Options,
) -> list[Run]:
    """Return a finished run for every start."""
    runs = [] if init is None else [Run(init)]
    if not (count := options.n_starts - len(runs)):
        run_als(sweep, runs, options)
        return runs
    stack, rank = sweep.stack, sweep.ranks[1]
    fill = _imputed(stack, rank, options)
    sets = stack.completed(fill)
    squares, axes = principal_axes(sets, min(_AXES * rank, sets.shape[2]))
    grams = fetch(stack.placement.run(cross_products, sets, axes[:rank]))
    axes = axes[: max(rank, (squares > 1e-12 * squares[0]).sum())]
    small = sweep.on(Stack.projected(sets, axes))
    # Under a mask, weights of one sign leave no choice of signs to search.
    signed = sweep.mask is not None and not sweep.rules.weights.sign_free
    small.rules = sweep.rules.relaxed(weights_too=not signed)
    small.passes = 1  # a second costs more here than it gains
    small.stack = map_arrays(options.site(small.work()).put, small.stack)
    starts, lost = Starts(small, grams, n_obs, options.rng), squares[len(axes) :].sum()
    explorer = Explorer(small, options, starts, float(squares[rank : len(axes)].sum()))

    def lift(solution: Solution) -> Solution:
        return solution._replace(loadings=fetch(solution.loadings) @ axes, fill=fill)

    if options.n_iter_max < 50 or options.tol == 0:  # all sweeps go to the data
        lifted = [*map(lift, starts.first(count))]
        runs += map(Run, obeying(sweep.rules, lifted, options.rng))
        run_als(sweep, runs, options)
        return runs
    if runs:
        run_als(sweep, runs, options)
    found = [*map(Run, starts.first(count))] if signed else explorer.explore(count)
    if explorer.is_optimal(found[0]):
        found = [Run(run.parameters, run.losses[-1:], run.sizes[-1:]) for run in found]
    else:
        found, budget = [Run(run.parameters) for run in found], options.n_iter_max // 20
        run_als(small, found, options.limited(10 * budget), stage="compressed")
    if small.rules.count() < sweep.rules.count():
        lifted = [lift(run.parameters) for run in found]
        found = [*map(Run, obeying(sweep.rules, lifted, options.rng))]
        run_als(sweep, found, options)
        return runs + found
    return runs + refine(_Direct(sweep, options), found, lift, float(lost), options)
