"""Simulated problems with the faults of real data, for the tests and the benchmark."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import coo_array

import tlextras as tlx

FIXED_KNOTS = (4, 8, 13, 20, 29)
SHAPES = "broad", "bells", "peak"
VISITS = "complete", "dropouts", "late entries", "15 visits", "8 visits"
UNEVEN = "random", "a late visit", "two campaigns", "log-spaced", "by day"


def cp(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def unit_factors(rng, shape, rank):
    factors = [rng.normal(size=(size, rank)) for size in shape]
    return [each / np.linalg.norm(each, axis=0) for each in factors]


def times_of(spacing, n_times):
    """Return times around 0 to 1. Those "by day" miss the nights of four periods."""
    even = np.linspace(0, 1, n_times)
    return {
        "even": even,
        "random": np.sort(np.random.default_rng(0).random(n_times)),
        "a late visit": np.append(np.linspace(0, 1, n_times - 1), 1.5),
        "two campaigns": np.where(even < 0.5, 1.4 * even, 3 + even),
        "log-spaced": np.geomspace(0.001, 1, n_times),
        "by day": np.arange(n_times) // (n_times // 4)
        + np.arange(n_times) % (n_times // 4) * 2.4 / n_times
        + 0.2,
    }[spacing]


def true_curves(shape, times):
    """Return two smooth curves, (n_times, 2)."""

    def bell(centre, width):
        return np.exp(-(((times - centre) / width) ** 2) / 2)

    rise = 1 / (1 + np.exp(5 - 10 * times))
    pairs = {
        "broad": (np.exp(-3 * times), rise),
        "bells": (bell(0.3, 0.08), bell(0.6, 0.08)),
        "peak": (bell(0.5, 0.03), rise),
    }
    return np.transpose(pairs[shape])


def visits_of(rng, pattern, n_subjects, n_times):
    """Return at which times each subject is seen, (n_subjects, 1, n_times)."""
    shape, times = (n_subjects, 1, n_times), np.arange(n_times)
    if pattern.endswith("visits"):
        return rng.random(shape).argsort(-1) < int(pattern.split()[0])
    # Every second subject stays for 30 to 100% of the time.
    stays = rng.integers(3 * n_times // 10, n_times, (n_subjects, 1, 1))
    stays[::2] = n_times
    seen = (times < stays) | (pattern == "complete")
    return seen[..., ::-1] if pattern == "late entries" else seen


class Outcome(NamedTuple):
    """The relative errors of a fit, its number of knots, and whether it is marked."""

    observed: float  # of the model, against the truth in the observed cells
    curves: float  # the part of the true curves outside the span of the fitted ones
    everywhere: float  # of the model in all cells
    n_knots: int
    degenerate: bool


class Curves(NamedTuple):
    """One cell of the study of smoothing. The noise is over the signal's spread."""

    shape: str = "bells"
    noise: float = 0.5
    visits: str = "complete"
    fibres: tuple[int, int] = (50, 4)
    model: str = "CP"
    n_times: int = 100
    spacing: str = "even"

    def curves(self):
        times = times_of(self.spacing, self.n_times)
        return true_curves(self.shape, times % 1 if self.spacing == "by day" else times)

    def problem(self, seed):
        """Return the data, their true components, and the options of a fit."""
        rng, options = np.random.default_rng(seed), {"random_state": 0}
        first, second = (rng.normal(size=(size, 2)) for size in self.fibres)
        if self.model == "unequal components":
            first = first * [0.1, 1]
        if self.model == "non-negative":
            first, second = abs(first), abs(second)
        truth = cp(first, second, self.curves())
        noise = self.noise * truth.std() * rng.normal(size=truth.shape)
        if self.model == "weights":
            spreads = np.exp(rng.normal(0, 0.5, truth.shape))
            noise, options["cell_weights"] = noise * spreads, spreads**-2
        means = 0
        if self.model == "offsets":
            means, options["offsets"] = rng.normal(0, 5, (len(second), 1)), [1]
        seen = visits_of(rng, self.visits, len(first), self.n_times)
        return np.where(seen, truth + means + noise, np.nan), truth, means, options

    def outcome(self, seed, spline):
        """Fit with a spline, or with None for no smoothing."""
        data, truth, means, options = self.problem(seed)
        if spline:
            period = 1 if self.spacing == "by day" else None
            times = times_of(self.spacing, self.n_times)
            spline = replace(spline, times=times, period=period)
        others = [tlx.NonNegative()] * (self.model == "non-negative")
        rules = {0: others, 1: others, 2: [spline] * bool(spline) + others}
        rules = {mode: listed for mode, listed in rules.items() if listed}
        function = tlx.tucker if self.model == "Tucker" else tlx.parafac
        try:
            fit = function(data, 2, constraints=rules, **options)
        except ValueError:  # a time or a knot span has no data
            return Outcome(np.inf, np.inf, np.inf, 0, False)
        rest, seen = fit.to_tensor() - means - truth, ~np.isnan(data)
        curves = self.curves()
        outside = curves - fit.factors[2] @ np.linalg.lstsq(fit.factors[2], curves)[0]
        return Outcome(
            np.linalg.norm(rest[seen]) / np.linalg.norm(truth[seen]),
            np.linalg.norm(outside) / np.linalg.norm(curves),
            np.linalg.norm(rest) / np.linalg.norm(truth),
            fit.constraints[2].n_knots if spline else 0,
            fit.degenerate,
        )


