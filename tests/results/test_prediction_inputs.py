"""The forms in which users give levels, times and scores to a fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tlextras as tlx

DAYS = pd.date_range("2020-01-01", periods=10)
MADE = tlx.simulate.cp((30, 10, 3), 2, random_state=0).data
NOISY = MADE + np.random.default_rng(0).normal(0, 0.1, MADE.shape)
X = xr.DataArray(NOISY, {"id": range(30), "day": DAYS, "measure": [*"abc"]})


@pytest.fixture(scope="module")
def fit():
    rules = {"day": tlx.Smooth(df=9)}
    return tlx.parafac(X, 2, constraints=rules, n_starts=2, random_state=0)


def test_a_large_constant_does_not_widen_the_intervals():
    found = tlx.parafac(NOISY + 1e9, 2, offsets=[2], random_state=0).predict(
        NOISY + 1e9
    )
    assert (found.upper - found.lower).mean() == pytest.approx(0.4, abs=0.04)


def test_one_level_has_the_intervals_that_it_has_among_many(fit):
    np.testing.assert_allclose(fit.predict(X[:1]).upper, fit.predict(X).upper[:1])


def test_labelled_scores_are_matched_to_the_components(fit):
    scores = pd.DataFrame(fit.factors[0])[[1, 0]]
    np.testing.assert_allclose(fit.inverse_transform(scores), fit.to_tensor())


def test_one_measure_is_enough_to_predict_all(fit):
    expected = fit.predict(X.where(X.measure == "b")).values
    np.testing.assert_allclose(fit.predict(X.sel(measure="b")).values, expected)


@pytest.mark.parametrize("day", [DAYS[2], "2020-01-03", ["2020-01-03T00:00"]])
def test_a_time_may_be_single_or_text(fit, day):
    found = fit.predict(X, at={"day": day}).values
    np.testing.assert_allclose(found, fit.predict(X).values[:, 2:3])
    np.testing.assert_allclose(fit.curves("day", day), fit.factors[1][2:3])


def test_a_subject_without_data_is_to_be_left_out():
    with pytest.raises(ValueError, match=r"level 3 of mode 0 \(id\). Leave it out\.$"):
        tlx.parafac(X.where(X.id != 3), 1, constraints={"day": tlx.Smooth()})
