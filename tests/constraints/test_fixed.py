"""Factors of which some entries are known."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import datasets
import tlextras as tlx
from helpers import assert_same, host, jacobian_rank, lowest_loss
from tlextras.testing import check_constraint
from untidy import cp

pytestmark = pytest.mark.long_on("jax")

FREE = np.nan
PATTERN = np.array(
    [[2, 0], [-1, FREE], [FREE, FREE], [0, FREE], [FREE, FREE], [FREE, 0]]
)


@pytest.mark.parametrize("non_negative", [False, True])
def test_a_pattern_keeps_the_contract(backend, non_negative):
    check_constraint(tlx.Fixed(np.abs(PATTERN), non_negative=non_negative), size=6)


@pytest.mark.long_on("pytorch", "jax")
@pytest.mark.parametrize("function", [tlx.parafac, tlx.tucker])
@pytest.mark.parametrize(
    ("share", "offsets"),
    [pytest.param(0, [], marks=pytest.mark.long), (0.2, []), (0, [1])],
    ids=str,
)
def test_a_general_optimiser_agrees(backend, rng, function, share, offsets):
    free = np.isnan(PATTERN)
    first = np.where(free, rng.normal(size=(6, 2)), PATTERN)
    data = cp(first, *rng.normal(size=(2, 5, 2))) + rng.normal(0, 0.1, (6, 5, 5))
    seen, n_core = rng.random(data.shape) >= share, 2 if function is tlx.parafac else 8

    def model(point):
        entries, others, core, means = np.split(
            point, np.cumsum([free.sum(), 20, n_core])
        )
        factor = PATTERN.astype(point.dtype)
        factor[free] = entries
        inner = "r,ir,jr,kr" if n_core == 2 else "pqr,ip,jq,kr"
        core = core if n_core == 2 else core.reshape(2, 2, 2)
        values = np.einsum(f"{inner}->ijk", core, factor, *others.reshape(2, 5, 2))
        return values + (means[:, None] if offsets else 0)

    rules, size = {0: tlx.Fixed(PATTERN)}, free.sum() + 20 + n_core + 5 * len(offsets)
    fit = function(
        data, 2, constraints=rules, mask=seen, offsets=offsets, random_state=0
    )
    starts = rng.normal(size=(4, size))
    best = min(
        lowest_loss(lambda x: ((data - model(x))[seen] ** 2).sum(), s) for s in starts
    )
    assert fit.loss == pytest.approx(best, rel=1e-5)
    assert ((data - host(fit.to_tensor()))[seen] ** 2).sum() == pytest.approx(fit.loss)
    np.testing.assert_array_equal(host(fit.factors[0])[~free], PATTERN[~free])
    assert fit.n_parameters == jacobian_rank(model, size, rng)


def amino_pattern():
    return np.r_[np.where(np.eye(3), FREE, 0), np.full((2, 3), FREE)]


@pytest.mark.parametrize("seed", range(3))
def test_the_pure_samples_of_the_amino_acids(seed):
    rules = dict.fromkeys(range(3), tlx.NonNegative())
    rules[0] = [tlx.Fixed(amino_pattern()), tlx.NonNegative()]
    data = datasets.cube("amino_fluorescence")[0]
    fit = tlx.parafac(data, 3, constraints=rules, random_state=seed)
    assert fit.loss == pytest.approx(1669110.9, abs=0.1)
    assert fit.factors[0].min() == 0 and np.count_nonzero(fit.factors[0][:3]) == 3


def test_standards_calibrate_the_other_samples(rng, tmp_path):
    amounts, names = rng.uniform(1, 9, (300, 4)), [f"s{at}" for at in range(300)]
    data = cp(amounts, rng.random((30, 4)), rng.random((20, 4))) + rng.normal(
        0, 0.01, (300, 30, 20)
    )
    data = xr.DataArray(data, {"sample": names}, ["sample", "em", "ex"])
    known = pd.DataFrame(FREE, names, range(4))
    known.iloc[:4, :3] = amounts[:4, :3]
    rules = {"sample": [tlx.Fixed(known[::-1]), tlx.NonNegative()]}
    fit = tlx.parafac(data, 4, constraints=rules, random_state=0)
    np.testing.assert_allclose(fit.factors[0][:, :3], amounts[:, :3], atol=0.03)
    np.testing.assert_allclose(
        fit.transform(data[9:12])[:, :3], amounts[9:12, :3], atol=0.03
    )
    assert fit.n_parameters == 4 * 348 - 3 * 3
    tlx.save(fit, tmp_path / "fit.npz")
    assert_same(tlx.load(tmp_path / "fit.npz"), fit)
    fitter = partial(tlx.parafac, rank=4, constraints=rules, n_starts=2, init=fit)
    with pytest.raises(ValueError, match="cannot follow"):
        tlx.selection.bootstrap(fitter, data)
    found = tlx.selection.bootstrap(
        fitter, data, mode="em", n_resamples=5, random_state=0
    )
    np.testing.assert_array_equal(found.lower.factors[0][:4, :3], amounts[:4, :3])


def test_one_known_spectrum_among_free_ones(rng):
    spectra = rng.random((40, 3))
    data = cp(rng.random((10, 3)), spectra, rng.random((8, 3)))
    known = np.c_[np.full((40, 2), FREE), spectra[:, 0]]
    fit = tlx.parafac(data, 3, constraints={1: tlx.Fixed(known)}, random_state=0)
    assert fit.fit_percent > 99.99999
    fit = tlx.rotation.orthomax(tlx.tucker(data, 3, constraints={1: tlx.Fixed(known)}))
    np.testing.assert_array_equal(fit.factors[1][:, 2], spectra[:, 0])


def test_known_entries_that_the_data_lack():
    data = np.einsum("i,j,k->ijk", [0, 0, 1.0, 2], [1, 3], [2, 1])
    with pytest.warns(tlx.DegeneracyWarning, match="have no unit"):
        tlx.parafac(data, 1, constraints={0: tlx.Fixed([[1], [2], [FREE], [FREE]])})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tlx.Fixed(PATTERN[:5]), r"must have shape \(6, 2\)"),
        (lambda: tlx.Fixed(PATTERN[:, 0]), "a row per level"),
        (lambda: tlx.Fixed(np.c_[PATTERN[:, 0], np.zeros(6)]), "nothing to estimate"),
        (lambda: tlx.Fixed(PATTERN + np.inf), "infinity"),
        (lambda: [tlx.Fixed(PATTERN), tlx.NonNegative()], "negative entry"),
        (lambda: [tlx.Fixed(PATTERN), tlx.Smooth()], "cannot be combined"),
    ],
)
def test_bad_patterns_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        tlx.parafac(np.ones((6, 3, 3)), 2, constraints={0: make()})
