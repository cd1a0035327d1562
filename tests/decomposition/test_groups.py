"""Clusterwise and multilevel SCA, unique variances, and the permutation test."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import datasets
import tlextras as tlx
from helpers import assert_legible, assert_same, host, model_values

SEEDS = st.integers(0, 10**6)
CLUSTERWISE = [
    ("student_mood", 2, 2, "p", 35.2927),
    ("student_mood", 2, 2, "ecp", 31.8425),
    ("student_mood", 3, 3, "p", 44.4938),
    ("student_mood", 3, 3, "ecp", 40.2127),
    ("panas_studies", 2, 3, "p", 51.5668),
    ("panas_studies", 2, 3, "ecp", 51.0476),
]


def groups(rng, clusters=(0, 1, 0, 2, 1, 2, 0, 1), noise=0.5, width=7, gaps=0.0):
    """Return sets with the loadings of their clusters, and means of their own."""
    loadings, sets = rng.normal(size=(max(clusters) + 1, 2, width)), []
    for cluster in clusters:
        size = rng.integers(25, 40)
        x = rng.normal(size=(size, 2)) @ loadings[cluster] + rng.normal(size=width)
        x += noise * rng.normal(size=x.shape)
        sets.append(np.where(rng.random(x.shape) < gaps, np.nan, x))
    return sets


def named(sets):
    columns = [f"v{j}" for j in range(sets[0].shape[1])]
    return {f"s{k}": pd.DataFrame(x, columns=columns) for k, x in enumerate(sets)}


@pytest.mark.parametrize(("name", "rank", "n_clusters", "model", "least"), CLUSTERWISE)
@pytest.mark.parametrize("n_seeds", [1, pytest.param(8, marks=pytest.mark.long)])
def test_the_reference_partitions(name, rank, n_clusters, model, least, n_seeds):
    fitter = partial(tlx.clusterwise_sca, datasets.sets(name), rank, n_clusters)
    fits = [fitter(model=model, scale=True, random_state=n) for n in range(n_seeds)]
    assert min(fit.fit_percent for fit in fits) >= least - 5e-5
    assert len({tuple(fit.clusters) for fit in fits}) == 1


@pytest.mark.parametrize("model", ["p", "ecp"])
def test_the_partition_is_the_best_of_all(rng, model):
    sets = groups(rng, [0] * 7, noise=2)  # so that many partitions are about as good

    def loss(flags):
        parts = (
            [x for x, f in zip(sets, flags, strict=True) if f == c] for c in (0, 1)
        )
        return sum(tlx.sca(each, 2, model=model, n_starts=1).loss for each in parts)

    partitions = [
        (0, *rest) for rest in itertools.product((0, 1), repeat=6) if any(rest)
    ]
    fit = tlx.clusterwise_sca(sets, 2, 2, model=model, random_state=0)
    assert tuple(fit.clusters) == (best := min(partitions, key=loss))
    assert fit.loss == pytest.approx(loss(best))


@given(
    SEEDS, st.sampled_from(["p", "ecp"]), st.booleans(), st.booleans(), st.booleans()
)
def test_one_cluster_is_plain_sca(seed, model, center, scale, gaps):
    sets = groups(np.random.default_rng(seed), [0] * 3, gaps=0.03 * gaps)
    options = {"model": model, "center": center, "scale": scale, "random_state": 0}
    fit, plain = tlx.clusterwise_sca(sets, 2, 1, **options), tlx.sca(sets, 2, **options)
    assert fit.fit_percent == pytest.approx(plain.fit_percent, abs=1e-5)
    assert fit.n_parameters == plain.n_parameters and not fit.clusters.any()


@pytest.mark.parametrize("model", ["p", "ecp"])
@pytest.mark.parametrize(("gaps", "width"), [(0, 7), (0.1, 12), (0, 60)])
@pytest.mark.long_on("jax")
def test_true_clusters_are_found_on_each_backend(backend, rng, model, gaps, width):
    sets = groups(rng, gaps=gaps, width=width)
    sets[3][5] = np.nan if gaps else sets[3][5]
    fit = tlx.clusterwise_sca(
        sets, 2, 3, model=model, scale=True, n_starts=6, random_state=0
    )
    assert fit.clusters.tolist() == [0, 1, 0, 2, 1, 2, 0, 1]
    scales = host(tlx.sca(sets, 1, model="p", scale=True).scales)
    assert all(np.allclose(host(each.scales), scales) for each in fit.fits)
    assert fit.loss == pytest.approx(
        np.nansum(((np.vstack(sets) - model_values(fit)) / scales) ** 2)
    )


def test_no_cluster_is_left_empty(rng):
    [rows] = groups(rng, [0])
    for model, n_clusters in itertools.product(("p", "ecp"), (3, 4)):
        fit = tlx.clusterwise_sca([rows] * 4, 2, n_clusters, model=model, n_starts=2)
        assert {*fit.clusters} == {*range(n_clusters)}
    with pytest.raises(ValueError, match="For 4 sets, n_clusters"):
        tlx.clusterwise_sca([rows] * 4, 2, 5)
    with pytest.raises(ValueError, match='"ecp" or "p"'):
        tlx.clusterwise_sca([rows] * 4, 2, 2, model="ind")


@pytest.mark.parametrize("criterion", ["chull", "press"])
def test_compare_chooses_the_rank_and_the_clusters(rng, criterion):
    grid = [{"rank": q, "n_clusters": c} for q in (1, 2, 3) for c in (1, 2, 3, 4)]
    grid = grid if criterion == "chull" else grid[2::4] + grid[4:6]
    options = {
        "criteria": criterion,
        "n_folds": 3,
        "n_starts": 4,
        "tol": 1e-5,
        "random_state": 0,
    }
    sets = groups(rng, width=12)
    with tlx.exceptions.collecting():  # one cluster is on the edge, or fits badly
        found = tlx.selection.compare(tlx.clusterwise_sca, sets, grid, **options)
    assert found.best_rank == {"rank": 2, "n_clusters": 3}
    assert_legible(tlx.plot.selection(found))


def test_compare_warns_of_the_most_clusters_tried(rng):
    grid = [{"rank": 2, "n_clusters": c} for c in (1, 2)]
    with pytest.warns(UserWarning, match="or more clusters"):
        tlx.selection.compare(
            tlx.clusterwise_sca,
            groups(rng, width=24),
            grid,
            criteria="press",
            n_folds=4,
            n_starts=2,
            tol=1e-4,
        )


@pytest.mark.parametrize(
    "fitter",
    [
        partial(tlx.clusterwise_sca, rank=2, n_clusters=3),
        partial(tlx.multilevel_sca, between_rank=2, within_rank=2),
    ],
    ids=["clusterwise", "multilevel"],
)
def test_labels_rotation_saving_and_refusals(rng, tmp_path, fitter):
    sets = named(groups(rng, gaps=0.02))
    fit = fitter(sets, random_state=0)
    arrays = fit.to_xarray()
    assert arrays["set"].values.tolist() == [*sets] and arrays["variable"][2] == "v2"
    assert arrays["fit_per_component"].shape == (
        8,
        2,
    ) and f"{fit.fit_percent:.4f}" in repr(fit)
    for rotate in (tlx.rotation.orthomax, tlx.rotation.oblimin):
        rotated = rotate(fit, random_state=0)
        np.testing.assert_allclose(model_values(rotated), model_values(fit), atol=1e-8)
        assert not np.allclose(rotated.to_xarray()["loadings"], arrays["loadings"])
    tlx.save(fit, tmp_path / "fit.npz")
    assert_same(tlx.load(tmp_path / "fit.npz"), fit)
    for call in (
        tlx.plot.set_weights,
        partial(tlx.rotation.simplimax, n_nonzero=1),
        partial(tlx.metrics.congruence, fit),
    ):
        with pytest.raises(TypeError, match="consists of several"):
            call(fit)
    for method in (
        tlx.selection.bootstrap,
        tlx.selection.split_half,
        partial(tlx.selection.outliers, mode=2),
    ):
        with pytest.raises(TypeError, match="which has several"):
            method(fitter, sets)


def test_the_rows_of_the_clusters_return_to_their_sets(rng):
    fit = tlx.clusterwise_sca(named(groups(rng)), 2, 3, random_state=0)
    arrays = fit.to_xarray()
    own = arrays["scores"].values[arrays["set_of_row"] == "s4"]
    np.testing.assert_array_equal(own, fit.fits[1].scores[1])
    assert fit.fits[1].labels.levels[2].tolist() == ["s1", "s4", "s7"]
    figure = tlx.plot.clusters(fit)
    assert_legible(figure, tlx.plot.loadings(fit))
    widths = [bar.get_width() for bar in figure.axes[2].patches]
    np.testing.assert_array_equal(widths, fit.fits[2].loadings.T.ravel())


@pytest.mark.parametrize(
    ("name", "share", "explained"),
    [("panas_studies", 2.8977, 63.8983), ("student_mood", 34.3189, 51.8757)],
)
def test_the_reference_values_of_multilevel_sca(name, share, explained):
    fit = tlx.multilevel_sca(datasets.sets(name), 2, 2, scale=True)
    assert fit.between_percent == pytest.approx(share, abs=5e-5)
    assert fit.between_fit_percent == pytest.approx(explained, abs=5e-5)


@given(SEEDS, st.sampled_from(["p", "ind", "ecp"]), st.booleans(), st.integers(1, 3))
def test_between_and_within_add_up(seed, model, scale, rank):
    sets = groups(np.random.default_rng(seed), [0] * 4)
    fit = tlx.multilevel_sca(sets, rank, 2, model=model, scale=scale, n_starts=1)
    rows, sizes = np.vstack(sets) / fit.scales, [*map(len, sets)]
    means = np.repeat([x.mean(0) / fit.scales for x in sets], sizes, 0) - rows.mean(0)
    total, between = ((rows - rows.mean(0)) ** 2).sum(), np.linalg.svd(means)[1] ** 2
    assert fit.sum_of_squares == pytest.approx(total)
    assert fit.within.sum_of_squares + between.sum() == pytest.approx(total)
    assert fit.between_percent == pytest.approx(100 * between.sum() / total)
    assert fit.between_fit_percent == pytest.approx(
        100 * between[:rank].sum() / between.sum()
    )
    assert fit.loss == pytest.approx(
        ((rows - model_values(fit) / fit.scales) ** 2).sum()
    )
    scores = np.repeat(fit.between_scores, sizes, 0)
    np.testing.assert_allclose(scores.T @ scores / len(scores), np.eye(rank), atol=1e-8)


def test_multilevel_sca_on_each_backend(backend, rng):
    sets = groups(rng, [0] * 4)
    fit = tlx.multilevel_sca(sets, 3, (2, 2, 1), n_starts=1)
    means = (
        host(fit.grand_mean) + host(fit.between_scores) @ host(fit.between_loadings).T
    )
    np.testing.assert_allclose(means, [x.mean(0) for x in sets], atol=1e-8)
    assert fit.loss == pytest.approx(((np.vstack(sets) - model_values(fit)) ** 2).sum())


def test_what_multilevel_sca_refuses(rng):
    sets = groups(rng, [0] * 3)
    for given_sets, rank, options, message in [
        (sets, 3, {}, "For 3 sets and 7 variables, between_rank"),
        (sets[:1], 1, {}, "only one set"),
        ([x - x.mean(0) for x in sets], 1, {}, "same means"),
        (sets, 1, {"center": False}, "center cannot be False"),
    ]:
        with pytest.raises(ValueError, match=message):
            tlx.multilevel_sca(given_sets, rank, 2, **options)


@given(SEEDS, st.integers(1, 3), st.integers(2, 6), st.sampled_from([1e-6, 1, 1e6]))
def test_exact_factor_models_give_back_their_unique_variances(seed, rank, more, unit):
    rng, width = np.random.default_rng(seed), 2 * rank + 1 + more
    loadings, unique = (
        rng.normal(size=(2, width, rank)),
        rng.uniform(0.1, 2, (2, width)),
    )
    unique[1, 0] = 0
    covariances = unit * (loadings @ loadings.mT + unique[:, None] * np.eye(width))
    np.testing.assert_allclose(
        tlx.unique_variances(covariances, rank) / unit, unique, atol=1e-4
    )


@pytest.mark.parametrize("seed", range(4))
def test_unique_variances_against_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    matrix = np.cov(groups(rng, [0], noise=1)[0].T)
    [found] = tlx.unique_variances([matrix], 2)

    def values(unique):
        return np.linalg.eigvalsh(matrix - np.diag(unique))

    settings = {
        "bounds": [(0, None)] * 7,
        "constraints": {"type": "ineq", "fun": values},
        "tol": 1e-12,
    }
    tries = (
        minimize(lambda u: values(u)[:-2].sum(), 0.1 * rng.random(7), **settings)
        for _ in range(8)
    )
    lowest = min(each.fun for each in tries if values(each.x)[0] > -1e-7)
    assert values(found)[:-2].sum() == pytest.approx(lowest, abs=1e-4)
    assert found.min() >= 0 and values(found)[0] > -1e-8


def test_a_multi_set_factor_model_recovers_the_loadings(backend, rng):
    loadings, variances = rng.normal(size=(8, 2)), rng.uniform(0.3, 2, (4, 1, 2))
    unique = rng.uniform(0.2, 3, (4, 1, 8)) * np.eye(8)
    covariances = loadings * variances @ loadings.T + unique
    found = host(tlx.unique_variances(covariances, 2))
    common = covariances - found[:, None] * np.eye(8)
    fit = tlx.sca_from_covariances(common, 2, model="ind", n_starts=1, tol=1e-12)
    assert (
        np.abs(np.corrcoef(loadings.T, host(fit.loadings).T)[:2, 2:]).max(1).min()
        > 0.9999
    )


def test_unique_variances_of_awkward_matrices(rng):
    rows = rng.normal(size=(40, 6))
    rows[:, 1], rows[:, 5] = rows[:, 0], 0
    [found] = tlx.unique_variances([np.cov(rows.T)], 1)
    assert found[[0, 1, 5]].max() < 1e-7 and found[2:5].min() > 0.1
    with pytest.raises(ValueError, match="indefinite"):
        tlx.unique_variances([[[1, 2, 0], [2, 1, 0], [0, 0, 1]]], 1)
    with pytest.raises(ValueError, match="square matrix"):
        tlx.unique_variances([rows], 1)
    with pytest.warns(UserWarning, match="do not determine"):
        tlx.unique_variances([np.eye(4) + 1], 2)


def test_the_permutation_test_tells_sets_that_differ_from_sets_that_do_not(rng):
    sets, fitter = (
        groups(rng, gaps=0.01),
        partial(tlx.clusterwise_sca, rank=2, n_clusters=2, scale=True, n_starts=2),
    )
    test = partial(
        tlx.selection.permutation_test, fitter, n_permutations=19, random_state=0
    )
    found = test(named(sets))
    gain = (
        fitter(sets).fit_percent - tlx.sca(sets, 2, model="ecp", scale=True).fit_percent
    )
    assert found.statistic == pytest.approx(gain, abs=1e-4) and found.p_value == 0.05
    assert found.to_xarray()["null"].shape == (19,) and "p = 0.05" in repr(found)
    assert test(groups(rng, [0] * 8)).p_value > 0.1  # though their means differ


def test_the_permutation_test_is_seeded_and_takes_a_baseline(rng):
    sets, fitter = (
        np.array([x[:25] for x in groups(rng)]),
        partial(tlx.sca, rank=2, model="p"),
    )
    test = partial(
        tlx.selection.permutation_test, sets=sets, n_permutations=4, random_state=1
    )
    np.testing.assert_allclose(test(fitter).null, test(fitter, n_jobs=2).null)
    assert test(fitter, baseline=fitter).p_value == 1
    with pytest.raises(ValueError, match="order a permutation destroys"):
        test(partial(fitter, constraints={"scores": tlx.Smooth()}))
    with pytest.raises(ValueError, match="only one set"):
        test(fitter, sets=sets[:1])


@pytest.mark.parametrize(("model", "rank"), [("p", 2), ("ind", 2), ("t3", (3, 2, 2))])
@pytest.mark.parametrize("gaps", [0, 0.05])
def test_what_each_component_explains_of_each_set(rng, model, rank, gaps):
    sets = groups(rng, [0] * 4, gaps=gaps)
    fit = tlx.sca(
        sets, rank, model=model, scale=True, n_starts=1, ridge=0.01, random_state=0
    )
    arrays = fit.to_xarray()
    for k, x in enumerate(sets):
        own = arrays["time_courses"].values[arrays["set_of_row"] == k]
        terms = (own[:, None] * fit.loadings) ** 2 * ~np.isnan(x)[..., None]
        total = np.nansum(((x - np.nanmean(x, 0)) / fit.scales) ** 2)
        np.testing.assert_allclose(
            arrays["fit_per_component"][k], 100 * terms.sum((0, 1)) / total
        )
        np.testing.assert_allclose(
            arrays["component_correlations"][k], np.corrcoef(own.T), atol=1e-6
        )
    np.testing.assert_array_equal(arrays["means"], fit.means)


def test_intervals_for_the_variances_and_correlations_in_each_set(rng):
    roots = np.array([[[1, 0.6], [0, 0.8]], [[2, -1], [0, 1]], [[1, 0], [0, 1.5]]])
    loadings = np.kron(np.eye(2), [1, 0.9, 0.8])
    sets = [rng.normal(size=(400, 2)) @ each @ loadings for each in roots]
    sets = [x + 0.1 * rng.normal(size=x.shape) for x in sets]

    def fitter(data):
        return tlx.rotation.oblimin(tlx.sca(data, 2, model="p"), random_state=0)

    found = tlx.selection.bootstrap(
        fitter, sets, n_resamples=60, random_state=0
    ).to_xarray()
    low, high = (
        found[f"component_correlations_{end}"][:, 0, 1] for end in ("lower", "upper")
    )
    truth = np.array([0.6, -(0.5**0.5), 0])
    np.testing.assert_allclose((low + high) / 2, truth, atol=0.1)
    np.testing.assert_allclose(high - low, 2 * 1.96 * (1 - truth**2) / 20, rtol=0.4)
    ends = found["component_variances_lower"], found["component_variances_upper"]
    assert (
        (ends[0] < found["component_variances"])
        & (found["component_variances"] < ends[1])
    ).all()


@pytest.mark.parametrize("scale", [False, True])
def test_the_multilevel_loss_with_gaps_is_that_of_the_residuals(rng, scale):
    made = tlx.simulate.sca([40, 60, 30, 50], 12, 1, model="p", noise=0.2).data
    sets = [x / x.std() + rng.normal(size=12) for x in made]
    sets = [np.where(rng.random(x.shape) < 0.3, np.nan, x) for x in sets]
    fit = tlx.multilevel_sca(sets, 1, 1, scale=scale, tol=1e-13)
    residuals = (np.vstack(sets) - np.vstack(fit.to_slices())) / fit.scales
    assert fit.loss == pytest.approx(np.nansum(residuals**2), 1e-6)


def test_the_permutation_test_says_why_it_refuses_a_multilevel_fit():
    sets = tlx.simulate.sca([20] * 3, 4, 1, model="p", noise=0.2).data
    fitter = partial(tlx.multilevel_sca, between_rank=1, within_rank=1)
    with pytest.raises(TypeError, match="no means to fit"):
        tlx.selection.permutation_test(fitter, sets)


def test_unique_variances_warn_of_units_far_apart(rng):
    loadings, units = rng.normal(size=(8, 2)), np.geomspace(1e-3, 1e3, 8)
    covariances = loadings @ loadings.T + np.eye(8)
    with pytest.warns(UserWarning, match="Pass correlations"):
        tlx.unique_variances([covariances * np.outer(units, units)], 2)
    units = np.geomspace(0.05, 20, 8)
    found = tlx.unique_variances([covariances * np.outer(units, units)], 2)
    np.testing.assert_allclose(found[0], units**2, 1e-3)


@pytest.mark.parametrize("fitter", [tlx.clusterwise_sca, tlx.multilevel_sca])
def test_the_residuals_of_a_composite_fit(fitter):
    made = tlx.simulate.sca([20, 30, 25, 20], 5, 2, model="p", noise=0.2).data
    sets = [x + k * x.std(0) for k, x in enumerate(made)]
    fit = fitter(sets, 1, 2, scale=True, n_starts=2)
    values, rest = map(np.vstack, zip(*tlx.metrics.residuals(sets, fit), strict=True))
    assert (rest**2).sum() == pytest.approx(fit.loss)
    percents = tlx.metrics.fit_per_level(sets, fit, 1)
    mean = np.average(percents, weights=(values**2).sum(0))
    assert mean == pytest.approx(fit.fit_percent) and tlx.plot.residuals(sets, fit).axes


@pytest.mark.parametrize("model", ["ecp", "p"])
@pytest.mark.parametrize("n_clusters", [2, 5])
def test_a_constant_set_gets_a_fit_or_is_named(model, n_clusters):
    sets = tlx.simulate.sca([20] * 4, 6, 2, model=model, noise=0.1, random_state=0).data
    sets = dict(zip("abcde", [*sets, np.ones((20, 6))], strict=True))
    fitter = partial(tlx.clusterwise_sca, sets, 2, n_clusters, model=model)
    if (model, n_clusters) == ("p", 2):
        assert fitter(random_state=0).fit_percent > 90
    else:
        with pytest.raises(ValueError, match="Set e is constant"):
            fitter(random_state=0)
