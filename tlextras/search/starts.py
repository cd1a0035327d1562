"""Starts for CP and Tucker, drawn on the host, and the batches in which starts run."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from math import ceil, inf
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..backend import HOST, Array, fetch, on_host, with_batch, without_batch
from ..constraints import Constraint, Fixed, Unconstrained
from ..constraints.fixed import Pattern
from ..constraints.splines.coefficients import Subspace
from ..data.dense import Dense
from ..data.offsets import regress_on_terms
from ..solver import Options, Run, Status, group_runs, run_als
from ..tenalg.curves import CurveBasis
from ..tenalg.linalg import signs_of
from ..tenalg.products import contraction_order
from ..updates.model import Model, Parameters
from ..updates.penalties import Roughness
from ..updates.sweeps import TensorSweep
from .compression import CompressedTensor, on_spline_bases
from .strategy import ENOUGH_AGREE, choose_sweep, is_large

_FIRST_RIDGE = 0.1  # times the observed share, which shrinks a start by a tenth
_KEPT = 32  # minima whose parameters outlast their batch


def draw_starts(
    target: CompressedTensor,
    count: int,
    options: Options,
    compress: bool,
    is_first: bool,
) -> list[Parameters]:
    """Return ``count`` starts for a tensor. The first of all may be rational."""
    model, original = target.model, target.original
    is_linear, rational = model.has_linear_constraints(), is_first and options.rational
    if count == 0 or (is_linear and target.data.is_complete):
        return _plain_starts(model, target.data, count, options.rng, rational)
    options = options.aside()
    # Pilot fits, without the inequalities and the gaps, supply most of the starts.
    is_listed = target.data.is_listed
    linear = [_linear(original, mode, is_listed) for mode in range(len(model.shape))]
    pilot_model = original.on(original.shape, linear, original.bases)
    pilot_model.non_negative = False
    if is_listed:
        pilot = replace(target, original=pilot_model)
        return _suited(model, target.data, _shrunken_starts(pilot, count, options))
    kept = [each for each in original.penalties if not isinstance(each, Roughness)]
    pilot = replace(target, original=pilot_model.with_penalties(kept))
    pilot = imputed_by_main_effects(pilot, compress)
    pilot = pilot.truncated() if compress and is_large(pilot.data, original) else pilot
    pilot = pilot if target.data.is_complete else pilot.without_offsets()
    sweep = TensorSweep(pilot.model, pilot.data)
    drawn = _plain_starts(pilot.model, pilot.data, count, options.rng, rational)
    runs = [Run(start) for start in drawn]
    run_als(sweep, runs, options.limited(10, 0), stage="starts", prune=False)
    early = [replace(run) for run in runs]
    settled = runs[: ceil(count / 2)]
    run_als(sweep, settled, options.limited(200, 1e-7), stage="starts", prune=False)
    found = [group[0] for group in group_runs(settled, sweep.noise(options))]
    # Each pilot gives one start, so that starts which agree are independent.
    pilots = found + [a for a, b in zip(early, runs, strict=True) if b not in found]
    starts = [
        target.compress(pilot.expand(run.parameters))
        if at < len(found) or at % 3 or is_linear
        else _plain_starts(model, target.data, 1, options.rng, False)[0]
        for at, run in enumerate(pilots)
    ]
    return _suited(model, target.data, starts)


def _linear(model: Model, mode: int, keeps_penalty: bool) -> Constraint:
    """Return a mode's constraint without inequalities.

    In place of a penalty it may get the smoothest curves alone, which costs less.
    """
    updater = model.updaters[mode]
    if updater.penalised is None:
        return updater if isinstance(updater, Fixed | Subspace) else Unconstrained()
    if keeps_penalty:
        return Subspace(updater.penalised)
    rows = updater.penalised.rows
    rows = rows[: max(2 * len(updater.penalised.leading) // 3, model.widths()[mode])]
    return Subspace(CurveBasis(rows, None, rows))


def _smoothed(model: Model, start: Parameters) -> Parameters:
    """Smooth the penalised factors, whose roughness would rule the first sweep."""
    for mode, updater in enumerate(model.updaters):
        if updater.penalised:
            curves = updater.penalised.smoothed(start.factors[mode])
            with on_host():
                batch = with_batch(start.with_factor(mode, curves))
                start = without_batch(model.normalised(batch, mode))
    return start


def _shrunken_starts(
    pilot: CompressedTensor, count: int, options: Options
) -> list[Parameters]:
    """Sweep random starts under a strong ridge, for data that are mostly missing.

    Imputing would tell little there, and without the ridge a level with few cells
    throws a random start far off. Splines start as slow waves.
    """
    data, rng, starts = pilot.data, options.rng, []
    model = pilot.original.with_ridge(_FIRST_RIDGE * data.observed_share(0).mean())
    for _ in range(count):
        factors = list(model.fallbacks)
        for mode in model.free_modes():
            rows = rng.standard_normal(factors[mode].shape)
            span = model.updaters[mode].span()
            if span is not None and not model.updaters[mode].penalised:
                rows = rng.standard_normal((len(rows), len(span))).cumsum(1) @ span
            factors[mode] = (
                np.linalg.qr(rows.T)[0].T if len(rows) <= rows.shape[1] else rows
            )
        core = rng.standard_normal(model.core_shape())
        core = core if model.core_mask is None else core * model.core_mask.mask
        starts.append(_smoothed(model, Parameters(core, tuple(factors))))
    sweep = choose_sweep(model, data, 0.0)
    runs = [Run(sweep.wrap(start)) for start in starts]
    run_als(sweep, runs, options.limited(10, 0), stage="starts", prune=False)
    return [fetch(sweep.unwrap(run.parameters)) for run in runs]


def _suited(model: Model, data: Dense, starts: list[Parameters]) -> list[Parameters]:
    """Give starts the order and the signs that suit the constraints."""
    for mode, updater in enumerate(model.updaters):
        if isinstance(updater, Pattern):
            starts = [_in_order_of(updater, model, mode, start) for start in starts]
    if model.non_negative:
        return [_without_signs(model, data, start) for start in starts]
    return _oriented(model, starts)


def _in_order_of(
    pattern: Pattern, model: Model, mode: int, start: Parameters
) -> Parameters:
    """Give each place of a pattern the component of which it allows most."""
    rows = start.factors[mode]
    each_everywhere = np.repeat(rows[:, None], len(rows), axis=1)
    allowed = np.maximum(*(_allowed(pattern, s * each_everywhere) for s in (1, -1)))
    order = linear_sum_assignment(allowed.T, maximize=True)[1]
    if model.diagonal:
        return Parameters(
            start.core[order], tuple(each[order] for each in start.factors)
        )
    return start.with_factor(mode, rows[order])._replace(
        core=start.core.take(order, mode)
    )


def imputed_by_main_effects(
    target: CompressedTensor, compress: bool
) -> CompressedTensor:
    """Impute any missing cells from the main effects of the modes."""
    if (data := target.data).is_complete:
        return target
    effects = tuple((mode,) for mode in range(len(data.shape)))
    data = data.imputed_from(regress_on_terms(data, effects))
    return (on_spline_bases if compress else CompressedTensor.of)(data, target.original)


def _plain_starts(
    model: Model, data: Dense, count: int, rng: np.random.Generator, rational: bool
) -> list[Parameters]:
    drawn = _random_factors(model, data, rng, count)
    first = _rational_start if rational and not data.has_dominant_slabs else _start_of
    starts = [
        (_start_of if at else first)(model, data, f) for at, f in enumerate(drawn)
    ]
    return [_smoothed(model, start) for start in starts]


def _random_factors(
    model: Model, data: Dense, rng: np.random.Generator, count: int
) -> list[tuple[Array, ...]]:
    """Draw the factors of some starts, each with unit rows."""
    modes = model.free_modes()
    ends = np.cumsum([0, *(model.fallbacks[mode].size for mode in modes)])
    draws = rng.standard_normal((count, ends[-1]))
    if data.has_dominant_slabs:  # where signs cancel all but the fullest slabs
        draws = np.abs(draws)
    factors: list[Any] = [[fallback] * count for fallback in model.fallbacks]
    for mode, (start, end) in zip(modes, pairwise(ends), strict=True):
        rows = draws[:, start:end].reshape(count, *model.fallbacks[mode].shape)
        if not (updater := model.updaters[mode]).sign_free:
            rows = np.abs(rows) if updater.level == "non_negative" else rows.cumsum(-1)
        factors[mode] = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    return [*zip(*factors, strict=True)]


def _starting_core(model: Model, data: Dense, factors: tuple[Array, ...]) -> Array:
    """Return small equal weights for CP, and for Tucker the data times the factors."""
    if model.diagonal:
        return np.full(len(factors[0]), 0.1 * np.sqrt(data.total / len(factors[0])))
    for mode in contraction_order(data.shape):
        if factors[mode] is not None:
            data = data.contract(model.compressed(factors[mode], mode), mode)
    core = data.to(HOST).values
    core = np.abs(core) if model.non_negative else core
    return core if model.core_mask is None else core * model.core_mask.mask


def _start_of(model: Model, data: Dense, factors: tuple[Array, ...]) -> Parameters:
    return Parameters(_starting_core(model, data, factors), factors)


def _rational_start(
    model: Model, data: Dense, factors: tuple[Array, ...]
) -> Parameters:
    """Put each mode's leading singular vectors into random factors, by an HOSVD."""
    rest = data
    for mode in contraction_order(data.shape):
        if mode in model.free_modes():
            rows = rest.leading_rows(mode, len(factors[mode]))
            factors[mode][: len(rows)] = model.expanded(rows, mode)
            rest = rest.contract(rows, mode)
    if model.diagonal or len(model.free_modes()) < len(factors):
        return _start_of(model, data, factors)
    return Parameters(rest.to(HOST).values, factors)


