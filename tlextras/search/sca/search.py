"""Run the starts of an SCA fit, or of PARAFAC2 with constrained scores.

Stegeman (2017, section 3.1) takes the best of several runs. Here they run on the sets
projected on the leading SCA-P loadings, where a sweep is cheap. `global_search` helps
them out of local minima there, and the best are refined on the data. A constraint that
it cannot keep comes in afterwards, when all starts go on to the data.

With constrained scores no one kind of start finds all minima, so there are three. Some
are random. Others are first fitted to each set's time courses without PARAFAC2's
constraint, which puts their peaks in about the right places. One is PARAFAC2 with free
scores, which is nearly the solution if there is little noise. ADMM takes hundreds of
sweeps to close its gap, so only the better starts go on.
"""

from dataclasses import replace
from math import inf

import numpy as np
import tensorly as tl

from ...backend import (
    Array,
    Tensor,
    compiled,
    fetch,
    map_arrays,
    repeat_until,
    to_host,
    with_batch,
    without_batch,
)
from ...constraints import Regression
from ...solver import Options, Run, Status, best_run, run_als
from ...tenalg.linalg import polar, row_norms, solve_gram, symmetric_root, unit_rows
from ...updates.sca.parafac2_admm import (
    FIRST_STIFFNESS,
    ConstrainedSolution,
    PARAFAC2Sweep,
    Scores,
)
from ...updates.sca.sca_p import PooledStack, SCAPSweep, pooled
from ...updates.sca.sca_t3 import SCAT3Sweep
from ...updates.sca.sets import SmoothStack, Solution, Stack, cross_products
from ..refinement import Refinement, Subproblem, on_compressed
from ..starts import next_batches
from ..strategy import SCA_AXES, batch_sizes, runs_to_convergence
from .global_search import GlobalSearch
from .perturbations import Perturbations
from .starts import Starts, leading_axes, oriented_for, principal_axes

_NEARBY = 15  # perturbed copies of the start of a resample
_UNCOUPLED_SWEEPS = 10
_STAGE = 90  # sweeps after which the worse half of the starts is dropped
_FINALISTS = 4  # that are never dropped


def sca_p_start(stack: Stack, rank: int, is_exact: bool = False) -> Solution:
    """Return SCA-P of the sets with zeros, their means, in the missing cells."""
    imputed = stack.zero_imputation()
    axes_of = principal_axes if is_exact else leading_axes
    _, loadings = axes_of(stack.completed(imputed), rank)
    return Solution(None, loadings, None, imputed)


def search_sca_p(
    sweep: SCAPSweep,
    rank: int,
    init: Solution | None,
    options: Options,
    is_compressed: bool,
) -> list[Run]:
    """Return the runs of SCA-P, which needs several only under a constraint."""
    stack, updater = sweep.stack, sweep.updaters.loadings
    if stack.rows is None and updater.constraint is None and not is_compressed:
        return [Run(sca_p_start(stack, rank, True), [0.0], status=Status.CONVERGED)]
    runs = [] if init is None else [Run(init)]
    if count := (1 if updater.is_rotatable else options.n_starts) - len(runs):
        starts = [sca_p_start(stack, rank)] * count
        runs += map(Run, oriented_for(sweep.updaters, starts, options.rng))
    _run_pooled(sweep, runs, replace(options, n_starts=len(runs)))
    return runs


