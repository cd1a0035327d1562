"""Run the starts of an SCA fit.

Stegeman (2017, section 3.1) takes the best of several runs. Here they run on the sets
projected on the leading SCA-P loadings, where a sweep is cheap. `global_search` helps
them out of local minima there, and the best are refined on the data. A constraint that
it cannot keep comes in afterwards, when all starts go on to the data.
"""

from dataclasses import replace

from ...backend import Array, Tensor, fetch, map_arrays
from ...solver import Options, Run, Status, run_als
from ...updates.sca.sca_p import SCAPSweep
from ...updates.sca.sca_t3 import SCAT3Sweep
from ...updates.sca.sets import Stack, cross_products
from ...updates.sca.solution import Solution
from ..batches import next_batches
from ..refinement import Refinement, Subproblem, on_compressed
from ..strategy import SCA_AXES, batch_sizes, runs_to_convergence
from .global_search import GlobalSearch
from .perturbations import Perturbations
from .starts import Starts, oriented_for, principal_axes

_NEARBY = 15  # perturbed copies of the start of a resample


def sca_p_start(stack: Stack, rank: int) -> Solution:
    """Return SCA-P of the sets with zeros, their means, in the missing cells."""
    imputed = stack.zero_imputation()
    _, loadings = principal_axes(stack.completed(imputed), rank)
    return Solution(None, loadings, None, imputed)


def search_sca_p(
    sweep: SCAPSweep, rank: int, init: Solution | None, options: Options
) -> list[Run]:
    """Return the runs of SCA-P, which needs several only under a constraint."""
    stack, updater = sweep.stack, sweep.updaters.loadings
    if stack.rows is None and updater.constraint is None:
        return [Run(sca_p_start(stack, rank), [0.0], status=Status.CONVERGED)]
    runs = [] if init is None else [Run(init)]
    if count := (1 if updater.is_rotatable else options.n_starts) - len(runs):
        starts = [sca_p_start(stack, rank)] * count
        runs += map(Run, oriented_for(sweep.updaters, starts, options.rng))
    run_als(sweep, runs, replace(options, n_starts=len(runs)))
    return runs


def imputed_by_sca_p(stack: Stack, rank: int, options: Options) -> Tensor | None:
    """Estimate the missing cells for the search, which needs complete sets."""
    if stack.rows is None:
        return None
    run = Run(sca_p_start(stack, rank))
    quick = replace(options.aside().limited(100, 1e-5), n_starts=1)
    run_als(SCAPSweep(stack), [run], quick, "impute")
    diverged = run.sizes[-1] > 2  # which happens in rows with few cells
    return stack.zero_imputation() if diverged else run.parameters.imputed


def best_nearby(sweep: SCAT3Sweep, start: Solution, options: Options) -> Solution:
    """Return the best solution in which a few sets have other weights than at first."""
    perturbations = Perturbations(sweep, options)
    runs = [Run(start), *perturbations.perturbed(Run(start), _NEARBY)]
    perturbations.advance(runs, 20)
    runs = perturbations.reweighted(sorted(runs, key=lambda run: run.loss)[:6])
    perturbations.advance(runs, 20)
    return min(runs, key=lambda run: run.loss).parameters


def search_sca(
    sweep: SCAT3Sweep, n_obs: Array, init: Solution | None, options: Options
) -> list[Run]:
    """Return a finished run for every start. Very many make several searches."""
    (P, Q, R), (K, _, J) = sweep.ranks, sweep.stack.shape()
    n_entries = P * Q * R + Q * J + R * K
    sizes = batch_sizes(options.n_starts, n_entries)
    runs: list[Run] = []
    for size, _ in next_batches(runs, sizes, sweep.noise(options), options):
        own = replace(options, n_starts=size, rational=options.rational and not runs)
        runs += _search(sweep, n_obs, None if runs else init, own)
    return runs


def _search(
    sweep: SCAT3Sweep,
    n_obs: Array,
    init: Solution | None,
    options: Options,
) -> list[Run]:
    runs = [] if init is None else [Run(init)]
    if not (count := options.n_starts - len(runs)):
        run_als(sweep, runs, options)
        return runs
    stack, rank = sweep.stack, sweep.ranks[1]
    imputed = imputed_by_sca_p(stack, rank, options)
    sets = stack.completed(imputed)
    squares, axes = principal_axes(sets, min(SCA_AXES * rank, sets.shape[2]))
    grams = fetch(stack.placement.run(cross_products, sets, axes[:rank]))
    axes = axes[: max(rank, (squares > 1e-12 * squares[0]).sum())]
    small = sweep.on(Stack.projected(sets, axes))
    # Under a mask, weights of one sign leave no choice of signs to search.
    one_sign = sweep.mask is not None and not sweep.updaters.weights.sign_free
    small.updaters = sweep.updaters.unconstrained(weights_too=not one_sign)
    small.stack = map_arrays(small.site(options).put, small.stack)
    starts = Starts(small, grams, n_obs, options.rng, options.rational)
    discarded = squares[len(axes) :].sum() + stack.left_out(imputed)
    bound = float(squares[rank : len(axes)].sum())  # the loss of SCA-P
    is_relaxed = small.updaters.count() < sweep.updaters.count()
    on_small = replace(options, discarded=options.discarded + float(discarded))
    if is_relaxed or imputed is not None:
        on_small = options.aside()
    global_search = GlobalSearch(small, on_small, starts, bound)

    def expand(solution: Solution) -> Solution:
        loadings = fetch(solution.loadings) @ axes
        return solution._replace(loadings=loadings, imputed=imputed)

    if not runs_to_convergence(options):
        expanded = [*map(expand, starts.first(count))]
        runs += map(Run, oriented_for(sweep.updaters, expanded, options.rng))
        run_als(sweep, runs, options)
        return runs
    if runs:
        run_als(sweep, runs, options)
    found = [*map(Run, starts.first(count))] if one_sign else global_search.run(count)
    if global_search.is_optimal(found[0]):
        found = [Run(run.parameters, run.losses[-1:], run.sizes[-1:]) for run in found]
    else:
        found = [Run(run.parameters) for run in found]
        on_compressed(small, found, on_small, options.tol).swept()
    if is_relaxed:
        expanded = [expand(run.parameters) for run in found]
        found = [*map(Run, oriented_for(sweep.updaters, expanded, options.rng))]
        run_als(sweep, found, options)
        return runs + found
    noise = sweep.noise(replace(options, n_starts=1))
    refinement = Refinement(
        lambda start: Subproblem(sweep, start, lambda x: x), None, noise, options
    )
    return runs + refinement.refine(found, expand, float(discarded))
