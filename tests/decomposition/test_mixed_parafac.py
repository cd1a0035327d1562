"""CP with random scores: its likelihood, its truth, its inputs and its results."""

from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import datasets
import tlextras as tlx
import untidy
from helpers import assert_same, host, running_on
from tlextras.search.mixed import MixedSearch
from untidy import COHORT_UNITS, cohort

quick = partial(tlx.mixed_parafac, rank=2, n_starts=1, random_state=0)
SMALL = cohort(0, 30, effect=1)[0]


@cache
def small_fit():
    return quick(SMALL, covariates=["arm"])


def residual_covariances(days, constant, decaying, scale, sd_ratio):
    """Return K for days of the study, which lasts from 0 to 199."""
    lags = np.abs(days[:, None] - days)
    correlations = constant + decaying * np.exp(-lags / scale)
    np.fill_diagonal(correlations, 1)
    spreads = sd_ratio ** (np.minimum(days / 199, 1) - 0.5)
    return correlations * np.outer(spreads, spreads)


def joint_normal(fit, days, score_means):
    """Return the mean and the covariances of a subject's days x measures, flat."""
    design = fit.curves(1, days)[:, None] * fit.factors[2] * fit.weights
    design = design.reshape(-1, fit.rank)
    serial = residual_covariances(days, *fit.serial, fit.sd_ratio)
    covariances = np.kron(serial, np.diag(fit.noise_variances))
    covariances += design @ fit.score_covariances @ design.T
    return fit.mean_curves(days).ravel() + design @ score_means, covariances


def log_likelihood(values, means, covariances):
    seen = ~np.isnan(values.ravel())
    normal = multivariate_normal(means[seen], covariances[np.ix_(seen, seen)])
    return normal.logpdf(values.ravel()[seen])


@pytest.mark.parametrize("serial", [True, False])
def test_the_likelihood_is_that_of_a_multivariate_normal(serial):
    data = SMALL / COHORT_UNITS
    fit = quick(data, serial=serial)
    model = joint_normal(fit, data.day.values, np.zeros(2))
    expected = sum(log_likelihood(each, *model) for each in data.values)
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-9)
    assert any(fit.serial[:2]) == serial
    assert fit.loss == pytest.approx(np.nansum((data - fit.to_tensor()) ** 2))


def test_effects_and_their_errors_are_those_of_generalised_least_squares():
    data, days = SMALL / COHORT_UNITS, SMALL.day.values
    fit = quick(data, covariates=["arm"])
    means, covariances = joint_normal(fit, days, np.zeros(2))
    terms = np.array([joint_normal(fit, days, e)[0] - means for e in np.eye(2)]).T
    designs = [np.hstack([terms, (arm == "drug") * terms]) for arm in data.arm.values]
    hessian, right = 0, 0
    for values, design in zip(data.values.reshape(30, -1), designs, strict=True):
        seen = ~np.isnan(values)
        weighted = np.linalg.solve(covariances[np.ix_(seen, seen)], design[seen]).T
        hessian += weighted @ design[seen]
        right += weighted @ (values - means)[seen]
    effects = np.linalg.solve(hessian, right)
    errors = np.sqrt(np.linalg.inv(hessian).diagonal() * 30 / (30 - 2 - 2))
    np.testing.assert_allclose(fit.effects.effect, effects[2:], atol=1e-4)
    np.testing.assert_allclose(fit.effects.standard_error, errors[2:], rtol=1e-3)
    pairs = zip(data.values, designs, strict=True)
    expected = sum(
        log_likelihood(x, means + z @ effects, covariances) for x, z in pairs
    )
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_a_prediction_is_the_conditional_normal():
    fit, wanted = quick(SMALL), np.array([1.5, 100, 260])
    found = fit.predict(SMALL[:3], at={"day": wanted})
    means, covariances = joint_normal(fit, np.r_[wanted, SMALL.day], np.zeros(2))
    for values, predicted, upper in zip(
        SMALL.values[:3], found.values, found.upper, strict=True
    ):
        seen = np.flatnonzero(~np.isnan(values)) + 9
        weights = np.linalg.solve(
            covariances[np.ix_(seen, seen)], covariances[seen, :9]
        )
        expected = means[:9] + (values[~np.isnan(values)] - means[seen]) @ weights
        np.testing.assert_allclose(predicted.ravel(), expected, rtol=1e-6)
        known = (covariances[:9, :9] - covariances[:9, seen] @ weights).diagonal()
        ratios = (upper - predicted) / 1.96 / np.sqrt(known).reshape(3, 3)
        # The rest is the uncertainty of the curves, which grows beyond the data.
        assert ratios.min() > 1 and ratios[1].max() < min(1.05, *ratios[2])


