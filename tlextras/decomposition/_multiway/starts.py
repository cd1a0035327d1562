"""Starts for CP and Tucker, drawn on the host."""

from dataclasses import replace
from math import ceil

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...backend import HOST, Array, on_host
from ...constraints import Constraint, Fixed, Unconstrained
from ...constraints.spans import Subspace
from ...data.dense import Dense
from ...data.offsets import regress_on_terms
from ...solver import Options, Run, group_runs, run_als
from .._signs import signs_of
from .model import Model, Parameters
from .stand_in import StandIn, cheap_order
from .sweep import Direct


def draw_starts(target: StandIn, count: int, options: Options) -> list[Parameters]:
    """Return ``count`` starts for a stand-in, the most promising first."""
    model, original = target.model, target.original
    plain = all(each.linear or isinstance(each, Fixed) for each in model.updaters)
    plain &= not model.non_negative
    if count == 0 or (plain and target.data.is_complete):
        return _plain_starts(model, target.data, count, options.rng)
    # A quick fit without the hard parts shows where to look, and with which signs.
    relaxed = [
        each if isinstance(each, Fixed | Subspace) else Unconstrained()
        for each in original.updaters
    ]
    relaxed_model = original.on(original.shape, relaxed, original.bases)
    relaxed_model.non_negative = False
    pilot = filled(replace(target, original=relaxed_model))
    pilot = pilot.truncated() if pilot.is_large() else pilot
    pilot = pilot if target.data.is_complete else pilot.without_offsets()
    sweep = Direct(pilot.model, pilot.data)
    runs = [*map(Run, _plain_starts(pilot.model, pilot.data, count, options.rng))]
    run_als(sweep, runs, options.limited(10, 0), stage="starts", prune=False)
    early = [replace(run) for run in runs]
    settled = runs[: ceil(count / 2)]
    run_als(sweep, settled, options.limited(200, 1e-7), stage="starts", prune=False)
    found = [group[0] for group in group_runs(settled, sweep.noise(options))]
    # Each pilot gives one start, so that starts which agree are independent.
    pilots = found + [a for a, b in zip(early, runs, strict=True) if b not in found]
    starts = [
        target.lower(pilot.lift(run.parameters))
        if at < len(found) or at % 3 or plain
        else _random_start(model, target.data, options.rng)
        for at, run in enumerate(pilots)
    ]
    if model.non_negative:
        return [_without_signs(model, target.data, start) for start in starts]
    return _oriented(model, [_assigned(model, start) for start in starts])


def filled(target: StandIn) -> StandIn:
    """Fill any missing cells from the main effects of the modes."""
    if (data := target.data).is_complete:
        return target
    effects = tuple((mode,) for mode in range(len(data.shape)))
    return StandIn.of(
        data.filled_from(regress_on_terms(data, effects)), target.original
    )


def _plain_starts(
    model: Model, data: Dense, count: int, rng: np.random.Generator
) -> list[Parameters]:
    # The singular vectors of a sparse array only point at its fullest slabs.
    first = _random_start if data.storage == "sparse" else _rational_start
    draws = (_random_start if at else first for at in range(count))
    return [draw(model, data, rng) for draw in draws]