def curve_cells():
    """List the cells of the study of smoothing."""
    some, cells = ("complete", "dropouts", "15 visits"), []
    for shape in SHAPES:
        cells += [Curves(shape, n, v) for n in (0.03, 0.5, 1.5) for v in VISITS]
        cells += [Curves(shape, 0.5, v, n) for n in ((8, 3), (100, 20)) for v in some]
        cells += [Curves(shape, n, n_times=t) for n in (0.03, 0.5) for t in (30, 60)]
        cells += [
            Curves(shape, noise, visits, n_times=40, spacing=spacing)
            for spacing in UNEVEN
            for noise, visits in (
                (0.03, "complete"),
                (0.5, "complete"),
                (0.5, "15 visits"),
            )
        ]
    models = "Tucker", "offsets", "weights", "non-negative", "unequal components"
    return cells + [Curves(visits=v, model=model) for model in models for v in some]


WEAK_KINDS = (
    "CP",
    "two weak",
    "collinear",
    "offsets",
    "non-negative",
    "smooth",
    "gaps",
    "float32",
    "sparse",
    "Tucker",
    "Tucker with gaps",
)


def finds_weak_component(kind, shape, seed):
    """Tell whether a default fit is as good as one that starts from the truth.

    One of two to five components has a squared weight of 1e-2 to 1e-6 of the others'.
    That weight is 3 to 20 times the largest that the noise could give a component.
    """
    rng, options = np.random.default_rng(seed), {}
    rank, weight = int(rng.integers(2, 6)), 10 ** rng.uniform(-3, -1)
    factors, weights = unit_factors(rng, shape, rank), np.ones(rank)
    weights[-1] = weight
    if kind == "two weak" and rank > 2:
        weights[-2] = 3 * weight
    elif kind == "collinear":
        pairs = zip(factors, unit_factors(rng, shape, 1), strict=True)
        factors = [own + common for own, common in pairs]
    elif kind == "non-negative":
        factors = [each**2 for each in factors]
        options["constraints"] = dict.fromkeys(range(3), tlx.NonNegative())
    elif kind == "smooth":
        times = np.linspace(0, 1, shape[2])[:, None]
        factors[2] = np.exp(-(((times - np.linspace(0.2, 0.8, rank)) / 0.12) ** 2))
        options["constraints"] = {2: tlx.Smooth(n_knots=20)}
    factors = [each / np.linalg.norm(each, axis=0) for each in factors]
    spread = weight / (rng.uniform(3, 20) * np.sqrt(shape).sum())
    data = cp(factors[0] * weights, *factors[1:]) + rng.normal(0, spread, shape)
    if kind == "offsets":
        data, options["offsets"] = data + rng.normal(0, 0.01, (shape[1], 1)), [1]
    elif kind.endswith("gaps"):
        data[rng.random(shape) < rng.choice([0.05, 0.2, 0.5])] = np.nan
    function = tlx.tucker if kind.startswith("Tucker") else tlx.parafac
    best = function(data, rank, init=(weights, factors), **options)
    stored = {"sparse": coo_array, "float32": np.float32}.get(kind, np.asarray)
    fit = function(stored(data), rank, random_state=0, **options)
    return fit.loss - best.loss < 0.1 * weight**2 * np.isfinite(data).mean()


def share_told_apart(sets, seed, n_resamples=100):
    """Return the share of SCA-T3's intervals that exclude the sets' mean weight."""
    fitter = partial(tlx.sca, rank=(3, 3, 2), scale=True)
    found = tlx.selection.bootstrap(
        fitter, sets, n_resamples=n_resamples, random_state=seed
    )
    means = found.fit.set_weights.mean(0)
    return (
        (found.lower.set_weights > means) | (found.upper.set_weights < means)
    ).mean()


def dealt_at_random(sets, seed):
    """Return sets of the same sizes, which differ only by chance."""
    rows = np.random.default_rng(seed).permutation(np.vstack(sets))
    return np.split(rows, np.cumsum([len(each) for each in sets])[:-1])