def test_a_general_optimiser_cannot_improve_a_converged_fit():
    data, searches, run = cohort(1, 25, n_visits=40)[0][:, ::10], [], MixedSearch.run

    def recorded(search):
        searches.append((search, found := run(search)))
        return found

    with patch.object(MixedSearch, "run", recorded):
        assert quick(data, rank=1, tol=1e-12).converged
    [(search, (best, _))] = searches
    sweep, start, visits = search.sweep(), best.parameters, search.visits
    values = np.full(data.shape, np.nan)
    values[visits.subjects, visits.levels] = visits.values
    values, ends = values.reshape(25, -1), np.cumsum([each.size for each in start])
    seen = ~np.isnan(values)
    serial = residual_covariances(visits.times, *search.serial[:4])

    def objective(point):
        parts = zip(np.split(point, ends[:-1]), start, strict=True)
        b, c, mu, root, logs = (part.reshape(like.shape) for part, like in parts)
        design = np.kron(search.basis @ c.T, b.T) @ root
        covariances = design @ design.T + np.kron(serial, np.diag(np.exp(logs)))
        # A missing cell becomes an independent standard normal at zero.
        own = np.where(
            seen[:, None] & seen[..., None], covariances, np.eye(len(design))
        )
        rest = np.nan_to_num(values - (search.basis @ mu.T).ravel())[..., None]
        deviance = (rest * np.linalg.solve(own, rest)).sum()
        deviance += np.linalg.slogdet(own)[1].sum()
        of_curves = (sweep.of_curves * c**2).sum() * (b**2).sum() * (root**2).sum()
        return deviance + of_curves + (sweep.of_means * mu**2).sum()

    point = np.concatenate(start, axis=None)
    assert objective(point) - minimize(objective, point, method="BFGS").fun < 1e-5
    assert (np.diff(best.losses) <= 0).all()


@settings(max_examples=4)
@given(st.integers(0, 2), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_the_unit_of_a_measure_changes_nothing_else(measure, power, shift):
    unit = np.where(np.arange(3) == measure, 10**power, 1)
    data, plain = (SMALL + shift * COHORT_UNITS) * unit, small_fit()
    fit = quick(data, covariates=["arm"])
    close = partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-4)
    close(fit.factors[0], plain.factors[0])
    close(fit.factors[1], plain.factors[1])
    close(fit.noise_variances / unit**2 / plain.noise_variances, 1)
    close(fit.effects.effect, plain.effects.effect)
    close(fit.p_values["arm"], plain.p_values["arm"])
    jacobian = SMALL.count(["id", "day"]).values @ np.log(unit)
    close(fit.log_likelihood + jacobian, plain.log_likelihood, rtol=1e-6)
    upper = fit.predict(data).upper / unit / COHORT_UNITS - shift
    close(upper, plain.predict(SMALL).upper / COHORT_UNITS, atol=1e-3)


@pytest.mark.long_on("jax")
def test_the_backends_agree(backend):
    fit = quick(SMALL, covariates=["arm"])
    upper = host(fit.predict(SMALL).upper)
    with running_on("numpy"):
        plain = small_fit()
        differences = (upper - plain.predict(SMALL).upper) / COHORT_UNITS
    assert np.abs(differences).max() < 1e-4
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)


def test_the_truth_is_recovered_and_the_intervals_hold():
    data, truth = cohort(2, 1400, effect=0.8)
    fit = tlx.mixed_parafac(data[:400], 2, covariates="arm", random_state=0)
    spreads = np.sqrt(fit.noise_variances) / COHORT_UNITS
    np.testing.assert_allclose(spreads, [0.2, 0.4, 0.6], rtol=0.08)
    np.testing.assert_allclose(
        [*fit.serial[:2], fit.sd_ratio], [0.1, 0.5, 1], atol=0.15
    )
    errors = (fit.to_tensor() - truth[:400]) / COHORT_UNITS
    assert np.sqrt((errors**2).mean()) < 0.2 and fit.p_values["arm"] < 1e-8
    ratios = fit.effects.effect / np.sqrt(fit.score_covariances.diagonal())
    np.testing.assert_allclose(ratios, [0.8, 0], atol=0.25)
    new = data[400:]
    for known in untidy.odd_visits(new), untidy.first_visits(new, 3):
        found, wanted = fit.predict(new.where(known)), new.where(~known)
        held = ((found.lower < wanted) & (wanted < found.upper)).sum(["id", "day"])
        shares = held / wanted.count(["id", "day"])
        assert shares.min() > 0.93 and shares.max() < 0.97


