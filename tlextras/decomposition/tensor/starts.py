"""Starts for CP and Tucker, drawn on the host."""

from dataclasses import replace
from math import ceil

import numpy as np

from ...backend import Array, on_host
from ...constraints import Constraint, Fixed, Unconstrained
from ...constraints.spans import Subspace
from ...data.cells import other_axes
from ...data.offsets import remove_offsets
from ...solver import Options, Run, group_runs, run_als
from ..signs import signs_of
from .compression import Compression, cheap_order, contract, leading_rows
from .cp_model import CP
from .model import Model, Parameters
from .sweeps import Direct


def draw_starts(
    model: Model, values: Array, observed: Array | None, count: int, options: Options
) -> list[Parameters]:
    """Return ``count`` starts, the most promising first."""
    relaxed = model.on(
        model.shape,
        [
            each if isinstance(each, Fixed | Subspace) else Unconstrained()
            for each in model.updaters
        ],
    )
    plain = all(each.linear or isinstance(each, Fixed) for each in model.updaters)
    if count == 0 or (plain and observed is None):
        return _plain_starts(model, values, count, options.rng)
    # A quick fit without the hard parts shows where to look, and with which signs.
    filled = values if observed is None else _filled(values, observed, model)
    pilot = Compression.none(filled, relaxed).on_splines()
    pilot = pilot.truncated() if pilot.is_large() else pilot
    sweep = Direct(pilot.model, pilot.values)
    runs = [
        Run(start)
        for start in _plain_starts(pilot.model, pilot.values, count, options.rng)
    ]
    run_als(sweep, runs, options.for_starts(10, 0), stage="starts", prune=False)
    early = [replace(run) for run in runs]
    settled = runs[: ceil(count / 2)]
    run_als(sweep, settled, options.for_starts(200, 1e-7), stage="starts", prune=False)
    groups = group_runs(settled, sweep.noise(options.placement))
    starts = [pilot.lift(group[0].parameters) for group in groups]
    for position in range(len(starts), count):
        if position % 3 or plain:
            starts.append(pilot.lift(early[position].parameters))
        else:
            starts.append(_random_start(model, filled, options.rng))
    return [_oriented(model, start) for start in starts]


def _plain_starts(
    model: Model, values: Array, count: int, rng: np.random.Generator
) -> list[Parameters]:
    return [
        _random_start(model, values, rng)
        if position
        else _rational_start(model, values, rng)
        for position in range(count)
    ]


def _random_factors(model: Model, rng: np.random.Generator) -> list[Array]:
    factors = []
    for spare, updater in zip(model.spares, model.updaters, strict=True):
        if spare is None or isinstance(updater, Fixed):
            factors.append(spare)
            continue
        rows = rng.standard_normal(spare.shape)
        if not updater.sign_free:
            rows = np.abs(rows) if updater.level == "non_negative" else rows.cumsum(1)
        factors.append(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return factors


def _random_start(model: Model, values: Array, rng: np.random.Generator) -> Parameters:
    factors = tuple(_random_factors(model, rng))
    return Parameters(model.starting_core(values, factors), factors)


def _rational_start(
    model: Model, values: Array, rng: np.random.Generator
) -> Parameters:
    """Take each mode's leading singular vectors, truncating as we go."""
    factors, rest = _random_factors(model, rng), values
    for mode in cheap_order(values.shape):
        if mode in model.free_modes():
            rows = leading_rows(rest, mode, len(factors[mode]))
            factors[mode][: len(rows)], rest = rows, contract(rest, rows, mode)
    if isinstance(model, CP) or len(model.free_modes()) < values.ndim:
        rest = model.starting_core(values, tuple(factors))
    return Parameters(rest.astype(np.float64), tuple(factors))


def _filled(values: Array, observed: Array, model: Model) -> Array:
    """Fill the missing cells from the main effects of the modes."""
    guess, rest = np.zeros((), values.dtype), values
    for mode in np.argsort(values.shape, kind="stable").tolist():
        axes = other_axes(values.ndim, (mode,))
        counts = np.maximum(observed.sum(axes, keepdims=True), 1).astype(values.dtype)
        effect = rest.sum(axes, keepdims=True) / counts
        guess, rest = guess + effect, rest - effect * observed
    return remove_offsets(np.where(observed, values, guess), None, model.terms)[1]


def _oriented(model: Model, start: Parameters) -> Parameters:
    """Give each constrained component the sign that its constraint suits better."""
    modes = [m for m in model.free_modes() if not model.updaters[m].sign_free]
    if not modes:
        return start
    leads = [_lead(model.updaters[mode], start.factors[mode]) for mode in modes]
    signs = [signs_of(lead) for lead in leads]
    if isinstance(model, CP) and not any(each.sign_free for each in model.updaters):
        # No mode can take up a sign, so the least decided mode yields.
        wrong = np.prod(signs, axis=0) * start.core < 0
        yielding = np.argmin(np.abs(leads), axis=0)
        signs = [
            np.where(wrong & (yielding == at), -s, s) for at, s in enumerate(signs)
        ]
    for mode, sign in zip(modes, signs, strict=True):
        core = model.scaled(start.core[None], mode, sign[None])[0]
        start = start.with_factor(mode, start.factors[mode] * sign[:, None])
        start = start._replace(core=core)
    if isinstance(model, CP):
        for mode in [m for m, each in enumerate(model.updaters) if each.sign_free][:1]:
            sign = signs_of(start.core)
            start = start.with_factor(mode, start.factors[mode] * sign[:, None])
            start = start._replace(core=start.core * sign)
    return start


def _lead(updater: Constraint, rows: Array) -> Array:
    """Return how much more of each row is allowed than of its negative."""
    with on_host():
        return (updater.project(rows) ** 2 - updater.project(-rows) ** 2).sum(-1)
