"""Scores and weights of sets that a model was not fitted to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import HOST, Array, Tensor, fetch, on_host
from ...backend.control import as_floats, is_traced, precisely, untraced
from ...constraints import NonNegative, Spline
from ...constraints.combining import has_floor
from ...constraints.splines.sets import for_new_sets, spans_of
from ...data.nearly_empty import without_nearly_empty
from ...data.rows import Chunks, Rows, projected_on
from ...data.sets import Sets, check_rows, read_sets
from ...data.traced import Traced
from ...exceptions import ConvergenceWarning, warn
from ...search.sca.perturbations import best_weights
from ...search.sca.search import start_from
from ...search.sca.wide import RowCompression
from ...solver import N_ITER_MAX, TOL, Options, Run, Status, run_als
from ...tenalg.linalg import solve_gram, symmetric_root
from ...updates.sca.parafac2_admm import PARAFAC2Sweep
from ...updates.sca.sca_p import SCAPSweep
from ...updates.sca.sca_t3 import VARIANTS, SCAT3Sweep, Structure
from ...updates.sca.sets import Solution, Stack, stack_of
from ...updates.sca.step2_tucker2 import Updater, Updaters
from ..diagnostics.unobserved import wild_rows
from ..other_levels import check_new_shape
from ..scores import Prior, score_rows, scoring_map
from .identification import Parts, with_set_signs
from .nearly_empty import regression_scores
from .report import recentred
from .rescaling import orthonormal_bases, scores_of


class Scored(NamedTuple):
    """New sets in their own ``unit``, and their model under a fit."""

    sets: Sets
    scores: Tensor  # as chunks
    weights: Array  # (K, R)
    patterns: Array  # (K, P, J), which multiply the scores
    shrunk: Tensor | None = None  # the scores of nearly empty rows, which `sets` lacks

    def all_scores(self) -> Tensor:
        """Return those of all rows, as chunks."""
        return self.scores if self.shrunk is None else self.scores + self.shrunk

    def mean_squares(self) -> Array:
        """Return the mean of each set's squared residuals."""
        rows = self.sets.rows
        counts = fetch(rows.column_sums(rows.weights)) + 0 * self.patterns[:, 0]
        losses = rows.losses(self.scores, self.patterns)
        return losses * self.sets.unit**2 / counts.sum(1)

    def spreads(self, model: str) -> Array:
        """Return the weights, or without any the root mean squares of the scores."""
        if VARIANTS[model].has_weights:
            return self.weights
        rows = self.sets.rows
        squares = fetch(rows.column_sums(self.scores * self.scores))
        return np.sqrt(squares / self.sets.n_obs[:, None])


def score_sets(fit: Any, new: Any) -> Scored:
    """Find each set's A_k, with the covariances that the fit has, and its weights."""
    given = new, None, fit.centred, fetch(fit.scales), "new", fit.labels
    sets = read_sets(*given, sparse="scores" not in fit.constraints)
    return score_read_sets(fit, sets)


def score_read_sets(fit: Any, sets: Sets) -> Scored:
    """Do the same for sets that are already centred and scaled. This uses them up."""
    if "scores" in fit.constraints:
        return _least_squares(fit, sets)
    rest, aside = without_nearly_empty(sets, max(fit.core.shape[:2]))
    if aside is not None and not VARIANTS[fit.model].free_covariances:
        whole = _least_squares(fit, sets)
        if not wild_rows(whole.sets, whole.scores, whole.patterns):
            return whole
    found = _least_squares(fit, rest)
    if aside is None:
        return found
    rows = found.sets.rows
    products = rows.placement.run(Chunks.products, rows.chunks, *[found.scores] * 2)
    covariances = fetch(products) / rest.n_obs[:, None, None]
    scores = regression_scores(fit, found.sets, aside, found.patterns, covariances)[0]
    return found._replace(shrunk=scores)


