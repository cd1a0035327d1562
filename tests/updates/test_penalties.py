"""The roughness penalty against SciPy's splines and optimisers, and one of a user's."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, make_smoothing_spline
from scipy.optimize import brentq, minimize
from scipy.sparse import coo_array

import tlextras as tlx
from helpers import host, running_on
from untidy import cp

TIMES = np.array([0, 0.4, 1, 1.3, 2.5, 3, 4.2, 4.6, 7])
MODELS = {"cp": partial(tlx.parafac, rank=2), "tucker": partial(tlx.tucker, rank=2)}
RUN = {"random_state": 0, "tol": 1e-13, "n_starts": 4}


def omega(times, df, shares=1.0):
    """Return the matrix of the integrated squared second derivative, for some df."""
    bends = CubicSpline(times, np.eye(len(times)), bc_type="natural")(times, 2)
    left, right, widths = bends[:-1], bends[1:], np.diff(times)[:, None]
    matrix = (widths * (2 * left + right)).T @ left / 6
    matrix += (widths * (left + 2 * right)).T @ right / 6
    weights = np.diag(shares + 0 * times)

    def excess(log):
        return np.trace(np.linalg.solve(weights + np.exp(log) * matrix, weights)) - df

    return np.exp(brentq(excess, -25, 15)) * matrix


def noisy(times=TIMES, sizes=(5, 4), shape=np.sin):
    rng = np.random.default_rng(0)
    curves = np.c_[shape(times), np.exp(-times / 3)]
    return rng.normal(cp(*(rng.normal(size=(n, 2)) for n in sizes), curves), 0.2)


@st.composite
def uneven_times(draw):
    steps = draw(st.lists(st.floats(0.05, 3), min_size=6, max_size=14))
    return np.cumsum(steps)


def test_smooth_gives_scipys_smoothing_spline(rng):
    values = rng.normal(size=len(TIMES))
    smoother = make_smoothing_spline(TIMES, np.eye(len(TIMES))[0], lam=0.3)
    df = sum(
        make_smoothing_spline(TIMES, unit, lam=0.3)(time)
        for unit, time in zip(np.eye(len(TIMES)), TIMES, strict=True)
    )
    at = np.linspace(0, 7, 50)
    found = tlx.smooth(np.c_[values, np.eye(9)[0]], 0, tlx.Smooth(TIMES, df=df), at=at)
    expected = make_smoothing_spline(TIMES, values, lam=0.3)(at), smoother(at)
    np.testing.assert_allclose(found.T, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::tlextras.DegeneracyWarning")
@given(uneven_times(), st.floats(2.5, 5.5), st.sampled_from([[], [1], [(1, 2)]]))
def test_half_smoothing_equals_the_penalised_regression(times, df, offsets):
    data = noisy(times=times)
    values, vectors = np.linalg.eigh(np.eye(len(times)) + omega(times, df))
    half = vectors / np.sqrt(values) @ vectors.T
    rules = {2: tlx.Smooth(times, df=df, offsets=True)}
    fit = tlx.tucker(data, 2, offsets=offsets, constraints=rules, **RUN)
    plain = tlx.tucker(data @ half, 2, offsets=offsets, **RUN)
    np.testing.assert_allclose(fit.to_tensor(), plain.to_tensor() @ half, atol=1e-3)
    lost = (data**2).sum() - ((data @ half) ** 2).sum()
    assert fit.loss + fit.penalty == pytest.approx(plain.loss + lost, rel=1e-5)


@given(uneven_times(), st.floats(1e-6, 1e6), st.floats(-100, 100), st.booleans())
def test_the_unit_of_time_changes_nothing(times, unit, origin, gaps):
    data = noisy(times=times)
    data[0, 0, ::2] = np.nan if gaps else 0
    first, second = (
        tlx.tucker(data, (2, 2, 1), constraints={2: tlx.Smooth(each)}, **RUN)
        for each in (times, (times + origin) * unit)
    )
    assert second.constraints[2].df == pytest.approx(first.constraints[2].df, abs=0.011)
    np.testing.assert_allclose(second.to_tensor(), first.to_tensor(), atol=2e-3)


@given(uneven_times())
def test_many_df_give_the_plain_fit_and_two_a_line(times):
    data = noisy(times=times)
    plain, many, two = (
        tlx.tucker(data, 2, constraints=rules, **RUN)
        for rules in ({}, *({2: tlx.Smooth(times, df=df)} for df in (len(times), 2)))
    )
    assert many.loss == pytest.approx(plain.loss, rel=1e-6)
    line = tlx.tucker(data, 2, constraints={2: tlx.Smooth(times, n_knots=2, degree=1)})
    np.testing.assert_allclose(two.to_tensor(), line.to_tensor(), atol=1e-3)


def with_weights(kind, data):
    rng = np.random.default_rng(1)
    weights = np.ones(data.shape)
    if kind == "gaps":
        weights = 1.0 * (rng.random(data.shape) > 0.25)
    elif kind == "weights":
        weights = rng.uniform(0.5, 3, data.shape)
    options = {"cell_weights": weights} if kind == "weights" else {}
    return np.where(weights > 0, data, np.nan), weights, options


def objective_of(fit, data, weights, df, means_too):
    """Return the objective as a function of all arrays of a fit, and those."""
    matrix = omega(TIMES, df, weights.mean((0, 1)))
    core, factors = fit.arrays()
    offsets = [host(fit._offset(term)) for term in fit.offsets]
    arrays = [core, *factors, *offsets]
    ends = np.cumsum([each.size for each in arrays])[:-1]

    def objective(point):
        parts = zip(np.split(point, ends), arrays, strict=True)
        core, a, b, c, *offsets = (part.reshape(like.shape) for part, like in parts)
        if core.ndim == 1:
            model = cp(a * core, b, c)
            terms = (core**2 * (a**2).sum(0) * (b**2).sum(0) * (c**2).sum(0)).sum()
        else:
            model = np.einsum("pqr,ip,jq,kr->ijk", core, a, b, c)
            terms = (model**2).sum()
        values = rough = model + sum(offsets)
        if not means_too:
            rough = model
            for term in fit.offsets:
                rough = rough - rough.mean(tuple({0, 1, 2} - {*term}), keepdims=True)
        ridge = fit.ridge * weights[weights > 0].mean() * terms
        loss = np.nansum(weights * (data - values) ** 2)
        return loss + (rough @ matrix * rough).sum() + ridge

    return objective, np.concatenate([each.ravel() for each in arrays])


CASES = {
    "plain": ([], False, 0),
    "a ridge": ([1], False, 0.02),
    "free offsets": ([0, 2], False, 0.01),
    "mean curves": ([(1, 2)], True, 0),
    "two terms": ([0, 2], True, 0.01),
}


@pytest.mark.long_on("pytorch", "jax")
@pytest.mark.parametrize(
    ("name", "case"),
    [*(("numpy", c) for c in CASES), ("pytorch", "two terms"), ("jax", "mean curves")],
)
@pytest.mark.parametrize("kind", ["complete", "gaps", "weights"])
@pytest.mark.parametrize("model", MODELS)
def test_a_general_optimiser_cannot_improve_the_fit(name, model, kind, case):
    offsets, means_too, ridge = CASES[case]
    data, weights, options = with_weights(kind, noisy() + np.cos(TIMES) * means_too)
    rules = {2: tlx.Smooth(TIMES, df=3.5, offsets=means_too)}
    options |= {"offsets": offsets, "constraints": rules, "ridge": ridge}
    with running_on(name):
        fit = MODELS[model](data, **options, **RUN)
        scores = host(fit.transform(data, cell_weights=options.get("cell_weights")))
    objective, point = objective_of(fit, data, weights, 3.5, means_too)
    assert objective(point) == pytest.approx(fit.loss + fit.penalty, rel=1e-6)
    assert minimize(objective, point).fun > objective(point) * (1 - 1e-6)
    assert fit.losses[-2] == pytest.approx(fit.losses[-1], rel=1e-6)
    if len(offsets) < 2:
        np.testing.assert_allclose(scores, host(fit.factors[0]), atol=2e-4)


@pytest.mark.parametrize(
    "spline",
    [
        tlx.Smooth(TIMES, df=4, non_negative=True),
        tlx.Smooth(TIMES, df=4, unimodal=True),
        tlx.Monotone(TIMES, n_knots="auto", df=4, increasing=[True, False]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("kind", ["complete", "gaps"])
def test_bounded_curves_report_the_roughness_that_they_have(spline, kind):
    data, _, _ = with_weights(kind, noisy(shape=lambda t: 1 + np.tanh(t - 3)))
    fit = tlx.parafac(data, 2, constraints={2: spline}, **RUN)
    grid = np.linspace(0, 7, 7001)
    curves = cp(fit.factors[0] * fit.weights, fit.factors[1], fit.curves(2, grid))
    integral = (np.diff(curves, 2) ** 2).sum() * 7000**3
    expected = fit.constraints[2]._strength * integral
    assert fit.penalty == pytest.approx(expected, rel=0.01)
    assert fit.losses[-2] == pytest.approx(fit.loss + fit.penalty, rel=1e-6)


@pytest.mark.parametrize("means_too", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_two_smooth_modes_are_half_smoothed_in_turn(model, means_too):
    data = noisy(sizes=(5, 8)) + np.outer(np.sin(np.arange(8)), np.cos(TIMES))
    halves = []
    for times in (np.arange(8.0), TIMES):
        values, vectors = np.linalg.eigh(np.eye(len(times)) + omega(times, 5))
        halves.append(vectors / np.sqrt(values) @ vectors.T)
    smooth = partial(tlx.Smooth, df=5, offsets=means_too)
    options = {"offsets": [(1, 2)] * means_too, **RUN}
    fitter = partial(MODELS[model], constraints={1: smooth(), 2: smooth(TIMES)})
    plain = MODELS[model](halves[0] @ data @ halves[1], **options)
    expected = halves[0] @ plain.to_tensor() @ halves[1]
    np.testing.assert_allclose(fitter(data, **options).to_tensor(), expected, atol=1e-3)
    nearly_one = 1 - 1e-9 * np.random.default_rng(0).random(data.shape)
    weighted = fitter(data, cell_weights=nearly_one, **options)
    np.testing.assert_allclose(weighted.to_tensor(), expected, atol=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("stored", "missing"),
    [(np.array, 0), (np.array, 0.1), (np.array, 0.8), (coo_array, 0), (da.array, 0.1)],
)
def test_every_search_ends_where_sweeps_of_the_data_do(
    monkeypatch, rng, model, stored, missing
):
    monkeypatch.setattr("tlextras.data.limits.SMALL_CELLS", 10)
    times = np.sort(rng.uniform(0, 7, 60))
    data = noisy(times=times, sizes=(70, 60)) + 1
    data[rng.random(data.shape) < missing] = np.nan
    fitter = partial(MODELS[model], offsets=[1], random_state=0)
    fit = fitter(stored(data), constraints={2: tlx.Smooth(times)})
    assert 8 < fit.constraints[2].df < 30
    direct = fitter(data, constraints=fit.constraints, compress=False, n_starts=2)
    assert fit.loss + fit.penalty == pytest.approx(direct.loss + direct.penalty, 1e-7)
    assert fit.penalty == pytest.approx(direct.penalty, 1e-2)


@pytest.mark.parametrize("kind", ["complete", "gaps"])
def test_the_constraint_of_a_fit_gives_that_fit_again(tmp_path, kind):
    data = with_weights(kind, noisy())[0]
    fit = tlx.parafac(data, 2, constraints={2: tlx.Smooth(TIMES)}, random_state=0)
    tlx.save(fit, tmp_path / "fit")
    loaded, df = tlx.load(tmp_path / "fit"), fit.constraints[2].df
    np.testing.assert_array_equal(loaded.predict(data).upper, fit.predict(data).upper)
    for spline in (loaded.constraints[2], tlx.Smooth(TIMES, df=df)):
        again = tlx.parafac(data, 2, constraints={2: spline}, random_state=0)
        assert (again.loss, again.penalty) == (fit.loss, fit.penalty)
    assert isinstance(fit.n_parameters, int) and fit.constraints[2].n_knots == 9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tlx.Smooth(df=1.5), "at least 2"),
        (lambda: tlx.Smooth(df=9.5), "data at 9 times"),
        (lambda: tlx.Smooth(n_knots=3, df=6), "give 5 curves"),
        (lambda: tlx.Smooth(n_knots="cv", df=3), "omit df"),
        (lambda: tlx.Monotone(df=3), 'Give n_knots="auto"'),
    ],
)
def test_df_that_cannot_be_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        tlx.parafac(noisy(), 1, constraints={2: make()})


def smooth_sets(gaps=False):
    sets = [each.reshape(-1, len(TIMES)) for each in noisy(sizes=(4, 15))]
    sets[0][::3, 2] = np.nan if gaps else 0
    return sets


@pytest.mark.long_on("pytorch", "jax")
@pytest.mark.parametrize(("gaps", "ridge"), [(False, 0), (True, 0.02)])
@pytest.mark.parametrize("model", ["p", "ind", "t3"])
def test_smooth_loadings_minimise_their_objective(backend, model, gaps, ridge):
    sets, matrix = smooth_sets(gaps), omega(TIMES, 4)
    rules = {"loadings": tlx.Smooth(TIMES, df=4)}
    rank = (2, 2, 2) if model == "t3" else 2
    options = {"center": False, "constraints": rules, "ridge": ridge, **RUN}
    fit = tlx.sca(sets, rank, model=model, **options)
    slices, loadings = np.array([*map(host, fit.to_slices())]), host(fit.loadings)
    assert fit.roughness == pytest.approx((slices @ matrix * slices).sum(), rel=1e-6)
    assert fit.losses[-2] == pytest.approx(fit.loss + fit.penalty, rel=1e-6)
    found = np.array([*map(host, fit.transform(sets))])
    np.testing.assert_allclose(
        abs(found), abs(np.array([*map(host, fit.scores)])), 0, 1e-3
    )
    if not ridge:  # the normal equations of the loadings
        courses = (slices @ np.linalg.pinv(loadings.T)).reshape(-1, 2)
        rest = (sets - slices - slices @ matrix).reshape(-1, len(TIMES))
        np.testing.assert_allclose(courses.T @ rest, 0, atol=1e-4)


def test_half_smoothing_serves_sca_too():
    values, vectors = np.linalg.eigh(np.eye(9) + omega(TIMES, 4))
    half, sets = vectors / np.sqrt(values) @ vectors.T, smooth_sets()
    rules = {"loadings": tlx.Smooth(TIMES, df=4)}
    fit = tlx.sca(sets, (2, 2, 2), constraints=rules, random_state=0)
    plain = tlx.sca([each @ half for each in sets], (2, 2, 2), random_state=0)
    lost = fit.sum_of_squares - plain.sum_of_squares
    assert fit.loss + fit.penalty == pytest.approx(plain.loss + lost, rel=1e-6)


@pytest.mark.parametrize("scores", [[], [tlx.NonNegative()]], ids=["ALS", "ADMM"])
def test_smooth_set_weights_report_what_is_minimised(rng, scores):
    weights = 1.5 + np.c_[np.sin(TIMES), np.cos(TIMES)]
    data = cp(weights, rng.random((12, 2)) ** 3, rng.random((6, 2)))
    rules = {"set_weights": tlx.Smooth(TIMES, df=5), "loadings": tlx.Smooth(df=5)}
    rules |= {"scores": scores} if scores else {}
    fit = tlx.parafac2(
        rng.normal(data, 0.02), 2, constraints=rules, **RUN | {"tol": 1e-9}
    )
    assert fit.penalty > 0.1 * fit.loss
    assert min(fit.start_losses[1:]) == pytest.approx(fit.loss + fit.penalty, rel=1e-3)


@pytest.mark.parametrize("model", ["p", "ind"])
def test_smooth_scores_on_two_campaigns(rng, model):
    times = np.r_[np.linspace(0, 10, 25), np.linspace(40, 50, 25)]
    courses = np.linalg.qr(np.c_[np.sin(times / 2), np.cos(times / 3)])[0]
    truth = cp(rng.uniform(1, 2, (5, 2)), courses, rng.normal(size=(6, 2)))
    sets = rng.normal(truth, 0.1)
    smooth, plain = (
        tlx.sca(sets, 2, model=model, center=False, constraints=rules, random_state=0)
        for rules in ({"scores": tlx.Smooth(times)}, {})
    )
    errors = [np.linalg.norm(fit.to_slices() - truth) for fit in (smooth, plain)]
    assert errors[0] < 0.7 * errors[1] and 5 < smooth.constraints["scores"].df < 20


class FirstLevel(tlx.Penalty):
    """The sum of squares of the model in the first level of mode 0."""

    def _grams(self, solution):
        first, *others = solution.factors
        return [(each @ each.mT,) for each in (first[..., :1], *others)]

    def on_core(self, model, solution, core):
        return self.strength * model.core_image(core, self._grams(solution))

    def added_to(self, regression, model, solution, mode):
        parts = self._grams(solution)
        gram, _ = model.grams(solution.core, parts, model.projectors, mode)
        gram = self.strength * gram
        if mode:
            return regression.plus(gram)
        flags = tl.eye(regression.cross.shape[-1], **tl.context(gram))[0]
        levels = regression.level_grams
        levels = regression.gram[:, None] if levels is None else levels
        levels = levels + flags[:, None, None] * gram[:, None]
        return regression._replace(gram=regression.gram + gram, level_grams=levels)


@pytest.mark.parametrize("name", ["numpy", "pytorch"])
@pytest.mark.parametrize("kind", ["complete", "gaps"])
@pytest.mark.parametrize("model", MODELS)
def test_a_third_penalty_is_minimised_and_reported(name, model, kind):
    """It is the loss of three further copies of that level, filled with zeros."""
    data = with_weights(kind, noisy())[0]
    with running_on(name):
        fit = MODELS[model](data, penalties=[FirstLevel(3.0)], **RUN)
    assert fit.penalty == pytest.approx(3 * (host(fit.to_tensor())[0] ** 2).sum())
    weights = 1.0 * np.isfinite(data)
    weights[0] += 3
    shrunk = np.nan_to_num(data) * np.isfinite(data) / np.maximum(weights, 1)
    same = MODELS[model](shrunk, cell_weights=weights, **RUN)
    np.testing.assert_allclose(host(fit.to_tensor()), same.to_tensor(), atol=1e-4)
    assert "penalty" in repr(fit)
