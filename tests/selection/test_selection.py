import itertools
from dataclasses import replace
from functools import partial

import joblib
import numpy as np
import pytest
import tensorly as tl

import tlextras as tlx
from cases import with_gaps
from helpers import host
from tlextras.selection import (
    bootstrap,
    chull,
    compare,
    cross_validate,
    diffit,
    split_half,
)

pytestmark = pytest.mark.long_on("jax")

CP = partial(tlx.parafac, rank=2, n_starts=2)
DATA = tlx.simulate.cp((30, 6, 8), 2, noise=0.1, random_state=0).data


def sca_case(model):
    rank = (2, 2, 2) if model == "t3" else 2
    made = tlx.simulate.sca([60] * 6, 6, rank, model=model, noise=0.03, random_state=1)
    return partial(tlx.sca, rank=rank, model=model, n_starts=6), made


@pytest.mark.parametrize("kind", ["array", "sets"])
def test_each_cell_is_held_out_once_and_never_shown(kind):
    fitter, data = (
        (CP, DATA.copy())
        if kind == "array"
        else (sca_case("p")[0], sca_case("p")[1].data)
    )
    data[0][0, 0] = np.nan
    shown = []

    def spy(part):
        fit = fitter(part, random_state=0)
        shown.append(
            (
                np.array(part),
                fit.to_tensor() if kind == "array" else np.array(fit.to_slices()),
            )
        )
        return fit

    found = cross_validate(spy, data, n_folds=4, random_state=0)
    held = [np.isnan(part) & ~np.isnan(data) for part, _ in shown]
    np.testing.assert_array_equal(sum(held), ~np.isnan(data))
    errors = [
        ((model - data)[out] ** 2).sum()
        for out, (_, model) in zip(held, shown, strict=True)
    ]
    assert found.fold_press == pytest.approx(errors) and found.press == pytest.approx(
        sum(errors)
    )


@pytest.mark.filterwarnings("ignore::tlextras.DegeneracyWarning")
def test_a_lone_cell_of_a_slab_is_kept():
    data = DATA.copy()
    data[:, 0].flat[1:] = np.nan
    found = cross_validate(CP, data, n_folds=3, random_state=0)
    assert found.n_cells == (~np.isnan(data)).sum() - 1


@pytest.mark.parametrize("keyword", ["init", "mask"])
def test_what_would_leak_is_refused(keyword):
    value = CP(DATA) if keyword == "init" else np.ones(DATA.shape)
    with pytest.raises(ValueError, match=keyword):
        cross_validate(partial(CP, **{keyword: value}), DATA)


def on_backend(name, data):
    assert tl.get_backend() == name and tl.is_tensor(data)
    assert name == "numpy" or tlx.get_config() == {"host_cells": 0}
    return CP(data, random_state=0)


