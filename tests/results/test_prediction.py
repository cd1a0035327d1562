"""Shrunk scores, predictions and their intervals."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import xarray as xr

import datasets
import tlextras as tlx
import untidy
from helpers import assert_legible, host

MEANS = {"offsets": [("day", "measure")], "random_state": 0, "n_starts": 3}


def visits(seed, n_subjects=60, n_days=300):
    table = untidy.visit_table(np.random.default_rng(seed), n_subjects, 10, n_days)
    return tlx.tables.to_tensor(table, index=["id", "day"], name="measure")


@pytest.fixture(scope="module")
def study():
    """Return a fit, and subjects with days of their own."""
    data, spline = visits(0), tlx.Smooth(n_knots=3, offsets=True, bounds=(0, 300))
    fitted, new = (each.dropna("day", how="all") for each in (data[:20], data[20:24]))
    assert not np.isin(new.day, fitted.day).all()
    return tlx.parafac(fitted, 2, constraints={"day": spline}, **MEANS), new


@pytest.mark.long_on("jax")
@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize(
    ("function", "rank", "offsets"),
    [
        (tlx.parafac, 2, [1]),
        (tlx.tucker, (3, 2, 2), [0, 2]),
        (tlx.tucker, (None, 2, 2), []),
    ],
)
def test_it_is_the_conditional_normal_distribution(
    backend, rng, mode, function, rank, offsets
):
    """The fitted levels' models have a mean and covariances, and noise is added."""
    data = host(tlx.simulate.cp((12, 4, 9), 2, noise=0.2, random_state=0).data)
    weights = rng.uniform(0.5, 3, (1, 4, 1))
    options = {
        "offsets": offsets,
        "cell_weights": weights,
        "random_state": 0,
        "n_starts": 2,
    }
    fit = function(data, rank, ridge=1e-3, **options)
    new = np.where(rng.random(data.shape) < 0.3, data + 0.01, np.nan).take(
        [0, 1, 2], mode
    )
    np.moveaxis(new, mode, 0)[2] = np.nan
    found = fit.predict(new, mode=mode, level=0.9)

    def rows(array):
        return np.moveaxis(host(array), mode, 0).reshape(array.shape[mode], -1)

    fitted = rows(fit.to_tensor())
    noise = fit.loss / (data.size - fit.n_parameters) / rows(weights + 0 * data)[0]
    mean, prior = fitted.mean(0), np.cov(fitted.T)
    for x, values, upper in zip(
        rows(new), rows(found.values), rows(found.upper), strict=True
    ):
        seen = ~np.isnan(x)
        gain = np.linalg.solve((prior + np.diag(noise))[seen][:, seen], prior[seen]).T
        np.testing.assert_allclose(values, mean + gain @ (x - mean)[seen], atol=1e-8)
        spreads = np.sqrt((prior - gain @ prior[seen]).diagonal() + noise)
        np.testing.assert_allclose(upper - values, 1.6448536 * spreads, rtol=1e-6)
    scores = fit.transform(new, mode=mode, shrink=True)
    np.testing.assert_allclose(host(scores), host(found.scores))
    if mode not in offsets:
        again = fit.inverse_transform(scores, mode=mode)
        np.testing.assert_allclose(host(again), host(found.values), atol=1e-9)


def test_the_girls_are_predicted_from_their_first_year():
    data = datasets.girls()
    fitter = partial(tlx.parafac, rank=3, offsets=[(1, 2)], ridge=0.001, random_state=0)
    errors, _ = untidy.held_out(fitter, data, untidy.first_visits(data, 1))
    assert np.sqrt((errors**2).mean()) <= 0.85


@pytest.mark.parametrize("n_given", [0, 1, 5])
def test_intervals_cover_held_out_values(n_given):
    data, spline = visits(1, 150), tlx.Smooth(n_knots=3, offsets=True)
    fitter = partial(tlx.parafac, rank=2, constraints={"day": spline}, **MEANS)
    _, hits = untidy.held_out(fitter, data, untidy.first_visits(data, n_given))
    assert 0.92 < hits.mean() < 0.98