def _without_signs(model: Model, data: Dense, start: Parameters) -> Parameters:
    """Return a start that a non-negative core can use."""
    pairs = zip(start.factors, model.updaters, strict=True)
    factors = tuple(
        f if f is None or isinstance(updater, Fixed) else np.abs(f)
        for f, updater in pairs
    )
    return _start_of(model, data, factors)


def _oriented(model: Model, starts: list[Parameters]) -> list[Parameters]:
    """Give each constrained component the sign that its constraint suits better."""
    modes = [m for m in model.free_modes() if not model.updaters[m].sign_free]
    if not modes:
        return starts
    factors = {m: np.array([start.factors[m] for start in starts]) for m in modes}
    preferences = [sign_preference(model.updaters[m], factors[m]) for m in modes]
    per_start = zip(starts, zip(*preferences, strict=True), strict=True)
    return [_with_signs(model, start, modes, own) for start, own in per_start]


def _with_signs(
    model: Model, start: Parameters, modes: list[int], preferences: tuple[Array, ...]
) -> Parameters:
    signs = [signs_of(preference) for preference in preferences]
    free = [mode for mode, each in enumerate(model.updaters) if each.sign_free]
    if model.diagonal and not free:
        # No mode can take up a sign, so the least decided mode yields.
        wrong = np.prod(signs, axis=0) * start.core < 0
        yielding = np.argmin(np.abs(preferences), axis=0)
        signs = [np.where(wrong & (yielding == m), -s, s) for m, s in enumerate(signs)]
    elif model.diagonal:
        modes = [*modes, free[0]]
        signs.append(signs_of(np.prod(signs, axis=0) * start.core))
    for mode, sign in zip(modes, signs, strict=True):
        core = model.scaled(start.core[None], mode, sign[None])[0]
        start = start.with_factor(mode, start.factors[mode] * sign[:, None])
        start = start._replace(core=core)
    return start