@pytest.mark.parametrize(
    ("name", "rank", "errors"),
    [
        ("girls", 3, (0.317, 0.744)),
        pytest.param("liver_days", 3, (0.617, 0.841), marks=pytest.mark.long),
        pytest.param("child_growth", 3, (0.43, 1.36), marks=pytest.mark.long),
        pytest.param("cd4", 2, (0.350, 0.496), marks=pytest.mark.long),
    ],
)
def test_the_reference_errors_and_the_coverage_on_real_data(name, rank, errors):
    fitter = partial(tlx.mixed_parafac, rank=rank, random_state=0)
    squares, hits = untidy.by_measure(fitter, getattr(datasets, name)()).swapaxes(0, 1)
    squares = squares[..., 1:2] if name == "child_growth" else squares  # the heights
    assert (np.sqrt(np.nanmean(squares, (1, 2, 3))) <= 1.05 * np.array(errors)).all()
    shares = np.nanmean(hits, (1, 2))
    assert (shares.min(1) >= [0.90, 0.87]).all() and shares.max() <= 0.98


def test_a_subject_with_few_visits_is_drawn_to_the_mean():
    data = SMALL.copy()
    data[0], data[1] = np.nan, data[1].where(untidy.first_visits(data, 1)[1])
    found = (fit := quick(data)).predict(data[:3])
    np.testing.assert_allclose(found.values[0], fit.mean_curves(data.day))
    assert not fit.factors[0][0].any()
    assert np.abs(fit.factors[0][1]).max() < np.abs(fit.factors[0][2:]).max()
    widths = (found.upper - found.lower).mean(1)
    assert (np.diff(widths, axis=0) < 0).all()


def test_other_layouts_of_the_same_data():
    plain = small_fit()
    moved = SMALL.transpose("measure", "id", "day")[:, :, ::-1]
    fit = quick(moved, subject="id", time="day", covariates=["arm"])
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.05)
    np.testing.assert_allclose(
        fit.predict(SMALL).values.transpose(1, 2, 0)[:, ::-1] / COHORT_UNITS,
        plain.predict(SMALL).values / COHORT_UNITS,
        atol=0.02,
    )
    dates = np.datetime64("2020-01-01") + SMALL.day.values
    table = pd.DataFrame({"id": SMALL.id, "arm": SMALL.arm})[::-1]
    for data, options in (
        (SMALL.assign_coords(day=dates), {"covariates": table}),
        (SMALL.astype("float32"), {"covariates": table.set_index("id")}),
        (SMALL.values, {"times": SMALL.day, "covariates": {"arm": SMALL.arm.values}}),
    ):
        fit = quick(data, **options)
        assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.05)
        assert fit.p_values == pytest.approx(plain.p_values, rel=0.02)


def test_a_matrix_is_one_measure():
    fit, plain = quick(SMALL[..., 0], rank=1), quick(SMALL[..., :1], rank=1)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)
    found = fit.predict(SMALL[..., 0].to_pandas()).values
    np.testing.assert_allclose(found, plain.predict(SMALL[..., :1]).values)


def test_a_table_too_large_for_an_array_gives_the_same_fit():
    table = SMALL.drop_vars("arm").to_dataset("measure").to_dataframe()
    table = table.dropna(how="all").reset_index()
    read = partial(tlx.tables.to_tensor, table, index=["id", "day"], name="measure")
    plain = quick(read())
    with patch("tlextras.tables.arranging.MAX_CELLS", 10):
        listed = read()
    assert not isinstance(listed.data, np.ndarray)
    assert quick(listed).log_likelihood == pytest.approx(plain.log_likelihood)


def test_a_large_cohort_is_searched_on_a_sample():
    data = cohort(3, 300)[0]
    with patch("tlextras.search.mixed._SAMPLE", 100):
        fit = quick(data)
    assert fit.log_likelihood == pytest.approx(quick(data).log_likelihood, abs=8)