def test_new_subjects_have_days_of_their_own(study):
    fit, new = study
    found = fit.predict(new, at={"day": new.day})
    assert np.sqrt(np.nanmean((new.values - found.values) ** 2)) < 0.35
    plain = fit.transform(new)
    np.testing.assert_allclose(plain, found.scores, atol=0.2 * np.abs(plain).max())
    rest = new.values - fit.inverse_transform(plain, at={"day": new.day})
    assert np.nansum(rest**2) < np.nansum((new.values - found.values) ** 2)
    assert fit.predict(new).values.shape == (4, *fit.shape[1:])


def test_labels_may_be_lacking_or_in_any_order(study):
    fit, new = study
    some = new.sel(measure=["d", "a"]).isel(day=slice(None, None, -1)).transpose()
    expected = fit.predict(new.where(new.measure.isin(["a", "d"])))
    found = fit.predict(some)
    np.testing.assert_allclose(found.upper, expected.upper)
    exported = found.to_xarray()
    assert exported["lower"].dims == ("id", "day", "measure")
    assert exported.id.values.tolist() == [20, 21, 22, 23] and "95% intervals" in repr(
        found
    )


def test_subjects_with_offsets_of_their_own_may_lack_a_measure():
    data, spline = visits(0), tlx.Smooth(n_knots=3, offsets=True)
    terms = {"offsets": [("id", "measure"), ("day", "measure")], "n_starts": 2}
    fit = tlx.parafac(data, 1, constraints={"day": spline}, ridge=1e-4, **terms)
    expected = fit.predict(data.sel(id=[7]).where(data.measure != "a"))
    found = fit.predict(data.sel(id=7).drop_sel(measure="a").dropna("day"))
    np.testing.assert_allclose(found.upper, expected.upper, atol=1e-8)


def test_dates_and_times_from_a_coordinate(rng):
    days = np.datetime64("2021-01-01") + np.arange(0, 40, 4)
    values = np.einsum("i,j,k->ijk", rng.normal(size=9), np.arange(10.0), [1, 2])
    for name in ("visit", "date"):
        data = xr.DataArray(values, {name: ("visit", days)}, ["id", "visit", "test"])
        fit = tlx.parafac(data, 1, constraints={"visit": tlx.Smooth(n_knots=2)})
        new = (data[:2, 1:3] + data[:2, 2:4].values).assign_coords(
            {name: ("visit", days[1:3] + 2)}
        ) / 2
        found = fit.predict(new, at={"visit": days[-2:]})
        np.testing.assert_allclose(found.values, values[:2, -2:], atol=1e-5)
        assert len(tlx.plot.prediction(found, 1).axes) == 2


def test_the_plot_shows_the_curves_over_the_points(study):
    fit, new = study
    grid = np.linspace(0, 300, 31)
    found = fit.predict(new.sel(measure=["c", "a"]), at={"day": grid})
    figure = tlx.plot.prediction(found, [23, 21])
    curve, points = figure.axes[7].lines
    np.testing.assert_allclose(curve.get_xydata(), np.c_[grid, found.values[1, :, 2]])
    own = new.sel(id=21, measure="c").dropna("day")
    np.testing.assert_allclose(points.get_xydata(), np.c_[own.day, own])
    assert not len(figure.axes[1].lines[1].get_xdata())
    assert_legible(figure)