def _least_squares(fit: Any, sets: Sets) -> Scored:
    parts, on_scores = fit.parts(), fit.constraints.get("scores")
    parts = replace(parts, loadings=parts.loadings / sets.unit)
    if on_scores is not None and not on_scores.linear:
        return _constrained(fit, sets, parts)
    if on_scores is not None:
        spline = for_new_sets(on_scores, fit, sets)
        least = 1 if VARIANTS[fit.model].free_covariances else len(parts.core)
        sets = replace(sets, spans=spans_of(spline, sets, least))
    loadings, sizes = parts.loadings, np.sqrt(sets.n_obs)
    if sets.rows.has_roots:
        stack = stack_of(sets)
    else:
        stack = RowCompression(sets.rows, np.linalg.qr(loadings)[0].T).stack()
    options = Options(1, 1, 0, np.random.default_rng(0), False, stack.placement)
    updaters = _updaters(fit, len(sizes))
    ones = np.ones((len(sizes), parts.core.shape[2]))
    if VARIANTS[fit.model].free_covariances:
        with on_host():
            rows = updaters.loadings.normalised(loadings.T)[0]
        run = Run(Solution(None, rows, None, stack.zero_imputation()))
        is_smooth = sets.spans is not None
        if stack.ones is not None or (is_smooth and stack.rows is not None):
            sweep: Any = SCAPSweep(stack, updaters, impute_only=True)
            run_als(sweep, [run], options.limited(N_ITER_MAX, 1e-13))
        sets, imputed = recentred(stack, sets, run.parameters.imputed)
        if is_smooth:
            scores = _smooth_sca_p_scores(sets, imputed, loadings, updaters)
        else:
            scores = _sca_p_scores(sets.rows, loadings, updaters)
        return Scored(sets, scores, ones, np.tile(loadings.T, (len(ones), 1, 1)))
    check_rows(sets, len(parts.core))
    root = HOST.run(symmetric_root, fetch(fit.score_covariances)[0])
    core = np.einsum("ap,pqr->raq", root, parts.core)
    fixed = VARIANTS[fit.model].has_equal_covariances
    weights = np.outer(parts.weights[0] + 1e-3 * np.abs(parts.weights).max(), sizes)
    if fixed:
        core, weights = core.sum(0, keepdims=True), sizes[None]
    ranks = (core.shape[1], core.shape[2], len(core))
    sweep = SCAT3Sweep(stack, ranks, None, updaters, fixed, weights_only=True)
    run = Run(Solution(core, loadings.T, weights, stack.zero_imputation()))
    if not fixed:
        run = Run(best_weights(sweep, [run.parameters], 32, options.limited(60))[0])
    run_als(sweep, [run], options.limited(N_ITER_MAX, 1e-13))
    sets, imputed = recentred(stack, sets, run.parameters.imputed)
    weights, rows = fetch(run.parameters.weights), sets.rows
    core_slices = np.tensordot(weights.T, core, 1)
    bases, _ = orthonormal_bases(sets, imputed, loadings, core_slices)
    rotations = sizes[:, None, None] * root
    found = replace(parts, weights=ones * weights.T / sizes[:, None], turns=rotations)
    found = found if updaters.weights.constraint else with_set_signs(found, fit.model)
    scores = scores_of(rows, bases, found.turns)[0]
    return Scored(sets, scores, found.weights, found.core_slices() @ loadings.T)


