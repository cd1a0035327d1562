"""Mostly missing arrays are held as their observed cells, with the same results."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import datasets
import tlextras as tlx
from helpers import assert_same, host, lowest_loss
from tlextras.backend import HOST, Placement, fetch, map_arrays, with_batch
from tlextras.data.dense import Dense
from tlextras.data.large.cell_list import CellList
from tlextras.data.large.observed import ObservedCells
from tlextras.decomposition import _parafac, _tucker
from tlextras.decomposition.tensor_arguments import bind_all
from tlextras.updates.cp import CP
from tlextras.updates.model import Parameters
from tlextras.updates.sweeps import ObservedSweep
from tlextras.updates.tucker import Tucker

SHAPE = (9, 8, 4)


@pytest.fixture
def always_listed(monkeypatch):
    for module in (_parafac, _tucker):
        limits = partial(_no_limits, module.listing_limits)
        monkeypatch.setattr(module, "listing_limits", limits)


def _no_limits(original, shape, ranks, compress, is_plain_cp):
    return original(shape, ranks, True, is_plain_cp) if compress is True else (1e9, 1e9)


def gappy(rng, shape=SHAPE, share=0.6):
    data = host(tlx.simulate.cp(shape, 2, offsets=[2], noise=0.1, random_state=0).data)
    return np.where(rng.random(shape) < share, data, np.nan)


def both_ways(data, along, weights=None):
    place, seen = Placement.for_input(None, float, ""), ~np.isnan(data)
    listed = ObservedCells.of_array(place.put(data), place.put(seen), along, place)
    dense = Dense(data, None, HOST).without_missing(None)
    if weights is None:
        return listed, dense
    return listed.weighted(place.put(weights)), dense.weighted(weights)


def solution_for(rng, shape, diagonal):
    ranks = [2] * len(shape) if diagonal else [2, 3, 2, 1][: len(shape)]
    core = rng.normal(size=2 if diagonal else ranks)
    factors = [
        np.linalg.qr(rng.normal(size=pair))[0].T
        for pair in zip(shape, ranks, strict=True)
    ]
    return Parameters(core, tuple(factors)), ranks


@pytest.mark.long_on("jax")
@pytest.mark.parametrize("along", [None, 0, 1, 3])
@pytest.mark.parametrize("diagonal", [True, False])
def test_the_reductions_are_those_of_the_dense_array(backend, rng, along, diagonal):
    shape, terms = (6, 5, 4, 3), ((1,), (0, 3))
    model, _ = solution_for(rng, shape, diagonal)
    rows = rng.normal(size=(2, *shape[1:]))

    def reductions(data):
        rest = data.without_offsets(terms)[1]
        small = data.contract(model.factors[1], 1).contract(model.factors[3], 3)
        found = [data.total, rest.misfit(model, terms)[1], small.to(HOST).values]
        found += [data.sums((0, 2)), data.counts((3,)), data.row_products(rows)]
        for mode in range(4):
            found += [data.right_hand_side(model, mode), data.level_squares(mode)]
            found += [data.level_highest(mode), data.level_largest(mode)]
        return [
            *found,
            data.largest_cell(),
            data.n_observed(),
            np.asarray(data.with_nan()),
        ]

    pair = both_ways(gappy(rng, shape), along, rng.uniform(0.2, 1, (6, 1, 4, 1)))
    for found, expected in zip(*map(reductions, pair), strict=True):
        np.testing.assert_allclose(host(found), expected, atol=1e-8)


@pytest.mark.long_on("jax")
@pytest.mark.parametrize("along", [None, 0, 2])
@pytest.mark.parametrize("kind", [CP, Tucker])
def test_a_sweep_descends_and_reports_its_residuals(backend, rng, along, kind):
    data, weights, terms = gappy(rng), rng.uniform(0.2, 1, SHAPE), ((2,), (0,))
    listed = both_ways(data, along, weights)[0]
    start, ranks = solution_for(rng, SHAPE, kind is CP)
    rules = bind_all({1: tlx.NonNegative()}, SHAPE)
    sweep = ObservedSweep(kind(SHAPE, ranks, rules, terms).with_ridge(0.01), listed)
    sweep, state = map_arrays(
        listed.placement.put, (sweep, with_batch(sweep.wrap(start)))
    )
    losses = []
    for _ in range(5):
        state, loss, *_ = sweep(state)
        (core, factors), offsets = fetch(state)
        inner = "r,ri,rj,rk" if kind is CP else "pqr,pi,qj,rk"
        model = np.einsum(f"{inner}->ijk", core[0], *(each[0] for each in factors))
        squares = np.nansum(weights * (data - model - sum(offsets)[0]) ** 2)
        losses.append(squares + 0.01 * (core**2).sum())
        assert host(loss)[0] == pytest.approx(losses[-1])
    assert (np.diff(losses) < 0).all()


@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_a_general_optimiser_finds_nothing_lower(always_listed, rng, function):
    data, weights = gappy(rng), rng.uniform(0.2, 1, SHAPE)
    fit = function(
        data, 2, offsets=[2], cell_weights=weights, ridge=0.01, random_state=0
    )
    assert fit.storage == "observed"
    seen, (core, factors) = ~np.isnan(data), fit.arrays()
    parts = [core, *factors, fit.offsets[(2,)]]

    def loss(point):
        pieces = np.split(point, np.cumsum([each.size for each in parts])[:-1])
        core, *factors, means = (
            a.reshape(b.shape) for a, b in zip(pieces, parts, strict=True)
        )
        inner = "r,ir,jr,kr" if function is tlx.parafac else "pqr,ip,jq,kr"
        model = np.einsum(f"{inner}->ijk", core, *factors)
        penalty = (model**2).sum()
        if function is tlx.parafac:
            penalty = core**2 @ np.prod([(each**2).sum(0) for each in factors], 0)
        squares = (weights * (data - model - means) ** 2)[seen].sum()
        return squares + 0.01 * weights[seen].mean() * penalty

    start = np.concatenate([each.ravel() for each in parts])
    assert loss(start) == pytest.approx(fit.loss + fit.penalty)
    assert lowest_loss(
        loss, start + 0.01 * rng.normal(size=len(start))
    ) == pytest.approx(loss(start), rel=1e-6)


CASES = {
    "plain": (tlx.parafac, {}),
    "offsets": (tlx.parafac, {"offsets": [0, (1, 2)], "ridge": 0.001}),
    "non-negative": (
        tlx.parafac,
        {"constraints": {0: tlx.NonNegative()}, "ridge": 0.001},
    ),
    "orthogonal": (tlx.parafac, {"constraints": {1: tlx.Orthogonal()}, "offsets": [2]}),
    "fixed": (
        tlx.parafac,
        {
            "constraints": {
                m: tlx.Fixed(np.vander(np.arange(n), 2))
                for m, n in enumerate((20, 16, 4))
            }
        },
    ),
    "monotone": (
        tlx.tucker,
        {"constraints": {1: tlx.Monotone(n_knots=3)}, "ridge": 0.001},
    ),
    "smooth": (tlx.tucker, {"constraints": {1: tlx.Smooth(n_knots=4)}, "offsets": [2]}),
    "masked core": (
        tlx.tucker,
        {"core_mask": np.arange(8).reshape(2, 2, 2) % 3 != 1, "ridge": 0.001},
    ),
    "non-negative core": (
        tlx.tucker,
        {"constraints": {"core": tlx.NonNegative()}, "ridge": 0.001},
    ),
}


@pytest.mark.long_on("pytorch", "jax")
@pytest.mark.parametrize("case", CASES)
def test_fits_are_those_of_the_dense_array(backend, always_listed, rng, case):
    (function, options), data = CASES[case], gappy(rng, (20, 16, 4))
    fit = function(data, 2, n_starts=10, random_state=0, **options)
    dense = function(data, 2, init=fit, compress=True, **options)
    assert (fit.storage, dense.storage) == ("observed", "memory")
    assert fit.loss + fit.penalty == pytest.approx(dense.loss + dense.penalty, rel=1e-5)
    np.testing.assert_allclose(
        host(fit.net_fit_per_term), host(dense.net_fit_per_term), atol=0.2
    )
    assert_same(fit.mask, dense.mask)


def test_the_liver_data():
    rules = {"day": tlx.Smooth(n_knots=3)}
    fitter = partial(
        tlx.parafac, rank=2, offsets=["measure"], constraints=rules, ridge=1e-4
    )
    fit = fitter(data := datasets.liver_days(), random_state=0)
    assert fit.storage == "observed" and fit.converged
    assert fit.loss + fit.penalty <= 4696.18
    assert np.nansum((data - fit.to_tensor()) ** 2) == pytest.approx(fit.loss)
    weighted = fitter(data.fillna(99), cell_weights=data.notnull(), init=fit)
    assert weighted.storage == "observed" and weighted.loss == pytest.approx(
        fit.loss, 1e-4
    )
    found = tlx.selection.bootstrap(fitter, data, n_resamples=4, random_state=0)
    assert (found.lower.factors[2] < found.upper.factors[2]).all()


@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_an_exact_array_is_recovered_from_few_cells(always_listed, rng, function):
    truth = tlx.simulate.cp((50, 50, 50), 2, random_state=0).data
    fit = function(truth, 2, mask=rng.random(truth.shape) < 0.04, random_state=0)
    assert fit.storage == "observed"
    np.testing.assert_allclose(fit.to_tensor(), truth, atol=1e-4 * truth.std())


def test_a_list_is_indexed_as_its_array(monkeypatch, rng):
    monkeypatch.setattr("tlextras.data.limits.SMALL_CELLS", 10)
    data = gappy(rng)
    data[rng.random(SHAPE[:2]) < 0.5] = np.nan
    index = np.nonzero(~np.isnan(data).all(2))
    cells = CellList(SHAPE, (*index, None), data[index].T)
    for key in (
        [3, 3, 0],
        (slice(None, None, -2), 1),
        (..., 2),
        (1, 2),
        (..., [1, 0]),
        -1,
    ):
        np.testing.assert_array_equal(np.asarray(cells[key]), data[key])
    scaled = np.exp(cells.transpose((2, 0, 1))) / np.arange(1, 9) - 1
    np.testing.assert_allclose(
        np.asarray(scaled), np.exp(data.transpose(2, 0, 1)) / np.arange(1, 9) - 1
    )
    with pytest.raises(TypeError):
        np.isnan(cells)


@pytest.fixture(scope="module")
def cohort():
    """Return a table whose keys cross to 570 million cells, and its true values."""
    rng, count = np.random.default_rng(0), 6000
    ids, days = np.repeat(np.arange(count), 10), 2000 * np.tile(np.arange(10), count)
    days = days + rng.integers(0, 2000, len(days))
    curves = np.c_[np.ones(len(days)), (days / 2e4) ** 2]
    scores = rng.normal(size=(count, 2))[ids] * curves
    truth = scores @ rng.normal(size=(2, 5)) + np.arange(5)
    frame = pd.DataFrame(truth + rng.normal(0, 0.1, truth.shape), columns=list("abcde"))
    return frame.assign(id=ids, day=days), truth


@pytest.mark.long
def test_a_table_too_large_for_an_array(cohort, tmp_path):
    frame, truth = cohort
    data = tlx.tables.to_tensor(frame, index=["id", "day"], name="measure")
    assert data.size > 5e8 and "300,000 observed cells" in repr(data)
    options = {
        "offsets": ["measure"],
        "constraints": {"day": tlx.Smooth()},
        "n_starts": 2,
    }
    tlx.save(tlx.parafac(data, 2, random_state=0, **options), tmp_path / "fit.npz")
    fit = tlx.load(tmp_path / "fit.npz")
    assert fit.converged and "6000 (id)" in repr(fit) and len(fit.to_xarray()) == 7
    assert fit.loss / (300_000 - fit.n_parameters) == pytest.approx(0.01, rel=0.02)
    found = fit.predict(data.sel(id=[0]), at={"day": frame.day[:10]})
    np.testing.assert_allclose(found.values[0], truth[:10], atol=0.15)
    scores = fit.transform(data, shrink=True)
    assert np.corrcoef(scores[:, 0], fit.factors[0][:, 0])[0, 1] > 0.99
    [(_, rest)] = tlx.metrics.residuals(data, fit)
    assert np.nansum(rest.values**2) == pytest.approx(fit.loss)
    assert tlx.metrics.fit_per_level(data.transpose(), fit, "measure").min() > 50
    tlx.plot.components(fit)


def test_a_part_of_such_a_table_is_analysed_as_its_array(cohort):
    part = tlx.tables.to_tensor(cohort[0], index=["id", "day"], name="measure")[:60]
    assert isinstance(part.data, CellList)
    rules = {"day": tlx.Smooth(n_knots=2)}
    found = []
    for data in (part, part.copy(data=part.values)):
        fit = tlx.parafac(data, 2, constraints=rules, ridge=1e-5, random_state=0)
        scores = tlx.knot_scores(data, "day", candidates=[2], degree=1)
        found.append([fit.loss, tlx.metrics.core_consistency(data, fit), scores[2]])
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_such_a_table_is_centred_and_scaled(cohort):
    frame, _ = cohort
    data = tlx.tables.to_tensor(frame, index=["id", "day"], name="measure")
    found = tlx.scale(tlx.center(2 * data, "day"), "measure").sel(id=7).dropna("day")
    centred = frame.iloc[:, :5] - frame.iloc[:, :5].groupby(frame.id).transform("mean")
    np.testing.assert_allclose(found, (centred / centred.std(ddof=0))[70:80])


def test_what_needs_such_a_table_whole_is_refused(cohort):
    data = tlx.tables.to_tensor(cohort[0], index=["id", "day"], name="measure")
    fitter = partial(tlx.parafac, rank=1, n_starts=1, n_iter_max=1, tol=0, ridge=1e-4)
    fit = fitter(data)
    for call, message in (
        (fit.to_tensor, "Use predict"),
        (lambda: fit.predict(data), "fewer times by at"),
        (lambda: fit.transform(data), "take a part"),
        (lambda: data.values, "take a part"),
        (lambda: tlx.selection.bootstrap(fitter, data), "take a part"),
        (lambda: tlx.tucker(data, (None, 2, 2)), "unreduced"),
        (lambda: fitter(data, offsets=[("id", "day")]), "fewer modes"),
        (lambda: fitter(data, mask=data), "takes no mask"),
        (lambda: tlx.smooth(data, "day", tlx.Smooth()), "take a part"),
        (lambda: tlx.sca(data, 2, model="p"), "to_sets"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_such_a_table_takes_arithmetic_cell_by_cell(cohort):
    frame = cohort[0]
    data, fewer = (
        tlx.tables.to_tensor(each, index=["id", "day"], name="measure")
        for each in (frame, frame.assign(a=frame.a.where(frame.index % 2 == 0)))
    )
    for function in (
        lambda x, y: x + x,
        lambda x, y: x * y - 1 / x**2,
        lambda x, y: x.where(x > 1),
        lambda x, y: x.where((x > 0) & (y < 3)),
        lambda x, y: x.clip(0, 2),
        lambda x, y: x.clip(max=y),
        lambda x, y: x.round(1),
    ):
        wanted = function(data.sel(id=7), fewer.sel(id=7))
        np.testing.assert_array_equal(function(data, fewer).sel(id=7), wanted)
    for call in (data.mean, data.isnull, lambda: data.where(data > 0, 0.0)):
        with pytest.raises(TypeError, match="holds only its observed cells"):
            call()
    with pytest.raises(ValueError, match="Give weights that vary over fewer modes"):
        tlx.parafac(data, 1, cell_weights=1 / data**2)


def test_the_residuals_of_such_a_table_are_drawn(cohort):
    data = tlx.tables.to_tensor(cohort[0], index=["id", "day"], name="measure")
    options = {"constraints": {"day": tlx.Smooth(n_knots=2)}, "ridge": 1e-4}
    fit = tlx.parafac(data, 1, n_starts=1, n_iter_max=1, tol=0, **options)
    figure = tlx.plot.residuals(data, fit)
    assert figure.axes[4].get_xlabel() == "day"
    assert figure.axes[4].collections[0].get_array().sum() == 300_000
    plt.close(figure)