def _run_pooled(
    sweep: SCAPSweep, runs: list[Run], options: Options, stage: str = "fit"
) -> None:
    """Advance runs of SCA-P, without the rows that only pad the incomplete ones.

    Compiled sweeps keep those rows, which let resamples share one shape.
    """
    stack, place = sweep.stack, sweep.stack.placement
    if stack.missing is None or isinstance(stack, SmoothStack) or place.compiles:
        run_als(sweep, runs, options, stage)
        return
    is_kept = to_host(stack.missing.sum(-1)) > 0
    is_kept[:, 0] = True
    places, back = np.flatnonzero(is_kept), is_kept.cumsum().reshape(is_kept.shape) - 1
    of_roots = np.arange(len(is_kept)).repeat(stack.roots.shape[1])
    owners = np.concatenate([of_roots, places // is_kept.shape[1]])
    for run in runs:
        imputed = place.run(
            lambda a, at: pooled(a)[:, at], run.parameters.imputed, places
        )
        run.parameters = run.parameters._replace(imputed=imputed)
    one = place.run(PooledStack, stack, places, owners)
    run_als(SCAPSweep(one, sweep.updaters), runs, options, stage)
    for run in runs:
        arrays = run.parameters.imputed, back, stack.missing
        imputed = place.run(lambda a, at, missing: a[0, at] * missing, *arrays)
        run.parameters = run.parameters._replace(imputed=imputed)


def imputed_by_sca_p(stack: Stack, rank: int, options: Options) -> Tensor | None:
    """Estimate the missing cells for the search, which needs complete sets."""
    if stack.rows is None:
        return None
    run = Run(sca_p_start(stack, rank))
    quick = replace(options.aside().limited(100, 1e-5), n_starts=1)
    _run_pooled(SCAPSweep(stack), [run], quick, "impute")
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
    squares, axes = leading_axes(sets, min(SCA_AXES * rank, sets.shape[2]))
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


def search_parafac2(
    sweep: PARAFAC2Sweep,
    free: SCAT3Sweep,
    n_obs: Array,
    init: ConstrainedSolution | None,
    options: Options,
) -> list[Run]:
    """Return a finished run for every start. ``free`` leaves the scores free."""
    starts = [] if init is None else [init]
    if options.n_starts > 1 and options.rational:
        quick = replace(options.aside().limited(300, 1e-6), n_starts=2, verbose=False)
        found = best_run(search_sca(free, n_obs, None, quick), free.noise(quick))
        starts.append(start_from(sweep, found.parameters.loadings, None))
    (n_sets, height, width), rng = sweep.stack.shape(), options.rng
    site = sweep.site(options, 1)  # as the starts are drawn one by one
    placed = options.transfers.placed(sweep, site)
    for at in range(options.n_starts - len(starts)):
        courses = np.zeros((n_sets, sweep.rank, height))  # which a backend may pad
        courses[..., : n_obs.max()] = rng.random((n_sets, sweep.rank, n_obs.max()))
        drawn = courses, rng.random((sweep.rank, width))
        n_sweeps = 0 if at % 2 else _UNCOUPLED_SWEEPS
        starts.append(site.run(_from_draws, placed, *drawn, n_sweeps))
    runs = [*map(Run, starts)]
    live, left = runs, options.n_iter_max
    while live and left:
        halves = len(live) > _FINALISTS and options.tol > 0
        n_sweeps = min(left, _STAGE) if halves else left
        ended = (run.loss for run in runs if run.status is Status.CONVERGED)
        run_als(sweep, live, options.limited(n_sweeps), to_beat=min(ended, default=inf))
        if options.is_stopped:
            break
        live = [run for run in live if run.status is Status.UNFINISHED]
        live, left = sorted(live, key=lambda run: run.loss), left - n_sweeps
        kept = max(_FINALISTS, len(live) // 2)
        for run in live[kept:] if left else ():
            run.status, run.parameters = Status.PRUNED, None
        live = live[:kept]
    return runs


def start_from(
    sweep: PARAFAC2Sweep, loadings: Tensor, imputed: Tensor | None
) -> ConstrainedSolution:
    """Return the start with some loadings (R, J), and their least-squares scores."""
    imputed = sweep.stack.zero_imputation() if imputed is None else imputed
    return sweep.stack.placement.run(_from_loadings, sweep, loadings, imputed)


@compiled
def _from_loadings(
    sweep: PARAFAC2Sweep, loadings: Tensor, imputed: Tensor | None
) -> ConstrainedSolution:
    sets = sweep.stack.completed_batch(with_batch(imputed))[0]
    courses = solve_gram(loadings @ loadings.mT, loadings) @ sets.mT
    if sweep.updaters.loadings.sign_free and not sweep.weights_only:
        kept = [(sweep.project(a) ** 2).sum(0).sum(-1) for a in (courses, -courses)]
        signs = tl.sign(tl.sign(kept[0] - kept[1]) + 0.5)[:, None]
        courses, loadings = signs * courses, signs * loadings
    return _from_courses(sweep, courses, loadings, imputed)


@compiled
def _from_draws(
    sweep: PARAFAC2Sweep, courses: Tensor, loadings: Tensor, n_sweeps: int
) -> ConstrainedSolution:
    imputed = sweep.stack.zero_imputation()
    sets = sweep.stack.completed_batch(with_batch(imputed))[0]
    updater = sweep.updaters.loadings

    def uncoupled_sweep(
        state: tuple[Tensor, Tensor],
    ) -> tuple[tuple[Tensor, ...], bool]:
        courses, loadings = state
        problem = Regression(loadings @ sets.mT, (loadings @ loadings.mT)[None])
        courses = sweep.constraint.update(courses, problem)
        right, gram = ((courses @ each).sum(0)[None] for each in (sets, courses.mT))
        loadings = updater.update(loadings[None], updater.regression(right, gram))[0]
        loadings, lengths = unit_rows(loadings, state[1])
        return (courses * lengths[:, None], loadings), False

    # At about the size of the data.
    courses = courses * (sweep.total / (courses * courses).sum() / sweep.rank) ** 0.5
    state = courses, unit_rows(loadings, loadings)[0]
    return _from_courses(
        sweep, *repeat_until(uncoupled_sweep, state, n_sweeps), imputed
    )


def _from_courses(
    sweep: PARAFAC2Sweep, courses: Tensor, loadings: Tensor, imputed: Tensor | None
) -> ConstrainedSolution:
    """Split time courses (K, R, N) into allowed scores and their weights."""
    courses = sweep.project(courses)
    weights = row_norms(courses)
    flat = sweep.present + 0 * courses  # for a component that a set lacks
    scores = unit_rows(courses, unit_rows(flat, flat)[0])[0]
    root = symmetric_root((scores @ scores.mT).sum(0) / len(scores))
    coupled = root @ polar((root @ scores).mT).mT * sweep.present
    stiffness = tl.stack([each + 0 * weights[0, 0] for each in FIRST_STIFFNESS])
    copies = Scores(scores, coupled, 0 * scores, 0 * scores, root, stiffness)
    start = ConstrainedSolution(copies, loadings, weights.mT, imputed)
    if sweep.weights_only:
        return start
    return without_batch(sweep.normalised(with_batch(start)))