def oriented_component(
    model: Model, vectors: list[Array], places: dict[int, int]
) -> list[Array]:
    """Change the signs of two vectors at a time, to suit the constraints of ``places``.

    Those give the component of each mode that a vector is to replace.
    """
    preferences = np.zeros(len(vectors))
    for mode, at in places.items():
        if not model.updaters[mode].sign_free:
            rows = np.tile(vectors[mode], (len(model.fallbacks[mode]), 1))
            preferences[mode] = sign_preference(model.updaters[mode], rows)[at]
    signs = signs_of(preferences)
    signs[np.abs(preferences).argmin()] *= signs.prod()  # the least decided yields
    return [sign * vector for sign, vector in zip(signs, vectors, strict=True)]


def sign_preference(updater: Constraint, rows: Array) -> Array:
    """Return how much more of each row is allowed than of its negative."""
    return _allowed(updater, rows) - _allowed(updater, -rows)


def _allowed(updater: Constraint, rows: Array) -> Array:
    with on_host():
        return (updater.project(rows) ** 2).sum(-1)


def next_batches(
    runs: list[Run], sizes: list[int], noise: float, options: Options
) -> Iterator[tuple[int, float]]:
    """Yield each size that is still needed, and the best loss so far.

    The caller adds each batch to ``runs``. ``noise`` is the rounding error of a loss.
    """
    yield sizes[0], inf
    holding: list[Run] = []
    known = 0
    for size in sizes[1:]:
        is_done = options.may_end_early and _are_enough(runs, noise, options)
        if is_done or options.is_stopped:
            return
        holding = [run for run in holding + runs[known:] if run.parameters is not None]
        lowest, known = min(holding, key=lambda run: run.loss), len(runs)
        kept = {lowest, *(group[0] for group in group_runs(holding, noise)[:_KEPT])}
        for run in {*holding} - kept:
            run.parameters = None
        yield size, lowest.loss


def _are_enough(runs: list[Run], noise: float, options: Options) -> bool:
    """Tell whether some starts agree, or all diverge where sweeps are costly."""
    best = group_runs(runs, noise)[0]
    if best[0].status is Status.DIVERGING and options.is_costly:
        return all(run.status is not Status.CONVERGED for run in runs)
    return len(best) >= ENOUGH_AGREE and best[0].status is Status.CONVERGED