def _random_factors(model: Model, data: Dense, rng: np.random.Generator) -> list[Array]:
    factors = []
    for spare, updater in zip(model.spares, model.updaters, strict=True):
        if spare is None or isinstance(updater, Fixed):
            factors.append(spare)
            continue
        rows = rng.standard_normal(spare.shape)
        if data.storage == "sparse":  # where signs cancel all but the fullest slabs
            rows = np.abs(rows)
        if not updater.sign_free:
            rows = np.abs(rows) if updater.level == "non_negative" else rows.cumsum(1)
        factors.append(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return factors


def _random_start(model: Model, data: Dense, rng: np.random.Generator) -> Parameters:
    factors = tuple(_random_factors(model, data, rng))
    return Parameters(model.starting_core(data, factors), factors)


def _rational_start(model: Model, data: Dense, rng: np.random.Generator) -> Parameters:
    """Take each mode's leading singular vectors, truncating as we go."""
    factors, rest = _random_factors(model, data, rng), data
    for mode in cheap_order(data.shape):
        if mode in model.free_modes():
            rows = rest.leading_rows(mode, len(factors[mode]))
            factors[mode][: len(rows)] = model.long(rows, mode)
            rest = rest.contract(rows, mode)
    if model.diagonal or len(model.free_modes()) < len(factors):
        return Parameters(model.starting_core(data, tuple(factors)), tuple(factors))
    return Parameters(rest.to(HOST).values, tuple(factors))


def _without_signs(model: Model, data: Dense, start: Parameters) -> Parameters:
    """Return a start that a non-negative core can use."""
    pairs = zip(start.factors, model.updaters, strict=True)
    factors = tuple(
        f if f is None or isinstance(updater, Fixed) else np.abs(f)
        for f, updater in pairs
    )
    return Parameters(model.starting_core(data, factors), factors)


def _assigned(model: Model, start: Parameters) -> Parameters:
    """Order the components to suit a mode in which each has a constraint of its own."""
    ordered = [m for m, each in enumerate(model.updaters) if each.keeps_order]
    if len(ordered) != 1 or ordered[0] not in model.free_modes() or model.core_mask:
        return start
    [mode] = ordered
    rows, signs = start.factors[mode], np.array([1, -1])[:, None, None]
    # What the other modes keep of a component, if their signs multiply to 1 or to -1.
    kept = np.ones((2, len(rows)))
    if model.diagonal:
        kept = 1.0 * (signs[:, 0] * start.core >= 0)
        for other in {*model.free_modes()} - {mode}:
            own = _allowed(model.updaters[other], signs * start.factors[other])
            kept = np.maximum(kept * own[0], kept[::-1] * own[1])
    everywhere = signs[..., None] * rows[:, None] * np.ones((len(rows), 1))
    scores = (_allowed(model.updaters[mode], everywhere) * kept[..., None]).max(0)
    order = linear_sum_assignment(scores.T, maximize=True)[1]
    if model.diagonal:
        return Parameters(start.core[order], tuple(f[order] for f in start.factors))
    core = start.core.take(order, mode)
    return start.with_factor(mode, rows[order])._replace(core=core)


def _oriented(model: Model, starts: list[Parameters]) -> list[Parameters]:
    """Give each constrained component the sign that its constraint suits better."""
    modes = [m for m in model.free_modes() if not model.updaters[m].sign_free]
    if not modes:
        return starts
    leads = [
        lead_of(
            model.updaters[mode], np.array([start.factors[mode] for start in starts])
        )
        for mode in modes
    ]
    return [
        _with_signs(model, start, modes, own)
        for start, own in zip(starts, zip(*leads, strict=True), strict=True)
    ]


def _with_signs(
    model: Model, start: Parameters, modes: list[int], leads: tuple[Array, ...]
) -> Parameters:
    signs = [signs_of(lead) for lead in leads]
    free = [mode for mode, each in enumerate(model.updaters) if each.sign_free]
    if model.diagonal and not free:
        # No mode can take up a sign, so the least decided mode yields.
        wrong = np.prod(signs, axis=0) * start.core < 0
        yielding = np.argmin(np.abs(leads), axis=0)
        signs = [
            np.where(wrong & (yielding == at), -s, s) for at, s in enumerate(signs)
        ]
    elif model.diagonal:
        modes = [*modes, free[0]]
        signs.append(signs_of(np.prod(signs, axis=0) * start.core))
    for mode, sign in zip(modes, signs, strict=True):
        core = model.scaled(start.core[None], mode, sign[None])[0]
        start = start.with_factor(mode, start.factors[mode] * sign[:, None])
        start = start._replace(core=core)
    return start


def lead_of(updater: Constraint, rows: Array) -> Array:
    """Return how much more of each row is allowed than of its negative."""
    return _allowed(updater, rows) - _allowed(updater, -rows)


def _allowed(updater: Constraint, rows: Array) -> Array:
    with on_host():
        return (updater.project(rows) ** 2).sum(-1)
