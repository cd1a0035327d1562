"""The default spline on times that are uneven, and where its curves have no data."""

import numpy as np
import pytest

import datasets
import tlextras as tlx
from untidy import Curves, cp, visits_of

UNEVEN = {
    "a late visit": (np.r_[np.linspace(0, 10, 30), 15], 0.012),
    "two campaigns": (np.r_[np.linspace(0, 10, 20), np.linspace(40, 50, 20)], 0.005),
    "log-spaced": (np.geomspace(0.01, 100, 40), 0.012),
}


def error(fit, truth, seen=...):
    return np.linalg.norm((fit.to_tensor() - truth)[seen]) / np.linalg.norm(truth[seen])


def with_curves(rng, curves, sizes=(30, 5)):
    return cp(*(rng.uniform(1, 3, (size, curves.shape[1])) for size in sizes), curves)


def bump_and_rise(times):
    return np.c_[np.exp(-((times - 3) ** 2) / 2), 1 / (1 + np.exp(5 - times))]


def fitted(data, spline, rank=2, **options):
    rules = {} if spline is None else {2: spline}
    return tlx.parafac(data, rank, constraints=rules, random_state=0, **options)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("name", UNEVEN)
def test_uneven_times_are_no_worse_than_no_spline(rng, name, missing):
    times, most = UNEVEN[name]
    truth = with_curves(rng, bump_and_rise(times))
    data = rng.normal(truth, 0.1)
    data[rng.random(data.shape) < missing] = np.nan
    smooth, plain = (error(fitted(data, s), truth) for s in (tlx.Smooth(times), None))
    assert smooth <= plain and (missing or smooth <= most)


@pytest.mark.parametrize("name", UNEVEN)
def test_cross_validated_knots_warn_of_gaps(rng, name):
    times = UNEVEN[name][0]
    data = rng.normal(with_curves(rng, bump_and_rise(times)), 0.1)
    with pytest.warns(UserWarning, match='Gaps in the times.*n_knots="auto"'):
        fitted(data, tlx.Smooth(times, n_knots="cv"))


def test_spectra_with_one_far_wavelength():
    data = datasets.cube("amino_fluorescence")[0]
    waves = np.arange(250, 451)
    kept = (waves <= 380) | (waves == 450)
    rules = {1: tlx.Smooth(waves[kept])}
    fit = tlx.parafac(data[:, kept], 3, constraints=rules, random_state=0)
    assert fit.fit_percent == pytest.approx(99.94, abs=0.005)


def test_a_rhythm_that_is_seen_only_by_day(rng):
    hours = (np.arange(7, 21) + 24 * np.arange(3)[:, None]).ravel()
    angles = hours * np.pi / 12
    truth = with_curves(rng, np.c_[np.exp(np.sin(angles)), np.cos(2 * angles)])
    fit = fitted(rng.normal(truth, 0.1), tlx.Smooth(hours, period=24))
    assert error(fit, truth) <= 0.008


@pytest.fixture
def logistic(rng):
    times = np.linspace(0, 10, 30)
    curve = 1 / (1 + np.exp(6 - 1.5 * times))
    truth = cp(rng.normal(1, 0.2, (40, 1)), np.c_[[1, 0.8, 1.2]], curve[:, None])
    return times, truth, rng.normal(truth, 0.05)


def test_a_forecast_stays_near_the_last_value_in_a_wide_interval(logistic):
    times, truth, data = logistic
    fit = fitted(data, tlx.Smooth(times, bounds=(0, 20)), 1)
    found = fit.predict(data, at={2: [5, 10, 12, 20]})
    np.testing.assert_allclose(found.values[..., -1], truth[..., -1], rtol=0.3)
    assert (found.lower[..., -1] < truth[..., -1]).all()
    assert (found.upper[..., -1] > truth[..., -1]).all()
    widths = (found.upper - found.lower).mean((0, 1))
    assert (np.diff(widths) > 0).all() and widths[-1] > 5 * widths[0]