def distinct_sets(seed):
    """Return twelve sets of 100 rows that do differ."""
    return tlx.simulate.sca(
        [100] * 12, 10, (3, 3, 2), noise=0.3, random_state=seed
    ).data


def visit_table(rng, n_subjects, n_visits=10, n_days=3000):
    """Return a long table of five measures, with two components and mean curves."""
    step = n_days // n_visits
    ids = np.repeat(np.arange(n_subjects), n_visits)
    days = step * np.tile(np.arange(n_visits), n_subjects) + rng.integers(
        0, step, len(ids)
    )
    times = days / n_days
    scores = (
        rng.normal(size=(n_subjects, 2))[ids] * np.c_[np.exp(-times), np.sin(3 * times)]
    )
    values = scores @ rng.normal(size=(2, 5)) + np.outer(times**2, rng.normal(size=5))
    values += rng.normal(0, 0.3, values.shape)
    return pd.DataFrame(values, columns=list("abcde")).assign(id=ids, day=days)


def held_out(fitter, data, given, n_folds=5):
    """Predict the subjects of each fold from their ``given`` cells and the other folds.

    Returns the errors in their other cells, and whether the intervals hold those.
    """
    errors, hits = [], []
    for fold in range(n_folds):
        is_new = np.arange(len(data)) % n_folds == fold
        new = data[is_new]
        found = fitter(data[~is_new]).predict(new.where(given[is_new]))
        wanted = ~given[is_new] & np.isfinite(values := new.values)
        errors.append((values - found.values)[wanted])
        hits.append(((found.lower <= values) & (values <= found.upper))[wanted])
    return np.concatenate(errors), np.concatenate(hits)


def odd_visits(data):
    """Flag the cells of each subject's first, third, fifth visit and so on."""
    visits = np.isfinite(data.values).any(2, keepdims=True)
    return np.broadcast_to(visits.cumsum(1) % 2 == 1, data.shape)


def by_measure(fitter, data, n_folds=5):
    """Return each measure's error and coverage: between visits, and ahead of three."""
    found, values = np.full((2, 2, *data.shape), np.nan), data.values
    for fold in range(n_folds):
        is_new = np.arange(len(data)) % n_folds == fold
        fit, new = fitter(data[~is_new]), values[is_new]
        for task, given in zip(
            found, (odd_visits(data), first_visits(data, 3)), strict=True
        ):
            known = given[is_new]
            predicted = fit.predict(data[is_new].where(known))
            wanted = np.where(known | np.isnan(new), np.nan, 1)
            task[0, is_new] = wanted * (new - predicted.values) ** 2
            task[1, is_new] = wanted * (
                (predicted.lower <= new) & (new <= predicted.upper)
            )
    return found


def first_visits(data, count):
    """Flag the cells of each subject's first visits, in subjects x days x measures."""
    visits = np.isfinite(data.values).any(2, keepdims=True)
    return np.broadcast_to(visits.cumsum(1) <= count, data.shape)


COHORT_UNITS = np.array([1, 100, 0.01])


def cohort(seed, n_subjects=200, effect=0.0, n_visits=7):
    """Return a draw from the mixed model of rank 2, and its noiseless values.

    The three measures have unequal units, and a tenth of their values are missing. The
    second "arm" has a first score that is higher by ``effect`` standard deviations.
    """
    rng, days = np.random.default_rng(seed), np.sort([0, *range(3, 200, 4)])
    times, arms = days / 200, np.arange(n_subjects) % 2
    scores = rng.normal(size=(n_subjects, 2)) + np.outer(effect * arms, [1, 0])
    curves, loadings = [1 + times, np.sin(4 * times)], [[1, 0.5, 0.8], [0.3, 1, -0.6]]
    truth = np.einsum("ir,rt,rj->itj", scores, curves, loadings)
    truth += np.c_[3 * times, np.cos(3 * times), 5 - times**2]
    lags = np.abs(days[:, None] - days)
    root = np.linalg.cholesky(0.1 + 0.5 * np.exp(-lags / 30) + 0.4 * (lags == 0))
    values = truth + root @ rng.normal(size=truth.shape) * [0.2, 0.4, 0.6]
    values[rng.random(truth.shape[:2]).argsort(1) >= n_visits] = np.nan
    values[rng.random(truth.shape) < 0.1] = np.nan
    levels = {"id": np.arange(n_subjects), "day": days, "measure": [*"xyz"]}
    data = xr.DataArray(values * COHORT_UNITS, levels)
    arm = "id", np.array(["control", "drug"])[arms]
    return data.assign_coords(arm=arm), truth * COHORT_UNITS
