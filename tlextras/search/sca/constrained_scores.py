"""The starts of PARAFAC2 with constrained scores, and their runs.

No one kind of start finds all minima, so there are three. Some are random. Others are
first fitted to each set's time courses without PARAFAC2's constraint, which puts their
peaks in about the right places. One is PARAFAC2 with free scores, which is nearly the
solution if there is little noise.

ADMM takes hundreds of sweeps to close its gap, so only the better starts go on.
"""

from dataclasses import replace
from math import inf

import numpy as np
import tensorly as tl

from ...backend import Array, Tensor, compiled, repeat_until, with_batch, without_batch
from ...constraints import Regression
from ...solver import Options, Run, Status, best_run, run_als
from ...tenalg.linalg import row_norms, solve_gram, symmetric_root, unit_rows
from ...tenalg.orthonormal import polar
from ...updates.sca.parafac2_admm import (
    FIRST_STIFFNESS,
    ConstrainedSolution,
    PARAFAC2Sweep,
    Scores,
)
from ...updates.sca.sca_t3 import SCAT3Sweep
from .search import search_sca

_UNCOUPLED_SWEEPS = 10
_STAGE = 90  # sweeps after which the worse half of the starts is dropped
_FINALISTS = 4  # that are never dropped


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
