"""Run the starts of an SCA fit.

They run on the sets projected on the leading SCA-P loadings, where a sweep is
cheap, and the best are polished on the data.
"""

from ...backend import Array, on_host
from ...solver import Options, Run, polish, run_als, with_batch
from .closed_form import closed_form
from .explorer import Explorer
from .stack import Stack, completed_axes, leading_axes, principal_axes, square_roots
from .starts import Starts
from .sweeps import Pooled, Solution, Structured

_MARGIN = 2  # axes that the projection keeps beyond Q


def pooled_start(stack: Stack, rank: int) -> Solution:
    """Return SCA-P of the sets with zeros, their means, in the missing cells."""
    fill = stack.zero_fill()
    with on_host():
        sets = stack.filled(with_batch(fill))[0]
    return Solution(None, leading_axes(sets, rank), None, fill)


def _imputed(stack: Stack, rank: int, options: Options) -> Array | None:
    """Return the estimates of SCA-P for the missing cells, if there are any."""
    if stack.rows is None:
        return None
    run = Run(pooled_start(stack, rank))
    run_als(Pooled(stack, rank), [run], options.for_starts(100, 1e-5), stage="impute")
    ran_away = run.sizes[-1] > 2  # on rows with few cells
    return stack.zero_fill() if ran_away else run.parameters.fill


def search(
    sweep: Structured,
    n_obs: Array,
    init: Solution | None,
    options: Options,
    may_skip: bool,
) -> list[Run]:
    """Return a finished run for every start, or with ``may_skip`` a closed form."""
    runs = [] if init is None else [Run(init)]
    if not (count := options.n_starts - len(runs)):
        run_als(sweep, runs, options)
        return runs
    stack, rank = sweep.stack, sweep.ranks[1]
    fill = _imputed(stack, rank, options)
    with on_host():
        sets = stack.filled(with_batch(fill))[0]
    squares, axes = principal_axes(sets)
    if may_skip and (solved := closed_form(sweep, squares, axes, n_obs, options)):
        return [solved]
    useful = int((squares[: rank + _MARGIN] > 1e-12 * squares[0]).sum())
    axes = completed_axes(axes, max(rank, useful))
    small = sweep.on(Stack(square_roots(sets @ axes.T)))
    starts = Starts(small, n_obs, options.rng)
    explorer = Explorer(small, starts, float(squares[rank : len(axes)].sum()), options)

    def lift(solution: Solution) -> Solution:
        return solution._replace(loadings=solution.loadings @ axes, fill=fill)

    if options.n_iter_max < 50 or options.tol == 0:  # all sweeps go to the data
        runs += [Run(lift(start)) for start in starts.first(count)]
        run_als(sweep, runs, options)
        return runs
    if runs:
        run_als(sweep, runs, options)
    found = [Run(start) for start in explorer.explore(count)]
    budget = options.n_iter_max // 20 * 10
    if len(found) < count:  # the others cannot win, and stop after one sweep
        found += map(Run, starts.first(count)[1:])
        budget = 1
    run_als(small, found, options.for_starts(budget), stage="compressed")
    return runs + polish(sweep, found, lift, float(squares[len(axes) :].sum()), options)
