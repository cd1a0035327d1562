"""Poisson CP, against its likelihood written out, an optimiser, and simulated truth."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.sparse import coo_array

import datasets
import tlextras as tlx
from helpers import host, running_on
from tlextras import selection
from tlextras.backend import HOST, on_host, with_batch
from tlextras.data.counts import Counts
from tlextras.data.dense import Dense
from tlextras.search.poisson import PoissonSearch
from tlextras.solver import Options

SHAPE, TIMES = (9, 12, 8), np.array([0, 1, 2, 3, 5, 6, 7, 10, 11, 12, 14, 15.0])
poisson = partial(tlx.poisson_parafac, random_state=0)


def simulated(level=3.0, seed=0, shape=SHAPE, times=TIMES):
    """Return counts, and their rates: two bells, and a baseline in mode 0."""
    rng = np.random.default_rng(seed)
    curves = np.exp(-((times[:, None] / times.max() - [0.25, 0.7]) ** 2) / 0.04)
    first, last = rng.gamma(0.7, size=(shape[0], 2)), rng.gamma(2, size=(shape[2], 2))
    rates = np.einsum("ir,jr,kr->ijk", first, curves, last)
    rates += rng.uniform(0.1, 0.5, (shape[0], 1, 1))
    rates *= level / rates.mean()
    return rng.poisson(rates) * 1.0, rates


X = simulated()[0]
GAPPY = np.where(np.random.default_rng(1).random(SHAPE) < 0.2, np.nan, X)
EXPOSURE = np.random.default_rng(2).uniform(0.5, 2, (9, 1, 8))


def deviance(counts, expected):
    seen = ~np.isnan(counts)
    x, m = counts[seen], expected[seen]
    return 2 * (stats.poisson.logpmf(x, x) - stats.poisson.logpmf(x, m)).sum()


@pytest.mark.parametrize("counts", [X, GAPPY, simulated(0.05)[0]])
@pytest.mark.parametrize("terms", [(), ((0,),), ((0, 2), (1,))])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_no_sweep_raises_the_deviance(counts, terms, is_smooth):
    """This leaves out the driver, which would reject a step uphill."""
    weights = 1.0 * ~np.isnan(counts)
    listed, rate = Counts.of(Dense(np.nan_to_num(counts), weights, HOST), EXPOSURE, "")
    splines = (
        {1: tlx.Smooth(TIMES, n_knots=6, df=4, _strength=0.01)} if is_smooth else {}
    )
    options = Options(1, 1, 0, np.random.default_rng(0), False, HOST)
    search = PoissonSearch(listed, terms, 2, splines, options)
    sweep, [run] = search.sweep(), search.run(None)
    logs, last = with_batch(run.parameters), run.loss
    with on_host():
        for _ in range(30):
            logs, [loss], *_ = sweep(logs)
            weights, factors, offsets = logs.exp()
            rates = np.einsum("sr,sri,srj,srk->ijk", weights, *factors) + sum(offsets)
            own = deviance(counts, rate * EXPOSURE * rates.reshape(SHAPE))
            assert loss == pytest.approx(own + sweep.roughness(logs)[0], 1e-9)
            assert loss <= last * (1 + 1e-7)
            last = loss


@pytest.mark.parametrize("counts", [X, GAPPY, simulated(0.2)[0]])
def test_a_general_optimiser_cannot_improve_a_fit(counts):
    fit = poisson(counts, 2, offsets=[0], exposure=EXPOSURE, tol=1e-12)
    weights, (A, B, C) = fit.arrays()
    seen, x = ~np.isnan(counts), np.nan_to_num(counts)

    def objective(vector):
        *parts, baselines = np.split(vector, np.cumsum([A.size, B.size, C.size]))
        a, b, c = (each.reshape(-1, 2) for each in parts)
        rates = np.einsum("ir,jr,kr->ijk", a, b, c) + baselines[:, None, None] + 1e-300
        slopes = 2 * seen * (EXPOSURE - x / rates)
        gradient = (
            np.einsum("ijk,jr,kr->ir", slopes, b, c),
            np.einsum("ijk,ir,kr->jr", slopes, a, c),
            np.einsum("ijk,ir,jr->kr", slopes, a, b),
            slopes.sum((1, 2)),
        )
        return deviance(counts, EXPOSURE * rates), np.concatenate(gradient, axis=None)

    scaled = (each * weights ** (1 / 3) for each in (A, B, C))
    start = np.concatenate([*scaled, fit.offsets[(0,)]], axis=None)
    assert fit.converged and fit.loss == pytest.approx(objective(start)[0], 1e-10)
    assert fit.loss == pytest.approx(deviance(counts, fit.to_tensor()), 1e-10)
    found = minimize(
        objective, start, jac=True, bounds=[(0, None)] * len(start), tol=1e-15
    )
    assert found.fun > fit.loss * (1 - 1e-7)


def test_a_general_optimiser_cannot_improve_smooth_curves():
    fit = poisson(X, 2, offsets=[0], constraints={1: tlx.Smooth(TIMES)}, tol=1e-12)
    weights, (A, B, C) = fit.arrays()
    grid = np.linspace(0, 1, 3001)

    def roughness(logs):
        bends = CubicSpline(TIMES / 15, logs.reshape(-1, 2), bc_type="natural")(grid, 2)
        return fit.constraints[1]._strength * np.trapezoid(bends**2, grid, axis=0).sum()

    def objective(logs):
        rates = np.einsum("r,ir,jr,kr->ijk", weights, A, np.exp(logs.reshape(-1, 2)), C)
        return deviance(X, rates + fit.offsets[(0,)][:, None, None]) + roughness(logs)

    assert roughness(np.log(B)) == pytest.approx(fit.penalty, 1e-4)
    assert minimize(objective, np.log(B).ravel()).fun > objective(np.log(B)) - 1e-5
    between = np.exp(CubicSpline(TIMES, np.log(B), bc_type="natural")([4, 8.5]))
    np.testing.assert_allclose(fit.curves(1, [4, 8.5]), between, 1e-6)


PROBLEMS = {
    "seed": st.integers(0, 1000),
    "level": st.sampled_from([0.3, 3, 300]),
    "offsets": st.sampled_from([(), [0], [(0, 2)], [0, 1]]),
    "has_gaps": st.booleans(),
}


def problem(seed, level, has_gaps):
    return simulated(level, seed)[0] + (0 * GAPPY if has_gaps else 0)


@settings(max_examples=15)
@given(**PROBLEMS)
def test_the_fitted_margins_equal_the_observed_ones(seed, level, offsets, has_gaps):
    counts = problem(seed, level, has_gaps)
    fit = poisson(counts, 2, offsets=offsets, exposure=EXPOSURE, n_starts=1, tol=1e-13)
    expected = fit.to_tensor() + 0 * counts
    assert np.nansum(expected) == pytest.approx(np.nansum(counts), 1e-6)
    for mode, axes in enumerate([(1, 2), (0, 2), (0, 1)]):
        # An offset that is the same at all levels of a mode cannot follow its margin.
        share = 1.0
        if not all(mode in term for term in fit.offsets):
            components = np.einsum("r,ir,jr,kr->ijk", fit.weights, *fit.factors)
            share = EXPOSURE * components / (expected + 1e-300)
        margins = (np.nansum(share * each, axes) for each in (expected, counts))
        np.testing.assert_allclose(*margins, 1e-4, 1e-4 * level)


@settings(max_examples=10)
@given(**PROBLEMS, unit=st.floats(1e-9, 1e9))
def test_a_common_factor_in_the_exposure_changes_no_expected_count(
    seed, level, offsets, has_gaps, unit
):
    fitter = partial(poisson, problem(seed, level, has_gaps), 2, offsets=offsets)
    one, other = (fitter(exposure=EXPOSURE * by, n_starts=1) for by in (1, unit))
    np.testing.assert_allclose(one.to_tensor(), other.to_tensor(), 1e-4, 1e-4 * level)


def test_rank_one_is_the_table_of_independence():
    margins = X.sum((1, 2)), X.sum((0, 2)), X.sum((0, 1))
    expected = np.einsum("i,j,k->ijk", *margins) / X.sum() ** 2
    fit = poisson(X, 1)
    np.testing.assert_allclose(fit.to_tensor(), expected, 1e-9)
    assert fit.sum_of_squares == pytest.approx(deviance(X, X.mean() + 0 * X))
    assert "deviance" in repr(fit) and fit.fit_per_term == pytest.approx([100])


def test_low_counts_are_recovered_better_than_by_least_squares():
    times = np.sort(np.random.default_rng(0).uniform(0, 1, 30))
    counts, rates = simulated(0.1, 0, (30, 30, 30), times)
    fits = (
        tlx.parafac(counts, 2, offsets=[0], random_state=0),
        poisson(counts, 2, offsets=[0]),
        poisson(counts, 2, offsets=[0], constraints={1: tlx.Smooth(times)}),
    )
    plain, own, smooth = (np.linalg.norm(fit.to_tensor() - rates) for fit in fits)
    assert smooth < own < 0.9 * plain


def test_a_sparse_array_gives_the_fit_of_the_dense_one():
    counts = simulated(0.3)[0]
    options = {"offsets": [0], "exposure": EXPOSURE, "constraints": {1: tlx.Smooth()}}
    dense, sparse = (poisson(x, 2, **options) for x in (counts, coo_array(counts)))
    assert sparse.storage == "sparse" and sparse.loss == pytest.approx(dense.loss, 1e-7)
    np.testing.assert_allclose(sparse.to_tensor(), dense.to_tensor(), atol=1e-3)


def test_a_sparse_array_is_never_made_dense():
    rng, shape = np.random.default_rng(0), (5000, 4000, 3000)
    events = coo_array((np.ones(2000), tuple(rng.integers(50, size=(3, 2000)))), shape)
    fit = poisson(events, 1, offsets=[0], n_starts=1, tol=1e-6)
    assert not fit.factors[1][50:].any() and 0 < fit.fit_percent < 100 and repr(fit)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.long_on("jax")
def test_the_backends_agree(backend, dtype):
    options = {"offsets": [0], "exposure": EXPOSURE, "n_starts": 2}
    options["constraints"] = {1: tlx.Smooth(TIMES, df=5)}
    fit = poisson(GAPPY.astype(dtype), 2, **options)
    with running_on("numpy"):
        expected = poisson(GAPPY, 2, **options)
    assert host(fit.weights).dtype == dtype and fit.constraints[1].df == 5
    assert fit.loss == pytest.approx(
        expected.loss, 1e-3 if dtype == np.float32 else 1e-6
    )
    np.testing.assert_allclose(host(fit.to_tensor()), expected.to_tensor(), 0.05, 0.05)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_neuron_that_never_fires_gets_zeros(dtype):
    counts = (X * (np.arange(9) != 4)[:, None, None]).astype(dtype)
    fit = poisson(counts, 2, offsets=[0])
    assert not fit.factors[0][4].any() and not fit.to_tensor()[4].any()
    assert not fit.transform(0 * counts[:1]).any()


def test_counts_too_high_for_float32_get_a_warning():
    in_float32 = tlx.config_context(host_cells=0)  # as a large array would be swept
    with in_float32, pytest.warns(tlx.ConvergenceWarning, match="as float64"):
        poisson(np.float32(simulated(1e7)[0]), 2, offsets=[0], n_starts=1)


def test_a_fit_goes_on_from_init():
    fit = poisson(X, 2, offsets=[0])
    again = poisson(X, 2, offsets=[0], init=fit)
    assert len(again.start_losses) == 1 and again.losses[0] == pytest.approx(fit.loss)


def test_new_trials_get_the_scores_of_fitted_ones():
    fit = poisson(GAPPY, 2, offsets=[0], exposure=EXPOSURE, tol=1e-13)
    for mode in (0, 2):
        new, exposure = (each.take([1, 3], mode) for each in (GAPPY, EXPOSURE))
        scores = fit.transform(new, mode=mode, exposure=exposure)
        np.testing.assert_allclose(scores, fit.factors[mode][[1, 3]], atol=1e-4)
    with pytest.raises(ValueError, match="Pass its own"):
        fit.transform(new, mode=2)


def test_labels_saving_and_plots(tmp_path):
    counts = xr.DataArray(
        GAPPY, {"neuron": [*"abcdefghi"], "ms": TIMES, "trial": range(8)}
    )
    widths = xr.DataArray(np.gradient(TIMES), {"ms": TIMES})[::-1]
    options = {"offsets": ["neuron"], "constraints": {"ms": tlx.Smooth()}}
    fit = poisson(counts, 2, exposure=widths, **options)
    np.testing.assert_array_equal(fit.exposure.ravel(), np.gradient(TIMES))
    tlx.save(fit, tmp_path / "fit.npz")
    again = tlx.load(tmp_path / "fit.npz")
    assert repr(again) == repr(fit) and again.to_xarray().identical(fit.to_xarray())
    np.testing.assert_array_equal(again.curves("ms", [4]), fit.curves("ms", [4]))
    np.testing.assert_array_equal(again.to_tensor(), fit.to_tensor())
    assert tlx.plot.components(fit).axes and tlx.plot.convergence(fit).axes
    assert tlx.plot.residuals(counts, fit).axes
    constant = fit.exposure * np.nansum(GAPPY) / np.nansum(fit.exposure + 0 * GAPPY)
    own, null = (
        deviance(GAPPY[0], m[0] + 0 * X[0]) for m in (fit.to_tensor(), constant)
    )
    percent = tlx.metrics.fit_per_level(counts, fit, "neuron")[0]
    assert percent == pytest.approx(100 * (1 - own / null))


def test_held_out_deviance_and_similarity_choose_the_rank():
    counts = simulated(1, 0, (15, 12, 15))[0]
    options = {"offsets": [0], "n_folds": 4, "n_starts": 2, "tol": 1e-6}
    criteria = {"criteria": ["press", "similarity"], "random_state": 0}
    found = selection.compare(
        tlx.poisson_parafac, counts, [1, 2, 4], **criteria, **options
    )
    assert dict(found.choices) == {"press": 2, "similarity": 2}
    assert found.best_fit.loss < found.columns["press"][1] < 1.3 * found.best_fit.loss
    titles = [axes.get_ylabel() for axes in tlx.plot.selection(found).axes]
    assert titles[1:] == ["held-out deviance", "similarity of random starts"]


def test_the_exposure_follows_a_resample():
    exposure = np.geomspace(1, 1000, 8)
    counts = np.random.default_rng(0).poisson(exposure * np.ones(SHAPE))
    fitter = partial(poisson, rank=1, exposure=exposure, n_starts=1)
    found = selection.bootstrap(fitter, counts, mode=2, n_resamples=9, random_state=0)
    assert found.upper.weights < 1.2 * found.lower.weights
    with pytest.raises(ValueError, match="exposure did not follow"):
        selection.bootstrap(lambda x: fitter(x), counts, mode=2, n_resamples=2)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (X - 1, {}, "negative values"),
        (0 * X, {}, "all zeros"),
        (coo_array(0 * X), {}, "all zeros"),
        (X, {"exposure": 0}, "exposure must be positive"),
        (GAPPY, {"exposure": np.arange(8) - 1.0}, "exposure must be positive"),
        (X, {"exposure": np.ones(5)}, "exposure has shape"),
        (X, {"mask": 0 * X + np.arange(8) > 0}, "no observed cell at level 0"),
        (X, {"constraints": {1: tlx.Monotone()}}, "cannot put Monotone"),
        (X, {"constraints": {1: tlx.Smooth(n_knots="cv")}}, "by least squares"),
        (X, {"constraints": {1: tlx.Smooth(offsets=True)}, "offsets": [1]}, "are free"),
        (X, {"init": tlx.simulate.cp(SHAPE, 2, random_state=0).truth}, "negative"),
    ],
)
def test_bad_input_is_refused(counts, options, message):
    with pytest.raises(ValueError, match=message):
        poisson(counts, 2, **options)


def test_what_rests_on_least_squares_is_refused():
    fitter = partial(poisson, rank=1, n_starts=1)
    for call in (
        partial(tlx.metrics.core_consistency, X, fitter(X)),
        partial(tlx.recover_offsets, X, fitter(X), [1]),
        partial(selection.outliers, fitter, X),
        partial(selection.cross_validate, fitter, X, hold_out=0, n_folds=2),
    ):
        with pytest.raises(TypeError, match="rests on least squares"):
            call()


def test_the_spikes_of_a_cockroach():
    counts = datasets.cockroach(0.25)
    fit = poisson(counts, 2, offsets=[1], constraints={2: tlx.Smooth()}, n_starts=2)
    # The valve opens after six seconds.
    assert fit.converged and any(24 <= at <= 28 for at in fit.factors[2].argmax(0))