def test_workers_use_the_callers_backend_and_change_nothing(backend):
    data, options = tl.tensor(DATA), {"n_folds": 2, "random_state": 0}
    for fitter in (CP, partial(on_backend, backend)):
        alone = cross_validate(fitter, data, **options)
        assert cross_validate(
            fitter, data, n_jobs=2, **options
        ).fold_press == pytest.approx(alone.fold_press, rel=1e-10)
    alone, shared = (
        bootstrap(CP, data, n_resamples=3, random_state=0, n_jobs=n) for n in (1, 2)
    )
    np.testing.assert_allclose(
        host(shared.lower.factors[1]), host(alone.lower.factors[1])
    )
    assert tl.is_tensor(
        compare(
            tlx.parafac, data, [2], criteria="core_consistency", n_jobs=2
        ).best_fit.weights
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*edge of the grid")
def test_the_same_calls_run_on_dask():
    from dask.distributed import Client, LocalCluster

    calls = [
        lambda n: cross_validate(CP, DATA, n_folds=3, random_state=0, n_jobs=n).press,
        lambda n: split_half(CP, DATA, n_splits=3, random_state=0, n_jobs=n).stability,
        lambda n: (
            bootstrap(CP, DATA, n_resamples=3, random_state=0, n_jobs=n).upper.weights
        ),
        lambda n: compare(
            tlx.parafac,
            DATA,
            [1, 2],
            criteria="press",
            n_folds=2,
            random_state=0,
            n_jobs=n,
        ).columns["press"],
    ]
    expected = [each(1) for each in calls]
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        for each, value in zip(calls, expected, strict=True):
            np.testing.assert_allclose(each(-1), value)
        assert (
            sum(
                client.run(
                    lambda dask_worker: dask_worker.state.executed_count
                ).values()
            )
            > 0
        )


def test_warnings_are_counted_and_progress_is_shown(capsys):
    with pytest.warns(tlx.ConvergenceWarning, match="In 3 of 3 folds") as caught:
        cross_validate(partial(CP, n_iter_max=2), DATA, n_folds=3, verbose=True)
    assert len(caught) == 1 and "3/3" in capsys.readouterr().err


@pytest.mark.filterwarnings(
    "ignore::tlextras.DegeneracyWarning", "ignore::tlextras.ConvergenceWarning"
)
@pytest.mark.parametrize("rotate", ["together", "separately"])
@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
def test_split_half_tells_signal_from_noise(rng, function, rotate):
    fitter, options = (
        partial(function, rank=2, offsets=[1], n_starts=2),
        {"n_splits": 4, "rotate": rotate, "random_state": 0},
    )
    signal, noise = (
        split_half(fitter, each, **options)
        for each in (DATA, rng.normal(size=DATA.shape))
    )
    assert signal.congruence > 0.97 > 0.85 > noise.congruence
    assert signal.stability < 0.06 < 0.15 < noise.stability


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize("model", ["t3", "p", "pf2", "ind", "ecp"])
def test_resampling_sets(model, mode):
    fitter, made = sca_case(model)
    if mode == 2 and model in (
        "t3",
        "pf2",
        "ind",
    ):  # half of six sets would not be unique
        made = tlx.simulate.sca(
            [40] * 24,
            6,
            fitter.keywords["rank"],
            model=model,
            noise=0.03,
            random_state=1,
        )
    assert (
        split_half(fitter, made.data, mode=mode, n_splits=2, random_state=0).congruence
        > 0.95
    )
    found = bootstrap(fitter, made.data, mode=mode, n_resamples=6, random_state=0)
    widths = found.upper.loadings - found.lower.loadings
    assert widths.min() > 0 and widths.mean() < 0.3 * np.abs(found.fit.loadings).max()
    assert (found.lower.set_weights is None) == (mode == 2)


def test_bootstrap_of_an_offset_matches_the_standard_error(rng):
    data = tlx.simulate.tucker(
        (200, 4, 5), (2, 2, 2), offsets=[(1, 2)], noise=0.2, random_state=0
    ).data
    fitter = partial(tlx.tucker, rank=2, offsets=[(1, 2)], n_starts=1)
    found = bootstrap(fitter, data, random_state=0)
    widths = found.upper.offsets[(1, 2)] - found.lower.offsets[(1, 2)]
    assert (widths / (2 * 1.96 * data.std(0) / np.sqrt(200))).mean() == pytest.approx(
        1, abs=0.1
    )
    assert (
        (found.lower.factors[1] < found.fit.factors[1])
        & (found.fit.factors[1] < found.upper.factors[1])
    ).all()
    assert found.lower.factors[0] is None and found.lower.core.shape == (2, 2, 2)


def test_chull_matches_the_definition(rng):
    sizes = rng.permutation(60)[:25] + 1
    fits = 100 * (1 - 1 / np.sqrt(sizes)) - rng.random(25)
    triples = itertools.permutations(range(25), 3)
    below = {
        j
        for i, j, k in triples
        if sizes[i] < sizes[j] < sizes[k]
        and fits[j] <= np.interp(sizes[j], sizes[[i, k]], fits[[i, k]])
    }
    hull = [
        j
        for j in np.argsort(sizes)
        if j not in below and sizes[j] <= sizes[fits.argmax()]
    ]
    slopes = np.diff(fits[hull]) / np.diff(sizes[hull])
    found = chull(sizes, fits)
    assert (
        list(found.hull) == hull
        and found.best == hull[1 + np.argmax(slopes[:-1] / slopes[1:])]
    )
    assert chull([1, 2, 3, 4], [50, 80, 100, 100]).best == 2
    with pytest.warns(UserWarning, match="no bend"):
        assert chull([1, 2], [10, 20]).best == 1


def test_diffit_ignores_gains_below_the_average():
    ranks = [(1, 1, 1), (2, 2, 1), (2, 2, 2), (3, 2, 2), (3, 3, 2)]
    assert diffit(ranks, [40, 70, 85, 86, 86.001], shape=(10, 10, 10)).best_rank == (
        2,
        2,
        2,
    )


@pytest.mark.long
def test_the_criteria_find_the_true_ranks():
    hits = dict.fromkeys(["chull", "diffit", "press"], 0)
    for seed in range(20):
        rank = [(2, 2, 2), (3, 2, 2), (2, 3, 3), (3, 3, 2)][seed % 4]
        data = tlx.simulate.tucker(
            (16, 14, 12), rank, noise=0.1, random_state=seed
        ).data
        options = {"n_starts": 1, "tol": 1e-5, "random_state": seed}
        grid = itertools.product(range(1, 5), repeat=3)
        found = dict(
            compare(
                tlx.tucker, data, grid, criteria=["chull", "diffit"], **options
            ).choices
        )
        near = [
            rank + step
            for step in np.vstack([np.eye(3), -np.eye(3), [[0] * 3, [1] * 3]]).astype(
                int
            )
        ]
        found |= compare(
            tlx.tucker, data, near, criteria="press", n_folds=5, **options
        ).choices
        hits = {name: count + (found[name] == rank) for name, count in hits.items()}
    assert min(hits.values()) >= 18, hits


@pytest.mark.filterwarnings(
    "ignore::tlextras.DegeneracyWarning", "ignore::tlextras.ConvergenceWarning"
)
def test_compare_returns_one_table():
    criteria = ["press", "chull", "split_half", "core_consistency"]
    found = compare(
        tlx.parafac,
        DATA,
        range(1, 5),
        criteria=criteria,
        n_folds=3,
        n_splits=2,
        n_starts=2,
        random_state=0,
    )
    assert (
        found.best_rank
        == found.best_fit.rank
        == found.choices["chull"]
        == found.choices["split_half"]
        == 2
    )
    assert {"rank", "press", "scree_ratio", "stability", "core_consistency"} < set(
        found.to_frame()
    )
    sets = sca_case("t3")[1].data
    found = compare(
        tlx.sca,
        sets,
        [(1, 1, 1), (1, 2, 1), (2, 2, 1), (2, 2, 2), (3, 3, 3), (9, 9, 2)],
        n_starts=4,
        random_state=0,
    )
    assert found.skipped == ((1, 2, 1), (9, 9, 2)) and len(found.fits) == 4


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(
    ("function", "options"),
    [
        (tlx.parafac, {"rank": 2}),
        (tlx.parafac, {"rank": 2, "constraints": {2: tlx.Smooth(n_knots=5)}}),
        (tlx.tucker, {"rank": (None, 2, 2), "offsets": [1]}),
        (tlx.sca, {"rank": 2, "model": "ind", "n_starts": 1}),
    ],
)
def test_a_batch_of_resamples_equals_their_own_fits(
    backend, function, options, missing
):
    data = with_gaps(DATA, missing)
    if function is tlx.sca:
        data = [with_gaps(each, missing / 3) for each in sca_case("ind")[1].data]
    fitter = partial(function, **options, tol=1e-13, random_state=0)
    together, alone = (
        bootstrap(each, data, n_resamples=4, random_state=0).upper
        for each in (fitter, lambda resample: fitter(resample))
    )
    ends = [
        e.loadings if function is tlx.sca else e.factors[1] for e in (together, alone)
    ]
    np.testing.assert_allclose(*map(host, ends), atol=1e-4)


def test_a_factor_of_full_rank_gets_no_interval():
    found = bootstrap(partial(tlx.tucker, rank=(3, 6, 2)), DATA, n_resamples=3)
    assert found.lower.factors[1] is None and found.lower.factors[2].shape == (8, 2)


def test_batches_do_not_depend_on_the_workers():
    alone, shared = (
        bootstrap(CP, DATA, n_resamples=120, random_state=0, n_jobs=n) for n in (1, 2)
    )
    np.testing.assert_allclose(shared.lower.weights, alone.lower.weights, rtol=1e-12)


def test_models_by_keywords():
    made = tlx.simulate.cp((15, 9, 8), 2, offsets=[1], noise=0.05, random_state=0)
    models = [{}, {"offsets": [1]}, {"offsets": [(0, 2)]}, {"rank": 1, "offsets": [1]}]
    fitter = partial(tlx.parafac, rank=2, ridge=1e-4, n_starts=2)
    compare = partial(tlx.selection.compare, fitter, made.data, random_state=0)
    with pytest.warns(UserWarning, match="edge of the grid"):
        found = compare(models, criteria="press", n_folds=5)
    assert found.best_rank == {"offsets": [1]} and found.best_fit is found.fits[1]
    table = found.to_frame()
    assert table["rank"].tolist() == [2, 2, 2, 1]
    assert table.offsets.tolist() == [(), [1], [(0, 2)], [1]]
    few = {"criteria": "thresholds", "n_folds": 5, "n_splits": 2}
    loose = compare(models, max_press=1e9, max_stability=9, **few)
    assert loose.best_index == 3 and all(loose.columns["within_thresholds"])
    with pytest.warns(UserWarning, match="nearest is chosen"):
        compare(models[:2], max_press=1e-9, **few)
    with pytest.warns(UserWarning, match="different sums of squares"):
        compare([{}, {"cell_weights": np.full(8, 2.0)}], criteria="press", n_folds=5)


def test_split_half_tells_which_component_is_unstable(rng):
    factors = [np.linalg.qr(rng.normal(size=(n, 2)))[0] for n in (60, 9, 8)]
    data = np.einsum("r,ir,jr,kr->ijk", [30, 3], *factors) + 0.15 * rng.normal(
        size=(60, 9, 8)
    )
    fitter = partial(tlx.parafac, rank=2, ridge=0.001, n_starts=3)
    fit = fitter(data)
    turned = replace(
        fit, weights=fit.weights[::-1], factors=tuple(f[:, ::-1] for f in fit.factors)
    )
    first, second = (
        tlx.selection.split_half(
            fitter, data, n_splits=4, reference=each, random_state=0
        )
        for each in (fit, turned)
    )
    strong, weak = first.to_frame().loc["mode_1", "congruence"]
    assert strong > 0.999 > weak
    assert second.to_frame().loc["mode_1", "congruence"].tolist() == [weak, strong]
    products = first.per_component["mode_1"] * first.per_component["mode_2"]
    np.testing.assert_allclose(np.abs(products).mean(1), first.congruences)


def test_resamples_keep_the_smoothness_of_the_whole_fit(rng):
    curve = np.sin(np.linspace(0, 5, 12))
    data = np.einsum("i,j,k->ijk", rng.normal(3, 1, 15), curve, [1, 2, 3])
    data += rng.normal(0, 0.001, data.shape)
    data[1:, 5] = np.nan  # so that some resamples have fewer times than df
    fitter = partial(tlx.parafac, rank=1, constraints={1: tlx.Smooth()})
    run = {"data": data, "n_resamples": 12, "random_state": 0}
    chosen = bootstrap(fitter, **run)
    assert chosen.fit.constraints[1].df > 11
    given = bootstrap(partial(fitter, constraints=chosen.fit.constraints), **run)
    np.testing.assert_allclose(chosen.upper.factors[1], given.upper.factors[1], 1e-6)


def test_similarity_tells_where_random_starts_disagree():
    data = tlx.simulate.cp((12, 11, 10), 2, noise=0.3, random_state=0).data
    options = {"criteria": "similarity", "n_starts": 1, "tol": 1e-6, "random_state": 0}
    found = tlx.selection.compare(tlx.parafac, data, [1, 2, 5], **options)
    assert found.best_rank == 2 and np.shape(found.columns["similarities"]) == (3, 10)
    assert found.columns["similarity"][1] > 0.999 > 0.9 > found.columns["similarity"][2]
    with pytest.raises(ValueError, match="needs CP fits"):
        tlx.selection.compare(tlx.tucker, data, [1], **options)
