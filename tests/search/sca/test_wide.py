"""Wide and sparse sets get the fit that their cross-products would give."""

import tracemalloc
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest
from scipy import sparse

import tlextras as tlx
from helpers import host, running_on

RANKS = {"t3": (3, 3, 2), "p": 3, "pf2": 3, "ind": 3, "ecp": 3}
RUN = {"n_starts": 1, "random_state": 0}


@cache
def counts(width=520, heights=(40, 150, 60, 30, 50, 45, 35, 8)):
    """Return dense sets that are mostly zeros, with an empty and a constant column."""
    rng = np.random.default_rng(0)
    loadings = rng.gamma(0.3, size=(3, width))
    rates = (rng.gamma(0.5, size=(n, 3)) * rng.uniform(0.2, 3, 3) for n in heights)
    sets = [1.0 * rng.poisson(0.5 * each @ loadings) for each in rates]
    for each in sets:
        each[:, :2] = 0, 0.3
    return sets


def by_roots(sets, *arguments, **options):
    with patch("tlextras.search.strategy._WIDE", 10**9), running_on("numpy"):
        return tlx.sca(sets, *arguments, **options)


@pytest.fixture
def stays_sparse():
    with patch("tlextras.data.sets.is_small", return_value=False):
        yield


def assert_same_fit(fit, expected, sets):
    assert fit.converged and fit.loss == pytest.approx(expected.loss, rel=2e-7)
    np.testing.assert_allclose(host(fit.means), expected.means, atol=1e-12)
    np.testing.assert_allclose(host(fit.scales), expected.scales, rtol=1e-10)
    np.testing.assert_allclose(host(fit.fit_per_set), expected.fit_per_set, atol=0.02)
    rest = sum((each**2).sum() for _, each in tlx.metrics.residuals(sets, fit))
    assert fit.loss == pytest.approx(rest, rel=1e-10)


@pytest.mark.parametrize("model", RANKS)
@pytest.mark.parametrize(
    "options", [{"center": False}, {"scale": True, "balance": True}]
)
def test_sparse_sets(stays_sparse, model, options):
    options = {"rank": RANKS[model], "model": model, **RUN, **options}
    fit = tlx.sca([*map(sparse.csr_array, counts())], **options)
    assert fit.storage == "sparse"
    assert_same_fit(fit, by_roots(counts(), **options), counts())


@pytest.mark.parametrize("model", ["p", "pf2"])
@pytest.mark.long_on("jax")
def test_wide_dense_sets_form_no_cross_products(backend, model):
    expected = by_roots(counts(), 3, model=model, **RUN)
    with patch("tlextras.data.rows.Rows.roots", side_effect=AssertionError):
        assert_same_fit(tlx.sca(counts(), 3, model=model, **RUN), expected, counts())


def test_constraints_and_a_ridge_act_on_the_whole_loadings(stays_sparse):
    options = {"constraints": {"loadings": tlx.NonNegative()}, "ridge": 0.01, **RUN}
    fit = tlx.parafac2([*map(sparse.csc_matrix, counts())], 3, **options)
    expected = by_roots(counts(), 3, model="pf2", center=False, **options)
    assert fit.loadings.min() == 0
    assert fit.loss + fit.penalty == pytest.approx(
        expected.loss + expected.penalty, 1e-6
    )


def test_single_precision_integers_and_repeated_cells(stays_sparse):
    dense = [np.round(each) for each in counts()]
    fitter = partial(tlx.sca, rank=3, model="ind", **RUN)
    expected = by_roots(dense, 3, model="ind", **RUN)
    first = sparse.csr_array(dense[0] / 2)
    parts = first.data.repeat(2), first.indices.repeat(2), 2 * first.indptr
    twice = sparse.csr_array(parts, first.shape)
    mixed = [twice, sparse.coo_array(dense[1].astype("int8")), *dense[2:]]
    assert_same_fit(fitter(mixed), expected, dense)
    assert twice.nnz == 2 * first.nnz
    for kind in sparse.csr_array, np.array:
        fit = fitter([kind(each, dtype="float32") for each in dense])
        assert fit.loadings.dtype == np.float32
        assert fit.loss == pytest.approx(expected.loss, rel=1e-4)


@pytest.mark.parametrize("model", ["p", "pf2"])
def test_new_sparse_sets_get_the_scores_of_dense_ones(stays_sparse, model):
    fit = tlx.sca(counts(), 3, model=model, scale=True, **RUN)
    found = fit.transform([*map(sparse.csr_array, counts())])
    for own, expected in zip(found, fit.transform(counts()), strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-5)


def test_a_set_of_zeros_and_sets_of_other_widths(stays_sparse):
    sets = [*map(sparse.csr_array, counts()), sparse.csr_array((30, 520))]
    fit = tlx.parafac2(sets, 3, **RUN)
    assert not fit.set_weights[-1].any()
    assert fit.loss == pytest.approx(tlx.parafac2(counts(), 3, **RUN).loss, rel=1e-6)
    with pytest.raises(ValueError, match="has 519 columns, but the first has 520"):
        tlx.parafac2([*sets, sets[0][:, 1:]], 3)


def test_a_stored_nan_is_a_missing_cell(stays_sparse):
    dense = [each[:, 2:12].copy() for each in counts()]
    dense[0][0, 0] = np.nan
    fit = tlx.sca([*map(sparse.csr_array, dense)], 1, model="p")
    assert fit.loss == pytest.approx(tlx.sca(dense, 1, model="p").loss)
    assert not fit.mask[0][0, 0]


def test_memory_follows_the_stored_cells():
    sets = [sparse.block_diag([np.ones((2, 2))] * 5000, "csr") for _ in range(3)]
    for each in sets:
        each.data[:4], each.data[4:8] = 30, 20
    tracemalloc.start()
    fit = tlx.parafac2(sets, 2, **RUN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # one set has 800 MB as an array
    assert fit.loss == pytest.approx(3 * 4 * 4998)