def test_bad_requests_are_refused(study):
    fit, new = study
    late = new.assign_coords(day=new.day + 200)
    rough = tlx.parafac(
        visits(0, 60, 20), 1, constraints={"day": tlx.Smooth(n_knots=2)}, **MEANS
    )
    for call, message in (
        (lambda: fit.predict(new, at={"day": [100, 301]}), "301, outside .* 0 to 300"),
        (lambda: fit.predict(late), "outside the curves' interval"),
        (lambda: fit.transform(late), "outside the curves' interval"),
        (lambda: fit.predict(new, at={"measure": [1]}), "has no curves"),
        (lambda: fit.predict(new, at={"id": [1]}), "whose levels are scored"),
        (lambda: fit.predict(new, at=[1, 2]), "at must map"),
        (lambda: fit.predict(new, level=95), "level must be"),
        (lambda: fit.predict(new.values), "must have shape"),
        (lambda: fit.predict(new.assign_coords(measure=list("abcdx"))), "has not: x"),
        (lambda: fit.inverse_transform(np.ones((3, 5))), r"shape \(n, 2\)"),
        (lambda: rough.predict(visits(0, 60, 20), at={"day": [0.5]}), "offsets=True"),
        (lambda: tlx.plot.prediction(fit.predict(new), [3]), "20, 21, 22, 23"),
        (lambda: tlx.plot.prediction(fit, [3]), "result of predict"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    # Days outside the interval do no harm where nothing was observed.
    fit.predict(late.where(late.day <= 300))


def test_unequal_noise_is_named_with_a_remedy_that_works(rng):
    curves = np.c_[np.ones(20), np.linspace(-1, 1, 20)]
    truth = np.einsum("ir,jr,kr->ijk", rng.normal(size=(200, 2)), curves, [[1, 2]] * 3)
    spreads = np.array([0.1, 0.3, 1])
    data, again = (truth + spreads * rng.normal(size=truth.shape) for _ in range(2))
    fitter = partial(tlx.parafac, data[:100], 2, ridge=1e-6, random_state=0)
    with pytest.warns(UserWarning, match="At level 2 of mode 2 .* cell_weights"):
        fitter().predict(data[100:103])
    found = fitter(cell_weights=spreads**-2).predict(data[100:])
    inside = (found.lower < again[100:]) & (again[100:] < found.upper)
    assert inside.mean((0, 1)) == pytest.approx(0.95, abs=0.02)


def test_bounds_do_not_depend_on_the_other_times_that_are_asked_for(rng):
    data = tlx.simulate.cp((20, 9, 3), 1, noise=0.1, random_state=0).data
    options = {"constraints": {1: tlx.Smooth()}, "random_state": 0}
    fit = tlx.parafac(data, 1, cell_weights=0.5 + rng.random((20, 9, 1)), **options)
    one, both = (
        fit.predict(data[:2], at={1: times}, cell_weights=np.ones((2, 1, 1)))
        for times in ([2.5], [2.5, 7])
    )
    np.testing.assert_allclose(one.upper[:, 0], both.upper[:, 0])


@pytest.mark.long_on("jax")
@pytest.mark.parametrize("mode", [0, 1])
def test_a_model_in_tiles_predicts_the_same(backend, monkeypatch, rng, mode):
    data = tlx.simulate.tucker((12, 10, 15), (3, 3, 3), noise=0.1, random_state=0).data
    fit = tlx.tucker(data, 3, offsets=[0, (1, 2)], n_starts=1)
    new = data.take([0], mode)
    new[rng.random(new.shape) < 0.3] = np.nan
    whole = fit.predict(new, mode=mode)
    monkeypatch.setattr("tlextras.results.posterior._TILE", 1)
    parts = fit.predict(new, mode=mode)
    for name in ("values", "upper", "scores"):
        np.testing.assert_allclose(*(host(getattr(p, name)) for p in (parts, whole)))


@pytest.mark.parametrize("share", [0, 0.1])
def test_one_large_level_takes_a_few_times_its_prediction(rng, share):
    made = tlx.simulate.cp((40, 600, 600), 20, random_state=0)
    new = np.where(rng.random((1, 600, 600)) < share, np.nan, made.data[:1])
    tracemalloc.start()
    found = made.truth.predict(new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 3 * new.nbytes
    np.testing.assert_allclose(found.values, made.data[:1], atol=1e-6)