ARMS = SMALL.arm.values


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SMALL.where(SMALL.measure != "y", 3), {}, "measure y is constant"),
        (SMALL.where(SMALL.measure != "z"), {}, "measure z is constant, or has no"),
        (SMALL[:3], {}, "3 subjects with visits, and a rank of 2 needs 4"),
        (SMALL[0, 0], {}, "shape|mode"),
        (SMALL, {"time": 0}, "both name"),
        (SMALL, {"covariates": ["age"]}, "'age', which is no coordinate"),
        (SMALL, {"covariates": {"site": ["a"] * 30}}, "'site' is the same for all"),
        (SMALL, {"covariates": {"a": ARMS, "b": ARMS == "drug"}}, "'b' is collinear"),
        (SMALL, {"covariates": {"age": [np.nan, *range(29)]}}, "'age' is missing"),
        (SMALL, {"covariates": {"sex": [None, *ARMS[1:]]}}, "'sex' is missing"),
        (SMALL, {"covariates": {"age": range(29)}}, "29 values, but there are 30"),
        (SMALL, {"covariates": {"name": [*map(str, range(30))]}}, "too few subjects"),
        (SMALL, {"covariates": pd.DataFrame({"id": [0, 1], "a": [3, 4]})}, "no row"),
    ],
)
def test_bad_input_gets_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        quick(data, **options)


def test_new_subjects_need_their_covariates():
    fit, new = small_fit(), np.full((2, *SMALL.shape[1:]), np.nan)
    with pytest.raises(ValueError, match="needs arm"):
        fit.predict(new)
    with pytest.raises(ValueError, match="placebo, which the fit has not"):
        fit.predict(new, covariates={"arm": ["drug", "placebo"]})
    scores = fit.predict(new, covariates={"arm": ["control", "drug"]}).scores
    np.testing.assert_allclose(scores[1] - scores[0], fit.effects.effect)
    np.testing.assert_allclose(fit.transform(SMALL.drop_vars("arm")), fit.factors[0])


def test_a_callback_can_stop_the_fit():
    seen = []
    fit = quick(SMALL, callback=lambda progress: seen.append(progress) or True)
    assert len(seen) == 1 and not fit.converged and np.isfinite(fit.log_likelihood)


def test_a_saved_fit_is_whole(tmp_path):
    tlx.save(fit := small_fit(), tmp_path / "fit")
    loaded = tlx.load(tmp_path / "fit")
    assert_same(loaded, fit)
    assert repr(loaded) == repr(fit) and "arm: p = " in repr(fit)
    assert_same(loaded.predict(SMALL).upper, fit.predict(SMALL).upper)
    assert fit.to_xarray()["noise_variances"].dims == ("measure",)


def test_aligning_takes_the_effects_and_the_covariances_along():
    fit = small_fit()
    target = fit.decomposition
    scores, curves, loadings = (each[:, ::-1] for each in target.factors)
    target.factors = [scores * [1, -1], curves * [1, -1], loadings]
    aligned = tlx.rotation.align(fit, target)
    np.testing.assert_allclose(
        aligned.effects.effect, fit.effects.effect[::-1] * [1, -1]
    )
    np.testing.assert_allclose(aligned.predict(SMALL).upper, fit.predict(SMALL).upper)


def test_the_plot_of_effects_draws_the_predictions_for_each_group():
    fit, new = small_fit(), np.full((2, *SMALL.shape[1:]), np.nan)
    expected = fit.predict(new, covariates={"arm": ["control", "drug"]}).values
    panels = tlx.plot.effects(fit).axes
    drawn = [[line.get_ydata() for line in panel.lines] for panel in panels]
    np.testing.assert_allclose(np.moveaxis(drawn, 0, 2), expected)
    assert tlx.plot.components(fit, color_by="arm") and tlx.plot.offsets(fit)
    with pytest.raises(ValueError, match="needs a covariate"):
        tlx.plot.effects(fit, "age")


def test_resampling_works_or_is_refused():
    fitter = partial(quick, rank=1, serial=False, covariates={"arm": ARMS})
    found = tlx.selection.bootstrap(fitter, SMALL, n_resamples=8, random_state=0)
    lower, upper = found.lower.offsets[1, 2], found.upper.offsets[1, 2]
    means = found.fit.offsets[1, 2]
    assert ((lower < means) & (means < upper)).mean() > 0.8
    assert tlx.selection.split_half(fitter, SMALL, n_splits=2).congruence > 0.9
    with pytest.raises(ValueError, match="only the subjects are a random sample"):
        tlx.selection.bootstrap(fitter, SMALL, mode="day")
    with pytest.raises(TypeError, match="trims a least-squares fit"):
        tlx.selection.outliers(fitter, SMALL)


def test_a_least_squares_fit_of_visits_with_wild_scores_names_this_model():
    data = cohort(0, 60, n_visits=2)[0].dropna("id", how="all") / COHORT_UNITS
    with pytest.warns(tlx.DegeneracyWarning, match="tlx.mixed_parafac"):
        tlx.parafac(data, 3, constraints={"day": tlx.Smooth(n_knots=4)}, n_starts=1)
