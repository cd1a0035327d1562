"""Smooth, non-negative and unimodal scores of SCA, and `parafac2`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from tensorly.parafac2_tensor import Parafac2Tensor, parafac2_to_slices

import datasets
import tlextras as tlx
from helpers import assert_same, host, lowest_loss, model_values, running_on
from tlextras.results.diagnostics.rivals import cosines, matched

pytestmark = pytest.mark.long_on("jax")

MODELS = [("p", 2), ("pf2", 2), ("ind", 2), ("ecp", 2), ("t3", (2, 2, 2))]
FLOOR, PEAK = tlx.NonNegative(), tlx.Unimodal(non_negative=True)
SIZES = (24, 31, 20, 27)


def splines(times, n_knots):
    knots = np.pad(np.linspace(min(times), max(times), n_knots), 3, mode="edge")
    return BSpline.design_matrix(1.0 * np.asarray(times), knots, 3).toarray()


def series(rng, noise=0.3, sizes=SIZES):
    """Return smooth sets with noise, their own times, and the sets without noise."""
    times = [np.sort(rng.uniform(0, 10, size)) for size in sizes]
    loadings = rng.normal(size=(2, 5))
    waves = (np.sin(t[:, None] * [0.5, 0.8] + rng.uniform(0, 6, 2)) for t in times)
    clean = [each * rng.uniform(1, 2, 2) @ loadings + 3 for each in waves]
    return [x + noise * rng.normal(size=x.shape) for x in clean], times, clean


def peaks(rng, noise=0.02, n_sets=5):
    """Return chromatograms with two shifting peaks, the peaks, and the spectra."""
    spectra, profiles = rng.random((8, 2)) ** 2, []
    for _ in range(n_sets):
        times = np.arange(rng.integers(26, 32))[:, None] - rng.uniform(0, 4)
        profiles.append(
            np.exp(-((times - [8, 13]) ** 2) / 9) * rng.uniform(0.3, 1.5, 2)
        )
    sets = [each @ spectra.T for each in profiles]
    return [x + noise * rng.normal(size=x.shape) for x in sets], profiles, spectra


def with_gaps(sets, rng, share=0.08):
    return [np.where(rng.random(x.shape) < share, np.nan, x) for x in sets]


def courses(fit):
    stacked = fit.to_xarray()["time_courses"].values
    return np.split(stacked, np.cumsum([len(each) for each in fit.scores])[:-1])


@pytest.mark.parametrize(
    ("model", "rank", "least"),
    [("p", 2, 74.2412), ("ind", 2, 72.1140), ("t3", (2, 2, 2), 73.6565)],
)
def test_the_reference_values_of_smooth_scores(model, rank, least):
    smooth = {"scores": tlx.Smooth(n_knots=5)}
    options = {"model": model, "scale": True, "constraints": smooth, "random_state": 0}
    fit = tlx.sca(datasets.sets("us_alcohol"), rank, **options)
    assert least - 5e-5 <= fit.fit_percent <= 74.2412 + 5e-5


@given(st.integers(0, 10**6), st.sampled_from(MODELS), st.integers(2, 6), st.booleans())
@pytest.mark.filterwarnings("ignore::tlextras.DegeneracyWarning")
@pytest.mark.filterwarnings("ignore::tlextras.ConvergenceWarning")
def test_smooth_scores_are_the_fit_to_the_projected_sets(
    seed, variant, n_knots, center
):
    (model, rank), (sets, times, _) = variant, series(np.random.default_rng(seed))
    bases = [splines(each, n_knots) for each in times]
    projected = [b @ np.linalg.lstsq(b, x)[0] for b, x in zip(bases, sets, strict=True)]
    fitter = partial(tlx.sca, rank=rank, model=model, center=center, random_state=0)
    smooth = {"scores": tlx.Smooth(times, n_knots=n_knots)}
    fit, plain = fitter(sets, constraints=smooth), fitter(projected)
    rest = ((np.vstack(sets) - np.vstack(projected)) ** 2).sum()
    # Neither can improve on the other, whichever minimum its search has found.
    assert fitter(sets, constraints=smooth, init=plain).loss <= (plain.loss + rest) * (
        1 + 1e-9
    )
    assert fitter(projected, init=fit).loss + rest <= fit.loss * (1 + 1e-9)
    residuals = np.vstack(projected) - model_values(fit)
    assert fit.loss == pytest.approx((residuals**2).sum() + rest, rel=1e-7)
    for basis, scores in zip(bases, fit.scores, strict=True):
        np.testing.assert_allclose(
            basis @ np.linalg.lstsq(basis, scores)[0], scores, atol=1e-6
        )


@pytest.mark.parametrize("center", [True, False])
def test_smooth_scores_with_gaps_against_a_general_optimiser(rng, center):
    sets, times, _ = series(rng, sizes=(14, 11))
    sets, bases = with_gaps(sets, rng), [splines(each, 3) for each in times]
    smooth = {"scores": tlx.Smooth(times, n_knots=3)}
    fit = tlx.sca(sets, 2, model="p", center=center, constraints=smooth)

    def loss(point):
        loadings, *own = np.split(point, [10, 25])
        total = 0
        for x, basis, values in zip(sets, bases, own, strict=True):
            model = basis @ values[:10].reshape(5, 2) @ loadings.reshape(2, 5)
            total += ((np.nan_to_num(x) - model - center * values[10:]) ** 2)[
                ~np.isnan(x)
            ].sum()
        return total

    assert fit.loss == pytest.approx(lowest_loss(loss, rng.normal(size=40)), rel=1e-6)


@pytest.mark.parametrize(("model", "rank"), MODELS)
@pytest.mark.parametrize("gaps", [False, True])
def test_smooth_scores_on_each_backend(backend, rng, model, rank, gaps):
    sets, times, _ = series(rng)
    sets = with_gaps(sets, rng) if gaps else sets
    smooth = {"scores": tlx.Smooth(times, n_knots=5)}
    options = {"model": model, "constraints": smooth, "n_starts": 1, "ridge": 0.01}
    fit = tlx.sca(sets, rank, random_state=0, **options)
    with running_on("numpy"):
        assert fit.loss == pytest.approx(
            tlx.sca(sets, rank, random_state=0, **options).loss, rel=1e-5
        )
    assert fit.loss == pytest.approx(
        np.nansum((np.vstack(sets) - model_values(fit)) ** 2)
    )
    if model in ("p", "ind", "ecp"):  # the others have several weights for one set
        for found, own in zip(fit.transform(sets), fit.scores, strict=True):
            np.testing.assert_allclose(host(found), host(own), atol=5e-3)


@pytest.mark.parametrize("share", [0, 0.15])
def test_default_knots_bring_the_model_nearer_to_the_truth(rng, share):
    sets, times, clean = series(rng, noise=1.0, sizes=(40, 55, 35, 60, 6))
    tables = [
        pd.DataFrame(x, pd.Index(t, name="day"))
        for x, t in zip(with_gaps(sets, rng, share), times, strict=True)
    ]
    smooth = tlx.sca(tables, 2, model="p", constraints={"scores": tlx.Smooth()})
    plain = tlx.sca(tables, 2, model="p", ridge=1e-3)
    errors = [
        ((model_values(f) - np.vstack(clean)) ** 2).sum() for f in (smooth, plain)
    ]
    assert errors[0] < 0.5 * errors[1]
    np.testing.assert_array_equal(smooth.to_xarray()["row_time"], np.concatenate(times))


def test_times_by_name_empty_rows_and_saving(rng, tmp_path):
    sets, times, clean = series(rng, noise=0.01)
    sets[1][7] = np.nan
    named = dict(zip("abcd", sets, strict=True))
    spline = tlx.Smooth(dict(zip("dcba", times[::-1], strict=True)), n_knots=6)
    fit = tlx.sca(named, (2, 2, 4), constraints={"scores": spline}, random_state=0)
    np.testing.assert_allclose(fit.to_slices()[1][7], clean[1][7], atol=0.05)
    rotated = tlx.rotation.orthomax(fit, random_state=0)
    np.testing.assert_allclose(model_values(rotated), model_values(fit), atol=1e-8)
    tlx.save(fit, tmp_path / "fit.npz")
    assert_same(tlx.load(tmp_path / "fit.npz"), fit)
    [line, _] = tlx.plot.time_courses(fit, ["c"]).axes[0].lines
    np.testing.assert_array_equal(line.get_xdata(), times[2])
    assert fit.transform({"c": sets[2]})[0].shape == (20, 2)
    with pytest.raises(ValueError, match="do not suit the new sets"):
        fit.transform([sets[0][:9]])


def test_smooth_scores_count_their_coefficients(rng):
    sets, times, _ = series(rng)
    fit = tlx.sca(
        sets, 2, model="p", constraints={"scores": tlx.Smooth(times, n_knots=4)}
    )
    assert fit.n_parameters == 2 * (4 * (6 - 1) + 5 - 2)


def test_a_set_with_fewer_rows_than_splines_keeps_its_rows(rng):
    sets = [rng.normal(size=(n, 2)) for n in (30, 5)]
    fit = tlx.sca(sets, 2, model="p", constraints={"scores": tlx.Smooth(n_knots=6)})
    assert fit.fit_per_set[1] == pytest.approx(100) and fit.fit_per_set[0] < 60


def test_rows_are_resampled_only_with_their_times(rng):
    sets, times, _ = series(rng)
    fitter = partial(
        tlx.sca, rank=2, model="ind", constraints={"scores": tlx.Smooth(n_knots=4)}
    )
    for method in (tlx.selection.bootstrap, tlx.selection.split_half):
        with pytest.raises(ValueError, match="no times as labels"):
            method(fitter, sets)
    tables = [*map(pd.DataFrame, sets, times)]
    found = tlx.selection.bootstrap(fitter, tables, n_resamples=20, random_state=0)
    assert (found.lower.loadings < found.upper.loadings).all()


@pytest.mark.parametrize(
    ("constraint", "options", "message"),
    [
        (FLOOR, {"model": "ind"}, 'only for model="pf2"'),
        (tlx.Monotone(), {}, "cannot be Monotone"),
        ([tlx.Smooth(), FLOOR], {}, "Smooth by itself"),
        (tlx.Smooth(n_knots=2, degree=1), {}, "too few for the 2 components"),
        (tlx.Smooth(np.arange(24)), {}, "Set 1 has 31 rows, but times has 24"),
        (tlx.Smooth([np.arange(24)] * 2), {}, "2 vectors, but there are 4 sets"),
        (tlx.Smooth({0: np.arange(24)}), {}, "none for set 1"),
        (tlx.Smooth(bounds=(0, 25)), {}, "Set 1 has times outside bounds"),
    ],
)
def test_what_the_scores_cannot_have(rng, constraint, options, message):
    with pytest.raises(ValueError, match=message):
        tlx.sca(
            series(rng)[0],
            2,
            constraints={"scores": constraint},
            **{"model": "pf2"} | options,
        )


def test_misplaced_constraints_on_scores(rng):
    with pytest.raises(ValueError, match="covariances lack"):
        tlx.sca_from_covariances(
            [np.eye(3)] * 2, 1, model="p", constraints={"scores": tlx.Smooth()}
        )
    with pytest.raises(ValueError, match="only the scores of SCA"):
        tlx.parafac(
            np.ones((2, 3, 4)), 1, constraints={2: tlx.Smooth([[1, 2], [3, 4]])}
        )
    with pytest.warns(UserWarning, match="centred around zero"):
        tlx.sca(peaks(rng)[0], 1, model="pf2", constraints={"scores": FLOOR}, tol=1e-4)


@pytest.mark.parametrize(("rank", "most"), [(3, 0.94485), (4, 0.41282), (5, 0.21811)])
def test_the_reference_values_of_non_negative_parafac2(rank, most):
    floors = dict.fromkeys(("scores", "loadings", "set_weights"), FLOOR)
    fit = tlx.parafac2(datasets.tea(), rank, constraints=floors, random_state=0)
    assert 100 - fit.fit_percent <= most and 0 < fit.feasibility_gap < 1e-5
    assert (
        min(fit.loadings.min(), fit.set_weights.min(), np.vstack(courses(fit)).min())
        >= 0
    )


def test_non_negative_parafac2_against_a_general_optimiser(rng):
    sets = [x[4:20:2, :3] for x in peaks(rng, noise=0.08, n_sets=2)[0]]
    fit = tlx.parafac2(sets, 2, constraints={"scores": FLOOR}, random_state=0)
    assert np.vstack(fit.scores).min() == 0  # so the constraint is active

    def split(point):
        return point[:32].reshape(2, 8, 2), point[32:].reshape(3, 2)

    def loss(point):
        profiles, loadings = split(point)
        return ((np.array(sets) - profiles @ loadings.T) ** 2).sum()

    def unequal(point):  # with free weights, only the congruences must be equal
        first, second = (cosines(each, each)[0, 1] for each in split(point)[0])
        return first - second

    start = np.concatenate([*courses(fit), fit.loadings], axis=None)
    settings = {"bounds": [(0, None)] * 32 + [(None, None)] * 6, "tol": 1e-12}
    rule = {"type": "eq", "fun": unequal}
    found = minimize(
        loss,
        start + 0.02 * rng.random(38),
        constraints=rule,
        options={"maxiter": 2000},
        **settings,
    )
    assert fit.loss == pytest.approx(found.fun, rel=1e-5)


@pytest.mark.parametrize("constraint", [FLOOR, PEAK], ids=repr)
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.long_on("jax", "pytorch")
def test_shifting_peaks_are_recovered_on_each_backend(backend, rng, constraint, gaps):
    sets, profiles, spectra = peaks(rng)
    if gaps:
        sets = with_gaps(sets, rng)
        sets[2][3] = np.nan
    constraints = {"scores": constraint, "loadings": FLOOR}
    fit = tlx.parafac2(
        sets, 2, constraints=constraints, n_starts=3, tol=1e-7, random_state=0
    )
    found = np.nan_to_num(np.vstack(courses(fit)))
    assert matched(cosines(host(fit.loadings), spectra)).min() > 0.995
    assert matched(cosines(found, np.vstack(profiles))).min() > 0.99
    assert found.min() >= 0 and fit.feasibility_gap < 1e-5
    assert np.ptp(host(fit.score_covariances), axis=0).max() < 1e-4
    assert fit.loss == pytest.approx(
        np.nansum((np.vstack(sets) - model_values(fit)) ** 2)
    )
    for each in courses(fit) if constraint is PEAK else ():
        for column in each[~np.isnan(each[:, 0])].T:
            steps, top = np.diff(column), column.argmax()
            assert (steps[:top] >= 0).all() and (steps[top:] <= 0).all()


@pytest.mark.parametrize("gaps", [False, True])
def test_constrained_scores_with_the_rest_of_the_library(rng, tmp_path, gaps):
    sets = peaks(rng)[0]
    sets = with_gaps(sets, rng) if gaps else sets
    fitter = partial(tlx.parafac2, rank=2, constraints={"scores": FLOOR}, ridge=1e-3)
    fit = fitter(sets, n_starts=3, random_state=0)
    again = fitter(sets, init=fit)
    assert again.loss + again.penalty == pytest.approx(fit.loss + fit.penalty, rel=1e-6)
    for found, own in zip(fit.transform(sets), fit.scores, strict=True):
        np.testing.assert_allclose(found, own, atol=2e-3)
    negated = fitter([-x for x in sets], n_starts=2, random_state=0)
    assert np.vstack(tlx.rotation.align(negated, fit).scores).min() >= 0
    tlx.save(fit, tmp_path / "fit.npz")
    assert_same(tlx.load(tmp_path / "fit.npz"), fit)
    found = tlx.selection.bootstrap(
        partial(fitter, n_starts=2, tol=1e-5),
        sets,
        mode=2,
        n_resamples=4,
        random_state=0,
    )
    assert found.lower.loadings.shape == (8, 2)


def test_an_open_gap_is_no_convergence(rng):
    with pytest.warns(tlx.ConvergenceWarning):
        fit = tlx.parafac2(
            peaks(rng, 0.2)[0],
            2,
            constraints={"scores": FLOOR},
            n_iter_max=12,
            n_starts=1,
            random_state=0,
        )
    assert not fit.converged and fit.feasibility_gap > 1e-5 and "gap" in repr(fit)


def test_parafac2_does_not_centre_and_gives_tensorlys_form(backend, rng):
    sets, profiles, _ = peaks(rng, noise=0)
    fit = tlx.parafac2(sets, 2, scale=True, n_starts=2, random_state=0)
    assert not fit.centred and fit.feasibility_gap == 0
    assert matched(cosines(np.vstack(courses(fit)), np.vstack(profiles))).min() > 0.9999
    assert isinstance(fit.decomposition, Parafac2Tensor)
    slices = np.vstack([*map(host, parafac2_to_slices(fit.decomposition))])
    np.testing.assert_allclose(slices, model_values(fit), atol=1e-9)


def test_only_parafac2_has_a_decomposition(rng):
    sets = series(rng)[0]
    assert not hasattr(tlx.sca(sets, 2, model="p"), "decomposition")
    found = tlx.estimators.SCA(1, model="pf2").fit_transform(sets)
    assert isinstance(found, tlx.SCAFit) and "centred within each set" in repr(found)
