"""Within a fit, smoothness is chosen on the curves that the fibres share."""

import dask.array as da
import numpy as np
import pytest
from scipy.sparse import coo_array

import datasets
import tlextras as tlx
from helpers import host


def with_curves(rng, sizes, curves):
    factors = [rng.normal(size=(size, 2)) for size in sizes]
    return np.einsum("ir,jr,kr->ijk", *factors, curves)


def bells(rng):
    times = np.linspace(0, 1, 100)[:, None]
    truth = with_curves(rng, (50, 4), np.exp(-(((times - [0.3, 0.6]) / 0.08) ** 2) / 2))
    return truth, truth + 0.02 * rng.normal(size=truth.shape)


def fitted(data, spline, function=tlx.parafac, **options):
    constraints = {} if spline is None else {2: spline}
    return function(data, 2, constraints=constraints, random_state=0, **options)


def error(fit, truth):
    return np.linalg.norm(host(fit.to_tensor()) - truth) / np.linalg.norm(truth)


@pytest.mark.long_on("jax")
@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_one_dropout_does_not_flatten_the_curves(backend, rng, function):
    truth, data = bells(rng)
    data[0, :, 50:] = np.nan
    assert error(fitted(data, tlx.Smooth(), function), truth) < 0.01


@pytest.mark.parametrize("options", ["none", "offsets", "weights"])
def test_irregular_visits(rng, options):
    truth, data = bells(rng)
    seen = rng.random((50, 1, 100)).argsort(-1) < 15
    given = {}
    if options == "offsets":
        levels, given = rng.normal(0, 5, (4, 1)), {"offsets": [1]}
        truth, data = truth + levels, data + levels
    elif options == "weights":
        given = {"cell_weights": rng.uniform(0.2, 1, data.shape)}
    fit = fitted(np.where(seen, data, np.nan), tlx.Smooth(), **given)
    assert np.sqrt(((fit.to_tensor() - truth) ** 2).mean()) < 0.02  # the noise


def test_noise_does_not_flatten_a_peak(rng):
    times = np.linspace(0, 1, 60)
    peak = np.exp(-(((times - 0.5) / 0.03) ** 2) / 2)
    truth = with_curves(rng, (100, 20), np.c_[peak, 1 / (1 + np.exp(5 - 10 * times))])
    data = truth + 2 * truth.std() * rng.normal(size=truth.shape)
    assert error(fitted(data, tlx.Smooth()), truth) < error(fitted(data, None), truth)


def test_plain_curves_get_few_knots(rng):
    times = np.linspace(0, 1, 60)
    truth = with_curves(rng, (20, 5), np.c_[times, times**2 - times])
    data = truth + truth.std() / 2 * rng.normal(size=truth.shape)
    assert fitted(data, tlx.Smooth(n_knots="cv")).constraints[2].n_knots <= 4
    assert fitted(data, tlx.Smooth()).constraints[2].df <= 6


def test_the_reading_study_keeps_its_knots_when_a_pupil_leaves():
    scores, weeks = datasets.reading()
    scores = scores.copy()
    scores[6, :, weeks > 20] = np.nan
    fit = tlx.tucker(
        scores, (2, 1, 2), constraints={2: tlx.Smooth(weeks, n_knots="cv")}
    )
    assert fit.constraints[2].n_knots == 6


@pytest.mark.parametrize("offsets", [[], [1], [1, 2]], ids=str)
@pytest.mark.parametrize("stored", [coo_array, da.from_array])
def test_every_storage_is_as_smooth(monkeypatch, rng, stored, offsets):
    monkeypatch.setattr("tlextras.data.limits.SMALL_CELLS", 10)
    data = bells(rng)[1] + 0.3 * bool(offsets)
    first, second = (
        fitted(each, tlx.Smooth(), offsets=offsets, n_starts=1, tol=0, n_iter_max=1)
        for each in (data, stored(data))
    )
    assert first.constraints[2].df == second.constraints[2].df > 10


def test_noisy_rows_do_not_flatten_the_loadings_of_sca(rng):
    times = np.linspace(0, 1, 60)[:, None]
    loadings = np.exp(-(((times - [0.3, 0.6]) / 0.04) ** 2) / 2)
    truth = [rng.normal(size=(200, 2)) @ loadings.T for _ in range(4)]
    sets = [each + 0.6 * rng.normal(size=each.shape) for each in truth]
    fit = tlx.sca(sets, 2, model="p", constraints={"loadings": tlx.Smooth()})
    rest = np.linalg.lstsq(fit.loadings, loadings)[1]
    assert rest.sum() < 0.02 * (loadings**2).sum()


def test_scoring_single_fibres_tells_of_those_that_are_short(rng):
    data = bells(rng)[1]
    data[0, :, 50:] = np.nan
    with pytest.warns(UserWarning, match="rule out .* numbers of knots"):
        tlx.knot_scores(data, 2)


def test_noise_does_not_spoil_the_dorrit_spectra(rng):
    truth = datasets.dorrit().values
    data = truth + truth.std() * rng.normal(size=truth.shape)
    smooth, plain = (
        error(tlx.parafac(data, 4, constraints=rules, random_state=0), truth)
        for rules in ({1: tlx.Smooth()}, {})
    )
    assert smooth <= plain


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("as_dates", [False, True])
def test_a_peak_of_one_time_is_not_flattened(rng, tmp_path, degree, as_dates):
    times = np.linspace(0, 1, 15)
    truth = with_curves(rng, (30, 5), np.c_[times == 0.5, times])
    data = truth + rng.normal(0, 0.01, truth.shape)
    days = np.datetime64("2020-01-01") + np.arange(15) if as_dates else times
    tlx.save(fitted(data, tlx.Smooth(days, degree=degree)), tmp_path / "fit.npz")
    fit = tlx.load(tmp_path / "fit.npz")
    assert error(fit, truth) < 1.05 * error(fitted(data, None), truth)
    assert fitted(data, fit.constraints[2]).loss == pytest.approx(fit.loss)


def test_what_a_time_does_to_all_fibres_is_smoothed_away(rng):
    times = np.linspace(0, 1, 60)
    curves = np.c_[times, times**2 - times] + rng.normal(0, 0.03, (60, 2))
    data = with_curves(rng, (50, 10), curves) + rng.normal(0, 0.01, (50, 10, 60))
    assert fitted(data, tlx.Smooth(n_knots="cv")).constraints[2].n_knots <= 6
    assert fitted(data, tlx.Smooth()).constraints[2].df <= 8
