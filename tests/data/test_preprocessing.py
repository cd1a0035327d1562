import numpy as np
import pytest
import tensorly as tl
import xarray as xr

import datasets
import tlextras as tlx
from helpers import host, indicators
from tlextras.data.offsets import count_offsets


@pytest.mark.parametrize("across", [0, (1, 2), -1])
def test_center_skips_missing_cells(backend, rng, across):
    data = np.where(rng.random((5, 6, 7)) < 0.2, np.nan, rng.normal(3, size=(5, 6, 7)))
    centred = tlx.center(tl.tensor(data), across)
    assert tl.is_tensor(centred)
    np.testing.assert_array_equal(np.isnan(host(centred)), np.isnan(data))
    for mode in np.atleast_1d(across):
        np.testing.assert_allclose(np.nanmean(host(centred), mode), 0, atol=1e-10)


def test_scale_gives_slabs_a_root_mean_square_of_one(backend, rng):
    data = rng.normal(size=(5, 4, 7)) * np.array([1e-200, 1, 1e200, 0])[:, None]
    data[0, :, 0] = np.nan
    np.testing.assert_allclose(
        np.nanmean(host(tlx.scale(data, 1)) ** 2, (0, 2)), [1, 1, 1, 0]
    )


@pytest.mark.parametrize(
    "terms", [((),), ((0,), (2,)), ((0, 1), (1, 2), (3,)), ((0, 1, 2), (2, 3))], ids=str
)
def test_the_number_of_offsets_is_the_rank_of_their_design(terms):
    assert count_offsets(terms, (2, 3, 4, 3)) == np.linalg.matrix_rank(
        indicators((2, 3, 4, 3), terms)
    )


@pytest.mark.parametrize("mode", [0, 1])
def test_scaling_to_a_range(backend, rng, mode):
    data = rng.normal(size=(6, 5, 4)) - 9
    data[0, 0, 0] = np.nan
    slabs = np.moveaxis(data, mode, 0)
    slabs[2], slabs[3] = 7, np.nan
    found = np.moveaxis(host(tlx.scale(data, mode, to="range")), mode, 0)
    for at in (0, 1, 4):
        low, high = np.nanmin(slabs[at]), np.nanmax(slabs[at])
        np.testing.assert_allclose(found[at], (slabs[at] - low) / (high - low))
    assert (found[2] == 0).all() and np.isnan(found[3]).all()
    with pytest.raises(ValueError, match='"rms" or "range"'):
        tlx.scale(data, mode, to="max")


def test_the_range_of_the_reading_study():
    raw = datasets.cube("learning_to_read")[0].transpose(0, 2, 1)
    np.testing.assert_allclose(tlx.scale(raw, 1, to="range"), datasets.reading()[0])


@pytest.mark.parametrize("to", ["rms", "range"])
def test_a_scaling_is_applied_to_new_data_and_undone(backend, rng, to):
    data = rng.normal(3, size=(9, 4, 7)) * np.array([1e-200, 1, 1e3, 1e200])[:, None]
    new = np.where(rng.random((2, 4, 7)) < 0.3, np.nan, data[:2])
    scaled = tlx.scale(tl.tensor(new), 1, to=to, like=data)
    wanted = host(tlx.scale(data, 1, to=to))[:2] + 0 * new
    np.testing.assert_allclose(host(scaled), wanted, atol=1e-12)
    again = tlx.scale(scaled, 1, to=to, like=data, inverse=True)
    np.testing.assert_allclose(host(again), new)


def test_a_scaling_is_matched_by_label(rng):
    coords = {"id": range(5), "item": [*"abc"], "day": range(4)}
    data = xr.DataArray(rng.random((5, 3, 4)), coords)
    part = {"id": [1], "item": [*"ca"]}
    found = tlx.scale(data.sel(part).T, "item", like=data)
    xr.testing.assert_allclose(found, tlx.scale(data, "item").sel(part).T)
    with pytest.raises(ValueError, match="like must have the levels"):
        tlx.scale(data, "item", like=data.sel(part))
    with pytest.raises(ValueError, match="needs the data before scaling"):
        tlx.scale(data, "item", inverse=True)


def test_early_visits_are_predicted_in_their_own_units(rng):
    truth = np.einsum("i,j,k->ijk", 1 + rng.random(30), np.arange(1, 9), [1, 100])
    new = np.where(np.arange(8)[:, None] < 3, truth[:2], np.nan)
    fit = tlx.parafac(tlx.scale(truth[2:], 2), 1)
    found = fit.predict(tlx.scale(new, 2, like=truth[2:])).values
    found = tlx.scale(found, 2, like=truth[2:], inverse=True)
    np.testing.assert_allclose(found, truth[:2], rtol=1e-6)