def _constrained(fit: Any, sets: Sets, parts: Parts) -> Scored:
    """Find non-negative or unimodal scores, by ADMM with the loadings and H fixed."""
    check_rows(sets, rank := len(parts.core))
    stack, present = Stack.padded(sets.rows, sets.centred)
    bound, sizes = fit.constraints["scores"].bind(present.shape[1]), np.sqrt(sets.n_obs)
    floor = Updater(False, NonNegative(), (rank, len(sizes)), 1 + 0 * sizes)
    updaters = Updaters(_updaters(fit, len(sizes)).loadings, floor, fit.ridge)
    sweep = PARAFAC2Sweep(stack, present.mT, bound, updaters, rank, weights_only=True)
    start = start_from(sweep, parts.loadings.T, None)
    root = HOST.run(symmetric_root, fetch(fit.score_covariances).mean(0))
    run = Run(start._replace(scores=start.scores._replace(root=root)))
    rng = np.random.default_rng(0)
    run_als(sweep, [run], Options(1, N_ITER_MAX, TOL, rng, False, stack.placement))
    if run.status is not Status.CONVERGED:
        warn(
            f"The scores of the new sets have not settled in {N_ITER_MAX} sweeps, and "
            f"have a feasibility gap of {run.gap:.2g}.",
            ConvergenceWarning,
        )
    found, place = run.parameters, sets.rows.placement.widest()
    sets = recentred(stack, sets, found.imputed)[0]
    bases = sets.rows.from_padded(place.put(found.scores.constrained).mT)
    scores = scores_of(sets.rows, bases, sizes[:, None, None] * np.eye(rank))[0]
    weights = fetch(found.weights).T / sizes[:, None]
    return Scored(sets, scores, weights, weights[..., None] * parts.loadings.T)


def _updaters(fit: Any, n_sets: int) -> Updaters:
    """Keep of the penalties and constraints what concerns a set by itself."""
    free = Structure.of(fit.model, fit.rank, fit.core_mask).mask() is None
    loadings, weights = (fit.constraints.get(n) for n in ("loadings", "set_weights"))
    floor = NonNegative() if has_floor(weights) else None
    shape = fit.core.shape[2], n_sets
    on_loadings = Updater(free and (loadings is None or loadings.linear))
    if isinstance(loadings, Spline) and loadings.is_penalised:
        on_loadings.curves = loadings.curve_basis()
    on_weights = Updater(free and (weights is None or weights.linear), floor, shape)
    return Updaters(on_loadings, on_weights, fit.ridge)


def _smooth_sca_p_scores(
    sets: Sets, imputed: Tensor | None, loadings: Array, updaters: Updaters
) -> Tensor:
    with on_host():
        weights = solve_gram(updaters.loading_gram(loadings.T), loadings.T)
    scores = sets.rows.projected(weights.T, imputed)
    return sets.rows.placement.run(projected_on, sets.spans, scores)


def _sca_p_scores(rows: Rows, loadings: Array, updaters: Updaters) -> Tensor:
    prior = _prior(loadings, updaters)
    if not rows.has_roots:
        return rows.projected(scoring_map(loadings.T, (), prior)[0], None)
    scores = score_rows(rows.flat(), loadings.T, (), False, prior)
    return rows.placement.put(scores.reshape(*rows.shape[:2], -1))


def _prior(loadings: Array, updaters: Updaters) -> Prior | None:
    """Return what the penalties ask of a row's scores."""
    if updaters.ridge is None and not updaters.loadings.curves:
        return None
    with on_host():
        return Prior.of(updaters.loading_gram(loadings.T) - loadings.T @ loadings)


def traced_scores(fit: Any, new: Any, mode: int) -> list[Tensor] | None:
    """Return the SCA-P scores of traced sets. Other models find theirs by iterating."""
    listed = [*new.values()] if isinstance(new, Mapping) else new
    if not any(map(is_traced, listed if isinstance(listed, list | tuple) else [new])):
        return None
    first = next(filter(None, (Traced.read(each, "new") for each in listed)))
    sets = [
        Traced(x if is_traced(x) else first.constant(fetch(x)), "new") for x in listed
    ]
    is_plain = VARIANTS[fit.model].free_covariances and "scores" not in fit.constraints
    if mode or not is_plain or any(each.shows_gaps() for each in sets):
        first.give_up("transform of SCA, but for the free scores of complete SCA-P,")
        return None
    with untraced():
        loadings, scales = fetch((fit.loadings, fit.scales))
        prior = _prior(loadings, _updaters(fit, 1))
        matrix = first.constant(scoring_map(loadings.T, (), prior)[0] / scales[:, None])
    scores = []
    for each in sets:
        check_new_shape(each.shape, (1, len(scales)), 0)
        rows = as_floats(each.values)
        with precisely(rows):
            scores.append((rows - rows.mean(0) if fit.centred else rows) @ matrix)
    return scores