def test_a_forecast_without_a_penalty_warns(logistic):
    times, _, data = logistic
    fit = fitted(data, tlx.Smooth(times, n_knots=3, bounds=(0, 19)), 1)
    with pytest.warns(UserWarning, match="far from their data"):
        found = fit.predict(data, at={2: [5, 19]})
    with pytest.warns(UserWarning, match="far from their data"):
        fit.curves(2, [19])
    widths = (found.upper - found.lower).mean((0, 1))
    assert widths[1] > 5 * widths[0]


@pytest.mark.parametrize("kind", [tlx.Smooth, tlx.Monotone])
def test_bounds_do_not_change_the_fit(logistic, kind):
    times, truth, data = logistic
    narrow, wide = (
        fitted(data, kind(times, n_knots="auto", bounds=bounds), 1)
        for bounds in (None, (0, 15))
    )
    np.testing.assert_allclose(wide.to_tensor(), narrow.to_tensor(), atol=1e-9)
    assert error(wide, truth) < 0.015


@pytest.mark.long
def test_intervals_hold_where_visits_get_rare():
    days, hits = np.arange(100.0), []
    rules = {1: tlx.Smooth(days, offsets=True)}
    for seed in range(12):
        rng = np.random.default_rng(seed)
        truth = cp(rng.normal(size=(200, 1)), np.c_[1 + days / 50], np.c_[[1, 0.5, -1]])
        truth += np.outer(np.sin(days / 12), [2, -1, 1])
        seen = rng.random((200, 100, 1)) < 0.5 * np.exp(-days[:, None] / 14)
        seen[:, 0] = True
        data = np.where(seen, rng.normal(truth, 0.3), np.nan)
        fit = tlx.parafac(data, 1, offsets=[(1, 2)], constraints=rules, n_starts=2)
        found, new = fit.predict(data), rng.normal(truth, 0.3)
        hits.append(((found.lower < new) & (new < found.upper))[:, -10:].mean())
    assert 0.92 < np.mean(hits) < 0.99 and min(hits) > 0.8, hits


@pytest.mark.parametrize("seed", range(20))
def test_float32_chooses_as_float64_does(seed):
    rng, weeks = np.random.default_rng(seed), np.linspace(0, 10, 40)
    truth = cp(rng.normal(size=(12, 2)), rng.normal(size=(3, 2)), bump_and_rise(weeks))
    data = rng.normal(truth, 0.4)
    for spline in (tlx.Smooth(weeks), tlx.Smooth(weeks, n_knots="cv")):
        double, single = (
            fitted(each, spline, n_starts=1, tol=1e-4).constraints[2]
            for each in (data, np.float32(data))
        )
        assert (single.df, single.n_knots) == (double.df, double.n_knots)


@pytest.mark.filterwarnings("ignore::tlextras.DegeneracyWarning")
@pytest.mark.long
def test_free_offsets_with_most_visits_missing():
    times, ratios = np.linspace(0, 10, 40), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = cp(
            rng.normal(size=(60, 2)), rng.normal(size=(3, 2)), bump_and_rise(times)
        )
        truth += rng.normal(size=(3, 40))
        seen = np.broadcast_to(visits_of(rng, "12 visits", 60, 40), truth.shape)
        data = np.where(seen, rng.normal(truth, 0.2), np.nan)
        chosen, five = (
            error(fitted(data, spline, offsets=[(1, 2)]), truth, seen)
            for spline in (tlx.Smooth(times), tlx.Smooth(times, n_knots=5))
        )
        ratios.append(chosen / five)
    assert max(ratios) < 1.05, ratios


@pytest.mark.filterwarnings("ignore::tlextras.DegeneracyWarning")
def test_late_entries_get_tame_scores():
    cell = Curves("bells", 0.5, "late entries")
    outcomes = [cell.outcome(seed, tlx.Smooth()) for seed in range(5)]
    assert np.median([each.everywhere for each in outcomes]) < 0.3, outcomes
